"""Damage models: what damage stores, what it dissipates, and how it degrades the stiffness."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

from firefrac.errors import InputError
from firefrac.materials.degradation import Degradation, intact_power, linear, quadratic
from firefrac.materials.dissipation import Healing
from firefrac.materials.fatigue import Fatigue
from firefrac.materials.parameters import Checked, Expr, Parameter, non_negative, positive
from firefrac.materials.tensors import TINY

#: The exponent p and the coefficients a₂, a₃ of the cohesive degradation, for each softening law.
SOFTENING = {
    "linear": (2.0, -0.5, 0.0),
    "exponential": (2.5, 2 ** (5 / 3) - 3, 0.0),
    "cornelissen": (2.0, 1.3868, 0.6567),
}


@dataclass(frozen=True, kw_only=True)
class Damage(Checked):
    """The keywords that every damage model takes. Subclasses give `energy`."""

    #: g(d), in place of the model's own.
    degradation: Degradation | None = None
    #: η, added to g. Zero is complete damage, which needs inertia or an undamageable viscosity.
    residual_stiffness: Parameter = non_negative(1e-8)
    #: g_c in the dissipation g_c ḋ + ½ν ḋ² per volume: a parameter, or a function of a `Past`.
    threshold: Parameter = non_negative(0.0, functions="past")
    #: ν in that dissipation.
    viscosity: Parameter = non_negative(0.0)
    #: Lets the damage decrease.
    healing: Healing | None = None
    #: p ≥ 2 in the gradient term |∇d|^p.
    gradient_exponent: float = 2
    #: Where the gradient is taken at finite strain: "reference" or "current".
    configuration: str = "reference"

    def __post_init__(self) -> None:
        super().__post_init__()
        name = type(self).__name__
        if not self.gradient_exponent >= 2:
            raise InputError(
                f"{name}: gradient_exponent is {self.gradient_exponent}; use 2 or more."
            )
        if self.configuration not in ("reference", "current"):
            raise InputError(f'{name}: configuration must be "reference" or "current".')
        if self.degradation is not None and not callable(self.degradation):
            raise InputError(f"{name}: degradation must be a function of the damage.")
        if not isinstance(self.healing, Healing | None):
            raise InputError(f"{name}: healing must be an ff.Healing.")

    def energy(self, d: Expr, slope: Expr) -> Expr:
        """The stored energy density, from the damage and `slope` = |∇d|²."""
        raise NotImplementedError

    @property
    def energy_factor(self) -> Expr:
        """The share of that energy which the material still asks for."""
        return 1

    def stiffness(self, d: Expr, modulus: Expr) -> Expr:
        """g(d), for a material whose Young's modulus is `modulus`."""
        return (self.degradation or quadratic)(d)

    def _gradient_term(self, slope: Expr) -> Expr:
        """|∇d|^p / p."""
        p = self.gradient_exponent
        return (slope ** int(p // 2) if p % 2 == 0 else (slope + TINY) ** (p / 2)) / p


@dataclass(frozen=True)
class PhaseField(Damage):
    """The crack energy (Gc/c_w)(w(d)/ℓ + ℓ|∇d|²). Subclasses give `w` and `c_w` = 4∫√w."""

    Gc: Parameter = positive()
    length: Parameter = positive()
    #: Lowers the crack energy as the material is loaded again and again.
    fatigue: Fatigue | None = field(default=None, kw_only=True)
    c_w: ClassVar[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.fatigue, Fatigue | None):
            raise InputError(f"{type(self).__name__}: fatigue must be an ff.Fatigue(threshold).")

    @property
    def energy_factor(self) -> Expr:
        return self.fatigue.factor if self.fatigue else 1

    def w(self, d: Expr) -> Expr:
        raise NotImplementedError

    def density(self, d: Expr, slope: Expr) -> Expr:
        """Crack area per volume."""
        gradient = 2 * self.length ** (self.gradient_exponent - 1) * self._gradient_term(slope)
        return (self.w(d) / self.length + gradient) / self.c_w

    def energy(self, d: Expr, slope: Expr) -> Expr:
        return self.Gc * self.density(d, slope)


@dataclass(frozen=True)
class AT1(PhaseField):
    """w = d: elastic up to the strength √(3 E Gc/(8ℓ))."""

    c_w: ClassVar[float] = 8 / 3

    def w(self, d: Expr) -> Expr:
        return d


@dataclass(frozen=True)
class AT2(PhaseField):
    """w = d²: damage from the first load on, and the strength (9/16)√(E Gc/(3ℓ))."""

    c_w: ClassVar[float] = 2.0

    def w(self, d: Expr) -> Expr:
        return d**2


@dataclass(frozen=True)
class Cohesive(PhaseField):
    """Wu's cohesive crack, whose `strength` and softening curve do not depend on ℓ.

    `softening` is "linear", "exponential" or "cornelissen". Keep ℓ below E Gc/(3 strength²).
    """

    strength: Parameter = positive()
    softening: str = "linear"
    c_w: ClassVar[float] = math.pi

    def __post_init__(self) -> None:
        super().__post_init__()
        if str(self.softening).lower() not in SOFTENING:
            raise InputError(
                f"Cohesive: unknown softening {self.softening!r}. Use {', '.join(SOFTENING)}."
            )
        if self.degradation is not None:
            raise InputError("Cohesive: strength and softening set the degradation.")

    def w(self, d: Expr) -> Expr:
        return 2 * d - d**2

    def stiffness(self, d: Expr, modulus: Expr) -> Expr:
        p, a2, a3 = SOFTENING[self.softening.lower()]
        a1 = 4 * modulus * self.Gc / (math.pi * self.length * self.strength**2)
        intact = intact_power(d, p)
        return intact / (intact + a1 * d * (1 + a2 * d * (1 + a3 * d)))


@dataclass(frozen=True)
class BulkDamage(Damage):
    """Damage that stores `stored`(d) + (κ/p)|∇d|^p, with κ = `gradient`.

    It starts where the energy release reaches `threshold`. The degradation is 1 - d by default.
    """

    gradient: Parameter = positive()
    stored: Callable[[Expr], Expr] | None = None

    def energy(self, d: Expr, slope: Expr) -> Expr:
        return self.gradient * self._gradient_term(slope) + (self.stored(d) if self.stored else 0)

    def stiffness(self, d: Expr, modulus: Expr) -> Expr:
        return (self.degradation or linear)(d)
