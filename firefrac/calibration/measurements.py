"""Measured data, as users state them."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from firefrac.errors import InputError, brief

Probe = Callable[[Any], float]

#: The error that is assumed if none is given, as a share of the largest measured value.
DEFAULT_ERROR = 0.01
_FIELDS = ("displacement", "velocity", "damage")


@dataclass(frozen=True, eq=False)
class MeasuredCurve:
    """Values `y` of a `probe`, measured at the values `x` of time or of the probe `against`.

    The points may come in any order, and those with a NaN are left out. `error` and `x_error` are
    the standard deviations of y and x: numbers, or one for each point.

    A test rig adds `compliance` × y + `offset` to a measured displacement x. Each is a number, or
    the name of an unknown.
    """

    x: Any
    y: Any
    probe: Probe
    _: KW_ONLY
    against: Probe | str = "time"
    error: Any = None
    x_error: Any = 0.0
    name: str | None = None
    compliance: float | str = 0.0
    offset: float | str = 0.0

    def __post_init__(self) -> None:
        x, y = _keep(self, "x"), _keep(self, "y")
        if x.ndim != 1 or x.shape != y.shape:
            raise InputError(
                f"MeasuredCurve: x and y must be columns of one length, but have the shapes "
                f"{x.shape} and {y.shape}."
            )
        if not callable(self.probe) or not (callable(self.against) or self.against == "time"):
            raise InputError(
                'MeasuredCurve takes x, y and a probe such as ff.Reaction("top", "y"). `against` '
                'is "time" or another probe.'
            )
        for value in (self.compliance, self.offset):
            if not (isinstance(value, str) or (isinstance(value, Real) and np.isfinite(value))):
                raise InputError(
                    "MeasuredCurve: compliance and offset are numbers, or the names of unknowns, "
                    f"not {brief(repr(value))}."
                )
        if self.compliance and not callable(self.against):
            raise InputError("MeasuredCurve: a compliance needs a displacement as `against`.")
        self.usable()

    def usable(self) -> tuple[np.ndarray, ...]:
        """x, y and their errors, at the points that have values."""
        valid = np.isfinite(self.x) & np.isfinite(self.y)
        error = _errors(self, self.y, valid)
        return self.x[valid], self.y[valid], _spread(self, "x_error", valid, zero=True), error


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """A field's `values` at scattered `points` of the undeformed body, at one `time`.

    There is a row for each point, and a column for each component. A NaN marks a value that was
    not measured. `error` is their standard deviation: a number, or an array that fits `values`.
    """

    points: Any
    values: Any
    time: float
    _: KW_ONLY
    field: str = "displacement"
    error: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        points, values = _keep(self, "points", table=True), _keep(self, "values", table=True)
        if points.ndim != 2 or values.ndim != 2 or len(points) != len(values):
            raise InputError(
                "MeasuredField: points and values need one row for each point, but have the "
                f"shapes {points.shape} and {values.shape}."
            )
        if self.field not in _FIELDS:
            raise InputError(f"MeasuredField has no field {self.field!r}. Choose from {_FIELDS}.")
        if not (isinstance(self.time, Real) and np.isfinite(float(self.time))):
            raise InputError(
                f"MeasuredField: time must be one number, not {brief(repr(self.time))}."
            )
        if self.error is not None and _keep(self, "error").shape == (len(points),):
            _keep(self, "error", table=True)
        self.usable()

    def usable(self) -> tuple[np.ndarray, ...]:
        """Which values were measured, those values, and their errors."""
        valid = np.isfinite(self.values) & np.isfinite(self.points).all(axis=1, keepdims=True)
        return valid, self.values[valid], _errors(self, self.values, valid)


Measurement = MeasuredCurve | MeasuredField


def _keep(data: Measurement, name: str, table: bool = False) -> np.ndarray:
    """Replace an attribute by an array of its own."""
    try:
        array = np.array(getattr(data, name), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{type(data).__name__}: {name} must be an array of numbers.") from None
    array = array[:, None] if table and array.ndim == 1 else array
    object.__setattr__(data, name, array)
    return array


def _errors(data: Measurement, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    if not valid.any():
        raise InputError(f"{type(data).__name__} holds no point with finite values.")
    if data.error is not None:
        return _spread(data, "error", valid)
    if not values[valid].any():
        raise InputError(f"{type(data).__name__}: all values are zero. Give their `error`.")
    return np.full(valid.sum(), DEFAULT_ERROR * np.abs(values[valid]).max())


def _spread(data: Measurement, name: str, valid: np.ndarray, zero: bool = False) -> np.ndarray:
    given = _keep(data, name)
    try:
        errors = np.broadcast_to(given, valid.shape)[valid]
    except ValueError:
        errors = np.array([np.nan])
    if not (np.isfinite(errors) & (errors >= 0 if zero else errors > 0)).all():
        raise InputError(
            f"{type(data).__name__}: {name} must be {'zero or ' * zero}positive and finite: a "
            f"number, or an array that fits the shape {valid.shape}."
        )
    return errors
