"""`PathFollowing` where the load stays the same: a yield plateau, and a limit load."""

import firedrake as fd
import numpy as np
import pytest
from bodies import imbalance, peak, run, scalar, taped, taylor_rate

import firefrac as ff

E, H = 200e3, 150 / 0.085
MILD_STEEL = ff.IsotropicHardening(([0, 0.015, 0.1], [300, 300, 450]))
STRETCH = ff.PointValue("displacement", (0.5, 1), "y")


def sheet(flow, mesh=None, load=None, **parts):
    steel = ff.Material(ff.Isotropic(E, 0.3), plasticity=flow, **parts)
    conditions = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), load or ff.Traction(4, y=1.0)]
    return ff.Problem(mesh or fd.UnitSquareMesh(2, 2), steel, conditions, plane="stress")


def mild_stress(strain):
    hardened = (strain - 0.015 + 300 / H) / (1 / E + 1 / H)
    return np.clip(np.minimum(E * strain, 300), 0, None) + np.maximum(hardened - 300, 0)


@pytest.mark.slow_except("nprocs=1-None")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dt", [0.003, None])
def test_a_yield_plateau(dt):
    history = run(ff.PathFollowing(sheet(MILD_STEEL), dt, STRETCH), 0.03)
    assert history.stopped is None
    assert history["load_factor"] == pytest.approx(mild_stress(history["time"]), rel=1e-8)
    assert history["cuts"].sum() == 0 or dt is None


def test_past_the_end_of_a_table_and_in_other_units():
    problem = sheet(MILD_STEEL, load=ff.Traction(4, y=1e-12))
    history = run(ff.PathFollowing(problem, 0.02, STRETCH), 0.2)
    assert history["load_factor"][-1] == pytest.approx(450e12, rel=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_a_crack_model_that_stays_intact():
    problem = sheet(MILD_STEEL, crack=ff.AT1(Gc=100.0, length=1.0))
    history = run(ff.PathFollowing(problem, 0.003, STRETCH), 0.03)
    assert history["load_factor"] == pytest.approx(mild_stress(history["time"]), rel=1e-6)


@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_the_limit_pressure_of_a_thick_tube():
    """Hill's (2/√3) σ ln(b/a), for von Mises's criterion in plane strain."""
    mesh = fd.RectangleMesh(20, 1, 2, 0.05, originX=1, quadrilateral=True)
    steel = ff.Material(ff.Isotropic(E, 0.3), plasticity=ff.IsotropicHardening(([0, 1], [300] * 2)))
    conditions = [ff.Displacement([3, 4], y=0), ff.Pressure(1, 1.0)]
    problem = ff.Problem(mesh, steel, conditions, plane="axisymmetric", degree=2)
    bore = ff.PointValue("displacement", (1, 0.025), "x")
    history = run(ff.PathFollowing(problem, 0.004, bore), 0.06)
    assert history.stopped is None and imbalance(history) < 1e-8
    assert history["load_factor"][-5:] == pytest.approx(600 / 3**0.5 * np.log(2), rel=2e-3)


def test_a_gradient_at_the_limit_load():
    mesh = fd.UnitSquareMesh(2, 2)
    limit = scalar(mesh, 200.0)

    def forward(limit):
        problem = sheet(ff.Plasticity(deviatoric_yield=limit), mesh)
        *_, state = ff.PathFollowing(problem, 0.002, STRETCH).steps(0.006)
        return state.load_factor * state.energy("dissipated")

    assert taylor_rate(taped(forward, [limit]), [limit]) > 1.9


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_a_crack_that_starts_beyond_the_plateau_steers_across_it():
    """A uniform AT1 sheet has (1 - d) ε² = ε_c² in its elastic strain, so σ = 400 (1 - d)^1.5."""
    crack = ff.AT1(Gc=8 / 3 * 400**2 / E, length=1.0)
    scheme = ff.PathFollowing(sheet(MILD_STEEL, crack=crack), 0.01)
    history = run(scheme, 0.015, d=peak, strain=STRETCH)
    stresses = 400 * (1 - history["d"][1:]) ** 1.5
    assert history["load_factor"][1:] == pytest.approx(stresses, rel=1e-6)
    assert history["strain"][1] > 0.07 and history["d"][-1] == pytest.approx(0.04)
    assert history["newton_iterations"].sum() < 3000 and imbalance(history) < 1e-8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_the_gradient_of_a_run_that_its_crack_steers_through_the_flow():
    mesh = fd.UnitSquareMesh(2, 2)
    toughness = scalar(mesh, 8 / 3 * 400**2 / E)

    def forward(toughness):
        problem = sheet(MILD_STEEL, mesh, crack=ff.AT1(toughness, length=1.0))
        *_, state = ff.PathFollowing(problem, 0.01).steps(0.02)
        return state.load_factor * state.energy("dissipated")

    assert taylor_rate(taped(forward, [toughness]), [toughness]) > 1.9


@pytest.mark.slow_except("30000")
@pytest.mark.parametrize("top", [300, 30_000])
def test_a_crack_that_plastic_work_would_start_asks_for_a_gauge(top):
    """Steered by the crack, the first step would break it at the stress of a brittle sheet."""
    flow = ff.IsotropicHardening(([0, 1], [300, top]), drive=1.0)
    with pytest.raises(ff.InputError, match="plastic work .* give a gauge"):
        run(ff.PathFollowing(sheet(flow, crack=ff.AT1(Gc=20.0, length=1.0))), 0.1)


def test_a_limit_load_at_which_no_crack_starts_asks_for_a_gauge():
    problem = sheet(MILD_STEEL, crack=ff.AT1(Gc=100.0, length=1.0))
    with pytest.raises(ff.InputError, match="limit load, give a gauge"):
        ff.PathFollowing(problem, 0.01).step()


@pytest.mark.parametrize("dt", [0.02, None])
def test_a_bar_with_many_equally_easy_mechanisms(dt):
    steel = ff.Material(
        ff.Isotropic(E, 0.3), plasticity=ff.Plasticity(deviatoric_yield=250 * (2 / 3) ** 0.5)
    )
    conditions = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Traction(2, x=1.0)]
    mesh = fd.RectangleMesh(20, 4, 10, 2)
    problem = ff.Problem(mesh, steel, conditions, plane="stress", degree=2)
    history = run(ff.PathFollowing(problem, dt, ff.Opening((0, 1), (10, 1), "x")), 0.3)
    assert history["load_factor"] == pytest.approx(np.minimum(E * history["time"] / 10, 250))
