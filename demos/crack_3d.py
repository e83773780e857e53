"""A crack that twists in three dimensions.

A bar with a slanted edge notch is pulled apart. The notch is loaded in opening and in tearing at
once, so the crack twists as it grows, and turns to face the load. Nothing in the script depends
on the number of ranks; run it as

    mpiexec -n 2 python demos/crack_3d.py

and open `fields.pvd` in ParaView for a contour of the damage. Units are SI.
"""

import argparse
from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/crack_3d"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

# Any Firedrake mesh will do. This one is 16 × 10 × 16 mm, with the tags 5 and 6 at its ends in z.
length, h = (1.2e-3, 1e-3) if args.quick else (8e-4, 4e-4)
width, depth, height = 0.016, 0.010, 0.016
mesh = fd.BoxMesh(*(round(side / h) for side in (width, depth, height)), width, depth, height)

glass = ff.Material(
    elasticity=ff.Isotropic(E=32e9, nu=0.2),
    crack=ff.AT1(Gc=3.0, length=length),
    split=ff.VolDev(),
    density=2450,
)


# A place can be a function of the coordinates. The notch is 4 mm deep and slanted by 30°, and thick
# enough to hold whole cells, so that it carries no load.
def notch(x: Any) -> Any:
    above = x[2] - height / 2 - np.tan(np.radians(30)) * (x[1] - depth / 2)
    return (abs(above) < 1.01 * h) & (x[0] < 0.004 + h / 2)


# The ends move apart, gently at first.
speed = 0.04
conditions = [
    ff.Precrack(notch),
    ff.Velocity(5, x=0, y=0, z=[(0, 0), (4e-6, -speed)]),
    ff.Velocity(6, x=0, y=0, z=[(0, 0), (4e-6, speed)]),
    ff.Intact([5, 6]),
]
problem = ff.Problem(mesh, glass, conditions)

# Probes give the same number on every rank.
probes = {"force": ff.Reaction(6, "z"), "area": ff.CrackLength(), "front": ff.CrackTip("x")}
history = ff.run(
    ff.Explicit(problem),
    until=45e-6,
    output=args.output,
    overwrite=args.overwrite,
    probes=probes,
    frames=3 if args.quick else 15,
)

# One rank reads the whole last frame back, and fits the slant of the broken nodes in each section.
if mesh.comm.rank == 0:
    results = ff.load_results(args.output)
    frame = results.frame()
    x, y, z = np.unique(frame.points[frame["damage"] > 0.9], axis=0).T
    sections = [at for at in np.unique(x) if np.ptp(y[x == at]) > depth / 2]
    slopes = [np.polyfit(y[x == at], z[x == at], 1)[0] for at in sections]
    slants = np.degrees(np.arctan(slopes))
    print(f"The slant goes from {slants[0]:.0f}° to {slants[-1]:.0f}°.")

    figure = plt.figure(figsize=(9.5, 4.2), layout="constrained")
    results.plot_field("damage", axes=figure.add_subplot(121, projection="3d"), colorbar=False)
    axes = figure.add_subplot(122, xlabel="x [mm]", ylabel="slant of the crack [°]")
    axes.plot(np.array(sections) * 1e3, slants, marker=".")
    axes.grid(alpha=0.3)
    figure.savefig(args.output / "crack_3d.png", dpi=100)
