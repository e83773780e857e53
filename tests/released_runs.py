"""Runs that a release has stored in tests/data, half-way. As a script, it stores them again.

`PLAIN` has the keywords that resuming them asks for.
"""

import shutil
import sys
from pathlib import Path

import firedrake as fd
import ufl

import firefrac as ff

SOLID, HALF, UNTIL = ff.Isotropic(1.0, 0.25), 1.0, 2.0
PLAIN = {"corrections": False, "degree": 1}


def bar(material, mesh=None, extra=(), **keywords):
    mesh = mesh or fd.RectangleMesh(6, 3, 1, 0.5)
    rest = {"y": 0, "z": 0} if mesh.geometric_dimension == 3 else {"y": 0}
    grips = [ff.Displacement(1, x=0, **rest), ff.Displacement(2, x=lambda t: 0.03 * t, **rest)]
    return ff.Problem(mesh, material, [*grips, *extra], **PLAIN | keywords)


def explicit():
    """With a field, a table, a pre-crack and a threshold that is a function."""
    mesh = fd.RectangleMesh(6, 3, 1, 0.5)
    x = fd.SpatialCoordinate(mesh)[0]
    Gc = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1e-3 * (1 + x))
    crack = ff.AT1(Gc, 0.3, threshold=ff.ModeMixity(1e-5, 2e-5))
    density = ufl.conditional(x < 0.4, 1.0, 2.0)
    extra = [ff.Precrack((0.54, 0), (0.54, 0.12)), ff.Traction(4, y=[(0, 0), (2, 1e-3)])]
    material = ff.Material(SOLID, crack, ff.Spectral(), density=density)
    return ff.Explicit(bar(material, mesh, extra), dt=0.05)


def plastic_sheet():
    material = ff.Material(SOLID, plasticity=ff.Plasticity(deviatoric_yield=0.01, hardening=0.2))
    return ff.QuasiStatic(bar(material, plane="stress"), dt=0.25)


def viscous_sheet():
    material = ff.Material(SOLID, viscosity=ff.KelvinVoigt(shear=0.01), density=1.0)
    return ff.Monolithic(bar(material, plane="stress"), dt=0.25)


def plastic_hexahedra():
    mesh = fd.BoxMesh(2, 1, 1, 1, 0.5, 0.5, hexahedral=True)
    x = mesh.coordinates.dat.data
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * x[:, 1] * x[:, 2]
    material = ff.Material(
        SOLID, density=1.0, plasticity=ff.Plasticity(deviatoric_yield=0.01, hardening=0.2)
    )
    return ff.Explicit(bar(material, mesh), dt=0.125)


RUNS = {f.__name__: f for f in (explicit, plastic_sheet, viscous_sheet, plastic_hexahedra)}


def advance(name, until, **options):
    probes = {"force": ff.Reaction(2, "x")}
    return ff.run(RUNS[name](), until, probes=probes, frames=1, progress=False, **options)


def calibration(folder, **options):
    def model(mesh, E):
        return ff.QuasiStatic(bar(ff.Material(ff.Isotropic(E, 0.0)), mesh), dt=0.5)

    data = ff.MeasuredCurve([0.5, 1.0], [0.0225, 0.045], ff.Reaction(2, "x"))
    experiment = ff.Experiment(model, fd.RectangleMesh(6, 3, 1, 0.5), data, until=1.0)
    unknowns = {"E": ff.Unknown(1.0, 0.1, 10.0)}
    return ff.calibrate(experiment, unknowns, output=folder, progress=False, **options)


if __name__ == "__main__":
    parent = Path(sys.argv[1])
    for name in RUNS:
        advance(name, HALF, output=parent / name)
        shutil.rmtree(min((parent / name).glob("checkpoints/*")))
    calibration(parent / "calibration", max_runs=2)
    for picture in parent.rglob("*.png"):
        picture.unlink()
