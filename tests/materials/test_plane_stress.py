"""Plane stress is σ_zz = 0, against closed forms and a minimum over the thickness strain."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import SOLID, brittle, imbalance, run, torn_bar
from scipy.optimize import minimize_scalar

import firefrac as ff
from firefrac.materials.calculus import placeholders
from firefrac.materials.flow import plane_stress_return
from firefrac.materials.model import Model
from firefrac.problem.numeric import Numeric


def stress(material, biaxial, dt, until):
    """Of a square on rollers, strained at the rate 0.05."""
    rollers = [ff.Displacement(1, x=0), ff.Displacement(3, y=0)]
    pulls = [ff.Displacement(2, x=lambda t: 0.05 * t), ff.Displacement(4, y=lambda t: 0.05 * t)]
    conditions = rollers + pulls[: 1 + biaxial]
    problem = ff.Problem(fd.UnitSquareMesh(1, 1), material, conditions, plane="stress")
    scheme = ff.QuasiStatic(problem, dt=dt)
    return run(scheme, until, stress=ff.Reaction(2, "x"))["stress"][-1], scheme.state


@pytest.mark.parametrize("biaxial", [False, True])
def test_plane_stress_flow(biaxial):
    metal = ff.Isotropic(200.0, 0.3)
    found, state = stress(
        ff.Material(metal, plasticity=ff.Plasticity(deviatoric_yield=0.2)), biaxial, 0.02, 1
    )
    assert found == pytest.approx(1.5**0.5 * 0.2, rel=1e-9)
    flowed = 0.05 - found * (1 - 0.3 * biaxial) / 200
    thinning = fd.assemble(state.plastic_strain[2, 2] * state.problem.dx)
    assert thinning == pytest.approx(-flowed * (2 if biaxial else 0.5))
    found, _ = stress(ff.Material(metal, plasticity=ff.Creep(viscosity=50.0)), biaxial, 0.5, 20)
    assert found == pytest.approx((3 if biaxial else 1.5) * 50 * 0.05, rel=1e-6)


def test_a_viscous_sheet_has_the_viscosity_of_a_bar():
    """With next to no stiffness, that is 9KG/(3K + G)."""
    material = ff.Material(ff.Isotropic(1e-9, 0.3), viscosity=ff.KelvinVoigt(bulk=2.0, shear=3.0))
    assert stress(material, False, 0.1, 0.2)[0] == pytest.approx(0.05 * 54 / 9, rel=1e-6)


@pytest.mark.parametrize("nu", [0.3, -0.4])
@pytest.mark.parametrize("split", [ff.VolDev, ff.Spectral, ff.ModeSensitive])
def test_an_embedded_split_is_the_least_3d_energy(split, nu):
    parts = {"shear": lambda d: 1 - d / 2} if split is ff.ModeSensitive else {}
    material = ff.Material(ff.Isotropic(1.0, nu), ff.AT1(1, 1), split(embedded=True, **parts))
    z = a, b, c, across, tilt, d = placeholders(6)
    thin = Numeric(Model(material, 2, "stress").elastic_energy(ufl.as_matrix([[a, c], [c, b]]), d))
    strain = ufl.as_matrix([[a, c, tilt], [c, b, 0], [tilt, 0, across]])
    solid = Numeric(Model(material, 3, None).elastic_energy(strain, d))
    chance = np.random.default_rng(0)
    for _ in range(6):
        at = dict(zip(z, [*chance.normal(size=3), 0.0, 0.0, chance.uniform()], strict=True))
        least = minimize_scalar(lambda x, at=at: float(solid(at | {across: x})), tol=1e-9)
        assert thin(at) == pytest.approx(least.fun, rel=1e-9)


def test_an_embedded_split_without_a_closed_form_is_refused():
    split = ff.ModeSensitive(regularisation=1.0, embedded=True)
    with pytest.raises(ff.InputError, match="no closed form"):
        torn_bar(ff.Material(SOLID, ff.AT1(1, 1), split), plane="stress")


@pytest.mark.parametrize("linear", [True, False])
def test_the_return_meets_the_flow_rule(linear):
    """For any stress, and stiffnesses up to 1000 times apart or with a kink."""
    z = t0, t1, t2, soft, stiff, kink = placeholders(6)

    def spreading(x):
        return (
            t1
            - soft * x
            - (0 if linear else stiff * (ufl.min_value(x, kink) - ufl.min_value(0, kink)))
        )

    change = plane_stress_return(ufl.as_vector([t0, t1, t2]), 1.0, spreading, lambda _: 1.0, linear)
    chance = np.random.default_rng(1)
    trials = chance.normal(size=(3, 4000)) * 10 ** chance.uniform(-1, 3, (3, 4000))
    stiffnesses = 10 ** chance.uniform(-1, [[2], [3]], (2, 4000))
    at = dict(zip(z, [*trials, *stiffnesses, chance.normal(size=4000)], strict=True))
    flow = np.array([Numeric(part)(at) for part in change])
    left = np.array([trials[0] - flow[0], Numeric(spreading(change[1]))(at), trials[2] - flow[2]])
    size, flows = np.linalg.norm(flow, axis=0), np.linalg.norm(trials, axis=0) > 1
    assert not size[~flows].any() and 0.5 < flows.mean() < 1
    errors = np.linalg.norm(left - flow / np.maximum(size, 1e-300), axis=0)
    assert (errors / np.linalg.norm(trials, axis=0))[flows].max() < 1e-10


@pytest.mark.slow
def test_the_ledger_closes_with_a_split_and_flow_through_rupture():
    material = brittle(
        viscous=False, plasticity=ff.Plasticity(deviatoric_yield=0.015, hardening=0.5)
    )
    problem = torn_bar(material, pull=lambda t: 0.12 * ufl.sin(0.7 * t), plane="stress")
    history = run(ff.Staggered(problem, dt=0.1), 6.0)
    assert history["fracture"][-1] > 5e-4 and history["dissipated_plastic"][-1] > 0
    assert imbalance(history) <= 1e-10
