"""The benchmark problems: their meshes and numbers, and their set-up in firefrac."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import firedrake as fd

import firefrac as ff

#: Dynamic branching, in SI units.
GLASS = {"E": 32e9, "nu": 0.2, "rho": 2450.0, "Gc": 3.0, "length": 5e-4, "traction": 1e6}
BRANCHING_END = 80e-6
BRANCHING_STEP = {"Explicit": 4e-8, "Staggered": 5e-8, "Monolithic": 5e-8}
#: Quasi-static notched tension, in kN and mm.
STEEL = {"E": 210.0, "nu": 0.3, "Gc": 2.7e-3, "length": 0.015}
TENSION_STEP, TENSION_STEPS = 1e-4, 66


def branching_mesh(refinement: float = 1) -> fd.MeshGeometry:
    wedge = [(0.049, 0.019), (0.1, 0.004), (0.1, 0.036), (0.049, 0.021)]
    return ff.specimens.notched_plate(
        0.1, 0.04, 0.05, size=2e-3 / refinement, fine=2.5e-4 / refinement, band=5e-4, refine=[wedge]
    )


def tension_mesh() -> fd.MeshGeometry:
    return ff.specimens.notched_plate(1, 1, 0.5, size=0.03, fine=STEEL["length"] / 4, band=0.085)


def glass(
    crack: str, split: object, length: float = GLASS["length"], **values: object
) -> ff.Material:
    numbers = GLASS | values
    return ff.Material(
        elasticity=ff.Isotropic(E=numbers["E"], nu=numbers["nu"]),
        crack=getattr(ff, crack)(Gc=numbers["Gc"], length=length),
        split=split,
        density=numbers["rho"],
    )


def branching(mesh: fd.MeshGeometry, crack: str, **values: object) -> ff.Problem:
    pull = GLASS["traction"]
    loads = [ff.Traction("top", y=pull), ff.Traction("bottom", y=-pull)]
    return ff.Problem(mesh, glass(crack, ff.Spectral(), **values), loads)


def plain(problem: ff.Problem, **keywords: object) -> ff.Problem:
    """The discrete model that the baseline solves. It has a split only where one is named."""
    material = problem.material
    material = replace(material, split=None) if material.split is ... else material
    return ff.Problem(problem.mesh, material, problem.conditions, corrections=False, **keywords)


def heated(problem: ff.Problem, conductivity: float, feedback: bool) -> ff.Problem:
    """The branching case with a warm air on one edge and a warm end, too mild to move the crack."""
    heat = ff.Heat(conductivity, 2e6, expansion=8e-6, reference=293.0, feedback=feedback)
    warmth = [ff.Convection("top", 1e4 * conductivity, 293.1), ff.Temperature("right", 293.1)]
    material = replace(problem.material, heat=heat)
    return ff.Problem(problem.mesh, material, [*problem.conditions, *warmth], plane="strain")


def tension(mesh: fd.MeshGeometry, **split: object) -> ff.Problem:
    """Time is the displacement of the top."""
    material = ff.Material(
        elasticity=ff.Isotropic(E=STEEL["E"], nu=STEEL["nu"]),
        crack=ff.AT2(Gc=STEEL["Gc"], length=STEEL["length"]),
        **split,
    )
    supports = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", y=lambda t: t)]
    return ff.Problem(mesh, material, supports)


def block_mesh(cells: int, dimension: int) -> fd.MeshGeometry:
    make = fd.SquareMesh if dimension == 2 else fd.CubeMesh
    return make(*[cells] * dimension, cells * GLASS["length"] / 2)


def block(cells: int, dimension: int, mesh: object = None) -> tuple[ff.Problem, float]:
    """A pre-stretched square or cube of any size, whose crack runs from the first step on.

    The cell size and ℓ stay as in the branching case, so the body grows with `cells`. Returns the
    problem and a stable time step.
    """
    h = GLASS["length"] / 2
    side = cells * h
    mesh = block_mesh(cells, dimension) if mesh is None else mesh
    y = fd.SpatialCoordinate(mesh)[1]
    stretch = [0, 2e-4 * y, 0][:dimension]  # three quarters of the strain at which damage starts
    crack = ff.Precrack((0, (cells // 2 + 0.5) * h), (side / 2, (cells // 2 + 0.5) * h))
    material = glass("AT1", ff.Spectral() if dimension == 2 else ff.VolDev())
    return ff.Problem(mesh, material, [crack], initial_displacement=stretch), 3e-8


_BEAM = """SetFactory("OpenCASCADE");
Box(1) = {-38.1, 0, -6.35, 76.2, 25.4, 12.7};
Box(2) = {-0.5, -1, -15, 1, 6.08, 30};
Rotate{{0, 1, 0}, {0, 0, 0}, Pi/4}{Volume{2};}
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Volume("body") = {3};
Field[1] = Box; Field[1].VIn = 0.6; Field[1].VOut = 3; Field[1].Thickness = 6;
Field[1].XMin = -8; Field[1].XMax = 8; Field[1].YMin = 3; Field[1].YMax = 26;
Field[1].ZMin = -7; Field[1].ZMax = 7;
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
"""


def slanted_beam() -> tuple[ff.Problem, Callable]:
    """Three-point bending of gypsum with a notch at 45°, in mm and N; and where the punch is."""
    with TemporaryDirectory() as folder:
        Path(folder, "beam.geo").write_text(_BEAM)
        mesh = ff.read_mesh(Path(folder, "beam.geo"))

    def rollers(x):
        return (x[1] < 1e-9) & (abs(abs(x[0]) - 30.48) < 1.6)

    def punch(x):
        return (x[1] > 25.39) & (abs(x[0]) < 1)

    crack = ff.Cohesive(Gc=0.13, length=1.8, strength=3.5)
    supports = [
        ff.Displacement(rollers, y=0),
        ff.Displacement(lambda x: rollers(x) & (x[0] < 0) & (abs(x[2]) < 2), z=0),
        ff.Displacement(punch, x=0, z=0, y=lambda t: -t),
    ]
    gypsum = ff.Material(ff.Isotropic(1400, 0.2), crack, split=ff.Spectral())
    return ff.Problem(mesh, gypsum, supports), punch


def rubber_sheet() -> ff.Problem:
    """That of the demo of tearing."""
    mesh = ff.specimens.notched_plate(1.2, 0.5, 0.35, size=0.05, fine=0.02, band=0.07)
    rubber = ff.Material(
        elasticity=ff.NeoHookean(E=1.0, nu=0.4),
        crack=ff.AT1(Gc=0.06, length=0.04, residual_stiffness=1e-5),
        viscosity=ff.KelvinVoigt(relaxation_time=2e-3),
        density=1.0,
    )
    grips = [
        ff.Displacement("bottom", x=0, y=0),
        ff.Displacement("top", x=0, y=lambda t: 0.04 * t),
        ff.Intact(["top", "bottom"]),
    ]
    return ff.Problem(mesh, rubber, grips)
