"""Locating a weak inclusion

A tensile pulse runs through a plate and damages it, most of all in a hidden inclusion whose
toughness is 40% of the rest. A camera records noisy displacements at scattered points. From these
the whole toughness field is fitted: one adjoint sweep gives the gradient for all of its nodes.
The data come from a mesh with cells of half the size. Units are such that E = ρ = 1.
"""

import argparse

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a coarse mesh and a few runs")
parser.add_argument("--output", default="locate_inclusion", metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
parser.add_argument("--resume", action="store_true", help="continue an interrupted calibration")
args = parser.parse_args()

cells, length = (12, 0.12) if args.quick else (24, 0.06)
toughness, centre, radius, share = 1e-3 * length, (1.25, 0.62), 0.17, 0.4
times = [2.5, 3.5] if args.quick else [2.0, 2.5, 3.0, 3.5]


def plate(cells):
    return fd.RectangleMesh(2 * cells, cells, 2.0, 1.0)


def pulse(t):
    return -0.0075 * ufl.sin(np.pi * ufl.min_value(t / 2.5, 1)) ** 2


# AT2 takes some damage at any strain, so the data depend on the toughness wherever the wave goes.
def model(mesh, Gc):
    material = ff.Material(ff.Isotropic(E=1, nu=0.25), ff.AT2(Gc=Gc, length=length), density=1)
    problem = ff.Problem(mesh, material, [ff.Traction(1, x=pulse)], plane="stress")
    return ff.Explicit(problem)


# The virtual test, with noise of 1% of each frame's largest displacement about its mean.
random = np.random.default_rng(1)
points = random.uniform((0, 0), (2, 1), (600, 2))
fine = plate(2 * cells)
distance = fd.SpatialCoordinate(fine) - ufl.as_vector(centre)
weak = ufl.conditional(ufl.dot(distance, distance) < radius**2, share, 1.0)
scheme = model(fine, fd.Function(fd.FunctionSpace(fine, "CG", 1)).interpolate(toughness * weak))
camera, data = fd.PointEvaluator(fine, points), []
for time in times:
    ff.run(scheme, until=time, progress=False)
    frame = camera.evaluate(scheme.state.displacement)
    error = 0.01 * np.abs(frame - frame.mean(axis=0)).max()
    noisy = frame + random.normal(0, error, frame.shape)
    data.append(ff.MeasuredField(points, noisy, time, error=error))

# Start from a uniform field. Total variation prefers even patches to a fit of the noise.
mesh = plate(cells)
start = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(toughness)
field = ff.Unknown(
    start, toughness / 10, 2 * toughness, regularisation=ff.TotalVariation(300, smoothing=0.1)
)
fit = ff.calibrate(
    ff.Experiment(model, mesh, data, until=times[-1]),
    {"Gc": field},
    output=args.output,
    overwrite=args.overwrite,
    resume=args.resume,
    max_runs=16 if args.quick else 80,
)

# The inclusion is taken to be where the toughness has lost over half as much as at its lowest.
Gc, x = fit.values["Gc"], fd.SpatialCoordinate(mesh)
lowest = min(mesh.comm.allgather(Gc.dat.data_ro.min()))
found = ufl.conditional(Gc < fd.Constant((lowest + toughness) / 2), 1.0, 0.0)
area = fd.assemble(found * fd.dx(degree=4))
middle = [fd.assemble(found * x_k * fd.dx(degree=4)) / area for x_k in x]
PETSc.Sys.Print(
    f"Found at ({middle[0]:.3f}, {middle[1]:.3f}) with radius {np.sqrt(area / np.pi):.3f} and "
    f"{lowest / toughness:.0%} of the toughness.\n"
    f"It is at {centre} with radius {radius} and {share:.0%}."
)
