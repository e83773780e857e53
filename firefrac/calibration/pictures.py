"""The picture of a fit: a panel for each curve, each kind of measured field and each fitted one."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from firefrac.assembly import nodes
from firefrac.assembly.fields import read_local
from firefrac.calibration.measurements import MeasuredCurve, MeasuredField
from firefrac.calibration.misfits import Comparison
from firefrac.exchange import bounding_box
from firefrac.output.canvas import Canvas
from firefrac.output.parts import corner_nodes
from firefrac.output.surfaces import triangles

#: Along the longer side of a field's image.
_PIXELS = 600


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
    """Each rank paints its own cells, and all get the image."""
    mesh = function.function_space().mesh()
    corners = read_local(mesh.coordinates)[corner_nodes(mesh.coordinates.function_space())]
    means = nodes.on_cells(function).mean(axis=1)
    scale = ScalarMappable(Normalize(*bounding_box(means[:, None], mesh.comm).ravel()))
    axes.figure.colorbar(scale, ax=axes, shrink=0.7)  # which widens a scale of one value
    low, high = bounding_box(corners, mesh.comm)
    size = np.ceil(_PIXELS * (high - low) / (high - low).max()).astype(int)
    rest = np.column_stack([np.zeros(len(means)), scale.to_rgba(means)[:, :3]])
    polygons = np.dstack(
        [(corners - low) / (high - low) * size, rest[:, None] + 0 * corners[..., :1]]
    )
    canvas = Canvas(*size)
    canvas.paint(triangles(polygons))
    canvas.join(mesh.comm)
    mesh.comm.Bcast(image := canvas.image())
    axes.imshow(image, origin="lower", extent=(low[0], high[0], low[1], high[1]))
    axes.set(title=f"fitted {name}")
