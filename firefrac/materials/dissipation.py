"""Viscosity, and the resistance to damage and to healing."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import ufl

from firefrac.materials import tensors
from firefrac.materials.parameters import (
    Checked,
    Expr,
    Parameter,
    is_function,
    non_negative,
    positive,
)
from firefrac.materials.plasticity import Creep, Plasticity  # noqa: F401 (a released path)


@dataclass(frozen=True)
class KelvinVoigt(Checked):
    """The viscous stress (D₀ + χ g(d) C) ė, on the elastic strain rate.

    χ is the `relaxation_time`. D₀ has the `bulk` and `shear` viscosities K_KV and G_KV, which
    damage leaves alone unless they are given as functions of the damage. With `by_mode`, the bulk
    and the shear part of χC take the two degradations of a :class:`ModeSensitive` split.
    """

    relaxation_time: Parameter = non_negative(0.0)
    bulk: Parameter = non_negative(0.0, functions="damage")
    shear: Parameter = non_negative(0.0, functions="damage")
    by_mode: bool = field(default=False, kw_only=True)

    def potential(self, rate: Expr, damage: Expr, elastic: Expr) -> Expr:
        """Half the dissipated power. `elastic` is ½ g(d) C ė:ė."""
        K, G = (v(damage) if is_function(v) else v for v in (self.bulk, self.shear))
        own = K / 2 * tensors.trace(rate) ** 2 + G * tensors.deviator_square(rate)
        return self.relaxation_time * elastic + own


@dataclass(frozen=True)
class Healing(Checked):
    """Damage falls at the rate ⟨driving force - `threshold`⟩₊/`viscosity`."""

    viscosity: Parameter = positive()
    threshold: Parameter = non_negative(0.0)


@dataclass(frozen=True)
class Past:
    """What a damage threshold may depend on: the state at the start of the step.

    Your own variables are attributes too, by their names.
    """

    strain: Expr
    damage: Expr
    #: The elastic energy density.
    energy: Expr
    #: Its kernel average, if the threshold has the attribute `radius`.
    average_energy: Expr
    #: The same average of the energy of shear alone, if its attribute `by_mode` is true as well.
    average_shear_energy: Expr = field(default=None, kw_only=True)
    at: Any = field(default=None, kw_only=True, repr=False)

    def __getattr__(self, name: str) -> Expr:
        return getattr(self.at, name)


@dataclass(frozen=True)
class ModeMixity(Checked):
    """A threshold that is `opening` in expansion, `shear` in shear, and higher in compression.

    It is (`opening` |sph⁺e|² + `shear` |dev e|² + c |sph⁻e|²)/(|sph⁺e|² + |dev e|²), with c the
    larger of the two, in the dimension of the mesh. Pure compression gets a million times c.
    """

    opening: Parameter = non_negative()
    shear: Parameter = non_negative()
    #: It gets the strain that drives the damage. The last step's may be of another mode, or zero.
    present: ClassVar[bool] = True

    @property
    def in_a_crack(self) -> Parameter:
        return self.opening

    def __call__(self, past: Past) -> Expr:
        deviator, n = tensors.deviator_square(past.strain), tensors.size(past.strain)
        stretch, squeeze = (x / n for x in tensors.signed_squares(tensors.trace(past.strain)))
        highest = ufl.max_value(self.opening, self.shear)
        excess = (self.shear - self.opening) * deviator + highest * squeeze
        return self.opening + excess / (deviator + stretch + 1e-6 * squeeze + tensors.TINY)


@dataclass(frozen=True)
class CoupledCriterion(Checked):
    """A threshold `base` + `extra` ⟨1 - ψ̃/`energy`⟩₊, high until the neighbourhood holds energy.

    ψ̃ is the elastic energy density averaged with the Green's function of 1 - `radius`² Δ as kernel.
    With a `shear_energy`, ψ̃/`energy` becomes ψ̃_sph/`energy` + ψ̃_dev/`shear_energy`, for the
    separate averages of its spherical and its deviatoric part.
    """

    base: Parameter = non_negative()
    extra: Parameter = non_negative()
    energy: Parameter = positive()
    radius: Parameter = positive()
    _: KW_ONLY
    shear_energy: Parameter = positive(None)

    @property
    def in_a_crack(self) -> Parameter:
        return self.base

    @property
    def by_mode(self) -> bool:
        return self.shear_energy is not None

    def __call__(self, past: Past) -> Expr:
        share = past.average_energy / self.energy
        if self.by_mode:
            share += past.average_shear_energy * (1 / self.shear_energy - 1 / self.energy)
        return self.base + self.extra * ufl.max_value(1 - share, 0)
