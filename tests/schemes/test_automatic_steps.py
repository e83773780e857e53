"""Steps that choose themselves keep their accuracy in every quantity, against closed forms."""


import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    NOTCH,
    SOLID,
    adaptive_bar,
    bar_mesh,
    brittle,
    run,
    scalar,
    taped,
    taylor_rate,
    torn_bar,
)
from scipy.integrate import quad
from scipy.special import erfc

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")

ACCURACY = 0.005
ROD, ROLLERS = ff.Isotropic(1.0, 0.0), [ff.Displacement(1, x=0), ff.Displacement(3, y=0)]
STRETCH, FORCE = ff.PointValue("displacement", 2, "x"), ff.Reaction(2, "x")
RUST = ff.HistoryVariable("rust", lambda old, new, dt: old.rust + dt * new.energy)


def square(material, *conditions, mesh=None, **keywords):
    mesh = mesh or fd.UnitSquareMesh(2, 2)
    return ff.Problem(mesh, material, [*ROLLERS, *conditions], plane="stress", **keywords)


def miss(history, column, times, exact):
    """The largest distance of the lines between the rows from a curve, as a share of its peak."""
    return np.abs(np.interp(times, history["time"], history[column]) - exact).max() / max(
        abs(exact)
    )


def bell(t, lib=ufl):
    return lib.exp(-(((t - 377.7) / 1e-4) ** 2))


NEAR_BELL, SPIKE = 377.7 + np.linspace(-1e-3, 1e-3, 2001), ([0, 377.7, 377.7001, 378], [0, 0, 1, 0])
LOADS = {
    "parabola": (lambda t: t**2, np.square, np.linspace(0, 1000, 2001)),
    "bell": (bell, lambda t: bell(t, np), NEAR_BELL),
    "bell on a ramp": (lambda t: t / 50 + bell(t), lambda t: t / 50 + bell(t, np), NEAR_BELL),
    "table": (SPIKE, lambda t: np.interp(t, *SPIKE), NEAR_BELL),
    "late cycles": (
        lambda t: ufl.conditional(abs(t - 500) < 2, ufl.sin(np.pi * t), 0),
        lambda t: (abs(t - 500) < 2) * np.sin(np.pi * t),
        np.linspace(497, 503, 2001),
    ),
    "Periodic": (
        ff.Periodic(0, 1, 400),
        lambda t: np.sin(np.pi * t / 400) ** 2,
        np.linspace(0, 1000, 2001),
    ),
}


@pytest.mark.slow_except("table")
@pytest.mark.parametrize("name", LOADS)
def test_the_rows_follow_the_load(name):
    load, exact, times = LOADS[name]
    history = run(
        ff.QuasiStatic(square(ff.Material(ROD), ff.Displacement(2, x=load))), 1e3, u=STRETCH
    )
    peak = max(abs(history["u"])) / max(abs(exact(times)))
    assert miss(history, "u", times, exact(times)) < ACCURACY * peak and history.rows < 120


@pytest.mark.slow_except("velocity", "temperature")
@pytest.mark.parametrize("kind", ["velocity", "tool", "anchor", "temperature", "control"])
def test_no_kind_of_condition_hides_a_burst(kind):
    def box(t):
        return ufl.conditional(ufl.And(t > 377.7, t < 377.7001), 1.0, 0.0)

    material, scheme = ff.Material(ROD), ff.QuasiStatic
    if kind == "temperature":
        material = ff.Material(ROD, heat=ff.Heat(expansion=0.1, reference=1e3))
    conditions = {
        "velocity": [ff.Velocity(2, x=lambda t: 1e3 * box(t))],
        "tool": [ff.Contact(2, x=lambda t: -0.1 * box(t))],
        "anchor": [ff.Spring(2, x=1, anchor={"x": lambda t: 0.2 * box(t)})],
        "temperature": [ff.Temperature(None, lambda t: 1e3 + box(t))],
        "control": [ff.Traction(2, x=lambda t: 0.1 * box(t)), ff.Traction(4, y=1)],
    }[kind]
    if kind == "control":

        def scheme(problem):
            gauge = ff.PointValue("displacement", 4, "y")
            return ff.PathFollowing(problem, control=gauge, dead=conditions[:1])

    history = run(scheme(square(material, *conditions)), 400, u=STRETCH)
    assert max(abs(history["u"])) == pytest.approx(0.1, rel=1e-3) and history.rows < 60


