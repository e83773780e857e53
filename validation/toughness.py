"""The toughness of a running crack on each kind of mesh, and how straight it runs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from handbook_cracks import CRACKS, SOLID
from page import Check, Section

import firefrac as ff

#: Half the strip's height, and its length. ℓ is 1.
TOP, LENGTH = 10.0, 70.0


def _rows(h: float, even: float = 3.0) -> np.ndarray:
    """From 0 to the top: `h` apart as far as `even`, and then ever further."""
    points = [*np.arange(0, even + 1e-9, h)]
    while points[-1] < TOP:
        points.append(points[-1] + (h := 1.25 * h))
    return np.interp(points, [0, even, points[-1]], [0, even, TOP])


def _plane(h: float = 0.5, even: float = 3.0, half: bool = False, **cells: Any) -> Any:
    y = _rows(h, even)
    y = y if half else np.append(-y[:0:-1], y)
    return fd.TensorRectangleMesh(np.arange(0, LENGTH + h / 2, h), y, **cells)


def _solid(hexahedral: bool) -> Any:
    y = np.append(-(y := _rows(0.5))[:0:-1], y)
    mesh = fd.BoxMesh(round(2 * LENGTH), len(y) - 1, 1, LENGTH, len(y) - 1, 0.5, hexahedral)
    heights = mesh.coordinates.dat.data[:, 1]
    heights[:] = y[np.rint(heights).astype(int)]
    return mesh


def _from_gmsh() -> Any:
    mesh = ff.specimens.notched_plate(LENGTH, 2 * TOP, 0, size=0.5)
    mesh.coordinates.dat.data[:, 1] -= TOP
    return mesh


MESHES: dict[str, Callable[[], Any]] = {
    "triangles": _plane,
    "crossed triangles": partial(_plane, diagonal="crossed"),
    "Gmsh's triangles": _from_gmsh,
    "quadrilaterals": partial(_plane, quadrilateral=True),
    "graded quadrilaterals": partial(_plane, 0.4, 0.4, quadrilateral=True),
    "half, on a plane of symmetry": partial(_plane, half=True),
    "tetrahedra": partial(_solid, False),
    "hexahedra": partial(_solid, True),
}


def _release(mesh: Any, crack: str) -> float:
    """G/Gc, as the square of the factor on grips that give G = Gc."""
    points = mesh.coordinates.dat.data_ro
    is_half, depth = points[:, 1].min() > -1e-9, np.ptp(points[:, 2]) if points.shape[1] > 2 else 1
    stretch = (0.91 / TOP) ** 0.5 * fd.SpatialCoordinate(mesh)[1]
    conditions: list[Any] = [ff.Displacement(lambda x: abs(x[1]) > TOP - 1e-6, x=0, y=stretch)]
    if is_half:
        conditions.append(ff.Displacement(lambda x: (x[1] < 1e-9) & (x[0] > 19.99), y=0))
    else:
        conditions.append(ff.Precrack((0, 0.01), (20, 0.01)))
    solid = SOLID
    if points.shape[1] > 2:  # plane strain, with the moduli that plane stress has
        conditions.append(ff.Displacement([5, 6], z=0))
        solid = ff.Isotropic(1.6 / 1.3**2, 0.3 / 1.3)
    problem = ff.Problem(mesh, ff.Material(solid, CRACKS[crack]), conditions, plane="stress")
    growth = 1.03 * depth / (1 + is_half)
    scheme = ff.PathFollowing(problem, growth, tolerance=1e-4)
    return (ff.run(scheme, 16 * growth, progress=False)["load_factor"][6:] ** 2).mean()


def _drift(tilt: float) -> float:
    """How far the tip has left its line after 33ℓ, if the first mesh's rows are tilted."""
    mesh = fd.RectangleMesh(20, 20, 80, 80)
    x, y = mesh.coordinates.dat.data.T
    y += np.tan(np.radians(tilt)) * (x - 40) * (1 - (y / 40 - 1) ** 2)
    grips = [ff.Displacement(3, x=0, y=-5.0), ff.Displacement(4, x=0, y=5.0)]
    conditions = [*grips, ff.Precrack((0, 40), (20, 40))]
    material = ff.Material(SOLID, CRACKS["AT1"])
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    history = ff.run(
        ff.PathFollowing(problem, 2.0, tolerance=1e-5),
        60,
        probes={axis: ff.CrackTip(axis) for axis in "xy"},
        stop=lambda h: h["x"][-1] > 53,
        progress=False,
    )
    return abs(history["y"][-3:].mean() - 40)


def case(output: Path, images: Path) -> Section:
    checks = []
    for name, mesh in MESHES.items():
        found = [_release(mesh(), crack) for crack in ("AT1", "Cohesive")]
        met = max(abs(G - 1) for G in found) <= 0.02
        checks.append(Check(f"G/Gc, {name}", "{:.3f}; {:.3f}".format(*found), "1", "±2%", met))
        print(checks[-1], flush=True)
    coarse, fine = (_release(_plane(h), "AT2") for h in (0.5, 0.2))
    met = abs(coarse / fine - 1) <= 0.02
    checks.append(Check("G/Gc, `AT2`", f"{coarse:.3f}", f"{fine:.3f} at ℓ/5", "±2%", met))
    drifts = [_drift(tilt) for tilt in (-6, 3, 11)]
    measured = ", ".join(f"{drift:.1f}ℓ" for drift in drifts)
    checks.append(Check("Drift of a straight crack", measured, "0", "1ℓ", max(drifts) <= 1))
    text = """
## The toughness and the direction on each mesh

A crack runs along a strip between two clamps that are 20ℓ apart. Its energy release rate G follows
from their displacement alone. The cells on its path are ℓ/2 wide. Each row has `AT1` first and then
`Cohesive`. `AT2` has damage across all of the strip, so it is compared with finer cells.

The drift is that of a crack which should run straight for 33ℓ through an adaptive mesh. The rows of
the first mesh are tilted against it by −6°, 3° and 11°.
"""
    return Section(checks, text)
