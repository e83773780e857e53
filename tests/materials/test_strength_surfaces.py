"""Criteria, the star-convex and no-tension splits, bilinear softening and anisotropic toughness."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    bar_mesh,
    brittle,
    imbalance,
    peak,
    run,
    scalar,
    strained,
    torn_bar,
)
from scipy.optimize import minimize_scalar, nnls
from scipy.spatial.transform import Rotation

import firefrac as ff
from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity, placeholders
from firefrac.materials.model import Model
from firefrac.problem.numeric import Numeric

SOLID, UNIT = ff.Isotropic(1.0, 0.3), ff.AT1(Gc=8 / 3, length=1.0)


def cohesive(criterion, strength=1.0):
    return ff.Cohesive(10.0, 1.0, strength, criterion=criterion)


def strengths(material, plane="stress"):
    """In tension, compression, shear and equal biaxial tension."""
    found = ff.strength_envelope(material, plane).strengths
    return found[[0, 180, 315, 45]] / [1, 1, 2**0.5, 2**0.5]


@pytest.mark.parametrize("plane", ["stress", "strain", None])
def test_criteria_have_their_strengths(plane):
    rankine = strengths(ff.Material(SOLID, cohesive(ff.Rankine())), plane)
    assert rankine == pytest.approx([1, np.inf, 1, 1], rel=1e-5)
    cone = strengths(ff.Material(SOLID, cohesive(ff.DruckerPrager(10.0))), plane)
    expected = [1, 10, 20 / (11 * 3**0.5), 20 / 29]
    if plane == "strain":  # σ_zz is 0.3 of the sum of the others
        root = 11 * 0.79**0.5
        expected = [20 / (root + 11.7), np.inf, expected[2], 20 / (9 * 2.6 + 11 * 0.4)]
    assert cone == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("plane", ["stress", None])
def test_splits_have_their_published_strengths(plane):
    def found(split):
        return strengths(ff.Material(SOLID, UNIT, split), plane)[:2]

    assert found(ff.NoTension(embedded=True)) == pytest.approx([1.160, np.inf], rel=1e-3)
    for gamma in (-1, 0, 5):
        exact = [1, np.sqrt(3 / (2.6 - 0.4 * gamma))]
        assert found(ff.StarConvex(gamma, embedded=True)) == pytest.approx(exact, rel=1e-5)


def test_an_envelope_is_drawn_for_a_peak_too(tmp_path):
    envelope = ff.strength_envelope(ff.Material(SOLID, ff.AT2(3.0, 1.0), None))
    x, y = envelope.plot(tmp_path / "envelope.png").axes[0].lines[-1].get_data()
    assert x**2 + y**2 - 0.6 * x * y == pytest.approx((9 / 16) ** 2, rel=2e-3)
    assert (tmp_path / "envelope.png").exists()

    mesh = bar_mesh()
    material = ff.Material(SOLID, ff.AT1(scalar(mesh, 0.4), 0.15), None)
    with pytest.raises(ff.InputError, match="Pass the Problem"):
        ff.strength_envelope(material)
    assert strengths(ff.Problem(mesh, material, plane="stress"))[0] == pytest.approx(1)


def function_of_strain(expression, size):
    z = placeholders(len(pairs := tensors.pairs(size)))
    numeric = Numeric(expression(tensors.symmetric(size, lambda *ij: z[pairs.index(ij)])))
    return lambda e: numeric({a: e[ij] for a, ij in zip(z, pairs, strict=True)})


@pytest.mark.parametrize("nu", [0.3, -0.4])
def test_no_tension_leaves_the_least_energy_that_opening_can(nu):
    material = ff.Material(ff.Isotropic(1.0, nu), UNIT, ff.NoTension(embedded=True))
    root = np.linalg.cholesky(nu / (1 + nu) / (1 - 2 * nu) + np.eye(3) / (1 + nu)).T

    def exact(e, g=0.09 + 1e-8):
        whole = root @ np.linalg.eigvalsh(e)
        return (g * whole @ whole + (1 - g) * nnls(root, whole)[1] ** 2) / 2

    def energy(dimension, plane):
        model = Model(material, dimension, plane)
        return function_of_strain(lambda e: model.elastic_energy(e, ufl.as_ufl(0.7)), dimension)

    solid, thick, thin = energy(3, None), energy(2, "strain"), energy(2, "stress")
    chance = np.random.default_rng(0)
    for e in chance.normal(size=(60, 3, 3)) + chance.normal(size=(60, 1, 1)) * np.eye(3):
        e = e + e.T
        assert solid(e) == pytest.approx(exact(e), rel=1e-10)
        plane = np.pad(e[:2, :2], (0, 1))
        assert thick(e) == pytest.approx(exact(plane), rel=1e-10)
        least = minimize_scalar(lambda z, e=plane: exact(e + np.diag([0, 0, z]))).fun
        assert thin(e) == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("principal", [(0, 0, 0), (1, 1, 1), (1, 0, 0), (0.3, 0.3, -1), (1, 1, -1)])
def test_no_tension_has_a_bounded_stiffness_where_eigenvalues_coincide(principal):
    model = Model(ff.Material(SOLID, UNIT, ff.NoTension()), 3, None)
    density = StrainDensity(lambda e: model.elastic_energy(e, ufl.as_ufl(0.7)), 3)
    stress = function_of_strain(lambda e: density.gradient(e)[0, 0] + density.gradient(e)[0, 1], 3)
    for turn in (np.eye(3), Rotation.from_rotvec([0.3, 0.5, -0.9]).as_matrix()):
        e = turn @ np.diag(principal) @ turn.T + 1e-45j * np.arange(9).reshape(3, 3) / 8
        assert abs(np.imag(stress(e))) < 3e-45


@pytest.mark.parametrize("knee, share", [(1 / 3, 0.6), (0.15, 0.4), (0.6, 0.9)])
def test_bilinear_softening_follows_its_two_lines(knee, share):
    """The opening of a bar, from the first integral of its damage profile. Gc, f_t and ℓ are 1."""
    (z,) = placeholders(1)
    crack = ff.Cohesive(1.0, 1.0, 1.0, ff.Bilinear(knee, share))
    compliance = Numeric(1 / crack.stiffness(z, 1.0) - 1)
    u = (np.arange(2000) + 0.5) / 2000
    for top in np.linspace(0.02, 0.98, 25):
        d = top * (1 - u**2)
        square = 2 / np.pi * top * (2 - top) / compliance({z: top})
        slope = np.sqrt(d * (2 - d) - np.pi / 2 * square * compliance({z: d}))
        opening = 2 * np.sqrt(square) * np.mean(compliance({z: d}) / slope * 2 * top * u)
        corners = [0, 2 * share * (1 - knee), 2 * (share + (1 - share) / knee)]
        assert np.sqrt(square) == pytest.approx(
            np.interp(opening, corners, [1, knee, 0]), abs=0.015
        )


@pytest.mark.slow
def test_a_bar_has_peterssons_curve():
    mesh = fd.RectangleMesh(200, 1, 10, 0.05, quadrilateral=True)
    flaw = 1 - 0.01 * ufl.exp(-((fd.SpatialCoordinate(mesh)[0] - 5) ** 2))
    crack = ff.Cohesive(1.0, 1.0, 0.1 * flaw, "bilinear", criterion=ff.Rankine())
    problem = torn_bar(ff.Material(ff.Isotropic(1.0, 0.0), crack), mesh, lambda t: t, [])
    history = run(ff.QuasiStatic(problem, 0.5, tolerance=1e-6), 32.0, force=ff.Reaction(2, "x"))
    stress = history["force"][3:] / 0.05
    line = np.interp(history["time"][3:] - 10 * stress, [0, 8, 36], [0.1, 0.1 / 3, 0])
    assert stress == pytest.approx(line, abs=0.003)


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_the_column_of_the_drive():
    """In shear ψ is 2(1 + ν) times Rankine's drive: damage frees that multiple of its cost."""
    material = ff.Material(SOLID, ff.Cohesive(1e-3, 2.0, 0.01, criterion=ff.Rankine()), None)
    scheme = ff.QuasiStatic(strained(material, xy=lambda t: 0.02 * t, plane="stress"), 0.002)
    history = run(scheme, 1.0, d=peak)
    assert history["time"][history["d"] > 0][0] == pytest.approx(0.651, abs=0.002)
    assert history["dissipated_drive"][-1] == pytest.approx(1.6 * history["fracture"][-1], rel=0.01)