@pytest.mark.slow
def test_a_life_in_cycles_does_not_depend_on_the_final_time():
    """Each cycle adds 0.045 to the fatigue, and the bar breaks at 0.1 (2/0.3 - 1): in the 13th."""
    material = ff.Material(ROD, ff.AT1(8 / 3, 1.0, fatigue=ff.Fatigue(0.1)))
    load = ff.Traction(2, x=lambda t: 0.15 * (1 - ufl.cos(2 * np.pi * t)))
    history = run(ff.QuasiStatic(square(material, load)), 6400)
    assert history.stopped == "collapse" and 12.4 < history["time"][-1] < 12.5


@pytest.mark.parametrize("until", [30, 1e4, 1e8])
def test_the_life_under_a_held_force(until):
    """The strength 1/√(1 + t/8) meets the stress 0.5 at t = 24."""
    crack = ff.AT1(lambda at: 8 / 3 / (1 + at.rust), 1.0)
    problem = square(ff.Material(ROD, crack, variables=[RUST]), ff.Traction(2, x=0.5))
    history = run(ff.QuasiStatic(problem), until)
    assert history.stopped == "collapse"
    assert history["time"][-1] == pytest.approx(24, rel=ACCURACY)


def test_a_history_variable_that_nothing_reads():
    problem = square(ff.Material(ROD, variables=[RUST]), ff.Displacement(2, x=lambda t: t))
    history = run(ff.QuasiStatic(problem, accuracy=0.02), 1, rust=ff.PointValue("rust", (0.5, 0.5)))
    times = np.linspace(0, 1, 1001)
    assert miss(history, "rust", times, times**3 / 6) < 0.02


@pytest.mark.slow_except("37.3-2")
@pytest.mark.parametrize("cells", [1, 2, 3, 7])
@pytest.mark.parametrize("until", [1, 37.3])
def test_rounding_errors_are_not_followed(cells, until):
    """They are erratic in some runs, and in others a solver leaves the same error in each step."""
    material = ff.Material(SOLID, variables=[RUST], heat=ff.Heat(expansion=1e-3))
    mesh = fd.UnitSquareMesh(cells, cells)
    problem = square(material, ff.Temperature(None, lambda t: t), mesh=mesh)
    assert run(ff.QuasiStatic(problem), until).rows < 150


@pytest.mark.slow
@pytest.mark.parametrize("rule", [lambda old, new, dt: old.age + dt, lambda old, new, dt: new.time])
def test_a_parameter_of_time(rule):
    elasticity = ff.Isotropic(lambda at: 1 - bell(at.age) / 2, 0.0)
    material = ff.Material(elasticity, variables=[ff.HistoryVariable("age", rule)])
    problem = square(material, ff.Displacement(2, x=0.1), prestress=True)
    history = run(ff.QuasiStatic(problem, accuracy=0.02), 1e3, force=FORCE)
    assert miss(history, "force", NEAR_BELL, 0.1 - 0.05 * bell(NEAR_BELL, np)) < 0.02


