"""Runs that are stored half-way in tests/data, in each format since the first release's.

As a script, it stores them in the folder that it is given. The samples were made on two ranks.
"""

import sys
from pathlib import Path

import firedrake as fd
import released_runs
from bodies import adaptive_bar

import firefrac as ff
from firefrac.output import checkpoint_folders

HALF, UNTIL = 1.25, 2.0


def gauss_points():
    material = ff.Material(
        released_runs.SOLID, plasticity=ff.Plasticity(deviatoric_yield=0.01, hardening=0.2)
    )
    return ff.QuasiStatic(released_runs.bar(material, quadrature=2), dt=0.25)


RUNS = {
    "explicit": released_runs.explicit,
    "adaptive": lambda: ff.QuasiStatic(adaptive_bar(**released_runs.PLAIN), dt=1 / 16),
    "gauss_points": gauss_points,
}


def advance(scheme, until, **options):
    probes = {"force": ff.Reaction(2, "x")}
    return ff.run(scheme, until, probes=probes, frames=1, progress=False, **options)


GAUGE = ff.PointValue("displacement", (1, 0.25), "x")


def follow(folder, until, control=lambda state: GAUGE(state), order=1, comm=fd.COMM_WORLD):
    """A square between two grips that move alike, of which the first in this `order` is dead."""
    loads = [ff.Displacement(side, x=0.01) for side in (1, 2)][::order]
    conditions = [ff.Displacement(3, y=0), *loads]
    mesh, material = fd.UnitSquareMesh(2, 2, comm=comm), ff.Material(released_runs.SOLID)
    scheme = ff.PathFollowing(ff.Problem(mesh, material, conditions), 0.005, control, dead=loads[0])
    return ff.run(scheme, until, output=folder, resume=bool(folder), frames=1, progress=False)


def calibration(folder, **options):
    """The stiffness of each cell, which is 3 throughout."""

    def model(mesh, E):
        return ff.QuasiStatic(released_runs.bar(ff.Material(ff.Isotropic(E, 0.0)), mesh), dt=0.5)

    mesh = fd.RectangleMesh(6, 3, 1, 0.5)
    data = ff.MeasuredCurve([0.5, 1.0], [0.0225, 0.045], ff.Reaction(2, "x"))
    start = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1.0)
    experiment, unknowns = ff.Experiment(model, mesh, data, until=1.0), ff.Unknown(start, 0.1, 10.0)
    return ff.calibrate(experiment, {"E": unknowns}, output=folder, progress=False, **options)


if __name__ == "__main__":
    parent = Path(sys.argv[1])
    for name, make in RUNS.items():
        advance(make(), HALF, output=parent / name)
    calibration(parent / "calibration", max_runs=2)
    if fd.COMM_WORLD.rank == 0:
        for name in RUNS:
            folder = parent / name / "checkpoints"
            checkpoint_folders.remove(folder, checkpoint_folders.listed(folder)[:1])
        for picture in parent.rglob("*.png"):
            picture.unlink()
