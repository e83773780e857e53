"""Newton's method for the unknowns and a factor on their loads together.

At a limit load the factor no longer tells how far the body has flowed, so no search for it can
meet a control. The Jacobian is singular there, but not once it is bordered by the control's row.
Where several mechanisms are equally easy, a little elastic stiffness picks the most uniform.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from firefrac.assembly.fields import highest, total, write
from firefrac.errors import ConvergenceError
from firefrac.progress import report
from firefrac.solvers.convergence import Strictness
from firefrac.solvers.solve import BoundedSolve

ITERATIONS, HALVINGS = 30, 6
#: The share of its target within which a control is met.
MET = 1e-10
#: The same before the first step, since young damage answers to the least change of a travel.
UNMOVED = 1e-15
#: The least share of that stiffness, and what it grows by with the residual, as by Levenberg.
STIFFENING, DAMPING = 1e-8, 0.03
#: The relative size of the differences that stand for derivatives along the factor and a step.
DIFFERENCE = 1e-6


class Bordered:
    """For one step. `set_factor` writes the inputs of the `solve` that follow from a factor."""

    def __init__(self, solve: BoundedSolve, set_factor: Callable[[float], None]) -> None:
        self._solve, self._system, self._set_factor = solve, solve.system, set_factor
        self._weights: np.ndarray | None = None

    def travel(self, factor: float) -> float:
        """How far the loads have moved, on average. It goes on rising where their factor stays."""
        system, x = self._system, self._system.values().copy()
        if self._weights is None:
            loads = -self._along_factor(x, factor, system.residual().copy())[1] * ~system.fixed
            self._place(x, factor)
            self._weights = loads / (total(system.comm, np.abs(loads).sum())[0] or 1.0)
        return float(total(system.comm, self._weights @ x)[0])

    def reach(self, travel: float, factor: float, reduction: float) -> bool:
        """Solve with that as the control."""
        size = highest(self._system.comm, np.abs(self._system.values()).max(initial=abs(travel)))
        return self.solve(lambda: (self.travel(factor) - travel) / size, factor, reduction)

    def solve(self, missed: Callable[[], float], factor: float, reduction: float) -> bool:
        """Go on from the present values and their `factor`. A failure leaves both as they were.

        `missed` gives the share of its target by which the control misses it.
        """
        before, self._missed = self._system.values().copy(), missed
        try:
            if self._iterate(factor, reduction):
                self._solve.refresh()
                return True
        except ConvergenceError:
            pass
        self._place(before, factor)
        return False

    def _iterate(self, factor: float, reduction: float) -> bool:
        solve, last = self._solve, np.inf
        imbalance, error = solve.imbalance(), self._missed()
        enough = reduction * imbalance.norm
        for iteration in range(ITERATIONS):
            is_met = abs(error) <= (MET if iteration else UNMOVED)
            report("Newton iterations under the control")
            excess = imbalance.judged(solve.aim).excess
            level = solve.aim.stalled() if excess > last / 2 else solve.aim
            if is_met and (imbalance.norm <= enough or imbalance.passes(level)):
                return True
            x, norm = self._system.values().copy(), imbalance.norm
            last = excess if is_met else np.inf
            with self._stiffened(DAMPING * min(imbalance.judged(Strictness(1.0)).excess, 1.0)):
                step, change, pressed = self._direction(x, factor, error)
            for length in 0.5 ** np.arange(HALVINGS):
                self._place(x + length * step + pressed, factor + length * change)
                # The step that meets the control may well raise the residual.
                if (imbalance := solve.imbalance()).norm < norm or not is_met:
                    break
            if not np.isfinite(imbalance.norm):
                break
            factor, error = factor + length * change, self._missed()
            solve.counts.newton_iterations += 1
        return False

    @contextmanager
    def _stiffened(self, share: float) -> Iterator[None]:
        stiffening = self._system.equations[0].stiffening
        assert stiffening is not None
        write(stiffening[0], max(share, STIFFENING))
        try:
            yield
        finally:
            write(stiffening[0], STIFFENING)

    def _direction(
        self, x: np.ndarray, factor: float, error: float
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The changes of `x` and of the factor, and what keeps entries at their bound if added."""
        system, (lower, upper) = self._system, self._system.bounds()
        residual = system.residual().copy()
        pressed = np.where((x <= lower) & (residual >= 0), -np.inf, 0.0)
        pressed[(x >= upper) & (residual <= 0)] = np.inf
        held = system.fixed | (pressed != 0)
        moves, loads = self._along_factor(x + pressed, factor, residual)
        self._place(x, factor)
        alone, along = (-self._solve.linear.solve(force, held) for force in (residual, loads))
        along += moves
        if not (slope := self._slope(x, along, error)):
            raise ConvergenceError("the control does not respond to the factor")
        change = -(error + self._slope(x, alone, error)) / slope
        # Both parts are huge where the Jacobian is singular, and so is the error of their slopes.
        step = alone + change * along
        more = -(error + self._slope(x, step, error)) / slope
        return step + more * along, change + more, pressed

    def _along_factor(
        self, x: np.ndarray, factor: float, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How the supports and the residual change with the factor, whatever its size will be."""
        system, start = self._system, self._system.values().copy()
        change = DIFFERENCE * abs(factor) or 1e-30
        while True:
            self._place(x, factor + change)
            loads = system.residual() - residual
            moved, size = total(system.comm, [loads @ loads, residual @ residual])
            if factor or moved > DIFFERENCE**2 * size or change > 1e30:
                return (system.values() - start) / change, loads / change
            change *= 1e3

    def _slope(self, x: np.ndarray, direction: np.ndarray, error: float) -> float:
        """How the control changes along a direction."""
        system = self._system
        size, length = (highest(system.comm, np.abs(v).max(initial=0.0)) for v in (x, direction))
        if not length:
            return 0.0
        share = DIFFERENCE * (size or 1e-30) / length
        while True:
            system.assign(x + share * direction)
            change = self._missed() - error
            if size or abs(change) > DIFFERENCE or share * length > 1e30:
                return change / share
            share *= 1e3

    def _place(self, x: np.ndarray, factor: float) -> None:
        self._set_factor(factor)
        self._solve.place(x)
