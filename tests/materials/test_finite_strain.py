"""Finite strain and second gradients against closed forms."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import LAME, SHEAR, SOLID, brittle, imbalance, run, strained, stresses, torn_bar
from scipy.integrate import dblquad

import firefrac as ff
from firefrac.problem import kernel
from firefrac.program.functionals import Integral

NEO = ff.NeoHookean(1.0, 0.25)
BULK = LAME + 2 * SHEAR / 3


@pytest.mark.slow
def test_a_rigid_rotation_leaves_no_stress_or_damage():
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    turn = ff.Displacement(
        "on_boundary",
        x=lambda t: (ufl.cos(t) - 1) * x - ufl.sin(t) * y,
        y=lambda t: ufl.sin(t) * x + (ufl.cos(t) - 1) * y,
    )
    material = brittle(ff.AT2(Gc=1e-3, length=0.5), elasticity=NEO, density=1e-12)
    problem = ff.Problem(mesh, material, [turn])
    for scheme in (ff.Staggered(problem, dt=0.2), ff.QuasiStatic(problem, dt=0.2, tolerance=1e-18)):
        history = run(scheme, 3.0, **stresses())
        assert max(np.abs(history[column]).max() for column in ("xx", "xy")) < 1e-9
        assert max(history[column].max() for column in ("elastic", "dissipated", "d")) < 1e-15


@pytest.mark.slow
def test_small_strain_is_the_limit():
    def torn(scheme, elasticity, scale):
        material = brittle(ff.AT1(Gc=1e-3 * scale**2, length=0.15), elasticity=elasticity)
        history = run(scheme(torn_bar(material, pull=lambda t: 0.03 * scale * t), dt=0.1), 2.0)
        assert history["fracture"][-1] > 1.2 * history["fracture"][0]
        assert imbalance(history) <= 1e-9
        return history["elastic"] / history["elastic"].max()

    differences = [
        np.abs(torn(ff.QuasiStatic, NEO, scale) - torn(ff.QuasiStatic, SOLID, scale)).max()
        for scale in (1e-2, 1e-3)
    ]
    assert differences[0] / differences[1] == pytest.approx(10, rel=0.2)
    assert torn(ff.Staggered, NEO, 1e-4) == pytest.approx(torn(ff.Staggered, SOLID, 1e-4), abs=1e-4)


@pytest.mark.parametrize("rate", [2.0, -0.8])
def test_uniaxial_response(rate):
    """Damage degrades everything in tension, but leaves the barrier in compression."""
    material = ff.Material(NEO, ff.AT1(Gc=1e3, length=1.0))
    problem = strained(material, xx=lambda t: rate * t, initial_damage=0.5)
    history = run(ff.QuasiStatic(problem, dt=0.05), 1.0, **stresses())
    s = 1 + rate * history["time"]
    shear, volume = 2 / 3 * SHEAR * s ** (-5 / 3) * (s**2 - 1), BULK / 2 * (s - 1 / s)
    assert history["xx"] == pytest.approx(
        shear / 4 + volume / (4 if rate > 0 else 1), rel=1e-6, abs=1e-12
    )


def test_korteweg_stress():
    """Cauchy's stress of ½κ|F⁻ᵀ∇d|² is -κ/J g⊗g, with g = F⁻ᵀ∇d."""
    mesh = fd.UnitSquareMesh(2, 2)
    X, F, slope = (
        fd.SpatialCoordinate(mesh),
        np.array([[1.4, 0.3], [-0.2, 0.8]]),
        np.array([0.3, 0.5]),
    )
    crack = ff.BulkDamage(gradient=0.7, threshold=1e3, configuration="current")
    material = ff.Material(ff.Hyperelastic(lambda F, d: 1e-12 * ufl.inner(F, F)), crack)
    u = ufl.as_matrix(F.tolist()) * X - X
    held = [ff.Displacement(lambda p: p[0] > -1, x=u[0], y=u[1])]
    problem = ff.Problem(mesh, material, held, initial_damage=ufl.dot(ufl.as_vector(slope), X))
    history = run(ff.QuasiStatic(problem, dt=1.0), 1.0, **stresses())
    g = np.linalg.solve(F.T, slope)
    piola = -0.7 * np.outer(g, np.linalg.solve(F, g))
    assert [history[name][-1] for name in ("xx", "yy", "xy")] == pytest.approx(
        piola.flat[[0, 3, 1]]
    )


