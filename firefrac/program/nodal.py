"""Entry-by-entry formulas on fields of one space, written with SymPy."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy

from firefrac.assembly.entrywise import EntryLoop
from firefrac.assembly.fields import (
    Field,
    Values,
    accumulate,
    is_uniform,
    read,
    touch,
    writable,
)
from firefrac.logs import log_stage
from firefrac.program.stages import Stage

Symbolic = Any  # a SymPy expression or a number


class Entries:
    """Hands out the symbol that stands for an entry of a field, and builds stages from formulas."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._symbols: dict[Field, sympy.Symbol] = {}

    def __call__(self, *fields: Field) -> list[sympy.Symbol]:
        for field in fields:
            self._symbols.setdefault(field, sympy.Symbol(f"x{len(self._symbols):03}", real=True))
        return [self._symbols[field] for field in fields]

    def assign(self, formulas: Mapping[Field, Symbolic]) -> "Nodal":
        """A Function receives its formula entry by entry; a Number receives the sum over them."""
        expressions = {target: sympy.sympify(formula) for target, formula in formulas.items()}
        used = set().union(*(expression.free_symbols for expression in expressions.values()))
        inputs = {field: symbol for field, symbol in self._symbols.items() if symbol in used}
        return Nodal(expressions, inputs, self._comm)


class Nodal(Stage):
    def __init__(
        self, formulas: Mapping[Field, sympy.Expr], symbols: Mapping[Field, sympy.Symbol], comm: Any
    ) -> None:
        self._formulas = formulas
        self._symbols = symbols
        self._comm = comm
        self.inputs, self.outputs = list(symbols), list(formulas)
        spread = [f for f in (*self.inputs, *self.outputs) if not is_uniform(f)]
        self._size = read(spread[0]).size if spread else None
        self._values = [read(field) for field in self.inputs]
        self._forward, _ = self._loop(formulas, {})
        self._forward.bind(self._values, [writable(target) for target in self.outputs])
        self._derivatives: dict[Any, tuple[EntryLoop, list[Field]]] = {}

    def forward(self) -> None:
        for target in self.outputs:
            touch(target)
        with log_stage("nodal updates"):
            self._forward()

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        given = {f: gradients.pop(f) for f in self.outputs if f in gradients}
        key = (tuple(given), tuple(f for f in self.inputs if f in wanted))
        if key not in self._derivatives:
            weights = _symbols("w", given)
            weighted = sum(weights[f] * self._formulas[f] for f in given)
            slopes = {f: sympy.diff(weighted, self._symbols[f]) for f in key[1]}
            self._derivatives[key] = self._loop(
                {f: s for f, s in slopes.items() if s != 0}, weights
            )
        for field, gradient in self._apply(*self._derivatives[key], given).items():
            accumulate(gradients, field, gradient, keep=True)

    def tangent(self, changes: Values) -> None:
        given = {f: changes[f] for f in self.inputs if f in changes}
        key = (tuple(given), None)
        if key not in self._derivatives:
            steps = _symbols("w", given)
            slopes = {
                target: sympy.Add(*(formula.diff(self._symbols[f]) * steps[f] for f in given))
                for target, formula in self._formulas.items()
            }
            self._derivatives[key] = self._loop(slopes, steps)
        changes.update(self._apply(*self._derivatives[key], given))

    def _loop(
        self, formulas: Mapping[Field, Any], extra: Mapping[Field, sympy.Symbol]
    ) -> tuple[EntryLoop, list[Field]]:
        """The loop, and the fields that its results belong to."""
        arguments = [
            (s, is_uniform(f)) for table in (self._symbols, extra) for f, s in table.items()
        ]
        results = [(formula, is_uniform(f)) for f, formula in formulas.items()]
        return EntryLoop(results, arguments, self._size, self._comm), list(formulas)

    def _apply(self, loop: EntryLoop, targets: list[Field], given: Values) -> Values:
        results = {field: np.empty_like(read(field)) for field in targets}
        loop.bind([*self._values, *given.values()], list(results.values()))
        loop()
        return results


def _symbols(letter: str, fields: Collection[Field]) -> dict[Field, sympy.Symbol]:
    return {field: sympy.Symbol(f"{letter}{k}", real=True) for k, field in enumerate(fields)}
