"""Entry-by-entry formulas on fields of one space, written with SymPy and compiled to one C loop."""

import ctypes
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy
from pyop2.compilation import load

from firefrac.solvers.fields import (
    Field,
    Values,
    accumulate,
    is_uniform,
    read,
    total,
    touch,
    writable,
)
from firefrac.solvers.stages import Stage

Formula = Any  # a SymPy expression or a number


class Entries:
    """Hands out the symbol that stands for an entry of a field, and builds stages from formulas."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._symbols: dict[Field, sympy.Symbol] = {}

    def __call__(self, *fields: Field) -> list[sympy.Symbol]:
        for field in fields:
            self._symbols.setdefault(field, sympy.Symbol(f"x{len(self._symbols):03}", real=True))
        return [self._symbols[field] for field in fields]

    def assign(self, formulas: Mapping[Field, Formula]) -> "Nodal":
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
        self._forward = self._loop(formulas, {})
        self._forward.bind(self._values, [writable(target) for target in self.outputs])
        self._derivatives: dict[Any, _Loop] = {}

    def forward(self) -> None:
        for target in self.outputs:
            touch(target)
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
        for field, gradient in self._apply(self._derivatives[key], given).items():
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
        changes.update(self._apply(self._derivatives[key], given))

    def _loop(self, formulas: Mapping[Field, Any], extra: Mapping[Field, sympy.Symbol]) -> "_Loop":
        arguments = [
            (s, is_uniform(f)) for table in (self._symbols, extra) for f, s in table.items()
        ]
        return _Loop(formulas, arguments, self._size, self._comm)

    def _apply(self, loop: "_Loop", given: Values) -> Values:
        results = {field: np.empty_like(read(field)) for field in loop.targets}
        loop.bind([*self._values, *given.values()], list(results.values()))
        loop()
        return results


def _symbols(letter: str, fields: Collection[Field]) -> dict[Field, sympy.Symbol]:
    return {field: sympy.Symbol(f"{letter}{k}", real=True) for k, field in enumerate(fields)}


class _Loop:
    """`size` is the local length of the vectors, or None if there are only numbers."""

    def __init__(
        self,
        formulas: Mapping[Field, sympy.Expr],
        arguments: Sequence[tuple[sympy.Symbol, bool]],
        size: int | None,
        comm: Any,
    ) -> None:
        self.targets = list(formulas)
        self._comm = comm
        self._count = ctypes.c_long(1 if size is None else size)
        # Plain names in a fixed order make equal formulas share one compiled loop.
        names = {
            symbol: sympy.Symbol(f"x{k:02}", real=True) for k, (symbol, _) in enumerate(arguments)
        }
        results = tuple((formulas[f].xreplace(names), is_uniform(f)) for f in self.targets)
        code = _source(tuple(uniform for _, uniform in arguments), results)
        self._function = load(code, "c", ("-w",), ("-lm",), comm=comm).loop
        self._function.restype = None
        self._pointers = (ctypes.c_void_p * (len(arguments) + len(results)))()
        summed = size is not None and comm.size > 1
        self._sums = [k for k, (_, uniform) in enumerate(results) if uniform and summed]

    def bind(self, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        self._pointers[:] = [a.__array_interface__["data"][0] for a in (*arguments, *results)]
        self._results = results

    def __call__(self) -> None:
        results = self._results
        self._function(self._count, self._pointers)
        if self._sums:
            sums = total(self._comm, [results[k][0] for k in self._sums])
            for k, value in zip(self._sums, sums, strict=True):
                results[k][0] = value


@cache
def _source(uniform: tuple[bool, ...], results: tuple[tuple[sympy.Expr, bool], ...]) -> str:
    before: list[str] = []
    inside: list[str] = []
    after = []
    for k, same in enumerate(uniform):
        before.append(f"const double *restrict a{k} = p[{k}];")
        (before if same else inside).append(f"const double x{k:02} = a{k}[{0 if same else 'i'}];")
    for k, (formula, summed) in enumerate(results):
        before.append(f"double *restrict r{k} = p[{len(uniform) + k}], s{k} = 0;")
        inside.append(f"{f's{k} +' if summed else f'r{k}[i] '}= {sympy.ccode(formula)};")
        if summed:
            after.append(f"r{k}[0] = s{k};")
    loop = ["#pragma GCC ivdep", "for (long i = 0; i < n; i++) {", *inside, "}"]
    head = ["#include <math.h>", "void loop(long n, double **p) {"]
    return "\n".join([*head, *before, *loop, *after, "}", ""])
