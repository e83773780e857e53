"""Bulk damage, degradation functions, healing and nonlocal thresholds against closed forms."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import LAME, SHEAR, SOLID, imbalance, run, strained, stresses
from scipy.optimize import minimize_scalar

import firefrac as ff

BULK = LAME + SHEAR  # in the plane
THRESHOLD = 1e-4


def onset(material, until, steps=300, **strain):
    """The history of a homogeneous test, and the last row before damage starts."""
    history = run(
        ff.QuasiStatic(strained(material, **strain), dt=until / steps), until, **stresses()
    )
    return history, np.flatnonzero(history["d"] == 0)[-1]


def mode_sensitive(threshold=THRESHOLD, regularisation=0.0):
    split = ff.ModeSensitive(
        lambda d: 1 - d, lambda d: 1 - 0.25 * d, regularisation, embedded=False
    )
    return ff.Material(
        SOLID, ff.BulkDamage(gradient=1e-3, threshold=threshold, viscosity=1e-7), split
    )


def test_the_two_critical_stresses():
    history, row = onset(mode_sensitive(), 0.01, xx=lambda t: t, yy=lambda t: t)
    expected = BULK * np.sqrt(2 * 2 * THRESHOLD / BULK)
    assert np.sqrt(2) * history["xx"][row] == pytest.approx(expected, rel=0.005)
    history, row = onset(mode_sensitive(), 0.03, xy=lambda t: t)
    expected = SHEAR * np.sqrt(4 * THRESHOLD / (0.25 * SHEAR))
    assert np.sqrt(2) * history["xy"][row] == pytest.approx(expected, rel=0.005)


def test_no_damage_under_pure_compression():
    history, _ = onset(mode_sensitive(), 0.01, 10, xx=lambda t: -30 * t, yy=lambda t: -30 * t)
    assert not history["d"].any()
    assert history["xx"][-1] == pytest.approx(-0.6 * BULK)


def test_regularisation_bounds_the_stress():
    history, _ = onset(mode_sensitive(1e9, 100.0), 3.0, 30, xy=lambda t: t)
    square = 2 * history["time"] ** 2
    expected = 2 * SHEAR * history["time"] * (1 + 50 * square) / (1 + 100 * square) ** 1.5
    assert history["xy"] == pytest.approx(expected, rel=1e-6)


def test_a_stored_damage_energy_hardens():
    crack = ff.BulkDamage(gradient=1e-3, threshold=THRESHOLD, stored=lambda d: 1e-3 * d**2)
    history, _ = onset(ff.Material(SOLID, crack, None), 0.04, 20, xy=lambda t: t)
    expected = np.maximum(2 * SHEAR * history["time"] ** 2 - THRESHOLD, 0) / 2e-3
    assert history["d"] == pytest.approx(expected, abs=1e-8)
    assert history["dissipated"] == pytest.approx(THRESHOLD * expected, abs=1e-12)


@pytest.mark.slow_except("degradation0-<lambda>", "degradation1-<lambda>")
@pytest.mark.parametrize(
    ("degradation", "formula"),
    [
        (ff.CubicDegradation(0.3), lambda a: 2.7 * a**2 - 1.7 * a**3),
        (ff.ExponentialDegradation(2.0, 2.5), lambda a: np.expm1(-2 * a**2.5) / np.expm1(-2)),
        (lambda d: ufl.cos(np.pi * (d + 1) / 2) + 1, lambda a: np.cos(np.pi * (2 - a) / 2) + 1),
    ],
)
def test_degradation_functions(degradation, formula):
    crack = ff.AT2(Gc=1e-3, length=1.0, degradation=degradation)
    history, _ = onset(ff.Material(SOLID, crack, None), 0.015, 5, xy=lambda t: t)
    energy = 2 * SHEAR * 0.015**2
    best = minimize_scalar(
        lambda d: formula(1 - d) * energy + 5e-4 * d**2, bounds=(0, 0.5), options={"xatol": 1e-10}
    )
    assert 0.01 < best.x < 0.49
    assert history["d"][-1] == pytest.approx(best.x, abs=1e-6)


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "Explicit", "QuasiStatic"])
def test_healing_rate(name):
    """At rest, the stored energy's slope 3Gc/(8ℓ) drives the damage down to zero."""
    crack = ff.AT1(Gc=8.0, length=1.0, healing=ff.Healing(viscosity=4.0, threshold=1.0))
    problem = strained(ff.Material(SOLID, crack, density=1.0), initial_damage=0.6)
    history = run(getattr(ff, name)(problem, dt=0.1), 1.5, d=stresses()["d"])
    assert history["d"] == pytest.approx(np.maximum(0.6 - 0.5 * history["time"], 0), abs=1e-9)
    assert history["dissipated"][-1] == pytest.approx(1.8)
    assert np.abs(history["imbalance"]).max() < 1e-10


