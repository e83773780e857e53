"""Conduction, expansion and feedback, against closed forms."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    NOTCH,
    SCHEMES,
    SOLID,
    bar_mesh,
    brittle,
    peak,
    run,
    scalar,
    scheme_for,
    taped,
    taylor_rate,
    torn_bar,
)
from scipy.optimize import brentq
from scipy.special import erfc

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("error::firefrac.ResultWarning")

ROLLERS = [ff.Displacement(1, x=0), ff.Displacement(3, y=0)]


def values(function):
    return np.concatenate(function.comm.allgather(function.dat.data_ro))


def positions(state):
    return np.concatenate(state.damage.comm.allgather(state.problem.grid.positions))


def slab(heat, conditions, cells=40, dt=1e-3, crack=None, **keywords):
    """A strip from x = 0 to 1."""
    mesh = fd.RectangleMesh(cells, 2, 1, 2 / cells)
    material = ff.Material(SOLID, crack, heat=heat)
    return ff.QuasiStatic(ff.Problem(mesh, material, [*ROLLERS, *conditions], **keywords), dt)


@pytest.mark.parallel([1, 2])
def test_a_quench_converges_to_the_error_function():
    errors = []
    for cells in (40, 80):
        heat = ff.Heat(conductivity=3.0, capacity=6.0, reference=100.0)
        scheme = slab(heat, [ff.Temperature(1, 20.0)], cells, dt=1.6 / cells**2, thickness=2.0)
        history = run(scheme, 0.04)
        exact = 100 - 80 * erfc(positions(scheme.state)[:, 0] / np.sqrt(4 * 0.5 * 0.04))
        errors.append(np.abs(values(scheme.state.temperature) - exact).max() / 80)
    assert errors[1] < 0.002 and errors[0] / errors[1] > 3
    taken = -80 * 6.0 * 2 * np.sqrt(0.5 * 0.04 / np.pi) * 2.0 * 2 / cells
    assert history["heat_supplied"][-1] == pytest.approx(taken, rel=0.01)
    assert history["heat_gained"] == pytest.approx(history["heat_supplied"], rel=1e-12)


def test_convection_and_a_flux_meet_their_series():
    """The wall with a Biot number of 2; and then the steady state under a flux."""
    heat = ff.Heat(0.5, 2.0, reference=1.0)
    scheme = slab(heat, [ff.Convection(2, 1.0, 0.0)], dt=0.005)
    history = run(scheme, 2.0)
    root, x = brentq(lambda z: z * np.tan(z) - 2, 0, 1.5), positions(scheme.state)[:, 0]
    exact = 4 * np.sin(root) / (2 * root + np.sin(2 * root)) * np.exp(-(root**2) / 2)
    assert values(scheme.state.temperature) == pytest.approx(exact * np.cos(root * x), rel=0.003)
    assert history["heat_gained"] == pytest.approx(history["heat_supplied"], rel=1e-12)

    ambient = ([0, 1], [1.0, 5.0])
    scheme = slab(heat, [ff.HeatFlux(1, 3.0), ff.Convection(2, 1.5, ambient)], dt=1e3)
    run(scheme, 1e4)
    assert values(scheme.state.temperature) == pytest.approx(5 + 3 / 1.5 + 3 / 0.5 * (1 - x))


@pytest.mark.parametrize("cells", ["triangles", "quads", "P2"])
@pytest.mark.parametrize("bath", [ff.Temperature(1, 20.0), ff.Convection(1, 1e7, 20.0)], ids=str)
def test_a_sudden_quench_never_undershoots(bath, cells):
    keywords = {"quads": {"quadrature": 3}, "P2": {"degree": 2}}.get(cells, {})
    mesh = fd.RectangleMesh(4, 20, 1, 1, quadrilateral=cells == "quads")
    material = ff.Material(SOLID, heat=ff.Heat(3.0, 6.0, reference=100.0))
    spot = ff.Temperature(lambda x: (x[0] > 0.99) & (x[1] < 0.01), 20.0)
    problem = ff.Problem(mesh, material, [*ROLLERS, bath, spot], **keywords)
    for state in ff.QuasiStatic(problem, lambda t: max(3 * t, 1e-7)).steps(10.0):
        assert 20 - 1e-9 < values(state.temperature).min() < values(state.temperature).max()
        assert values(state.temperature).max() < 100 + 1e-9


def test_parameters_that_depend_on_the_temperature():
    """k = c = 1 + θ makes θ + θ²/2 obey the linear equation."""
    heat = ff.Heat(lambda at: 1 + at.temperature, lambda at: 1 + at.temperature)
    scheme = slab(heat, [ff.Temperature(1, 1.0)], dt=1e-4)
    run(scheme, 0.02)
    potential = 1.5 * erfc(positions(scheme.state)[:, 0] / np.sqrt(0.08))
    exact = np.sqrt(1 + 2 * potential) - 1
    assert values(scheme.state.temperature) == pytest.approx(exact, abs=0.01)


def test_a_crack_insulates_only_if_it_degrades_the_conductivity():
    flows = []
    for degradation in (None, lambda d: (1 - d) ** 2):
        ends = [ff.Temperature(1, 1.0), ff.Temperature(2, 0.0), ff.Displacement(2, x=0)]
        cut = ff.Precrack((0.51, 0), (0.51, 0.05))
        heat = ff.Heat(1.0, 1.0, degradation=degradation)
        scheme = slab(heat, [*ends, cut], dt=100.0, crack=ff.AT1(1.0, 0.05))
        run(scheme, 500.0)
        flows.append([ff.PointValue("temperature", (x, 0))(scheme.state) for x in (0.25, 0.75)])
    assert np.array(flows) == pytest.approx(np.array([[0.75, 0.25], [1, 0]]), abs=1e-8)


BODIES = ["stress", "strain", "3D", "Spectral", "Anisotropic", "viscous", "plastic", "P2", "hexes"]


@pytest.mark.slow_except("Spectral", "P2")
@pytest.mark.parametrize("body", BODIES)
def test_free_and_held_expansion(body):
    """A prescribed temperature, which needs neither conductivity nor capacity."""
    solid = body in ("3D", "hexes")
    plane = "stress" if body in ("stress", "viscous") else "strain"
    mesh = fd.UnitCubeMesh(2, 2, 2, hexahedral=body == "hexes") if solid else bar_mesh()
    if body == "hexes":  # distorted ones
        points = mesh.coordinates.dat.data
        points += np.isclose(points, 0.5) * np.random.default_rng(0).uniform(-0.1, 0.1, (27, 3))
    hooke = np.diag([0.8] * 3 + [0.4] * 3) + np.pad(np.full((3, 3), 0.4), (0, 3))
    parts = {
        "Spectral": {"crack": ff.AT1(1.0, 0.15), "split": ff.Spectral()},
        "Anisotropic": {"elasticity": ff.Anisotropic(hooke)},
        "viscous": {"viscosity": ff.KelvinVoigt(shear=1e-11)},
        "plastic": {"plasticity": ff.Plasticity(deviatoric_yield=1.0)},
    }.get(body, {})
    material = ff.Material(
        **{"elasticity": SOLID} | parts, heat=ff.Heat(expansion=2e-4, reference=20.0)
    )
    warm, s, n = ff.Temperature(None, lambda t: 20 + 50 * t), 0.01, mesh.geometric_dimension
    keywords = {"plane": plane, "degree": 1 + (body == "P2")}
    plane_strain = plane == "strain" and not solid

    rollers = [*ROLLERS, *[ff.Displacement(5, z=0)] * solid]
    scheme = ff.QuasiStatic(ff.Problem(mesh, material, [*rollers, warm], **keywords), 0.5)
    history = run(scheme, 1.0)
    stretch = s * (1.25 if plane_strain else 1)
    assert values(scheme.state.displacement) == pytest.approx(stretch * positions(scheme.state))
    volume = 1.0 if solid else 0.5
    for name in ("elastic", "thermal_work"):
        assert history[name][-1] == pytest.approx(plane_strain * volume * s**2 / 2, abs=1e-11)
    assert np.abs(history["numerical"]).max() < 1e-11

    held = ff.Displacement("on_boundary", *[0] * n)
    scheme = ff.QuasiStatic(ff.Problem(mesh, material, [held, warm], **keywords), 0.5)
    run(scheme, 1.0)
    stress = -s / (0.75 if plane == "stress" else 0.5)
    assert fd.assemble(scheme.state.stress[0, 0] * fd.ds(1)) == pytest.approx(stress * volume)


def test_two_regions_of_which_one_has_heat():
    """A warm layer on a stiff one, in a prestressed start that is at rest."""
    mesh = bar_mesh()
    x = fd.SpatialCoordinate(mesh)[0]
    marks = [fd.Function(fd.FunctionSpace(mesh, "DG", 0)) for _ in range(2)]
    marks[0].interpolate(ufl.conditional(x < 0.5, 1, 0))
    marks[1].interpolate(1 - marks[0])
    mesh = fd.RelabeledMesh(mesh, marks, [11, 12])
    heat = ff.Heat(1.0, 1.0, expansion=0.01)
    elasticity = ff.Isotropic(1.0, 0.0)
    materials = {11: ff.Material(elasticity, heat=heat), 12: ff.Material(ff.Isotropic(3.0, 0.0))}
    walls = [ff.Displacement([1, 2], x=0), ff.Displacement([3, 4], y=0), ff.Temperature(1, 2.0)]
    scheme = ff.QuasiStatic(ff.Problem(mesh, materials, walls, plane="stress"), 1e3)
    force = run(scheme, 4e3, force=ff.Reaction(2, "x"))["force"][-1]
    assert force == pytest.approx(-0.5 * (0.02 * 0.5) / (0.5 / 1 + 0.5 / 3))
    with pytest.raises(ff.InputError, match="reaches a region"):
        ff.QuasiStatic(
            ff.Problem(mesh, materials, [*walls, ff.HeatFlux(2, 1.0)], plane="stress"), 1.0
        )
    materials[11] = ff.Material(elasticity, heat=ff.Heat(1, 1, reference=1, feedback=True))
    with pytest.raises(ff.InputError, match="every region"):
        ff.Problem(mesh, materials, plane="stress")
    materials[12] = ff.Material(elasticity, heat=ff.Heat(1, 1, reference=2, feedback=True))
    with pytest.raises(ff.InputError, match="Give initial_temperature"):
        ff.Problem(mesh, materials, plane="stress")


def test_a_start_away_from_the_reference_keeps_its_precrack():
    """The pre-crack is relaxed without the stress of the first instant, which prestress removes."""
    profiles = []
    for start in (0.0, -30.0):
        material = brittle(viscous=False, heat=ff.Heat(1.0, 1.0, expansion=0.01))
        conditions = [*ROLLERS, NOTCH]
        problem = ff.Problem(
            bar_mesh(), material, conditions, plane="stress", prestress=True,
            initial_temperature=start,
        )  # fmt: skip
        scheme = ff.Staggered(problem, 0.1)
        assert run(scheme, 0.3)["kinetic"].max() < 1e-18
        profiles.append(values(scheme.state.damage))
    assert profiles[1] == pytest.approx(profiles[0], abs=1e-8)


def danilovskaya(xi, tau):
    """σ(1 - 2ν)/(EαΔT) under a free surface that is heated at once."""
    root = np.sqrt(tau)
    both = sum(np.exp(tau + s * xi) * erfc(xi / (2 * root) + s * root) for s in (1, -1))
    return np.exp(tau - xi) * (tau > xi) - both / 2


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", SCHEMES[:3])
def test_danilovskayas_wave_converges(name):
    """The front is a jump, about which any scheme rings, so this is the impulse up to τ = 2."""
    assert danilovskaya(1, np.array([0.5, 1.5, 2])) == pytest.approx(
        [-0.4052, 0.0772, 0.0569], abs=1e-4
    )
    times = np.linspace(1e-6, 2, 20_001)
    exact, errors = np.trapezoid(danilovskaya(1, times), times), []
    for cells in (100, 400):
        mesh = fd.RectangleMesh(cells, 1, 5, 5 / cells)
        material = ff.Material(SOLID, density=1.2, heat=ff.Heat(2.0, 2.0, expansion=1e-3))
        conditions = [ff.Displacement([3, 4], y=0), ff.Temperature(1, 10.0)]
        problem = ff.Problem(mesh, material, conditions, plane="strain")
        scheme = getattr(ff, name)(problem, dt=2 / cells)
        run(scheme, 2.0)
        # The impulse at ξ = 1 is the momentum of what lies before it.
        before = ufl.conditional(fd.SpatialCoordinate(mesh)[0] < 1, 1.2, 0)
        momentum = fd.assemble(before * scheme.state.velocity[0] * fd.dx(degree=2)) * cells / 5
        errors.append(abs(momentum * 0.5 / 1e-2 / exact - 1))
    assert errors[1] < min(0.01, errors[0])


@pytest.mark.slow_except("QuasiStatic")
@pytest.mark.parametrize("name", SCHEMES)
def test_the_adiabatic_stretch(name):
    """Steel in SI units, slowly pulled to 200 MPa."""
    heat = ff.Heat(0.0, 3.6e6, expansion=1.2e-5, reference=293.0, feedback=True)
    material = ff.Material(ff.Isotropic(210e9, 0.3), density=7850.0, heat=heat)
    pull = ff.Traction(2, x=lambda t: 2e8 * ufl.sin(np.pi / 2 * t / 0.02) ** 2)
    problem = ff.Problem(fd.UnitSquareMesh(2, 2), material, [*ROLLERS, pull], plane="stress")
    scheme = getattr(ff, name)(problem, dt=None if name == "Explicit" else 2e-4)
    run(scheme, 0.02)
    cooling = values(scheme.state.temperature) - 293
    assert cooling == pytest.approx(-293 * 1.2e-5 * 2e8 / 3.6e6, rel=0.003)


@pytest.mark.slow_except("Staggered")
@pytest.mark.parametrize("name", ["Staggered", "Explicit"])
def test_feedback_feeds_no_wave(name):
    """Without conduction a vibration is reversible. A lagging temperature would make it grow."""
    heat = ff.Heat(0.0, 1.0, expansion=0.01, reference=100.0, feedback=True)
    mesh = bar_mesh()
    x, y = fd.SpatialCoordinate(mesh)
    problem = ff.Problem(
        mesh, ff.Material(SOLID, density=1.0, heat=heat), plane="strain",
        initial_velocity=[1e-3 * ufl.cos(3 * np.pi * x), 1e-3 * ufl.cos(2 * np.pi * y)],
    )  # fmt: skip
    history = run(getattr(ff, name)(problem, dt=None if name == "Explicit" else 0.1), 40.0)
    motion = history["kinetic"] + history["elastic"]
    assert motion.max() < 1.1 * motion[0] and motion[-1] > 0.5 * motion[0]
    assert np.abs(history["numerical"][:-1]).max() < 1e-9 * motion[0]  # the last step is short


def warm_bar(plastic=False, capacity=1.0, **keywords):
    heat = ff.Heat(0.01, capacity, expansion=0.05, reference=1.0, feedback=True)
    crack = ff.AT1(Gc=1e-3, length=0.15, threshold=2e-4)
    flow = ff.Plasticity(deviatoric_yield=0.03, hardening=0.4) if plastic else None
    return torn_bar(
        brittle(crack, plasticity=flow, heat=heat), plane="strain", degree=1, **keywords
    )


@pytest.mark.slow_except("nprocs=2-False")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("plastic", [False, True])
def test_energy_is_conserved_through_rupture(plastic):
    """With a thermal energy that is worked out here, from the last state alone."""
    warnings.filterwarnings("ignore", "The time steps have lost")
    bath = ff.Convection(4, 0.02, 0.99)
    scheme = ff.Staggered(warm_bar(plastic, pull=lambda t: 0.02 * t**2, extra=[NOTCH, bath]), 0.2)
    history = run(scheme, 4.0)
    assert len(set(positions(scheme.state)[values(scheme.state.damage) > 0.999, 1].round(6))) == 7
    assert history["dissipated_overshoot"][-1] > 1e-8 * history["work"][-1]
    mechanical = history["kinetic"] + history["elastic"] + history["fracture"]
    missing = mechanical - mechanical[0] + history["heat_gained"] - history["heat_supplied"]
    assert missing == pytest.approx(history["work"], abs=1e-10 * history["work"][-1])
    assert np.abs(history["imbalance"]).max() < 1e-10 * history["work"][-1]

    state, dx = scheme.state, scheme.problem.dx
    mean = fd.Function(fd.FunctionSpace(scheme.problem.mesh, "DG", 0)).interpolate(
        state.temperature
    )
    volume = ufl.div(state.displacement) - 3 * 0.05 * (mean - 1)
    trace = 2 * volume * ufl.conditional(volume > 0, (1 - state.damage) ** 2 + 1e-8, 1)
    thermal = fd.assemble((state.temperature - 1 + mean * 0.05 * trace) * dx)
    assert thermal == pytest.approx(history["heat_gained"][-1], abs=1e-10 * history["work"][-1])


@pytest.mark.slow_except("QuasiStatic")
@pytest.mark.parametrize("name", SCHEMES)
def test_plastic_work_heats_the_body(name):
    """Simple shear at the yield stress: cΔθ = σ_Y |π|."""
    mesh = fd.UnitSquareMesh(1, 1)
    y = fd.SpatialCoordinate(mesh)[1]
    heat = ff.Heat(1.0, 2.0, reference=1.0, feedback=True)
    material = ff.Material(
        SOLID, density=1.0, plasticity=ff.Plasticity(deviatoric_yield=0.02), heat=heat
    )
    shear = ff.Displacement("on_boundary", x=lambda t: 0.1 * t * y, y=0)
    scheme = scheme_for(name, ff.Problem(mesh, material, [shear], degree=1), dt=0.01)
    run(scheme, 2.0)
    flowed = 0.2 / np.sqrt(2) - 0.02 / 0.8
    assert values(scheme.state.temperature) - 1 == pytest.approx(0.02 * flowed / 2.0, rel=0.01)


def quenched(name, drop, h=1.0, Gc=1e-3, **keywords):
    heat = ff.Heat(0.02, 1.0, expansion=0.01, reference=drop)
    material = brittle(ff.AT1(Gc, 0.15), None, viscous=False, heat=heat)
    walls = [ff.Displacement([1, 2], x=0), ff.Displacement(3, y=0), ff.Convection(4, h, 0.0)]
    mesh = keywords.pop("mesh", None) or bar_mesh()
    return scheme_for(name, ff.Problem(mesh, material, walls, plane="stress", **keywords))


def test_the_threshold_of_thermal_shock():
    """ΔT = σc/(Eα) = 5."""
    for drop in (4.95, 5.05):
        scheme = quenched("QuasiStatic", drop, h=1e3)
        scheme.dt = lambda t: max(t / 2, 1e-3)
        assert (run(scheme, 200.0, d=peak)["d"].max() > 0) == (drop > 5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
@pytest.mark.parametrize("name", SCHEMES)
def test_a_quench_closes_the_ledger_and_has_a_gradient(name):
    history = run(quenched(name, 9.0), 1.0, d=peak)
    assert history["d"][-1] > 0.1
    assert np.abs(history["imbalance"]).max() < 1e-9 * history["thermal_work"].max()
    mesh = bar_mesh()

    def forward(drop, h, Gc):
        scheme = quenched(name, drop, h, Gc, mesh=mesh)
        probe = ff.PointValue("temperature", (0.5, 0.4))
        total = sum(probe(state) ** 2 for state in scheme.steps(1.0))
        return 1e-5 * total + 100 * scheme.state.energy("fracture")

    controls = [scalar(mesh, value) for value in (9.0, 1.0, 1e-3)]
    functional = taped(forward, controls)
    assert min(taylor_rate(functional, controls, only=k) for k in range(3)) >= 1.9


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_gradient_with_feedback():
    mesh = bar_mesh()

    def forward(capacity):
        scheme = ff.Staggered(warm_bar(capacity=capacity, mesh=mesh), 0.1)
        probe = ff.PointValue("temperature", (0.54, 0.25))
        total = sum(1e4 * (probe(state) - 1) ** 2 for state in scheme.steps(2.0))
        return total + 1e3 * scheme.state.energy("heat_gained")

    controls = [scalar(mesh, 1.0)]
    assert taylor_rate(taped(forward, controls), controls) >= 1.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_calibrate_recovers_a_heat_transfer_coefficient_and_the_toughness():
    def model(mesh, h, Gc):
        return quenched("QuasiStatic", 9.0, h, Gc, mesh=mesh)

    mesh, truth = bar_mesh(), {"h": 1.0, "Gc": 1e-3}
    probes = {"cold": ff.PointValue("temperature", (0.5, 0.4)), "force": ff.Reaction(2, "x")}
    history = run(model(mesh, **truth), 1.0, **probes)
    data = [ff.MeasuredCurve(history["time"], history[k], probe) for k, probe in probes.items()]
    unknowns = {"h": ff.Unknown(0.5, 0.1, 10), "Gc": ff.Unknown(1.3e-3, 3e-4, 3e-3)}
    fit = ff.calibrate(ff.Experiment(model, mesh, data, until=1.0), unknowns)
    assert fit.values == pytest.approx(truth, rel=1e-3)


@pytest.mark.slow
def test_a_run_with_feedback_is_resumed(tmp_path):
    def go(until, capacity=1.0, **options):
        scheme = ff.Staggered(warm_bar(capacity=capacity), 0.1)
        return ff.run(scheme, until, progress=False, frames=1, **options)

    whole = go(3.0)
    go(1.5, output=tmp_path)
    with pytest.raises(ff.InputError, match="capacity"):
        go(3.0, 2.0, output=tmp_path, resume=True)
    parts = go(3.0, output=tmp_path, resume=True)
    for name in ("heat_gained", "thermal_work", "fracture"):
        assert parts[name] == pytest.approx(whole[name], rel=1e-9, abs=1e-15)
    assert np.ptp(ff.load_results(tmp_path).frame()["temperature"]) > 1e-4


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_an_adaptive_quench_keeps_its_heat():
    scheme = quenched("QuasiStatic", 9.0, mesh=fd.RectangleMesh(4, 2, 1, 0.5), adapt=ff.Adaptive())
    history = run(scheme, 2.0, d=peak)
    assert history["nodes"][-1] > 3 * history["nodes"][0] and history["d"][-1] > 0.2
    lost = fd.assemble((scheme.state.temperature - 9.0) * scheme.problem.dx)
    assert history["heat_supplied"][-1] == pytest.approx(lost, rel=1e-11)
    assert np.abs(history["imbalance"]).max() < 1e-9 * history["thermal_work"].max()


def test_thermal_cycles_cause_fatigue():
    """A bar between walls that is cooled to half its critical strain lasts 12 cycles."""
    crack = ff.AT1(Gc=0.08 / 3, length=1.0, fatigue=ff.Fatigue(0.005))
    material = ff.Material(ff.Isotropic(1.0, 0.3), crack, heat=ff.Heat(expansion=0.01))
    conditions = [*ROLLERS, ff.Displacement(2, x=0), ff.Temperature(None, ff.Periodic(0, -5.0))]
    problem = ff.Problem(fd.UnitSquareMesh(1, 1), material, conditions, plane="stress")
    states = ff.QuasiStatic(problem, dt=1 / 8).steps(20.0)
    assert next(int(state.time - 1e-6) for state in states if peak(state) > 1e-9) == 12
    with pytest.raises(ff.InputError, match="temperature"):
        ff.CycleJumps(problem, dt=0.5)


@pytest.mark.slow
def test_feedback_at_finite_strain():
    """A stiffness in proportion to θ is entropic, so all the work that is not motion warms it."""
    heat = ff.Heat(0.01, 1.0, reference=1.0, feedback=True)
    rubber = ff.NeoHookean(lambda at: at.temperature, 0.25)
    material = ff.Material(rubber, viscosity=ff.KelvinVoigt(0.1), density=1.0, heat=heat)
    scheme = ff.Staggered(torn_bar(material, pull=lambda t: 0.1 * t**2, extra=[]), 0.1)
    history = run(scheme, 2.0)
    total = history["kinetic"] + history["elastic"] + history["heat_gained"]
    assert total == pytest.approx(history["work"], abs=1e-10 * history["work"][-1])
    warmth = fd.assemble((scheme.state.temperature - 1) * fd.dx)
    assert warmth == pytest.approx(history["work"][-1] - history["kinetic"][-1], rel=1e-9)


def test_the_solve_has_its_own_options():
    def iterations(options):
        material = ff.Material(SOLID, heat=ff.Heat(3.0, 6.0))
        problem = ff.Problem(bar_mesh(), material, [*ROLLERS, ff.Temperature(1, 20.0)])
        return run(ff.QuasiStatic(problem, 0.01, options), 0.01)["krylov_iterations"][-1]

    assert iterations({"temperature": ff.jacobi()}) > 1 == iterations({"damage": ff.jacobi()})


def problem_with(heat, *conditions, parts=None, **keywords):
    material = ff.Material(**{"elasticity": SOLID} | (parts or {}), heat=heat)
    return ff.Problem(
        bar_mesh(), material, [*ROLLERS, *conditions], **{"plane": "strain"} | keywords
    )


PLAIN, EXPANDING = ff.Heat(1, 1), ff.Heat(1, 1, 1e-5)
ABSOLUTE = ff.Heat(1, 1, reference=300, feedback=True)
OWN = ff.StoredEnergy(lambda e, d: ufl.inner(e - ufl.Identity(2), e))


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ff.Heat(-1, 1), "conductivity must be zero or positive"),
        (lambda: ff.Heat(1, 0), "capacity must be positive"),
        (lambda: ff.Heat(1, 1, np.nan), "expansion must be finite"),
        (lambda: ff.Heat(1), "needs a conductivity"),
        (lambda: ff.Heat(reference=300, feedback=True), "needs a conductivity"),
        (lambda: ff.Heat(1, 1, feedback="no"), "True or False"),
        (lambda: ff.Heat(1, 1, reference=lambda at: 1), "cannot read the state"),
        (lambda: ff.Heat(1, 1, degradation=True), "function of the damage"),
        (lambda: problem_with(1.0), "heat is 1.0"),
        (lambda: problem_with(None, ff.Temperature(1, 0)), "heat=ff.Heat"),
        (lambda: problem_with(None, ff.HeatFlux(1, 0)), "heat=ff.Heat"),
        (lambda: problem_with(None, ff.Convection(1, 1, 0)), "heat=ff.Heat"),
        (lambda: problem_with(None, initial_temperature=1), "needs a material with ff.Heat"),
        (lambda: problem_with(PLAIN, initial_temperature=np.inf), "must be finite"),
        (lambda: problem_with(PLAIN, ff.Convection(1, -1, 0)), "coefficient must be zero or"),
        (
            lambda: problem_with(PLAIN, ff.Convection(1, lambda t: -t, 0)),
            "coefficient must be zero or",
        ),
        (lambda: problem_with(ff.Heat(), ff.Temperature(1, 1)), "prescribe all"),
        (lambda: problem_with(ff.Heat(1, 1, feedback=True)), "absolute"),
        (lambda: problem_with(ABSOLUTE, ff.Temperature(1, -20)), "absolute"),
        (lambda: problem_with(ff.Heat(1, 1, 0.1, 300, True)), "capacity is per volume"),
        (lambda: problem_with(EXPANDING, parts={"elasticity": ff.NeoHookean(1, 0.3)}), "small"),
        (lambda: problem_with(EXPANDING, parts={"split": ff.VolDev(False)}), "embedded"),
        (lambda: problem_with(EXPANDING, parts={"elasticity": ff.Anisotropic(np.eye(3))}), "6 by"),
        (lambda: problem_with(EXPANDING, parts={"elasticity": OWN}), "3 by 3"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(ff.InputError, match=words):
        ff.QuasiStatic(make(), 1.0).step()


def test_a_temperature_that_falls_below_zero_fails_the_step():
    scheme = ff.QuasiStatic(problem_with(ABSOLUTE, ff.HeatFlux(1, -1e4)), 1.0, max_cuts=1)
    with pytest.raises(ff.ConvergenceError, match="absolute"):
        scheme.step()
    assert values(scheme.state.temperature) == pytest.approx(300)
