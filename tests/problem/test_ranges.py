"""What is refused as a number is refused as a function too, once it leaves its range."""

import re

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    SCHEMES,
    SOLID,
    bar_mesh,
    brittle,
    run,
    scalar,
    scheme_for,
    strained,
    taped,
    torn_bar,
)

import firefrac as ff

HELD = [ff.Displacement(1, x=0, y=0)]
WET = ff.Material(SOLID, density=1.0, diffusant=ff.Diffusant(1.0))
WARM = ff.Material(SOLID, density=1.0, heat=ff.Heat(1.0, 1.0))


def held(material, *conditions, mesh=None, **keywords):
    return ff.Problem(mesh or bar_mesh(), material, [*HELD, *conditions], **keywords)


def refusal(scheme, until, match):
    """The message and the time that it names. The error is of both kinds, and keeps the rows."""
    with pytest.raises(ff.InputError, match=match) as caught:
        run(scheme, until)
    message = str(caught.value)
    assert caught.value.history["time"][-1] == scheme.state.time and "smaller dt" not in message
    assert np.isfinite(scheme.state.displacement.dat.data_ro).all()
    return message, float(re.search(r"[Aa]t t = (\d[\d.e-]*\d|\d)", message)[1])


@pytest.mark.parametrize("name", SCHEMES)
def test_a_function_of_time_is_refused_when_it_leaves_its_range(name):
    scheme = scheme_for(name, held(WET, ff.Concentration(1, lambda t: 0.33 - t)))
    _, time = refusal(scheme, 1.0, r"Concentration\(1\) must be zero or positive, but is -\d")
    assert time == pytest.approx(0.33, abs=1e-3) and 0.29 < scheme.state.time < 0.33


def test_a_value_that_only_rounds_below_its_limit_passes():
    mesh = bar_mesh()
    y = fd.SpatialCoordinate(mesh)[1]
    assert 0.3 - (0.2 + 0.1) < 0 and np.cos(3 * np.pi / 2) < 0
    for value in (lambda t: 0.3 - t, ufl.cos(np.pi * (2 - y))):
        scheme = ff.QuasiStatic(held(WET, ff.Concentration(1, value), mesh=mesh), dt=0.1)
        assert [scheme.step().step for _ in range(3)] == [1, 2, 3]


@pytest.mark.parallel([1, 2])
def test_a_function_of_position_counts_only_where_it_acts():
    mesh = bar_mesh()
    x, y = fd.SpatialCoordinate(mesh)
    fine = [ff.Spring(2, x=x - 0.9), ff.Concentration(1, lambda t: t * (0.01 - x))]
    run(ff.QuasiStatic(held(WET, *fine, mesh=mesh), dt=0.5), 1.0)
    with pytest.raises(ff.InputError, match=r"Spring\(2\): x must be zero or .* near \(1, 0.5\)"):
        held(WET, ff.Spring(2, x=0.4 - y), mesh=mesh)
    scheme = ff.QuasiStatic(held(WET, ff.Concentration(2, lambda t: 1 - t * y), mesh=mesh), 0.3)
    assert refusal(scheme, 3.0, r"near \(1, 0.5\)")[1] == pytest.approx(2, abs=2e-3)


@pytest.mark.parametrize(
    ("material", "condition", "match"),
    [
        (WARM, ff.Convection(2, lambda t: 0.5 - t, 0), "coefficient must be zero or positive"),
        (WET, ff.Concentration(1, ff.Periodic(0, lambda t: 0.5 - t, 4)), "zero or positive"),
        (
            ff.Material(SOLID, heat=ff.Heat(1.0, 1.0, reference=1, feedback=True)),
            ff.Convection(2, 1, lambda t: 0.5 - t),
            "ambient must be above 0",
        ),
    ],
)
def test_other_conditions(material, condition, match):
    scheme = ff.QuasiStatic(held(material, condition), dt=0.2)
    assert 0.499 < refusal(scheme, 1.0, match)[1] < 0.61  # a coefficient is taken in mid-step


def test_a_function_that_is_changed_between_steps_or_in_a_replay():
    mesh = bar_mesh()
    stiffness = scalar(mesh, 1.0)

    def forward(k):
        problem = held(WET, ff.Spring(2, x=k, anchor={"x": 0.01}), mesh=mesh)
        forward.scheme = ff.QuasiStatic(problem, dt=1.0)
        return forward.scheme.step().energy("elastic")

    functional = taped(forward, [stiffness])
    with pytest.raises(ff.InputError, match="x must be zero or positive, but is -2"):
        functional([scalar(mesh, -2.0)])
    stiffness.assign(-3.0)
    for _ in range(2):
        with pytest.raises(ff.InputError, match="x must be zero or positive, but is -3"):
            forward.scheme.step()
    stiffness.assign(1.0)
    assert forward.scheme.step().time == 2


