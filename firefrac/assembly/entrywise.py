"""SymPy formulas applied to arrays entry by entry: as one C loop, or else with NumPy."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy

from firefrac.assembly.compiler import c_function
from firefrac.assembly.fast import attempt
from firefrac.assembly.fields import total


class EntryLoop:
    """Each result is a formula, and whether it is summed over all entries on all ranks.

    Each argument is a symbol, and whether it is one number for all entries. `size` is the local
    length of the other arrays, or None if there are only numbers.
    """

    def __init__(
        self,
        results: Sequence[tuple[sympy.Expr, bool]],
        arguments: Sequence[tuple[sympy.Symbol, bool]],
        size: int | None,
        comm: Any,
    ) -> None:
        self._comm, self._count = comm, ctypes.c_long(1 if size is None else size)
        # Plain names in a fixed order make equal formulas share one compiled loop.
        self._names = names = {
            symbol: sympy.Symbol(f"x{k:02}", real=True) for k, (symbol, _) in enumerate(arguments)
        }
        self._formulas = tuple((formula.xreplace(names), summed) for formula, summed in results)
        uniform = tuple(same for _, same in arguments)
        self._function = attempt(
            "nodal updates",
            comm,
            lambda: c_function(_source(uniform, self._formulas), "loop", comm),
        )
        self._pointers = (ctypes.c_void_p * (len(arguments) + len(results)))()
        spread = size is not None and comm.size > 1
        self._sums = [k for k, (_, summed) in enumerate(results) if summed and spread]

    def bind(self, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        self._pointers[:] = [a.__array_interface__["data"][0] for a in (*arguments, *results)]
        self._arguments, self._results = arguments, results

    def __call__(self) -> None:
        results = self._results
        if self._function is not None:
            self._function(self._count, self._pointers)
        else:
            self._with_numpy()
        if self._sums:
            sums = total(self._comm, [results[k][0] for k in self._sums])
            for k, value in zip(self._sums, sums, strict=True):
                results[k][0] = value

    def _with_numpy(self) -> None:
        size, names = self._count.value, tuple(self._names.values())
        arguments = [np.broadcast_to(array, size) for array in self._arguments]
        for (formula, summed), result in zip(self._formulas, self._results, strict=True):
            with np.errstate(all="ignore"):
                values = np.broadcast_to(_lambdified(names, formula)(*arguments), size)
            result[:] = values.sum() if summed else values


@cache
def _lambdified(names: tuple[sympy.Symbol, ...], formula: sympy.Expr) -> Callable[..., Any]:
    return sympy.lambdify(names, formula, "numpy")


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
