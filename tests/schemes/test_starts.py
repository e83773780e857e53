"""Starts and sudden changes: at rest, strained, or with other parameters than a step earlier."""

import gc

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    SCHEMES,
    bar_mesh,
    brittle,
    imbalance,
    peak,
    run,
    scalar,
    scheme_for,
    strained,
    taped,
    taylor_rate,
    torn_bar,
)

import firefrac as ff
from firefrac.solvers.solve import BoundedSolve

pytestmark = pytest.mark.filterwarnings("error::firefrac.ResultWarning")


def uniform(Gc=1e-3, **keywords):
    """At the strain e its damage is e²/(e² + Gc)."""
    return ff.Material(ff.Isotropic(1.0, 0.0), ff.AT2(Gc=Gc, length=1.0, **keywords), density=1.0)


def strain_for(d):
    return np.sqrt(1e-3 * d / (1 - d))


@pytest.mark.parametrize("name", SCHEMES)
def test_prestress_damage(name):
    for dt, d in [(1e-2, 0.2), (1e-5, 0.2), (1e-5, 0.5)]:
        problem = strained(uniform(), xx=strain_for(d), prestress=True)
        history = run(getattr(ff, name)(problem, dt=dt), 5 * dt, d=peak)
        assert history["d"][1:] == pytest.approx(d, rel=1e-6)
        assert np.abs(history["imbalance"]).max() < 1e-10 * history["elastic"][0]
        # The damage jumps at a fixed strain, and so loses ½ E″ d².
        lost = (strain_for(d) ** 2 + 1e-3) * d**2 / 2
        assert history["jump"][-1] == pytest.approx(lost, rel=1e-5)


@pytest.mark.parametrize("name", ["Staggered", "Explicit"])
def test_other_ways_out_of_equilibrium(name):
    def square(material, strain):
        mesh = fd.UnitSquareMesh(1, 1)
        grip = ff.Displacement("on_boundary", x=strain * fd.SpatialCoordinate(mesh)[0], y=0)
        return getattr(ff, name)(ff.Problem(mesh, material, [grip]), dt=0.01)

    Gc, strain = fd.Constant(1e-3), fd.Constant(strain_for(0.2))
    scheme = square(uniform(Gc), strain)  # the supports are off the initial displacement
    assert run(scheme, 0.05, d=peak)["d"][-1] == pytest.approx(0.2)
    Gc.assign(5e-4)
    assert run(scheme, 0.1, d=peak)["d"][-1] == pytest.approx(1 / 3)

    assigned = square(uniform(Gc), strain)
    assigned.state.displacement.dat.data[:] = scheme.state.displacement.dat.data_ro
    assert run(assigned, 0.05, d=peak)["d"][-1] == pytest.approx(1 / 3)


def test_the_solver_of_a_sudden_step_is_kept_only_if_it_is_needed_again():
    def solvers():
        return sum(type(thing) is BoundedSolve for thing in gc.get_objects())

    Gc, mesh = fd.Constant(1e-3), bar_mesh(4)
    stretch = 0.01 * ufl.SpatialCoordinate(mesh)
    scheme = ff.Explicit(ff.Problem(mesh, uniform(Gc), [], initial_displacement=stretch), dt=0.01)
    before, extra = solvers(), []
    for value in (1e-3, 1e-3, 5e-4, 5e-4):
        Gc.assign(value)
        scheme.step()
        extra.append(solvers() - before)
    assert extra == [1, 0, 1, 1]


def test_viscous_damage_takes_its_time():
    rate = (strain_for(0.2) ** 2 + 1e-3) / 1e-3
    for viscosity, share in ((1e-3, lambda t: 1 - np.exp(-rate * t)), (1e-12, np.sign)):
        problem = strained(uniform(viscosity=viscosity), xx=strain_for(0.2), prestress=True)
        history = run(ff.Staggered(problem, dt=0.02), 1.0, d=peak)
        assert history["d"] == pytest.approx(0.2 * share(history["time"]), abs=1e-4)


def test_gradient_through_a_strained_start():
    mesh = bar_mesh()
    E = scalar(mesh, 1.0)

    def forward(E):
        material = brittle(elasticity=ff.Isotropic(E, 0.25))
        scheme = ff.Staggered(torn_bar(material, mesh, 0.035, prestress=True), dt=0.1)
        *_, state = scheme.steps(0.3)
        assert state.energy("jump") > 0
        return 1e3 * (state.energy("fracture") + 5 * state.energy("numerical"))

    functional = taped(forward, [E])
    assert taylor_rate(functional, [E]) >= 1.9


@pytest.mark.parametrize("name", ["Staggered", "QuasiStatic"])
def test_at_rest(name):
    late = [(0, 0), (1, 0), (4, 1e-3)]
    problem = torn_bar(brittle(split="Spectral"), pull=late, extra=(), prestress=True)
    scheme = scheme_for(name, problem)
    assert run(scheme, 0.3)["cuts"].sum() == 0
    assert not scheme.state.displacement.dat.data_ro.any()


def test_explicit_energy():
    """A closed crack that cannot grow vibrates. At a fixed step near the limit, it heats up."""
    mesh = bar_mesh()
    x = fd.SpatialCoordinate(mesh)[0]
    material = brittle(ff.AT1(Gc=1.0, length=0.15), viscous=False)
    problem = torn_bar(
        material, mesh, 0, [ff.Precrack((0.52, 0), (0.52, 0.25))],
        initial_velocity=(1e-4 * ufl.sin(np.pi * x), 0),
    )  # fmt: skip

    def gain(history):
        energy = history["kinetic"] + history["elastic"]
        return energy[-1] / energy[0] - 1

    scheme = ff.Explicit(problem)
    with pytest.warns(ff.ResultWarning, match="gained numerical energy"):
        assert gain(run(ff.Explicit(problem, dt=scheme.dt), 500.0)) > 0.3
    assert abs(gain(run(scheme, 500.0))) < 0.05


@pytest.mark.parametrize("name", SCHEMES)
def test_failed_step_reaction(name):
    scheme = scheme_for(name, torn_bar(brittle(viscous=name != "Explicit")), max_cuts=1)
    assert imbalance(run(scheme, 0.5)) < 1e-10

    def fail():
        raise ff.ConvergenceError("the last stage fails")

    def whole_state():
        functions, numbers = scheme.snapshot()
        return {key: f.dat.data_ro.tolist() for key, f in functions.items()} | numbers

    before = whole_state()
    scheme._advance.stages[-1].forward = fail
    with pytest.raises(ff.ConvergenceError):
        scheme.step()
    assert np.any(before["reaction"]) and whole_state() == before
