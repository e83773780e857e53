"""Supports, loads and damage conditions, as users state them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from firefrac.errors import InputError
from firefrac.problem.places import Where


@dataclass(frozen=True, eq=False)
class VectorCondition:
    """A component that is left out is free.

    A value is a number, a UFL expression, a function of the UFL scalar `t` that returns one, a
    `Periodic`, or a table: a pair (times, values), rows of (time, value), or a curve from
    `read_curve`.
    """

    where: Where
    x: Any = None
    y: Any = None
    z: Any = None

    def __post_init__(self) -> None:
        if not self.components:
            raise InputError(f"{self} gives no component. Add x=, y= or z=.")

    @property
    def components(self) -> dict[int, Any]:
        return {k: v for k, v in enumerate((self.x, self.y, self.z)) if v is not None}

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.where!r})"


class Displacement(VectorCondition):
    """Prescribes the displacement. Where supports overlap, the later one holds."""


class Velocity(VectorCondition):
    """Prescribes the velocity, from whatever displacement the nodes start with."""


class Traction(VectorCondition):
    """A force per reference area. On named points, a force per thickness at each of them."""


@dataclass(frozen=True, eq=False)
class BodyForce(VectorCondition):
    """A force per reference volume, in a region or, without `where`, everywhere."""

    where: Where | None = None  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Precrack:
    """Holds the damage at 1: `Precrack(place)`, or `Precrack((x0, y0), (x1, y1))`.

    The second form breaks every cell that the segment crosses, through the whole depth in 3D, so
    that the crack carries no load. The damage around it is relaxed before the first step.
    """

    where: Where | Sequence[float]
    end: Sequence[float] | None = None

    def __str__(self) -> str:
        return f"Precrack({self.where!r}{'' if self.end is None else f', {self.end!r}'})"


@dataclass(frozen=True, eq=False)
class Intact:
    """Holds the damage at 0."""

    where: Where

    def __str__(self) -> str:
        return f"Intact({self.where!r})"


@dataclass(frozen=True, eq=False)
class FieldCondition:
    """A condition on the `FieldVariable` with the name `field`. Values are as for a support."""

    field: str
    where: Where
    value: Any

    @property
    def components(self) -> dict[int, Any]:
        return {0: self.value}

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.field!r}, {self.where!r})"


class FieldValue(FieldCondition):
    """Prescribes a field of your own at a place. Where two overlap, the later one holds."""


class FieldFlux(FieldCondition):
    """A flux into the body, per area: ∫ value × test there is the right side of the equation."""


@dataclass(frozen=True, eq=False)
class _Named(FieldCondition):
    def __str__(self) -> str:
        return f"{type(self).__name__}({self.where!r})"


@dataclass(frozen=True, eq=False)
class Temperature(_Named, FieldValue):
    """Prescribes the temperature at a place, or everywhere if `where` is None."""

    field: str = dataclasses.field(default="temperature", init=False)


@dataclass(frozen=True, eq=False)
class HeatFlux(_Named, FieldFlux):
    """A flow of heat into the body, per area and time."""

    field: str = dataclasses.field(default="temperature", init=False)


@dataclass(frozen=True, eq=False)
class Concentration(_Named, FieldValue):
    """Prescribes the concentration at a place, or everywhere if `where` is None."""

    field: str = dataclasses.field(default="concentration", init=False)


@dataclass(frozen=True, eq=False)
class Convection:
    """A flow of heat into the body of `coefficient` × (`ambient` - θ), per area and time."""

    where: Where
    coefficient: Any
    ambient: Any
    field: ClassVar[str] = "temperature"

    @property
    def components(self) -> dict[int, Any]:
        return {0: self.ambient}

    def __str__(self) -> str:
        return f"Convection({self.where!r})"


ScalarCondition = FieldCondition | Convection
#: The conditions that hold a field or load it.
Action = VectorCondition | ScalarCondition
Condition = Action | Precrack | Intact