def falling(d):
    return 1 - 2 * d


@pytest.mark.slow_except("parts3-AT1: deg")
@pytest.mark.parametrize(
    ("parts", "match"),
    [
        ({"heat": ff.Heat(1.0, 1.0, degradation=falling)}, "Heat: degradation"),
        ({"viscosity": ff.KelvinVoigt(shear=lambda d: 1e-4 * falling(d))}, "KelvinVoigt: shear"),
        (
            {"crack": ff.AT1(1e-3, 0.15, threshold=lambda past: 1e-4 * falling(past.damage))},
            "thresh",
        ),
        (
            {
                "crack": ff.AT1(
                    1e-3, 0.15, degradation=lambda d: (1 - d) ** 2 + 1e-9 * ufl.sqrt(falling(d))
                )
            },
            "AT1: deg",
        ),
    ],
)
def test_a_function_of_the_damage_is_refused_once_the_damage_gets_there(parts, match):
    problem = torn_bar(brittle(split="none", viscous=False, **parts), extra=())
    scheme = ff.Staggered(problem, dt=0.1, max_cuts=2)
    refusal(scheme, 9.0, match)
    assert scheme.state.damage.dat.data_ro.max() > 0.2


class Tiring:
    """A threshold that is gone once the neighbourhood holds an energy density of 1e-4."""

    radius = 0.2

    def __call__(self, past):
        return 1e-4 - past.average_energy


def test_a_threshold_that_reads_an_average_is_refused_once_that_makes_it_negative():
    material = brittle(ff.AT1(1.0, 2.0, threshold=Tiring()), split="none", viscous=False)
    scheme = ff.QuasiStatic(strained(material, xx=lambda t: 0.01 * t), dt=0.1)
    refusal(scheme, 9.0, "AT1: threshold must be zero or positive")
    # The energy density of the unit square is uniform, and grows as the square of the time.
    time, energy = scheme.state.time, float(scheme.state.energy("elastic"))
    assert energy * (1 - 0.1 / time) ** 2 <= 1e-4 < energy


def test_parameters_inside_a_parameter_and_inside_a_matrix():
    mesh = bar_mesh()
    x = fd.SpatialCoordinate(mesh)[0]
    tough = ff.HydrogenToughness(1e-3, sensitivity=2 * x)
    for parts, match in [
        ({"diffusant": ff.Diffusant(1.0, degradation=lambda d: d - 1)}, "degradation .* is -1"),
        (
            {"plasticity": ff.Plasticity(deviatoric_yield=1.0, degradation=lambda d: d - 1)},
            "degradation .* is -1",
        ),
        ({"split": ff.ModeSensitive(shear=lambda d: d - 1)}, "shear .* is -1"),
        ({"heat": ff.Heat(1, 1, degradation=lambda at: at.damage)}, "argument named `at`"),
        ({"crack": ff.AT1(tough, 0.15), "diffusant": ff.Diffusant(1.0)}, "sensitivity must be"),
        ({"crack": ff.AT1(1, 0.15, anisotropy=[[1, x], [0, 1]])}, "must be symmetric"),
        ({"elasticity": ff.Anisotropic([[1, 2 * x, 0], [2 * x, 1, 0], [0, 0, 1]])}, "definite"),
    ]:
        with pytest.raises(ff.InputError, match=match):
            held(brittle(**{"split": "none"} | parts), mesh=mesh)
    sound = ff.Anisotropic([[1, 0.9 * x, 0], [0.9 * x, 1, 0], [0, 0, 1]])
    held(ff.Material(sound), mesh=mesh)


def test_a_flow_curve_must_not_fall():
    """As a table it is refused once it has fallen by 3%, which here is at the strain 0.006."""
    flow = ff.IsotropicHardening(lambda p: 0.02 * (1 - 5 * p))
    grips = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Displacement(2, x=lambda t: t)]
    material = ff.Material(ff.Isotropic(1.0, 0.3), plasticity=flow)
    problem = ff.Problem(fd.UnitSquareMesh(1, 1), material, grips, plane="stress")
    _, time = refusal(ff.QuasiStatic(problem, dt=0.004), 0.1, "must not fall")
    assert time == pytest.approx(0.006 + 0.97 * 0.02, rel=0.01)


