"""Runs from uniform cells of 4ℓ with `adapt`, against fixed meshes that are fine enough."""

from pathlib import Path
from typing import Any

import numpy as np
from measure import run_demo
from page import Check, Section

import firefrac as ff

HOLE = """SetFactory("OpenCASCADE");
Rectangle(1) = {{0, 0, 0, 1, 1}};
Disk(2) = {{0, 0, 0, 0.25}};
BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
Physical Surface("body") = {{3}};
Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size};
"""
BEAM = """SetFactory("OpenCASCADE");
Box(1) = {{-38.1, 0, -6.35, 76.2, 25.4, 12.7}};
Box(2) = {{-0.5, -1, -15, 1, 6.08, 30}};
Rotate{{{{0, 1, 0}}, {{0, 0, 0}}, Pi/4}}{{Volume{{2}};}}
BooleanDifference(3) = {{Volume{{1}}; Delete;}}{{Volume{{2}}; Delete;}};
Physical Volume("body") = {{3}};
Field[1] = Box; Field[1].VIn = {fine}; Field[1].VOut = {size}; Field[1].Thickness = 6;
Field[1].XMin = -8; Field[1].XMax = 8; Field[1].YMin = 3; Field[1].YMax = 26;
Field[1].ZMin = -7; Field[1].ZMax = 7;
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
"""


def _meshed(script: str, output: Path, **sizes: float) -> Any:
    output.mkdir(parents=True, exist_ok=True)
    (output / "body.geo").write_text(script.format(**sizes))
    return ff.read_mesh(output / "body.geo")


def _against(quantity: str, ours: float, theirs: float, of: str, limit: float) -> Check:
    off = ours / theirs - 1
    measured, reference = f"{ours:.4g} ({off:+.1%})", f"{theirs:.4g} ({of})"
    return Check(quantity, measured, reference, f"±{limit:.0%}", abs(off) <= limit)


def _remeshing(history: ff.History) -> Check:
    share = np.abs(np.diff(history["remeshing"])).sum() / history["fracture"][-1]
    return Check("Remeshing over fracture energy", f"{share:.2%}", "", "below 1%", share < 0.01)


def surfing(output: Path, images: Path) -> Section:
    fixed, ours = (run_demo("surfing", output / f"{len(o)}", *o) for o in ([], ["--adaptive"]))
    G = [demo.history["J"][demo.steady].mean() / demo.Gc for demo in (ours, fixed)]
    text = """
## Adaptive meshes

These cases start from uniform cells of 4ℓ. Notched tension and shear and Kalthoff-Winkler are
compared where they are [timed](performance.md#adaptive-meshes). The remeshing is the sum of the
sizes of all changes in that column.

**Surfing** is `demos/surfing.py --adaptive`, with AT1 and the fixed mesh's cell size ℓ/4.
"""
    return Section([_against("G/Gc", *G, "fixed mesh", 0.02), _remeshing(ours.history)], text)


def _pulled_plate(mesh: Any, length: float, adapt: ff.Adaptive | None, output: Path) -> ff.History:
    def top(x: np.ndarray) -> np.ndarray:
        return x[1] > 1 - 1e-9

    steel = ff.Material(ff.Isotropic(E=210e3, nu=0.3), ff.AT1(Gc=2.7, length=length))
    conditions = [
        ff.Displacement(lambda x: x[0] < 1e-9, x=0),
        ff.Displacement(lambda x: x[1] < 1e-9, y=0),
        ff.Displacement(top, y=lambda t: t),
    ]
    problem = ff.Problem(mesh, steel, conditions, plane="stress", adapt=adapt)
    scheme = ff.QuasiStatic(problem, dt=lambda t: 1e-3 if t < 0.0059 else 2e-5)
    probes, history = {"force": ff.Reaction(top, "y")}, None
    while history is None or history["force"][-1] > 0.8 * history["force"].max():
        until, start = max(scheme.state.time + 2e-4, 0.007), {"overwrite": history is None}
        options = start | {"resume": history is not None, "frames": 1, "progress": False}
        history = ff.run(scheme, until, output=output, probes=probes, **options)
    return history


def hole(output: Path, images: Path) -> Section:
    length = 0.0125
    coarse, fine = (_meshed(HOLE, output, size=size * length) for size in (4, 0.5))
    ours = _pulled_plate(coarse, length, ff.Adaptive(), output / "adaptive")
    uniform = _pulled_plate(fine, length, None, output / "uniform")
    peaks = ours["force"].max(), uniform["force"].max()
    text = f"""
**The plate with a hole** has no notch. It is a quarter of a square of 2 mm with a hole of radius
20ℓ, in plane stress, with AT1 and ℓ = {length} mm. The uniform mesh has cells of ℓ/2 and follows
the circle with them, while the adaptive one starts with 8 chords and puts new nodes on the circle.
"""
    return Section(
        [_against("Cracking load in N", *peaks, "uniform", 0.02), _remeshing(ours)], text
    )


def _bent_beam(mesh: Any, adapt: ff.Adaptive | None, output: Path) -> ff.History:
    def rollers(x: np.ndarray) -> np.ndarray:
        return (x[1] < 1e-9) & (abs(abs(x[0]) - 30.48) < 1.6)

    def punch(x: np.ndarray) -> np.ndarray:
        return (x[1] > 25.39) & (abs(x[0]) < 1)

    crack = ff.Cohesive(Gc=0.13, length=1.8, strength=3.5)
    gypsum = ff.Material(ff.Isotropic(1400, 0.2), crack, split=ff.Spectral())
    supports = [
        ff.Displacement(rollers, y=0),
        ff.Displacement(lambda x: rollers(x) & (x[0] < 0) & (abs(x[2]) < 2), z=0),
        ff.Displacement(punch, x=0, z=0, y=lambda t: -t),
    ]
    scheme = ff.QuasiStatic(ff.Problem(mesh, gypsum, supports, adapt=adapt), dt=0.03)
    probes = {"force": ff.Reaction(punch, "y")}
    return ff.run(scheme, 0.18, output=output, overwrite=True, probes=probes, frames=6)


def beam(output: Path, images: Path) -> Section:
    coarse, fine = (_meshed(BEAM, output, size=a, fine=b) for a, b in ((7.2, 7.2), (3, 0.6)))
    ours = _bent_beam(coarse, ff.Adaptive(), output / "adaptive")
    fixed = _bent_beam(fine, None, output / "fixed")
    top, nodes = ours["force"].argmin(), fine.num_vertices()
    peaks = -ours["force"][top], -fixed["force"].min()
    checks = [_against("Peak force in N", *peaks, "fixed mesh", 0.03)]
    count, few = f"{ours['nodes'][top]:,.0f}", ours["nodes"][top] <= nodes / 3
    checks += [Check("Nodes at the peak", count, f"{nodes:,}", "a third", few), _remeshing(ours)]
    text = """
**The beam** is 76.2 × 25.4 × 12.7 mm, in three-point bending, with a notch that is slanted by 45°:
tetrahedra, a cohesive crack with ℓ = 1.8 mm, and the spectral split. The adaptive run has the
default size ℓ/2. For the fixed mesh, Gmsh is asked for edges of 0.6 mm in a box around the crack.
"""
    return Section(checks, text)
