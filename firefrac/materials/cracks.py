"""Damage models: what damage stores, what it dissipates, and how it degrades the stiffness."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import ufl

from firefrac.errors import InputError
from firefrac.materials import anisotropy
from firefrac.materials.calculus import Density
from firefrac.materials.corrections import Profile
from firefrac.materials.criteria import DruckerPrager
from firefrac.materials.degradation import Degradation, linear, quadratic
from firefrac.materials.dissipation import Healing, Past
from firefrac.materials.fatigue import Fatigue
from firefrac.materials.parameters import (
    Checked,
    Expr,
    Parameter,
    Range,
    is_function,
    is_zero,
    non_negative,
    positive,
)
from firefrac.materials.softening import Bilinear, softening_law
from firefrac.materials.tables import matrix_limits
from firefrac.materials.tensors import TINY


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
    #: ζ(rate, past): a convex dissipation potential of your own for the rate ḋ ≥ 0, which is added.
    dissipation: Callable[..., Expr] | None = None
    #: A matrix A that puts ∇d·A∇d in place of |∇d|². A crack with the normal n costs Gc √(n·An).
    anisotropy: Any = field(default=None, metadata={"table": True})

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
        if not (self.dissipation is None or is_function(self.dissipation)):
            raise InputError(f"{name}: dissipation must be a function (rate, past).")
        if self.anisotropy is not None:
            object.__setattr__(self, "anisotropy", anisotropy.rows(self.anisotropy, name))
        if self.configuration == "current" and not self.is_isotropic:
            raise InputError(f"{name}: a crack with directions has them in the reference body.")

    def squared_gradient(self, gradient: Expr) -> Expr:
        """What `energy` gets as its `slope`, from the vector ∇d. A subclass may give its own."""
        if self.anisotropy is not None:
            return ufl.dot(gradient, ufl.as_matrix(self.anisotropy) * gradient)
        return sum(gradient[i] ** 2 for i in range(len(gradient)))

    @property
    def is_isotropic(self) -> bool:
        return self.anisotropy is None and type(self).squared_gradient is Damage.squared_gradient

    @property
    def scale(self) -> Expr | None:
        """The length ℓ over which its cracks spread, if that is known."""
        return None

    @property
    def narrowest(self) -> Expr | None:
        """ℓ in the direction in which the crack is narrowest, which the cells must resolve."""
        if self.anisotropy is None or self.scale is None:
            return self.scale
        return self.scale * ufl.sqrt(anisotropy.smallest(self.anisotropy))

    def profile(self, modulus: Expr) -> Profile:
        """That of `AT1`, unless a model knows its own."""
        return Profile(2 / 3, 0.0, relief=0.27, overhang=1.5, sensitivity=1.0)

    def resistance(self, past: Past, rate: Expr | None = None) -> Expr:
        """∂ζ for growth at some rate; without one, what it takes to start."""
        force = self.threshold(past) if is_function(self.threshold) else self.threshold
        if rate is not None:
            force = force + self.viscosity * rate
        if (own := self.dissipation) is None:
            return force
        rate = ufl.zero() if rate is None else ufl.conditional(ufl.lt(rate, 0), 0, rate)
        return force + Density(lambda z: own(z[0], past), [1]).gradient([rate])[0]

    def limits(self) -> Iterator[tuple[str, Expr, Range]]:
        """What its parameters must meet together."""
        if self.anisotropy is not None:
            yield from matrix_limits(self.anisotropy, "A crack's anisotropy")

    def energy(self, d: Expr, slope: Expr) -> Expr:
        """The stored energy density, from the damage and `slope`, by default |∇d|²."""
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

    @property
    def scale(self) -> Expr:
        return self.length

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

    def profile(self, modulus: Expr) -> Profile:
        return Profile(1 / 2, 1 / 4, relief=0.11, overhang=2.7, sensitivity=0.85)


@dataclass(frozen=True)
class Cohesive(PhaseField):
    """Wu's cohesive crack, whose `strength` and softening curve do not depend on ℓ.

    `softening` is "linear", "exponential", "cornelissen", "bilinear" or a :class:`Bilinear`. Keep ℓ
    below E Gc/(3 strength²). A `criterion`, such as :class:`Rankine`, drives the damage in place of
    the elastic energy.
    """

    strength: Parameter = positive()
    softening: str | Bilinear = "linear"
    criterion: Callable[..., Expr] | None = field(default=None, kw_only=True)
    c_w: ClassVar[float] = math.pi

    def __post_init__(self) -> None:
        super().__post_init__()
        softening_law(self.softening)
        if isinstance(self.criterion, type) or not (
            self.criterion is None or is_function(self.criterion)
        ):
            raise InputError(
                f"Cohesive: criterion is {self.criterion!r}. Give, for example, ff.Rankine()."
            )
        if self.degradation is not None:
            raise InputError("Cohesive: strength and softening set the degradation.")

    def w(self, d: Expr) -> Expr:
        return 2 * d - d**2

    def stiffness(self, d: Expr, modulus: Expr) -> Expr:
        a1 = 4 * modulus * self.Gc / (math.pi * self.length * self.strength**2)
        return softening_law(self.softening).degradation(d, a1)

    def share_of_zone(self, modulus: Expr) -> Expr:
        """ℓ over Irwin's length E Gc/f_t², of whose order the cohesive zone is."""
        return self.length * self.strength**2 / (modulus * self.Gc)

    def profile(self, modulus: Expr) -> Profile:
        # A long cohesive zone has paid for the damage behind it before it is fully open.
        relief = 0.8 * self.share_of_zone(modulus) ** 1.4
        return Profile(math.pi / 4, -0.27, relief, overhang=1.6, sensitivity=3 * relief)

    def limits(self) -> Iterator[tuple[str, Expr, Range]]:
        yield from super().limits()
        if isinstance(self.criterion, DruckerPrager):
            ratio = self.criterion.compressive_strength / self.strength
            allowed = Range(1, math.inf, True, "1 or more")
            yield "DruckerPrager: compressive_strength over the strength", ratio, allowed


@dataclass(frozen=True)
class BulkDamage(Damage):
    """Damage that stores `stored`(d) + (κ/p)|∇d|^p, with κ = `gradient`.

    It starts where the energy release reaches `threshold`. The degradation is 1 - d by default.
    """

    gradient: Parameter = positive()
    stored: Callable[[Expr], Expr] | None = None
    c_w: ClassVar[float] = AT1.c_w

    @property
    def scale(self) -> Expr | None:
        """The ℓ of the `AT1` crack that takes as much energy to break a volume, or to vary."""
        cost = getattr(self.threshold, "in_a_crack", self.threshold)
        if is_function(cost) or (is_zero(cost) and not self.stored):
            return None
        if self.stored:
            cost = cost + self.stored(ufl.as_ufl(1.0)) - self.stored(ufl.as_ufl(0.0))
        p = self.gradient_exponent
        return (self.gradient / (p * ufl.max_value(cost, TINY))) ** (1 / p)

    def energy(self, d: Expr, slope: Expr) -> Expr:
        return self.gradient * self._gradient_term(slope) + (self.stored(d) if self.stored else 0)

    def stiffness(self, d: Expr, modulus: Expr) -> Expr:
        return (self.degradation or linear)(d)
