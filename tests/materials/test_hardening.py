"""Isotropic hardening, and the damage that plastic work does."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    bar_mesh,
    imbalance,
    peak,
    run,
)
from scipy.optimize import brentq

import firefrac as ff
from firefrac.materials.calculus import placeholders
from firefrac.problem.numeric import Numeric

E, SLOPE = 70e3, 70e3 / 99


def bar(flow, path, dt, crack=None, solid=False):
    mesh = fd.UnitCubeMesh(1, 1, 1) if solid else fd.UnitSquareMesh(1, 1)
    rollers = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), *[ff.Displacement(5, z=0)] * solid]
    material = ff.Material(ff.Isotropic(E, 0.3), crack, plasticity=flow)
    problem = ff.Problem(mesh, material, [*rollers, ff.Displacement(2, x=path)], plane="stress")
    return run(ff.QuasiStatic(problem, dt), path[0][-1], force=ff.Reaction(2, "x"), d=peak)


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("solid", [False, True])
def test_a_bar_yields_again_at_the_stress_that_it_has_reached(solid):
    flow = ff.IsotropicHardening(([0, 1], [250, 250 + SLOPE]))
    back = 2 * 261.5 / E
    history = bar(flow, ([0, 2, 3, 4], [0, 0.02, 0.02 - back, 0.01 - back]), 1.0, solid=solid)
    assert history["force"] == pytest.approx([0, 254.5, 261.5, -261.5, -268.5], rel=1e-9)
    assert imbalance(history) < 1e-10


LAWS = {
    "Voce": lambda p, exp=ufl.exp: 400 - 150 * exp(-60 * p),
    "Ludwik": lambda p, exp=None: 250 + 500 * p**0.3,
}


@pytest.mark.slow_except("Voce-True")
@pytest.mark.parametrize("solid", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_a_curved_law_is_met_at_long_steps(law, solid):
    history = bar(ff.IsotropicHardening(LAWS[law]), ([0, 1], [0, 0.04]), 0.125, solid=solid)
    for strain, force in zip(0.04 * history["time"][1:], history["force"][1:], strict=True):
        p = brentq(lambda p, e=strain: LAWS[law](p, np.exp) - E * (e - p), 0, strain)
        assert force == pytest.approx(E * (strain - p), rel=1e-7)


def test_a_measured_table_is_smoothed_and_thinned():
    strains = np.linspace(0, 0.2, 5000)
    exact = 250 + 500 * np.sqrt(strains)
    noisy = np.random.default_rng(0).normal(exact, 1.0)
    (p,) = placeholders(1)
    for table in ((strains, noisy), np.column_stack([strains, noisy])[::-1]):
        found = Numeric(ff.IsotropicHardening(table).curve(p))({p: np.append(strains, 5.0)})
        assert found == pytest.approx([*exact, exact[-1]], abs=3.5)
        assert np.diff(found).min() > -1e-9


def test_two_points_are_read_as_for_a_condition():
    rows, (p,) = [(0, 250), (0.1, 350)], placeholders(1)
    for table in (rows, np.array(rows), ([0, 0.1], [250, 350])):
        assert Numeric(ff.IsotropicHardening(table).curve(p))({p: 0.05}) == pytest.approx(300)


def test_a_file_must_have_just_the_two_columns(tmp_path):
    path, (p,) = tmp_path / "flow.csv", placeholders(1)
    path.write_text("strain,stress\n0,250\n0.1,350\n0.2,400\n")
    for table in (curve := ff.read_curve(path), zip(*curve, strict=True)):
        assert Numeric(ff.IsotropicHardening(table).curve(p))({p: 0.05}) == pytest.approx(300)
    path.write_text("strain,nominal,true\n0,250,250\n0.1,320,350\n0.2,330,400\n")
    with pytest.raises(ff.InputError, match="plastic strains, stresses"):
        ff.IsotropicHardening(ff.read_curve(path))


@pytest.mark.slow
def test_plastic_work_starts_the_damage():
    """At σ²/2E + βσp = 3Gc/(16ℓ)."""
    flow = ff.IsotropicHardening(lambda p: 250.0, drive=0.5)
    history = bar(flow, ([0, 1], [0, 0.1]), 0.001, ff.AT1(Gc=160.0, length=3.0))
    strain = 250 / E + (10 - 250**2 / (2 * E)) / (0.5 * 250)
    assert 0.1 * history["time"][history["d"] > 0][0] == pytest.approx(strain, rel=0.005)
    assert imbalance(history) < 1e-10 and history["dissipated_drive"][-1] < 0


def flowing(flow, crack=None):
    return ff.Problem(bar_mesh(), ff.Material(ff.Isotropic(E, 0.3), crack, plasticity=flow))


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ff.IsotropicHardening(250.0), "function of the plastic strain"),
        (lambda: ff.IsotropicHardening(([0, 0.1, 0.2], [250, 300])), "at least two points"),
        (lambda: ff.IsotropicHardening(([0, 0.004, 0.1], [0, 250, 300])), "Cut the elastic part"),
        (lambda: ff.IsotropicHardening(([0, 0.1, 0.2], [250, 300, 200])), "true stress"),
        (lambda: flowing(ff.IsotropicHardening(lambda p: -250 - p)), "must be positive"),
        (lambda: flowing(ff.IsotropicHardening(lambda p: max(p, 1))), "ufl.max_value"),
        (lambda: flowing(ff.Plasticity(deviatoric_yield=1.0, drive=1.0)), "no crack model"),
        (lambda: ff.Plasticity(deviatoric_yield=1.0, drive=90), "share from 0 to 1"),
        (lambda: ff.IsotropicHardening([[0, 0.1], [250, 350]]), "two points are"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(ff.InputError, match=words):
        make()
