"""How far each scalar can move while the others, fitted again, keep the model within the data.

An end of such a range maximises one entry of z under a limit on the sum of the squared residuals.
It is found by solving that problem for the linearised residuals, running there, and repeating
within a trust region. If the last run lies beyond the limit, the end is drawn back towards the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from firefrac.calibration.objective import Objective, Trial
from firefrac.calibration.uncertainty import variances
from firefrac.errors import ConvergenceError, InputError

#: An end within this share of the fitted values needs no run: the residuals are linear that far.
NEAR = 0.02
#: In the scalars' own sizes, the first step of the search and the farthest that it looks; and its
#: runs for one end.
STEP, FAR, RUNS = 0.7, 20.0, 6
#: Of the room between the fit and the limit, an end aims at this share and may leave this unused.
AIM, SLACK = 0.96, 0.12


@dataclass(frozen=True)
class End:
    z: np.ndarray
    #: False if the runs have not settled on it.
    confirmed: bool


class Ranges:
    """`runs` is how many are left, and `report` is told of each."""

    def __init__(
        self,
        objective: Objective,
        best: Trial,
        runs: int,
        report: Callable[[str, np.ndarray, Trial | Exception], None],
    ) -> None:
        self._objective, self._best, self._report = objective, best, report
        self.runs_left = runs
        self._jacobian, self._entries = objective.jacobian(best), objective.scalar_entries
        unknowns = [objective.unknowns[name] for name in objective.scalars]
        #: The change of each entry that is as large as its fitted value.
        self._sizes = np.ravel([abs(x := best.values[v.name]) / v.slope(x) for v in unknowns])
        least, count = best.residuals @ best.residuals, len(best.residuals)
        # The rise that stands for a standard error, which counts a misfit above the stated one too.
        margin = variances(best.comparisons, len(self._entries)).mean()
        stated = all(c.data.error is not None for c in best.comparisons)
        self._room = max(stated * count - least, margin)
        self._least = least
        #: A run that has fitted clearly better than the best one, if there was any.
        self.better: Trial | None = None

    def ends(self) -> dict[str, tuple[End, End]]:
        names = enumerate(self._objective.scalars)
        return {name: (self._end(k, -1), self._end(k, 1)) for k, name in names}

    def _end(self, k: int, sign: int) -> End:
        best, entry = self._best, self._entries[k]
        far = FAR * np.maximum(self._sizes, 1)
        estimate = self._towards(best, self._jacobian, k, sign, far, self._least + self._room)
        moves = np.abs(estimate - best.z)[self._entries]
        if (is_near := (moves <= NEAR * self._sizes).all()) or self.runs_left <= 0 or self.better:
            return End(estimate, bool(is_near))
        sizes = np.maximum(self._sizes, np.clip(moves, 1e-9, 1))  # a value may be near zero

        def reach(trial: Trial) -> float:
            """How far the entry gets within the limit, on the straight way to a trial."""
            return sign * (trial.z - best.z)[entry] / np.sqrt(max(self._usage(trial), 1))

        here, jacobian, step, runs_well = best, self._jacobian, STEP, True
        for left in range(RUNS, -1, -1):
            z = self._towards(here, jacobian, k, sign, step * sizes, self._least + AIM * self._room)
            settled = sign * (z - best.z)[entry] <= (1 + SLACK / 2) * reach(here) + 1e-9
            if settled or not left or self.runs_left <= 0:
                break
            trial, length = self._run(k, z), np.abs((z - here.z)[self._entries] / sizes).max()
            runs_well &= trial is not None
            if trial is None or reach(trial) <= reach(here):
                step = length / 3
            else:
                step = length / 2 if self._usage(trial) > 1 + SLACK else max(step, 1.5 * length)
                here, jacobian = trial, self._objective.jacobian(trial)
        end = End(here.z, True) if self._usage(here) <= 1 else self._drawn_back(k, here)
        is_full = self._usage(here) > 1 - SLACK
        return End(end.z, end.confirmed and settled and (runs_well or is_full))

    def _usage(self, trial: Trial) -> float:
        """0 at the fit, and 1 at the limit."""
        return float(max(trial.residuals @ trial.residuals - self._least, 0) / self._room)

    def _drawn_back(self, k: int, outside: Trial) -> End:
        """Where the straight way to a trial meets the limit, by false position."""
        inside = self._best
        for _ in range(min(RUNS, self.runs_left)):
            low, high = np.sqrt([self._usage(inside), self._usage(outside)])
            z = inside.z + (np.sqrt(AIM) - low) / (high - low) * (outside.z - inside.z)
            if (trial := self._run(k, z)) is None:
                break
            inside, outside = (trial, outside) if self._usage(trial) <= 1 else (inside, trial)
            if self._usage(inside) > 1 - SLACK:
                return End(inside.z, True)
        return End(outside.z, False)

    def _run(self, k: int, z: np.ndarray) -> Trial | None:
        self.runs_left -= 1
        name = self._objective.scalars[k]
        try:
            trial = self._objective.evaluate(z)
        except (ConvergenceError, InputError) as error:
            self._report(name, z, error)
            return None
        self._report(name, z, trial)
        if trial.residuals @ trial.residuals < 0.9 * self._least - 1:
            self.better = min(self.better or trial, trial, key=lambda t: t.objective)
        return trial

    def _towards(
        self, here: Trial, jacobian: np.ndarray, k: int, sign: int, step: np.ndarray, limit: float
    ) -> np.ndarray:
        """The end for the linearised residuals, within a `step`; or their least, if none is."""
        entries, objective = self._entries, self._objective
        lower = np.maximum((objective.lower - here.z)[entries], -step)
        upper = np.minimum((objective.upper - here.z)[entries], step)
        # A slight damping keeps what the data do not see where it is.
        damping = 1e-4 * np.sqrt(self._room) * np.eye(len(entries), len(entries) + 1)
        damping /= np.maximum(self._sizes, 1)[:, None]
        tall = np.vstack([np.column_stack([jacobian, here.residuals]), damping])
        small = np.asarray(np.linalg.qr(tall, "r"))
        matrix, residuals, others = small[:, :-1], small[:, -1], np.arange(len(entries)) != k

        def refitted(move: float) -> np.ndarray:
            change = np.where(others, 0, move)
            if others.any():
                rest, bounds = -residuals - matrix @ change, (lower[others], upper[others])
                change[others] = _least_squares(matrix[:, others], rest, bounds)
            return change

        def excess(move: float) -> float:
            return float(np.sum((residuals + matrix @ refitted(move)) ** 2) - limit)

        move = _least_squares(matrix, -residuals, (lower, upper))[k]
        if excess(move) < 0:
            edge = upper[k] if sign > 0 else lower[k]
            move = edge if excess(edge) <= 0 else scipy.optimize.brentq(excess, move, edge)
        z = here.z.copy()
        z[entries] += refitted(move)
        return z


def _least_squares(
    matrix: np.ndarray, values: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    limits = bounds[0] * norms, bounds[1] * norms
    return scipy.optimize.lsq_linear(matrix / norms, values, limits, "bvls", 1e-14).x / norms
