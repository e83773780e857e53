"""The pyadjoint block for bounded solves and the stages around them.

One block holds one whole time step, so a step that is cut is still one step to a checkpoint
schedule, and a replay decides afresh where to cut.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import CheckpointBase
from pyadjoint import Block, OverloadedType, annotate_tape, get_working_tape, stop_annotating

from firefrac.solvers.fields import Field, Values, accumulate, is_uniform, read, write
from firefrac.solvers.program import Program


@dataclass(frozen=True)
class Pass:
    """The values before and after one run of a program. Passes share their arrays, read-only."""

    before: Values
    after: Values


class Memory(OverloadedType):
    """The private part of a state as one variable on the tape.

    It also carries the passes that made it. The adjoint reads only those, because pyadjoint's
    schedules may drop the inputs that a block took from an earlier time step.
    """

    def __init__(self, values: Callable[[], Values], passes: Sequence[Pass] = ()) -> None:
        super().__init__()
        self.values = values
        self.passes = passes

    def _ad_create_checkpoint(self) -> "Memory":
        values = self.values()
        return Memory(lambda: values, self.passes)

    def _ad_restore_at_checkpoint(self, checkpoint: "Memory") -> "Memory":
        return checkpoint


class Sensitivities(dict[Field, np.ndarray]):
    """Adjoint or tangent values of a `Memory`."""

    def __iadd__(self, other: Values) -> "Sensitivities":
        for field, values in other.items():
            accumulate(self, field, values)
        return self


class Recorder:
    """Runs programs on one state, and puts them on the tape while annotation is on.

    The `public` Functions are variables on the tape; the `private` fields are one `Memory`.
    """

    def __init__(self, public: Sequence[fd.Function], private: Sequence[Field], comm: Any) -> None:
        self.public, self.private, self.comm = list(public), list(private), comm
        self.state = [*public, *private]
        self.memory = Memory(lambda: self.snapshot(self.private))
        self._copies: dict[Field, _Copy] = {}
        self._passes: list[Pass] | None = None
        self._last: Callable[[], Any] = lambda: None

    def call(self, program: Program, action: Callable[[], None] | None = None) -> None:
        """Run the program once, or call `action`, which may `run` it several times."""
        action = action or (lambda: self.run(program))
        if not annotate_tape():
            self._last = lambda: None
            return action()
        block = SolveBlock(self, program, action)
        with stop_annotating():
            self.memory.passes = self.record(action)
            block.attach()
        self._last = weakref.ref(block)

    def is_untaped(self) -> bool:
        """Whether annotation is on, but the present state was not computed on the working tape."""
        block = self._last()
        return annotate_tape() and (block is None or block.tape() is not get_working_tape())

    def run(self, program: Program) -> None:
        if self._passes is None:
            return program.run()
        before = self.snapshot(dict.fromkeys([*self.state, *program.inputs]))
        program.run()
        changed = [f for f in self.state if f in program.written]
        self._passes.append(Pass(before, self.snapshot([*changed, *program.stored])))

    def record(self, action: Callable[[], None]) -> list[Pass]:
        passes: list[Pass] = []
        self._passes = passes
        try:
            action()
        finally:
            self._passes = None
        return passes

    def snapshot(self, fields: Iterable[Field]) -> Values:
        """Copies of the fields' values; the same array as last time where nothing has changed."""
        return {field: self._copy_of(field).take() for field in fields}

    def load(self, values: Values) -> None:
        for field, array in values.items():
            self._copy_of(field).put(array)

    def _copy_of(self, field: Field) -> "_Copy":
        try:
            return self._copies[field]
        except KeyError:
            return self._copies.setdefault(field, _Copy(field))

    @contextmanager
    def borrowed(self, program: Program) -> Iterator[None]:
        """Let a replay or a derivative use the live fields, and give the user's values back."""
        live = self.snapshot(dict.fromkeys([*self.state, *program.inputs]))
        try:
            with stop_annotating():
                yield
        finally:
            self.load(live)


class _Copy:
    """The latest copy of one field's values."""

    def __init__(self, field: Field) -> None:
        self._field, self._live, self._small = field, read(field), is_uniform(field)
        self._values, self._version = self._live.copy(), -1

    def take(self) -> np.ndarray:
        live = self._live
        if self._small:
            return live.copy()
        if (version := self._field.dat.dat_version) != self._version:
            # A few entries usually show a change, at a small part of the cost.
            if (live[::101] != self._values[::101]).any() or (live != self._values).any():
                self._values = live.copy()
            self._version = version
        return self._values

    def put(self, values: np.ndarray) -> None:
        if self._small:
            if self._live.tobytes() != values.tobytes():
                write(self._field, values)
        elif values is self._values and self._field.dat.dat_version == self._version:
            self._field.dat.halo_valid = False  # other ranks may have to write
        else:
            write(self._field, values)
            self._values, self._version = values, self._field.dat.dat_version


