"""Small problems that many tests share. Sharing them also shares their compiled kernels."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)

import firefrac as ff

SOLID = ff.Isotropic(E=1.0, nu=0.25)
LAME = SHEAR = 0.4
CRACKS = {
    "AT1": ff.AT1(Gc=1e-3, length=0.15),
    "AT2": ff.AT2(Gc=1e-3, length=0.15),
    "Cohesive": ff.Cohesive(Gc=1e-3, length=0.15, strength=0.04),
}
SPLITS = {"none": None, "VolDev": ff.VolDev(), "Spectral": ff.Spectral()}
SCHEMES = ["Staggered", "Monolithic", "Explicit", "QuasiStatic"]
NOTCH = ff.Precrack((0.54, 0), (0.54, 0.12))


def bar_mesh(dimension=2, comm=MPI.COMM_WORLD, **keywords):
    if dimension == 2:
        return fd.RectangleMesh(12, 6, 1, 0.5, comm=comm, **keywords)
    return fd.BoxMesh(8, 4, 2, 1, 0.5, 0.25, comm=comm)


def brittle(crack="AT1", split="VolDev", viscous=True, **parts):
    """`crack` and `split` are names from the tables above, or the parts themselves."""
    viscosity = ff.KelvinVoigt(0.01) if viscous else None
    crack, split = CRACKS.get(crack, crack), SPLITS.get(split, split)
    parts = {"crack": crack, "split": split, "viscosity": viscosity} | parts
    return ff.Material(**({"elasticity": SOLID, "density": 1.0} | parts))


def torn_bar(material, mesh=None, pull=lambda t: 0.03 * t, extra=(NOTCH,), **keywords):
    """A notched bar between two grips, one of which moves. It is in two by t = 6."""
    mesh = mesh or bar_mesh()
    rest = {"y": 0, "z": 0} if mesh.geometric_dimension == 3 else {"y": 0}
    grips = [ff.Displacement(1, x=0, **rest), ff.Displacement(2, x=pull, **rest)]
    return ff.Problem(mesh, material, [*grips, *extra], **keywords)


def scheme_for(name, problem, dt=0.1, **keywords):
    return getattr(ff, name)(problem, dt=min(dt, 0.04) if name == "Explicit" else dt, **keywords)


def run(scheme, until, **probes):
    return ff.run(scheme, until, probes=probes, progress=False)


def strained(material, xx=0, yy=0, xy=0, **keywords):
    """A unit square whose boundary follows a homogeneous strain; each entry may depend on time."""
    mesh = fd.UnitSquareMesh(2, 2)
    x, y = fd.SpatialCoordinate(mesh)
    xx, yy, xy = (e if callable(e) else lambda t, e=e: e for e in (xx, yy, xy))
    grip = ff.Displacement(
        "on_boundary", x=lambda t: xx(t) * x + xy(t) * y, y=lambda t: xy(t) * x + yy(t) * y
    )
    return ff.Problem(mesh, material, [grip], **keywords)


def stresses():
    """Probes for `strained`."""
    return {
        "xx": ff.Reaction(2, "x"),
        "yy": ff.Reaction(4, "y"),
        "xy": ff.Reaction(4, "x"),
        "d": peak,
    }


def peak(state):
    return state.damage.comm.allreduce(state.damage.dat.data_ro.max(initial=0), MPI.MAX)


def imbalance(history):
    return np.abs(history["imbalance"]).max() / np.abs(history["work"]).max()


def scalar(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def scaled(functions, factor):
    copies = [f.copy(deepcopy=True) for f in functions]
    for f in copies:
        f.dat.data[:] *= factor
    return copies


def taped(forward, controls, schedule=None):
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            if schedule is not None:
                tape.enable_checkpointing(schedule)
            return ReducedFunctional(forward(*controls), [Control(c) for c in controls])
        finally:
            pause_annotation()


def taylor_rate(functional, controls, only=None):
    """The lowest of three successive Taylor rates, 3% away from the taping point.

    A functional has a kink wherever an active set changes. So the step is halved, from 1e-4 of the
    controls on, until three halvings pass no kink; a wrong gradient gives the rate 1 all the way.
    """
    centre = scaled(controls, 1.03)
    with set_working_tape(functional.tape):
        value, gradients = functional(centre), functional.derivative()
        varied = [only in (None, k) for k in range(len(controls))]
        slope = sum(g._ad_dot(c) * v for g, c, v in zip(gradients, controls, varied, strict=True))
        remainders, rate = [], 0.0
        for step in 1e-4 * 0.5 ** np.arange(11):
            moved = [scaled([c], 1.03 + step * v)[0] for c, v in zip(controls, varied, strict=True)]
            remainders.append(abs(functional(moved) - value - step * slope))
            if len(remainders) >= 4 and remainders[-1] < 1e-3 * abs(step * slope):
                rate = np.log2(np.divide(remainders[-4:-1], remainders[-3:])).min()
                if rate >= 1.9:
                    break
    print("Taylor remainders:", remainders, "slope:", slope)
    return rate


def pulled(scheme, until):
    """A functional that sees the forces, the ledger and the damage."""
    force, total = ff.Reaction(2, "x"), 0.0
    for state in scheme.steps(until):
        total += 100 * force(state) ** 2
    return total + 100 * (state.energy("fracture") + state.energy("dissipated"))


def ramp(t):
    """Loads until the crack has grown, and then unloads."""
    return 0.03 * ufl.min_value(t, 3.3 - t)
