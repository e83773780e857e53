"""The numerical dissipation of the three dynamic schemes.

One problem, a notched plate that a sudden load breaks, runs under `Staggered`, `Monolithic` and
`Explicit`, each with several step sizes. The ledger's column `numerical` is the energy that a
scheme loses without a physical cause. `Monolithic` damps every wave. `Explicit` leaves waves alone,
but gains energy while the crack grows. `Staggered` does neither: it can lose energy only where the
damage runs into its bound of 1. All three approach one solution as the step shrinks. Units are SI.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/compare_schemes"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

# A small plate of 20 × 10 mm. The longest step is just stable for the explicit scheme.
length, h = (1e-3, 1e-3) if args.quick else (8e-4, 4e-4)
steps = [1.2e-7, 6e-8] if args.quick else [4e-8, 2e-8, 1e-8, 5e-9]
mesh = ff.specimens.notched_plate(0.02, 0.01, 0.008, size=h)
glass = ff.Material(
    elasticity=ff.Isotropic(E=32e9, nu=0.2),
    crack=ff.AT1(Gc=3.0, length=length),
    density=2450,
)

# The load rises over 1 µs. The loaded edges are kept from breaking.
conditions = [
    ff.Traction("top", y=[(0, 0), (1e-6, 1.5e6)]),
    ff.Traction("bottom", y=[(0, 0), (1e-6, -1.5e6)]),
    ff.Intact(["top", "bottom"]),
]
problem = ff.Problem(mesh, glass, conditions)

# A problem holds no state, so every scheme can start from the same one. Only the runs with the
# longest step write their fields.
histories = {}
for scheme in (ff.Staggered, ff.Monolithic, ff.Explicit):
    name = scheme.__name__
    for dt in steps:
        history = histories[name, dt] = ff.run(
            scheme(problem, dt=dt),
            until=12e-6,
            output=args.output / name.lower() if dt == steps[0] else None,
            overwrite=args.overwrite,
            frames=2 if args.quick else 12,
            progress=False,
        )
        work = history["work"][-1]
        lost, missing = history["numerical"][-1] / work, history["imbalance"][-1] / work
        if mesh.comm.rank == 0:
            print(f"{name:10}  dt = {dt:.1e}  numerical {lost:9.2e}  imbalance {missing:8.0e}")

# Left: the loss over time. Middle and right: the loss and the fracture energy against the step.
if mesh.comm.rank == 0:
    print("Both are shares of the work.")
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    nanoseconds = [dt * 1e9 for dt in steps]
    for name, marker in {"Staggered": "o", "Monolithic": "s", "Explicit": "x"}.items():
        runs = [histories[name, dt] for dt in steps]
        first = runs[0]
        left.plot(first["time"] * 1e6, first["numerical"] / first["work"][-1], label=name)
        shares = [run["numerical"][-1] / run["work"][-1] for run in runs]
        middle.plot(nanoseconds, shares, marker=marker)
        right.plot(nanoseconds, [run["fracture"][-1] for run in runs], marker=marker)
    left.set(xlabel=f"time [µs], with dt = {nanoseconds[0]:g} ns", ylabel="numerical / final work")
    left.legend()
    middle.set(xlabel="step [ns]", ylabel="final numerical / work", xlim=(0, None))
    right.set(xlabel="step [ns]", ylabel="final fracture energy [J/m]", xlim=(0, None))
    figure.savefig(args.output / "compare_schemes.png", dpi=100)