def test_mode_mixity():
    crack = ff.BulkDamage(
        gradient=1e-3, threshold=ff.ModeMixity(THRESHOLD, 4 * THRESHOLD), viscosity=1e-7
    )
    # The strain's pattern, its energy density at t = 1, and the deviator's share.
    for xx, yy, xy, energy, share in [
        (1, 1, 0, 2 * BULK, 0), (0, 0, 1, 2 * SHEAR, 1), (1, 0, 0, LAME / 2 + SHEAR, 0.5)
    ]:  # fmt: skip
        expected = np.sqrt(THRESHOLD * (1 + 3 * share) / energy)
        strain = {k: lambda t, e=e + 1e-9: e * t for k, e in {"xx": xx, "yy": yy, "xy": xy}.items()}
        history, row = onset(ff.Material(SOLID, crack, None), 1.1 * expected, **strain)
        assert history["time"][row] == pytest.approx(expected, rel=0.005)


def test_mode_mixity_is_highest_in_compression_and_follows_the_present_strain():
    crack = ff.BulkDamage(
        gradient=1e-3, threshold=ff.ModeMixity(THRESHOLD, 4 * THRESHOLD), viscosity=1e-7
    )

    def damage(**strain):
        strain = {
            k: lambda t, e=e: (e + 1e-9) * t
            for k, e in ({"xx": 0, "yy": 0, "xy": 0} | strain).items()
        }
        scheme = ff.QuasiStatic(strained(ff.Material(SOLID, crack, None), **strain), dt=1.0)
        return run(scheme, 1.0, d=stresses()["d"])["d"][-1]

    shear = np.sqrt(4 * THRESHOLD / (2 * SHEAR))
    assert damage(xy=0.99 * shear) == 0 < damage(xy=1.01 * shear)
    squeeze = np.sqrt(8 * THRESHOLD / (LAME / 2 + SHEAR))  # along one axis, twice that of shear
    assert damage(xx=-0.99 * squeeze) == 0 < damage(xx=-1.01 * squeeze)
    assert damage(xx=-0.5, yy=-0.5) == 0


@pytest.mark.parallel([1, 2])
def test_coupled_criterion_averages_with_its_kernel():
    """The kernel damps a wave cos kx by 1/(1 + k²R²). The damage rate shows the threshold."""
    mesh = fd.RectangleMesh(200, 1, 1, 0.005, quadrilateral=True)
    x = fd.SpatialCoordinate(mesh)[0]
    k, radius = 2 * np.pi, 0.2
    stretch = 1 + 0.5 * ufl.cos(k * x)
    threshold = ff.CoupledCriterion(base=0.01, extra=0.1, energy=2.0, radius=radius)
    crack = ff.BulkDamage(gradient=1e-9, threshold=threshold, viscosity=10.0)
    material = ff.Material(ff.Isotropic(2 * stretch, 0.0), crack)
    held = [ff.Displacement(lambda p: p[0] > -1, x=x, y=0)]
    scheme = ff.QuasiStatic(ff.Problem(mesh, material, held, initial_displacement=(x, 0)), dt=1.0)
    history = run(scheme, 1.0)
    wave = 0.5 * np.cos(k * mesh.coordinates.dat.data_ro[:, 0])
    expected = 0.01 + 0.1 * (1 - (1 + wave / (1 + k**2 * radius**2)) / 2)
    assert 1 + wave - 10 * scheme.state.damage.dat.data_ro == pytest.approx(expected, abs=1e-5)
    assert history["dissipated"][-1] > 0


def test_p_laplacian_profile():
    """With w = d, equipartition gives |ℓd′|ᵖ = p d/(2(p - 1))."""
    mesh, p = fd.RectangleMesh(200, 1, 1, 0.005), 4
    material = ff.Material(SOLID, ff.AT1(Gc=1.0, length=0.2, gradient_exponent=p), density=1.0)
    scheme = ff.Monolithic(
        ff.Problem(mesh, material, [ff.Precrack(1), ff.Traction(2, x=1e-3)], corrections=False),
        dt=0.1,
    )
    assert imbalance(run(scheme, 0.5)) < 1e-6
    s = mesh.coordinates.dat.data_ro[:, 0] / 0.2
    expected = np.maximum(1 - (1 - 1 / p) * (p / (2 * (p - 1))) ** (1 / p) * s, 0) ** (p / (p - 1))
    assert scheme.state.damage.dat.data_ro == pytest.approx(expected, abs=3e-3)
