"""The matrix that gives a crack a toughness which depends on its direction."""

from numbers import Real
from typing import Any

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.parameters import Expr
from firefrac.materials.principal import ordered
from firefrac.materials.tables import check_definite

Rows = tuple[tuple[Any, ...], ...]


def rows(given: Any, owner: str) -> Rows:
    """The entries of a nested list, an array or a UFL matrix."""
    try:
        if shape := getattr(given, "ufl_shape", None):
            given = [[given[i, j] for j in range(shape[1])] for i in range(shape[0])]
        table = [[float(x) if isinstance(x, Real) else x for x in row] for row in given]
    except (TypeError, IndexError):
        table = []
    entries = [x for row in table for x in row]
    square = len(table) in (2, 3) and all(len(row) == len(table) for row in table)
    if not (square and all(isinstance(x, float) or callable(x) for x in entries)):
        raise InputError(f"{owner}: anisotropy must be a 2 by 2 or a 3 by 3 matrix.")
    check_definite(table, f"{owner}: anisotropy")
    return tuple(map(tuple, table))


def _symmetric(table: Rows, size: int) -> Expr:
    return tensors.symmetric(size, lambda i, j: (table[i][j] + table[j][i]) / 2)


def smallest(table: Rows) -> Expr:
    """Its smallest eigenvalue."""
    return ordered(_symmetric(table, len(table)))[1]


def inverse_root(table: Rows) -> Expr:
    """Its inverse square root, by the theorem of Cayley and Hamilton."""
    n = len(table)
    A, unit = _symmetric(table, n), ufl.Identity(n)
    third = ufl.sqrt(tensors.determinant(A))
    if n == 2:
        return ufl.inv(A + third * unit) * ufl.sqrt(tensors.trace(A) + 2 * third)
    high, low = map(ufl.sqrt, ordered(A))
    middle = third / (high * low)
    first, second = high + middle + low, middle * (high + low) + high * low
    return (first * A + third * unit) * ufl.inv(A * (A + second * unit))
