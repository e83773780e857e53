"""Pictures of frames and histories. They need no screen and leave pyplot's state alone."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from firefrac.errors import InputError, ResultWarning
from firefrac.output.frames import Frame
from firefrac.output.history import History

_LEDGER = ("work", "kinetic", "elastic", "fracture", "dissipated", "numerical")
_RARE = ("jump", "remeshing", "thermal_work", "chemical_work")
#: The faces of a tetrahedron and of a hexahedron, in VTK's numbering of the corners.
_FACES = {
    4: [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
#: In 3D, cells with a mean damage above this share of the highest are drawn as the crack. A fixed
#: level would hide a cohesive crack, which has lost much of its strength at a small damage.
_CRACKED = 0.5
#: Colours that stand out from those of the damage.
_MARKS = ("tab:blue", "tab:green", "tab:cyan", "tab:gray")


def scalar(frame: Frame, name: str, component: str | None) -> np.ndarray:
    """A component of a field, such as "y" or "xy", or else its magnitude."""
    values = frame[name]
    rank = values.ndim - 1
    if component is None:
        return np.linalg.norm(values.reshape(len(values), -1), axis=1) if rank else values
    letters = "xyz"[: values.shape[-1]] if rank else ""
    known = [a + b for a in letters for b in letters] if rank == 2 else list(letters)
    if component not in known:
        choices = f"Choose from {known}, or leave it out." if known else "Leave it out."
        raise InputError(f"The field {name!r} has no component {component!r}. {choices}")
    return values.reshape(len(values), -1)[:, known.index(component)]


def positions(frame: Frame, deformed: float) -> np.ndarray:
    """The points, moved by the displacement times `deformed`."""
    return frame.points + deformed * frame["displacement"]


def new_axes(frame: Frame) -> Any:
    """Axes in a new figure whose shape suits the body."""
    extent = np.ptp(frame.points, axis=0)
    ratio = extent[1] / extent[0] if len(extent) == 2 else 0.8
    size = (np.clip(5.5 / ratio + 1.5, 4, 8), np.clip(6.3 * ratio + 1, 2.4, 6))
    figure = Figure(figsize=size, layout="constrained")
    return figure.add_subplot(projection="3d" if len(extent) == 3 else None)


def colours(name: str, low: float, high: float, exact: bool) -> ScalarMappable:
    """The colour scale between two limits. Unless they are exact, it is centred on a zero."""
    if low < 0 < high:
        if not exact:
            low, high = min(low, -high), max(high, -low)
        return ScalarMappable(Normalize(low, high), colormaps["RdBu_r"])
    limits = Normalize(low, high if high > low else low + (abs(low) or 1))
    return ScalarMappable(limits, colormaps["magma_r" if name == "damage" else "viridis"])


def draw_field(
    axes: Any, frame: Frame, name: str, component: str | None, deformed: float, scale: Any
) -> None:
    """Draw a field on existing axes, in the colours of `scale`."""
    values, points, cells = scalar(frame, name, component), positions(frame, deformed), frame.cells
    if points.shape[1] == 2:
        triangles = np.vstack([cells[:, [0, k, k + 1]] for k in range(1, cells.shape[1] - 1)])
        style = {"shading": "gouraud", "cmap": scale.cmap, "norm": scale.norm}
        axes.tripcolor(*points.T, values, triangles=triangles, **style)
        axes.set_aspect("equal")
    else:
        _draw_solid(axes, frame, points, values, scale, see_through=name == "damage")
    label = name.replace("_", " ") + (f" {component}" if component else "")
    axes.set_title(f"{label} at t = {frame.time:.4g}")


def draw_mesh(axes: Any, frame: Frame, deformed: float) -> None:
    """Draw the cells' edges over the damage. Short edges get thin lines, or they would hide it."""
    points, cells, scale = positions(frame, deformed), frame.cells, colours("damage", 0, 1, True)
    if points.shape[1] == 2:
        draw_field(axes, frame, "damage", None, deformed, scale)
        edges = np.stack([cells, np.roll(cells, 1, axis=1)], axis=2).reshape(-1, 2)
        lines = points[np.unique(np.sort(edges), axis=0)]
        lengths = np.linalg.norm(lines[:, 0] - lines[:, 1], axis=1) / np.ptp(points, axis=0).max()
        widths = np.clip(40 * lengths, 0.04, 0.4)
        axes.add_collection(LineCollection(list(lines), colors="tab:blue", linewidths=widths))
    else:
        _draw_solid(axes, frame, points, frame["damage"], scale, see_through=False)
        axes.collections[-1].set(edgecolor="tab:blue", linewidth=0.15)
    axes.set_title(f"{len(cells):,} cells at t = {frame.time:.4g}")


