"""The pyadjoint block for bounded solves and the stages around them.

One block holds one whole time step, so a step that is cut is still one step to a checkpoint
schedule, and a replay decides afresh where to cut.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Block, OverloadedType, annotate_tape, get_working_tape, stop_annotating

from firefrac.assembly.fields import (
    Field,
    Values,
    accumulate,
    as_function,
    read,
)
from firefrac.assembly.saved import saved_values, saver
from firefrac.logs import log_stage
from firefrac.program.program import Program
from firefrac.program.snapshots import Snapshots
from firefrac.program.store import Store


@dataclass(frozen=True)
class Execution:
    """The values before and after one run of a program. The arrays are shared, and read-only."""

    program: Program
    before: Values
    after: Values

    @property
    def known(self) -> Values:
        previous = {old: self.before[new] for new, old in self.program.previous.items()}
        return previous | self.before | self.after


class HiddenState(OverloadedType):
    """The private part of a state as one variable on the tape.

    It also carries the executions that made it. The adjoint reads only those, because pyadjoint's
    schedules may drop the inputs that a block took from an earlier time step.
    """

    def __init__(self, values: Callable[[], Values], executions: Sequence[Execution] = ()) -> None:
        super().__init__()
        self.values = values
        self.executions = executions

    def _ad_create_checkpoint(self) -> "HiddenState":
        values = self.values()
        return HiddenState(lambda: values, self.executions)

    def _ad_restore_at_checkpoint(self, checkpoint: "HiddenState") -> "HiddenState":
        return checkpoint


class Sensitivities(dict[Field, np.ndarray]):
    """Adjoint or tangent values of a `HiddenState`."""

    def __iadd__(self, other: Values) -> "Sensitivities":
        for field, values in other.items():
            accumulate(self, field, values)
        return self


class Recorder:
    """Runs programs on one state, and puts them on the tape while annotation is on.

    The store's public Functions are variables on the tape. The rest is one `HiddenState`.
    """

    def __init__(self, store: Store, comm: Any) -> None:
        self.public, self.private, self.save = store.public, store.hidden, saver(comm)
        self.state = dict.fromkeys(store.previous)
        copies = Snapshots()
        self.snapshot, self.load = copies.snapshot, copies.load
        self.hidden = HiddenState(partial(copies.snapshot, self.private))
        self._executions: list[Execution] | None = None
        self._last: Callable[[], Any] = lambda: None

    def call(self, action: Callable[[], None], *programs: Program) -> None:
        """Call `action`, which may `run` the programs any number of times, as one block."""
        if not annotate_tape():
            self._last = lambda: None
            return action()
        block = SolveBlock(self, programs, action)
        with stop_annotating():
            self.hidden.executions = self.record(action)
            block.attach()
        self._last = weakref.ref(block)

    def is_untaped(self) -> bool:
        """Whether annotation is on, but the present state was not computed on the working tape."""
        block = self._last()
        return annotate_tape() and (block is None or block.tape() is not get_working_tape())

    def run(self, program: Program) -> None:
        if self._executions is None:
            return program.run()
        before = self.snapshot(dict.fromkeys([*self.state, *program.inputs]))
        program.run()
        changed = [f for f in self.state if f in program.written]
        after = self.snapshot([*changed, *program.stored])
        self._executions.append(Execution(program, before, after))

    def bookmark(self) -> Callable[[], None]:
        """A function that undoes all runs from now on, in the state and in the present block."""
        values = {field: read(field).copy() for field in self.state}
        executions = self._executions if self._executions is not None else []
        count = len(executions)

        def rewind() -> None:
            self.load(values)
            del executions[count:]

        return rewind

    def record(self, action: Callable[[], None]) -> list[Execution]:
        executions: list[Execution] = []
        self._executions = executions
        try:
            action()
        finally:
            self._executions = None
        return executions

    @contextmanager
    def borrowed(self, inputs: Iterable[Field]) -> Iterator[None]:
        """Let a replay or a derivative use the live fields, and give the user's values back."""
        live = self.snapshot([*self.state, *inputs])
        try:
            with stop_annotating(), log_stage("tape"):
                yield
        finally:
            self.load(live)


