"""Cracked bodies with a known answer. Each function returns our value and the handbook's.

Unless it says otherwise, E, Gc and ℓ are 1, so that a crack in plane stress starts at K = 1.
"""

from typing import Any

import firedrake as fd
import numpy as np
from scipy.integrate import quad

import firefrac as ff

SOLID = ff.Isotropic(1.0, 0.3)
CRACKS = {
    "AT1": ff.AT1(1.0, 1.0),
    "AT2": ff.AT2(1.0, 1.0),
    "Cohesive": ff.Cohesive(1.0, 1.0, strength=0.53),
}


def _peak(problem: ff.Problem, growth: float = 0.25) -> float:
    """The highest factor on the loads, in steps of some crack `growth`."""
    scheme = ff.PathFollowing(problem, growth)
    history = ff.run(
        scheme,
        400 * growth,
        stop=lambda h: h["load_factor"][-1] < 0.98 * h["load_factor"].max(),
        progress=False,
    )
    return history["load_factor"].max()


def compact() -> tuple[float, float]:
    """ASTM E399, in N and mm."""
    W, B, E, K, x = 50.0, 25.0, 210e3, 60 * 1000**0.5, 0.5
    shape = (2 + x) / (1 - x) ** 1.5 * np.polyval([-5.6, 14.72, -13.32, 4.64, 0.886], x)
    steel = ff.Material(ff.Isotropic(E, 0.3), ff.AT1(K**2 * 0.91 / E, 0.5))
    conditions = [
        ff.Displacement("pin_upper", x=0, y=lambda t: t),
        ff.Displacement("pin_lower", x=0, y=0),
        ff.Intact(lambda x: abs(x[1]) > 5),
    ]
    mesh = ff.specimens.compact_tension(W, x * W, size=2)
    problem = ff.Problem(mesh, steel, conditions, thickness=B, adapt=ff.Adaptive())
    history = ff.run(
        ff.QuasiStatic(problem),
        until=1,
        probes={"P": ff.Reaction("pin_upper", "y")},
        stop=lambda h: h["P"][-1] < 0.9 * h["P"].max(),
        progress=False,
    )
    return history["P"].max() / 1000, K * B * W**0.5 / shape / 1000


def edge(a: float, crack: str = "AT1", slit: bool = True) -> tuple[float, float]:
    """A long strip in tension with a/W = ½, for which K = 2.826 σ√(πa)."""
    W = 2 * a
    conditions: list[Any] = [
        ff.Traction("top", y=1.0),
        ff.Traction("bottom", y=-1.0),
        ff.Displacement("bottom_right", x=0, y=0),
        ff.Displacement("top_right", x=0),
    ]
    conditions += [] if slit else [ff.Precrack((0, 2 * W), (a, 2 * W))]
    mesh = ff.specimens.notched_plate(W, 4 * W, a * slit, size=W / 6)
    material = ff.Material(SOLID, CRACKS[crack])
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    return _peak(problem), 1 / (2.826 * (np.pi * a) ** 0.5)


def _graded(end: float, fine: float) -> np.ndarray:
    """Points from 0 to the `end`: ℓ/2 apart as far as `fine`, and then ever further."""
    points, step = [*np.arange(0, fine + 0.25, 0.5)], 0.5
    while points[-1] < end:
        points.append(points[-1] + (step := 1.1 * step))
    return np.interp(points, [0, fine, points[-1]], [0, fine, end])


def centre() -> tuple[float, float]:
    """Feddersen's K = σ√(πa sec(πa/W)), on a fixed mesh with two planes of symmetry."""
    a, half = 25.0, 62.5
    x = np.append(a - _graded(a, 2)[:0:-1], a + _graded(half - a, 5))
    mesh = fd.TensorRectangleMesh(x, _graded(4 * half, 2), quadrilateral=True)
    conditions = [
        ff.Displacement(1, x=0),
        ff.Displacement(lambda x: (x[1] < 1e-9) & (x[0] > a - 1e-9), y=0),
        ff.Traction(4, y=1.0),
    ]
    problem = ff.Problem(mesh, ff.Material(SOLID, CRACKS["AT1"]), conditions, plane="stress")
    return _peak(problem, 0.125), (np.cos(np.pi * a / (2 * half)) / (np.pi * a)) ** 0.5


