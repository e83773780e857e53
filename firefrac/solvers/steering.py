"""A solve with one more unknown, a factor on some of its inputs, and one more equation."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from firefrac.assembly.fields import Field, Number, Values, accumulate, write
from firefrac.errors import ConvergenceError, Unresponsive
from firefrac.solvers.bordered import Bordered
from firefrac.solvers.secant import Point, seek
from firefrac.solvers.solve import BoundedSolve

#: Within this share of the factor, the solution is taken to move along a straight line.
NEAR = 0.01
#: The first factor that is tried, where nothing is known of its size.
FIRST = 1e-9
#: The share of the target by which a full solve may miss it, and the same once rounding stops it.
EXACT, ROUNDED = 1e-12, 1e-6
#: A step fails once so many of its searches have ended at a jump of the control.
JUMPS = 10


@dataclass(frozen=True, eq=False)
class Control:
    """The `stage` computes a `reading` from the unknowns, which must equal the `target`."""

    stage: Any
    reading: Number
    target: Number
    #: Whether it reads the bounded field alone, and so answers only through that one's solve.
    is_indirect: bool
    #: The size of the free unknowns beyond which the target is out of reach.
    reach: Callable[[], float]
    #: Roughly how the reading changes with the factor, if that is known beforehand.
    slope: Callable[[], float] | None = None


class Steering:
    """A stage. The `following` stages compute inputs of the solve from the `factor`.

    Within an alternation, the factor is found anew in each solve for the field that the control
    reads. So the iteration contracts wherever the solution is stable at a fixed control, even if
    it is not at a fixed factor. Derivatives are those of the solve, less the multiple of its
    derivative along the factor that keeps the control.

    If the factor `may_level_off`, Newton's method finds it together with the free field. A control
    that reads the bounded field is then met by a search for the loads' travel, not their factor.
    """

    def __init__(
        self, factor: Number, following: Sequence[Any], control: Control, may_level_off: bool
    ) -> None:
        self._factor, self._following, self._control = factor, following, control
        self._may_level_off = may_level_off
        self.seeks_travel = may_level_off and control.is_indirect
        #: Stages that compute from the unknowns what the bounded solve holds fixed.
        self.holding: Sequence[Any] = ()

    def around(self, solve: Any, free: BoundedSolve, bounded: BoundedSolve | None) -> "Steering":
        """Take up the `solve`: either `free` itself, or its alternation with `bounded`."""
        self._solve, self._free, self._bounded = solve, free, bounded
        self._stages = [*self._following, solve, self._control.stage]
        results = [field for stage in self._stages for field in stage.outputs]
        self.outputs: Sequence[Field] = [self._factor, *results]
        self.stored: Sequence[Field] = [*solve.stored, self._factor]
        inputs = dict.fromkeys([self._control.target, *(f for s in self._stages for f in s.inputs)])
        written = {*self.outputs, *(f for stage in self.holding for f in stage.outputs)}
        self.inputs: Sequence[Field] = [f for f in inputs if f not in written]
        return self

    def forward(self) -> None:
        #: How the free unknowns and the reading change with the factor, and where that was found.
        self._direction: np.ndarray | None = None
        self._slope = self._control.slope() if self._control.slope else 0.0
        self._trusted, self._jumps = 0.0, 0
        self._reach, self._scale = self._control.reach(), 1e-300
        self._bordered = Bordered(self._free, self._set_factor) if self._may_level_off else None
        self._follow()
        if self._bounded is None:
            self._free.guess()
            self.solve_free()
        else:
            self._solve.forward()

    def solve_free(self, reduction: float = 0.0) -> None:
        self._solve_free(reduction)
        self._hold()

    def _hold(self) -> None:
        for stage in self.holding:
            stage.forward()

    def _solve_free(self, reduction: float) -> None:
        if self._bordered and self._solve_bordered(self._bordered, reduction):
            return self._require_within_reach(float(self._factor))
        self._free.solve(reduction)
        if self._control.is_indirect or abs(error := self._error()) <= EXACT * self._scale:
            return
        line = _Line(self._free, float(self._factor))

        def missed(factor: float) -> float:
            self._move(line, factor, reduction)
            return self._error()

        goal = max(10 * reduction * abs(error), EXACT * self._scale)
        last = self._seek(missed, (line.factor, error), goal)
        if not reduction and abs(last[-1][1]) > ROUNDED * self._scale:
            raise ConvergenceError("the control jumps past its target as the loads change")

    def _solve_bordered(self, bordered: Bordered, reduction: float) -> bool:
        factor = float(self._factor)
        if self._control.is_indirect:
            return bool(factor) and bordered.reach(bordered.travel(factor), factor, reduction)
        return bordered.solve(lambda: self._error() / self._scale, factor, reduction)

    def solve_bounded(self, reduction: float) -> None:
        bounded = self._bounded
        assert bounded is not None
        before = bounded.system.values().copy()
        bounded.solve(reduction)
        if not self._control.is_indirect or abs(error := self._error()) <= 1e-15 * self._scale:
            return
        free, bordered = self._free, self._bordered
        line = _Line(free, float(self._factor))
        start = bordered.travel(line.factor) if bordered else line.factor

        def reached() -> list[Any]:
            return [float(self._factor), *(s.system.values().copy() for s in (free, bounded))]

        found = {start: reached()}

        def missed(value: float) -> float:
            bounded.system.assign(before)  # from a try that went too far it might not come back
            if bordered is None:
                self._move(line, value, reduction)
            elif bordered.reach(value, float(self._factor), reduction):
                self._require_within_reach(float(self._factor))
            else:
                raise ConvergenceError("Newton's method has not found the loads for a travel")
            self._hold()
            bounded.solve(reduction)
            found[value] = reached()
            # A body unloads far more steeply than it has flowed, and then takes damage in reverse.
            if bordered and float(self._factor) * line.factor < 0 < self._error():
                raise ConvergenceError("only reversed loads are found for a travel")
            return self._error()

        # Ending on the chord makes the iteration smooth enough to be extrapolated.
        goal = max(0.05 * abs(error), 1e-15 * self._scale)
        (x0, f0), (x, f) = self._seek(missed, (start, error), goal)
        share = float(np.clip(f / (f - f0), -1, 1)) if f != f0 else 0.0
        ends = zip(found[x0], found[x], strict=True)
        factor, moved, broken = (b - share * (b - a) for a, b in ends)
        if bordered is None:
            self._place(line, factor)
        else:
            self._set_factor(factor)
            free.place(moved)
        bounded.system.assign(np.clip(broken, *bounded.system.bounds()))

    def solve_coupled(self, coupled: BoundedSolve) -> None:
        """By Newton's method for all fields, at each factor that is tried."""
        start, before = float(self._factor), coupled.system.values().copy()

        def missed(factor: float) -> float:
            self._set_factor(factor)
            coupled.place(coupled.system.values())
            coupled.solve()
            return self._error()

        try:
            if abs(error := missed(start)) > EXACT * self._scale:
                tried = seek(missed, (start, error), 1e-4 * start, 100 * EXACT * self._scale)
                if abs(tried[-1][1]) > ROUNDED * self._scale:
                    raise ConvergenceError("Newton's method has missed the control")
        except ConvergenceError:
            self._set_factor(start)
            coupled.place(before)
            raise

    def violation(self) -> float:
        """The share by which the control misses, unless each free solve has seen to that."""
        return abs(self._error()) / self._scale if self._control.is_indirect else 0.0

    def _seek(
        self, missed: Callable[[float], float], first: Point, goal: float
    ) -> tuple[Point, Point]:
        start, error = first
        step = 2 * NEAR * abs(start) or FIRST
        if self._slope:
            step = -error / self._slope
            if start and not self._control.slope:
                step = float(np.clip(step, -abs(start), abs(start)))
        if start + step == start:
            step = 1e-15 * start
        points = seek(missed, first, step, goal, self._control.is_indirect)
        (x0, f0), (x, f) = points
        if abs(f) > max(goal, ROUNDED * self._scale):  # it has ended at a jump
            self._slope, self._jumps = 0.0, self._jumps + 1
            if self._jumps > JUMPS:
                raise ConvergenceError("the control jumps past its target as the loads change")
        elif abs(f - f0) > 1e3 * EXACT * self._scale:
            self._slope = (f - f0) / (x - x0)
        return points

    def _move(self, line: "_Line", factor: float, reduction: float) -> None:
        """Bring the free unknowns to a factor: along the line if it is near, else by a solve."""
        self._place(line, factor)
        near = abs(factor - self._trusted) <= NEAR * abs(factor)
        if self._direction is None or not (near and reduction):
            self._free.solve(reduction)
            self._trusted, values = factor, self._free.system.values()
            if abs(factor - line.factor) > 1e-4 * abs(factor):
                self._direction = (values - line.values) / (factor - line.factor)
                line.start_at(factor)
        self._require_within_reach(factor)

    def _require_within_reach(self, factor: float) -> None:
        largest = np.abs(self._free.system.unpack(self._free.system.values())[0]).max(initial=0.0)
        if self._free.system.comm.allreduce(largest, MPI.MAX) > self._reach or abs(factor) > 1e30:
            raise Unresponsive

    def _place(self, line: "_Line", factor: float) -> None:
        self._set_factor(factor)
        slope = 0.0 if self._direction is None else self._direction
        self._free.place(line.values + (factor - line.factor) * slope + line.pressed)

    def _set_factor(self, factor: float) -> None:
        write(self._factor, factor)
        self._follow()

    def _follow(self) -> None:
        for stage in self._following:
            stage.forward()

    def _error(self) -> float:
        self._control.stage.forward()
        reading, target = float(self._control.reading), float(self._control.target)
        # A target may be zero. Growth never is, and a try may exceed it by far.
        self._scale = max(self._scale, abs(target), abs(reading) * (not self._control.is_indirect))
        return reading - target

    def refresh(self) -> None:
        self._hold()
        for stage in self._stages:
            stage.refresh()

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        self._follow()
        own = {f: gradients.pop(f) for f in self.outputs if f in gradients}
        unit: Values = {self._control.reading: np.ones(1)}
        within = {*wanted, *self.outputs}
        for values in (own, unit):
            for stage in reversed(self._stages):
                if any(f in values for f in stage.outputs):
                    stage.adjoint(values, within)
        weight = -own.get(self._factor, 0.0) / unit[self._factor]
        unit[self._control.target] = -np.ones(1)
        for field in self.inputs:
            if field in wanted and (field in own or field in unit):
                accumulate(gradients, field, own.get(field, 0.0) + weight * unit.get(field, 0.0))

    def tangent(self, changes: Values) -> None:
        self._follow()
        own = {f: changes[f] for f in self.inputs if f in changes}
        unit: Values = {self._factor: np.ones(1)}
        for values in (own, unit):
            for stage in self._stages:
                if any(f in values for f in stage.inputs):
                    stage.tangent(values)
        reading, target = self._control.reading, self._control.target
        weight = (own.get(target, 0.0) - own.get(reading, 0.0)) / unit[reading]
        for field in (field for field in self.outputs if field in own or field in unit):
            changes[field] = own.get(field, 0.0) + weight * unit.get(field, 0.0)


class _Line:
    """A solve's `values` at some `factor`. Adding `pressed` keeps entries at their bound."""

    def __init__(self, solve: BoundedSolve, factor: float) -> None:
        self._solve = solve
        self.start_at(factor)

    def start_at(self, factor: float) -> None:
        self.factor, self.values = factor, self._solve.system.values().copy()
        lower, upper = self._solve.system.bounds()
        self.pressed = np.where(self.values <= lower, -np.inf, 0.0)
        self.pressed[self.values >= upper] = np.inf
