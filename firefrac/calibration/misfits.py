"""Comparing a taped run with measurements.

A misfit watches the run while it is taped, and keeps the tape's variables that it depends on. From
these it gives weighted residuals, their changes in a tangent sweep, and seeds for an adjoint one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, stop_annotating

from firefrac.assembly.fields import as_function, read, total, write
from firefrac.calibration.measurements import MeasuredCurve, MeasuredField, Measurement
from firefrac.calibration.polyline import distances
from firefrac.errors import InputError, brief
from firefrac.exchange import gathered

#: How far data may lie beyond the simulated range without remark, as a share of that range.
MARGIN = 0.02
#: A misfit is far above the noise from this many errors on, if those are stated and if not.
FAR_OFF = {True: 3.0, False: 5.0}


@dataclass(frozen=True, eq=False)
class Comparison:
    """A measurement, and what one run gave for it."""

    data: Measurement
    #: The simulation minus the data, in units of the errors.
    residuals: np.ndarray
    #: For a curve, x and y at every step. For a field, an array like its `values`.
    simulated: np.ndarray

    @property
    def misfit(self) -> float:
        """The root mean square of the residuals."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def is_far_off(self) -> bool:
        return self.misfit > FAR_OFF[self.data.error is not None]

    @property
    def unreached(self) -> int:
        """The number of a curve's points that lie well beyond the simulated range."""
        if not isinstance(self.data, MeasuredCurve):
            return 0
        (x, _, x_error, _), X = self.data.usable(), self.simulated[0]
        beyond = np.maximum(X.min() - x, x - X.max())
        return int((beyond > MARGIN * np.ptp(X) + 4 * x_error).sum())


class CurveMisfit:
    def __init__(self, data: MeasuredCurve) -> None:
        self.data, self._usable = data, data.usable()
        self._rig = data.compliance, data.offset
        #: The fields on the tape that it needs.
        self.fields: list[Any] = []

    def start(self, state: Any, until: float) -> None:
        if self.data.against == "time" and not isinstance(offset := self.data.offset, str):
            _check_times(self._usable[0] - offset, state.time, until, MARGIN, 4 * self._usable[2])
        self._rows: list[tuple[Any, Any]] = []

    def observe(self, state: Any) -> None:
        against = self.data.against
        x = _taped(against, state) if callable(against) else AdjFloat(state.time).block_variable
        self._rows.append((x, _taped(self.data.probe, state)))

    @property
    def _variables(self) -> list[Any]:
        return [row[k] for k in (0, 1) for row in self._rows]

    def compare(self, values: Mapping[str, np.ndarray]) -> Comparison:
        curve = np.array([float(v.saved_output) for v in self._variables]).reshape(2, -1)
        self._compliance, offset = (values[v][0] if isinstance(v, str) else v for v in self._rig)
        curve[0] += self._compliance * curve[1] + offset
        if not np.isfinite(curve).all():
            return Comparison(self.data, np.full(len(self._usable[0]), np.nan), curve)
        residuals, self._derivative = distances(curve[0], curve[1], *self._usable)
        self._curve = curve
        return Comparison(self.data, residuals, curve)

    def changes(self) -> np.ndarray:
        x, y = np.array([float(v.tlm_value or 0) for v in self._variables]).reshape(2, -1)
        return self._derivative @ np.concatenate([x + self._compliance * y, y])

    def slope(self, name: str) -> np.ndarray:
        """The residuals' derivative with respect to an unknown of the rig."""
        y, (compliance, offset) = self._curve[1], self._rig
        x = (name == compliance) * y + (name == offset)
        return self._derivative @ np.concatenate([x, 0 * y])

    def seed(self, weights: np.ndarray) -> None:
        x, y = (weights @ self._derivative).reshape(2, -1)
        for variable, weight in zip(self._variables, [*x, *y + self._compliance * x], strict=True):
            if weight:
                variable.add_adj_output(AdjFloat(weight))


