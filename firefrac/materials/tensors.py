"""Invariants of symmetric tensors, written entry by entry so that they compile to scalar code."""

from itertools import combinations
from typing import Any

import ufl

from firefrac.materials.parameters import Expr

#: Added under roots and to denominators, so that derivatives stay finite at zero strain.
TINY = 1e-60


def size(e: Expr) -> int:
    return e.ufl_shape[0]


def pairs(n: int) -> list[tuple[int, int]]:
    """The independent entries of a symmetric tensor: the diagonal, then the upper triangle."""
    return [(i, i) for i in range(n)] + list(combinations(range(n), 2))


def symmetric(n: int, entry: Any) -> Expr:
    """The tensor whose upper triangle is `entry(i, j)`."""
    entries = {(i, j): entry(i, j) for i, j in pairs(n)}
    return ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in range(n)] for i in range(n)])


def resized(e: Expr, n: int) -> Expr:
    """The leading n by n block, padded with zeros if need be."""
    return e if size(e) == n else symmetric(n, lambda i, j: e[i, j] if j < size(e) else 0)


def trace(e: Expr) -> Expr:
    return sum(e[i, i] for i in range(size(e)))


def contract(a: Expr, b: Expr) -> Expr:
    return sum((1 if i == j else 2) * (a[i, j] * b[i, j]) for i, j in pairs(size(a)))


def deviator(e: Expr) -> Expr:
    mean = trace(e) / size(e)
    return symmetric(size(e), lambda i, j: e[i, j] - mean if i == j else e[i, j])


def deviator_square(e: Expr) -> Expr:
    """|dev e|², as a sum of squares."""
    n = size(e)
    return sum((e[i, i] - e[j, j]) ** 2 / n + 2 * e[i, j] ** 2 for i, j in pairs(n)[n:])


def determinant(e: Expr) -> Expr:
    minor = e[0, 0] * e[1, 1] - e[0, 1] ** 2
    if size(e) == 2:
        return minor
    mixed = 2 * e[0, 1] * e[0, 2] * e[1, 2] - e[0, 0] * e[1, 2] ** 2 - e[1, 1] * e[0, 2] ** 2
    return minor * e[2, 2] + mixed


def solve(matrix: list[list[Expr]], values: list[Expr]) -> Expr:
    """The solution of a small symmetric and positive definite system, by elimination."""
    (pivot, *row), first = matrix[0], values[0]
    factors = [entry / (pivot + TINY) for entry in row]
    rest = []
    if row:
        reduced = [
            [a - f * b for a, b in zip(r[1:], row, strict=True)]
            for r, f in zip(matrix[1:], factors, strict=True)
        ]
        rest = [*solve(reduced, [v - f * first for v, f in zip(values[1:], factors, strict=True)])]
    own = first / (pivot + TINY) - sum(f * x for f, x in zip(factors, rest, strict=True))
    return ufl.as_vector([own, *rest])


def signed_squares(x: Expr) -> tuple[Expr, Expr]:
    """⟨x⟩₊² and ⟨x⟩₋². Their second derivatives add up to 2 at x = 0 too."""
    return ufl.conditional(ufl.gt(x, 0), x**2, 0), ufl.conditional(ufl.gt(x, 0), 0, x**2)


def deviator_basis(n: int, plane: bool) -> list[Expr]:
    """An orthonormal basis of trace-free tensors; with `plane`, those without xz and yz parts."""
    root = 0.5**0.5
    diagonals = [(root, -root, 0.0), (6**-0.5, 6**-0.5, -2 * 6**-0.5)][: n - 1]
    basis = [symmetric(n, lambda i, j, d=d: d[i] if i == j else 0) for d in diagonals]
    shears = pairs(n)[n:][: 1 if plane else None]
    return basis + [symmetric(n, lambda i, j, s=s: root if (i, j) == s else 0) for s in shears]
