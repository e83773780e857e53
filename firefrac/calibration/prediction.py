"""What a fitted model says about another experiment, and how sure that is."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.calibration.experiment import built
from firefrac.calibration.measurements import MeasuredCurve, Probe
from firefrac.errors import ConvergenceError, InputError, ResultWarning
from firefrac.parallel import Ranks
from firefrac.run import run


@dataclass(frozen=True, eq=False)
class Prediction:
    """A curve at the fitted values, and the band of those at the ends of the fit's ranges."""

    #: The curve, and the band's edges at each of its points.
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    low: np.ndarray = field(repr=False)
    high: np.ndarray = field(repr=False)
    #: The y that is farthest from zero, and the lowest and the highest of that in any run.
    peak: float
    peak_range: tuple[float, float]
    #: The reasons not to believe it.
    warnings: list[ResultWarning]
    _labels: tuple[Any, Any] = field(repr=False)
    _comm: Any = field(repr=False)
    _fitted: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, data: MeasuredCurve | None = None
    ) -> Any:
        """Draw the curve and its band. Collective; returns the figure.

        Any measured `data` are drawn less their rig's compliance and offset.
        """
        from firefrac.calibration.pictures import draw_band
        from firefrac.output.results import save_figure

        if data is not None:
            data = self._without_rig(data)
        figure = draw_band(self.x, self.y, self.low, self.high, self._labels, data)
        with Ranks(self._comm) as ranks:
            ranks.on_root(lambda: bool(save_figure(figure, path)))
        return figure

    def _without_rig(self, data: Any) -> MeasuredCurve:
        if not isinstance(data, MeasuredCurve):
            raise InputError("`data` must be an ff.MeasuredCurve(x, y, probe).")
        compliance, offset = rig = [self._fitted.get(v, v) for v in (data.compliance, data.offset)]  # type: ignore[arg-type]
        if missing := [name for name in rig if isinstance(name, str)]:
            raise InputError(f"The data name {missing[0]!r}, which was not fitted. Give a number.")
        return replace(data, x=data.x - compliance * data.y - offset)


def predicted(
    model: Callable[..., Any],
    mesh: Any,
    cases: Sequence[Mapping[str, Any]],
    probes: tuple[Probe | str, Probe],
    until: float,
    doubts: Sequence[ResultWarning],
) -> Prediction:
    """The first of the `cases` has the fitted values."""
    against, probe = probes
    if not callable(probe) or not (callable(against) or against == "time"):
        raise InputError('predict needs a probe, and `against` is "time" or another probe.')
    columns = {"y": probe} | ({"x": against} if callable(against) else {})
    found = {doubt.kind: doubt for doubt in doubts}
    curves: list[tuple[np.ndarray, ...]] = []
    for values in cases:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResultWarning)
                scheme = built(model, mesh, {k: _on(mesh, k, v) for k, v in values.items()})
                history = run(scheme, until, probes=columns, progress=False)
        except (ConvergenceError, InputError) as error:
            if not curves:
                raise
            message = f"The band is too narrow, since a run at the end of a range fails: {error}"
            found["failed run"] = ResultWarning(message, kind="failed run")
            continue
        found = {warning.kind: warning for warning in history.warnings} | found
        curves.append((history["time"], history["x" if "x" in columns else "time"], history["y"]))
    peaks = [float(y[np.abs(y).argmax()]) for _, _, y in curves]
    (x, y, low, high), extremes = _band(curves), (min(peaks), max(peaks))
    return Prediction(x, y, low, high, peaks[0], extremes, [*found.values()], probes, mesh.comm)


def _on(mesh: Any, name: str, value: Any) -> fd.Function:
    if isinstance(value, float):
        return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value, name=name)
    if value.function_space().mesh() is not mesh:
        raise InputError(f"The field {name} was fitted on another mesh. Predict on that one.")
    return value.copy(deepcopy=True)


def _band(curves: Sequence[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """The runs are compared at equal x, or at equal times if any x turns back."""
    sign = np.sign(curves[0][1][-1] - curves[0][1][0])
    steady = all((sign * np.diff(x) > 0).all() for _, x, _ in curves)
    ways = [sign * x if steady else time for time, x, _ in curves]
    marks = np.unique(np.concatenate(ways))
    marks = marks[(ways[0][0] <= marks) & (marks <= ways[0][-1])]
    ys = [np.interp(marks, w, c[2], np.nan, np.nan) for w, c in zip(ways, curves, strict=True)]
    return np.interp(marks, ways[0], curves[0][1]), ys[0], np.nanmin(ys, 0), np.nanmax(ys, 0)
