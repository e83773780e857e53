"""A notched round bar snaps back.

A bar of hardened steel has a sharp notch all around it, and is pulled. With axial symmetry, only
half of its section is meshed. A grip that moved steadily would let the crack jump to the axis. Here
the crack's growth is the control, so the grip goes back as far as it must, and each force can be
compared with the handbook's for that depth of the crack. Units are mm, N and MPa.
"""

import argparse
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/notched_round_bar"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

E, nu, Gc, radius, notch = 210e3, 0.3, 2.7, 4.0, 1.0
length, dt = (1 / 4, 3.0) if args.quick else (1 / 16, 0.7)

# x is the radius and y the axis. The sides 3 and 4 are the bar's ends.
mesh = fd.RectangleMesh(4, 24, radius, 12, originY=-12)
steel = ff.Material(ff.Isotropic(E, nu), ff.AT1(Gc, length))
conditions = [
    ff.Displacement(3, y=0),
    ff.Displacement(4, y=1),  # times the load factor
    ff.Precrack((radius - notch, 0), (radius, 0)),
]
problem = ff.Problem(mesh, steel, conditions, plane="axisymmetric", adapt=ff.Adaptive())

# The time is the area by which the crack has grown. The run ends when little of the bar is left.
history = ff.run(
    ff.PathFollowing(problem, dt, tolerance=1e-5),
    until=np.pi * radius**2,
    stop=lambda h: h["ligament"][-1] < 1.0,
    output=args.output,
    overwrite=args.overwrite,
    probes={"force": ff.Reaction(4, "y"), "ligament": ff.CrackTip("x", direction=(-1, 0))},
)

# The usual formula for its stress intensity. A running crack acts as a sharp one that ends 1.5ℓ
# ahead of its broken cells.
running = (history["ligament"] < history["ligament"][0]) & (history["ligament"] > 4 * length)
ligament, force = history["ligament"][running] - 1.5 * length, history["force"][running]
share = ligament / radius
shape = np.polyval([0.731, -0.363, 3 / 8, 1 / 2, 1], share) * np.sqrt(share) / 2
intensity = np.sqrt(E / (1 - nu**2) * Gc)
handbook = intensity * np.pi * ligament**2 / (np.sqrt(np.pi * (radius - ligament)) * shape)
error = np.abs(force / handbook - 1).max()

if mesh.comm.rank == 0:
    print(f"The bar bears {force.max() / 1000:.2f} kN.")
    print(f"As the crack grows, the force is within {error:.1%} of the handbook's.")
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=axes[0])
    axes[0].set(ylim=(-2, 2))
    axes[1].plot(1e3 * history["load_factor"], history["force"] / 1000, marker=".")
    axes[1].set(xlabel="elongation [µm]", ylabel="force [kN]")
    axes[2].plot(ligament, force / 1000, marker=".", label="firefrac")
    axes[2].plot(ligament, handbook / 1000, "k--", label="handbook")
    axes[2].set(xlabel="radius that is left [mm]", ylabel="force [kN]")
    axes[2].legend()
    figure.savefig(args.output / "notched_round_bar.png", dpi=90)
