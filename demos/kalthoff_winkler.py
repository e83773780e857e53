"""The Kalthoff-Winkler impact test.

A projectile hits the edge of a steel plate between two slits. The pressure wave shears their tips,
and in the experiment a brittle crack leaves each at about 70° to the slit. The demo models the
upper half of the plate. It shows a prescribed velocity given as a table, a symmetry condition, and
how to measure a crack's direction. Units are SI.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/kalthoff_winkler"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

# The half plate is 100 × 100 mm. The fine zone holds every direction from 60° to 78°, so that it
# does not choose the crack's path.
length, h, far = (1e-3, 5e-4, 1e-3) if args.quick else (2e-4, 1e-4, 1e-3)
notch = (0.05, 0.025)
fan = [(0.0485, 0.024), (0.0515, 0.024), (0.095, 0.1), (0.065, 0.1)]
mesh = ff.specimens.notched_plate(0.1, 0.1, notch[0], y=notch[1], size=far, fine=h, refine=[fan])

# The split keeps the compressed side of the tip from breaking.
steel = ff.Material(
    elasticity=ff.Isotropic(E=190e9, nu=0.3),
    crack=ff.AT1(Gc=22.13e3, length=length),
    split=ff.Spectral(),
    density=8000,
)

# The struck edge reaches 16.5 m/s in 1 µs. A table is constant after its last row.
conditions = [
    ff.Velocity("left_lower", x=[(0, 0), (1e-6, 16.5)]),
    ff.Displacement("bottom", y=0),
]
problem = ff.Problem(mesh, steel, conditions, plane="strain")

# The tip is the highest broken node.
probes = {f"tip {axis}": ff.CrackTip(axis, direction=(0, 1)) for axis in "xy"}
history = ff.run(
    ff.Explicit(problem),
    until=90e-6,
    output=args.output,
    overwrite=args.overwrite,
    probes=probes,
    frames=3 if args.quick else 18,
)

# The mean direction is that of the line from the notch to the last tip.
if mesh.comm.rank == 0:
    x, y = history["tip x"] - notch[0], history["tip y"] - notch[1]
    print(f"The crack runs at {np.degrees(np.arctan2(y[-1], x[-1])):.1f}° to the slit.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=left)
    left.plot([0, notch[0]], [notch[1], notch[1]], color="black", linewidth=1)
    left.axline(notch, slope=np.tan(np.radians(70)), linestyle=":", linewidth=1, label="70°")
    left.set(xlim=(0, 0.1), ylim=(0, 0.1))
    left.legend(loc="upper left")
    right.plot(history["time"] * 1e6, np.hypot(x, y) * 1e3)
    right.set(xlabel="time [µs]", ylabel="distance of the tip from the notch [mm]", xlim=(0, 90))
    figure.savefig(args.output / "kalthoff_winkler.png", dpi=100)