class _Saved(CheckpointBase):
    """A checkpoint that shares the array of a pass, and makes a Function only on request."""

    def __init__(self, like: fd.Function, values: np.ndarray) -> None:
        self._like, self.values = like, values
        self._function: fd.Function | None = None

    def restore(self) -> fd.Function:
        if self._function is None:  # blocks ask more than once, and rely on getting the same one
            self._function = as_function(self._like, self.values)
        return self._function


def _saved_values(variable: Any) -> np.ndarray:
    saved = variable.checkpoint
    return saved.values if isinstance(saved, _Saved) else read(variable.saved_output).copy()


def as_function(like: fd.Function, values: np.ndarray, dual: bool = False) -> Any:
    space = like.function_space()
    function = fd.Cofunction(space.dual()) if dual else fd.Function(space)
    write(function, values)
    return function


class SolveBlock(Block):
    """Depends on memory, public state and parameters. Outputs memory and the public changes."""

    def __init__(self, recorder: Recorder, program: Program, action: Callable[[], None]) -> None:
        super().__init__()
        self._recorder, self._program, self._action = recorder, program, action
        tape = get_working_tape()
        self.tape = lambda: tape
        others = [field for field in program.inputs if field not in recorder.state]
        # pyadjoint does not follow a Constant that is assigned again, so each block keeps its own.
        self._constants = recorder.snapshot(f for f in others if isinstance(f, fd.Constant))
        self._functions = [*recorder.public, *(f for f in others if isinstance(f, fd.Function))]
        self._results = [function for function in recorder.public if function in program.written]
        for variable in (recorder.memory, *self._functions):
            self.add_dependency(variable)

    def attach(self) -> None:
        self.tape().add_block(self)
        for variable in (self._recorder.memory, *self._results):
            self.add_output(variable.create_block_variable())
        if self.tape()._checkpoint_manager is None:
            self._save(self._recorder.memory.passes)

    def _save(self, passes: Sequence[Pass]) -> None:
        first, *others = self.get_outputs()
        first.checkpoint = Memory(self._recorder.memory.values, passes)._ad_create_checkpoint()
        for output, saved in zip(
            others, self._recorder.snapshot(self._results).items(), strict=True
        ):
            output.checkpoint = _Saved(*saved)

    def __str__(self) -> str:
        return "firefrac solve"

    def recompute(self, markings: bool = False) -> None:
        recorder = self._recorder
        with recorder.borrowed(self._program):
            memory, *variables = self.get_dependencies()
            given = dict(zip(self._functions, map(_saved_values, variables), strict=True))
            recorder.load(memory.saved_output.values() | given | self._constants)
            self._save(recorder.record(self._action))

    def evaluate_adj(self, markings: bool = False) -> None:
        first, *outputs = self.get_outputs()
        first.is_functional_dependency = True  # or a schedule would not keep the passes next time
        gradients = dict(first.adj_value or {})
        for function, output in zip(self._results, outputs, strict=True):
            if output.adj_value is not None:
                gradients[function] = read(output.adj_value).copy()
        memory, *variables = self.get_dependencies()
        marked = {
            function: variable
            for function, variable in zip(self._functions, variables, strict=True)
            if variable.is_control_dependent or not markings
        }
        if not gradients or not (marked or memory.is_control_dependent):
            return
        varied = {*marked, *self._recorder.state}
        with self._recorder.borrowed(self._program):
            for values in reversed(first.saved_output.passes):
                self._program.adjoint(gradients, varied, self._known(values), self._recorder.load)
            for function, variable in marked.items():
                if function in gradients:
                    variable.add_adj_output(as_function(function, gradients[function], dual=True))
        memory.add_adj_output(self._private(gradients))

    def evaluate_tlm(self, markings: bool = False) -> None:
        memory, *variables = self.get_dependencies()
        changes = dict(memory.tlm_value or {})
        for function, variable in zip(self._functions, variables, strict=True):
            if variable.tlm_value is not None:
                changes[function] = read(variable.tlm_value).copy()  # it may be the control
        if not changes:
            return
        first, *outputs = self.get_outputs()
        with self._recorder.borrowed(self._program):
            for values in first.saved_output.passes:
                self._program.tangent(changes, self._known(values), self._recorder.load)
            for function, output in zip(self._results, outputs, strict=True):
                if function in changes:
                    output.add_tlm_output(as_function(function, changes[function]))
        first.add_tlm_output(self._private(changes))

    def evaluate_hessian(self, markings: bool = False) -> None:
        raise NotImplementedError("firefrac has first derivatives only: use a quasi-Newton method.")

    def _known(self, values: Pass) -> Values:
        known = {old: values.before[new] for new, old in self._program.previous.items()}
        return known | values.before | values.after

    def _private(self, values: Values) -> Sensitivities:
        return Sensitivities({f: values[f] for f in self._recorder.private if f in values})