def test_a_flow_curve_that_ends_and_a_load_that_is_infinite_are_named():
    flow = ff.IsotropicHardening(lambda p: 0.02 + p * ufl.sqrt(0.01 - p))
    pulled = held(ff.Material(SOLID, plasticity=flow), ff.Displacement(2, x=lambda t: 0.05 * t))
    refusal(ff.QuasiStatic(pulled, dt=0.2), 1.0, "the curve .*finite")
    pulled = held(brittle(viscous=False), ff.Traction(2, x=lambda t: 1e-6 / (1 - t)))
    assert refusal(ff.QuasiStatic(pulled, dt=0.25), 1.0, "x must be finite, but is inf")[1] == 1


def lapsing(t):
    return 0.01 * ufl.sqrt(0.55 - t)


@pytest.mark.parametrize("name", SCHEMES)
def test_a_load_that_is_not_a_number_is_named(name):
    scheme = scheme_for(name, held(WARM, ff.Traction(2, x=lapsing)))
    _, time = refusal(scheme, 1.0, r"Traction\(2\): x must be finite, but is nan")
    assert 0.55 < time < 0.61  # a load may be taken at the middle of each step


@pytest.mark.slow_except("Displacement(2)")
@pytest.mark.parametrize(
    "condition",
    [
        ff.Displacement(2, x=lapsing),
        ff.HeatFlux(2, lapsing),
        ff.Temperature(2, lapsing),
        ff.Contact(2, x=lapsing),
        ff.Spring(2, x=1.0, anchor={"x": lapsing}),
    ],
    ids=str,
)
def test_so_is_any_other_condition_and_under_automatic_steps(condition):
    scheme = ff.QuasiStatic(held(WARM, condition), accuracy=0.05)
    _, time = refusal(scheme, 1.0, re.escape(str(condition)) + ".* must be finite")
    assert 0.55 < time < 0.61  # a load may be taken at the middle of each step


@pytest.mark.parallel([1, 2])
def test_so_is_one_in_a_part_of_the_body_or_at_the_start():
    mesh = bar_mesh()
    root = ufl.sqrt(0.95 - fd.SpatialCoordinate(mesh)[0])
    scheme = ff.QuasiStatic(held(WARM, ff.BodyForce(y=root), mesh=mesh), dt=1.0)
    refusal(scheme, 1.0, r"BodyForce.* is nan near \(")
    with pytest.raises(ff.InputError, match=r"BodyForce.* must be finite"):
        ff.Staggered(held(WARM, ff.BodyForce(y=root), mesh=mesh, prestress=True), dt=1.0)
    with pytest.raises(ff.InputError, match="initial velocity must be finite"):
        ff.Staggered(held(WARM, mesh=mesh, initial_velocity=(root, 0)), dt=1.0)


def test_so_is_one_in_a_parameter_a_source_or_an_energy():
    age = ff.HistoryVariable("age", lambda old, new, dt: old.age + dt)

    def fed(old, new, dt, test):
        return ((new.c - old.c) / dt - lapsing(new.time)) * test

    def energy(e, d):
        return ufl.inner(e, e) * (1 + ufl.sqrt(0.005503 - e[0, 0]) ** 5)

    for material, match in [
        (ff.Material(ff.Isotropic(lambda at: 1 + lapsing(at.age), 0), variables=[age]), "E .* nan"),
        (ff.Material(SOLID, variables=[ff.FieldVariable("c", fed)]), "equation of FieldVariable"),
        (ff.Material(ff.StoredEnergy(energy)), "elastic energy must be finite"),
    ]:
        pulled = held(
            material, ff.Displacement(2, x=lambda t: 0.01 * t), mesh=fd.UnitSquareMesh(1, 1)
        )
        _, time = refusal(ff.QuasiStatic(pulled, dt=0.2), 1.0, match)
        assert time == pytest.approx(0.55, abs=2e-3)


@pytest.mark.parametrize("value", [lambda at: -at.temperature, lambda t, at: t * at.temperature])
def test_a_condition_cannot_read_the_state(value):
    with pytest.raises(ff.InputError, match=r"HeatFlux\(2\) reads the local state.*Convection"):
        held(WARM, ff.HeatFlux(2, value))
