"""Creep and plasticity against closed forms."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import LAME, SHEAR, SOLID, imbalance, run, strained, stresses

import firefrac as ff

ROOT2 = np.sqrt(2)


def sheared_layer(material, mesh, *loads):
    """Simple shear: nothing moves vertically, and the bottom is held."""
    conditions = [ff.Displacement(lambda p: p[0] > -1, y=0), ff.Displacement(3, x=0), *loads]
    return ff.Problem(mesh, material, conditions)


def test_relaxation_curve():
    material = ff.Material(SOLID, plasticity=ff.Creep(viscosity=2.0))
    problem = strained(material, xy=0.01, prestress=True)
    history = run(ff.QuasiStatic(problem, dt=0.005), 3.0, **stresses())
    expected = 0.02 * SHEAR * np.exp(-2 * SHEAR * history["time"] / 2.0)
    assert history["xy"] == pytest.approx(expected, rel=2e-3)


def test_jeffreys_creep_curve():
    """Under a constant stress the Kelvin-Voigt element retards, and the dashpot flows."""
    material = ff.Material(SOLID, viscosity=ff.KelvinVoigt(0.5), plasticity=ff.Creep(viscosity=2.0))
    problem = sheared_layer(material, fd.UnitSquareMesh(2, 2), ff.Traction(4, x=0.01))
    history = run(
        ff.QuasiStatic(problem, dt=0.005), 3.0, slip=ff.PointValue("displacement", (0.5, 1), "x")
    )
    t = history["time"]
    expected = 0.01 * ((1 - np.exp(-t / 0.5)) / SHEAR + 2 * t / 2.0)
    assert history["slip"] == pytest.approx(expected, abs=2e-3 * expected[-1])


@pytest.mark.parametrize("hardening", [0.2, 0.0])
def test_cyclic_plasticity(hardening):
    limit, amplitude = 0.01, 0.03
    material = ff.Material(
        SOLID, plasticity=ff.Plasticity(deviatoric_yield=limit, hardening=hardening)
    )

    def cycle(t):
        return amplitude / ROOT2 * ufl.sin(np.pi * t / 2)

    scheme = ff.QuasiStatic(strained(material, xy=cycle), dt=0.05)
    history = run(scheme, 5.0, **stresses())
    flow = (2 * SHEAR * amplitude - limit) / (2 * SHEAR + hardening)
    peak = (limit + hardening * flow) / ROOT2
    assert history["xy"][[20, 60, 100]] == pytest.approx([peak, -peak, peak])
    assert history["dissipated_plastic"][[20, 60, 100]] == pytest.approx(
        limit * flow * np.array([1, 3, 5])
    )
    assert fd.assemble(scheme.state.plastic_strain[0, 1] * scheme.problem.dx) == pytest.approx(
        flow / ROOT2
    )


def test_plane_strain_flows_out_of_its_plane():
    """In uniaxial strain the deviator stays at the yield stress, on top of the 3D bulk modulus."""
    material = ff.Material(SOLID, plasticity=ff.Plasticity(deviatoric_yield=0.01))
    history = run(ff.QuasiStatic(strained(material, xx=lambda t: t), dt=0.01), 0.05, **stresses())
    assert history["xx"][-1] == pytest.approx((LAME + 2 * SHEAR / 3) * 0.05 + 0.01 * np.sqrt(2 / 3))


def test_viscoplastic_overstress_and_a_damaged_yield_stress():
    flow = ff.Plasticity(deviatoric_yield=0.01, viscosity=0.05, degradation=lambda d: 1 - d)
    material = ff.Material(SOLID, ff.AT1(Gc=10.0, length=1.0), plasticity=flow)
    problem = strained(material, xy=lambda t: 0.1 * t / ROOT2, initial_damage=0.25)
    history = run(ff.QuasiStatic(problem, dt=0.1), 4.0, **stresses())
    assert ROOT2 * history["xy"][-1] == pytest.approx(0.75 * 0.01 + 0.05 * 0.1)


@pytest.mark.slow
def test_breaking_in_shear_costs_more():
    threshold, hardening = 1e-4, 0.1
    critical = 2 * np.sqrt(SHEAR * threshold)
    limit = 0.7 * critical
    crack = ff.BulkDamage(gradient=1e-3, threshold=threshold)
    split = ff.VolDev(embedded=False)
    material = ff.Material(
        SOLID, crack, split, plasticity=ff.Plasticity(deviatoric_yield=limit, hardening=hardening)
    )

    def cost(until, **strain):
        history = run(
            ff.QuasiStatic(strained(material, **strain), dt=until / 400), until, **stresses()
        )
        assert history["d"][-1] == 1
        return history["dissipated"][-1]

    assert cost(0.01, xx=lambda t: t, yy=lambda t: t) == pytest.approx(threshold, rel=0.02)
    assert cost(0.04, xy=lambda t: t) == pytest.approx(
        threshold + limit * (critical - limit) / hardening, rel=0.02
    )


def test_gradient_term_smooths_the_flow():
    """Under the shear stress s(1 + ½ cos ky), Hπ - κ₁π″ = |dev σ| - σ_Y."""
    k, s, errors = 2 * np.pi, 0.03, []
    material = ff.Material(
        SOLID, plasticity=ff.Plasticity(deviatoric_yield=0.01, hardening=0.2, gradient=0.005)
    )
    for cells in (32, 64):
        mesh = fd.RectangleMesh(1, cells, 1 / cells, 1)
        y = fd.SpatialCoordinate(mesh)[1]
        loads = [ff.Traction(4, x=1.5 * s), ff.BodyForce(x=s / 2 * k * ufl.sin(k * y))]
        scheme = ff.QuasiStatic(sheared_layer(material, mesh, *loads), dt=1.0)
        assert imbalance(run(scheme, 1.0)) < 1e-10
        heights = mesh.coordinates.dat.data_ro[:, 1]
        wave = ROOT2 * s / 2 * np.cos(k * heights) / (0.2 + 0.005 * k**2)
        flow = scheme.snapshot()[0]["plastic"].dat.data_ro[:, -1]
        errors.append(np.sqrt(np.mean((flow - (ROOT2 * s - 0.01) / 0.2 - wave) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_quadratic_elements_do_not_lock():
    """A nearly incompressible cantilever in plane strain, against Timoshenko's beam."""
    mesh, nu = fd.RectangleMesh(20, 2, 10, 1, diagonal="crossed"), 0.4999
    conditions = [
        ff.Displacement(1, x=0),
        ff.Displacement(lambda p: p[0] + abs(p[1] - 0.5) < 1e-9, y=0),
        ff.Traction(2, y=1e-6),
        ff.Traction(1, y=-1e-6),
    ]
    problem = ff.Problem(mesh, ff.Material(ff.Isotropic(1.0, nu)), conditions, degree=2)
    history = run(
        ff.QuasiStatic(problem, dt=1.0), 1.0, tip=ff.PointValue("displacement", (10, 0.5), "y")
    )
    assert history["tip"][-1] == pytest.approx(
        1e-6 * (4000 * (1 - nu**2) + 24 * (1 + nu)), rel=0.01
    )
