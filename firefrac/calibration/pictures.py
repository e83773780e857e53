"""The picture of a fit: a panel for each curve, each kind of measured field and each fitted one."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from firefrac.assembly import nodes
from firefrac.calibration.measurements import MeasuredCurve, MeasuredField
from firefrac.calibration.misfits import Comparison


def draw(comparisons: Sequence[Comparison], fields: Mapping[str, Any]) -> Figure:
    """Collective if there are fields."""
    panels: list[Any] = []
    frames: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for comparison in comparisons:
        data = comparison.data
        if isinstance(data, MeasuredField):
            frames.setdefault(data.name or data.field, []).append(
                (data.values, comparison.simulated)
            )
        else:
            panels.append(partial(_curve, data, comparison.simulated))
    panels += [partial(_parity, name, pairs) for name, pairs in frames.items()]
    for name, function in fields.items():
        if function.function_space().mesh().geometric_dimension == 2:
            panels.append(partial(_field, name, function))
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(1.2 + 3.8 * columns, 0.4 + 3 * rows), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        panel(figure.add_subplot(rows, columns, number))
    return figure


def draw_band(
    x: np.ndarray,
    y: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    labels: tuple[Any, Any],
    data: MeasuredCurve | None,
) -> Figure:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.add_subplot()
    if data is not None:
        _measured(data, axes)
    axes.fill_between(x, low, high, color="C3", alpha=0.25, linewidth=0, zorder=2.5)
    axes.plot(x, y, color="C3", label="predicted")
    axes.set(xlabel=_label(labels[0]), ylabel=_label((data and data.name) or labels[1]))
    axes.legend()
    return figure


def _measured(data: MeasuredCurve, axes: Any) -> None:
    x, y, _, errors = data.usable()
    if data.error is not None:
        axes.vlines(x, y - errors, y + errors, color="0.85")
    axes.plot(x, y, ".", color="0.35", markersize=3, label="measured")


def _curve(data: MeasuredCurve, simulated: np.ndarray, axes: Any) -> None:
    _measured(data, axes)
    axes.plot(*simulated, color="C3", label="fitted")
    axes.set(xlabel=_label(data.against), ylabel=_label(data.name or data.probe))
    axes.legend()


def _label(probe: Any) -> str:
    """A name, with its dollar signs as they are unless Matplotlib can set it as a formula."""
    if not isinstance(probe, str):
        return getattr(probe, "__name__", type(probe).__name__).replace("<lambda>", "probe")
    try:
        for line in probe.split("\n") if "$" in probe else ():
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return probe.replace("$", r"\$")
    return probe


def _parity(name: str, pairs: list[tuple[np.ndarray, np.ndarray]], axes: Any) -> None:
    measured, fitted = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
    axes.plot(measured, fitted, ".", color="0.35", markersize=2)
    axes.axline((np.nanmean(fitted),) * 2, slope=1, color="C3", linewidth=1)
    axes.set(xlabel=f"measured {_label(name)}", ylabel=f"fitted {_label(name)}")
    axes.locator_params(nbins=5)


def _field(name: str, function: Any, axes: Any) -> None:
    mesh = function.function_space().mesh()

    def on_cells(f: Any) -> np.ndarray:
        return np.concatenate(mesh.comm.allgather(nodes.on_cells(f)))

    corners = on_cells(mesh.coordinates)
    offsets = corners - corners.mean(axis=1, keepdims=True)
    around = np.argsort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    cells = PolyCollection(
        list(np.take_along_axis(corners, around[..., None], axis=1)),
        array=on_cells(function).mean(axis=1),
        edgecolors="face",
        linewidths=0.2,
    )
    axes.add_collection(cells)
    axes.autoscale(tight=True)
    axes.set(aspect="equal", title=f"fitted {name}")
    axes.figure.colorbar(cells, ax=axes, shrink=0.7)
