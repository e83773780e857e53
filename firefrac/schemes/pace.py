"""Quasi-static steps that choose their own size."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import ufl

from firefrac.assembly.fields import Field, Number, read, total, write
from firefrac.assembly.vectors import Assembly, assembly
from firefrac.materials.transport import Diffusant, Heat
from firefrac.program.stages import Stage
from firefrac.schemes.courses import Courses
from firefrac.schemes.step import Step

#: How the names of its part of the state start.
PREFIX = "pace_"
#: Without `max_dt`, a step is at most this share of the final time.
LONGEST = 0.1
#: Under a control, the first step is this share of the longest, as it may end past the peak.
OPENING = 1 / 256
#: The error that is allowed grows to this share of the largest force as the force falls to zero.
#: Under a control it is less, since the work that a snap-back gives back cancels most of the rest.
TAIL, STEERED_TAIL = 0.05, 0.01
#: The next step is this share of the one that would just be allowed.
SAFETY = 0.9
#: Sizes are rounded to so many for each doubling, so that the solvers' noise does not change them.
RUNGS = 16
#: A step is given up once its damage has taken this share of the largest force away.
DROP = 0.25
#: The range of the factor from one step to the next, and the range after a step that was too long.
GROWTH, RETREAT = (0.5, 2.0), (0.35, 0.7)
#: A step that could have been this many times as long grows twice as fast.
IDLE = 20.0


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
    `lag()` is the part of that area which the ledger has elsewhere.
    """

    def __init__(
        self,
        step: Step,
        accuracy: float,
        balance: Field,
        internal: Field,
        outside: Sequence[Stage],
        lag: Callable[[], ufl.Form],
    ) -> None:
        self._step, self._accuracy, self._lag_form = step, accuracy, lag
        self._balance, self._internal, self._outside = balance, internal, outside
        #: The size of the next step, the largest force so far, and the force's last rate.
        self._planned, self._largest, self._rate = _numbers(step, "step", "force", "rate")
        self._courses = Courses(step.problem, accuracy)
        self._fields = [_Spread(step, name) for name in step.problem.field_loadings]
        #: Whether the step under way is of its choosing, and may be taken again, shorter.
        self.is_trying = self.may_refuse = False
        self._refused = 0

    def propose(self, time: float, longest: float) -> float:
        """The size of the next step, which ends where a load turns back."""
        self._shortest = self._courses.shortest(time, longest)
        first = longest if self._step.factor is None else OPENING * longest
        rung = round(RUNGS * math.log2((float(self._planned) or first) / longest))
        size = min(max(longest * 2 ** (rung / RUNGS), self._shortest), longest)
        return self._courses.allowed(time, size, self._shortest)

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
        excesses = [error / (self._accuracy + tail * (1 - height)), 1e-30]
        excesses += [field.error(size) / self._accuracy for field in self._fields]
        share = SAFETY / math.sqrt(max(excesses))
        if share < SAFETY and self.may_refuse:
            raise TooLong(float(np.clip(share, *RETREAT)))
        most = 1 if self._refused else GROWTH[1] ** (2 if share > IDLE else 1)
        planned = size * float(np.clip(share, GROWTH[0], most))
        was_cut_short = share > 1 and size < float(self._planned)
        write(self._planned, max(planned, float(self._planned) * was_cut_short))
        write(self._largest, largest)
        write(self._rate, (force - self._start) / size)
        for field in self._fields:
            field.accept(size)

    @cached_property
    def _lag(self) -> Assembly | None:
        return None if (form := self._lag_form()).empty() else assembly(form)

    def _error(self, row: Mapping[str, float]) -> float:
        change = {name: abs(value - self._row[name]) for name, value in row.items()}
        lag = self._lag()[0][0] if self._lag else 0.0
        change["numerical"] = abs(row["numerical"] - self._row["numerical"] + lag)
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


class _Spread:
    """The error of a backward step for a temperature or the like, from the change of its rate."""

    def __init__(self, step: Step, name: str) -> None:
        self._grid, self._new, self._old = step.grid, step.new[name], step.old[name]
        self._free = ~step.problem.field_loadings[name].fixed
        self._rate, self._way = _numbers(step, f"{name}_rate", f"{name}_way")

    def error(self, size: float) -> float:
        """As a share of the way that the field has come."""
        new = read(self._new)
        parts = (new - read(self._old))[self._free], new
        change, value = (max(self._grid.extremes(np.abs(part))[1], 0.0) for part in parts)
        self._change = change if change > 1e-9 * value else 0.0
        way = float(self._way) + self._change
        return abs(self._change - size * float(self._rate)) / (2 * way) if way else 0.0

    def accept(self, size: float) -> None:
        write(self._rate, self._change / size)
        write(self._way, float(self._way) + self._change)


def _numbers(step: Step, *names: str) -> list[Number]:
    numbers = [Number() for _ in names]
    for name, number in zip(names, numbers, strict=True):
        step.store.add(PREFIX + name, number)
    return numbers
