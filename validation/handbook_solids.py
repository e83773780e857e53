"""Bodies without a crack that have a known answer. Each function returns ours and that one."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.optimize import brentq
from scipy.special import erfcx

import firefrac as ff

SOLID = ff.Isotropic(1.0, 0.3)
RING = """SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 8};
Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};
Transfinite Curve{1} = 9; Transfinite Curve{2} = 17;
Physical Curve("rim") = {2}; Physical Surface("body") = {1};
"""
CAVITY = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {8, 0, 0};
Point(4) = {8, 8, 0}; Point(5) = {0, 8, 0}; Point(6) = {0, 1, 0};
Line(1) = {2, 3}; Line(2) = {3, 4}; Line(3) = {4, 5}; Line(4) = {5, 6}; Circle(5) = {6, 1, 2};
Curve Loop(1) = {1:5}; Plane Surface(1) = {1}; Transfinite Curve{5} = 4;
Physical Curve("equator") = {1}; Physical Curve("top") = {3}; Physical Surface("body") = {1};
"""


def _first_damage(problem: ff.Problem, dt: float) -> float:
    """The middle of the step in which the first node is damaged."""
    scheme = ff.QuasiStatic(problem, dt)
    return next(s.time for s in scheme.steps(500 * dt) if s.damage.dat.data_ro.max() > 0) - dt / 2


def _last(scheme: Any, until: float, probe: Any) -> float:
    return ff.run(scheme, until, probes={"it": probe}, progress=False)["it"][-1]


def hole() -> tuple[float, float]:
    """Lamé's disc, pulled all round: the hoop stress at its hole is 128/63 of the pull."""
    with TemporaryDirectory() as folder:
        (file := Path(folder, "ring.geo")).write_text(RING)
        mesh = ff.read_mesh(file)
    material = ff.Material(SOLID, ff.AT1(8 / 3 * 0.03, 0.03))  # of the strength 1
    conditions = [ff.Spring("rim", x=1e-5, y=1e-5), ff.Pressure("rim", lambda t: -t)]
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    return _first_damage(problem, 0.005), 63 / 128


def quench() -> tuple[float, float]:
    """The edge of a sheet that is held along it bears Eα times the fall of its temperature.

    That fall is known for a half plane in a bath. The values are those at our time and the right.
    """
    film, bath, length = 0.1, 2.5, 1.0
    material = ff.Material(SOLID, ff.AT1(8 / 3, length), heat=ff.Heat(1.0, 1.0, expansion=1.0))
    conditions = [
        ff.Displacement([1, 2], x=0),
        ff.Displacement(3, y=0),
        ff.Convection(4, film, -bath),
    ]
    mesh = fd.RectangleMesh(2, 8, 16, 64)
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())

    def fall(time: float) -> float:
        return bath * (1 - erfcx(film * time**0.5))

    return fall(_first_damage(problem, brentq(lambda t: fall(t) - 1, 0, 1e4) / 100)), 1.0


def swinging() -> tuple[float, float]:
    """Timoshenko's cantilever, under a load that rises over three of its periods."""
    L, force = 6.0, 1e-5
    rise = 3 * 2 * np.pi * L**2 * 12**0.5 / 3.516
    conditions = [
        ff.Displacement(1, x=0, y=0),
        ff.Traction(2, y=lambda t: force * ufl.sin(np.pi / 2 * t / rise) ** 2),
    ]
    material = ff.Material(SOLID, ff.AT1(Gc=1e-3, length=0.04), density=1.0)
    mesh = fd.RectangleMesh(12, 2, L, 1)
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    tip = ff.PointValue("displacement", (L, 0.5), "y")
    return _last(ff.Staggered(problem, rise / 150), rise, tip) / force, 4 * L**3 + 1.2 * 2.6 * L


def bar() -> tuple[float, float]:
    material = ff.Material(ff.Isotropic(30e3, 0.35), ff.Cohesive(0.1, 5.0, strength=3.0))
    grips = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Displacement(2, x=lambda t: t)]
    problem = ff.Problem(fd.RectangleMesh(20, 4, 50, 10), material, grips)
    probes = {"force": ff.Reaction(2, "x")}
    history = ff.run(ff.QuasiStatic(problem), 0.006, probes=probes, progress=False)
    return history["force"].max() / 10, 3.0


def punch() -> tuple[float, float]:
    metal = ff.Material(ff.Isotropic(1000.0, 0.3), plasticity=ff.Plasticity(uniaxial_yield=1.0))
    conditions = [
        ff.Displacement([1, 2], x=0),
        ff.Displacement(3, x=0, y=0),
        ff.Displacement(lambda x: (x[1] > 2 - 1e-9) & (x[0] < 0.5 + 1e-9), y=lambda t: -t),
    ]
    scheme = ff.QuasiStatic(ff.Problem(fd.RectangleMesh(16, 16, 2, 2), metal, conditions), 0.005)
    return _last(scheme, 0.1, ff.Reaction(3, "y")), 0.5 * (2 + np.pi) / 3**0.5


