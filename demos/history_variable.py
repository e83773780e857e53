"""A history variable of your own: a crack that creeps under a grip that stands still.

Stressed glass corrodes, and corroded glass is less tough. All quantities are dimensionless.
"""

import argparse
from pathlib import Path

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/history_variable"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()
h, dt = (0.02, 0.2) if args.quick else (0.01, 0.05)

rust = ff.HistoryVariable("rust", lambda old, new, dt: old.rust + dt * (5e2 * new.energy) ** 3)
crack = ff.AT1(Gc=lambda at: 1e-3 * (0.2 + 0.8 / (1 + at.rust**2)), length=0.04)
glass = ff.Material(ff.Isotropic(E=1.0, nu=0.25), crack, variables=[rust])

mesh = ff.specimens.notched_plate(1.5, 0.6, 0.4, size=0.05, fine=h, band=0.08)
grips = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", x=0, y=0.024)]
scheme = ff.QuasiStatic(ff.Problem(mesh, glass, [*grips, ff.Precrack("notch")]), dt=dt)
probes = {"tip": ff.CrackTip(), "rust": ff.PointValue("rust", (0.8, 0.3))}
history = ff.run(scheme, 8.0, output=args.output, overwrite=args.overwrite, probes=probes)
if mesh.comm.rank == 0:
    print(f"The tip has crept to x = {history['tip'][-1]:.2f}.")
    results = ff.load_results(args.output)
    results.plot_field("rust", limits=(0, 20), path=args.output / "history_variable.png")