def test_a_star_convex_crack_under_pressure_is_stiffer_and_stable():
    """It has three times the intact bulk modulus, which the explicit step must allow for."""
    mesh = bar_mesh()
    limits = []
    for gamma in (-0.5, 2.0):
        material = brittle("AT1", ff.StarConvex(gamma), viscous=False)
        problem = torn_bar(material, mesh, lambda t: -0.002 * t, [], initial_damage=0.95)
        history = run(scheme := ff.Explicit(problem), 8.0)
        limits.append(scheme.stability_limit)
    assert limits[1] < 0.75 * limits[0] and not history.warnings


@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
def test_a_clamped_prism_is_solved_where_alternation_goes_in_circles():
    crack = ff.Cohesive(0.07, 2.5, 3.0, "bilinear", criterion=ff.DruckerPrager(30.0))
    platens = [ff.Displacement(3, x=0, y=0), ff.Displacement(4, x=0, y=lambda t: -0.06 * t)]
    mesh = fd.RectangleMesh(12, 24, 15, 30, diagonal="crossed")
    problem = ff.Problem(mesh, ff.Material(ff.Isotropic(30e3, 0.2), crack), platens, plane="stress")
    history = run(ff.QuasiStatic(problem, 0.04, max_iterations=1500, max_cuts=0), 0.8)
    assert imbalance(history) < 1e-8 and history["fracture"][-1] > 0


