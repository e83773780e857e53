"""Rupture, and the elastic wave that it emits.

This is the experiment of figure 1 in the paper: a rectangle is stretched vertically, with its left
side free and its right side sliding. It breaks, and the energy that the crack does not use leaves
as a wave. The paper gives no data, so the sizes, the material and a nick that says where the crack
starts are chosen here. The demo goes from a Gmsh file to seven snapshots, with the staggered
scheme, whose energy ledger closes to round-off. Units are SI.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, metavar="DIR", help="default: a new folder in output/")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

# Unless a folder is named, each run gets a new one: output/rupture_and_wave, then ..._2, and so on.
names = (Path("output/rupture_and_wave" + f"_{n}" * (n > 1)) for n in itertools.count(1))
unused = next(name for name in names if args.overwrite or not name.exists())
output = fd.COMM_WORLD.bcast(args.output or unused)

# The mesh comes from Gmsh, in millimetres. `read_mesh` takes a .msh file, or a .geo script like
# this one. The names of the physical groups become the places of the conditions.
length, h, dt = (8e-4, 4e-4, 2e-7) if args.quick else (4e-4, 1e-4, 2e-8)
geometry = f"""
SetFactory("OpenCASCADE");
Rectangle(1) = {{0, -40, 0, 10, 80}};
Disk(2) = {{0, 0, 0, 1.5}};
BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
Physical Surface("glass") = {{3}};
Physical Curve("bottom") = Curve In BoundingBox{{-1, -41, -1, 11, -39, 1}};
Physical Curve("top") = Curve In BoundingBox{{-1, 39, -1, 11, 41, 1}};
Physical Curve("right") = Curve In BoundingBox{{9, -41, -1, 11, 41, 1}};
Field[1] = MathEval;
Field[1].F = "{h * 1e3} * min(2.5, max(1, abs(y) / 3))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
"""
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "strip.geo").write_text(geometry)
    mesh = ff.read_mesh(Path(folder, "strip.geo"), scale=1e-3)

# A brittle solid with a little viscosity, which damps what the mesh cannot carry.
nu = 0.2
glass = ff.Material(
    elasticity=ff.Isotropic(E=32e9, nu=nu),
    crack=ff.AT1(Gc=3.0, length=length),
    viscosity=ff.KelvinVoigt(relaxation_time=2e-8),
    density=2450,
)

# The strip starts in equilibrium at a strain that it can bear, and is already being stretched at a
# steady rate. So no wave comes from the grips, and all that you see comes from the crack.
strain, rate = 8e-5, 3.0
x, y = fd.SpatialCoordinate(mesh)
conditions = [
    ff.Displacement(["top", "bottom"], y=lambda t: (strain + rate * t) * y),
    ff.Displacement("right", x=0),
]
stretching = (rate * nu / (1 - nu) * (0.01 - x), rate * y)
problem = ff.Problem(mesh, glass, conditions, prestress=True, initial_velocity=stretching)

history = ff.run(
    ff.Staggered(problem, dt=dt),
    until=36e-6,
    output=output,
    overwrite=args.overwrite,
    probes={"force": ff.Reaction("top", "y"), "tip": ff.CrackTip("x")},
    frames=36 if args.quick else 72,
)

# Seven snapshots: four from the crack's start until it is through, and three of the wave.
if mesh.comm.rank == 0:
    start = history["time"][np.isfinite(history["tip"]).argmax()]
    through = history["time"][np.nanargmax(history["tip"])]
    times = [*np.linspace(start, through, 4), *(through + np.array([2e-6, 4e-6, 6e-6]))]

    results = ff.load_results(output)
    figure, axes = plt.subplots(2, 7, figsize=(8.6, 9), height_ratios=(1, 8), layout="constrained")
    for time, (above, below) in zip(times, axes.T, strict=True):
        style = {"time": time, "colorbar": time == times[-1]}
        results.plot_field("damage", axes=above, **style)
        results.plot_field("velocity", "y", limits=(-1.1, 1.1), axes=below, **style)
        above.set(title=f"{results.frame(time).time * 1e6:.1f} µs", ylim=(-0.005, 0.005))
        below.set(title="", ylim=(-0.04, 0.04))
    plt.setp(axes, xticks=[], yticks=[], xlim=(0, 0.01))
    axes[0, 0].set_ylabel("damage")
    axes[1, 0].set_ylabel("vertical velocity [m/s]")
    figure.savefig(output / "rupture_and_wave.png", dpi=90)

    imbalance = abs(history["imbalance"]).max() / history["work"][-1]
    print(f"The crack starts at {start * 1e6:.1f} µs and is through at {through * 1e6:.1f} µs.")
    print(f"The energy ledger closes to {imbalance:.0e} of the work.")
    print(f"The snapshots are in {output / 'rupture_and_wave.png'}.")
