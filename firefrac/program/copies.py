"""Linear copies of Functions, and of whole states, that the tape follows."""

from collections.abc import Mapping
from typing import Protocol

import firedrake as fd
import numpy as np
from pyadjoint import Block, annotate_tape, get_working_tape

from firefrac.assembly.fields import Field, Values, as_function, read, read_nodes, write
from firefrac.assembly.saved import saved_values
from firefrac.program.tape import HiddenState, Sensitivities


class LinearMap(Protocol):
    def apply(self, values: np.ndarray) -> np.ndarray: ...

    def transpose(self, values: np.ndarray) -> np.ndarray: ...


class Identity:
    def apply(self, values: np.ndarray) -> np.ndarray:
        return values.copy()

    transpose = apply


#: For each field, the one that it is copied to, and how.
Links = Mapping[Field, tuple[Field, LinearMap]]


def copy_function(source: fd.Function, target: fd.Function, how: LinearMap) -> None:
    write(target, how.apply(read_nodes(source).ravel()))
    if annotate_tape():
        _FunctionCopy(source, target, how).attach(source, target)


def copy_hidden(source: HiddenState, target: HiddenState, links: Links) -> None:
    """The `links` join the fields of the two."""
    for field, (other, how) in links.items():
        write(other, how.apply(read(field)))
    if annotate_tape():
        target.executions = ()
        _HiddenCopy(links).attach(source, target)


class _CopyBlock(Block):
    def attach(self, source: object, target: object) -> None:
        self.add_dependency(source)
        get_working_tape().add_block(self)
        self.add_output(target.create_block_variable())  # type: ignore[attr-defined]

    def __str__(self) -> str:
        return "firefrac copy to a finer mesh"

    def evaluate_hessian(self, markings: bool = False) -> None:
        raise NotImplementedError("firefrac has first derivatives only: use a quasi-Newton method.")


class _FunctionCopy(_CopyBlock):
    def __init__(self, source: fd.Function, target: fd.Function, how: LinearMap) -> None:
        super().__init__()
        self._source, self._target, self._how = source, target, how

    def recompute(self, markings: bool = False) -> None:
        (source,), (target,) = self.get_dependencies(), self.get_outputs()
        target.checkpoint = as_function(self._target, self._how.apply(saved_values(source)))

    def evaluate_adj(self, markings: bool = False) -> None:
        (source,), (target,) = self.get_dependencies(), self.get_outputs()
        if target.adj_value is not None:
            gradient = self._how.transpose(read(target.adj_value))
            source.add_adj_output(as_function(self._source, gradient, dual=True))

    def evaluate_tlm(self, markings: bool = False) -> None:
        (source,), (target,) = self.get_dependencies(), self.get_outputs()
        if source.tlm_value is not None:
            change = self._how.apply(read(source.tlm_value))
            target.add_tlm_output(as_function(self._target, change))


class _HiddenCopy(_CopyBlock):
    def __init__(self, links: Links) -> None:
        super().__init__()
        self._links = links

    def _apply(self, values: Values) -> Values:
        return {new: how.apply(values[f]) for f, (new, how) in self._links.items() if f in values}

    def recompute(self, markings: bool = False) -> None:
        (source,), (target,) = self.get_dependencies(), self.get_outputs()
        values = self._apply(source.saved_output.values())
        target.checkpoint = HiddenState(lambda: values)

    def evaluate_adj(self, markings: bool = False) -> None:
        (source,), (target,) = self.get_dependencies(), self.get_outputs()
        given, links = target.adj_value or {}, self._links.items()
        gradients = {f: how.transpose(given[new]) for f, (new, how) in links if new in given}
        source.add_adj_output(Sensitivities(gradients))

    def evaluate_tlm(self, markings: bool = False) -> None:
        (source,), (target,) = self.get_dependencies(), self.get_outputs()
        if source.tlm_value is not None:
            target.add_tlm_output(Sensitivities(self._apply(source.tlm_value)))
