"""Degradation functions g(d), with g(0) = 1 and g(1) = 0. Any function of the damage will do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import ufl

from firefrac.errors import InputError
from firefrac.materials.parameters import Checked, Expr, Parameter, Range, positive, within

Degradation: TypeAlias = Callable[[Expr], Expr]


def linear(d: Expr) -> Expr:
    return 1 - d


def quadratic(d: Expr) -> Expr:
    return (1 - d) ** 2


def intact_power(d: Expr, exponent: float) -> Expr:
    """(1 - d)^p, also where rounding has put d just above 1."""
    if exponent == int(exponent):
        return (1 - d) ** int(exponent)
    return ufl.max_value(1 - d, 1e-30) ** exponent


@dataclass(frozen=True)
class CubicDegradation(Checked):
    """(3 - s)(1 - d)² - (2 - s)(1 - d)³, with the `slope` s = -g′(0).

    A small slope keeps the response nearly linear up to the peak.
    """

    slope: Parameter = within(Range(0, 3, False, "above 0 and below 3"), 0.1)

    def __call__(self, d: Expr) -> Expr:
        return (3 - self.slope) * (1 - d) ** 2 - (2 - self.slope) * (1 - d) ** 3


@dataclass(frozen=True)
class ExponentialDegradation(Checked):
    """(1 - exp(-k (1 - d)ⁿ))/(1 - exp(-k)), with the `rate` k and the `exponent` n ≥ 2."""

    rate: Parameter = positive()
    exponent: float = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.exponent >= 2:
            raise InputError(f"ExponentialDegradation: exponent is {self.exponent}; use 2 or more.")

    def __call__(self, d: Expr) -> Expr:
        intact = intact_power(d, self.exponent)
        return (1 - ufl.exp(-self.rate * intact)) / (1 - ufl.exp(-self.rate))
