"""Alternate minimisation of a coupled problem, with safeguarded Anderson acceleration."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from firefrac.assembly.fields import Field, Values, highest, total
from firefrac.errors import Collapse, ConvergenceError
from firefrac.progress import report
from firefrac.solvers.convergence import AIM, STALLED
from firefrac.solvers.solve import BoundedSolve
from firefrac.solvers.steering import Steering

#: How far the inner solves reduce their residuals while the outer iteration is still moving, and
#: the over-relaxation. Extrapolating to a tolerance below `LOOSE` needs the careful pair.
CAREFUL, BOLD, LOOSE = (1e-3, 1.6), (0.3, 1.8), 1e-7
#: The same where the two fields hardly feel each other.
BRISK = 0.1, 1.0
#: The first solve goes at least this far. Moving supports strain the cells beside them in the
#: guess, and damage that this causes can stay as a false minimum.
FIRST = 0.01
#: Whatever the tolerance, entries that are further off than this get one solve.
STILL = 1e-6
#: The iterations within the tolerance that may go to the aim, which rounding can put out of reach.
SPARE = 10
#: It goes in circles if so many iterations get on by less than this share of their way.
LAP, HEADWAY = 100, 0.3

#: Told the number of each iteration once `free` is solved, and whether a solve has failed instead.
#: It answers whether the crack runs so fast that the next `free` solve may end after `HASTY` steps.
Watcher = Callable[[int, bool], bool]
HASTY = 4


class Alternation:
    """A stage that solves `free` and `bounded` in turn until both hold.

    It ends with `free` solved in full, and the `damage_error` of `bounded` within the `tolerance`.
    It goes on towards a smaller `aim` for a few iterations, and `STALLED` is enough once it goes in
    circles within that. With `coupled_first`, Newton's method on the coupled system is tried first.
    Derivatives are always those of the coupled system, not of the iterations. `guess` may know
    better values to start from than the equations do.

    Equations without a `potential` can make it circle their solution. Newton's method is then tried
    from the best point so far. A `steering` finds a factor on the inputs within the solves.
    `brisk` says that the plain iteration should converge fast; if not, Newton's method follows.
    """

    def __init__(
        self,
        free: BoundedSolve,
        bounded: BoundedSolve,
        coupled: Callable[[], BoundedSolve],
        tolerance: float,
        max_iterations: int,
        coupled_first: bool = False,
        watch: Watcher | None = None,
        aim: float | None = None,
        guess: Callable[[], Values] = dict,
        potential: bool = True,
        steering: Steering | None = None,
        brisk: bool = False,
    ) -> None:
        self._steering, self._is_brisk = steering, brisk
        self._solve_free = steering.solve_free if steering else free.solve
        self._solve_bounded = steering.solve_bounded if steering else bounded.solve
        self._guess, self._potential = guess, potential
        self._watch = watch or (lambda iteration, failed: False)
        self._free, self._bounded, self._make_coupled = free, bounded, coupled
        self._tolerance, self._max_iterations = max(tolerance, AIM), max_iterations
        self._coupled_first, self._aim = coupled_first, aim or self._tolerance
        usual = CAREFUL if tolerance < LOOSE or steering else BOLD
        self._reduction, self._relaxation = BRISK if brisk else usual
        self.stored: Sequence[Field] = [*free.stored, *bounded.stored]
        self.outputs: Sequence[Field] = [*free.outputs, *bounded.outputs]
        inputs = dict.fromkeys([*free.inputs, *bounded.inputs])
        self.inputs: Sequence[Field] = [f for f in inputs if f not in self.stored]

    @cached_property
    def _coupled(self) -> BoundedSolve:
        return self._make_coupled()

    def forward(self) -> None:
        self._start()
        if self._coupled_first and self._by_newton():
            return
        try:
            self._alternate()
        except Collapse:
            raise
        except ConvergenceError:
            if self._is_brisk:
                self._start()
                if self._by_newton():
                    return
            self._watch(self._iteration, True)
            raise

    def _start(self) -> None:
        known = self._guess()
        self._bounded.guess(known)
        self._free.guess(known)

    def _by_newton(self) -> bool:
        """Whether Newton's method solves the coupled system from the guess."""
        # Moving supports strain the cells beside them in the guess, which would damage those.
        self._free.solve(self._reduction)
        try:
            self._coupled.solve()
        except ConvergenceError:
            return False
        return True

    def _alternate(self) -> None:
        bounded, system = self._bounded, self._bounded.system
        lower, upper = system.bounds()
        mixer = Anderson(system.comm, self._relaxation)
        deadline, laps = self._max_iterations - 1, Laps(system.comm)
        moved, is_running, tolerance = 0.0, False, self._tolerance
        seeks_travel = bool(self._steering and self._steering.seeks_travel)
        for iteration in range(self._max_iterations):
            self._iteration = iteration
            report(f"alternation {iteration + 1}")
            if is_running:
                self._free.solve(self._reduction, HASTY)
            else:
                self._solve_free(self._reduction if iteration else min(self._reduction, FIRST))
            is_running = self._watch(iteration, False)
            if (violation := max(self._violation(), moved)) <= tolerance:
                deadline = min(deadline, iteration + SPARE)
            goal = self._aim if iteration < deadline else tolerance
            # Entries that never move do no work, which hides a loose tolerance from the ledger.
            if violation <= (goal if iteration else min(goal, STILL)):
                bounded.settle()
                self._solve_free()
                if self._violation() <= goal:
                    return bounded.refresh()
            x = system.values().copy()
            if violation <= STALLED:
                if laps.is_circling(x, violation):  # only rounding errors move it
                    tolerance = max(tolerance, STALLED)
            elif (seeks_travel or not self._potential) and laps.is_circling(x, violation):
                if self._finish(laps.best):
                    return None
                if seeks_travel:  # the flow follows the damage a step late, so shorter steps help
                    raise ConvergenceError("alternate minimisation goes in circles")
                system.assign(x)
                self._solve_free(self._reduction)
            self._solve_bounded(self._reduction)
            if self._steering and self._tolerance >= LOOSE:
                # Damage that has yet to gather is close to a solution, but to an unstable one.
                change = np.abs(system.values() - x).max(initial=0.0)
                moved = highest(system.comm, change)
            system.assign(np.clip(mixer.next(x, system.values() - x), lower, upper))
            bounded.counts.alternations += 1
        raise ConvergenceError(
            f"alternate minimisation left a residual of {self._violation():.1e} after "
            f"{self._max_iterations} iterations, against a tolerance of {self._tolerance:.1e}"
        )

    def _finish(self, start: np.ndarray) -> bool:
        """Whether Newton's method solves the coupled system from these `bounded` values."""
        self._bounded.system.assign(start)
        self._solve_free()
        try:
            self._steering.solve_coupled(self._coupled) if self._steering else self._coupled.solve()
        except ConvergenceError:
            return False
        return True

    def _violation(self) -> float:
        worst = self._bounded.imbalance().damage_error
        return max(worst, self._steering.violation()) if self._steering else worst

    def refresh(self) -> None:
        self._free.refresh()
        self._bounded.refresh()

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        self._coupled.adjoint(gradients, wanted)

    def tangent(self, changes: Values) -> None:
        self._coupled.tangent(changes)


