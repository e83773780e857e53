"""A branching crack on a mesh that follows it.

A notched plate is loaded suddenly on its long edges, and its crack speeds up until it splits. The
script says nothing about where the branches will go. It starts from cells of four times the crack's
length scale ℓ, and `Adaptive` refines them to ℓ/3 ahead of each tip. Units are SI.

A branch that gets ahead shields the other. So another first mesh gives the same fork, but may give
a lopsided pattern after it, as another real plate would.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/adaptive_branching"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

length = 1.5e-3 if args.quick else 5e-4
mesh = ff.specimens.notched_plate(0.1, 0.04, 0.05, size=4 * length, symmetric=True)
glass = ff.Material(
    elasticity=ff.Isotropic(E=32e9, nu=0.2),
    crack=ff.AT1(Gc=3.0, length=length),
    density=2450,
)
loads = [ff.Traction("top", y=1e6), ff.Traction("bottom", y=-1e6)]
problem = ff.Problem(mesh, glass, loads, adapt=ff.Adaptive())

# The explicit scheme finds its own step, again on each new mesh.
history = ff.run(
    ff.Explicit(problem),
    until=80e-6,
    output=args.output,
    overwrite=args.overwrite,
    probes={"crack": ff.CrackLength()},
    frames=2 if args.quick else 20,
)

if mesh.comm.rank == 0:
    nodes, share = history["nodes"], abs(history["remeshing"][-1]) / history["fracture"][-1]
    print(f"The mesh has grown from {nodes[0]:.0f} to {nodes[-1]:.0f} nodes.")
    print(f"Remeshing has changed the energy by {share:.2%} of that of the cracks.")
    figure, axes = plt.subplots(figsize=(10, 4.2), layout="constrained")
    ff.load_results(args.output).plot_mesh(axes=axes)
    axes.set(title="", xlim=(0, 0.1), ylim=(0, 0.04), xticks=[], yticks=[])
    figure.savefig(args.output / "adaptive_branching.png", dpi=130)