def limit_load() -> tuple[float, float]:
    """Ewing and Richards' slip-line load in plane strain. The usual 1.455 η B b σ_y is 8% lower.

    Soft springs spread the pins' forces over their bearings.
    """
    W, a, limit = 50.0, 25.0, 400.0
    share = (2.702 + 4.599 * (a / W) ** 2) ** 0.5 - 1 - 1.702 * a / W
    steel = ff.Material(ff.Isotropic(210e3, 0.3), plasticity=ff.Plasticity(uniaxial_yield=limit))
    conditions = [
        ff.Spring("bearing_upper", x=1.0, y=10.0, anchor={"y": lambda t: t}),
        ff.Spring("bearing_lower", x=1.0, y=10.0),
    ]
    problem = ff.Problem(ff.specimens.compact_tension(W, a, size=2, fine=1), steel, conditions)
    force = _last(ff.QuasiStatic(problem, 1.5), 30, ff.Reaction("bearing_upper", "y"))
    return force, 2 / 3**0.5 * share * W * limit


def bending() -> tuple[float, float]:
    mesh, nu = fd.RectangleMesh(80, 8, 10, 1), 0.499
    conditions = [
        ff.Displacement(1, x=0),
        ff.Displacement(lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.5) < 1e-9), y=0),
        ff.Traction(2, x=1e-3 * (1 - 2 * fd.SpatialCoordinate(mesh)[1])),
    ]
    scheme = ff.QuasiStatic(ff.Problem(mesh, ff.Material(ff.Isotropic(1.0, nu)), conditions), 1.0)
    return _last(scheme, 1, ff.PointValue("displacement", (10, 0.5), "y")), 0.1 * (1 - nu**2)


def hydrogen() -> tuple[float, float]:
    """At rest, the concentration in a sealed body is a multiple of exp(drift × mean stress)."""
    drift, mesh = 2000 / (8314 * 300), fd.RectangleMesh(16, 16, 1, 1)
    iron = ff.Material(ff.Isotropic(210e3, 0.3), diffusant=ff.Diffusant(0.0127, drift=drift))
    conditions = [
        ff.Displacement(1, x=0),
        ff.Displacement(lambda x: (x[0] < 1e-9) & (x[1] < 1e-9), y=0),
        ff.Traction(2, x=2400 * (fd.SpatialCoordinate(mesh)[1] - 0.5)),
    ]
    problem = ff.Problem(mesh, iron, conditions, plane="stress", initial_concentration=1.0)
    top, bottom = (ff.PointValue("concentration", (0.5, y)) for y in (1, 0))
    ratio = _last(ff.QuasiStatic(problem, 200), 2000, lambda state: top(state) / bottom(state))
    return np.log(ratio), 800 * drift


def sphere() -> tuple[float, float]:
    """Hill's limit pressure of a hollow sphere, 2σ_y ln(b/a)."""
    mesh = fd.RectangleMesh(4, 12, 2.5, np.pi / 2, originX=1)
    radius, angle = mesh.coordinates.dat.data.T.copy()
    mesh.coordinates.dat.data[:] = (radius * np.array([np.cos(angle), np.sin(angle)])).T.round(14)
    metal = ff.Material(ff.Isotropic(1000.0, 0.3), plasticity=ff.Plasticity(uniaxial_yield=1.0))
    conditions = [ff.Displacement(3, y=0), ff.Pressure(1, 1.0)]
    problem = ff.Problem(mesh, metal, conditions, plane="axisymmetric")
    scheme = ff.PathFollowing(problem, 0.004, ff.PointValue("displacement", (1, 0), "x"))
    return ff.run(scheme, 0.04, progress=False)["load_factor"][-1], 2 * np.log(2.5)


def cavity() -> tuple[float, float]:
    """A spherical cavity raises a tension by (27 - 15ν)/(14 - 10ν) at its equator."""
    with TemporaryDirectory() as folder:
        (file := Path(folder, "cavity.geo")).write_text(CAVITY)
        mesh = ff.read_mesh(file)
    crack = ff.Cohesive(1.0, 0.1, strength=1.0, criterion=ff.Rankine())
    conditions = [ff.Displacement("equator", y=0), ff.Traction("top", y=lambda t: t)]
    material = ff.Material(SOLID, crack)
    problem = ff.Problem(mesh, material, conditions, plane="axisymmetric", adapt=ff.Adaptive())
    return _first_damage(problem, 0.005), 11 / 22.5
