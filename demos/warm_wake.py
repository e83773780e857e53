"""The warm wake of a fast ductile crack.

A notched steel plate is torn in some microseconds, too fast for heat to spread. With `feedback`,
the plastic work around the tip stays behind as a warm wake, and the steel ahead of the tip is
cooled a little by its stretch. Mechanical and thermal energy together are conserved. Units are SI.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/warm_wake"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()

length, h, dt = (6e-4, 4e-4, 2e-7) if args.quick else (2e-4, 1e-4, 4e-8)
mesh = ff.specimens.notched_plate(0.016, 0.006, 0.003, size=6e-4, fine=h, band=1e-3)
room, strength = 293.0, 3e9
steel = ff.Material(
    elasticity=ff.Isotropic(E=200e9, nu=0.3),
    crack=ff.AT1(Gc=8 * length * strength**2 / (3 * 200e9), length=length),
    split=ff.VolDev(),
    viscosity=ff.KelvinVoigt(relaxation_time=5e-9),
    plasticity=ff.Plasticity(deviatoric_yield=1e9, hardening=30e9),
    density=7850.0,
    heat=ff.Heat(
        conductivity=45.0, capacity=3.6e6, expansion=1.2e-5, reference=room, feedback=True
    ),
)
grips = [
    ff.Displacement("bottom", x=0, y=0),
    ff.Displacement("top", x=0),
    ff.Velocity("top", y=([0, 2e-6], [0, 5.0])),
    ff.Precrack("tip"),
]
history = ff.run(
    ff.Staggered(ff.Problem(mesh, steel, grips, plane="strain"), dt=dt),
    until=24e-6,
    output=args.output,
    overwrite=args.overwrite,
    probes={"tip": ff.CrackTip()},
    frames=48,
)

mechanical = history["kinetic"] + history["elastic"] + history["fracture"]
missing = mechanical - mechanical[0] + history["heat_gained"] - history["work"]
error = abs(missing).max() / history["work"].max()
if mesh.comm.rank == 0:
    results = ff.load_results(args.output)
    frame = results.frame(history["time"][(history["tip"] > 0.011).argmax()])
    print(f"The wake is up to {frame['temperature'].max() - room:.0f} K warmer.")
    print(f"Energy is conserved to {error:.0e} of the work.")
    figure, axes = plt.subplots(2, figsize=(8, 6), layout="constrained")
    results.plot_field("damage", time=frame.time, axes=axes[0])
    results.plot_field("temperature", time=frame.time, axes=axes[1])
    figure.savefig(args.output / "warm_wake.png", dpi=100)
