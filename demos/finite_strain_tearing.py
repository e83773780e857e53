"""Tearing a rubber sheet at large stretch.

A notched neo-Hookean sheet is stretched until it tears. The notch first blunts into a parabola, and
then runs. Only the elasticity differs from a small-strain model; the staggered scheme and its exact
ledger are the same. The sheet is in plane strain, and all quantities are dimensionless.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument(
    "--output", type=Path, default=Path("output/finite_strain_tearing"), metavar="DIR"
)
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

length, h, dt = (0.07, 0.045, 0.05) if args.quick else (0.04, 0.02, 0.025)
mesh = ff.specimens.notched_plate(1.2, 0.5, 0.35, size=0.05, fine=h, band=0.07)

# Broken cells stretch a hundredfold. A little residual stiffness and viscosity keep them in shape.
rubber = ff.Material(
    elasticity=ff.NeoHookean(E=1.0, nu=0.4),
    crack=ff.AT1(Gc=0.06, length=length, residual_stiffness=1e-5),
    viscosity=ff.KelvinVoigt(relaxation_time=2e-3),
    density=1.0,
)

# The top grip moves until the sheet is 1.8 times its height. The grips keep their edges intact.
conditions = [
    ff.Displacement("bottom", x=0, y=0),
    ff.Displacement("top", x=0, y=lambda t: 0.04 * t),
    ff.Intact(["top", "bottom"]),
]
history = ff.run(
    ff.Staggered(ff.Problem(mesh, rubber, conditions), dt=dt),
    until=10.0,
    output=args.output,
    overwrite=args.overwrite,
    probes={"force": ff.Reaction("top", "y"), "crack length": ff.CrackLength()},
    deformed=1,
)

if mesh.comm.rank == 0:
    time, crack = history["time"], history["crack length"]
    peak = time[history["force"].argmax()]
    print(
        f"The force peaks at a stretch of {1 + 0.08 * peak:.2f}; the crack grows {crack[-1]:.2f}."
    )
    print(f"The ledger closes to {abs(history['imbalance']).max() / history['work'][-1]:.0e}.")
    results = ff.load_results(args.output)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    halfway = time[(crack > crack[-1] / 2).argmax()]
    for panel, at in zip(axes, (peak, halfway, time[-1]), strict=True):
        frame = results.frame(at)
        x, y = (frame.points[:, :2] + frame["displacement"][:, :2]).T
        broken = frame["damage"][frame.cells].mean(axis=1) > 0.9  # these span the gap
        style = {"cmap": "inferno_r", "vmin": 0, "vmax": 1, "edgecolors": "grey", "linewidth": 0.2}
        panel.tripcolor(x, y, frame.cells, frame["damage"], mask=broken, **style)
        panel.set(aspect=1, ylim=(0, 0.9), title=f"damage at a stretch of {1 + 0.08 * at:.2f}")
    figure.savefig(args.output / "finite_strain_tearing.png", dpi=90)
