"""Dynamic crack branching.

A notched plate is loaded suddenly on its long edges. The stress waves meet at the notch, a crack
starts and speeds up, and well below the Rayleigh speed it splits in two. The model has no rule for
branching; it follows from the energy. The demo uses the explicit scheme, which finds its own step,
and turns the position of the tip into a speed. Units are SI.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/branching"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
parser.add_argument("--precrack", action="store_true", help="a notch of broken cells, not a slit")
parser.add_argument("--unsymmetric", action="store_true", help="do not mirror the mesh")
parser.add_argument("--cells", type=float, metavar="N", help="cells in the length ℓ; by default 4")
parser.add_argument("--step", type=float, metavar="S", help="dt as a share of the stability limit")
args = parser.parse_args()

# The plate is 100 × 40 mm. It is meshed finely along the notch, and in a fan for the branches.
# The two halves mirror each other, so that the mesh favours neither branch.
length = 1.5e-3 if args.quick else 5e-4
h = length / (args.cells or (2 if args.quick else 4))
notch = [(0, 0.02), (0.05, 0.02)]
fan = [(0.048, 0.016), (0.08, 0), (0.1, 0), (0.1, 0.04), (0.08, 0.04), (0.048, 0.024)]
mesh = ff.specimens.notched_plate(
    0.1,
    0.04,
    0 if args.precrack else 0.05,
    size=1e-3,
    fine=h,
    path=notch,
    band=4 * length,
    refine=[fan],
    symmetric=not (args.unsymmetric or args.precrack),
)

E, nu, density = 32e9, 0.2, 2450
glass = ff.Material(
    elasticity=ff.Isotropic(E=E, nu=nu),
    crack=ff.AT1(Gc=3.0, length=length),
    split=ff.Spectral(),
    density=density,
)

# The full traction acts from the start. With inertia, the plate needs no supports.
conditions = [ff.Traction("top", y=1e6), ff.Traction("bottom", y=-1e6)]
if args.precrack:
    conditions.append(ff.Precrack(*notch))
scheme = ff.Explicit(ff.Problem(mesh, glass, conditions, plane="strain"))
if args.step:
    scheme.dt = args.step * scheme.stability_limit

# After branching, these probes follow whichever branch is ahead. The slight tilt breaks ties.
probes = {f"tip {axis}": ff.CrackTip(axis, direction=(1, 1e-6)) for axis in "xy"}
history = ff.run(
    scheme,
    until=80e-6,
    output=args.output,
    overwrite=args.overwrite,
    probes=probes,
    frames=4 if args.quick else 20,
)

# The tip hops from node to node, so its speed is taken over 4 µs, until it reaches the far edge.
# The two branches are folded into one, because they may take turns in the lead.
times = np.arange(0, history["time"][np.nanargmax(history["tip x"])], 0.5e-6)
x = np.interp(times, history["time"], history["tip x"])
y = np.interp(times, history["time"], abs(history["tip y"] - 0.02))
speed = np.hypot(x[8:] - x[:-8], y[8:] - y[:-8]) / (times[8] - times[0])

# Rayleigh's equation is a cubic for the square of his speed over the shear wave's.
ratio = (1 - 2 * nu) / (2 - 2 * nu)
root = abs(np.roots([1, -8, 24 - 16 * ratio, 16 * ratio - 16])).min()
rayleigh = np.sqrt(root * E / (2 * (1 + nu) * density))

if mesh.comm.rank == 0:
    print(f"The tip reaches {np.nanmax(speed) / rayleigh:.2f} of the Rayleigh speed.")
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 3), width_ratios=(2, 1), layout="constrained"
    )
    ff.load_results(args.output).plot_field("damage", axes=left)
    right.plot(times[4:-4] * 1e6, speed / rayleigh)
    right.set(xlabel="time [µs]", ylabel="tip speed / Rayleigh speed", xlim=(0, 80), ylim=(0, 1))
    right.grid(alpha=0.3)
    figure.savefig(args.output / "branching.png", dpi=100)
