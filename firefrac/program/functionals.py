"""Numbers taken from a state, cheap to evaluate at every step and differentiable."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape, stop_annotating

from firefrac.assembly.fields import Field, Number, as_function, read, total
from firefrac.program.program import Program
from firefrac.program.stages import Assemble
from firefrac.program.store import Store
from firefrac.program.tape import HiddenState, Recorder, Sensitivities


def weighted_sum(function: fd.Function, indices: np.ndarray, weights: Any) -> float:
    """Σ weights·function[indices] over the entries that each rank owns."""
    block = _WeightedSum(function, indices, weights)
    return block.taped(function) if annotate_tape() else block.apply(function)


def combination(hidden: HiddenState, weights: Mapping[Number, float]) -> float:
    """Σ weight·number for Numbers in the private part of a state."""
    value = sum(weight * float(number) for number, weight in weights.items())
    return _Combination(weights).taped(hidden, value) if annotate_tape() else value


class Integral:
    """Call it for the present value of a scalar form."""

    def __init__(self, form: ufl.Form) -> None:
        self._value = Number()
        self._program, store = Program([Assemble({self._value: form})]), Store()
        store.add("value", self._value)
        self._recorder = Recorder(store, form.ufl_domain().comm)

    def __call__(self) -> float:
        self._recorder.call(partial(self._recorder.run, self._program), self._program)
        return combination(self._recorder.hidden, {self._value: 1.0})


class _Linear(Block):
    """A number that is linear in one variable."""

    def taped(self, variable: Any, value: float | None = None) -> AdjFloat:
        result = AdjFloat(self.apply(variable) if value is None else value)
        self.add_dependency(variable)
        get_working_tape().add_block(self)
        self.add_output(result.create_block_variable())
        return result

    def apply(self, variable: Any) -> float:
        raise NotImplementedError

    def recompute_component(self, inputs: Sequence[Any], *_: Any) -> AdjFloat:
        return AdjFloat(self.apply(inputs[0]))

    def evaluate_tlm_component(self, inputs: Any, changes: Sequence[Any], *_: Any) -> AdjFloat:
        return AdjFloat(self.apply(changes[0]))


class _WeightedSum(_Linear):
    def __init__(self, function: fd.Function, indices: np.ndarray, weights: Any) -> None:
        super().__init__()
        self._function, self._indices, self._weights = function, indices, weights

    def apply(self, variable: fd.Function) -> float:
        local = (read(variable)[self._indices] * self._weights).sum()
        return float(total(self._function.comm, local)[0])

    def evaluate_adj_component(self, inputs: Any, seeds: Sequence[float], *_: Any) -> Any:
        gradient = np.zeros_like(read(self._function))
        np.add.at(gradient, self._indices, float(seeds[0]) * np.asarray(self._weights))
        with stop_annotating():
            return as_function(self._function, gradient, dual=True)


class _Combination(_Linear):
    def __init__(self, weights: Mapping[Field, float]) -> None:
        super().__init__()
        self._weights = weights

    def apply(self, variable: HiddenState | Sensitivities) -> float:
        values = variable.values() if isinstance(variable, HiddenState) else variable
        return float(sum(w * values[f][0] for f, w in self._weights.items() if f in values))

    def evaluate_adj_component(self, inputs: Any, seeds: Sequence[float], *_: Any) -> Sensitivities:
        return Sensitivities({f: np.array([w * float(seeds[0])]) for f, w in self._weights.items()})
