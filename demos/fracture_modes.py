"""Mode I against mode II.

A layer between two rigid grips is cracked by opening and by sliding. A plain phase-field crack
takes about the same energy either way. Real joints are tougher in shear, and a damage threshold
that depends on the mode mixity gives them that. All quantities are dimensionless.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/fracture_modes"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

length, h, steps = (0.06, 0.04, 30) if args.quick else (0.03, 0.012, 100)
mesh = ff.specimens.notched_plate(1.5, 0.4, 0.5, size=0.04, fine=h, band=0.08)

# The threshold is an energy per volume, dissipated as the damage grows. It is zero where the strain
# is a pure expansion, and largest in pure shear; 3 Gc/(8ℓ) is the crack model's own threshold.
Gc = 1e-3
thresholds = {
    "plain": 0.0,
    "mode-sensitive": ff.ModeMixity(opening=0.0, shear=3 * Gc / (8 * length)),
}

# Time runs from 0 to 1. The sides follow the grips, so that no corner cracks first.
modes = {
    "I": [ff.Displacement("top", x=0, y=lambda t: 0.05 * t)],
    "II": [
        ff.Displacement("top", x=lambda t: 0.11 * t, y=0),
        ff.Displacement(["left", "right"], y=0),
    ],
}

histories = {}
for kind, threshold in thresholds.items():
    material = ff.Material(
        elasticity=ff.Isotropic(E=1.0, nu=0.3),
        crack=ff.AT1(Gc=Gc, length=length, threshold=threshold),
        split=ff.VolDev(),
    )
    for mode, moving in modes.items():
        conditions = [ff.Displacement("bottom", x=0, y=0), *moving, ff.Intact(["top", "bottom"])]
        problem = ff.Problem(mesh, material, conditions, corrections=False)  # the paper's model
        histories[kind, mode] = ff.run(
            ff.QuasiStatic(problem, dt=1 / steps, tolerance=1e-5),
            until=1.0,
            output=args.output / f"{kind} {mode}",
            overwrite=args.overwrite,
            probes={"force": ff.Reaction("top", "y" if mode == "I" else "x")},
            frames=5,
        )

if mesh.comm.rank == 0:
    figure, axes = plt.subplot_mosaic("ab;ac", figsize=(10, 3.8), layout="constrained")
    for (kind, mode), history in histories.items():
        # The ligament has the length 1, so this is the energy per length of crack.
        toughness = history["fracture"][-1] + history["dissipated"][-1]
        print(f"Mode {mode}, {kind}: the crack took {toughness / Gc:.2f} Gc.")
        travel = history["time"] * (0.05 if mode == "I" else 0.11)
        style = {
            "color": "C0" if mode == "I" else "C1",
            "linestyle": "--" if kind == "plain" else "-",
        }
        axes["a"].plot(travel, history["force"], label=f"mode {mode}, {kind}", **style)
    axes["a"].set(xlabel="travel of the grip", ylabel="force")
    axes["a"].legend()
    for panel, mode in zip("bc", modes, strict=True):
        results = ff.load_results(args.output / f"mode-sensitive {mode}")
        results.plot_field("damage", deformed=1, axes=axes[panel])
        axes[panel].set_title(f"mode {mode}")
    figure.savefig(args.output / "fracture_modes.png", dpi=90)
