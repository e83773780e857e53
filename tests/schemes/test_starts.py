"""Starts and sudden changes: at rest, strained, or with other parameters than a step earlier."""

import gc
import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    NOTCH,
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


@pytest.mark.slow_except("QuasiStatic")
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_explicit_energy():
    """A closed crack that cannot grow vibrates. At a fixed step near the limit, it heats up."""
    mesh = bar_mesh()
    x = fd.SpatialCoordinate(mesh)[0]
    material = brittle(ff.AT1(Gc=1.0, length=0.15), viscous=False)
    problem = torn_bar(
        material, mesh, 0, [ff.Precrack((0.52, 0), (0.52, 0.25))],
        initial_velocity=(1e-4 * ufl.sin(np.pi * x), 0), corrections=False,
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


def gripped(name, material, strain, *conditions, **keywords):
    """One cell, all of whose nodes follow a strain. As a `bar` its damage is 1 - 1/strain²."""
    mesh = fd.UnitSquareMesh(1, 1)
    x = fd.SpatialCoordinate(mesh)[0]
    grip = ff.Displacement("on_boundary", x=lambda t: strain(t) * x, y=0)
    problem = ff.Problem(mesh, material, [grip, *conditions], plane="stress", **keywords)
    return getattr(ff, name)(problem, dt=0.02)


def bar(Gc=8 / 3, **parts):
    return ff.Material(ff.Isotropic(1.0, 0.0), ff.AT1(Gc, 1.0), density=1.0, **parts)


def rising(low, high, steps=1e-6):
    """Slowly to `low`, and after t = 1 to `high` within some steps."""

    def value(t):
        share = ufl.max_value(0, ufl.min_value((t - 1.013) / (0.02 * steps), 1))
        return low * ufl.min_value(t / 0.8, 1) + (high - low) * share

    return value


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", ["Staggered", "Explicit"])
def test_a_jump_or_a_steep_ramp_does_the_damage_of_its_end(name):
    warnings.filterwarnings("ignore", "The time steps have")  # a ramp's energy depends on them
    ramps = [(0, 1.2, n) for n in (1e-6, 1, 2, 3, 5)] + [(0, 2, 3), (0.95, 1.2, 2), (1.1, 1.4, 1)]
    for low, high, steps in [*ramps, (0.95, 1.001, 1e-6)]:
        history = run(gripped(name, bar(), rising(low, high, steps)), 1.2, d=peak)
        assert history["d"][-1] == pytest.approx(1 - 1 / high**2, rel=1e-6)
        assert imbalance(history) < 1e-10 and history["jump"].any() == (steps < 1)


@pytest.mark.slow_except("temperature-1.2")
@pytest.mark.parametrize("high", [1.001, 1.2])
@pytest.mark.parametrize("cause", ["temperature", "concentration", "history variable"])
def test_a_jump_of_another_field_does_the_same(cause, high):
    def shrinking(t):
        return -rising(0.9, high)(t) / 2**0.5

    if cause == "history variable":
        rust = ff.HistoryVariable("rust", lambda old, new, dt: rising(0, high**2 - 1)(new.time))
        material = bar(lambda at: 8 / 3 / (1 + at.rust), variables=[rust])
        scheme = gripped("Staggered", material, lambda t: 1, prestress=True)
    elif cause == "temperature":
        cold = ff.Temperature(None, shrinking)
        scheme = gripped("Staggered", bar(heat=ff.Heat(expansion=1.0)), lambda t: 0, cold)
    else:
        dry = ff.Concentration(None, lambda t: 1 + shrinking(t))
        material = bar(diffusant=ff.Diffusant(1.0, swelling=1.0, reference=1.0))
        scheme = gripped("Staggered", material, lambda t: 0, dry)
    history = run(scheme, 1.2, d=peak)
    assert history["d"][-1] == pytest.approx(1 - 1 / high**2, rel=1e-4)
    assert np.abs(history["imbalance"]).max() < 1e-10


def test_a_jump_of_a_force():
    """The body is so light that it follows at once, and the midpoint rule doubles that motion."""
    load = ff.Traction(2, x=lambda t: ufl.conditional(t > 0.1, 0.6, 0))
    material = ff.Material(ff.Isotropic(1.0, 0.0), ff.AT1(8 / 3, 1.0), density=1e-9)
    conditions = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), load]
    problem = ff.Problem(fd.UnitSquareMesh(1, 1), material, conditions, plane="stress")
    history = run(ff.Staggered(problem, dt=0.02), 0.12, d=peak)
    assert history["d"][-1] == pytest.approx(1 - 1 / 1.2**2, rel=1e-3)


@pytest.mark.slow_except("AT2")
@pytest.mark.parametrize("crack", ["AT1", "AT2", "Cohesive"])
def test_a_smooth_run_through_rupture_has_no_sudden_step(crack):
    for extra in ([], [NOTCH]):
        history = run(ff.Staggered(torn_bar(brittle(crack), extra=extra), dt=0.025), 6.0, d=peak)
        assert history["d"][-1] > 0.99 and not history["jump"].any()
        assert history["numerical"][-1] < 1e-3 * history["work"][-1]


def test_a_smooth_ramp_conserves_energy_exactly():
    history = run(gripped("Staggered", bar(), lambda t: t), 1.5, d=peak)
    assert history["d"][-1] > 0.5 and not history["numerical"].any()


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_jump_right_after_a_restart(shared_tmp_path):
    def pulled(until, **options):
        problem = strained(bar(), xx=rising(0.9, 1.2, 2), plane="stress")
        scheme = ff.Staggered(problem, dt=0.02)
        return ff.run(scheme, until, probes={"d": peak}, progress=False, **options)

    pulled(1.02, output=shared_tmp_path)
    resumed, whole = pulled(1.08, output=shared_tmp_path, resume=True), pulled(1.08)
    assert resumed["d"] == pytest.approx(whole["d"]) and whole["numerical"][-1] > 0
    assert resumed["numerical"] == pytest.approx(whole["numerical"])


def test_gradient_through_a_jump_in_mid_run():
    mesh = bar_mesh()
    E = scalar(mesh, 1.0)

    def forward(E):
        pull = [(0, 0), (0.31, 0), (0.32, 0.02)]
        scheme = ff.Staggered(torn_bar(brittle(elasticity=ff.Isotropic(E, 0.25)), mesh, pull), 0.1)
        *_, state = scheme.steps(0.7)
        assert state.energy("jump") > 0
        return 1e3 * (state.energy("fracture") + 5 * state.energy("numerical"))

    assert taylor_rate(taped(forward, [E]), [E]) >= 1.9
