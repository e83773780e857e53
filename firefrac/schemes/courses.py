"""How the given functions of time go on, and how long a step may therefore be.

They are bounded over the step by interval arithmetic, so nothing can hide between two samples.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from firefrac.assembly.fields import total
from firefrac.problem.problem import Problem
from firefrac.problem.signals import Points, Wave
from firefrac.problem.timed import Timed, timed_values

#: A step is bounded in so many pieces, and in more where a table has rows.
PIECES = 8
#: Times that differ by this share are the same, and the time of a jump is found to it.
RESOLUTION = 1e-12
#: A step's size is found to this share of it.
PRECISION = 0.03
#: Below this share of a function's largest value, no swing is followed to its own size.
FAINT = 1e-3


class Miss(NamedTuple):
    """How a function of time departs from the straight line of a step."""

    #: As a multiple of what is allowed.
    excess: float
    #: For a force or a motion, as a share of its change in the step.
    bend: float


class Courses:
    """A step keeps each function within `accuracy` of its line, and holds no turn. Collective.

    If the body `has_memory`, which may add up cycles however small, a function is judged against
    its swing in the next longest step, and not against its size.
    """

    def __init__(self, problem: Problem, accuracy: float, has_memory: bool) -> None:
        comm, timed = problem.grid.comm, timed_values(problem)
        self._courses = [Course(each, accuracy, comm, has_memory) for each in timed]

    def look_ahead(self, time: float, longest: float, moved: float) -> None:
        """Prepare for the step from `time`. `moved` is the largest displacement at present."""
        self._time, self._longest = time, longest
        self._instant = RESOLUTION * max(time, 1e-6 * longest)
        #: A jump before this time is at the step's start.
        self._start = time + 8 * self._instant
        for course in self._courses:
            course.look_ahead(time, longest, moved)

    def change(self, size: float) -> float:
        """The largest share by which a function changes in a step."""
        return max([0.0, *(c.change(self._time, self._time + size) for c in self._courses)])

    def jumps(self) -> bool:
        """Whether a function jumps at the step's start."""
        return any(c.miss(self._time, self._start).excess > 1 for c in self._courses)

    def miss(self, end: float) -> Miss:
        misses = [course.miss(self._start, max(end, self._start)) for course in self._courses]
        return Miss(*np.max([(0.0, 0.0), *misses], axis=0))

    def allowed(self, size: float) -> float:
        """The longest step of at most `size`. It ends at a corner, or just before a jump."""
        time, start = self._time, self._start
        waves = [c.signal.periodic for c in self._courses if isinstance(c.signal, Wave)]
        for half in (wave.period / 2 for wave in waves):
            size = min(size, (np.floor(start / half + 1e-9) + 1) * half - time)
        good, bad = start + self._instant, time + size
        if bad <= good or (excess := self.miss(bad).excess) <= 1:
            return size
        instant = self._instant
        while bad - good > instant and (bad - good > PRECISION * (good - time) or excess > 1.5):
            middle = (good + bad) / 2
            if (found := self.miss(middle).excess) <= 1:
                good = middle
            else:
                bad, excess = middle, found
            instant = max(self._instant, RESOLUTION * good)
        corners = np.concatenate([[], *(c.signal.corners(start, bad) for c in self._courses)])
        for before in (corners, corners[corners <= good]):
            if before.size and self.miss(before.max()).excess <= 1:
                return float(before.max()) - time
        return max(good - instant, start) - time


