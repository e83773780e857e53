"""A notched plate in tension.

The usual first test of a phase-field code, after Miehe et al. (2010): a steel square with a slit
to its centre is pulled slowly until the crack jumps across. The demo shows a quasi-static run whose
steps choose themselves, and the energy that the jump loses. A second run follows the crack's growth
through the snap-back, and loses none. Units are mm, N and MPa, and the plate is 1 mm thick.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/notched_tension"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

# The mesh is fine only in a band ahead of the slit, where four cells span the length ℓ.
length, h = (0.05, 0.025) if args.quick else (0.015, 0.015 / 4)
mesh = ff.specimens.notched_plate(1, 1, 0.5, size=0.03, fine=h, band=4 * length)

# The published simulation has no split, and its crack is as tough as its cells make it. So this
# demo asks for that plain model. For a real plate, leave out `split` and `corrections`.
steel = ff.Material(
    elasticity=ff.Isotropic(E=210e3, nu=0.3),
    crack=ff.AT2(Gc=2.7, length=length),
    split=None,
)

# Without inertia, time only counts the load. Here it is the displacement of the top edge.
conditions = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", x=0, y=lambda t: t)]
problem = ff.Problem(mesh, steel, conditions, corrections=False)

# The steps are long while the plate is nearly elastic, and short at the peak.
history = ff.run(
    ff.QuasiStatic(problem),
    until=0.0065,
    output=args.output,
    overwrite=args.overwrite,
    probes={"force": ff.Reaction("top", "y"), "crack length": ff.CrackLength()},
    frames=26,
)

# Now the time is the length by which the crack has grown, and the grip moves to suit.
conditions[1] = ff.Displacement("top", x=0, y=1)
steered = ff.Problem(mesh, steel, conditions, corrections=False)
path = ff.run(
    ff.PathFollowing(steered, dt=0.04 if args.quick else 0.01),
    until=1.0,
    stop=lambda h: h["force"][-1] < 0.05 * h["force"].max(),
    probes={"force": ff.Reaction("top", "y")},
)

# The crack is unstable: it releases more energy than it needs. The column `jump` has the excess.
if mesh.comm.rank == 0:
    peak = history["force"].argmax()
    print(f"The force peaks at {history['force'][peak]:.1f} N and {history['time'][peak]:.5f} mm.")
    print(f"The jump loses {history['jump'][-1]:.3f} of {history['work'][-1]:.3f} N mm of work.")
    print(f"Along the path, the steps lose {path['numerical'][-1]:.3f} of {path['work'][-1]:.3f}.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=left)
    right.plot(history["time"], history["force"] / 1000, marker=".", label="QuasiStatic")
    right.plot(path["load_factor"], path["force"] / 1000, marker=".", label="PathFollowing")
    right.legend()
    right.set(xlabel="displacement [mm]", ylabel="force [kN]")
    figure.savefig(args.output / "notched_tension.png", dpi=100)
