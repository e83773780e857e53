"""Evolution without inertia, by alternate minimisation."""

import math
from numbers import Real

from firefrac.assembly.fields import Field, Number
from firefrac.errors import Collapse, ConvergenceError, InputError, Runaway, Unresponsive, apart
from firefrac.problem.conditions import CrackPressure
from firefrac.problem.problem import Problem
from firefrac.problem.rigid import require_supports
from firefrac.program.cutting import Stuck
from firefrac.program.stages import Stage
from firefrac.schemes import axial, controls
from firefrac.schemes.collapse import CollapseGuard
from firefrac.schemes.coupled import Coupled
from firefrac.schemes.defaults import is_large
from firefrac.schemes.limit_load import RunawayGuard
from firefrac.schemes.pace import LONGEST, Pace, TooLong
from firefrac.schemes.reversal import Reversal
from firefrac.schemes.scheme import Scheme, StepSize
from firefrac.schemes.state import State
from firefrac.schemes.timeline import checked_size
from firefrac.solvers.options import Options
from firefrac.solvers.steering import Steering

#: Under a control the guess goes this share of the way, so that what has flowed flows on.
NUDGE = 1e-6


class QuasiStatic(Scheme):
    """Finds a local minimum of E(u, d) + dissipation - f·u at each step, with d₀ ≤ d ≤ 1.

    It iterates until the body is in equilibrium and the force on the damage is nowhere off by more
    than the share `tolerance` of the crack's resistance, for at most `max_iterations`. That is
    1e-10 by default, and 1e-6 beyond 8000 displacement unknowns. The velocity is Δu/τ.

    Work follows the trapezoidal rule. `numerical` is ∂E·(Δu, Δd) - ΔE - ½Δr·Δu for the internal
    force r, plus the work of the bound d ≤ 1. `jump` is its part from steps in which the crack
    jumped. A step to loads that the broken body cannot carry fails, and is not cut.

    Without `dt` the steps choose themselves, so that the peak of the force is found to the share
    `accuracy`. None is longer than `max_dt`, by default a tenth of the final time.
    """

    _has_inertia = False
    _look_every = 10
    _accuracy: float
    _max_dt: float | None
    _tolerance: float | None
    _max_iterations: int

    def __init__(
        self,
        problem: Problem,
        dt: StepSize | None = None,
        options: Options | None = None,
        *,
        accuracy: float = 0.005,
        max_dt: float | None = None,
        tolerance: float | None = None,
        max_iterations: int = 5000,
        max_cuts: int = 8,
    ) -> None:
        if not (tolerance is None or tolerance > 0) or not max_iterations >= 1:
            raise InputError("QuasiStatic needs a positive tolerance and max_iterations.")
        if not (isinstance(accuracy, Real) and 0 < float(accuracy) < 1):
            raise InputError(f"accuracy must be a share between 0 and 1, not {accuracy!r}.")
        self._accuracy = accuracy
        self._max_dt = None if max_dt is None else checked_size(max_dt, "max_dt")
        self._tolerance, self._max_iterations = tolerance, max_iterations
        super().__init__(problem, dt, options, max_cuts=max_cuts)

    def _stages(self) -> list[Stage]:
        step, ledger, entries = self._step, self._step.ledger, self._step.entries
        self._rough_size()
        if step.loading.dashpots:
            raise InputError(
                f"Absorbing and {type(self).__name__} cannot hold together: without inertia there "
                "are no waves. Use a dynamic scheme, or a Spring for the body that is left out."
            )
        require_supports(step.grid, step.loading.supported, type(self).__name__)
        guess, balance, applied, internal = (step.vector() for _ in range(4))
        applied0 = step.store.add("applied", applied, force=True)
        internal0 = step.store.add("internal", internal, force=True)
        u, u0, v0, tau = entries(
            step.new.displacement, step.old.displacement, step.old.velocity, step.tau
        )
        fixed, load, residual, f0, r0 = entries(
            step.loading.fixed_mask, step.load, balance, applied0, internal0
        )
        contact, surroundings = step.contact, step.surroundings
        held = fixed * residual + (contact.taken(residual) if contact else 0)
        f, r = load + held, load + residual
        state = step.new.displacement, step.new.damage
        outside = surroundings.assembled(*state)

        before, steering = self._steering()
        if looks_ahead := steering is None or step.may_level_off:
            if steering is None:
                before += [reversal := Reversal(step, applied0)]
            ahead = u0 + (NUDGE if steering else entries(reversal.onward)[0]) * tau * v0
            before += [entries.assign({guess: contact.following(ahead) if contact else ahead})]
        coupled, guard = Coupled(step), CollapseGuard(step)
        updates = self._evolution.updates
        pace = Pace(step, self._accuracy, balance, internal, outside, coupled, updates)
        self._pace = pace
        # The imbalance is some times the tolerance, so small problems try for rounding level.
        exact = not self._tolerance and not is_large(self.problem)
        tolerance, aim = (1e-10, 1e-12) if exact else (self._tolerance or 1e-6, None)
        felt, force = (state[0], coupled.damage.value), coupled.mechanics.force()
        motion = step.displacement(force, felt, balance, guess if looks_ahead else None)
        runaway = RunawayGuard(step, balance) if contact or step.new.plastic is not None else None
        motion = runaway.watching(motion) if runaway else motion

        def watch(iteration: int, failed: bool) -> bool:
            pace.watch(iteration, failed)
            return guard.watch(iteration, failed)

        return [
            *before,
            *coupled.stages(motion, None, tolerance, self._max_iterations, watch, aim, steering),
            *([contact.checked()] if contact and steering else []),
            *([runaway] if runaway else []),
            *outside,
            entries.assign({
                step.new.velocity: (u - u0) / tau,
                step.reaction: held + surroundings.force("springs"),
                applied: f,
                internal: r,
                ledger.add("work"): (f + f0) * (u - u0) / 2,
                ledger.add("numerical"): (r0 - r) * (u - u0) / 2,
            }),
            *(contact.without_inertia(residual) if contact else []),
            *surroundings.booked("end"),
            *self._evolution.stages(coupled.mechanics, coupled.dissipation.values()),
            *coupled.book({}),
            ledger.jump(),
            guard,
        ]  # fmt: skip

    def _steering(self) -> tuple[list[Stage], Steering | None]:
        """The stages before the solve, and what finds a factor on the loads if one is unknown."""
        step = self._step
        if (found := self._control()) is None:
            return step.loads(mean=False), None
        if step.axial:
            raise axial.refusal("which leaves no room for a control. Prescribe the loads")
        step.factor = Number()
        step.store.add("factor", step.factor)
        known, following = step.conditions(mean=False)
        return [*known, *found[0]], Steering(step.factor, following, found[1], step.may_level_off)

    def _control(self) -> controls.Aim | None:
        """Choose the conditions that are `live`, and what they are to achieve."""
        step = self._step
        if (injected := step.loading.volume) is None:
            return None
        step.live = lambda condition: isinstance(condition, CrackPressure)
        return controls.injected_volume(step, injected)

    def _unresponsive(self, at_once: bool) -> tuple[str, str]:
        """The fault and the remedy, if no factor meets the control from the start or later on."""
        return "The cracks' volume does not respond to their pressure", "They need a Precrack."

    def _rough_size(self) -> float:
        return (self._max_dt or math.inf) if self.dt is None else super()._rough_size()

    def _next(self, until: float) -> State:
        if self.dt is not None:
            return super()._next(until)
        if math.isinf(longest := self._max_dt or LONGEST * until):
            raise InputError("A step cannot choose its size with no end in sight. Give max_dt.")
        time, pace = self.state.time, self._pace
        while True:
            size, end = self._timeline.plan(time, pace.propose(time, longest), until)
            try:
                with pace.trying(size):
                    state = self._take(size, end, last=end == until)
            except TooLong:
                continue
            self.counts["cuts"] += pace.refusals()
            return state

    def _cover(self, start: float, size: float, replay: bool) -> None:
        if replay or not self._pace.is_trying:
            return self._advance_by(start, size, replay)
        rewind = self._recorder.bookmark()
        try:
            self._advance_by(start, size, replay)
            self._pace.judge(size)
        except Stuck:
            if self._pace.may_refuse:
                raise TooLong from None
            raise
        except TooLong:
            rewind()
            raise

    @property
    def _depth(self) -> int:
        return 0 if self._pace.may_refuse else self.max_cuts

    def _advance_by(self, start: float, size: float, replay: bool) -> None:
        super()._cover(start, size, replay)

    def record(self) -> dict[str, float]:
        row, factor = super().record(), self._step.factor
        name = "crack_pressure" if self._step.loading.volume else "load_factor"
        return row if factor is None else row | {name: float(factor)}

    def _failure(
        self, error: ConvergenceError, start: float, time: float, length: float
    ) -> Exception:
        kept, since, end = apart(start, time, time + length)
        if isinstance(error, Unresponsive):
            fault, remedy = self._unresponsive(at_once := not float(self._step.factor))
            fault += f": no load brings it to its value at t = {end}."
            if at_once:
                return InputError(f"{fault} {remedy}")
            return Collapse(f"{fault} The state at t = {kept} is kept. {remedy}")
        if isinstance(error, Runaway) and self._step.loading.has_loads:
            error = Collapse(
                "the loads lift it off its tools, or are above its limit load"
                if self._step.contact
                else "the loads are above its limit load, and it flows without bound"
            )
        if not isinstance(error, Collapse):
            return super()._failure(error, start, time, length)
        return Collapse(
            f"The body collapses between t = {since} and {end}: {error}. The last "
            f"equilibrium of a whole step, at t = {kept}, is kept. To go past the peak, "
            "prescribe a displacement in place of the load, or use a dynamic scheme.",
            error.place,
        )

    def _first_only(self, force: Field) -> list[Stage]:
        """The first step starts from the forces that hold the initial state."""
        step, kept, stages = self._step, self._step.store.functions, []
        (r,) = step.entries(force)
        if self.problem.preloading is not None:
            stages = step.surroundings.assembled(step.new.displacement, step.new.damage)
            r -= step.surroundings.force()
        return [*stages, step.entries.assign({kept["applied"]: r, kept["internal"]: r})]
