"""Splits of the elastic energy into the part that damage degrades and the part that it leaves.

A split is any function `(strain, elasticity, plane) -> (active, passive)`. `active` may also be a
list of pairs `(energy, degradation function)`, where None stands for the crack's own function.
"""

from dataclasses import dataclass
from typing import Any

import ufl

from firefrac.materials import tensors
from firefrac.materials.degradation import Degradation
from firefrac.materials.elasticity import Isotropic
from firefrac.materials.parameters import Checked, Expr, Parameter, is_zero, non_negative


def is_embedded(split: Any, plane: str | None) -> bool:
    """Whether deviators of a plane strain are taken in three dimensions."""
    return plane == "strain" and getattr(split, "embedded", None) is not False


def _volumetric_deviatoric(
    split: Any, strain: Expr, elasticity: Isotropic, plane: str | None
) -> tuple[Expr, Expr, Expr, Expr]:
    """K, G, tr e and |dev e|²."""
    e = tensors.resized(strain, 3) if is_embedded(split, plane) else strain
    lam, G = elasticity.lame(plane)
    return lam + 2 * G / tensors.size(e), G, tensors.trace(e), tensors.deviator_square(e)


@dataclass(frozen=True)
class VolDev:
    """ψ⁺ = ½K⟨tr e⟩₊² + G|dev e|²: compression of the volume does no damage.

    Plane strain is embedded in 3D (K = λ + 2G/3) unless `embedded=False` asks for the paper's
    in-plane deviator (K = λ + G). Plane stress always uses the in-plane one.
    """

    embedded: bool | None = None

    def __call__(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> tuple[Expr, Expr]:
        K, G, trace, deviator = _volumetric_deviatoric(self, strain, elasticity, plane)
        opening, closing = tensors.signed_squares(trace)
        return K / 2 * opening + G * deviator, K / 2 * closing


@dataclass(frozen=True)
class Spectral:
    """ψ⁺ = ½λ⟨tr e⟩₊² + G Σ⟨eᵢ⟩₊², over the in-plane principal strains in 2D."""

    def __call__(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> tuple[Expr, Expr]:
        lam, G = elasticity.lame(plane)
        opening, closing = tensors.signed_squares(tensors.trace(strain))
        stretched, compressed = tensors.eigenvalue_squares(strain)
        return lam / 2 * opening + G * stretched, lam / 2 * closing + G * compressed


@dataclass(frozen=True)
class ModeSensitive(Checked):
    """`VolDev` with separate degradations K(d)/K(0) in `tension` and G(d)/G(0) in `shear`.

    None stands for the crack's own function. A `regularisation` ϵ > 0 divides the two parts by
    √(1 + ϵ (tr e)²) and √(1 + ϵ |dev e|²), which bounds their stresses.
    """

    tension: Degradation | None = None
    shear: Degradation | None = None
    regularisation: Parameter = non_negative(0.0)
    embedded: bool | None = None

    def __call__(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> tuple[Any, Expr]:
        K, G, trace, deviator = _volumetric_deviatoric(self, strain, elasticity, plane)
        opening, closing = tensors.signed_squares(trace)
        if not is_zero(self.regularisation):
            opening = opening / ufl.sqrt(1 + self.regularisation * trace**2)
            deviator = deviator / ufl.sqrt(1 + self.regularisation * deviator)
        return [(K / 2 * opening, self.tension), (G * deviator, self.shear)], K / 2 * closing
