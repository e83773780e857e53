"""Fitting a concrete beam

A half-notched beam of 175 × 50 × 50 mm bends on a span of 125 mm. Young's modulus, the fracture
energy and the tensile strength are fitted to its load against the opening of the notch's mouth.

`--data FILE` names a table with three columns: the opening in mm, and the lowest and the highest
load of the tested beams in N. The geometry is that of Grégoire, Rojas-Solano and Pijaudier-Cabot
(2013). Without `--data`, a simulation stands in for the measurements. Units: mm, N, MPa.
"""

import argparse

import numpy as np
from firedrake.petsc import PETSc

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--data", metavar="FILE", help="opening, lowest load, highest load")
parser.add_argument("--quick", action="store_true", help="a coarse mesh and a few runs")
parser.add_argument("--output", default="calibrate_beam", metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
parser.add_argument("--resume", action="store_true", help="continue an interrupted calibration")
args = parser.parse_args()

length, size, fine, steps = (8.0, 20.0, 5.0, 8) if args.quick else (2.5, 6.0, 1.0, 28)
mesh = ff.specimens.notched_beam(
    175, 50, 25, span=125, notch_width=2, size=size, fine=fine, band=5 * length
)


# The forward model: a cohesive crack with Cornelissen's softening curve for concrete.
def beam(mesh, E, Gc, strength):
    crack = ff.Cohesive(Gc=Gc, length=length, strength=strength, softening="cornelissen")
    concrete = ff.Material(ff.Isotropic(E=E, nu=0.2), crack, split=ff.Spectral())
    supports = [
        ff.Displacement("support_left", x=0, y=0),
        ff.Displacement("support_right", y=0),
        ff.Displacement("load", y=lambda t: -0.15 * t**2),  # short steps up to the peak
    ]
    problem = ff.Problem(mesh, concrete, supports, plane="stress", thickness=50)
    return ff.QuasiStatic(problem, dt=1 / steps, tolerance=1e-6)


reaction = ff.Reaction("load", "y")
opening = ff.Opening("mouth_left", "mouth_right", "x")


def load(state):
    return -reaction(state)


# The measured band, or a band of ±12% around a simulation, read by a noisy clip gauge.
if args.data:
    table = ff.read_curve(args.data)
    openings, lowest, highest = table[0], table[1], table[2]
else:
    scheme = beam(mesh, E=35e3, Gc=0.09, strength=3.3)
    test = ff.run(scheme, 1.0, probes={"opening": opening, "load": load}, progress=False)
    openings = np.linspace(0, 0.2, 500)
    loads = np.interp(openings, test["opening"], test["load"])
    lowest, highest = 0.88 * loads - 10, 1.12 * loads + 10
    openings += np.random.default_rng(1).normal(0, 2e-4, len(openings))

# Fit the middle of the band, and count a miss in half widths of the band. The openings need not
# be in order: the simulated curve is read at each of them.
middle, half_width = (highest + lowest) / 2, (highest - lowest) / 2
band = ff.MeasuredCurve(openings, middle, load, against=opening, error=half_width, name="load [N]")
unknowns = {
    "E": ff.Unknown(30e3, lower=15e3, upper=60e3),
    "Gc": ff.Unknown(0.06, lower=0.03, upper=0.3),
    "strength": ff.Unknown(4.0, lower=1.5, upper=6.0),
}
fit = ff.calibrate(
    ff.Experiment(beam, mesh, band, until=1.0),
    unknowns,
    output=args.output,
    overwrite=args.overwrite,
    resume=args.resume,
    max_runs=3 if args.quick else 30,
)

# So a residual between -1 and 1 is inside the band. Weigh each by the range that it stands for.
measured = band.usable()[0]
order = np.argsort(measured)
x, position = measured[order], fit.comparisons[0].residuals[order]
inside = np.trapezoid(1.0 * (np.abs(position) <= 1), x) / np.ptp(x)
PETSc.Sys.Print(f"The fitted curve is inside the band over {inside:.1%} of the opening range.")
