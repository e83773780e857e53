"""A run's tape, step by step, whose sweeps hold a bounded number of states.

pyadjoint's own checkpointing must know the number of steps beforehand, and has no tangent sweep.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import checkpoint_schedules as schedules
from pyadjoint import Control, set_working_tape

from firefrac.program.snapshots import ForgetfulTape

#: One of pyadjoint's block variables.
Variable = Any


class Recording:
    """Step 0 is the set-up. Its variables stay, as do all numbers and those that are `wanted()`.

    While there are at most `capacity()` steps, so do all others. Beyond that they are dropped as
    the run goes on, and a sweep computes them again.
    """

    def __init__(
        self, capacity: Callable[[], int], wanted: Callable[[], Collection[Variable]]
    ) -> None:
        self.tape, self._capacity, self._wanted = ForgetfulTape(), capacity, wanted
        self._steps: list[list[Any]] = []
        self._count = 0
        #: Those that may be dropped, and have their values now.
        self._held: set[Variable] = set()

    def end_step(self) -> None:
        blocks = self.tape.get_blocks()[self._count :]
        self._steps.append(blocks)
        self._count += len(blocks)
        self._held.update(self._large(len(self._steps) - 1))
        self.tape.forgets |= len(self._steps) - 1 > self._capacity()
        if self.tape.forgets:
            self._held.difference_update(self._wanted())
            self._drop([v for v in self._held if v.output.block_variable is not v])

    def close(self) -> None:
        """Find the last step that needs each variable."""
        last: dict[Variable, int] = {}
        for k in range(len(self._steps)):
            last |= {v: k for v in self._touched(k) if v in last} | dict.fromkeys(self._large(k), k)
        self._loose = set(last).difference(self._wanted())
        self._spent = defaultdict[int, list[Variable]](list)
        for variable in self._loose:
            self._spent[last[variable]].append(variable)
        self._drop(self._held & self._loose)

    def _outputs(self, k: int) -> list[Variable]:
        return [v for block in self._steps[k] for v in block.get_outputs()]

    def _large(self, k: int) -> list[Variable]:
        return [v for v in self._outputs(k) if k and not isinstance(v.output, float)]

    def _touched(self, k: int) -> list[Variable]:
        return [v for block in self._steps[k] for v in block.get_dependencies()] + self._outputs(k)

    def _drop(self, variables: Collection[Variable]) -> None:
        for variable in list(variables) if self.tape.forgets else ():
            variable.checkpoint = None
            self._held.discard(variable)

    def _compute(self, k: int) -> None:
        for block in self._steps[k]:
            block.recompute()
        self._held.update(self._loose.intersection(self._outputs(k)))

    def replay(self) -> None:
        """Compute every step again, with the controls' present values."""
        with set_working_tape(self.tape):
            self.tape.reset_blocks()
            for k in range(len(self._steps)):
                self._compute(k)
                self._drop(self._spent[k])

    def tangents(self, directions: Mapping[Control, Any]) -> Iterator[Control]:
        """Yield each control, while the variables that stay hold their changes along it."""
        changes = {control: {control.block_variable: d} for control, d in directions.items()}
        with set_working_tape(self.tape), self.tape.marked_control_dependents(directions):
            for k, blocks in enumerate(self._steps):
                if self.tape.forgets and k:
                    self._compute(k)
                for known in changes.values():
                    with _changed(self._touched(k), known):
                        for block in blocks:
                            block.evaluate_tlm(markings=True)
                        known |= {v: v.tlm_value for v in self._outputs(k)}
                    for variable in self._spent[k]:
                        del known[variable]
                self._drop(self._spent[k])
        for control, known in changes.items():
            with _changed(known, known):
                yield control

    def adjoint(self, controls: Collection[Control], seed: Callable[[], None]) -> None:
        """Carry what `seed` adds to the variables back to the controls."""
        self.tape.reset_variables()
        seed()
        with set_working_tape(self.tape), self.tape.marked_control_dependents(controls):
            for k in (
                self._scheduled() if self.tape.forgets else range(len(self._steps) - 1, -1, -1)
            ):
                for block in reversed(self._steps[k]):
                    block.evaluate_adj(markings=True)
                for variable in self._large(k):
                    variable.adj_value = None

    def _scheduled(self) -> Iterator[int]:
        """Yield the steps backwards, each once it has its values, by the binomial schedule."""
        snapshots: dict[int, dict[Variable, Any]] = {}
        count = len(self._steps) - 1
        for action in schedules.MultistageCheckpointSchedule(count, self._capacity(), 0):
            if isinstance(action, schedules.Forward):
                if action.write_ics:
                    snapshots[action.n0] = {v: v.checkpoint for v in self._held & self._loose}
                for k in range(action.n0 + 1, action.n1 + 1):
                    self._compute(k)
                    self._drop(() if action.write_adj_deps else self._spent[k])
            elif isinstance(action, schedules.Reverse):
                yield from range(action.n1, action.n0, -1)
                self._drop(self._held & self._loose)
            elif isinstance(action, schedules.Copy | schedules.Move):
                take = snapshots.pop if isinstance(action, schedules.Move) else snapshots.get
                for variable, values in (take(action.n) or {}).items():
                    variable.checkpoint = values
                    self._held.add(variable)
        yield 0


@contextmanager
def _changed(variables: Collection[Variable], changes: Mapping[Variable, Any]) -> Iterator[None]:
    for variable in variables:
        variable.tlm_value = changes.get(variable)
    try:
        yield
    finally:
        for variable in variables:
            variable.tlm_value = None