@pytest.mark.slow
def test_a_burst_in_the_source_of_an_own_field():
    def filling(old, new, dt, test):
        return ((new.water - old.water) / dt - bell(new.time)) * test

    problem = square(ff.Material(ROD, variables=[ff.FieldVariable("water", filling)]))
    history = run(ff.QuasiStatic(problem, accuracy=0.02), 1e3, w=ff.PointValue("water", (0.5, 0.5)))
    assert history["w"][-1] == pytest.approx(1e-4 * np.pi**0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("start, until", [(0, 1), (1000, 1e6)])
def test_a_quench_and_its_force(start, until):
    """Fourier's series give the temperature at the far face, and the mean, which is the force."""
    material = ff.Material(ROD, heat=ff.Heat(1.0, 1.0, expansion=1.0))
    bath = ff.Temperature(2, lambda t: ufl.conditional(t > start, -1, 0))
    mesh = fd.RectangleMesh(40, 1, 1, 0.025)
    problem = square(material, ff.Displacement(4, y=0), bath, mesh=mesh)
    probes = {"force": ff.Reaction(4, "y"), "far": ff.PointValue("temperature", 1)}
    history = run(ff.QuasiStatic(problem), until, **probes)
    times, waves = np.linspace(0.02, 1, 500), np.pi * (np.arange(50) + 0.5)
    modes = np.exp(-np.outer(times, waves**2))
    assert miss(history, "force", start + times, 1 - modes @ (2 / waves**2)) < 1.2 * ACCURACY
    far = modes @ (2 * np.sin(waves) / waves) - 1
    assert miss(history, "far", start + times, far) < 1.2 * ACCURACY and history.rows < 400


@pytest.mark.parametrize("kind", ["table", "sine"])
def test_the_corners_of_reversed_yielding(kind):
    table, times = ([0, 1, 2], [0, 0.04, -0.02]), np.linspace(0, 2, 20001)
    pull = table if kind == "table" else lambda t: 0.04 * ufl.sin(2 * t)
    strains = np.interp(times, *table) if kind == "table" else 0.04 * np.sin(2 * times)
    exact = [0.0]
    for change in np.diff(strains):
        exact.append(np.clip(exact[-1] + 2e5 * change, -300, 300))
    flow = ff.IsotropicHardening(([0, 1], [300, 300]))
    steel = ff.Material(ff.Isotropic(2e5, 0.3), plasticity=flow)
    history = run(ff.QuasiStatic(square(steel, ff.Displacement(2, x=pull))), 2, force=FORCE)
    assert miss(history, "force", times, np.array(exact)) < 1.2 * ACCURACY and history.rows < 100


WINDOWS = {
    "box": lambda T: ufl.conditional(abs(T - 732.5) < 12.5, 1, 0),
    "two bounds": lambda T: ufl.conditional(ufl.And(T > 460, T < 485), 1, 0),
    "hat": lambda T: ufl.max_value(2.5 - abs(T - 767) / 4, 0),
}
OVEN = ff.Temperature(None, lambda t: 300 + 1000 * t)


def aged(rule, *conditions, accuracy=ACCURACY):
    variable = ff.HistoryVariable("age", lambda old, new, dt: old.age + dt * rule(old, new))
    material = ff.Material(ROD, heat=ff.Heat(expansion=1e-5, reference=300), variables=[variable])
    scheme = ff.QuasiStatic(square(material, *conditions), accuracy=accuracy)
    return run(scheme, 1, age=ff.PointValue("age", (0.5, 0.5)))


@pytest.mark.slow_except("nprocs=1-two bounds-0", "nprocs=2-two bounds-0")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name, end", [("box", 1), ("two bounds", 0), ("hat", 1)])
def test_the_time_in_a_window_of_the_temperature(name, end):
    history = aged(lambda *ends: WINDOWS[name](ends[end].temperature), OVEN)
    assert history["age"][-1] == pytest.approx(0.025, rel=ACCURACY)


@pytest.mark.parametrize("own", [False, True])
def test_a_parameter_or_an_own_energy_in_a_window_of_the_temperature(own):
    def modulus(at):
        return 1 - WINDOWS["box"](at.temperature) / 2

    energy = ff.StoredEnergy(lambda e, d, at: modulus(at) * ufl.inner(e, e) / 2)
    elasticity = energy if own else ff.Isotropic(modulus, 0.0)
    material = ff.Material(elasticity, heat=ff.Heat(expansion=0.0, reference=300))
    problem = square(material, OVEN, ff.Displacement(2, x=0.1), prestress=True)
    history = run(ff.QuasiStatic(problem), 1, force=FORCE)
    lost = np.trapezoid(0.1 - history["force"], history["time"])
    assert lost == pytest.approx(0.05 * 0.025, rel=ACCURACY) and history.rows < 100


@pytest.mark.slow_except("0.002-100.0")
@pytest.mark.parametrize("size, conductivity", [(1, 1e6), (2e-3, 1e2)])
def test_a_body_that_expands_freely_takes_the_steps_of_its_temperature(size, conductivity):
    def rows(expansion):
        heat = ff.Heat(conductivity, 1 / size, expansion, 293.0)
        air = ff.Convection(2, 1.0, lambda t: 293 + 10 * ufl.sin(2 * np.pi * t))
        problem = square(ff.Material(SOLID, heat=heat), air, mesh=fd.SquareMesh(2, 2, size))
        scheme = ff.QuasiStatic(problem, accuracy=0.02)
        return ff.run(scheme, 1, progress=False, stop=lambda history: history.rows > 300).rows

    assert rows(1e-5) < 1.2 * rows(0.0) < 300


def test_the_end_of_a_yield_plateau():
    strains, stresses = np.array([0, 0.015, 0.05, 0.1]), np.array([250, 250, 350, 400])
    steel = ff.Material(
        ff.Isotropic(2e5, 0.3), plasticity=ff.IsotropicHardening((strains, stresses))
    )
    problem = square(steel, ff.Displacement(2, x=lambda t: t))
    history, times = run(ff.QuasiStatic(problem), 0.15, force=FORCE), np.linspace(0, 0.15, 9001)
    exact = np.interp(times, [0, *(strains + stresses / 2e5)], [0, *stresses])
    assert miss(history, "force", times, exact) < ACCURACY and history.rows < 50


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_rate_that_starts_at_1e_minus_200():
    def rate(old, new):
        return ufl.exp(-(((new.temperature - 730) / 20) ** 2))

    history, times = aged(rate, OVEN, accuracy=0.02), np.linspace(0, 1, 2001)
    exact = 0.01 * np.pi**0.5 * erfc((0.43 - times) / 0.02)
    assert miss(history, "age", times, exact) < 0.02 and history.rows < 300


@pytest.mark.slow
def test_an_arrhenius_integral():
    history = aged(lambda old, new: ufl.exp(-3e4 / new.temperature), OVEN, accuracy=0.02)
    exact = quad(lambda t: np.exp(-3e4 / (300 + 1000 * t)), 0, 1, epsabs=0)[0]
    assert history["age"][-1] / exact == pytest.approx(1, rel=0.02) and history.rows < 600


def test_a_lumped_temperature_in_cycles():
    air = ff.Convection(2, 1.0, lambda t: 293 + 10 * ufl.sin(2 * np.pi * t))
    problem = square(ff.Material(ROD, heat=ff.Heat(1e6, 1.0, 0.0, 293.0)), air)
    history = run(ff.QuasiStatic(problem, accuracy=0.02), 2, T=ff.PointValue("temperature", 1))
    t, w = history["time"], 2 * np.pi
    exact = 293 + 10 * (np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t)) / (1 + w**2)
    assert max(abs(history["T"] - exact)) < 0.02 * np.ptp(exact)