class Fourfold(ff.AT1):
    def squared_gradient(self, g):
        return ufl.dot(g, g) + 8 * (g[0] * g[1]) ** 2 / (ufl.dot(g, g) + 1e-12)


@pytest.mark.parametrize("own, degrees", [(False, 30), (True, 30)])
def test_a_profile_has_the_energy_of_its_direction(own, degrees):
    """AT1's profile, widened by a = √(n·An), stores Gc a for each length."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    a = np.sqrt(1 + 8 * (c * s) ** 2 if own else c**2 + 0.8 * c * s + 2 * s**2)
    crack = Fourfold(1e-3, 0.15) if own else ff.AT1(1e-3, 0.15, anisotropy=[[1.0, 0.4], [0.4, 2.0]])
    mesh = fd.RectangleMesh(120, 30, 2, 0.5)
    x, y = fd.SpatialCoordinate(mesh)
    problem = torn_bar(brittle(crack, "none", False), mesh, extra=[], corrections=False)
    scheme = ff.QuasiStatic(problem, 1.0)
    distance = abs(c * (x - 1) + s * (y - 0.25))
    scheme.state.damage.interpolate(ufl.max_value(1 - distance / (0.3 * a), 0) ** 2)
    scheme.begin()
    assert scheme.state.energy("fracture") == pytest.approx(1e-3 * a * 0.5 / c, rel=0.03)
    assert ff.CrackLength()(scheme.state) == pytest.approx(0.5 / c, rel=0.04)


def problem_with(crack, **parts):
    return ff.Problem(bar_mesh(), ff.Material(**{"elasticity": SOLID, "crack": crack} | parts))


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: cohesive(ff.Rankine), "for example, ff.Rankine"),
        (lambda: cohesive("rankine"), "for example, ff.Rankine"),
        (lambda: ff.DruckerPrager(-30.0), "must be positive"),
        (lambda: problem_with(cohesive(ff.DruckerPrager(0.5))), "over the strength"),
        (lambda: problem_with(cohesive(lambda stress: stress[0, 0])), "stress, strength"),
        (lambda: problem_with(cohesive(ff.Rankine()), elasticity=ff.NeoHookean(1, 0)), "small"),
        (lambda: problem_with(UNIT, split=ff.Rankine()), "is no split"),
        (lambda: ff.strength_envelope(problem_with(ff.AT1(1, 1)), "stress"), "Leave `plane` out"),
        (lambda: ff.Bilinear(knee=1.0), "below 1"),
        (lambda: ff.StarConvex(-2), "-1 or more"),
        (lambda: ff.AT1(1, 1, anisotropy=2.0), "2 by 2"),
        (lambda: ff.AT1(1, 1, anisotropy=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: problem_with(ff.AT1(1, 1, anisotropy=np.eye(3))), "2 by 2 here"),
        (lambda: problem_with(ff.AT1(1, 1, anisotropy=fd.Constant(-np.eye(2)))), "least pivot"),
        (
            lambda: problem_with(
                UNIT, split=ff.NoTension(), plasticity=ff.Plasticity(deviatoric_yield=1)
            ),
            "shear",
        ),
        (lambda: ff.strength_envelope(ff.Material(SOLID)), "no crack"),
        (lambda: ff.strength_envelope(UNIT), "Give an ff.Material"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(ff.InputError, match=words):
        make()
