"""A notched plate in tension.

The usual first test of a phase-field code, after Miehe et al. (2010): a steel square with a slit
to its centre is pulled slowly until the crack jumps across. The demo shows a quasi-static run with
a variable step, a force-displacement curve, and the energy that the jump loses. Units are mm, N
and MPa, and the plate is 1 mm thick.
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

# The crack opens all along, so the energy needs no split into tension and compression.
steel = ff.Material(
    elasticity=ff.Isotropic(E=210e3, nu=0.3),
    crack=ff.AT2(Gc=2.7, length=length),
)

# Without inertia, time only counts the load. Here it is the displacement of the top edge.
conditions = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", x=0, y=lambda t: t)]
problem = ff.Problem(mesh, steel, conditions, plane="strain")


# Long steps while the plate is nearly elastic, and short ones to catch the peak.
def step(time: float) -> float:
    return 5e-4 if args.quick or time < 0.0049 else 2e-5


history = ff.run(
    ff.QuasiStatic(problem, dt=step),
    until=0.0065,
    output=args.output,
    overwrite=args.overwrite,
    probes={"force": ff.Reaction("top", "y"), "crack length": ff.CrackLength()},
    frames=26,
)

# The crack is unstable: it releases more energy than it needs. The column `jump` has the excess.
if mesh.comm.rank == 0:
    peak = history["force"].argmax()
    print(f"The force peaks at {history['force'][peak]:.1f} N and {history['time'][peak]:.5f} mm.")
    print(f"The jump loses {history['jump'][-1]:.3f} of {history['work'][-1]:.3f} N mm of work.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=left)
    right.plot(history["time"], history["force"] / 1000, marker=".")
    right.set(xlabel="displacement [mm]", ylabel="force [kN]")
    figure.savefig(args.output / "notched_tension.png", dpi=100)
