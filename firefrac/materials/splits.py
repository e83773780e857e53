"""Splits of the elastic energy into the part that damage degrades and the part that it leaves.

A split is any function `(strain, elasticity, plane) -> (active, passive)`. `active` may also be a
list of pairs `(energy, degradation function)`, where None stands for the crack's own function.

With `embedded=True`, plane stress is the 3D model at the e_zz that makes σ_zz vanish. That e_zz
depends on the damage, so the energy no longer falls into two parts; `plane_stress` gives it whole.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.degradation import Degradation
from firefrac.materials.elasticity import Isotropic
from firefrac.materials.parameters import (
    Checked,
    Expr,
    Parameter,
    Range,
    is_zero,
    non_negative,
    within,
)
from firefrac.materials.principal import eigenvalue_squares


def is_embedded(split: Any, plane: str | None) -> bool:
    """Whether deviators of a plane strain are taken in three dimensions."""
    return plane == "strain" and getattr(split, "embedded", None) is not False


def require_plane_stress(split: Any) -> None:
    """Refuse a split that is to be embedded in 3D under plane stress, but cannot be."""
    exact = hasattr(split, "plane_stress") and is_zero(getattr(split, "regularisation", 0))
    if getattr(split, "embedded", None) and not exact:
        raise InputError(
            "With a regularisation, or in a split of your own, the thickness strain of plane "
            "stress has no closed form. Leave out `embedded`, or use a thin 3D mesh."
        )


def _in_series(a: Expr, b: Expr) -> Expr:
    return a * b / (a + b + tensors.TINY)


def _thin_volumetric(
    strain: Expr, elasticity: Isotropic, tension: Expr, shear: Expr, compression: Expr = 1
) -> Expr:
    """A change of area changes the volume or the shape: two springs in series."""
    lam, G = elasticity.lame()
    K, mu = lam + 2 * G / 3, shear * G
    opening, closing = tensors.signed_squares(tensors.trace(strain))
    return (
        mu * tensors.deviator_square(strain)
        + _in_series(9 / 8 * tension * K, 1.5 * mu) * opening
        + _in_series(9 / 8 * compression * K, 1.5 * mu) * closing
    )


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
    in-plane deviator (K = λ + G). Plane stress uses the in-plane one unless `embedded=True`.
    """

    embedded: bool | None = None

    def __call__(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> tuple[Expr, Expr]:
        K, G, trace, deviator = _volumetric_deviatoric(self, strain, elasticity, plane)
        opening, closing = tensors.signed_squares(trace)
        return K / 2 * opening + G * deviator, K / 2 * closing

    def plane_stress(self, strain: Expr, elasticity: Isotropic, g: Callable[..., Expr]) -> Expr:
        return _thin_volumetric(strain, elasticity, g(), g())


@dataclass(frozen=True)
class StarConvex(Checked):
    """ψ⁺ = G|dev e|² + ½K(⟨tr e⟩₊² - γ⟨tr e⟩₋²), after Vicentini et al. (2024).

    `gamma` raises the strength in compression. It is -1 for no split, and 0 for `VolDev`, whose
    `embedded` this shares.
    """

    gamma: Parameter = within(Range(-1, math.inf, True, "-1 or more"))
    embedded: bool | None = field(default=None, kw_only=True)

    def __call__(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> tuple[Expr, Expr]:
        active, passive = VolDev(self.embedded)(strain, elasticity, plane)
        return active - self.gamma * passive, (1 + self.gamma) * passive

    def plane_stress(self, strain: Expr, elasticity: Isotropic, g: Callable[..., Expr]) -> Expr:
        return _thin_volumetric(strain, elasticity, g(), g(), 1 + self.gamma * (1 - g()))

    def stiffening(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> Expr:
        """At most what damage adds to ½ C e:e."""
        K, _, trace, _ = _volumetric_deviatoric(self, strain, elasticity, plane)
        return ufl.max_value(self.gamma, 0) * K / 2 * trace**2


@dataclass(frozen=True)
class Spectral:
    """ψ⁺ = ½λ⟨tr e⟩₊² + G Σ⟨eᵢ⟩₊², over the in-plane principal strains in 2D.

    In plane stress, `embedded=True` counts the thickness strain too.
    """

    embedded: bool | None = field(default=None, kw_only=True)

    def __call__(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> tuple[Expr, Expr]:
        lam, G = elasticity.lame(plane)
        opening, closing = tensors.signed_squares(tensors.trace(strain))
        stretched, compressed = eigenvalue_squares(strain)
        return lam / 2 * opening + G * stretched, lam / 2 * closing + G * compressed

    def plane_stress(self, strain: Expr, elasticity: Isotropic, g: Callable[..., Expr]) -> Expr:
        # The volume and the thickness are springs in series. If λ > 0, just one is stretched.
        (lam, G), factor = elasticity.lame(), g()
        usual, auxetic = ufl.max_value(lam, 0), _in_series(ufl.min_value(lam, 0), 2 * G)
        opening, closing = tensors.signed_squares(tensors.trace(strain))
        stretched, compressed = eigenvalue_squares(strain)
        return (
            (_in_series(factor * usual, 2 * G) + factor * auxetic) / 2 * opening
            + (_in_series(usual, 2 * G * factor) + auxetic) / 2 * closing
            + factor * G * stretched
            + G * compressed
        )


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

    def plane_stress(self, strain: Expr, elasticity: Isotropic, g: Callable[..., Expr]) -> Expr:
        return _thin_volumetric(strain, elasticity, g(self.tension), g(self.shear))

    def degraded(
        self, strain: Expr, elasticity: Isotropic, plane: str | None, g: Callable[..., Expr]
    ) -> Expr:
        """½ C(d) e:e, with K(d) for either sign of the trace."""
        K, G, trace, deviator = _volumetric_deviatoric(self, strain, elasticity, plane)
        return g(self.tension) * K / 2 * trace**2 + g(self.shear) * G * deviator
