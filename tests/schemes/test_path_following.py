"""Control by a gauge or by the crack's growth, steps that choose themselves, and `stop`."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import NOTCH, SOLID, bar_mesh, brittle, imbalance, run, scalar, torn_bar

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")

HELD, AREA = ff.Displacement(1, x=0, y=0), 1e-3
STRETCH, PULL = ff.PointValue("displacement", 2, "x"), ff.Reaction(1, "x")


def has_fallen(history):
    return abs(history["force"][-1]) < 0.05 * np.abs(history["force"]).max()


def cohesive_bar(load, **keywords):
    """Five times the length 2EGc/f_t² from which it snaps back."""
    mesh = fd.RectangleMesh(1600, 1, 1, AREA, quadrilateral=True)
    flaw = 0.001 * ufl.exp(-(((fd.SpatialCoordinate(mesh)[0] - 0.5) / 0.02) ** 2))
    crack = ff.Cohesive(1e-3, 0.025, 0.1 * (1 - flaw), **keywords)
    return ff.Problem(mesh, ff.Material(ff.Isotropic(1.0, 0.0), crack), [HELD, load])


BARS = [("gauge", "force"), ("growth", "grip"), ("automatic", "grip"), ("Rankine", "force")]


@pytest.mark.slow
@pytest.mark.parametrize("control, load", BARS)
def test_a_cohesive_bar_follows_its_snap_back(control, load):
    pull = ff.Traction(2, x=2) if load == "force" else ff.Displacement(2, x=2)
    problem = cohesive_bar(pull, criterion=ff.Rankine() if control == "Rankine" else None)
    gauge = None if control in ("growth", "automatic") else ff.Opening((0.44, 0), (0.56, 0), "x")
    until = 0.021 if gauge else AREA
    scheme = ff.PathFollowing(problem, None if control == "automatic" else until / 60, gauge)
    probes = {"force": PULL, "stretch": STRETCH, "control": gauge or ff.CrackLength()}
    history = ff.run(scheme, until, probes=probes, stop=has_fallen, progress=False)
    stress = -history["force"] / AREA
    after = slice(stress.argmax() + 1, -1)
    exact = stress + 0.02 * (1 - stress / 0.1)
    assert history["stretch"][after] == pytest.approx(exact[after], rel=0.02)
    assert stress.max() == pytest.approx(0.1, rel=0.005 if control == "automatic" else 0.02)
    assert history["control"] == pytest.approx(history["time"], rel=1e-6)
    assert 2 * history["load_factor"] == pytest.approx(
        stress if load == "force" else history["stretch"]
    )
    assert history.stopped == "condition" and scheme.state.load_factor == history["load_factor"][-1]
    assert abs(history["numerical"][-1]) < 0.01 * history["work"][-1] and imbalance(history) < 1e-8


def test_dead_loads_are_not_multiplied():
    confining, material = ff.Pressure(4, 0.01), ff.Material(SOLID)
    conditions = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Traction(2, x=1), confining]
    problem = ff.Problem(bar_mesh(), material, conditions, plane="stress")
    history = run(ff.PathFollowing(problem, 0.01, STRETCH, dead=[confining]), 0.02)
    assert history["load_factor"][1:] == pytest.approx(history["time"][1:] - 0.25 * 0.01)


def test_a_gauge_is_zeroed_once_the_dead_loads_are_on():
    confining, material = ff.Pressure([2, 4], 0.01), ff.Material(SOLID)
    conditions = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Traction(2, x=1), confining]
    problem = ff.Problem(bar_mesh(), material, conditions, plane="stress", prestress=True)
    history = run(ff.PathFollowing(problem, 0.01, STRETCH, dead=[confining]), 0.02, u=STRETCH)
    assert history["load_factor"] == pytest.approx(history["time"])
    assert history["u"] == pytest.approx(history["time"] - 0.0075)


def test_a_gauge_may_span_a_slit_and_is_compared_on_resuming(tmp_path):
    mesh = ff.specimens.notched_plate(1, 1, 0.5, size=0.2)
    problem = ff.Problem(
        mesh, ff.Material(SOLID), [ff.Displacement("bottom", x=0, y=0), ff.Traction("top", y=1)]
    )
    gauge = ff.Opening("mouth_lower", "mouth_upper", "y")
    options = {"output": tmp_path, "resume": True, "probes": {"gauge": gauge}, "progress": False}
    history = ff.run(ff.PathFollowing(problem, 0.01, gauge), 0.02, **options)
    assert history["gauge"] == pytest.approx(history["time"])
    assert (tmp_path / "force_displacement.png").exists()
    with pytest.raises(ff.InputError, match="differs in the probe 'control='"):
        ff.run(
            ff.PathFollowing(problem, 0.01, ff.PointValue("displacement", "top", "y")),
            0.03,
            **options,
        )


@pytest.mark.slow_except("None-0.05")
@pytest.mark.parametrize("gap", [0, 0.001, 0.05, 2])
@pytest.mark.parametrize("control", [None, ff.Opening((5, 10), (5, 0), "y")])
def test_a_gap_before_the_tool_changes_only_the_load_factor(control, gap):
    material = ff.Material(ff.Isotropic(1e3, 0), ff.AT1(0.1, 5), split=None)
    conditions = [ff.Displacement(3, x=0, y=0), ff.Contact(4, y=-0.01, gap=gap)]
    problem = ff.Problem(fd.RectangleMesh(4, 4, 10, 10), material, conditions, plane="stress")
    history = run(ff.PathFollowing(problem, 0.005, control), 0.01, force=ff.Reaction(3, "y"))
    squeeze = 0.01 if control else 10 * (3 * 0.1 / (8 * 5 * 1e3)) ** 0.5
    assert 0.01 * history["load_factor"][-1] - gap == pytest.approx(squeeze, rel=0.02)
    assert history["work"][-1] == pytest.approx(1e3 * squeeze**2 / 2, rel=0.03)


def test_a_gauge_steers_a_force_along_a_yield_plateau():
    material = ff.Material(
        ff.Isotropic(1.0, 0.3), plasticity=ff.IsotropicHardening(lambda p: 0.02 + 0.01 * p)
    )
    conditions = [ff.Displacement(3, y=0), ff.Traction(4, y=1)]
    problem = ff.Problem(fd.UnitSquareMesh(2, 2), material, conditions, plane="axisymmetric")
    history = run(ff.PathFollowing(problem, 0.015, ff.PointValue("displacement", 4, "y")), 0.09)
    strain = history["time"]
    assert history["load_factor"] == pytest.approx(
        np.minimum(strain, (0.02 + 0.01 * strain) / 1.01)
    )


def test_the_growth_of_bulk_damage_is_that_of_its_volume():
    material = brittle(ff.BulkDamage(gradient=1e-4, threshold=1e-3), viscous=False)
    scheme = ff.PathFollowing(torn_bar(material, pull=1), 0.002)
    history = run(scheme, 0.01, volume=lambda s: fd.assemble(s.damage * s.problem.dx))
    assert history["volume"] - history["volume"][0] == pytest.approx(history["time"])


@pytest.mark.slow
def test_a_run_ends_where_the_crack_has_gone_through():
    history = run(ff.PathFollowing(cohesive_bar(ff.Displacement(2, x=1)), AREA / 20), 2 * AREA)
    assert history.stopped == "collapse" and history["time"][-1] == pytest.approx(AREA, rel=0.06)
    assert any("has gone through" in str(warning) for warning in history.warnings)


@pytest.mark.slow_except("0.0001")
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_a_loose_tolerance_does_not_leave_the_damage_spread_out(tolerance):
    gauge = ff.Opening((0.44, 0), (0.56, 0), "x")
    scheme = ff.PathFollowing(cohesive_bar(ff.Traction(2, x=1)), 3.5e-4, gauge, tolerance=tolerance)
    assert run(scheme, 0.014, stretch=STRETCH)["stretch"].max() < 0.1 * 1.001


def test_a_gauge_that_the_crack_closes_does_not_reverse_the_loads():
    """A crack on the far side lets the bar fold, which shortens the side of the gauge."""
    mesh, gauge = fd.RectangleMesh(100, 12, 1, 0.12), ff.Opening((0.44, 0), (0.56, 0), "x")
    x, y = fd.SpatialCoordinate(mesh)
    crack = ff.Cohesive(1e-3, 0.025, 0.1 - 0.01 * y * ufl.exp(-(((x - 0.5) / 0.02) ** 2)))
    material = ff.Material(ff.Isotropic(1.0, 0.0), crack, split=None)
    problem = ff.Problem(mesh, material, [HELD, ff.Traction(2, x=1)])
    history = run(ff.PathFollowing(problem, 3.5e-4, gauge), 0.018)
    assert history.stopped == "collapse" and history["load_factor"].min() >= 0
    assert "turns back" in str(history.warnings[-1])

    problem = ff.Problem(bar_mesh(), brittle(viscous=False), [HELD, NOTCH, ff.Traction(2, x=1)])
    with pytest.raises(ff.InputError, match="does not respond"):  # it falls under either sign
        ff.PathFollowing(problem, 0.002, ff.Opening((0.3, 0.5), (0.8, 0.5), "x")).step()


def test_a_control_that_does_not_respond_is_refused():
    problem = torn_bar(brittle(), pull=1)
    for control in (
        PULL,
        ff.PointValue("velocity", 2, "x"),
        lambda s: 1.0,
        lambda s: STRETCH(s) + PULL(s),
    ):
        with pytest.raises(ff.InputError, match="does not respond to the load"):
            ff.PathFollowing(problem, 0.01, control)
    with pytest.raises(ff.InputError, match="Give a probe as control="):
        ff.PathFollowing(problem, STRETCH)
    with pytest.raises(ff.InputError, match="no load to multiply"):
        ff.PathFollowing(torn_bar(brittle(), pull=0), 0.01)
    with pytest.raises(ff.InputError, match="not one of the problem's conditions"):
        ff.PathFollowing(problem, 0.01, dead=[ff.Traction(2, x=1)])
    scheme = ff.PathFollowing(problem, 0.01, ff.PointValue("displacement", 1, "x"))
    with pytest.raises(ff.InputError, match="does not respond to the load"):
        scheme.step()
    assert scheme.state.load_factor == 0 and not scheme.state.displacement.dat.data_ro.any()


@pytest.mark.parametrize("dt", [0.01, None])
def test_neither_does_a_gauge_across_a_symmetry_nor_a_crack_that_nothing_strains(dt):
    mesh = fd.RectangleMesh(12, 6, 1, 0.5, quadrilateral=True)
    problem = torn_bar(brittle(), mesh, pull=1, extra=[])
    with pytest.raises(ff.InputError, match="does not respond to the load"):
        run(ff.PathFollowing(problem, dt, ff.PointValue("displacement", (0.5, 0.25), "y")), 0.1)
    shifted = ff.Problem(mesh, brittle(), [ff.Displacement(1, x=1, y=0), NOTCH])
    with pytest.raises(ff.InputError, match="does not respond to the load"):
        run(ff.PathFollowing(shifted, dt), 0.1)


def test_automatic_steps_find_the_peak_of_a_brittle_bar():
    problem = torn_bar(brittle(viscous=False))
    history = run(ff.QuasiStatic(problem), 4.0, force=PULL)
    time, top = history["time"], history["force"].argmin()
    fine = ff.QuasiStatic(problem, lambda t: 0.1 if t < time[top] - 0.25 else 0.002)
    assert history["force"][top] == pytest.approx(
        run(fine, time[top] + 0.1, force=PULL)["force"].min(), rel=0.005
    )
    assert time[1] > 4 * (time[top + 1] - time[top]) and history.rows < 50


def test_automatic_steps_close_in_on_a_limit_load():
    """However late and steep the ramp is. A uniform AT1 bar bears √(3EGc/(8ℓ))."""
    ramp = ff.Traction(2, x=([0, 100, 101], [0, 0, 0.1]))
    material = brittle(split="none", viscous=False, elasticity=ff.Isotropic(1.0, 0.0))
    history = run(ff.QuasiStatic(ff.Problem(bar_mesh(), material, [HELD, ramp])), 101.0, force=PULL)
    assert history.stopped == "collapse" and -history["force"][-1] == pytest.approx(
        0.025, rel=0.005
    )


@pytest.mark.slow_except("field", "Periodic")
@pytest.mark.parametrize("kind", ["table", "formula", "field", "Periodic", "velocity"])
def test_automatic_steps_do_not_pass_over_a_peak_of_the_load(kind):
    mesh = bar_mesh()
    values = {
        "table": ([0, 3.3, 3.31, 3.32], [0, 0, 1, 0]),
        "formula": lambda t: ufl.max_value(1 - 5 * abs(t - 3.37), 0),
        "field": lambda t: fd.SpatialCoordinate(mesh)[0] * ufl.sin(3 * t),
        "Periodic": ff.Periodic(0, 1, 1 / 3.2, "triangle"),
        "velocity": lambda t: ufl.cos(t),
    }
    grip = (ff.Velocity if kind == "velocity" else ff.Displacement)(2, x=values[kind])
    history = run(
        ff.QuasiStatic(ff.Problem(mesh, ff.Material(SOLID), [HELD, grip])), 10.0, u=STRETCH
    )
    assert history["u"].max() == pytest.approx(1, rel=0.005)
    assert history.rows < 160


@pytest.mark.parametrize("until", [220, 300])
def test_automatic_steps_find_where_a_pipe_bursts(until):
    mesh, material = (
        fd.RectangleMesh(10, 1, 20, 1, originX=10),
        ff.Material(ff.Isotropic(2e5, 0.3), plasticity=ff.Plasticity(deviatoric_yield=204)),
    )
    conditions = [ff.Displacement([3, 4], y=0), ff.Pressure(1, lambda t: t)]
    history = run(
        ff.QuasiStatic(ff.Problem(mesh, material, conditions, plane="axisymmetric", degree=2)),
        until,
    )
    assert history.stopped == "collapse"
    assert history["time"][-1] == pytest.approx(204 * 2**0.5 * np.log(2), rel=0.005)


def test_automatic_steps_end_at_the_corners_of_a_table():
    table = np.array([(0, 0), (0.33, 0.01), (0.55, 0.01), (0.57, 0.02), (1, 0.021)])
    problem = ff.Problem(bar_mesh(), ff.Material(SOLID), [HELD, ff.Displacement(2, x=table)])
    history = run(ff.QuasiStatic(problem), 1.0, u=STRETCH)
    assert np.interp(table[:, 0], history["time"], history["u"]) == pytest.approx(table[:, 1])


def test_automatic_steps_are_long_on_a_straight_flow_curve():
    material = ff.Material(
        ff.Isotropic(1.0, 0.3), plasticity=ff.IsotropicHardening(lambda p: 0.02 + 0.2 * p)
    )
    conditions = [ff.Displacement(3, y=0), ff.Displacement(4, y=lambda t: t)]
    problem = ff.Problem(fd.UnitSquareMesh(2, 2), material, conditions, plane="axisymmetric")
    history = run(ff.QuasiStatic(problem), 0.3, force=ff.Reaction(4, "y"))
    strain = np.linspace(0, 0.3, 1000)
    curve = np.interp(strain, history["time"], history["force"] / np.pi)
    assert curve == pytest.approx(
        np.minimum(strain, (0.02 + 0.2 * strain) / 1.2), abs=0.005 * 0.067
    )
    assert history.rows < 25


def test_automatic_steps_follow_a_quench():
    material = ff.Material(SOLID, heat=ff.Heat(1.0, 1.0))
    mesh = fd.RectangleMesh(100, 1, 1, 0.01, quadrilateral=True)
    problem = ff.Problem(mesh, material, [HELD, ff.Temperature(1, 0)], initial_temperature=1)
    history = run(ff.QuasiStatic(problem), 10.0, far=ff.PointValue("temperature", 2))
    waves = np.pi * (np.arange(2000) + 0.5)
    series = np.exp(-np.outer(history["time"], waves**2)) @ (2 * np.sin(waves) / waves)
    assert history["far"] == pytest.approx(series, abs=0.006) and history.rows < 400


@pytest.mark.slow
def test_a_fit_through_a_snap_back_finds_the_toughness():
    def model(mesh, Gc):
        material = brittle(ff.AT1(Gc, 0.15), viscous=False)
        return ff.PathFollowing(
            ff.Problem(mesh, material, [HELD, NOTCH, ff.Traction(2, x=1)]), None, gauge
        )

    mesh, gauge = bar_mesh(), ff.Opening((0.3, 0), (0.8, 0), "x")
    test = run(model(mesh, scalar(mesh, 1.2e-3)), 0.06, force=PULL)
    curve = ff.MeasuredCurve(test["time"], test["force"], PULL, error=1e-4)
    fit = ff.calibrate(
        ff.Experiment(model, mesh, curve, until=0.06),
        {"Gc": ff.Unknown(8e-4, 1e-4, 1e-2)},
        progress=False,
    )
    assert fit.values["Gc"] == pytest.approx(1.2e-3, rel=0.01)


def test_bad_steps_and_conditions_to_stop_on_are_refused():
    problem = torn_bar(brittle(viscous=False))
    for message, attempt in {
        "accuracy must be": lambda: ff.QuasiStatic(problem, accuracy=0),
        "max_dt must be": lambda: ff.QuasiStatic(problem, max_dt=-1),
        "Give max_dt": lambda: ff.QuasiStatic(problem).step(),
        "function of the history": lambda: ff.run(ff.QuasiStatic(problem), 1.0, stop=0.05),
        "True or False": lambda: ff.run(
            ff.QuasiStatic(problem), 1.0, stop=lambda h: h["work"] > 0, progress=False
        ),
    }.items():
        with pytest.raises(ff.InputError, match=message):
            attempt()