@pytest.mark.slow
def test_dispersion_from_the_local_second_gradient():
    """A standing wave sin kx, whose ends carry no moment, has ρω² = E k² + K k⁴."""
    mesh, k, modulus = fd.RectangleMesh(48, 1, 1, 1 / 48), 2 * np.pi, 0.02
    wave = 1e-5 * ufl.sin(k * fd.SpatialCoordinate(mesh)[0])
    material = ff.Material(
        ff.NeoHookean(1.0, 0.0), density=1.0, second_gradient=ff.SecondGradient(modulus)
    )
    problem = torn_bar(material, mesh, 0, (), degree=2, initial_displacement=(wave, 0))
    history = run(
        ff.Staggered(problem, dt=0.002), 0.3, u=ff.PointValue("displacement", (0.25, 0), "x")
    )
    quarter_period = np.interp(0, -history["u"], history["time"])
    assert np.pi / 2 / quarter_period == pytest.approx(np.sqrt(k**2 + modulus * k**4), rel=2e-3)


@pytest.mark.slow_except("nprocs=2")
@pytest.mark.parallel([1, 2])
def test_nonlocal_energy_against_direct_quadrature():
    """∇F jumps by 2 across the middle of a square, so the energy is 2∬k between its two halves."""
    mesh = fd.UnitSquareMesh(6, 6)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    u.interpolate(ufl.as_vector([ufl.max_value(fd.SpatialCoordinate(mesh)[0] - 0.5, 0) ** 2, 0]))
    for order, horizon in [(0.25, None), (0.4, 0.3)]:
        term = ff.NonlocalGradient(3.0, order, horizon)
        problem = ff.Problem(mesh, ff.Material(NEO, second_gradient=term), degree=2)

        def overlap(r, angle, order=order):  # of the halves, shifted by r, times the kernel and r
            a, b = r * np.cos(angle), r * np.sin(angle)
            return 2 * min(a, 1 - a) * (1 - b) * r ** (-1 - 2 * order)

        def reach(angle, horizon=horizon):
            return min(horizon or 2, 1 / max(np.cos(angle), np.sin(angle)))

        expected = 2 * 3.0 * dblquad(overlap, 0, np.pi / 2, 0, reach, epsabs=1e-5, epsrel=1e-5)[0]
        assert Integral(problem.second_gradient(u / 2, u))() == pytest.approx(expected, rel=0.01)


def test_a_kernel_that_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(kernel, "PairIntegrals", None)
    material = ff.Material(NEO, second_gradient=ff.NonlocalGradient(1.0))
    with pytest.raises(ff.InputError, match="pairs of cells.*GB.*horizon"):
        ff.Problem(fd.UnitSquareMesh(200, 200), material, degree=2)


@pytest.mark.parallel([1, 2])
def test_a_step_that_would_invert_a_cell_keeps_the_last_state():
    problem = strained(ff.Material(NEO), xx=lambda t: -t)
    scheme = ff.QuasiStatic(problem, dt=0.4, max_cuts=0)
    with pytest.raises(ff.ConvergenceError, match=r"invert.*position \(0\.\d+, 0\.\d+\)"):
        run(scheme, 2.0)
    assert scheme.state.time == pytest.approx(0.8)
    assert scheme.state.displacement.dat.data_ro.min(initial=0) >= -0.8 - 1e-12


def test_cutting_avoids_an_inversion():
    material = brittle(ff.AT1(Gc=1e3, length=0.15), elasticity=NEO)
    history = run(ff.Staggered(torn_bar(material, pull=lambda t: -0.5 * t, extra=()), dt=0.5), 1.0)
    assert history["cuts"].sum() > 0
    assert imbalance(history) <= 1e-9


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_broken_cells_that_flail_seldom_cut_a_step():
    """Their nodes fly further in a step than the cells are wide."""
    mesh = ff.specimens.notched_plate(1.2, 0.5, 0.35, size=0.05, fine=0.03, band=0.07)
    crack = ff.AT1(Gc=0.06, length=0.06, residual_stiffness=1e-5)
    rubber = ff.Material(
        ff.NeoHookean(E=1.0, nu=0.4), crack, viscosity=ff.KelvinVoigt(2e-3), density=1.0
    )
    grips = [
        ff.Displacement("bottom", x=0, y=0),
        ff.Displacement("top", x=0, y=lambda t: 0.04 * t),
        ff.Intact(["top", "bottom"]),
    ]
    scheme = ff.Staggered(ff.Problem(mesh, rubber, grips), dt=0.025)
    history = run(scheme, 10.0, length=ff.CrackLength())
    assert history["length"][-1] > 0.8
    assert np.mean(history["cuts"] > 0) < 0.05
    assert imbalance(history) <= 1e-9


def test_explicit_follows_its_stability_limit():
    problem = strained(
        ff.Material(NEO, density=1.0), xx=lambda t: -0.02 * t, yy=lambda t: -0.02 * t
    )
    scheme = ff.Explicit(problem)
    first = scheme.dt
    history = run(scheme, 35.0)
    assert scheme.dt < 0.6 * first
    assert history["kinetic"].max() < 1e-3
    assert imbalance(history) <= 1e-9
    with pytest.raises(ff.InputError, match=r"unstable: at t = [1-9]"):
        run(ff.Explicit(problem, dt=first), 35.0)