@pytest.mark.slow
def test_many_edges_of_a_window_are_not_taken_for_rounding_errors():
    saw = ff.Temperature(None, (np.linspace(0, 1, 25), 700 + 100 * (np.arange(25) % 2)))
    history = aged(lambda old, new: WINDOWS["box"](new.temperature), saw, accuracy=0.02)
    assert history["age"][-1] == pytest.approx(0.25, rel=0.02)


@pytest.mark.slow_except("load1-1e-05")
@pytest.mark.parametrize(
    "load, exact",
    [
        (lambda t: 1 + 0.002 * ufl.sin(10 * np.pi * t), 0.002 / np.pi),
        (([0, 0.53, 0.535, 0.54], [1, 1, 1.002, 1]), 1e-5),
    ],
)
def test_a_variable_adds_up_small_cycles_on_a_steady_load(load, exact):
    def rule(old, new, dt):
        return old.excess + dt * ufl.max_value(new.stress[0, 0] - 1, 0)

    material = ff.Material(ROD, variables=[ff.HistoryVariable("excess", rule)])
    problem = square(material, ff.Traction(2, x=load), prestress=True)
    history = run(ff.QuasiStatic(problem), 1, excess=ff.PointValue("excess", (0.5, 0.5)))
    assert history["excess"][-1] == pytest.approx(exact, rel=ACCURACY)


VISCOUS = ff.Material(ROD, viscosity=ff.KelvinVoigt(relaxation_time=1.0))


@pytest.mark.slow
def test_recovery_under_no_force():
    load = ff.Traction(2, x=[(0, 0), (1e-6, 0.01), (2, 0.01), (2 + 1e-6, 0)])
    history = run(ff.QuasiStatic(square(VISCOUS, load)), 20, u=STRETCH)
    times = np.linspace(0, 20, 2001)
    exact = 0.01 * (np.exp(-np.maximum(times - 2, 0)) - np.exp(-times))
    assert miss(history, "u", times, exact) < ACCURACY


