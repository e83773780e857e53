"""Surfing: the toughness of a phase-field crack.

The boundary of a strip follows the displacement field of a mode-I crack whose tip moves at a
steady pace. The computed crack keeps that pace, and the J-integral around it is the toughness that
the model really has. That should be the Gc that was given. With --plain, which leaves out the
corrections for the cells, it is about Gc (1 + h/(c_w ℓ)). The demo also shows conditions that vary
in space and time, and a probe of your own. Units are mm, N and MPa.
"""

import argparse
from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/surfing"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
parser.add_argument("--crack", choices=["AT1", "AT2"], default="AT1")
parser.add_argument("--gauss", action="store_true", help="Gauss quadrature in place of nodal")
parser.add_argument("--adaptive", action="store_true", help="start from coarse cells everywhere")
parser.add_argument("--plain", action="store_true", help="the plain discrete model")
args = parser.parse_args()

# The strip is 2 × 1 mm, with a slit of 0.5 mm at mid height.
E, nu, Gc = 210e3, 0.3, 2.7
length, h = (0.08, 0.04) if args.quick else (0.03, 0.0075)
sizes = {"size": 4 * length} if args.adaptive else {"size": 0.05, "fine": h, "band": 4 * length}
mesh = ff.specimens.notched_plate(2, 1, 0.5, **sizes)
crack = getattr(ff, args.crack)(Gc=Gc, length=length)
steel = ff.Material(elasticity=ff.Isotropic(E=E, nu=nu), crack=crack)

# The mode-I field in plane strain, around a tip at x = 0.5 + t. The angle is measured from either
# side, so that the two lips of the slit's mouth move apart although they start at the same point.
x, y = fd.SpatialCoordinate(mesh)
K, mu, kappa = (E * Gc / (1 - nu**2)) ** 0.5, E / (2 + 2 * nu), 3 - 4 * nu


def mode_one(t: Any, shape: Any) -> Any:
    ahead, above = x - 0.5 - t, abs(y - 0.5)
    r, angle = fd.sqrt(ahead**2 + above**2), fd.atan2(above, ahead)
    return K / (2 * mu) * fd.sqrt(r / (2 * fd.pi)) * (kappa - fd.cos(angle)) * shape(angle / 2)


def surf(where: Any, side: Any) -> ff.Displacement:
    return ff.Displacement(
        where, x=lambda t: mode_one(t, fd.cos), y=lambda t: side * mode_one(t, fd.sin)
    )


conditions = [
    surf(["top", "left_upper"], 1),
    surf(["bottom", "left_lower"], -1),
    surf("right", fd.sign(y - 0.5)),
]
problem = ff.Problem(
    mesh,
    steel,
    conditions,
    quadrature=2 if args.gauss else "nodal",
    prestress=True,
    corrections=not args.plain,
    adapt=ff.Adaptive(size=h) if args.adaptive else None,
)
scheme = ff.QuasiStatic(problem, dt=0.1 if args.quick else 0.025)

# The J-integral, as an integral of Eshelby's tensor over a frame of 0.15 mm along the boundary.
distance = fd.min_value(fd.min_value(x, 2 - x), fd.min_value(y, 1 - y))
weight = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
weight.interpolate(fd.min_value(distance / 0.15, 1))
stress, gradient = scheme.state.stress, fd.grad(scheme.state.displacement)
eshelby = gradient.T * stress - fd.inner(stress, gradient) / 2 * fd.Identity(2)
j_integral = fd.dot(eshelby, fd.grad(weight))[0] * problem.dx

# `carry` brings the form onto the present mesh of an adaptive run, and does nothing in another.
probes = {"tip": ff.CrackTip("x"), "J": lambda state: fd.assemble(state.carry(j_integral))}
history = ff.run(
    scheme, until=1.0, output=args.output, overwrite=args.overwrite, probes=probes, frames=10
)

# Compare the second half of the run, when the crack has settled, with Gc.
steady = history["time"] >= 0.5
if mesh.comm.rank == 0:
    print(f"J = {history['J'][steady].mean():.3f} N/mm; Gc is {Gc} N/mm.")
    results = ff.load_results(args.output)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    results.plot_field("damage", axes=left)
    right.plot(history["time"], history["J"] / Gc, label="J-integral")
    right.axhline(1, color="black", linestyle="--", label="Gc")
    right.set(xlabel="advance of the boundary field [mm]", ylabel="G / Gc")
    right.legend()
    figure.savefig(args.output / "surfing.png", dpi=100)
