"""A dissipation of one's own, viscosity and averages by mode, the barrier, the stress gradient."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    LAME,
    SHEAR,
    SOLID,
    bar_mesh,
    brittle,
    peak,
    run,
    strained,
)

import firefrac as ff
from firefrac.materials.calculus import placeholders
from firefrac.materials.model import Model
from firefrac.problem.numeric import Numeric

BULK = LAME + 2 * SHEAR / 3
MODES = ff.ModeSensitive(lambda d: (1 - d) ** 2, lambda d: 1 - 0.9 * d)
AVERAGES = ff.CoupledCriterion(1e-4, 1e-2, 1e-3, 0.3, shear_energy=4e-3)


def test_damage_creeps_by_a_dissipation_of_ones_own():
    """With g = 1 - d and a held strain, ζ′(ḋ) = ψ = 2G e²."""
    crack = ff.BulkDamage(1.0, dissipation=lambda rate, past: 1e-3 * rate + 0.1 * rate**3 / 3)
    problem = strained(ff.Material(SOLID, crack, None), xy=0.1)
    history = run(ff.QuasiStatic(problem, 0.25), 1.0, d=peak)
    assert history["d"] == pytest.approx(np.sqrt(0.07) * history["time"], rel=1e-9)
    assert history["dissipated_damage"][-1] == pytest.approx(8e-3 * np.sqrt(0.07), rel=1e-9)
    assert ff.strength_envelope(problem).strengths[315] == pytest.approx(2 * np.sqrt(SHEAR * 1e-3))


def test_viscosity_follows_each_mode():
    viscosity = ff.KelvinVoigt(0.5, by_mode=True)
    model = Model(ff.Material(SOLID, ff.AT1(1, 1), MODES, viscosity), 2, "strain")
    rate = ufl.as_matrix([[-2.0, 1.0], [1.0, 0.0]])
    exact = 0.5 * (0.25 * BULK / 2 * 4 + 0.55 * SHEAR * (6 - 4 / 3))
    assert Numeric(model.viscous_potential(rate, ufl.as_ufl(0.5)))({}) == pytest.approx(exact)


@pytest.mark.slow_except("0-1")
@pytest.mark.parametrize("xx, xy", [(1, 0), (0, 1)])
def test_separate_averages_set_the_onset(xx, xy):
    """ψ = base + extra (1 - ψ_sph/energy - ψ_dev/shear_energy), with the averages a step late."""
    material = ff.Material(SOLID, ff.BulkDamage(1.0, threshold=AVERAGES, viscosity=1e-3), None)
    problem = strained(material, xx=lambda t: 0.1 * xx * t, xy=lambda t: 0.1 * xy * t)
    history = run(ff.QuasiStatic(problem, 0.002), 0.7, d=peak)
    spherical, shear = 0.01 * BULK / 2 * xx, 0.01 * SHEAR * (2 / 3 * xx + 2 * xy)
    onset = np.sqrt(0.0101 / (11 * spherical + 3.5 * shear))
    assert history["time"][history["d"] > 0][0] == pytest.approx(onset + 0.002, abs=0.002)
    assert ff.strength_envelope(problem).strengths[315] == pytest.approx(
        2 * np.sqrt(SHEAR * 0.0101 / 3.5), rel=1e-4
    )


@pytest.mark.parametrize("q", [0.5, 7, 40])
def test_the_barrier_is_a_power_that_damage_spares(q):
    model, (z,) = (
        Model(ff.Material(ff.NeoHookean(1, 0.25, barrier=q), ff.AT1(1, 1)), 3, None),
        placeholders(1),
    )
    energy = Numeric(model.elastic_energy(z * ufl.Identity(3), ufl.as_ufl(1.0)))
    J = 1 - np.geomspace(1e-3, 0.9, 40)
    exact = BULK * (J**-q - 1 + q * (J - 1)) / (q * (q + 1))
    assert energy({z: (J ** (2 / 3) - 1) / 2}) == pytest.approx(exact, rel=1e-8)
    assert energy({z: -1e-10}) == pytest.approx(BULK / 2 * 9e-20, rel=1e-7, abs=0)


@pytest.mark.slow
def test_a_stress_gradient_makes_waves_disperse():
    """A standing wave has ω² = c²k²(1 + ℓ²k²), and damage spares the second term."""
    for damage, g in ((None, 1.0), (0.5, 0.25)):
        mesh = fd.RectangleMesh(24, 1, 1, 1 / 24)
        shape = 1e-6 * ufl.sin(2 * np.pi * fd.SpatialCoordinate(mesh)[0])
        term = ff.StressGradient(0.1)
        material = ff.Material(SOLID, ff.AT1(1.0, 0.15), None, density=1.2, second_gradient=term)
        rollers = [ff.Displacement([1, 2], x=0), ff.Displacement([3, 4], y=0)]
        problem = ff.Problem(
            mesh, material, rollers, degree=2, initial_velocity=(shape, 0), initial_damage=damage
        )
        history = run(ff.Explicit(problem), 0.4, u=ff.PointValue("displacement", (0.25, 0), "x"))
        omega = 2 * np.pi * np.sqrt(g + (0.2 * np.pi) ** 2)
        exact = np.sin(omega * history["time"]) / omega
        assert 1e6 * history["u"] == pytest.approx(exact, abs=0.01 / omega)


def problem_with(degree=None, **parts):
    return ff.Problem(bar_mesh(), brittle(**parts), degree=degree)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ff.AT1(1, 1, dissipation=2.0), "function \\(rate, past\\)"),
        (lambda: problem_with(crack=ff.AT1(1, 1, dissipation=lambda r: r)), "rate, past"),
        (lambda: problem_with(crack=ff.AT1(1, 1, dissipation=lambda r, _: r**1.5)), "finite"),
        (lambda: problem_with(crack=ff.AT1(1, 1, dissipation=lambda r, _: -r)), "not negative"),
        (lambda: problem_with(viscosity=ff.KelvinVoigt(1, by_mode=True)), "ModeSensitive"),
        (
            lambda: problem_with(
                crack=ff.AT1(1, 1, threshold=AVERAGES), elasticity=ff.NeoHookean(1, 0)
            ),
            "Isotropic",
        ),
        (lambda: ff.NeoHookean(1, 0.3, barrier=0), "above 0"),
        (lambda: problem_with(1, second_gradient=ff.StressGradient(0.1)), "degree=2"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(ff.InputError, match=words):
        make()
