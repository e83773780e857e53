"""A fluid drives a crack.

Fluid is pumped slowly into a short crack in a large block of rock. Its pressure rises until the
crack starts to grow, and then falls with the cube root of the volume. So the volume is given, and
the pressure is found. The mesh follows the crack. Units are m, MN and MPa, in plane strain.
"""

import argparse
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/pressurised_crack"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

E, nu, Gc = 20e3, 0.2, 1e-4
length, steps = (1 / 4, 8) if args.quick else (1 / 16, 30)
mesh = fd.RectangleMesh(16, 16, 32, 32, originX=-32, originY=-32)
# The crack never closes, so it needs no split, and is faster without one.
rock = ff.Material(ff.Isotropic(E, nu), ff.AT1(Gc, length), split=None)

# The time is the volume, for each metre of depth. The crack starts 2 m long.
conditions = [
    ff.Displacement("on_boundary", x=0, y=0),
    ff.Precrack((-1, 0), (1, 0)),
    ff.CrackPressure(volume=lambda t: t),
]
problem = ff.Problem(mesh, rock, conditions, adapt=ff.Adaptive())
history = ff.run(
    ff.QuasiStatic(problem, dt=1.2e-3 / steps, tolerance=1e-5),
    until=1.2e-3,
    output=args.output,
    overwrite=args.overwrite,
    probes={"crack length": ff.CrackLength()},
    frames=steps,
)

# Griffith's criterion for Sneddon's crack.
volume, pressure = history["time"][1:], history["crack_pressure"][1:]
griffith = (2 * Gc**2 * E / (1 - nu**2) / (np.pi * volume)) ** (1 / 3)
growing = volume > 4e-4
slope = np.polyfit(np.log(volume[growing]), np.log(pressure[growing]), 1)[0]
error = np.abs(pressure / griffith - 1)[growing].max()

if mesh.comm.rank == 0:
    print(f"The pressure falls as the volume to the power {slope:.3f}; theory has -1/3.")
    print(f"It is within {error:.1%} of Griffith's.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=left)
    left.set(xlim=(-5, 5), ylim=(-3, 3))
    right.plot(1e3 * volume, pressure, marker=".", label="firefrac")
    right.plot(1e3 * volume, griffith, "k--", label="Griffith")
    right.set(xlabel="volume [l/m]", ylabel="pressure [MPa]", ylim=(0, 1.3 * pressure.max()))
    right.legend()
    figure.savefig(args.output / "pressurised_crack.png", dpi=100)
