"""Strength surfaces, which drive a cohesive crack in place of the elastic energy.

A criterion is any function `(stress, strength) -> σ_eq` of the 3 by 3 stress that the material
would have without damage. Damage starts where σ_eq reaches the tensile `strength`.
"""

from dataclasses import dataclass
from typing import Any

import ufl

from firefrac.materials import tensors
from firefrac.materials.elasticity import Isotropic
from firefrac.materials.parameters import Checked, Expr, Parameter, positive
from firefrac.materials.principal import ordered


@dataclass(frozen=True)
class Rankine:
    """Damage starts where the largest principal stress reaches the strength."""

    def __call__(self, stress: Expr, strength: Expr) -> Expr:
        return ordered(stress)[0]


@dataclass(frozen=True)
class DruckerPrager(Checked):
    """A cone through the tensile strength f_t and the `compressive_strength` f_c > 0.

    σ_eq = ((ρ - 1)I₁ + (ρ + 1)√(3J₂))/(2ρ) with ρ = f_c/f_t.
    """

    compressive_strength: Parameter = positive()

    def __call__(self, stress: Expr, strength: Expr) -> Expr:
        ratio = strength / self.compressive_strength
        von_mises = ufl.sqrt(1.5 * tensors.deviator_square(stress) + tensors.TINY)
        return ((1 - ratio) * tensors.trace(stress) + (1 + ratio) * von_mises) / 2


def drive(crack: Any, elasticity: Isotropic, strain: Expr, plane: str | None) -> Expr:
    """⟨σ_eq⟩₊²/(2E), for a crack that has a criterion."""
    lam, G = elasticity.lame(plane)
    e = tensors.resized(strain, n := 2 if plane == "stress" else 3)

    def entry(i: int, j: int) -> Expr:
        if i == j:
            return lam * tensors.trace(e) + 2 * G * e[i, i]
        return 0 if plane and j == 2 else 2 * G * e[i, j]

    stress = crack.criterion(tensors.resized(tensors.symmetric(n, entry), 3), crack.strength)
    return tensors.signed_squares(stress)[0] / (2 * elasticity.E)
