"""A notched plate in shear.

The plate of the tension test, with its top edge pushed sideways. One side of the slit's tip is
then stretched and the other compressed. With the spectral split only tension drives damage, so a
single crack curves down towards the lower right corner; without a split a second one would run
upwards. Units are mm, N and MPa, and the plate is 1 mm thick.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/notched_shear"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

# The path is not known beforehand, so the fine zone is a wide fan below the tip.
length, h = (0.06, 0.04) if args.quick else (0.015, 0.0075)
fan = [(0.46, 0.54), (0.46, 0.42), (0.62, 0), (1, 0), (1, 0.1), (0.56, 0.54)]
mesh = ff.specimens.notched_plate(1, 1, 0.5, size=0.04, fine=h, refine=[fan])

steel = ff.Material(
    elasticity=ff.Isotropic(E=210e3, nu=0.3),
    crack=ff.AT2(Gc=2.7, length=length),
    split=ff.Spectral(),
)

# Time is the sideways displacement of the top edge. The sides slide horizontally.
conditions = [
    ff.Displacement(["left", "right"], y=0),
    ff.Displacement("bottom", x=0, y=0),
    ff.Displacement("top", x=lambda t: t, y=0),
]
problem = ff.Problem(mesh, steel, conditions, plane="strain")


def step(time: float) -> float:
    return 1e-3 if args.quick or time < 0.0079 else 2e-4


# A crack that turns is followed by the broken node that is farthest from where it began.
probes = {
    "force": ff.Reaction("top", "x"),
    "tip x": ff.CrackTip("x", origin=(0.5, 0.5)),
    "tip y": ff.CrackTip("y", origin=(0.5, 0.5)),
}
history = ff.run(
    ff.QuasiStatic(problem, dt=step, tolerance=1e-5),
    until=0.015,
    output=args.output,
    overwrite=args.overwrite,
    probes=probes,
    frames=15,
)

if mesh.comm.rank == 0:
    print(f"The force peaks at {history['force'].max():.1f} N.")
    print(f"The tip ends at ({history['tip x'][-1]:.2f}, {history['tip y'][-1]:.2f}) mm.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    ff.load_results(args.output).plot_field("damage", axes=left)
    right.plot(history["time"] * 1000, history["force"] / 1000, marker=".")
    right.set(xlabel="displacement [µm]", ylabel="force [kN]")
    figure.savefig(args.output / "notched_shear.png", dpi=100)
