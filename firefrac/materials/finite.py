"""Frame-indifferent elastic energies at finite strain.

They are functions of Green's strain, so no rigid rotation stresses them, within a time step either.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.elasticity import Elasticity, Isotropic, StoredEnergy, Weakening
from firefrac.materials.parameters import Expr


class FiniteStrain(Elasticity):
    finite: ClassVar[bool] = True

    def strain(self, gradient: Expr) -> Expr:
        return self.strain_change(gradient / 2, gradient)

    def strain_change(self, gradient: Expr, direction: Expr) -> Expr:
        n = tensors.size(gradient)

        def product(i: int, j: int) -> Expr:
            return direction[i, j] + sum(gradient[k, i] * direction[k, j] for k in range(n))

        return tensors.symmetric(
            n, lambda i, j: product(i, j) if i == j else (product(i, j) + product(j, i)) / 2
        )


def right_cauchy_green(strain: Expr) -> Expr:
    return tensors.symmetric(tensors.size(strain), lambda i, j: 2 * strain[i, j] + int(i == j))


@dataclass(frozen=True)
class NeoHookean(FiniteStrain, Isotropic):
    """W = ½G (J^(-2/3) tr C - 3) + ¼K (J² - 1 - 2 ln J), in plane strain or 3D.

    Damage leaves the second term alone where J < 1, so the barrier at J = 0 stays. At small strain
    this is `Isotropic` with the `VolDev` split. With a `barrier` q > 0, that term is
    K (J^(-q) - 1 + q(J - 1))/(q(q + 1)) there, which grows as the paper's theory asks.
    """

    barrier: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        q = self.barrier
        if not (q is None or (isinstance(q, Real) and not isinstance(q, bool) and 0 < q <= 100)):
            raise InputError(f"NeoHookean: barrier must be a number above 0, up to 100, not {q!r}.")

    def check(self, dimension: int, plane: str | None) -> None:
        if plane == "stress":
            raise InputError(
                "NeoHookean has no closed form in plane stress. Use plane strain, a 3D mesh, or "
                "your own in-plane energy through ff.Hyperelastic."
            )

    def energy(self, strain: Expr, plane: str | None, weakening: Weakening) -> Expr:
        # Each part is arranged so that no digits cancel at small strain.
        lam, G = self.lame()
        e = tensors.resized(strain, 3)
        mean = 1 + 2 / 3 * tensors.trace(e)
        volume = tensors.determinant(right_cauchy_green(strain))
        ratio = volume ** (1 / 3) / mean
        third = tensors.determinant(tensors.deviator(e))
        shortfall = 2 * tensors.deviator_square(e) / mean**2 - 8 * third / mean**3
        shear = 1.5 * G * shortfall / (ratio * (1 + ratio + ratio**2))

        minors = sum(e[i, i] * e[j, j] - e[i, j] ** 2 for i, j in tensors.pairs(3)[3:])
        change = ufl.variable(2 * tensors.trace(e) + 4 * minors + 8 * tensors.determinant(e))
        barrier = _log_excess(change)
        opening = ufl.conditional(ufl.gt(change, 0), barrier, 0)
        barrier = barrier if self.barrier is None else _power_excess(change, self.barrier)
        closing = ufl.conditional(ufl.gt(change, 0), 0, barrier)
        K = lam + 2 * G / 3
        return weakening.factor() * (shear + K / 4 * opening) + K / 4 * closing


def _log_excess(x: Expr) -> Expr:
    """x - ln(1 + x); near zero from the series of the inverse hyperbolic tangent."""
    s, series = x / (2 + x), 0.0
    for k in range(23, 1, -2):
        series = 1 / k + s**2 * series
    return ufl.conditional(ufl.lt(x**2, 0.09), x * s - 2 * s**3 * series, x - ufl.ln(1 + x))


def _power_excess(x: Expr, q: float) -> Expr:
    """4(J^(-q) - 1 + q(J - 1))/(q(q + 1)) for J² = 1 + x; near zero from the binomial series."""
    a, b, terms = 1.0, q, []
    for k in range(16):
        a, b = a * (-q / 2 - k) / (k + 1), b * (0.5 - k) / (k + 1)
        terms.append(a + b)
    series = 0.0
    for term in terms[:0:-1]:
        series = term + x * series
    whole = (1 + x) ** (-q / 2) - 1 + q * (ufl.sqrt(1 + x) - 1)
    return 4 / (q * (q + 1)) * ufl.conditional(x**2 < (0.2 / max(q, 2)) ** 2, x**2 * series, whole)


@dataclass(frozen=True)
class Hyperelastic(FiniteStrain, StoredEnergy):
    """Your own energy density `function(F, damage)`, degradation included.

    It must be frame-indifferent: it is evaluated at the triangular F that has the same FᵀF.
    """

    function: Callable[[Expr, Expr], Expr]
    resolution: ClassVar[float] = 1e-4

    def energy(self, strain: Expr, plane: str | None, weakening: Weakening) -> Expr:
        C, n = right_cauchy_green(strain), tensors.size(strain)
        F: list[list[Expr]] = [[0] * n for _ in range(n)]
        for i in range(n):
            for j in range(i, n):
                rest = C[i, j] - sum(F[k][i] * F[k][j] for k in range(i))
                F[i][j] = ufl.sqrt(rest) if i == j else rest / F[i][i]
        return self.function(ufl.as_matrix(F), weakening.damage)
