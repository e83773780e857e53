"""The paper's explicit scheme (section 4.3), which is leapfrog when there is no damage."""

from typing import Any

import firedrake as fd
import ufl

from firefrac.assembly.fields import Field, Number
from firefrac.errors import ConvergenceError, InputError
from firefrac.problem.problem import Problem
from firefrac.program.program import Program
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes import axial, defaults, stiffening
from firefrac.schemes.damage import DamageRule
from firefrac.schemes.drift import Drift
from firefrac.schemes.explicit_surroundings import ExplicitSurroundings
from firefrac.schemes.mechanics import Mechanics, internal_force
from firefrac.schemes.scheme import Scheme, StepSize
from firefrac.schemes.stability import StabilityLimit
from firefrac.schemes.state import State
from firefrac.solvers.options import Options

#: The share of the stability limit that an automatic step takes.
SAFETY = 0.9


class Explicit(Scheme):
    """With the lumped mass M, the loads f and the internal force r:

    1. u = u₀ + τv₋, with the half-step velocity v₋ = v₀ + ½τ M⁻¹(f₀ - r₀)
    2. the damage step of `Staggered`
    3. v = v₋ + ½τ M⁻¹(f - r), with r = r(u, d)

    `kinetic` is ½ v₊·M v₋. `numerical` is ½(r + r₀)·Δu + ∂E/∂π·Δπ - [E(u, d₀) - E(u₀, d₀)], plus
    what it is under `Staggered`. By default the step follows the stability limit, and is shortened
    if the run starts to gain energy.
    """

    _lumps_mass = True
    _look_every = 100
    _survey_every = 10

    def __init__(
        self,
        problem: Problem,
        dt: StepSize | None = None,
        options: Options | None = None,
        *,
        max_cuts: int = 8,
    ) -> None:
        self._automatic = 1.0 if dt is None else None
        super().__init__(problem, 1.0 if dt is None else dt, options, max_cuts=max_cuts)
        self._prime()

    def _build(self, problem: Problem) -> None:
        super()._build(problem)
        self._limit = StabilityLimit(self._step, self._lumped_mass(), self._rungs)

    def _prime(self) -> None:
        """The velocity half a step earlier is that of a step like the first on this mesh."""
        first = self._step.entries.assign({self._last: self._step.entries(self._step.tau)[0]})
        self._keeper.call(Program([first]), 0.0, self._step_size())

    @property
    def stability_limit(self) -> float:
        """2/ω_max at the present state."""
        self.problem.follow()
        return self._limit.sharp()

    def _step_size(self, time: float | None = None) -> float:
        if self.dt == self._automatic:
            self.dt = self._automatic = SAFETY * self._drift.factor * self._limit.value()
        return super()._step_size(time)

    def _rough_size(self) -> float:
        return 0.0  # a wave's step is far too short for anything to diffuse

    def _take(self, size: float, end: float, last: bool = False) -> State:
        before = float(self._last)
        state = super()._take(size, end, last)
        self._drift.update(resized=before != float(self._last))
        return state

    def _vet_replay(self, size: float) -> None:
        super()._vet_replay(size)
        if limit := self._limit.below(size):  # the step is then cut
            raise ConvergenceError(f"with these parameters it needs dt ≤ {limit:.4g}")

    def _checked(self, dt: Any) -> float:
        size = super()._checked(dt)
        if limit := self._limit.below(size):
            raise InputError(
                f"dt = {size:.4g} is unstable: at t = {self.state.time:g} the explicit scheme "
                f"needs dt ≤ {limit:.4g}{' on its refined mesh' * bool(self.problem.adapt)}. "
                "Leave dt out to follow that limit, or use ff.Staggered."
            )
        return size

    def _lumped_mass(self) -> ufl.Form:
        grid = self._step.grid
        ones = ufl.as_vector([1.0] * grid.dimension)
        return self.problem.mass_product(
            ones, fd.TestFunction(grid.displacements), grid.lumping_rule
        )

    def _stages(self) -> list[Stage]:
        step, problem, new, old = self._step, self.problem, self._step.new, self._step.old
        ledger, entries = step.ledger, step.entries
        if any(model.material.viscosity for model in problem.models):
            raise InputError(
                "Explicit cannot take Kelvin-Voigt viscosity, which would shrink its stable step "
                "with the square of the cell size. Use ff.Staggered, or leave the viscosity out."
            )
        if step.axial:
            raise axial.refusal("and Explicit has none. Use ff.Staggered")
        mass, force, last = step.vector(), self._force, Number()
        self._mass, self._last = mass, last
        speed = step.vector()
        force0 = step.store.add("force", force, force=True)
        load0 = step.store.add("load", step.load, force=True)
        last0 = step.store.add("last_step", last)
        step.store.add("mass", mass, force=True)
        self._drift, self._rungs = Drift(ledger, step.store), Number()
        step.store.add(stiffening.NUMBER, self._rungs)

        self._outside = outside = ExplicitSurroundings(step)

        u, u0, v0, tau, tau0 = entries(
            new.displacement, old.displacement, old.velocity, step.tau, last0
        )
        m, r, r0, load, load0 = entries(mass, force, force0, step.load, load0)
        f, f0 = load + step.surroundings.force(), load0 + step.surroundings.force(old=True)
        fixed, g, support_v = entries(step.loading.fixed_mask, step.prescribed, speed)
        free = 1 - fixed
        half = v0 - outside.shown_before + tau * (f0 - r0) / (2 * m)
        pushed = half + tau * outside.push / m
        v = free * (pushed + tau * (f - r) / (2 * m)) + fixed * support_v
        supports = fixed * ((r + r0 - f - f0) * (u - u0) + m * (support_v**2 - v0**2)) / 2
        resizing = free * (tau**2 - tau0**2) * (f0 - r0) ** 2 / (8 * m)  # `kinetic` depends on τ

        flow = Mechanics(step, old.damage, conserving=False)
        damage = DamageRule(step)
        internal = internal_force(step)
        potentials, change = step.potential_change(old.damage)
        dissipation = flow.dissipation() | damage.dissipation()
        reaction = fixed * (m * (support_v - v0) / tau + r - f) + step.surroundings.force("springs")
        return [
            *step.loads(mean=False),
            Assemble({speed: step.loading.velocities(step.clock)}),
            entries.assign({new.displacement: free * outside.clipped(u0 + tau * half) + fixed * g}),
            *outside.pushing(m, half),
            *step.inversion,
            *self._flow(flow),
            *damage.stages(),
            *self._evolution.stages(flow, dissipation.values()),
            Assemble(
                {force: internal} | potentials | {ledger.add("numerical"): flow.flow_work()}
                | step.energies() | dissipation
            ),
            *outside.forces(m, load - r),
            entries.assign({
                **outside.results(v, reaction, (pushed + half - tau * (f0 - r0) / m) / 2),
                ledger.new["kinetic"]: self._kinetic(v, tau),
                ledger.add("work"): (load + load0) * (u - u0) / 2 + supports,
                ledger.add("numerical"): (r + r0) * (u - u0) / 2 + resizing,
            }),
            *step.surroundings.booked("both ends"),
            entries.assign({ledger.add("numerical"): -change, last: tau}),
            ledger.jump(damage.jumped),
        ]  # fmt: skip

    @property
    def _chooses_steps(self) -> bool:
        return self.dt == self._automatic

    def _flow(self, mechanics: Mechanics) -> list[Stage]:
        if equations := mechanics.flow_equations():
            solvers = defaults.displacement(self.problem, mechanics, None)
            return [self._step.solve("displacement", equations, solvers)]
        return mechanics.flow()

    def _kinetic(self, v: Any, tau: Any) -> Any:
        step = self._step
        m, r, f, fixed = step.entries(self._mass, self._force, step.load, step.loading.fixed_mask)
        f += step.surroundings.force()
        return m * v**2 / 2 - (1 - fixed) * tau**2 * (f - r) ** 2 / (8 * m)

    def _levels(self, forms: dict[Field, Any]) -> list[Stage]:
        step, outside = self._step, self._outside
        v, last, m, r, f = step.entries(
            step.new.velocity, self._last, self._mass, self._force, step.load
        )
        kinetic = self._kinetic(v - outside.shown, last)
        return [
            Assemble(forms | {self._mass: self._lumped_mass()} | outside.levels()),
            *outside.resting(last * (f + step.surroundings.force() - r) / (2 * m)),
            step.entries.assign({step.ledger.new["kinetic"]: kinetic}),
        ]
