"""A ductile crack beside a brittle one.

Two notched plates of the same toughness are pulled apart with the staggered scheme. One of them can
flow plastically. Its crack starts later, leaves a wake of plastic strain, and takes far more work,
which the ledger books as plastic dissipation. All quantities are dimensionless.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/ductile_fracture"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

length, h, dt = (0.08, 0.05, 0.2) if args.quick else (0.025, 0.0125, 0.035)
mesh = ff.specimens.notched_plate(1, 1, 0.3, size=0.06, fine=h, band=0.1)
grips = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", x=0, y=lambda t: 0.003 * t)]

# The yield stress lies well below the strength √(3 E Gc/(8ℓ)) of the crack model. Hardening then
# lets the stress rise to that strength at the tip. Without it the plate would only neck.
Gc = 2e-4
strength = (3 * Gc / (8 * length)) ** 0.5
flows = {"brittle": None, "ductile": ff.Plasticity(yield_stress=0.35 * strength, hardening=0.15)}

histories = {}
for name, plasticity in flows.items():
    material = ff.Material(
        elasticity=ff.Isotropic(E=1.0, nu=0.3),
        crack=ff.AT1(Gc=Gc, length=length),
        split=ff.VolDev(),
        viscosity=ff.KelvinVoigt(relaxation_time=0.01),
        plasticity=plasticity,
        density=1.0,
    )
    histories[name] = ff.run(
        ff.Staggered(ff.Problem(mesh, material, grips), dt=dt),
        until=20.0,
        output=args.output / name,
        overwrite=args.overwrite,
        probes={"force": ff.Reaction("top", "y"), "crack length": ff.CrackLength()},
        frames=10,
    )

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for name, history in histories.items():
        print(
            f"{name}: crack length {history['crack length'][-1]:.2f}, "
            f"work {history['work'][-1]:.2e}, plastic {history['dissipated_plastic'][-1]:.2e}, "
            f"imbalance {abs(history['imbalance']).max():.0e}"
        )
        axes[0].plot(0.003 * history["time"], history["force"], label=name)
    axes[0].set(xlabel="displacement", ylabel="force")
    axes[0].legend()
    ductile = ff.load_results(args.output / "ductile")
    ductile.plot_field("damage", axes=axes[1])
    ductile.plot_field("plastic_strain", axes=axes[2])
    figure.savefig(args.output / "ductile_fracture.png", dpi=90)
