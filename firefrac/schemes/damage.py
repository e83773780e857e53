"""The damage's flow rule over a step, as a problem with bounds."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
import sympy
import ufl

from firefrac.assembly.fields import Field, Number, read
from firefrac.assembly.vectors import spread
from firefrac.materials.calculus import Density
from firefrac.materials.dissipation import Past
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.problem.problem import Problem
from firefrac.problem.variables import Fields
from firefrac.program.stages import Assemble, Either, Stage
from firefrac.schemes import defaults, scales
from firefrac.schemes.guard import ThresholdGuard
from firefrac.schemes.step import Step
from firefrac.schemes.sudden import JumpWatch, SuddenOrSmooth
from firefrac.solvers.system import Equation

Strain = Callable[[Model], Expr]


class DamageRule:
    """∂ζ(Δd/τ) + the driving force ∋ 0, with d₀ ≤ d ≤ 1.

    With healing, d = grown + healed - d₀, with d₀ ≤ grown ≤ 1 and 0 ≤ healed ≤ d₀: two smooth
    problems with bounds again. A `static` rule has no viscosity and no healing.
    """

    def __init__(self, step: Step, static: bool = False) -> None:
        self._step, self._problem, self._static = step, step.problem, static
        self._cracks = {model: model.crack for model in step.problem.models if model.crack}
        space = step.grid.scalars
        self._heals = not static and any(crack.healing for crack in self._cracks.values())
        self._grown = fd.Function(space) if self._heals else step.new.damage
        self._healed = fd.Function(space) if self._heals else None
        self._residuals = [fd.Function(space) for _ in range(2 if self._heals else 1)]
        self._radii = {
            m: c.threshold.radius for m, c in self._cracks.items() if hasattr(c.threshold, "radius")
        }
        self._average = fd.Function(space) if self._radii else None
        by_mode = any(model.averages_by_mode for model in self._radii)
        self._shear_average = fd.Function(space) if by_mode else None
        #: 1 in a step of `stages` in which the damage has jumped, and else 0.
        self.jumped = Number()
        #: The new damage, in terms of the unknowns.
        self.value = self._grown + (self._healed - step.old.damage) if self._heals else self._grown

    def prepare(self) -> list[Stage]:
        """Average the old elastic energy, if a threshold asks for it: ψ̃ - R²Δψ̃ = ψ."""
        old = self._step.old

        def shear(model: Model) -> Expr:
            strain = model.elastic_strain(old.displacement, old.plastic)
            return model.shear_energy(strain, old.damage) if model.averages_by_mode else 0

        pairs = (self._average, lambda m: self._past(m).energy), (self._shear_average, shear)
        stages = [self._averaged(*pair) for pair in pairs if pair[0] is not None]
        if stages and not self._static:
            whole, part = self._average, self._shear_average
            stages += [ThresholdGuard(self._step, average_energy=whole, average_shear_energy=part)]
        return stages

    def _averaged(self, average: fd.Function, energy: Callable[[Model], Expr]) -> Stage:
        step = self._step
        q, radius = fd.TestFunction(step.grid.scalars), next(iter(self._radii.values()))
        form = self._problem.integral(
            lambda m: (
                (average - energy(m)) * q
                + self._radii.get(m, radius) ** 2 * ufl.dot(ufl.grad(average), ufl.grad(q))
            )
        )
        equation = Equation(average, form, step.grid.constant_field(step.grid.scalars))
        return step.solve("average", [equation], defaults.average(self._problem))

    def _past(self, model: Model) -> Past:
        old = self._step.old
        strain = model.elastic_strain(old.displacement, old.plastic)
        threshold = model.crack.threshold if model.crack and not self._static else None
        present = getattr(threshold, "present", False)
        total = model.mechanical_strain((self._step.new if present else old).displacement)
        energy = model.elastic_energy(strain, old.damage)
        average, shear = self._average, self._shear_average
        return Past(total, old.damage, energy, average, average_shear_energy=shear, at=model.at)

    def _driving_work(
        self, model: Model, strain: Expr, new: Expr, direction: Expr, conserving: bool = False
    ) -> Expr:
        """The derivative of the driving energy and the crack's own, in some direction of d."""
        if model.crack is None:
            return 0

        def point(d: Expr) -> list[Expr]:
            return [d, *(d.dx(i) for i in range(model.dimension))]

        density = Density(
            lambda z: (
                model.driving_energy(strain, z[0])
                + model.damage_energy(strain, z[0], ufl.as_vector(z[1:]))
            ),
            [1] * (1 + model.dimension),
            unit=True,
        )
        if conserving:
            slopes = density.discrete_gradient(point(new), point(self._step.old.damage))
        else:
            slopes = density.gradient(point(new))
        return sum(slope * change for slope, change in zip(slopes, point(direction), strict=True))

    def _resistances(self, model: Model) -> list[Expr]:
        """∂ζ for growth, and then for healing."""
        crack, old, tau = model.crack, self._step.old.damage, self._step.tau
        if crack is None:
            return [0, 0]
        rate = None if self._static else (self._grown - old) / tau
        growth = crack.resistance(self._past(model), rate)
        if not self._heals or crack.healing is None:
            return [growth, 0]
        return [
            growth,
            crack.healing.viscosity * (self._healed - old) / tau - crack.healing.threshold,
        ]

    def _forms(self, problem: Problem, strain: Strain, conserving: bool) -> list[ufl.Form]:
        """For growth, and then for any healing."""
        step, q = self._step, fd.TestFunction(self._step.grid.scalars)
        driving = {
            m: self._driving_work(m, strain(m), self.value, q, conserving) for m in problem.models
        }

        def form(k: int) -> ufl.Form:
            own = problem.integral(lambda m: driving[m] + self._resistances(m)[k] * q)
            if self._static:
                return own
            return own + step.surroundings.resistance(
                "damage", step.new.displacement, step.old.damage
            )

        return [form(k) for k in range(len(self._residuals))]

    def residual(self, problem: Problem, strain: Strain) -> ufl.Form:
        """Negative where the new damage would grow on, under the parameters of some `problem`."""
        return self._forms(problem, strain, conserving=False)[0]

    def equations(self, strain: Strain, conserving: bool = False) -> list[Equation]:
        """The rule, driven by the elastic `strain` of each model.

        If `conserving`, the driving force is a discrete gradient, and else that of the new damage.
        """
        problem, grid, old = self._problem, self._step.grid, self._step.old.damage
        q, bounds = fd.TestFunction(grid.scalars), problem.bounds
        forms = self._forms(problem, strain, conserving)

        def equation(k: int, field: Field, lower: Field, upper: Field) -> Equation:
            form = forms[k]
            if bounds.void is not None:  # nodes without an equation are pressed against their bound
                form += bounds.void * q * grid.nodal_measure(grid.scalars)
            reaction = None if self._static else self._residuals[k]
            return Equation(
                field,
                form,
                old,
                lower=lower,
                upper=upper,
                reaction=reaction,
                smooth=partial(scales.smooth_share, problem),
                split=self._step.variables["damage"].split,
            )

        equations = [equation(0, self._grown, old, bounds.upper)]
        if self._heals:
            equations.append(equation(1, self._healed, bounds.lower, old))
        return equations

    def finish(self, lost: Field | None = None) -> list[Stage]:
        """Store the new damage. The work of the bounds 0 and 1 is `lost`, or else `numerical`."""
        step, entries = self._step, self._step.entries
        old, grown, force = entries(step.old.damage, self._grown, self._residuals[0])
        work = sympy.Piecewise((force * (old - grown), grown >= 1), (0, True))
        formulas = {}
        if self._heals:
            healed, force = entries(self._healed, self._residuals[1])
            work += sympy.Piecewise((force * (old - healed), healed <= 0), (0, True))
            # Exactly `grown` or `healed` wherever the other has not moved.
            formulas[step.new.damage] = sympy.Piecewise(
                (grown, healed >= old), (healed, grown <= old), (grown + healed - old, True)
            )
        lost = step.ledger.add("numerical") if lost is None else lost
        return [entries.assign(formulas | {lost: work})]

    def dissipation(self) -> dict[Field, ufl.Form]:
        old = self._step.old.damage

        def density(model: Model) -> Expr:
            growth, healing = self._resistances(model)
            return growth * (self._grown - old) + (
                healing * (self._healed - old) if self._heals else 0
            )

        ledger = self._step.ledger
        forms = {ledger.add("dissipated_damage"): self._problem.integral(density)}
        if any(model.has_own_drive for model in self._cracks):
            column = ledger.add(ledger.declare_dissipation("drive"))
            forms[column] = self._problem.integral(self._beyond_the_drive)
        return forms

    def lag(self) -> ufl.Form:
        """What an own drive dissipates more at the new strain than by the trapezoidal rule."""
        old = self._step.old
        return self._problem.integral(
            lambda m: (self._beyond_the_drive(m) - self._beyond_the_drive(m, old)) / 2
        )

    def _beyond_the_drive(self, model: Model, at: Fields | None = None) -> Expr:
        """The elastic energy that the step's damage frees, less the fall of what has driven it."""
        if not model.has_own_drive:
            return 0
        new, old = self._step.new, self._step.old
        strain = model.elastic_strain((at or new).displacement, (at or new).plastic)
        freed, driven = (
            energy(strain, old.damage) - energy(strain, new.damage)
            for energy in (model.elastic_energy, model.driving_energy)
        )
        return freed - driven

    def stored_work(self) -> ufl.Form:
        """∂E·Δd at the new state, for the stored energy E; with a drive, as the damage feels it."""
        new, change = self._step.new, self._step.new.damage - self._step.old.damage
        return self._problem.integral(
            lambda m: (
                self._driving_work(
                    m, m.elastic_strain(new.displacement, new.plastic), new.damage, change
                )
                - self._beyond_the_drive(m)
            )
        )

    def _growth(self) -> np.ndarray:
        old = read(self._step.old.damage)
        growth = read(self._grown) - old
        return growth + (read(self._healed) - old) if self._heals else growth

    def _solve(self, conserving: bool = False) -> Stage:
        """For a displacement and a plastic strain that are already known."""
        step, new = self._step, self._step.new
        equations = self.equations(
            lambda m: m.elastic_strain(new.displacement, new.plastic), conserving
        )
        return step.solve("damage", equations, defaults.damage(self._problem))

    def jump_watch(self) -> JumpWatch:
        """For a scheme that solves the `equations` itself."""
        return JumpWatch(self._step, self._solve, self._growth)

    def stages(self) -> list[Stage]:
        """The conserving rule, for a displacement and a plastic strain that are already known.

        That rule puts the step's midpoint in equilibrium, so from a start out of equilibrium it
        would go twice too far. A sudden step takes the force at its end, and books its loss.
        That and the work of the bounds are `numerical`, unless the heat takes them up.
        """
        if not self._cracks:
            return []
        step, new, scalars = self._step, self._step.new, self._step.grid.scalars
        booking: list[Stage] = []
        if step.heats:
            step.nodal_dissipation += (losses := [fd.Function(scalars), fd.Function(scalars)])
            column = step.ledger.add(step.ledger.declare_dissipation("overshoot"))
            booking.append(step.entries.assign({column: sum(step.entries(*losses))}))
        loss, at_bounds = losses if step.heats else (step.ledger.add("numerical"), None)

        def lost() -> Stage:
            def released(model: Model) -> Expr:
                strain = model.elastic_strain(new.displacement, new.plastic)
                before, after = (
                    model.stored_energy(strain, d, ufl.grad(d))
                    for d in (step.old.damage, new.damage)
                )
                return before - after if model.crack else 0

            form = self.stored_work() + self._problem.integral(released)
            return Assemble({loss: spread(form, fd.TestFunction(scalars)) if step.heats else form})

        usual, nothing = self._solve(conserving=True), step.entries.assign({loss: 0})
        either = SuddenOrSmooth(step, usual, self._solve, self._growth)
        self.jumped = either.jumped
        return [
            *self.prepare(),
            either,
            *self.finish(at_bounds),
            Either(either.sudden, nothing, lost, [*usual.inputs, new.damage]),
            *booking,
        ]