class Course:
    """One function of time, at all its points.

    Its line is judged against its largest value up to one longest step ahead. A turn is judged
    against its largest so far, so that small cycles count though large ones follow.
    """

    def __init__(self, timed: Timed, accuracy: float, comm: MPI.Comm, by_swing: bool) -> None:
        self.signal, self._timed, self._accuracy, self._comm = timed.signal, timed, accuracy, comm
        self._by_swing = by_swing

    @np.errstate(all="ignore")
    def look_ahead(self, time: float, longest: float, moved: float) -> None:
        self._batches, self._moved = self._timed.sites.batches(), moved
        self._origins = [values * self._timed.is_level for values in self._values_at(0.0)]
        self._so_far = self._largest(0.0, time, self._origins)
        self._scale = max(self._so_far, self._largest(time, time + longest, self._origins))
        # A level's changes may be the rounding errors of its value.
        noise = 1e-9 * self._highest([np.abs(origin).max() for origin in self._origins])
        self._scale = max(self._scale, float(noise), 1e-300)
        #: What its line is judged against.
        self._swing = self._scale
        if self._by_swing:
            swing = self._largest(time, time + longest, self._values_at(time))
            self._swing = min(max(swing, FAINT * self._scale, float(noise)), self._scale)

    def _values_at(self, time: float) -> list[np.ndarray]:
        values = (self.signal.course(np.full((1, 1), time), points) for points in self._batches)
        return [np.nan_to_num(each, posinf=0, neginf=0) for each in values]

    def _each(self) -> Iterator[tuple[Points, np.ndarray]]:
        return zip(self._batches, self._origins, strict=True)

    def _highest(self, values: list, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Over the batches and the ranks. Where a formula has no value, it does not count."""
        result = np.array(np.fmax.reduce([np.zeros(shape), *values]), ndmin=1)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
        return result.reshape(shape)

    def _knots(self, start: float, end: float) -> np.ndarray:
        even = np.linspace(start, end, PIECES + 1)
        return np.unique(np.concatenate([even, self.signal.corners(start, end)]))[:, None]

    def _largest(self, start: float, end: float, origins: list[np.ndarray]) -> float:
        """Its largest distance from the `origins` in a span, to a fifth, by branch and bound."""
        knots = self._knots(start, end)
        starts, ends = (knots[:-1], knots[1:]) if len(knots) > 1 else (knots, knots)
        found = first = 0.0
        for _ in range(25):
            rows = []
            for points, origin in zip(self._batches, origins, strict=True):
                values = (self.signal.course(times, points) for times in (starts, ends))
                pairs = values, self.signal.bounds(starts, ends, points).value
                sizes = [np.fmax(*(abs(x - origin) for x in pair)) + 0 * ends for pair in pairs]
                sizes[0][np.isinf(sizes[0])] = 0.0
                rows.append(np.fmax.reduce(sizes, axis=2))
            sizes, limits = self._highest(rows, (2, len(ends)))
            found, first = max(found, sizes.max()), first or limits.max()
            best = np.argsort(-limits, kind="stable")[:PIECES]
            if not (best := best[limits[best] > 1.2 * found]).size:
                return float(found)
            knots = starts[best] + (ends - starts)[best] * np.linspace(0, 1, 5)
            starts, ends = knots[:, :-1].reshape(-1, 1), knots[:, 1:].reshape(-1, 1)
        # Terms that cancel keep their bounds apart.
        return float(first if found < 1e-9 * first < np.inf else found)

    @np.errstate(all="ignore")
    def change(self, start: float, end: float) -> float:
        """As a share of its largest value up to the `end`."""
        if self._timed.is_velocity:
            return 0.0
        rows = []
        for points, origin in self._each():
            before, after = self.signal.course(np.array([[start], [end]]), points) - origin
            rows.append(np.fmax.reduce([abs(after - before), abs(after)], axis=1))
        change, size = self._highest(rows, (2,))
        return float(np.nan_to_num(change / max(size, self._so_far, 1e-300)))

    @np.errstate(all="ignore")
    def miss(self, start: float, end: float) -> Miss:
        if len(knots := self._knots(start, end)) < 2:
            return Miss(0.0, 0.0)
        accuracy, allowed = self._accuracy, self._accuracy * self._swing
        rows, counts = [], np.zeros(2)
        for points, origin in self._each():
            values = self.signal.course(knots, points) - origin
            off, back, jumps = self._departures(knots, values, points)
            sizes, swing = np.abs(values).max(axis=0), np.ptp(values, axis=0)
            counts += np.count_nonzero([jumps & (off > allowed), sizes > allowed], axis=1)
            columns = np.where(jumps, 0, off), np.where(jumps, off, 0), back, sizes, swing
            rows.append(np.fmax.reduce(columns, axis=1))
        off, at_jumps, back, size, swing = self._highest(rows, (5,))
        # The edge of a moving load jumps at one point after another, so it may pass a few at once.
        jumping, loaded = total(self._comm, counts)
        edge = min(at_jumps / allowed, jumping / (accuracy**0.5 * loaded) if loaded else np.inf)
        reached = min(max(self._so_far, size, FAINT * self._scale), self._swing)
        turn = back / (accuracy / 2 * reached)
        excess = max(off / allowed, edge, turn)
        if self._timed.is_velocity:  # the displacement's line misses by an eighth of this
            way = max(self._moved / (end - start), self._scale)
            return Miss(max(excess, swing / (8 * accuracy * way)), 0.0)
        return Miss(excess, self._timed.is_mechanical * off / max(swing, allowed / 10))

    def _departures(
        self, knots: np.ndarray, values: np.ndarray, points: Points
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point, bounds on its distance from the line and on how far it turns back.

        The third array tells where it may jump.
        """
        (low, high), (slowest, fastest) = self.signal.bounds(knots[:-1], knots[1:], points)
        widths = np.diff(knots, axis=0) + 0 * values[1:]
        ranges, spread = high - low, (fastest - slowest) * widths
        line = values[0] + (values[-1] - values[0]) * (knots - knots[0]) / (knots[-1] - knots[0])
        gaps = np.abs(values - line)
        off = np.maximum(gaps[:-1], gaps[1:]) + np.fmin(ranges, spread / 4)
        backs = []
        for sign, rate in ((1, -slowest), (-1, fastest)):
            across = np.maximum.accumulate(sign * values) - sign * values
            within = np.fmin(ranges, np.maximum(rate, 0) * widths)
            backs.append(np.maximum(across.max(axis=0), within.max(axis=0)))
        return off.max(axis=0), np.minimum(*backs), np.isinf(spread).any(axis=0)
