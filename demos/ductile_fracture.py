"""A metal yields, necks and tears.

A flat specimen of an aluminium alloy is pulled slowly. It yields at 250 MPa and hardens along a
curve, so it stretches evenly. The plastic work drives the damage, which lowers the flow stress. The
flow then gathers in a slanted neck, in which the sheet thins, and the neck tears. Units are mm, N
and MPa.
"""

import argparse
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import ufl

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/ductile_fracture"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

gauge, width, thickness = 30.0, 10.0, 2.0
length, h, dt = (1.5, 1.0, 0.15) if args.quick else (0.75, 1 / 3, 0.04)
mesh = fd.RectangleMesh(round(gauge / h), round(width / h), gauge, width)
# The sides are waisted by 3%, as on a real specimen, so that it fails in the middle.
x, y = mesh.coordinates.dat.data.T
y[:] = (y - width / 2) * (1 + 0.03 * (2 * x / gauge - 1) ** 2)


def flow_curve(strain):
    """Voce's law. A measured table (plastic strains, true stresses) would do as well."""
    return 350 - 100 * ufl.exp(-25 * strain)


# Damage starts once the plastic work has reached 3Gc/(16ℓ), here 30 MPa.
alloy = ff.Material(
    ff.Isotropic(E=70e3, nu=0.33),
    ff.AT1(Gc=160 * length, length=length),
    plasticity=ff.IsotropicHardening(flow_curve, degradation=lambda d: (1 - d) ** 2, drive=1.0),
)
grips = [
    ff.Displacement(1, x=0),
    ff.Displacement(2, x=lambda t: t),
    ff.Displacement(lambda x: (x[0] < 1e-9) & (abs(x[1]) < h / 4), y=0),
]
problem = ff.Problem(mesh, alloy, grips, plane="stress", thickness=thickness)
history = ff.run(
    ff.QuasiStatic(problem, dt=lambda t: min(dt, 0.03 + t / 4), tolerance=1e-5),
    until=4.0,
    output=args.output,
    overwrite=args.overwrite,
    probes={"force": ff.Reaction(2, "x")},
    frames=1000,
)

strain, stress = history["time"] / gauge, history["force"] / (width * thickness)
if mesh.comm.rank == 0:
    results = ff.load_results(args.output)
    necked = results.frame(history["time"][np.flatnonzero(stress > 0.3 * stress.max())[-1]])
    thinning = -necked["plastic_strain"][:, 2, 2]
    along, across = necked.points[thinning > 0.6 * thinning.max()].T
    angle = np.degrees(np.arctan2(1, abs(np.polyfit(across, along, 1)[0])))
    print(f"It bears {stress.max():.0f} MPa, at a strain of {strain[stress.argmax()]:.1%}.")
    print(f"The neck has thinned by {thinning.max():.0%}, the rest by {np.median(thinning):.0%}.")
    print(f"The neck lies at {angle:.0f}° to the load. Hill's theory of sheets gives 54.7°.")

    figure, axes = plt.subplot_mosaic("ab;ac", figsize=(11, 4.5), layout="constrained")
    axes["a"].plot(100 * strain, stress)
    axes["a"].set(xlabel="strain [%]", ylabel="stress [MPa]")
    results.plot_field("plastic_strain", "zz", time=necked.time, axes=axes["b"], deformed=1)
    results.plot_field("damage", axes=axes["c"], deformed=1)
    figure.savefig(args.output / "ductile_fracture.png", dpi=90)
