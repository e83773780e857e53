"""Rigid tools, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import SCHEMES, SOLID, bar_mesh, imbalance, run, scheme_for

import firefrac as ff

ROD = ff.Material(ff.Isotropic(1.0, 0.0), density=1.0)


@pytest.mark.parallel([1, 2])
def test_a_platen_pushes_once_it_has_closed_its_gap_and_never_pulls():
    platen = ff.Contact(2, x=([0, 2, 4], [0, -0.04, 0.02]), gap=0.01)
    problem = ff.Problem(bar_mesh(), ROD, [ff.Displacement(1, x=0, y=0), platen])
    history = run(ff.QuasiStatic(problem, 0.5), 4.0, force=ff.Reaction(2, "x"))
    squeeze = np.maximum(np.interp(history["time"], [0, 2, 4], [0, 0.04, -0.02]) - 0.01, 0)
    assert history["force"] == pytest.approx(-0.5 * squeeze, abs=1e-12)
    assert (
        history["work"] == pytest.approx(squeeze**2 / 4, abs=1e-12) and imbalance(history) < 1e-10
    )


def test_a_body_stays_at_rest_once_the_tool_has_left():
    platen = ff.Contact(2, x=([0, 1, 2], [0, -0.01, 0.01]))
    problem = ff.Problem(bar_mesh(), ff.Material(SOLID), [ff.Displacement(1, x=0, y=0), platen])
    history = run(ff.QuasiStatic(problem, 0.07), 6.0)
    assert not history["cuts"].any() and abs(history["work"][-1]) < 1e-10 * history["work"].max()


def half_space(cells=40):
    """A cylinder of radius and height 200, whose cells grow away from the point (0, 0) on top."""
    mesh = fd.RectangleMesh(cells, cells, 1, 1, quadrilateral=True)
    x = mesh.coordinates.dat.data
    x[:] = 200 * np.sinh(7.5 * (x - [0, 1])) / np.sinh(7.5)
    return mesh


def test_a_ball_takes_the_force_of_hertz():
    ball = ff.Contact(4, y=lambda t: -0.01 * t, radius=100, centre=(0, 100))
    conditions = [ff.Displacement([2, 3], x=0, y=0), ball]
    problem = ff.Problem(half_space(), ff.Material(SOLID), conditions, plane="axisymmetric")
    history = run(
        ff.QuasiStatic(problem, 0.25),
        1.0,
        force=ff.Reaction(lambda x: (x[1] == 0) & (x[0] < 99), "y"),
    )
    hertz = 4 / 3 / (1 - 0.25**2) * 10 * (0.01 * history["time"]) ** 1.5
    assert -history["force"] == pytest.approx(hertz, rel=0.02) and imbalance(history) < 1e-9


@pytest.mark.slow_except("2-None-force")
@pytest.mark.parametrize("loading", ["roller", "force"])
@pytest.mark.parametrize("dimension, options", [(2, None), (3, None), (3, ff.multigrid())])
def test_a_beam_that_only_rests_on_rollers_shares_its_load_by_the_lever(
    dimension, options, loading
):
    """No node lies above a roller, so it first falls onto them."""
    mesh = fd.RectangleMesh(80, 8, 10, 1) if dimension == 2 else fd.BoxMesh(40, 4, 2, 10, 1, 1)
    along = (None,) * (dimension - 2)
    rollers = [ff.Contact(3, y=0, radius=0.8, centre=(x, -0.8, *along)) for x in (1.02, 9.02)]
    if loading == "roller":
        push = ff.Contact(4, y=lambda t: -0.01 * t, radius=0.8, centre=(3, 1.8, *along))
    else:
        x = fd.SpatialCoordinate(mesh)[0]
        push = ff.Traction(4, y=lambda t: -1e-4 * t * ufl.max_value(1 - abs(x - 3), 0))
    pin = [
        ff.Displacement(
            lambda x: np.hypot(x[0] - 5, x[1] - 0.5) < 1e-9,
            x=0,
            **dict.fromkeys("z"[: dimension - 2], 0),
        )
    ]
    problem = ff.Problem(mesh, ff.Material(SOLID), [*rollers, push, *pin])
    left, right = (
        ff.Reaction(lambda x, s=s: (s * (x[0] - 5) > 0) & (x[1] == 0), "y") for s in (-1, 1)
    )
    history = run(ff.QuasiStatic(problem, 0.5, options), 1.0, left=left, right=right)
    assert history["left"][1:] / history["right"][1:] == pytest.approx(3, rel=0.01)
    assert history["right"][-1] > 0 and imbalance(history) < 1e-7


IMPACTS = [("Explicit", 1), ("Staggered", 1), ("Staggered", 2), ("Explicit", 2), ("Monolithic", 1)]


@pytest.mark.slow_except("Explicit-1")
@pytest.mark.parametrize("name, degree", IMPACTS)
def test_a_rod_that_hits_a_wall_presses_on_it_while_a_wave_goes_there_and_back(name, degree):
    mesh = fd.RectangleMesh(100, 1, 1, 0.01, quadrilateral=True)
    wall = ff.Contact(2, x=0, gap=0.0203)
    problem = ff.Problem(mesh, ROD, [wall], initial_velocity=(0.1, 0), degree=degree)
    scheme = ff.Explicit(problem) if name == "Explicit" else scheme_for(name, problem, 0.005)
    probes = {k: ff.PointValue(k, 2, "x") for k in ("displacement", "velocity")}
    history = run(scheme, 3.0, force=ff.Reaction(2, "x"), **probes)
    time, force = history["time"], history["force"] / -1e-3
    during = (time > 0.4) & (time < 1.9)
    assert force[during].mean() == pytest.approx(1, rel=0.01) and force[during].std() < 0.15
    assert not force[(time < 0.2) | (time > 2.5)].any() and not history["velocity"][during].any()
    assert history["displacement"].max() <= 0.0203 + 1e-15 and not history["work"].any()
    energy = history["kinetic"][0]
    assert 0 < history["contact_loss"][-1] < 0.02 * energy
    assert np.abs(history["imbalance"]).max() < 1e-9 * energy
    impulse = np.diff(time) @ force[1:]
    assert impulse == pytest.approx(2, rel=0.06 if name == "Monolithic" else 0.02)


@pytest.mark.parametrize("name", SCHEMES[:3])
def test_a_hammer_does_the_work_of_the_wave_that_it_sends(name):
    mesh = fd.RectangleMesh(200, 1, 1, 0.005, quadrilateral=True)
    problem = ff.Problem(mesh, ROD, [ff.Contact(1, x=lambda t: 0.1 * t)])
    history = run(
        ff.Explicit(problem) if name == "Explicit" else scheme_for(name, problem, 0.004), 0.9
    )
    assert history["work"][-1] == pytest.approx(0.005 * 0.1**2 * 0.9, rel=0.02)
    assert imbalance(history) < 1e-9


@pytest.mark.parametrize("name", ["Staggered", "Monolithic"])
def test_the_force_of_a_wall_gives_the_rod_its_change_of_momentum(name):
    mesh = fd.RectangleMesh(10, 1, 1, 0.1, quadrilateral=True)
    problem = ff.Problem(mesh, ROD, [ff.Contact(2, x=0, gap=0.0203)], initial_velocity=(0.1, 0))
    scheme, force = scheme_for(name, problem, 0.05), ff.Reaction(2, "x")
    impulse = sum(0.05 * force(state) for state in scheme.steps(1.0))
    momentum = fd.assemble(scheme.state.velocity[0] * fd.dx)
    assert momentum < 0.005 and impulse == pytest.approx(momentum - 0.01, rel=1e-8)


@pytest.mark.parametrize("name", SCHEMES)
def test_a_pre_stress_rests_on_a_floor(name):
    conditions = [ff.Contact(3, y=0), ff.Displacement(1, x=0), ff.BodyForce(y=-0.01)]
    problem = ff.Problem(bar_mesh(), ROD, conditions, prestress=True)
    history = run(scheme_for(name, problem), 0.4, force=ff.Reaction(3, "y"))
    assert history["force"] == pytest.approx(0.005) and np.abs(history["kinetic"]).max() < 1e-16


def test_a_load_that_lifts_the_body_off_ends_the_run():
    conditions = [ff.Contact(3, y=0), ff.Displacement(1, x=0), ff.BodyForce(y=lambda t: t - 1.2)]
    with pytest.warns(ff.ResultWarning, match="lift"):
        history = run(ff.QuasiStatic(ff.Problem(bar_mesh(), ROD, conditions), 0.5), 2.0)
    assert history.stopped == "collapse" and history["time"][-1] == 1


def test_tools_that_cannot_be_are_refused():
    def problem(*conditions):
        return ff.Problem(bar_mesh(), ROD, [ff.Displacement(1, x=0, y=0), *conditions])

    for message, attempt in {
        "along one axis": lambda: ff.Contact(2, x=0, y=0),
        "radius and its centre": lambda: ff.Contact(2, x=0, radius=1.0),
        "faces neither": lambda: problem(ff.Contact(4, x=0)),
        "x is prescribed at every node": lambda: problem(ff.Contact(1, x=0)),
        "from the same side": lambda: problem(ff.Contact(2, x=0), ff.Contact(2, x=1)),
        "no node faces": lambda: problem(ff.Contact(4, y=0, radius=0.1, centre=(5, 0.6))),
        "deep in the body": lambda: problem(ff.Contact(4, y=0, radius=0.3, centre=(0.5, 0.6))),
        "2 coordinates": lambda: problem(ff.Contact(4, y=0, radius=0.3, centre=(0.5,))),
        "gap is a shape": lambda: problem(ff.Contact(2, x=0, gap=lambda t: t)),
    }.items():
        with pytest.raises(ff.InputError, match=message):
            attempt()


def test_a_tool_cannot_push_through_a_support():
    conditions = [ff.Displacement(1, x=0, y=0), ff.Contact(4, y=lambda t: -0.01 * t, gap=0.015)]
    scheme = ff.QuasiStatic(ff.Problem(bar_mesh(), ROD, conditions), 1.0)
    with pytest.raises(ff.InputError, match=r"at t = 2: .* no room for the node at \(0, 0.5\)"):
        run(scheme, 3.0)
    assert scheme.state.time == 1
