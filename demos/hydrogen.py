"""Hydrogen embrittlement of a notched plate.

Hydrogen lowers the toughness of iron, so a plate that holds more of it is weaker. It also drifts
towards tension. Under a slow load it has the time to gather ahead of the notch, and the same plate
is weaker still. The plate is sealed. Units are mm, N, MPa, s, and weight ppm.
"""

import argparse
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake.pyplot import tripcolor

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/hydrogen"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()
picture = args.output / "hydrogen.png"
if picture.exists() and not args.overwrite:
    parser.error(f"{picture} exists. Pass --overwrite to replace it.")

length, h, growth = (0.06, 0.04, 0.04) if args.quick else (0.015, 0.005, 0.004)
mesh = ff.specimens.notched_plate(1, 1, 0.5, size=0.06, fine=h, band=0.06)
iron = ff.Material(
    ff.Isotropic(E=210e3, nu=0.3),
    ff.AT2(Gc=ff.HydrogenToughness(2.7), length=length),
    # The drift is V/(RT): 2000 mm³/mol, over 8314 N mm/(mol K) times 300 K.
    diffusant=ff.Diffusant(diffusivity=0.0127, drift=2000 / (8314 * 300)),
)


def test(ppm, speed):
    """Pull until the force falls. Returns the curve, and the concentration at its peak."""
    grips = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", y=lambda t: speed * t)]
    problem = ff.Problem(mesh, iron, grips, initial_concentration=ppm)
    scheme = ff.QuasiStatic(problem, dt=lambda t: max(growth * t, (1.8e-3 / speed - t) / 2))
    force, moves, forces = ff.Reaction("top", "y"), [0.0], [0.0]
    gathered = fd.Function(scheme.state.concentration)
    for state in scheme.steps(0.01 / speed):
        moves.append(speed * state.time)
        forces.append(force(state))
        if forces[-1] < 0.9 * max(forces):
            break
        if forces[-1] == max(forces):
            gathered.assign(state.concentration)
    return moves, forces, gathered


fast = 1e3
cases = [(0.0, fast), (0.1, fast), (0.5, fast), (1.0, fast), (0.1, 1e-1), (0.1, 1e-5)]
results = {case: test(*case) for case in cases}
peaks = {case: max(forces) for case, (_, forces, _) in results.items()}

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for (ppm, speed), (moves, forces, _) in results.items():
    left.plot(moves, forces, "-" if speed == fast else "--", label=f"{ppm:g} ppm, {speed:g} mm/s")
left.set(xlabel="displacement [mm]", ylabel="force [N]")
left.legend()
if mesh.comm.size == 1:
    figure.colorbar(tripcolor(results[cases[-1]][2], axes=right), label="hydrogen [ppm]")
    right.set(aspect="equal", title="at the peak of the slowest test")
if mesh.comm.rank == 0:
    for (ppm, speed), peak in peaks.items():
        print(f"{ppm:g} ppm at {speed:g} mm/s: {peak:.0f} N, or {peak / peaks[0, fast]:.1%}")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
