"""Evaluate a UFL expression on NumPy arrays, with no mesh and no compiler.

Complex values pass through analytically, so that a tiny imaginary step gives a derivative.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from firefrac.assembly.fields import read
from firefrac.materials.parameters import Expr
from firefrac.problem.expressions import is_spatial


def _on_real_parts(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: compare(np.real(a), np.real(b))


_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: lambda a: np.where(np.real(a) < 0, -a, a),
    classes.MaxValue: lambda a, b: np.where(np.real(a) > np.real(b), a, b),
    classes.MinValue: lambda a, b: np.where(np.real(a) < np.real(b), a, b),
    classes.Conj: lambda a: a,
    classes.Real: lambda a: a,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Ln: np.log,
    **{
        getattr(classes, name.upper()): _on_real_parts(getattr(operator, name))
        for name in ("lt", "le", "gt", "ge", "eq", "ne")
    },
    **{
        getattr(classes, name.title()): getattr(np, name.replace("a", "arc", name[0] == "a"))
        for name in "sqrt exp sin cos tan sinh cosh tanh asin acos atan".split()  # noqa: SIM905
    },
}


class Numeric:
    """A scalar expression as a function of arrays for its placeholders.

    It raises NotImplementedError if the expression varies in space or has a rare operation.
    """

    def __init__(self, expression: Any) -> None:
        self._expression = expand_derivatives(ufl.as_ufl(expression))

    def __call__(self, given: Mapping[Expr, Any]) -> Any:
        known: dict[tuple[Any, ...], Any] = {}

        def value(node: Expr, entry: tuple[int, ...], at: dict[int, int]) -> Any:
            key = (id(node), entry, *(at[index] for index in node.ufl_free_indices))
            if key not in known:
                terminal = node._ufl_is_terminal_
                known[key] = (
                    _leaf(node, entry, given) if terminal else _apply(node, entry, at, value)
                )
            return known[key]

        with np.errstate(all="ignore"):
            return value(self._expression, (), {})


def _leaf(node: Expr, entry: tuple[int, ...], given: Mapping[Expr, Any]) -> Any:
    if isinstance(node, classes.Zero):
        return 0.0
    if isinstance(node, classes.ScalarValue):
        return float(node)
    if isinstance(node, classes.Identity):
        return float(entry[0] == entry[1])
    if isinstance(node, fd.Constant | fd.Function) and not is_spatial(node):
        return float(read(node).reshape(node.ufl_shape)[entry])
    if node not in given:
        raise NotImplementedError(type(node).__name__)
    return given[node]


def _apply(
    node: Expr, entry: tuple[int, ...], at: dict[int, int], value: Callable[..., Any]
) -> Any:
    first, *others = node.ufl_operands
    if type(node) in _OPERATIONS:
        operands = [value(o, entry if o.ufl_shape else (), at) for o in node.ufl_operands]
        return _OPERATIONS[type(node)](*operands)
    if isinstance(node, classes.Conditional):
        return np.where(value(first, (), at), *(value(o, entry, at) for o in others))
    if isinstance(node, classes.Variable):
        return value(first, entry, at)
    if isinstance(node, classes.ListTensor):
        return value(node.ufl_operands[entry[0]], entry[1:], at)
    if isinstance(node, classes.Indexed):
        chosen = [int(i) if isinstance(i, classes.FixedIndex) else at[i.count()] for i in others[0]]
        return value(first, tuple(chosen), at)
    if isinstance(node, classes.ComponentTensor):
        return value(first, (), at | {i.count(): k for i, k in zip(others[0], entry, strict=True)})
    if isinstance(node, classes.IndexSum):
        index = node.index().count()
        return sum(value(first, entry, at | {index: k}) for k in range(node.dimension()))
    raise NotImplementedError(type(node).__name__)