def penny() -> tuple[float, float]:
    """Sneddon's K = 2σ√(a/π), in a cylinder of the radius 10a."""
    a, R = 30.0, 300.0
    conditions = [
        ff.Displacement(3, y=0),
        ff.Traction(4, y=1.0),
        ff.Precrack((0, R), (a, R)),
    ]
    material = ff.Material(SOLID, CRACKS["AT1"])
    mesh = fd.RectangleMesh(6, 12, R, 2 * R)
    problem = ff.Problem(mesh, material, conditions, plane="axisymmetric", adapt=ff.Adaptive())
    return _peak(problem, 2 * np.pi * a / 4), (np.pi / (4 * 0.91 * a)) ** 0.5


def strip(crack: str) -> tuple[float, float]:
    """Between clamps a height H apart, G = E e² H/(2(1 - ν²)) at any length of the crack."""
    H = 30.0
    u = (0.91 * H / 2) ** 0.5
    conditions = [ff.Displacement("top", x=0, y=u), ff.Displacement("bottom", x=0, y=-u)]
    mesh = ff.specimens.notched_plate(5 * H, H, 1.5 * H, size=4.0)
    material = ff.Material(SOLID, CRACKS[crack])
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    history = ff.run(ff.PathFollowing(problem, 1.5, tolerance=1e-4), 24, progress=False)
    return (history["load_factor"][5:] ** 2).mean(), 1.0


def cantilever() -> tuple[float, float]:
    """Timoshenko's beam, and the compliance that Tada's K of a crack under bending adds."""
    L, a, at = 6.0, 0.3, 1.01

    def release(x: float) -> float:
        angle = np.pi * x / 2
        shape = (np.tan(angle) / angle) ** 0.5 * (0.923 + 0.199 * (1 - np.sin(angle)) ** 4)
        return (6 * (L - at) * shape / np.cos(angle)) ** 2 * np.pi * x

    conditions = [
        ff.Displacement(1, x=0, y=0),
        ff.Traction(2, y=lambda t: t),
        ff.Precrack((at, 0), (at, a)),
    ]
    material = ff.Material(SOLID, ff.AT1(Gc=1e-3, length=0.04))
    mesh = fd.RectangleMesh(12, 2, L, 1)
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    probes = {"u": ff.PointValue("displacement", (L, 0.5), "y")}
    history = ff.run(ff.QuasiStatic(problem, dt=4e-5), 4e-5, probes=probes, progress=False)
    return history["u"][-1] / 4e-5, 4 * L**3 + 1.2 * 2.6 * L + 2 * quad(release, 0, a)[0]


def double_edge() -> tuple[float, float]:
    """Tada's formula for two edge cracks, in plane strain. Half the strip is meshed."""
    a, b = 40.0, 100.0
    shape = np.polyval([-0.19, 0.471, -0.205, -0.561, 1.122], a / b) / (1 - a / b) ** 0.5
    conditions = [
        ff.Displacement(2, x=0),
        ff.Displacement(3, y=0),
        ff.Traction(4, y=1.0),
        ff.Precrack((0, 310), (a, 310)),
    ]
    material = ff.Material(ff.Isotropic(1 - 0.33**2, 0.33), CRACKS["AT1"])
    problem = ff.Problem(fd.RectangleMesh(5, 30, b, 600), material, conditions, adapt=ff.Adaptive())
    return _peak(problem, 0.1), 1 / (shape * (np.pi * a) ** 0.5)


def bent() -> tuple[float, float]:
    """Brown and Srawley's formula for an edge crack under pure bending, in plane strain."""
    a, W = 35.0, 100.0
    shape = np.polyval([14.0, -13.08, 7.33, -1.4, 1.122], a / W)
    mesh = ff.specimens.notched_plate(W, 4 * W, a, size=20)
    stress = 1 - 2 * fd.SpatialCoordinate(mesh)[0] / W
    conditions = [
        ff.Traction("top", y=stress),
        ff.Traction("bottom", y=-stress),
        ff.Displacement("bottom_right", x=0, y=0),
        ff.Displacement("top_right", x=0),
    ]
    material = ff.Material(ff.Isotropic(1 - 0.37**2, 0.37), CRACKS["AT1"])
    problem = ff.Problem(mesh, material, conditions, adapt=ff.Adaptive())
    return _peak(problem, 0.1), 1 / (shape * (np.pi * a) ** 0.5)
