"""Supports, loads and damage conditions, as users state them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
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
    """A force per reference area. On named points, a force per thickness at each of them.

    In axial symmetry a point is a ring, and the force is that on the whole of it.
    """


@dataclass(frozen=True, eq=False)
class BodyForce(VectorCondition):
    """A force per reference volume, in a region or, without `where`, everywhere."""

    where: Where | None = None  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Pressure:
    """A force per area that pushes on the material, along the normal of the undeformed boundary."""

    where: Where
    value: Any

    @property
    def components(self) -> dict[int, Any]:
        return {0: self.value}

    def __str__(self) -> str:
        return f"Pressure({self.where!r})"


@dataclass(frozen=True, eq=False)
class CrackPressure:
    """A fluid in all cracks: either its pressure `value`, or the `volume` that has been injected.

    With a volume, `QuasiStatic` finds the pressure, as `state.crack_pressure`.
    """

    value: Any = None
    _: KW_ONLY
    volume: Any = None
    where: ClassVar[None] = None

    def __post_init__(self) -> None:
        if (self.value is None) == (self.volume is None):
            raise InputError(
                "CrackPressure takes a pressure or a volume=. The two cannot hold together, since "
                "either settles the other."
            )

    def __str__(self) -> str:
        return "CrackPressure"


@dataclass(frozen=True, eq=False)
class Spring(VectorCondition):
    """A stiffness per area along each axis. On named points it is shared out as a `Traction` is.

    `anchor` moves the springs' far ends, as in ``Spring("top", y=k, anchor={"y": lambda t: t})``.
    """

    _: KW_ONLY
    anchor: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        axes = ["xyz"[axis] for axis in self.components]
        if not (isinstance(self.anchor, Mapping) and set(self.anchor) <= set(axes)):
            raise InputError(
                f"{self}: anchor must be a dict from axes that have a stiffness to their motion, "
                f'such as {{"{axes[0]}": lambda t: 0.1 * t}}.'
            )


@dataclass(frozen=True, eq=False)
class Absorbing:
    """Dashpots matched to the material, through which waves leave the body."""

    where: Where

    def __str__(self) -> str:
        return f"Absorbing({self.where!r})"


@dataclass(frozen=True, eq=False)
class Contact(VectorCondition):
    """A rigid tool without friction, which pushes along one axis and never pulls.

    The one component is the tool's displacement. The tool is flat, and just touches the place at
    first; or it is round, with a `radius` and a `centre`. `gap` moves it away from the body, and
    may vary in space to give it any shape. `side` is "+" if the tool lies beyond the body along
    the axis, and "-" if before it; by default it is the side that the place faces.
    """

    _: KW_ONLY
    radius: float | None = None
    centre: Sequence[float | None] | None = None
    gap: Any = 0
    side: str | None = None

    def __post_init__(self) -> None:
        if len(self.components) != 1:
            raise InputError(f"{self} pushes along one axis. Give one of x=, y= and z=; 0 at rest.")
        if self.side not in (None, "+", "-"):
            raise InputError(f'{self}: side is {self.side!r}, but must be "+" or "-".')
        is_round = isinstance(self.radius, Real) and 0 < float(self.radius) < math.inf
        if (self.radius is not None or self.centre is not None) and not (
            is_round and hasattr(self.centre, "__len__")
        ):
            raise InputError(f"{self}: a round tool needs a positive radius and its centre (x, y).")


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
Mechanical = VectorCondition | Pressure | CrackPressure | Absorbing
Action = Mechanical | ScalarCondition
Condition = Action | Precrack | Intact
