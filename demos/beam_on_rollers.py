"""A beam on rollers, under opening control.

A notched concrete beam of 175 × 50 × 50 mm rests on two steel rollers, and a third presses on it.
As in the laboratory, a clip gauge across the notch's mouth is opened steadily, and the machine
moves the upper roller to suit. The steps choose themselves, and the test ends once the load has
fallen to a tenth of its peak. Units are mm, N and MPa.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/beam_on_rollers"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

length, size, h, accuracy = (8.0, 12.0, 4.0, 0.03) if args.quick else (2.5, 5.0, 0.5, 0.005)
radius, supports = 10.0, (25.0, 150.0)
zones = [(72.5, 20, 102.5, 50), *((x - 2, 0, x + 2, 2) for x in supports)]
mesh = ff.specimens.notched_beam(
    175, 50, 25, span=125, notch_width=2, size=size, fine=h, refine=zones
)
crack = ff.Cohesive(Gc=0.09, length=length, strength=3.3, softening="cornelissen")
concrete = ff.Material(ff.Isotropic(E=35e3, nu=0.2), crack, split=ff.Spectral())

# The rollers have no friction, so one point must keep the beam from sliding off.
conditions = [
    *(ff.Contact("bottom", y=0, radius=radius, centre=(x, -radius)) for x in supports),
    ff.Contact("top", y=-1, radius=radius, centre=(87.5, 50 + radius)),  # times the load factor
    ff.Displacement("load_point", x=0),
]
problem = ff.Problem(mesh, concrete, conditions, plane="stress", thickness=50)

gauge = ff.Opening("mouth_left", "mouth_right", "x")
history = ff.run(
    ff.PathFollowing(problem, control=gauge, accuracy=accuracy, tolerance=1e-6),
    until=0.6,
    stop=lambda h: h["load"][-1] < 0.1 * h["load"].max(),
    output=args.output,
    overwrite=args.overwrite,
    probes={"load": ff.Reaction("bottom", "y"), "opening": gauge},
)

if mesh.comm.rank == 0:
    top, load = history["load"].argmax(), history["load"]
    print(f"The beam bears {load[top]:.0f} N, at an opening of {history['time'][top]:.4f} mm.")
    print(f"That and the way down to {load[-1]:.0f} N have taken {len(load) - 1} steps.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=left, deformed=20)
    centres = [(x, -radius) for x in supports] + [
        (87.5, 50 + radius - 20 * history["load_factor"][-1])
    ]
    for centre in centres:
        left.add_patch(plt.Circle(centre, radius, color="0.6"))
    left.set(ylim=(-2 * radius, 50 + 2 * radius))
    right.plot(history["opening"], load, marker=".", label="opening of the mouth")
    right.plot(history["load_factor"], load, marker=".", label="travel of the roller")
    right.set(xlabel="[mm]", ylabel="load [N]")
    right.legend()
    figure.savefig(args.output / "beam_on_rollers.png", dpi=90)
