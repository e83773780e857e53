"""The optimisers: SciPy's bounded least squares for scalars, and L-BFGS if there is a field.

Every rank runs the same optimiser, on all scalars and on its own part of each field.
"""

from collections.abc import Callable

import numpy as np
import scipy

from firefrac.calibration.descent import BoundedBFGS
from firefrac.calibration.objective import Objective, Trial
from firefrac.errors import ConvergenceError, InputError

#: The largest scaled change of an entry in the first step of L-BFGS.
FIRST_STEP = 0.3
#: L-BFGS is judged over this many iterations, since a kink can make a single one short.
WINDOW = 5

#: Told of each run: its values' scaled entries, and its outcome.
Report = Callable[[np.ndarray, Trial | Exception], None]


class _OutOfRuns(Exception):
    pass


class Search:
    """Keeps the `best` trial, counts the runs, and turns a failed run into a shorter step."""

    def __init__(self, objective: Objective, max_runs: int, tolerance: float, report: Report):
        self._objective, self._max_runs, self._tolerance = objective, max_runs, tolerance
        self._report = report
        self._runs, self._failures = 0, list[np.ndarray]()

    def minimise(self, z: np.ndarray) -> tuple[str, str]:
        """Search from z. Return why it stopped: in a word or two, and in a sentence."""
        try:
            first = self._objective.evaluate(z)
        except ConvergenceError as error:
            error.add_note("The calibration has not begun: choose a start at which the model runs.")
            raise
        self._runs += 1
        return self.go_on(first)

    def go_on(self, start: Trial) -> tuple[str, str]:
        """The same from a run that has been made."""
        objective, z = self._objective, start.z
        only_scalars = len(objective.scalars) == len(objective.unknowns)
        self.best = self._latest = start
        self._report(z, start)
        try:
            outcome = self._least_squares(z) if only_scalars else self._quasi_newton(z)
        except _OutOfRuns:
            return "max_runs", f"it has used its {self._max_runs} runs. Raise max_runs, or resume"
        gaps = (point - self.best.z for point in self._failures)
        distances = [np.sqrt(objective.dot(gap, gap)) for gap in gaps]
        if min(distances, default=np.inf) < 30 * self._tolerance:
            return "failed runs", (
                "the model fails close to the best values, and better ones may lie beyond. "
                f"The last failure was: {self._failure}"
            )
        return outcome

    @property
    def runs_left(self) -> int:
        return self._max_runs - self._runs

    def spend(self, runs: int) -> None:
        """Count runs that were made elsewhere."""
        self._runs += runs

    def _try(self, z: np.ndarray) -> Trial | None:
        # SciPy moves a start that is on a bound inside by 1e-10.
        if self._objective.largest(z - self._latest.z) < 1e-9:
            return self._latest
        if self._runs >= self._max_runs:
            raise _OutOfRuns
        self._runs += 1
        try:
            self._latest = trial = self._objective.evaluate(z)
        except (ConvergenceError, InputError) as error:  # the latter from a new explicit scheme
            self._failure = str(error).rstrip(".")
            self._failures.append(z.copy())
            self._report(z, error)
            return None
        self.best = min(self.best, trial, key=lambda t: t.objective)
        self._report(z, trial)
        return trial

    def _least_squares(self, start: np.ndarray) -> tuple[str, str]:
        objective = self._objective

        def residuals(z: np.ndarray) -> np.ndarray:
            trial = self._try(z)  # SciPy shrinks its trust region if they are not finite
            return trial.residuals.copy() if trial else np.full_like(self.best.residuals, np.inf)

        def jacobian(_: np.ndarray) -> np.ndarray:
            return objective.jacobian(self._latest)

        result = scipy.optimize.least_squares(
            residuals,
            start,
            jacobian,
            bounds=(objective.lower, objective.upper),
            x_scale=1.0,
            xtol=self._tolerance / np.sqrt(len(start)),
            ftol=max(self._tolerance**2, 1e-15),
            gtol=1e-14,
            max_nfev=100 * self._max_runs,
        )
        if result.status == 1:
            if not objective.jacobian(self.best).any():
                return "stalled", "the misfit does not depend on the parameters at these values"
            return "converged", "the gradient vanishes"
        what = "misfit" if result.status == 2 else "parameters"
        return "converged", f"the last step changed the {what} by less than the tolerance"

    def _quasi_newton(self, start: np.ndarray) -> tuple[str, str]:
        objective = self._objective
        known = self.best, objective.gradient(self.best)
        if not (steepest := objective.largest(known[1] / objective.weights)):
            return "stalled", "the misfit does not depend on the parameters at these values"

        def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray] | None:
            nonlocal known
            if (trial := self._try(z)) is None:
                return None
            if trial is not known[0]:
                known = trial, objective.gradient(trial)
            return trial.objective, known[1]

        descent = BoundedBFGS(value_and_gradient, objective.lower, objective.upper, objective.dot)
        levels = [self.best.objective]
        for level in descent.values((start, levels[0], known[1]), FIRST_STEP / steepest):
            levels.append(level)
            if len(levels) > WINDOW and levels[-1 - WINDOW] - level <= self._tolerance * level:
                return "converged", f"{WINDOW} iterations gained less than the tolerance"
        if descent.is_stationary or objective.largest(self._latest.z - self.best.z) < 1e-9:
            return "converged", "the objective no longer decreases"
        return "stalled", "no step downhill lowers the objective, as happens at a kink"
