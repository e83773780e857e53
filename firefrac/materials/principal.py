"""The eigenvalues of a symmetric tensor, in forms whose derivatives stay finite."""

import ufl

from firefrac.materials.parameters import Expr
from firefrac.materials.tensors import (
    TINY,
    contract,
    determinant,
    deviator,
    deviator_square,
    resized,
    signed_squares,
    size,
    symmetric,
    trace,
)


def ordered(e: Expr) -> tuple[Expr, Expr]:
    """The largest and the smallest. Second derivatives are sound where they are simple."""
    mean, spread = trace(e) / size(e), deviator_square(e) / 2
    if size(e) == 2:
        return mean + (root := ufl.sqrt(spread + TINY)), mean - root
    if _is_plane(e):
        high, low = ordered(resized(e, 2))
        return ufl.max_value(high, e[2, 2]), ufl.min_value(low, e[2, 2])
    far, gap = _far_and_near(e, spread)
    root, equal = ufl.sqrt(gap + TINY), ufl.lt(spread, 1e-28 * mean**2 + 1e10 * TINY)
    high = ufl.conditional(ufl.gt(far, 0), far, root - far / 2)
    low = ufl.conditional(ufl.gt(far, 0), -root - far / 2, far)
    return mean + ufl.conditional(equal, 0, high), mean + ufl.conditional(equal, 0, low)


def _is_plane(e: Expr) -> bool:
    """Whether z is a principal direction."""
    return all(isinstance(e[k, 2], ufl.classes.Zero) for k in (0, 1))


def eigenvalue_squares(e: Expr) -> tuple[Expr, Expr]:
    """Σ⟨eᵢ⟩₊² and Σ⟨eᵢ⟩₋², with finite and accurate derivatives where eigenvalues coincide."""
    mean, spread = trace(e) / size(e), deviator_square(e) / 2
    if size(e) == 2:
        return _pair(mean, spread)
    if _is_plane(e):
        plane, across = eigenvalue_squares(resized(e, 2)), signed_squares(e[2, 2])
        return plane[0] + across[0], plane[1] + across[1]
    far, gap = _far_and_near(e, spread)
    near = _pair(mean - far / 2, gap)
    mixed = [a + b for a, b in zip(signed_squares(mean + far), near, strict=True)]
    one_sign, square = ufl.gt(mean**2 + 1e10 * TINY, 4 / 3 * spread), contract(e, e)
    return (
        ufl.conditional(one_sign, ufl.conditional(ufl.gt(mean, 0), square, 0), mixed[0]),
        ufl.conditional(one_sign, ufl.conditional(ufl.gt(mean, 0), 0, square), mixed[1]),
    )


def _far_and_near(e: Expr, spread: Expr) -> tuple[Expr, Expr]:
    """The deviator's eigenvalue that is furthest from the others, and their half gap squared.

    That one is always well conditioned. Once it is projected out, a plane tensor is left.
    """
    dev, radius = deviator(e), ufl.sqrt(spread / 3 + TINY)
    cosine = determinant(dev) / (2 * radius**3)
    sign = ufl.conditional(ufl.gt(cosine, 0), 1.0, -1.0)
    far = 2 * sign * radius * _trisect(sign * cosine)
    weight = 0.5 * far / (far**2 - radius**2)

    def rest(i: int, j: int) -> Expr:
        adjugate = sum(dev[i, k] * dev[k, j] for k in range(3)) + far * dev[i, j]
        if i == j:
            return dev[i, j] + far / 2 - weight * (adjugate + far**2 - spread)
        return dev[i, j] - weight * adjugate

    plane = symmetric(3, rest)
    return far, contract(plane, plane) / 2


def _pair(mean: Expr, spread: Expr) -> tuple[Expr, Expr]:
    """The signed squares of the two numbers mean ± √spread."""
    root, square = ufl.sqrt(spread + TINY), 2 * (mean**2 + spread)
    # Zero strain counts as one sign, or the guard under the root would give it a stress.
    one_sign, positive = ufl.gt(mean**2 + 1e10 * TINY, spread), ufl.gt(mean, 0)
    return (
        ufl.conditional(one_sign, ufl.conditional(positive, square, 0), (mean + root) ** 2),
        ufl.conditional(one_sign, ufl.conditional(positive, 0, square), (mean - root) ** 2),
    )


def _trisect(c: Expr) -> Expr:
    """cos(acos(c)/3) on [0, 1], where acos itself has no derivative at 1.

    Two Newton steps on 4x³ - 3x = c take the cubic's error of 4e-5 to rounding level.
    """
    x = 0.866066 + c * (0.165330 + c * (-0.040691 + c * 0.009320))
    for _ in range(2):
        x = (8 * x**3 + c) / (12 * x**2 - 3)
    return x