class SolveBlock(Block):
    """Depends on hidden, public state and parameters. Outputs hidden and the public changes."""

    def __init__(
        self, recorder: Recorder, programs: Sequence[Program], action: Callable[[], None]
    ) -> None:
        super().__init__()
        self._recorder, self._action = recorder, action
        tape = get_working_tape()
        self.tape = lambda: tape
        inputs = dict.fromkeys(field for program in programs for field in program.inputs)
        self._inputs = others = [field for field in inputs if field not in recorder.state]
        # pyadjoint does not follow a Constant that is assigned again, so each block keeps its own.
        self._constants = recorder.snapshot(f for f in others if isinstance(f, fd.Constant))
        self._functions = [*recorder.public, *(f for f in others if isinstance(f, fd.Function))]
        self._results = [f for f in recorder.public if any(f in p.written for p in programs)]
        for variable in (recorder.hidden, *self._functions):
            self.add_dependency(variable)

    def attach(self) -> None:
        self.tape().add_block(self)
        for variable in (self._recorder.hidden, *self._results):
            self.add_output(variable.create_block_variable())
        if self.tape()._checkpoint_manager is None:
            self._save(self._recorder.hidden.executions)

    def _save(self, executions: Sequence[Execution]) -> None:
        first, *others = self.get_outputs()
        first.checkpoint = HiddenState(
            self._recorder.hidden.values, executions
        )._ad_create_checkpoint()
        for output, saved in zip(
            others, self._recorder.snapshot(self._results).items(), strict=True
        ):
            output.checkpoint = self._recorder.save(*saved)

    def __str__(self) -> str:
        return "firefrac solve"

    def recompute(self, markings: bool = False) -> None:
        recorder = self._recorder
        with recorder.borrowed(self._inputs):
            hidden, *variables = self.get_dependencies()
            given = dict(zip(self._functions, map(saved_values, variables), strict=True))
            recorder.load(hidden.saved_output.values() | given | self._constants)
            self._save(recorder.record(self._action))

    def evaluate_adj(self, markings: bool = False) -> None:
        first, *outputs = self.get_outputs()
        first.is_functional_dependency = (
            True  # or a schedule would not keep the executions next time
        )
        # Nobody else reads the hidden part's, and the next step can do with its memory.
        gradients, first.adj_value = dict(first.adj_value or {}), None
        for function, output in zip(self._results, outputs, strict=True):
            if output.adj_value is not None:
                gradients[function] = read(output.adj_value).copy()
        hidden, *variables = self.get_dependencies()
        marked = {
            function: variable
            for function, variable in zip(self._functions, variables, strict=True)
            if variable.is_control_dependent or not markings
        }
        if not gradients or not (marked or hidden.is_control_dependent):
            return
        varied = {*marked, *self._recorder.state}
        with self._recorder.borrowed(self._inputs):
            for run in reversed(first.saved_output.executions):
                run.program.adjoint(gradients, varied, run.known, self._recorder.load)
            for function, variable in marked.items():
                if function in gradients:
                    variable.add_adj_output(as_function(function, gradients[function], dual=True))
        hidden.add_adj_output(self._private(gradients))

    def evaluate_tlm(self, markings: bool = False) -> None:
        hidden, *variables = self.get_dependencies()
        changes = dict(hidden.tlm_value or {})
        for function, variable in zip(self._functions, variables, strict=True):
            if variable.tlm_value is not None:
                changes[function] = read(variable.tlm_value).copy()  # it may be the control
        if not changes:
            return
        first, *outputs = self.get_outputs()
        with self._recorder.borrowed(self._inputs):
            for run in first.saved_output.executions:
                run.program.tangent(changes, run.known, self._recorder.load)
            for function, output in zip(self._results, outputs, strict=True):
                if function in changes:
                    output.add_tlm_output(as_function(function, changes[function]))
        first.add_tlm_output(self._private(changes))

    def evaluate_hessian(self, markings: bool = False) -> None:
        raise NotImplementedError("firefrac has first derivatives only: use a quasi-Newton method.")

    def _private(self, values: Values) -> Sensitivities:
        return Sensitivities({f: values[f] for f in self._recorder.private if f in values})
