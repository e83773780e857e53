"""How the values of the conditions go on in time, and how long a step may therefore be."""

from collections.abc import Iterator

import numpy as np

from firefrac.problem.conditions import FieldFlux, Velocity
from firefrac.problem.problem import Problem
from firefrac.problem.signals import TimeTable

SAMPLES = 32


class Courses:
    """A step may miss the share `accuracy` of a value. Collective."""

    def __init__(self, problem: Problem, accuracy: float) -> None:
        loadings = (problem.loading, *problem.field_loadings.values())
        self._parts = [part for each in loadings for part in each.drivers if not part.signal.steady]
        self._grid, self._accuracy = problem.grid, accuracy

    def _values(self, times: np.ndarray) -> Iterator[np.ndarray]:
        for part in self._parts:
            values = part.signal.course(times, self._grid)
            if isinstance(part.condition, Velocity):
                values = np.cumsum(np.diff(times, prepend=times[0]) * values)
            yield values

    def shortest(self, time: float, longest: float) -> float:
        """A step in which the time and every value change by at most half the accuracy."""
        size = (half := self._accuracy / 2) * max(time, 0.01 * longest)
        times = np.array([*np.linspace(0, time, 5), time + size])
        changes = [abs(v[-1] - v[-2]) / (np.abs(v).max() or 1) for v in self._values(times)]
        return size * max(half / max([*changes, half]), 1e-3)

    def allowed(self, time: float, size: float, shortest: float) -> float:
        """A step of at most `size` that sums the rates well, and ends at a turn or a corner."""
        while size > 2 * shortest and self._misses_a_mean(time, time + size):
            size /= 2
        for _ in range(10):  # samples that are far apart may have passed over an earlier turn
            turn = self._first_turn(time, time + size)
            if turn is None and (turn := self._sharpest_corner(time, time + size)) is None:
                break
            size = turn - time
        return size

    def _misses_a_mean(self, start: float, end: float) -> bool:
        """A step takes a velocity or a flux at its middle, unless that is a table."""
        times = np.linspace(start, end, SAMPLES + 1)
        for part in self._parts:
            is_rate = isinstance(part.condition, Velocity | FieldFlux)
            if is_rate and not isinstance(part.signal, TimeTable):
                values = part.signal.course(times, self._grid)
                miss = np.trapezoid(values) / SAMPLES - values[SAMPLES // 2]
                size = np.abs([*values, *part.signal.course(np.linspace(0, end, 9), self._grid)])
                if abs(miss) > self._accuracy * size.max():
                    return True
        return False

    def _sharpest_corner(self, start: float, end: float) -> float | None:
        """The row of a table that is furthest from the step's straight line, if that is too far."""
        found = []
        for table in (part.signal for part in self._parts if isinstance(part.signal, TimeTable)):
            times = np.array([start, *table.corners(start, end), end])
            values = table.course(times, self._grid)
            gaps = np.abs(values - np.interp(times, times[[0, -1]], values[[0, -1]]))
            if gaps.max() > self._accuracy * np.abs(table.values).max():
                found.append(float(times[gaps.argmax()]))
        return min(found, default=None)

    def _samples(self, start: float, end: float) -> np.ndarray:
        corners = [part.signal.corners(start, end) for part in self._parts]
        return np.unique(np.concatenate([np.linspace(start, end, SAMPLES + 1), *corners]))

    def _first_turn(self, start: float, end: float) -> float | None:
        times, turns = self._samples(start, end), []
        for number, values in enumerate(self._values(times)):
            slack = self._accuracy / 2 * np.abs(values).max()
            for sign in (1, -1):
                highest = np.maximum.accumulate(sign * values)
                back = (highest - sign * values > slack) & (highest - highest[0] > slack)
                if back.any():
                    turns.append((int((sign * values)[: back.argmax()].argmax()), number, sign))
        if not turns:
            return None
        k, number, sign = min(turns)
        for _ in range(3):
            times = self._samples(times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)])
            k = int((sign * [*self._values(times)][number]).argmax())
        return float(times[k]) if times[k] > start else None
