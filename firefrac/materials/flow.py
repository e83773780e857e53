"""Return mappings: the plastic strain's change over a step, from the stress without that change."""

from collections.abc import Callable

import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from firefrac.materials.calculus import placeholders
from firefrac.materials.parameters import Expr, is_zero
from firefrac.materials.tensors import TINY

#: Newton steps that take the plane-stress return to rounding level, without a split and with one.
LINEAR_STEPS, KINKED_STEPS = 5, 6
#: The same for the thickness of a viscous body under an embedded split.
ROOT_STEPS = 7
#: The same for the radial return with a limit that hardens.
HARDENING_STEPS = 4

#: |dev σ| at yield, as a function of |Δπ|.
Limit = Callable[[Expr], Expr]


def _vanishes(limit: Expr) -> bool:
    return is_zero(limit) or isinstance(limit, ufl.classes.Zero)


def shrink(x: Expr, limit: Expr) -> Expr:
    """x, shortened by `limit`; zero if it is shorter than that."""
    if _vanishes(limit):
        return x
    length = ufl.sqrt(ufl.dot(x, x) + TINY)
    return ufl.conditional(length > limit, 1 - limit / length, 0) * x


def _hardening(limit: Limit) -> Callable[[Expr], tuple[Expr, Expr]] | None:
    """The tangent to a limit at some |Δπ|: its value at zero and its slope. None if it is flat."""
    (unknown,) = placeholders(1)
    if unknown not in extract_coefficients(ufl.as_ufl(limit(unknown))):
        return None
    tangent = _tangent(limit)

    def line(size: Expr) -> tuple[Expr, Expr]:
        value, slope = tangent(size)
        return value - slope * size, slope

    return line


def radial_return(trial: Expr, stiffness: Expr, limit: Limit) -> Expr:
    """Δπ with `trial` - `stiffness` Δπ = `limit` Δπ/|Δπ|."""
    stiffness = stiffness + TINY
    if (line := _hardening(limit)) is None:
        return shrink(trial, limit(0)) / stiffness
    length = ufl.sqrt(ufl.dot(trial, trial) + TINY)
    size = most = ufl.max_value(length - limit(0), 0) / stiffness
    for _ in range(HARDENING_STEPS):
        start, slope = line(size)
        size = ufl.max_value((length - start) / (stiffness + slope), 1e-3 * size)
    return ufl.conditional(most > 0, size / length, 0) * trial


def root(stress: Callable[[Expr], Expr], start: Expr) -> Expr:
    """Where a rising, concave function of one scalar vanishes, by Newton's method."""
    tangent, x = _tangent(stress), start
    for _ in range(ROOT_STEPS):
        value, slope = tangent(x)
        x = x - value / (slope + TINY)
    return x


def _tangent(function: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    """The value and the slope of a function of one scalar."""
    (unknown,) = placeholders(1)
    value = function(unknown)
    both = ufl.as_vector([value, expand_derivatives(ufl.diff(value, unknown))])
    return lambda x: ufl.replace(both, {unknown: x})


def plane_stress_return(
    trial: Expr, stiffness: Expr, spreading: Callable[[Expr], Expr], law: Limit, linear: bool
) -> Expr:
    """The same for three components, of which the middle one trades thickness for area.

    Flow in that one, by x, meets the plane's bulk modulus and not its shear modulus, so the return
    is not radial. `spreading(x)` is the stress that is left to drive it, which a split makes other
    than `linear`. With the stresses tᵢ and stiffnesses aᵢ, Δπᵢ = γtᵢ/(limit + γaᵢ), where γ = |Δπ|.
    Newton's method finds γ from below, on an equation that is concave and nearly linear. A
    limit that hardens is replaced by its tangent at each γ, whose slope adds to the aᵢ.
    """
    linearised = _tangent(spreading)

    def tangent(x: Expr) -> tuple[Expr, Expr]:
        value, slope = linearised(x)
        return value - slope * x, TINY - slope

    a, x, size = stiffness + TINY, ufl.as_ufl(0.0), ufl.as_ufl(0.0)
    shear = ufl.sqrt(trial[0] ** 2 + trial[2] ** 2 + TINY)
    (t, elastic), limit, line = tangent(x), law(0), _hardening(law)
    for k in range((LINEAR_STEPS if linear else KINKED_STEPS) + bool(line)):
        if k and not linear:
            t, elastic = tangent(x)
        b = elastic
        if line and k:
            limit, slope = line(size)
            a, b = stiffness + TINY + slope, elastic + slope
        if _vanishes(limit):
            x = t / b
            continue
        if line or not (k and linear):
            whole = (ufl.sqrt(shear**2 + t**2) - limit) / ufl.max_value(a, b)
            parts = ufl.max_value((shear - limit) / a, (abs(t) - limit) / b)
            lowest = ufl.max_value(ufl.max_value(whole, parts), 0)
            size = ufl.max_value(size, lowest)
        size = ufl.max_value(size + _newton_step(size, limit, (shear, a), (t, b)), lowest)
        x = size * t / (limit + size * b + TINY)
    share = 1 / a if _vanishes(limit) else size / (limit + size * a + TINY)
    return ufl.as_vector([share * trial[0], x, share * trial[2]])


def _newton_step(size: Expr, limit: Expr, *parts: tuple[Expr, Expr]) -> Expr:
    """For 1/|q| = 1, with qᵢ = tᵢ/(limit + γaᵢ)."""
    square, slope = TINY, TINY
    for stress, stiffness in parts:
        resistance = limit + size * stiffness + TINY
        term = (stress / resistance) ** 2
        square, slope = square + term, slope + term * stiffness / resistance
    return (ufl.sqrt(square) - 1) * square / slope
