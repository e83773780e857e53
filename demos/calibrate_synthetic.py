"""Recovering stiffness, toughness and strength

A notched concrete plate is pulled apart. The "measurements" are its force against the opening of
the notch, and one frame of displacements as image correlation would give it. They come from a finer
mesh than the one that is fitted, and carry 1% noise. Each parameter starts off by a factor of two.
Units: mm, N, MPa.
"""

import argparse

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse mesh and a few runs")
parser.add_argument("--output", default="calibrate_synthetic", metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
parser.add_argument("--resume", action="store_true", help="continue an interrupted calibration")
parser.add_argument("--same-mesh", action="store_true", help="make the data on the fitted mesh")
args = parser.parse_args()

length, cell, steps = (8.0, 4.0, 8) if args.quick else (4.0, 0.8, 24)
refinement = 1 if args.same_mesh else 1.6
truth = {"E": 30e3, "Gc": 0.1, "strength": 3.0}


def plate(fine):
    return ff.specimens.notched_plate(40, 40, 20, size=4 * cell, fine=fine, band=3.5 * length)


# The forward model builds a scheme from a mesh and the parameters. It takes plain numbers as
# readily as the Functions that `calibrate` passes to it.
def model(mesh, E, Gc, strength):
    concrete = ff.Material(
        ff.Isotropic(E=E, nu=0.2), ff.Cohesive(Gc=Gc, length=length, strength=strength)
    )
    supports = [
        ff.Displacement("bottom", x=0, y=0),
        ff.Displacement("top", x=0, y=lambda t: 0.04 * t**2),  # short steps up to the peak
    ]
    problem = ff.Problem(mesh, concrete, supports, plane="stress", thickness=20)
    return ff.QuasiStatic(problem, dt=1 / steps, tolerance=1e-6)


force = ff.Reaction("top", "y")
opening = ff.Opening("mouth_lower", "mouth_upper", "y")

# The virtual test. The camera takes its frame early, while much of the strain is still elastic.
random = np.random.default_rng(1)
points = random.uniform(1, 39, (200, 2))
scheme = model(plate(cell / refinement), **truth)
curve = [(opening(state), force(state)) for state in scheme.steps(until=0.25)]
frame = fd.PointEvaluator(scheme.problem.mesh, points).evaluate(scheme.state.displacement)
curve += [(opening(state), force(state)) for state in scheme.steps(until=1.0)]
openings, forces = np.transpose(curve[:-1])  # the model must reach beyond the data


def with_noise(values):
    """The values with errors of 1% of the largest, and the size of those errors."""
    error = 0.01 * np.abs(values).max()
    return values + random.normal(0, error, values.shape), error


# The testing machine samples more often than the simulation steps.
sampled = np.interp(np.linspace(0, len(openings) - 1, 300), range(len(openings)), openings)
forces, force_error = with_noise(np.interp(sampled, openings, forces))
frame, frame_error = with_noise(frame)
data = [
    ff.MeasuredCurve(sampled, forces, force, against=opening, error=force_error, name="force [N]"),
    ff.MeasuredField(points, frame, time=0.25, error=frame_error, name="displacement [mm]"),
]

# The calibration. It prints each run and a report, and draws fit.png in the output folder.
unknowns = {
    "E": ff.Unknown(60e3, lower=10e3, upper=100e3),
    "Gc": ff.Unknown(0.05, lower=0.02, upper=0.5),
    "strength": ff.Unknown(6.0, lower=1.0, upper=7.0),
}
fit = ff.calibrate(
    ff.Experiment(model, plate(cell), data, until=1.0),
    unknowns,
    output=args.output,
    overwrite=args.overwrite,
    resume=args.resume,
    max_runs=8 if args.quick else 40,
)
for name, value in truth.items():
    PETSc.Sys.Print(f"{name} is off by {fit.values[name] / value - 1:+.1%}")
