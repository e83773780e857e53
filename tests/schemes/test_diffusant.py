"""Diffusion, drift, swelling and embrittlement, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from bodies import (
    SCHEMES,
    SOLID,
    bar_mesh,
    brittle,
    run,
    scalar,
    scheme_for,
    taped,
    taylor_rate,
    torn_bar,
)

import firefrac as ff

ROLLERS = [ff.Displacement(1, x=0), ff.Displacement(3, y=0)]


def gathered(state):
    gather = state.damage.comm.allgather
    parts = state.problem.grid.vertices[: len(state.damage.dat.data_ro)], state.concentration.dat
    return np.concatenate(gather(parts[0])), np.concatenate(gather(parts[1].data_ro))


def hanging(diffusant, *conditions, cells=40, **keywords):
    """A strip under its weight along x, with σ_xx = 1 - x."""
    mesh = fd.RectangleMesh(cells, 2, 1, 2 / cells)
    material = ff.Material(ff.Isotropic(100.0, 0.25), diffusant=diffusant)
    conditions = [ff.Displacement(1, x=0), ff.Displacement([3, 4], y=0), *conditions]
    return ff.Problem(mesh, material, [*conditions, ff.BodyForce(x=1.0)], **keywords)


@pytest.mark.slow_except("nprocs=1-stress")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_a_sealed_body_keeps_its_diffusant_and_gathers_it_under_tension(plane):
    diffusant = ff.Diffusant(1.0, drift=3.0)
    scheme = ff.QuasiStatic(
        hanging(diffusant, cells=160, initial_concentration=2.0, plane=plane),
        lambda t: max(t / 4, 1e-5),
    )
    for state in scheme.steps(1e4):
        amount = fd.assemble(state.concentration * state.problem.dx) * 80
        assert amount == pytest.approx(2.0, rel=1e-12, abs=0)
    x, c = gathered(state)
    rate = 3.0 * (1 + 2 / 3 if plane == "strain" else 1.25) / 3
    exact = 2.0 * rate / np.expm1(rate) * np.exp(rate * (1 - x[:, 0]))
    assert c == pytest.approx(exact, rel=0.01)


def test_the_drift_carries_a_steady_flow():
    """Between c = 1 and c = 0 at a uniform drift velocity."""
    ends = [ff.Concentration(2, 1.0), ff.Concentration(1, 0.0)]
    scheme = ff.QuasiStatic(hanging(ff.Diffusant(1.0, drift=9.0), *ends), 100.0)
    history = run(scheme, 500.0)
    x, c = gathered(scheme.state)
    assert c == pytest.approx(np.expm1(-5 * x[:, 0]) / np.expm1(-5), abs=1e-6)
    assert history["diffusant_gained"] == pytest.approx(history["diffusant_supplied"], rel=1e-9)


def test_a_drift_that_varies_moves_nothing_under_a_uniform_stress():
    mesh = fd.RectangleMesh(40, 2, 1, 0.05)
    diffusant = ff.Diffusant(1.0, drift=lambda at: 300 / at.temperature, reference=1.0)
    material = ff.Material(ff.Isotropic(100.0, 0.25), heat=ff.Heat(), diffusant=diffusant)
    warm = ff.Temperature(None, 300 + 200 * fd.SpatialCoordinate(mesh)[0])
    conditions = [*ROLLERS, ff.Traction(2, x=3.0), warm]
    problem = ff.Problem(mesh, material, conditions, plane="stress", initial_temperature=300)
    run(scheme := ff.QuasiStatic(problem, 10.0), 50.0)
    assert gathered(scheme.state)[1] == pytest.approx(1.0, abs=2e-3)


@pytest.mark.parametrize("swelling", [0.001, 0.1])
def test_swelling_between_walls_pushes_the_diffusant_on(swelling):
    """σ_H = -Eβc/3 makes the steady flux -D(1 + bEβc/3)∇c, and long steps must find it."""
    diffusant = ff.Diffusant(1.0, drift=3.0, swelling=swelling)
    material = ff.Material(ff.Isotropic(100.0, 0.0), diffusant=diffusant)
    ends = [ff.Concentration(1, 1.0), ff.Concentration(2, 0.5), ff.Displacement(4, y=0)]
    potential, errors = np.polynomial.Polynomial([0, 1, 50 * swelling]), []
    for cells in (80, 640):
        mesh = fd.RectangleMesh(cells, 1, 1, 1 / cells, quadrilateral=True)
        problem = ff.Problem(mesh, material, [*ROLLERS, *ends], plane="stress")
        history = run(scheme := ff.QuasiStatic(problem, 10.0), 600.0)
        x, c = gathered(scheme.state)
        line = potential(1) + x[:, 0] * (potential(0.5) - potential(1))
        errors.append(np.abs(potential(c) / line - 1).max())
    assert errors[1] < min(0.01, errors[0] / 6)
    assert np.abs(history["imbalance"]).max() < 1e-9 * history["chemical_work"].max()


@pytest.mark.slow_except("0.5-0.519")
@pytest.mark.parametrize("ppm, share", [(0.1, 0.757), (0.5, 0.519), (1.0, 0.444)])
def test_hydrogen_lowers_the_strength(ppm, share):
    crack = ff.AT1(ff.HydrogenToughness(0.08 / 3), length=1.0)
    material = ff.Material(ff.Isotropic(1.0, 0.3), crack, None, diffusant=ff.Diffusant(1.0))
    grips = [*ROLLERS, ff.Displacement(2, x=lambda t: t)]
    problem = ff.Problem(
        fd.UnitSquareMesh(1, 1), material, grips, plane="stress", initial_concentration=ppm
    )
    history = run(ff.QuasiStatic(problem, 2e-4), 0.08, force=ff.Reaction(2, "x"))
    assert history["force"].max() == pytest.approx(0.1 * share, rel=0.005)


def charged(name, D=0.05, drift=20.0, Gc=2e-3, **keywords):
    crack = ff.AT1(ff.HydrogenToughness(Gc), length=0.15)
    material = brittle(crack, viscous=False, diffusant=ff.Diffusant(D, drift=drift))
    problem = torn_bar(material, initial_concentration=0.1, **keywords)
    return scheme_for(name, problem, 0.02 if name == "Explicit" else 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
@pytest.mark.parametrize("name", SCHEMES)
def test_a_charged_bar_breaks_with_a_closed_ledger_and_a_gradient(name):
    scheme = charged(name)
    history = run(scheme, 5.0)
    assert np.abs(history["imbalance"]).max() < 1e-9 * history["work"].max()
    assert np.abs(history["diffusant_gained"]).max() < 1e-12 * 0.05
    assert history["fracture"][-1] > 1.5 * history["fracture"][0]
    mesh = bar_mesh()

    def forward(*controls):
        force = ff.Reaction(2, "x")
        return sum(force(state) ** 2 for state in charged(name, *controls, mesh=mesh).steps(1.8))

    controls = [scalar(mesh, value) for value in (0.05, 20.0, 2e-3)]
    functional = taped(forward, controls)
    assert min(taylor_rate(functional, controls, only=k) for k in range(3)) >= 1.9


@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_remeshing_keeps_the_diffusant():
    scheme = charged("QuasiStatic", mesh=fd.RectangleMesh(4, 2, 1, 0.5), adapt=ff.Adaptive(0.04))
    history = run(scheme, 4.0)
    assert history["nodes"][-1] > history["nodes"][0]
    amount = fd.assemble(scheme.state.concentration * scheme.problem.dx)
    assert amount == pytest.approx(0.05, rel=1e-12, abs=0)


def problem_with(diffusant, *conditions, elasticity=SOLID, crack=None, **keywords):
    material = ff.Material(elasticity, crack, diffusant=diffusant)
    return ff.Problem(bar_mesh(), material, conditions, **keywords)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ff.Diffusant(-1), "diffusivity must be zero or positive"),
        (lambda: ff.HydrogenToughness(1.0, sensitivity=1.0), "sensitivity"),
        (lambda: ff.HydrogenToughness(1.0, temperature=-20), "temperature must be positive"),
        (lambda: problem_with(None, ff.Concentration(1, 1.0)), "diffusant=ff.Diffusant"),
        (lambda: problem_with(None, crack=ff.AT1(ff.HydrogenToughness(1), 1)), "ff.Diffusant"),
        (lambda: problem_with(None, initial_concentration=1.0), "ff.Diffusant"),
        (lambda: problem_with(ff.Diffusant(1), initial_concentration=-1.0), "zero or positive"),
        (lambda: problem_with(ff.Diffusant(1), ff.Concentration(1, -1.0)), "zero or positive"),
        (lambda: problem_with(ff.Diffusant(1, drift=1), elasticity=ff.NeoHookean(1, 0)), "small"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(ff.InputError, match=words):
        make()
