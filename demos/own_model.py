"""A model of your own: a fibre-reinforced solid.

The model is one function that returns an energy density in UFL. The time scheme, the exact energy
ledger, the fast kernels and the gradient all follow from it. Damage does not weaken the fibres, so
they bridge the crack in the matrix. All quantities are dimensionless.
"""

import argparse
from pathlib import Path

import firedrake as fd
import ufl
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

import firefrac as ff

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of a few seconds")
parser.add_argument("--output", type=Path, default=Path("output/own_model"), metavar="DIR")
parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
args = parser.parse_args()


def reinforced(angle, fibre_modulus):
    """A matrix with fibres that carry tension only."""
    fibre = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])

    def energy(strain, damage):
        matrix = 0.3 * ufl.tr(strain) ** 2 + 0.4 * ufl.inner(strain, strain)
        stretch = ufl.max_value(ufl.dot(fibre, strain * fibre), 0)
        return ((1 - damage) ** 2 + 1e-6) * matrix + fibre_modulus / 2 * stretch**2

    return ff.StoredEnergy(energy)


length, h, dt = (0.08, 0.05, 0.1) if args.quick else (0.03, 0.014, 0.025)
mesh = ff.specimens.notched_plate(1, 1, 0.3, size=min(length, 0.05), fine=h, band=0.12)
grips = [ff.Displacement("bottom", x=0, y=0), ff.Displacement("top", x=0, y=lambda t: 0.015 * t)]


def scheme_for(angle):
    material = ff.Material(
        elasticity=reinforced(angle, fibre_modulus=2.0),
        crack=ff.AT1(Gc=5e-4, length=length),
        viscosity=ff.KelvinVoigt(shear=2e-3),
        density=1.0,
    )
    return ff.Staggered(ff.Problem(mesh, material, [*grips, ff.Intact(["bottom", "top"])]), dt=dt)


# A parameter in the R space can be a control. Everything between these two calls is taped.
angle = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.5)
continue_annotation()
scheme = scheme_for(angle)
history = ff.run(scheme, until=5.0, output=args.output, overwrite=args.overwrite, frames=10)
work = ReducedFunctional(scheme.state.energy("work"), Control(angle))
pause_annotation()

# The adjoint gives the slope of the work with the fibres' angle. Two more runs confirm it.
slope = float(work.derivative().dat.data_ro[0])
above, below = (work(fd.Function(angle.function_space(), val=0.5 + step)) for step in (1e-7, -1e-7))

if mesh.comm.rank == 0:
    print(f"The ledger closes to {abs(history['imbalance']).max() / history['work'][-1]:.0e}.")
    print(f"d(work)/d(angle) is {slope:.5e}; a difference gives {(above - below) / 2e-7:.5e}.")
    ff.load_results(args.output).plot_field("damage", path=args.output / "own_model.png")