class Laps:
    """Tells an iteration that goes in circles from one that is on its way, and keeps its `best`."""

    def __init__(self, comm: Any) -> None:
        self._comm, self._count, self._way, self._least = comm, 0, 0.0, np.inf

    def _distance(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sqrt(total(self._comm, (a - b) @ (a - b))[0]))

    def is_circling(self, x: np.ndarray, violation: float) -> bool:
        if self._count % LAP == 0:
            self._first, self._last, self._way, self._least = x, x, 0.0, np.inf
        if violation < self._least:
            self.best, self._least = x, violation
        self._way += self._distance(x, self._last)
        self._last, self._count = x, self._count + 1
        return self._count % LAP == 0 and self._distance(x, self._first) < HEADWAY * self._way


class Anderson:
    """Extrapolates a fixed-point iteration while it contracts, and over-relaxes it otherwise.

    Extrapolation finds unstable equilibria as readily as stable ones. So it is used only while the
    steps shrink, and only if it leads on in the direction of the plain step, which is downhill.
    """

    DEPTH = 6
    #: Plain steps that must shrink in a row before extrapolation resumes.
    PATIENCE = 3

    def __init__(self, comm: Any, relaxation: float) -> None:
        self._comm, self._relaxation = comm, relaxation
        self._images: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []
        self._size = np.inf
        self._wait = 1

    def next(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        size = total(self._comm, step @ step)[0]
        grew, self._size = size > self._size, size
        self._images = [*self._images[-self.DEPTH :], x + step]
        self._steps = [*self._steps[-self.DEPTH :], step]
        self._wait = self.PATIENCE if grew else self._wait - 1
        if grew:
            del self._images[:-1], self._steps[:-1]
        if self._wait < 0:
            guess = self._extrapolate()
            if total(self._comm, (guess - x) @ step)[0] > 0:
                return guess
            del self._images[:-1], self._steps[:-1]
        first = self._wait == 0 and len(self._steps) == 1
        return x + (1.0 if first else self._relaxation) * step

    def _extrapolate(self) -> np.ndarray:
        steps, images = np.diff(self._steps, axis=0), np.diff(self._images, axis=0)
        products = total(self._comm, steps @ np.vstack([steps, self._steps[-1]]).T)
        scale = 1 / np.sqrt(np.maximum(np.diag(products), 1e-300))
        gram = products[:, :-1] * np.outer(scale, scale)
        weights = scale * np.linalg.lstsq(gram, scale * products[:, -1], rcond=1e-10)[0]
        return self._images[-1] - weights @ images