class FieldMisfit:
    """The field is interpolated linearly between the two steps around the measurement's time."""

    def __init__(self, data: MeasuredField) -> None:
        self.data = data
        self._valid, self._measured, self._errors = data.usable()
        self._sampler: _Sampler | None = None
        #: The field's variables on the tape with their shares, and the latest time and variable.
        self._terms: list[tuple[float, Any, _Sampler]] = []
        self._last: tuple[float, Any] | None = None

    @property
    def fields(self) -> list[Any]:
        return [variable for _, variable, _ in self._terms]

    def slope(self, name: str) -> np.ndarray:
        return np.zeros(len(self._measured))

    def start(self, state: Any, until: float) -> None:
        _check_times(np.array([self.data.time]), state.time, until, 1e-9, 0.0)
        self._time = np.clip(self.data.time, state.time, until)
        self._terms, self._last = [], None
        self._term(1.0, getattr(state, self.data.field).block_variable)  # refuses bad points

    def observe(self, state: Any) -> None:
        variable = getattr(state, self.data.field).block_variable
        if not self._terms and state.time >= self._time:
            variable.save_output(overwrite=False)
            share = 0.0
            if self._last is not None:
                share = (state.time - self._time) / (state.time - self._last[0])
                self._terms = [self._term(share, self._last[1])]
            self._terms.append(self._term(1 - share, variable))
        self._last = state.time, variable

    def _term(self, share: float, variable: Any) -> tuple[float, Any, "_Sampler"]:
        """In an adaptive run, each variable may be on another mesh."""
        space = variable.output.function_space()
        if self._sampler is None or self._sampler.space != space:
            self._sampler = _Sampler(variable.output, self.data, self._valid)
        return share, variable, self._sampler

    def compare(self, values: Mapping[str, np.ndarray]) -> Comparison:
        simulated = self._sample("saved_output")
        residuals = (simulated[self._valid] - self._measured) / self._errors
        return Comparison(self.data, residuals, np.where(self._valid, simulated, np.nan))

    def changes(self) -> np.ndarray:
        return self._sample("tlm_value")[self._valid] / self._errors

    def seed(self, weights: np.ndarray) -> None:
        table = np.zeros(self._valid.shape)
        table[self._valid] = weights / self._errors
        for share, variable, sampler in self._terms:
            gradient = share * sampler.transpose(table)
            variable.add_adj_output(as_function(variable.output, gradient, dual=True))

    def _sample(self, attribute: str) -> np.ndarray:
        table = np.zeros(self._valid.shape)
        for share, variable, sampler in self._terms:
            if (function := getattr(variable, attribute)) is not None:
                table += share * sampler.apply(function)
        return table


class _Sampler:
    """From a field to a table of its values at the points of a measurement, and back."""

    def __init__(self, function: fd.Function, data: MeasuredField, valid: np.ndarray) -> None:
        self.space, self._shape = function.function_space(), valid.shape
        with stop_annotating():
            self._matrix, self._rows = _sampling(function, data, valid)
        self._nodal, self._sampled = self._matrix.createVecs()

    def apply(self, function: fd.Function) -> np.ndarray:
        self._nodal.array[:] = read(function)
        self._matrix.mult(self._nodal, self._sampled)
        table = np.zeros(self._shape)
        table[self._rows] = self._sampled.array_r.reshape(-1, self._shape[1])
        return total(function.comm, table)

    def transpose(self, table: np.ndarray) -> np.ndarray:
        self._sampled.array[:] = table[self._rows].ravel()
        self._matrix.multTranspose(self._sampled, self._nodal)
        return self._nodal.array_r.copy()


def misfit_for(data: Measurement) -> CurveMisfit | FieldMisfit:
    return CurveMisfit(data) if isinstance(data, MeasuredCurve) else FieldMisfit(data)


def rig_unknowns(data: Measurement) -> list[str]:
    """The unknowns that a measurement reads itself."""
    rig = (data.compliance, data.offset) if isinstance(data, MeasuredCurve) else ()
    return [name for name in rig if isinstance(name, str)]


def _taped(probe: Any, state: Any) -> Any:
    value = probe(state)
    if not isinstance(value, AdjFloat):
        raise InputError(
            f"The probe {brief(repr(probe))} gives a {type(value).__name__} "
            "that is not on the tape, so "
            "it has no derivative. Build it by arithmetic from Reaction, PointValue, Opening, "
            "CrackLength, state.energy or assemble, without float() or NumPy."
        )
    return value.block_variable


def _check_times(times: np.ndarray, start: float, until: float, share: float, noise: Any) -> None:
    margin = share * (until - start) + noise
    if ((times < start - margin) | (times > until + margin)).any():
        raise InputError(
            f"The data span the times {times.min():g} to {times.max():g}, but the run only "
            f"{start:g} to {until:g}. Check the units, raise `until`, or cut the data."
        )


def _sampling(function: Any, data: MeasuredField, valid: np.ndarray) -> tuple[Any, np.ndarray]:
    """The matrix from nodal values to the points on this rank, and their rows in the data."""
    space = function.function_space()
    mesh, needed = space.mesh(), (space.mesh().geometric_dimension, space.block_size)
    if (given := (data.points.shape[1], data.values.shape[1])) != needed:
        raise InputError(
            f"MeasuredField has {given[0]} coordinates and {given[1]} values at each point, but "
            f"the {data.field} needs {needed[0]} and {needed[1]}. Fill a component that was not "
            "measured with NaN."
        )
    used = np.flatnonzero(valid.any(axis=1))
    cloud = fd.VertexOnlyMesh(mesh, data.points[used], missing_points_behaviour="ignore")
    numbers = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    write(numbers, used[: None if mesh.comm.rank == 0 else 0])
    scalars = fd.FunctionSpace(cloud, "DG", 0)
    rows = np.rint(read(fd.assemble(fd.interpolate(numbers, scalars)))).astype(int)
    if len(lost := np.setdiff1d(used, gathered(mesh.comm, rows))):
        raise InputError(
            f"{len(lost)} of the {len(used)} points of a MeasuredField lie outside the mesh, first "
            f"{data.points[lost[0]].tolist()} in row {lost[0]}. Check their units and origin, or "
            "set their values to NaN."
        )
    target = fd.VectorFunctionSpace(cloud, "DG", 0, dim=needed[1]) if space.shape else scalars
    return fd.assemble(fd.interpolate(fd.TrialFunction(space), target)).petscmat, rows
