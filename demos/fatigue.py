"""A fatigue crack in a compact specimen, and its Paris curve.

A force goes up and down between 10% and 100% of a peak that the specimen bears with ease. Each
cycle lowers the toughness ahead of the crack a little, so the crack grows, ever faster, until what
is left breaks. Most cycles are skipped. The growth for each cycle, da/dN, is plotted against the
range ΔK of the stress intensity factor, as a laboratory would. Units are mm, N and MPa, time counts
the cycles, and the numbers are only of the order of an aluminium alloy's.
"""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/fatigue"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
parser.add_argument("--every-cycle", action="store_true", help="skip no cycle")
parser.add_argument("--threshold", type=float, default=500.0, help="α_T, which sets the life")
parser.add_argument("--error", type=float, default=0.01, help="of the cycle jumps")
args = parser.parse_args()

width, notch, thickness, peak, ratio = 50.0, 18.0, 10.0, 4500.0, 0.1
length, h = (1.2, 0.6) if args.quick else (0.8, 0.4)
mesh = ff.specimens.compact_tension(width, notch, size=3.0, fine=h, band=2.5 * length)

crack = ff.AT1(Gc=13.0, length=length, fatigue=ff.Fatigue(args.threshold))
# The crack never closes, so it needs no split, and is faster without one.
alloy = ff.Material(ff.Isotropic(E=70e3, nu=0.33), crack, split=None)

# The upper pin pulls and the lower one holds. Only the ligament may break, not the holes.
conditions = [
    ff.Traction("pin_upper", y=ff.Periodic(ratio * peak / thickness, peak / thickness)),
    ff.Displacement("pin_upper", x=0),
    ff.Displacement("pin_lower", x=0, y=0),
    ff.Intact(lambda x: abs(x[1]) > 0.1 * width),
]
problem = ff.Problem(mesh, alloy, conditions, plane="stress", thickness=thickness)

# The load only rises and falls, so two steps make a cycle. The life ends with a collapse.
warnings.filterwarnings("ignore", "The body collapses", ff.ResultWarning)
start = time.perf_counter()
if args.every_cycle:
    scheme = ff.QuasiStatic(problem, dt=0.5)
else:
    scheme = ff.CycleJumps(problem, dt=0.5, error=args.error)
probes = {"tip": ff.CrackTip()}
until = 100 * args.threshold  # well beyond the life, which is proportional to α_T
history = ff.run(scheme, until, output=args.output, overwrite=args.overwrite, probes=probes)
seconds, life = time.perf_counter() - start, history["time"][-1]


def intensity(a: np.ndarray) -> np.ndarray:
    """ΔK in MPa √m, by Srawley's formula for this specimen."""
    x = a / width
    shape = (2 + x) / (1 - x) ** 1.5 * np.polyval([-5.6, 14.72, -13.32, 4.64, 0.886], x)
    return (1 - ratio) * peak / (thickness * np.sqrt(width)) * shape / np.sqrt(1000)


# The cycles at which the tip passes marks that are two ℓ apart give the slope between them.
tips, first = np.unique(np.nan_to_num(history["tip"], nan=notch), return_index=True)
marks = np.arange(notch + 2 * length, tips[-1], 2 * length)
cycles = np.interp(marks, tips, history["time"][first])
ranges, rates = intensity((marks[1:] + marks[:-1]) / 2), np.diff(marks) / np.diff(cycles)
exponent, offset = np.polyfit(np.log(ranges), np.log(rates), 1)

if mesh.comm.rank == 0:
    print(f"The specimen breaks after {life:,.0f} cycles, which took {seconds:.0f} s.")
    print(f"da/dN goes with ΔK to the power {exponent:.1f}.")
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=left)
    middle.plot(history["time"] / 1000, history["tip"])
    middle.set(xlabel="thousands of cycles", ylabel="crack length a [mm]")
    right.loglog(ranges, rates, "o", ranges, np.exp(offset) * ranges**exponent, "-")
    right.set(xlabel="ΔK [MPa √m]", ylabel="da/dN [mm]", title=f"slope {exponent:.1f}")
    right.xaxis.set_minor_formatter("{x:.0f}")
    figure.savefig(args.output / "fatigue.png", dpi=100)