def mark_warnings(
    axes: Any, frame: Frame, deformed: float, warnings: Sequence[ResultWarning]
) -> None:
    """Ring the place of each warning, and name them all below the picture."""
    style = {"markersize": 18, "markerfacecolor": "none", "markeredgewidth": 2, "clip_on": False}
    handles = []
    for warning, colour in zip(warnings, itertools.cycle(_MARKS), strict=False):
        point = np.empty((frame.points.shape[1], 0))
        if warning.place is not None:
            nearest = np.linalg.norm(frame.points - warning.place, axis=1).argmin()
            point = (warning.place + deformed * frame["displacement"][nearest])[:, None]
        marker = "" if warning.place is None else "o"
        label = f"warning: {warning.kind}, t = {warning.time:.4g}"
        handles += axes.plot(
            *point, marker=marker, linestyle="", color=colour, label=label, zorder=9, **style
        )
    if handles:
        axes.figure.legend(handles=handles, loc="outside lower center", markerscale=0.5)


def _draw_solid(
    axes: Any, frame: Frame, points: np.ndarray, values: np.ndarray, scale: Any, see_through: bool
) -> None:
    """Draw the body's edges, and its surface or else the cracked cells inside it."""
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    if axes.name != "3d":
        raise InputError("A 3D field needs axes that were made with projection='3d'.")
    # Join the pieces of a parallel run. The sides of a slit are joined only while they touch.
    _, first, same = np.unique(
        np.hstack([frame.points, points]), axis=0, return_index=True, return_inverse=True
    )
    cells = first[same.ravel()][frame.cells]
    faces = _surface(cells)
    edges = points[_sharp_edges(faces, frame.points)]
    if see_through:
        faces = _surface(cells[values[cells].mean(axis=1) > _CRACKED * values.max()])
    if len(faces):
        rgb = scale.to_rgba(values[faces].mean(axis=1))[:, :3]
        light = np.abs(_normals(faces, points) @ [0.3, -0.5, 0.81])[:, None]
        rgb = 0.8 * rgb + 0.2 * light
        axes.add_collection3d(Poly3DCollection(points[faces], facecolors=rgb, edgecolors=rgb))
    if see_through and len(edges):
        axes.add_collection3d(Line3DCollection(edges, colors="0.4", linewidths=0.8))
    frame_axes(axes, points.min(axis=0), points.max(axis=0))
    axes.grid(False)
    axes.locator_params(nbins=3)
    axes.set(xlabel="x", ylabel="y", zlabel="z")


def frame_axes(axes: Any, low: np.ndarray, high: np.ndarray) -> None:
    """Show exactly the box between two corners."""
    axes.set(**{f"{letter}lim": pair for letter, *pair in zip("xyz", low, high, strict=False)})
    if len(low) == 3:
        axes.set_box_aspect(high - low, zoom=0.9)


def _surface(cells: np.ndarray) -> np.ndarray:
    """The faces that belong to one cell only."""
    table = np.array(_FACES[cells.shape[1]])
    faces = cells[:, table].reshape(-1, table.shape[1])
    _, first, count = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    return faces[first[count == 1]]


def _normals(faces: np.ndarray, points: np.ndarray) -> np.ndarray:
    a, b, c = (points[faces[:, corner]] for corner in range(3))
    normals = np.cross(b - a, c - a)
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def _sharp_edges(faces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The edges at which a surface turns by more than about 35 degrees."""
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2))
    order = np.lexsort(edges.T)
    edges, normals = edges[order], _normals(faces, points)[order // faces.shape[1]]
    shared = (edges[1:] == edges[:-1]).all(axis=1)
    return edges[1:][shared & (np.abs((normals[1:] * normals[:-1]).sum(axis=1)) < 0.82)]


def draw_curves(axes: Any, history: History, names: Sequence[str], against: str) -> None:
    """Draw columns against another one. Their names are shown as they are, never as formulas."""
    for name in (*names, against):
        if name not in history:
            raise InputError(f"The history has no column {name!r}. Choose from {list(history)}.")
    lines = [axes.plot(history[against], history[name])[0] for name in names]
    axes.set_xlabel(against, parse_math=False)
    if len(names) == 1:
        axes.set_ylabel(names[0], parse_math=False)
    else:
        for text, name in zip(axes.legend(lines, ["-"] * len(names)).texts, names, strict=True):
            text.set(text=name, parse_math=False)
    axes.grid(alpha=0.3)


def ledger_figure(history: History) -> Figure:
    """The energies over time, and below them what is missing from their balance."""
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    energies, balance = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    rare = [name for name in _RARE if name in history and history[name].any()]
    draw_curves(energies, history, [*_LEDGER, *rare], "time")
    energies.set(xlabel="", ylabel="energy")
    draw_curves(balance, history, ["imbalance"], "time")
    return figure


def panels_figure(history: History, pairs: Sequence[tuple[str, str]]) -> Figure:
    """For each pair of columns, the first against the second."""
    across = math.ceil(math.sqrt(len(pairs) / 3))
    down = math.ceil(len(pairs) / across)
    figure = Figure(figsize=(2 + 4.5 * across, max(4.5, 1.5 + 2 * down)), layout="constrained")
    for index, (name, against) in enumerate(pairs, start=1):
        draw_curves(figure.add_subplot(down, across, index), history, [name], against)
    return figure
