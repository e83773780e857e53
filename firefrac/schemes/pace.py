"""Quasi-static steps that choose their own size."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from firefrac.assembly.fields import Field, Number, read, total, write
from firefrac.materials.transport import Diffusant, Heat
from firefrac.problem.conditions import Velocity
from firefrac.program.stages import Stage
from firefrac.schemes.step import Step

#: Its part of the state: the size of the next step, the largest force so far, and its last rate.
NUMBERS = ("planned_step", "largest_force", "force_rate")
#: Without `max_dt`, a step is at most this share of the final time.
LONGEST = 0.1
#: Under a control, the first step is this share of the longest, as it may end past the peak.
OPENING = 1 / 256
#: The error that is allowed grows to this share of the largest force as the force falls to zero.
#: Under a control it is less, since the work that a snap-back gives back cancels most of the rest.
TAIL, STEERED_TAIL = 0.05, 0.01
#: The next step is this share of the one that would just be allowed.
SAFETY = 0.9
#: A step is given up once its damage has taken this share of the largest force away.
DROP = 0.25
#: The range of the factor from one step to the next, and the range after a step that was too long.
GROWTH, RETREAT = (0.5, 2.0), (0.35, 0.7)
SAMPLES = 32


class TooLong(Exception):
    """The step must be taken again, at this `share` of its size."""

    def __init__(self, share: float = RETREAT[0]) -> None:
        self.share = share


class Pace:
    """Keeps the straight lines between the rows within `accuracy` of the force's true curve.

    A step's `numerical` is the area between its line and that curve, so over the step's work it is
    at least half their largest distance, as a share of the force. A jump has no curve. It is
    closed in on until the loads change by half the accuracy.

    The force is the sum of the sizes of the nodal ones. `balance` is the residual of the present
    iterate, `internal` the force of the last state, and `outside` adds the surroundings'.
    """

    def __init__(
        self, step: Step, accuracy: float, balance: Field, internal: Field, outside: Sequence[Stage]
    ) -> None:
        self._step, self._accuracy = step, accuracy
        self._balance, self._internal, self._outside = balance, internal, outside
        self._planned, self._largest, self._rate = numbers = Number(), Number(), Number()
        for name, number in zip(NUMBERS, numbers, strict=True):
            step.store.add(name, number)
        #: Whether the step under way is of its choosing, and may be taken again, shorter.
        self.is_trying = self.may_refuse = False
        self._refused = 0

    def propose(self, time: float, longest: float) -> float:
        """The size of the next step, which ends where a load turns back."""
        self._shortest = self._least(time, longest)
        first = longest if self._step.factor is None else OPENING * longest
        size = min(max(float(self._planned) or first, self._shortest), longest)
        for _ in range(10):  # samples that are far apart may have passed over an earlier turn
            if (turn := self._first_turn(time, time + size)) is None:
                break
            size = turn - time
        return size

    @contextmanager
    def trying(self, size: float) -> Iterator[None]:
        """Take a step that it has proposed."""
        self.is_trying, self.may_refuse = True, size > 1.01 * self._shortest
        self._row = self._step.ledger.row()
        self._first = self._start = self._size_of(read(self._internal))
        try:
            yield
        except TooLong as refusal:
            self._refused += 1
            write(self._planned, refusal.share * size)
            raise
        finally:
            self.is_trying = self.may_refuse = False

    def refusals(self) -> int:
        """The tries that were too long since it was last asked."""
        count, self._refused = self._refused, 0
        return count

    def watch(self, iteration: int, failed: bool) -> None:
        """Give up a step as soon as its crack runs away, which takes many iterations to end."""
        if not self.may_refuse or failed or iteration % 3:
            return
        for stage in self._outside:
            stage.forward()
        force = self._size_of(read(self._step.load) + read(self._balance))
        self._first = self._first if iteration else force
        if force < min(self._start, self._first) - DROP * max(float(self._largest), self._start):
            raise TooLong

    def judge(self, size: float) -> None:
        """Refuse the step that has just been taken, or plan the next."""
        force = self._size_of(read(self._internal))
        largest = max(float(self._largest), force)
        height = min(max(self._start, self._first, force) / largest, 1) if largest else 1
        error = self._error(self._step.ledger.row()) * height
        # A snap-back runs close to the way up, so that it leaves no area. Its peak lies below this.
        ahead = self._start + float(self._rate) * size
        if self._step.factor is not None and force - self._start < 0.8 * (ahead - self._start) > 0:
            error = max(error, (ahead - max(force, self._start)) / largest)
        tail = TAIL if self._step.factor is None else STEERED_TAIL
        share = SAFETY * math.sqrt((self._accuracy + tail * (1 - height)) / max(error, 1e-30))
        if share < SAFETY and self.may_refuse:
            raise TooLong(float(np.clip(share, *RETREAT)))
        planned = size * float(np.clip(share, GROWTH[0], 1 if self._refused else GROWTH[1]))
        was_cut_short = share > 1 and size < float(self._planned)
        write(self._planned, max(planned, float(self._planned) * was_cut_short))
        write(self._largest, largest)
        write(self._rate, (force - self._start) / size)

    def _error(self, row: Mapping[str, float]) -> float:
        change = {name: abs(value - self._row[name]) for name, value in row.items()}
        if change["numerical"] <= 1e-7 * (row["elastic"] + row["fracture"]):
            return 0.0
        supplied = change["work"] + sum(change.get(kind.work, 0.0) for kind in (Heat, Diffusant))
        turned = max(supplied, change["elastic"], change["fracture"] + change["dissipated"])
        return 2 * change["numerical"] / max(turned, 1e-300)

    def _size_of(self, forces: np.ndarray) -> float:
        """Zero where they are the rounding errors of a body that only expands."""
        step, u = self._step, read(self._step.new.displacement)
        agents = step.surroundings.agents.values()
        forces = sum((read(a.new) for a in agents if a.moves == "displacement"), forces)
        size, square, count = total(step.grid.comm, [np.abs(forces).sum(), u @ u, u.size])
        return size if size * math.sqrt(square / count) > 1e-6 * self._row["elastic"] else 0.0

    def _courses(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """The values of each condition that changes."""
        step = self._step
        for loading in (step.loading, *step.problem.field_loadings.values()):
            for part in (part for part in loading.drivers if not part.signal.steady):
                values = part.signal.course(times, step.grid)
                if isinstance(part.condition, Velocity):
                    values = np.cumsum(np.diff(times, prepend=times[0]) * values)
                yield values

    def _least(self, time: float, longest: float) -> float:
        size = self._accuracy / 2 * max(time, 0.01 * longest)
        times = np.array([*np.linspace(0, time, 5), time + size])
        changes = [abs(v[-1] - v[-2]) / (np.abs(v).max() or 1) for v in self._courses(times)]
        return size * max(self._accuracy / 2 / max([*changes, self._accuracy / 2]), 1e-3)

    def _samples(self, start: float, end: float) -> np.ndarray:
        loadings = (self._step.loading, *self._step.problem.field_loadings.values())
        corners = [part.signal.corners(start, end) for each in loadings for part in each.drivers]
        return np.unique(np.concatenate([np.linspace(start, end, SAMPLES + 1), *corners]))

    def _first_turn(self, start: float, end: float) -> float | None:
        times, turns = self._samples(start, end), []
        for number, values in enumerate(self._courses(times)):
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
            k = int((sign * [*self._courses(times)][number]).argmax())
        return float(times[k]) if times[k] > start else None
