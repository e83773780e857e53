"""Material parameters and their allowed ranges."""

import math
from collections.abc import Callable, Iterator
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import ufl

from firefrac.errors import InputError, brief

Expr: TypeAlias = Any
#: A number, a scalar UFL expression, a Firedrake Function (in the R space for a scalar control),
#: or a function of the local state that returns one of those.
Parameter: TypeAlias = Any
Part = TypeVar("Part")


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    includes_low: bool
    description: str
    #: What a function in place of the value gets, if not the local state: "damage" or "past".
    functions: str = ""

    def contains(self, value: float) -> bool:
        return (value >= self.low if self.includes_low else value > self.low) and value < self.high

    def excludes(self, value: Expr) -> Expr:
        """1 where an expression is outside the range, or not a number, and else 0."""
        above = (ufl.ge if self.includes_low else ufl.gt)(value, max(self.low, -1e300))
        return ufl.conditional(ufl.And(above, value < min(self.high, 1e300)), 0.0, 1.0)


POSITIVE = Range(0, math.inf, False, "positive")
NON_NEGATIVE = Range(0, math.inf, True, "zero or positive")
FINITE = Range(-math.inf, math.inf, False, "finite")


def positive(default: Any = MISSING) -> Any:
    return within(POSITIVE, default)


def non_negative(default: Any = MISSING, functions: str = "") -> Any:
    return within(replace(NON_NEGATIVE, functions=functions), default)


def within(allowed: Range, default: Any = MISSING) -> Any:
    """Declare a dataclass field as a parameter: it is checked, and changing it compiles nothing."""
    return field(default=default, metadata={"range": allowed})


def is_zero(value: Any) -> bool:
    """Whether a parameter is the plain number zero, which switches its term off."""
    return isinstance(value, Real) and value == 0


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


class Checked:
    """Base of the dataclasses that hold parameters. `Problem` checks those that are fields."""

    def __post_init__(self) -> None:
        for item in fields(self):  # type: ignore[arg-type]
            value, allowed = getattr(self, item.name), item.metadata.get("range")
            if allowed is None or (value is None and item.default is None):
                continue
            name = f"{type(self).__name__}: {item.name}"
            if isinstance(value, Real) and not isinstance(value, bool):
                if not allowed.contains(float(value)):
                    raise InputError(f"{name} must be {allowed.description}, but is {value}.")
            elif is_function(value) and not isinstance(value, type):
                continue
            elif getattr(value, "ufl_shape", None) != ():
                raise InputError(
                    f"{name} must be a number, a scalar UFL expression, a scalar Function or a "
                    f"function of the local state, but is {brief(str(value))}."
                )


def parameters(part: Any) -> Iterator[tuple[str, Parameter, Range]]:
    """The name, value and range of every parameter in a material."""
    if is_dataclass(part) and not isinstance(part, type):
        for item in fields(part):
            value = getattr(part, item.name)
            if "range" in item.metadata and value is not None and not is_function(value):
                yield f"{type(part).__name__}: {item.name}", value, item.metadata["range"]
            else:
                yield from parameters(value)


def map_parameters(part: Part, change: Callable[[Parameter], Parameter]) -> Part:
    """A copy of a material with `change` applied to every parameter."""
    if not is_dataclass(part) or isinstance(part, type):
        return part
    values = {}
    for item in fields(part):
        value = getattr(part, item.name)
        if "range" in item.metadata and value is not None and not is_function(value):
            values[item.name] = change(value)
        elif item.init:
            values[item.name] = map_parameters(value, change)
    return replace(part, **values)
