"""Displacement and damage solved together, as the monolithic and quasi-static schemes do."""

from dataclasses import replace

import firedrake as fd
import ufl

from firefrac.assembly.fields import Field
from firefrac.problem.expressions import Slot
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes import defaults
from firefrac.schemes.damage import DamageRule
from firefrac.schemes.mechanics import Mechanics
from firefrac.schemes.step import Step
from firefrac.solvers.alternation import Alternation, Watcher
from firefrac.solvers.bordered import STIFFENING
from firefrac.solvers.steering import Steering
from firefrac.solvers.system import Equation


class Coupled:
    """The optimality conditions of the incremental potential: all forces at the new state."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self.damage = DamageRule(step)
        self.mechanics = Mechanics(step, self.damage.value, conserving=False)
        self.dissipation = self.mechanics.dissipation() | self.damage.dissipation()

    def stages(
        self,
        motion: Equation,
        dt: float | None,
        tolerance: float,
        max_iterations: int,
        watch: Watcher | None = None,
        aim: float | None = None,
        steering: Steering | None = None,
    ) -> list[Stage]:
        """With inertia, whose step is `dt`, Newton's method may come before alternation."""
        step, problem, mechanics = self._step, self._step.problem, self.mechanics
        first: list[Stage] = []
        if step.axial:
            aim_at, steering = step.axial.steering(step, mechanics)
            first = [aim_at]
        kinks = None if mechanics.linear else step.new.damage
        motion = replace(motion, confined=mechanics.confined(), kinks=kinks)
        if step.may_level_off:
            elastic = Mechanics(step, step.old.damage, conserving=False, static=True).force()
            motion = replace(motion, stiffening=(Slot(STIFFENING), elastic))
        moving = [motion, *mechanics.flow_equations()]
        solvers = defaults.displacement(problem, mechanics, dt, bool(step.contact))
        if dt is None and not (step.contact or steering):
            solvers = defaults.alternating(problem, mechanics, solvers, tolerance)
        free = step.solve("displacement", moving, solvers)
        if not problem.has_damage:
            solve = steering.around(free, free, None) if steering else free
            return [*first, solve, *step.inversion, *mechanics.flow()]
        u = step.new.displacement
        breaking = self.damage.equations(
            lambda model: model.elastic_strain(u, mechanics.plastic(model))
        )

        def watch_all(iteration: int, failed: bool) -> bool:
            if step.lookout and not failed:
                step.lookout.watch(iteration, steering.solve_free if steering else free.solve)
            return bool(watch and watch(iteration, failed))

        # The coupled solve is built when it is needed, but its options are checked now.
        is_chosen = step.choices.resolve("coupled", {}, bounded=True).is_chosen
        brisk = not is_chosen and defaults.alternates_first(problem, dt)
        alone = breaking
        if steering and steering.seeks_travel and len(moving) == 1:
            # At the yield stress, damage raises its own drive and would jump past the control.
            held = fd.Function(step.new.plastic.function_space())
            steering.holding = mechanics.flow(into=held)
            alone = self.damage.equations(lambda model: model.elastic_strain(u, held))
        bounded = step.solve("damage", alone, defaults.damage(problem))
        both: Alternation = Alternation(
            free,
            bounded,
            lambda: step.solve("coupled", [*moving, *breaking], defaults.coupled(problem, dt)),
            tolerance,
            max_iterations,
            coupled_first=dt is not None and not brisk,
            brisk=brisk,
            watch=watch_all,
            aim=aim,
            guess=lambda: step.head_start.take(both.inputs),
            potential=not any(model.has_own_drive for model in problem.models),
            steering=steering,
        )
        step.head_start.unknowns = both.stored if dt is None else ()
        return [
            *first,
            *self.damage.prepare(),
            steering.around(both, free, bounded) if steering else both,
            *step.inversion,
            *mechanics.flow(),
            *self.damage.finish(),
        ]

    def lag(self) -> ufl.Form:
        """What is booked as dissipation, and lacks in `numerical`, though the state is right."""
        return self.mechanics.lag() + self.damage.lag()

    def book(self, more: dict[Field, ufl.Form]) -> list[Stage]:
        """Assemble the stored energies, the dissipation and `more`, and book ∂E·Δz - ΔE.

        That is what forces taken at the step's end do beyond the change of their potential E, for
        z = (u, π, d). A field that has not converged leaves its residual's work in the imbalance.
        """
        step, ledger = self._step, self._step.ledger
        potentials, change = step.potential_change(step.new.damage)
        tangent = self.mechanics.stored_work() + self.damage.stored_work()
        forms = potentials | step.energies() | self.dissipation
        return [
            Assemble(more | forms | {ledger.add("numerical"): tangent}),
            step.entries.assign({ledger.add("numerical"): -change}),
        ]
