"""A hot ceramic is quenched, and cracks.

The surface of a plate of alumina is cooled at once. It shrinks and takes damage, at first evenly.
The damage then gathers into a row of short cracks. As the cold goes deeper, each crack shields its
neighbours, so only some go on, and the plate ends with cracks of graded lengths. Units are SI.
"""

import argparse
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/thermal_shock"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
parser.add_argument("--drop", type=float, default=380.0, help="of the temperature, in K")
args = parser.parse_args()

length, conductivity, capacity, bath = 46e-6, 20.0, 3.5e6, 20.0
width, depth, h, growth = (30, 14, length / 2, 0.4) if args.quick else (60, 20, length / 4, 0.05)
mesh = fd.RectangleMesh(round(width * length / h), round(depth * length / h), width * length, 1.0)
# The surface is at y = 0, and the cells are thinner near it.
y = mesh.coordinates.dat.data[:, 1]
y[:] = -depth * length * (0.4 * (1 - y) + 0.6 * (1 - y) ** 2)

# A perfect plate could go on taking damage evenly, as a pencil can stand on its tip. A toughness
# that scatters by 1% from cell to cell favours no spacing.
cells = fd.FunctionSpace(mesh, "DG", 0)
Gc = fd.RandomGenerator(fd.PCG64(seed=1)).uniform(cells, 0.99 * 42.47, 1.01 * 42.47)
alumina = ff.Material(
    ff.Isotropic(E=340e9, nu=0.22),
    ff.AT1(Gc=Gc, length=length),
    split=None,  # as in the theory that it is compared with
    heat=ff.Heat(conductivity, capacity, expansion=8e-6, reference=bath + args.drop),
)
conditions = [ff.Displacement([1, 2], x=0), ff.Displacement(3, y=0), ff.Temperature(4, bath)]
problem = ff.Problem(mesh, alumina, conditions, plane="stress")

# In the time `unit` the cold goes about ℓ deep. It slows down, so the steps grow.
unit = length**2 * capacity / conductivity
scheme = ff.QuasiStatic(problem, dt=lambda t: growth * max(t, 0.03 * unit))
history = ff.run(
    scheme, (0.3 * depth) ** 2 * unit, output=args.output, overwrite=args.overwrite, frames=10_000
)

if mesh.comm.rank == 0:
    results = ff.load_results(args.output)
    marks = np.linspace(0, width * length, 1000)

    def along_the_surface(frame):
        top = np.flatnonzero(frame.points[:, 1] > -1e-6 * h)
        top = top[np.argsort(frame.points[top, 0])]
        return np.interp(marks, frame.points[top, 0], frame["damage"][top])

    # The first spacing is the strongest wavelength, once the damage there varies by 0.1.
    frames = (results.frame(time) for time in results.times)
    first = next((frame for frame in frames if np.ptp(along_the_surface(frame)) > 0.1), None)
    if first is not None:
        ripple = along_the_surface(first) - along_the_surface(first).mean()
        power = np.abs(np.fft.rfft(ripple, 16 * len(marks)))
        spacing = 1 / np.fft.rfftfreq(16 * len(marks), marks[1])[power.argmax()] / length
        reach = np.sqrt(first.time / unit)
        print(f"Cracks form {spacing:.1f}ℓ apart, when the cold has gone {reach:.2f}ℓ deep.")

    figure, axes = plt.subplots(2, figsize=(9, 6), layout="constrained")
    results.plot_field("damage", axes=axes[0])
    results.plot_field("temperature", axes=axes[1])
    figure.savefig(args.output / "thermal_shock.png", dpi=100)
