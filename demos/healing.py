"""A crack that heals.

A notched plate is torn, closed, left to rest and pulled again. With healing the damage may fall:
the energy that the crack stores drives it back, against a threshold and a viscosity of its own. The
second pull meets the full strength again. All quantities are dimensionless.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/healing"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

length, h, dt = (0.08, 0.05, 0.2) if args.quick else (0.04, 0.016, 0.05)
mesh = ff.specimens.notched_plate(1, 0.5, 0.3, size=0.05, fine=h, band=0.1)

# In an unloaded body the damage falls at the rate (3 Gc/(8ℓ) - threshold)/viscosity.
Gc = 1e-3
drive = 3 * Gc / (8 * length)
healing = ff.Healing(threshold=0.1 * drive, viscosity=6 * drive)
material = ff.Material(
    elasticity=ff.Isotropic(E=1.0, nu=0.3),
    crack=ff.AT1(Gc=Gc, length=length, healing=healing),
    split=ff.VolDev(),
)

# The load is a table of times and displacements: pull, close, rest, pull.
programme = [(0, 0), (2, 0.05), (3, 0), (10, 0), (12, 0.05)]
grips = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", x=0, y=programme)]
history = ff.run(
    ff.QuasiStatic(ff.Problem(mesh, material, grips), dt=dt, tolerance=1e-5),
    until=12.0,
    output=args.output,
    overwrite=args.overwrite,
    probes={"force": ff.Reaction("top", "y"), "crack length": ff.CrackLength()},
    frames=24,
)

if mesh.comm.rank == 0:
    force, first = history["force"], history["time"] < 3
    print(f"The force peaks at {force[first].max():.4f}, healed at {force[~first].max():.4f}.")
    results = ff.load_results(args.output)
    figure, axes = plt.subplot_mosaic("abc;dde", figsize=(11, 5), layout="constrained")
    for panel, time in zip("abc", (2, 5, 10), strict=True):
        results.plot_field("damage", time=time, colorbar=panel == "c", axes=axes[panel])
    results.plot_curves("force", axes=axes["d"])
    results.plot_curves("crack length", axes=axes["e"])
    figure.savefig(args.output / "healing.png", dpi=90)
