"""Evolution without inertia, by alternate minimisation."""

from firefrac.assembly.fields import Field
from firefrac.errors import Collapse, ConvergenceError, InputError, Runaway
from firefrac.problem.problem import Problem
from firefrac.problem.rigid import require_supports
from firefrac.program.stages import Stage
from firefrac.schemes.collapse import CollapseGuard
from firefrac.schemes.coupled import Coupled
from firefrac.schemes.defaults import is_large
from firefrac.schemes.scheme import Scheme, StepSize
from firefrac.solvers.options import Options


class QuasiStatic(Scheme):
    """Finds a local minimum of E(u, d) + dissipation - f·u at each step, with d₀ ≤ d ≤ 1.

    It iterates until the body is in equilibrium and a projected Jacobi step would move no damage
    value by more than `tolerance`, for at most `max_iterations`. The tolerance is 1e-10 by default,
    and 1e-6 beyond 8000 displacement unknowns. The velocity is Δu/τ.

    Work follows the trapezoidal rule. `numerical` is ∂E·(Δu, Δd) - ΔE - ½Δr·Δu for the internal
    force r, plus the work of the bound d ≤ 1. `jump` is its part from steps in which the crack
    jumped. A step to loads that the broken body cannot carry fails, and is not cut.
    """

    _has_inertia = False
    _look_every = 10

    def __init__(
        self,
        problem: Problem,
        dt: StepSize,
        options: Options | None = None,
        *,
        tolerance: float | None = None,
        max_iterations: int = 5000,
        max_cuts: int = 8,
    ) -> None:
        if not (tolerance is None or tolerance > 0) or not max_iterations >= 1:
            raise InputError("QuasiStatic needs a positive tolerance and max_iterations.")
        self._tolerance, self._max_iterations = tolerance, max_iterations
        super().__init__(problem, dt, options, max_cuts=max_cuts)

    def _stages(self) -> list[Stage]:
        step, ledger, entries = self._step, self._step.ledger, self._step.entries
        self._step_size(0.0)
        require_supports(step.grid, step.loading.fixed, "QuasiStatic")
        guess, balance, applied, internal = (step.vector() for _ in range(4))
        applied0 = step.store.add("applied", applied, force=True)
        internal0 = step.store.add("internal", internal, force=True)
        coupled, guard = Coupled(step), CollapseGuard(step)
        # The imbalance is some times the tolerance, so small problems try for rounding level.
        exact = not self._tolerance and not is_large(self.problem)
        tolerance, aim = (1e-10, 1e-12) if exact else (self._tolerance or 1e-6, None)
        motion = step.displacement(coupled.mechanics.force(), balance, guess)

        u, u0, v0, tau = entries(
            step.new.displacement, step.old.displacement, step.old.velocity, step.tau
        )
        fixed, load, residual, f0, r0 = entries(
            step.loading.fixed_mask, step.load, balance, applied0, internal0
        )
        f, r = load + fixed * residual, load + residual
        return [
            *step.loads(mean=False),
            entries.assign({guess: u0 + tau * v0}),
            *coupled.stages(motion, None, tolerance, self._max_iterations, guard.watch, aim),
            entries.assign({
                step.new.velocity: (u - u0) / tau,
                step.reaction: fixed * residual,
                applied: f,
                internal: r,
                ledger.add("work"): (f + f0) * (u - u0) / 2,
                ledger.add("numerical"): (r0 - r) * (u - u0) / 2,
            }),
            *self._evolution.stages(coupled.mechanics, coupled.dissipation.values()),
            *coupled.book({}),
            ledger.jump(),
            guard,
        ]  # fmt: skip

    def _failure(
        self, error: ConvergenceError, start: float, time: float, length: float
    ) -> ConvergenceError:
        if isinstance(error, Runaway) and self._step.loading.has_loads:
            error = Collapse("the loads are above its limit load, and it flows without bound")
        if not isinstance(error, Collapse):
            return super()._failure(error, start, time, length)
        return Collapse(
            f"The body collapses between t = {time:g} and {time + length:g}: {error}. The last "
            f"equilibrium of a whole step, at t = {start:g}, is kept. To go past the peak, "
            "prescribe a displacement in place of the load, or use a dynamic scheme.",
            error.place,
        )

    def _first_only(self, force: Field) -> list[Stage]:
        """The first step starts from the forces that hold the initial state."""
        kept, (r,) = self._step.store.functions, self._step.entries(force)
        return [self._step.entries.assign({kept["applied"]: r, kept["internal"]: r})]