def test_a_viscous_force_drops_as_soon_as_the_body_is_held():
    grip = ff.Displacement(2, x=([0, 2], [0, 0.02]))
    history = run(ff.QuasiStatic(square(VISCOUS, grip)), 10, force=FORCE)
    times = np.linspace(0.01, 9.99, 500)
    assert miss(history, "force", times, np.where(times < 2, 0.01 * (1 + times), 0.02)) < ACCURACY


def test_relaxation():
    material = ff.Material(ROD, plasticity=ff.Creep(viscosity=1.0))
    problem = square(material, ff.Displacement(2, x=0.1), prestress=True)
    history, times = run(ff.QuasiStatic(problem), 10, force=FORCE), np.linspace(0, 10, 1001)
    assert miss(history, "force", times, 0.1 * np.exp(-2 * times / 3)) < ACCURACY


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_load_that_crosses_the_body_in_a_moment():
    mesh = bar_mesh()
    x, weight = fd.SpatialCoordinate(mesh)[0], fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    weight.assign(2)
    wheel = ff.Pressure(4, lambda t: weight * ufl.conditional(abs(x - t + 500) < 1 / 8, 1, 0))
    history = run(
        ff.QuasiStatic(square(ff.Material(ROD), wheel, mesh=mesh)), 1e3, f=ff.Reaction(3, "y")
    )
    assert np.trapezoid(history["f"], history["time"]) == pytest.approx(0.5, rel=ACCURACY)
    assert history.rows < 150


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_moving_heat_source_is_resumed_in_the_same_steps(shared_tmp_path):
    def welded(**options):
        mesh = bar_mesh()
        x = fd.SpatialCoordinate(mesh)[0]
        torch = ff.HeatFlux(4, lambda t: ufl.exp(-(((x - t + 500) / 0.2) ** 2)))
        problem = square(ff.Material(ROD, heat=ff.Heat(1.0, 1.0, 1.0)), torch, mesh=mesh)
        return ff.run(ff.QuasiStatic(problem, accuracy=0.05), 1e3, progress=False, **options)

    whole = welded()
    assert whole["heat_supplied"][-1] == pytest.approx(0.2 * np.pi**0.5, rel=0.01)
    welded(output=shared_tmp_path, stop=lambda history: history.rows > whole.rows // 2)
    resumed = welded(output=shared_tmp_path, resume=True)
    assert resumed["time"] == pytest.approx(whole["time"], rel=1e-12)


def test_the_gradient_through_steps_that_a_variable_has_chosen():
    mesh = fd.UnitSquareMesh(2, 2)
    E = scalar(mesh, 1.0)

    def forward(E):
        material = ff.Material(ff.Isotropic(lambda at: E / (1 + at.rust), 0.0), variables=[RUST])
        problem = square(material, ff.Displacement(2, x=lambda t: t), mesh=mesh)
        return sum(FORCE(state) for state in ff.QuasiStatic(problem, accuracy=0.1).steps(1.5))

    assert taylor_rate(taped(forward, [E]), [E]) >= 1.9


@pytest.mark.slow
def test_a_burst_of_heat_cracks_an_adaptive_body():
    mesh = fd.RectangleMesh(6, 3, 1, 0.5)
    x = fd.SpatialCoordinate(mesh)[0]
    chill = ff.Temperature(None, lambda t: -(1 + x / 10) * bell(t))
    parts = {"heat": ff.Heat(expansion=0.05), "variables": [RUST]}
    problem = adaptive_bar(mesh, extra=[NOTCH, chill], parts=parts, pull=0, plane="strain")
    history = run(ff.QuasiStatic(problem, accuracy=0.05), 1e3)
    assert history["fracture"][-1] > 0.5 * 2.7e-4 and history["nodes"][-1] > history["nodes"][0]


def test_a_step_that_may_hide_a_peak_is_refused_whatever_its_energy_says():
    """The energy that a pop-in loses can cancel the area of the peak before it."""
    scheme = ff.QuasiStatic(torn_bar(brittle(viscous=False), extra=()), max_dt=0.1)
    run(scheme, 0.3)
    pace = scheme._pace
    start, rise = float(pace._largest), 0.1 * float(pace._rate)
    pace._start = pace._first = start

    def excess(share):
        force = start + share * rise
        return pace._force_excess(0.1, force, force, error=0.0, cracks=True)

    assert excess(0.2) < 1
    scheme.state.damage.dat.data[0] = 1
    assert excess(0.9) < 1 < excess(0.2)
