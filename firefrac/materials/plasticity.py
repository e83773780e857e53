"""Plastic flow and creep, their hardening, and the damage that their work does."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import reduce
from numbers import Real
from typing import Any

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.degradation import Degradation
from firefrac.materials.flow_curve import NOISE, TabulatedCurve, as_law
from firefrac.materials.local import FullState, evaluated
from firefrac.materials.parameters import (
    POSITIVE,
    Checked,
    Expr,
    Parameter,
    Range,
    is_zero,
    non_negative,
    positive,
    within,
)
from firefrac.materials.variables import HistoryVariable

#: |π| over the plastic strain of a tension test; and its stress over |dev σ|.
UNIAXIAL = 1.5**0.5


def _flowed(old: FullState, new: FullState) -> Expr:
    """|Δπ|."""
    change = new.plastic_strain - old.plastic_strain
    return ufl.sqrt(tensors.contract(change, change) + tensors.TINY)


@dataclass(frozen=True)
class Plasticity(Checked):
    """A trace-free plastic strain π that stores ½H|π|² + ½κ₁|∇π|².

    Give the `uniaxial_yield` stress of a tension test, or the `deviatoric_yield` stress σ_Y, which
    is √(2/3) of that. It flows where |dev σ - Hπ| reaches σ_Y times `degradation`(d), with the
    dissipation potential σ_Y|π̇| + ½G_NH|π̇|². H is the `hardening`, G_NH the `viscosity` and κ₁ the
    `gradient`. Norms are those of Frobenius.

    With a `drive` β, the variable ``plastic_work`` sums the work of the flow without its
    degradation, and β times that drives the damage as elastic energy does.
    """

    #: Refused, since it does not say which of the two it is.
    yield_stress: Any = field(default=None, repr=False)
    hardening: Parameter = non_negative(0.0)
    viscosity: Parameter = non_negative(0.0)
    gradient: Parameter = non_negative(0.0)
    degradation: Degradation | None = None
    _: KW_ONLY
    uniaxial_yield: Parameter = non_negative(None)
    deviatoric_yield: Parameter = non_negative(None)
    drive: Parameter = within(Range(0, 1 + 1e-12, True, "a share from 0 to 1"), 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        name, given = type(self).__name__, self.yield_stress
        if given is not None:
            known = isinstance(given, Real)
            value, tension = (
                (f"{given:g}", f"{UNIAXIAL * given:.6g}") if known else ("σ", "1.2247 σ")
            )
            raise InputError(
                f"{name}: say which yield stress {value} is. Give uniaxial_yield={value} if a "
                f"tension test yields there. Give deviatoric_yield={value} for a bound on |dev σ|, "
                f"which is what yield_stress was: that test then yields at {tension}."
            )
        count = (self.uniaxial_yield is not None) + (self.deviatoric_yield is not None)
        if count > 1 or (count == 0 and not isinstance(self, Creep)):
            raise InputError(f"{name}: give one of uniaxial_yield and deviatoric_yield.")

    @property
    def first_limit(self) -> Parameter:
        """σ_Y, before any hardening or damage."""
        if self.uniaxial_yield is not None:
            return self.uniaxial_yield / UNIAXIAL
        return 0.0 if self.deviatoric_yield is None else self.deviatoric_yield

    def limit(self, damage: Expr) -> Expr:
        return self.first_limit * (self.degradation(damage) if self.degradation else 1)

    def hardened(self, at: Any, flowed: Expr) -> Expr:
        """The factor on `limit`, once the local state has `flowed` on by some |Δπ|."""
        return 1

    def limits(self, at: Any) -> Iterator[tuple[str, Expr, Range]]:
        """What it must meet in a local state, besides the ranges of its parameters."""
        return iter(())

    @property
    def variables(self) -> list[HistoryVariable]:
        return [] if is_zero(self.drive) else [HistoryVariable("plastic_work", self._worked)]

    def _worked(self, old: FullState, new: FullState, dt: Expr) -> Expr:
        size = _flowed(old, new)
        stress = self.first_limit * self.hardened(old, size / 2) + self.viscosity * size / dt
        return old.plastic_work + stress * size


@dataclass(frozen=True, kw_only=True)
class Creep(Plasticity):
    """A dashpot G_NH in series with the shear spring: Jeffreys' model when with `KelvinVoigt`."""

    viscosity: Parameter = positive()


@dataclass(frozen=True)
class IsotropicHardening(Plasticity):
    """Von Mises flow whose yield stress follows the `curve` of a tension test.

    That is the true stress against the plastic strain: a function, or a table of two columns. It
    is read at the variable ``equivalent_plastic_strain``, which sums √(2/3) |Δπ|. The keywords are
    those of :class:`Plasticity`.
    """

    curve: Any
    _: KW_ONLY
    yield_stress: Any = field(default=None, init=False, repr=False)
    uniaxial_yield: Parameter = field(default=1.0, init=False, repr=False)
    deviatoric_yield: Parameter = field(default=None, init=False, repr=False)
    gradient: Parameter = field(default=0.0, init=False, repr=False)
    hardening: Parameter = non_negative(0.0)
    viscosity: Parameter = non_negative(0.0)
    degradation: Degradation | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "curve", as_law(self.curve))

    def hardened(self, at: Any, flowed: Expr) -> Expr:
        strain = at.equivalent_plastic_strain + flowed / UNIAXIAL
        # A power law has no slope at zero.
        return evaluated("IsotropicHardening: curve", self.curve, strain + 1e-14)

    def limits(self, at: Any) -> Iterator[tuple[str, Expr, Range]]:
        yield "IsotropicHardening: the curve", (now := self.hardened(at, 0)), POSITIVE
        if not isinstance(self.curve, TabulatedCurve):
            back = UNIAXIAL * at.equivalent_plastic_strain
            earlier = (self.hardened(at, -share * back) for share in (0.1, 0.4, 0.7, 1.0))
            allowed = Range(1 - NOISE, math.inf, True, f"at least {1 - NOISE:g} (it must not fall)")
            name = "IsotropicHardening: the curve over its earlier values"
            yield name, now / reduce(ufl.max_value, earlier), allowed

    @property
    def variables(self) -> list[HistoryVariable]:
        def summed(old: FullState, new: FullState, dt: Expr) -> Expr:
            return old.equivalent_plastic_strain + _flowed(old, new) / UNIAXIAL

        return [HistoryVariable("equivalent_plastic_strain", summed), *super().variables]
