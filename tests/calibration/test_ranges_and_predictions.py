"""Ranges, predictions, a test rig's compliance, and tapes of bounded size."""

import gc
import json
import tracemalloc
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from bodies import adaptive_bar, bar_mesh, brittle, run, torn_bar
from scipy.optimize import brentq, minimize_scalar
from test_calibration import FORCE, GC, LENGTH, ONSET, STRETCH, E, bar, calibrate, square, stress

import firefrac as ff
from firefrac.calibration.objective import Objective

STRAINS = 1.6 * ONSET * np.arange(1, 7) / 6
UNKNOWNS = {"E": ff.Unknown(0.8 * E, E / 10, 10 * E), "Gc": ff.Unknown(GC, GC / 10, 10 * GC)}


def closed_form(modulus, toughness, strains=STRAINS):
    onset = np.sqrt(3 * toughness / (8 * LENGTH * modulus))
    return modulus * strains * np.minimum(1, onset / strains) ** 4


def banded(mesh):
    """Data without noise, and a band of ±10% around them."""
    x, y = np.repeat(STRAINS, 5), np.repeat(stress(STRAINS), 5)
    curve = ff.MeasuredCurve(x, y, FORCE, against=STRETCH, error=0.1 * y)
    return ff.Experiment(bar, mesh, curve, until=1)


def test_ranges_end_where_a_refitted_model_leaves_the_band(tmp_path):
    def excess(model):
        def misfit(other):
            return np.mean((model(np.exp(other)) / stress(STRAINS) - 1) ** 2) / 0.01

        return minimize_scalar(misfit, bounds=(-1, 1)).fun - 1

    profiles = {
        "E": lambda x: excess(lambda other: closed_form(x * E, other * GC)),
        "Gc": lambda x: excess(lambda other: closed_form(other * E, x * GC)),
    }
    fit = calibrate(banded(square()), UNKNOWNS, output=tmp_path)
    for (name, profile), size in zip(profiles.items(), (E, GC), strict=True):
        exact = np.array([brentq(profile, 0.6, 1), brentq(profile, 1, 1.6)]) - 1
        assert np.array(fit.ranges[name]) / size - 1 == pytest.approx(0.97 * exact, rel=0.04)
        assert f"= {fit.ranges[name][0]:.4g} to" in str(fit)
    assert not fit.unconfirmed
    assert json.loads((tmp_path / "fit.json").read_text())["ranges"]["E"] == [*fit.ranges["E"]]

    def elastic(mesh, E):
        return bar(mesh, E, Gc=100 * GC)

    stiff = fit.predict(elastic, square(), FORCE, against=STRETCH, until=1)
    assert stiff.y == pytest.approx(E * stiff.x, rel=1e-4)
    assert stiff.peak_range == pytest.approx(STRAINS[-1] * np.array(fit.ranges["E"]), rel=1e-6)
    assert stiff.high[1:] / stiff.x[1:] == pytest.approx(fit.ranges["E"][1], rel=1e-6)
    stiff.plot(tmp_path / "band.png", data=banded(square()).data)
    assert (tmp_path / "band.png").exists()


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_ranges_and_a_band_on_two_ranks(shared_tmp_path):
    test_ranges_end_where_a_refitted_model_leaves_the_band(shared_tmp_path)


@pytest.mark.parametrize("refit", [False, True])
def test_the_search_leaves_a_local_minimum_when_a_range_finds_a_better_run(refit):
    def pulled(mesh, x):
        """Its modulus is E at x = 2.1 alone, and comes close to that near x = 1.05."""
        modulus = E * (1 + ((x - 1) ** 2 + 0.1) * (2.1 - x))
        conditions = [ff.Displacement(1, x=0, y=0), ff.Traction(2, x=lambda t: 1e6 * t)]
        problem = ff.Problem(mesh, ff.Material(ff.Isotropic(modulus, 0.0)), conditions)
        return ff.QuasiStatic(problem, dt=1.0)

    curve = ff.MeasuredCurve([1.0] * 9, [1e6 / E] * 9, STRETCH, error=4e4 / E)
    experiment = ff.Experiment(pulled, square(), curve, until=1)
    fit = calibrate(experiment, {"x": ff.Unknown(0.9, 0.3, 2.4)}, refit=refit)
    assert fit.values["x"] == pytest.approx(2.1 if refit else 1.049, abs=0.01)


@pytest.mark.parametrize("start", [50 * E, E / 500])
def test_a_range_does_not_depend_on_the_start(start):
    """The strain under a force, ±50%, is met by E/1.5 to E/0.5."""

    def pulled(mesh, E):
        material = ff.Material(ff.Isotropic(E, 0.0), ff.AT1(Gc=1e6 * GC, length=LENGTH))
        conditions = [ff.Displacement(1, x=0, y=0), ff.Traction(2, x=lambda t: 1e6 * t)]
        return ff.QuasiStatic(ff.Problem(mesh, material, conditions), dt=1.0)

    curve = ff.MeasuredCurve([1.0] * 9, [1e6 / E] * 9, STRETCH, error=5e5 / E)
    fit = calibrate(ff.Experiment(pulled, square(), curve, until=1), {"E": ff.Unknown(start, 0)})
    assert 1 - E / np.array(fit.ranges["E"]) == pytest.approx([-0.485, 0.485], abs=0.015)
    assert not fit.unconfirmed
    with pytest.raises(ff.InputError, match="no argument for any"):
        fit.predict(lambda mesh, e=1.0: pulled(mesh, e), square(), STRETCH, until=1)


def test_a_range_without_runs_is_said_to_be_an_estimate():
    fit = calibrate(banded(square()), UNKNOWNS, refit=False)
    assert fit.unconfirmed == ["E", "Gc"] and "unconfirmed" in str(fit)
    assert fit.ranges["E"][0] < 0.9 * E < 1.1 * E < fit.ranges["E"][1]
    with pytest.warns(ff.ResultWarning, match="band may be wrong"):
        fit.predict(bar, square(), FORCE, until=1)


def rigged(mesh, **keywords):
    y = stress(STRAINS)
    x = STRAINS + 0.2 / E * y + 0.1 * ONSET
    data = [
        ff.MeasuredCurve(x, y, FORCE, against=STRETCH, compliance="C", offset="gap"),
        ff.MeasuredCurve(np.arange(1, 7) / 6, y, FORCE),
    ]
    return ff.Experiment(lambda mesh, **given: bar(mesh, **given), mesh, data, until=1, **keywords)


RIG = {"C": ff.Unknown(0.1 / E, 0, 1 / E), "gap": ff.Unknown(0.0, -ONSET, ONSET)}


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_the_rigs_compliance_and_offset_are_found():
    fit = calibrate(rigged(square(), snapshots=2), UNKNOWNS | RIG, tolerance=1e-6, refit=False)
    truth = {"E": E, "Gc": GC, "C": 0.2 / E, "gap": 0.1 * ONSET}
    assert fit.values == pytest.approx(truth, rel=1e-3, abs=0)
    prediction = fit.predict(bar, square(), FORCE, against=STRETCH, until=1)
    drawn = prediction.plot(data=rigged(square()).data[0]).axes[0].lines[0].get_xdata()
    assert drawn == pytest.approx(STRAINS, rel=1e-3)
    with pytest.raises(ff.InputError, match="names 'C', which is no scalar unknown"):
        calibrate(rigged(square()), UNKNOWNS)


def derivatives(experiment, unknowns):
    """After a replay. The adjoint must agree with the tangents."""
    objective = Objective([experiment], unknowns)
    objective.evaluate(np.ones(len(unknowns)))
    trial = objective.evaluate(np.full(len(unknowns), 1.01))
    jacobian, gradient = objective.jacobian(trial), objective.gradient(trial)
    assert gradient == pytest.approx(trial.residuals @ jacobian, rel=1e-7)
    return objective, trial, jacobian


def test_the_derivatives_of_the_rig_are_those_of_differences():
    objective, trial, jacobian = derivatives(rigged(square()), UNKNOWNS | RIG)
    direction = np.array([0.3, -0.5, 0.7, 0.2])
    ends = [objective.evaluate(trial.z + h * direction).residuals for h in (1e-6, -1e-6)]
    assert (ends[0] - ends[1]) / 2e-6 == pytest.approx(jacobian @ direction, rel=1e-4, abs=1e-4)


def torn(mesh, Gc, dt=0.1):
    return ff.Staggered(torn_bar(brittle(ff.AT1(Gc, 0.15)), mesh), dt)


def tearing(model, mesh, until, snapshots):
    data = [
        ff.MeasuredCurve([0.3 * until, 0.9 * until], [0.01, 0.005], FORCE),
        ff.MeasuredField([[0.6, 0.1], [0.3, 0.3]], [[0.02, 0], [0.01, 0]], 0.63 * until),
    ]
    return ff.Experiment(model, mesh, data, until=until, snapshots=snapshots)


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("adaptive", [False, True])
def test_few_snapshots_give_the_same_derivatives(adaptive):
    def adapted(mesh, Gc):
        return ff.Staggered(adaptive_bar(mesh, 0.27 * Gc), 0.1)

    model, mesh = (adapted, fd.RectangleMesh(6, 3, 1, 0.5)) if adaptive else (torn, bar_mesh())
    unknowns = {"Gc": ff.Unknown(1e-3, 1e-4, 1e-2)}
    whole, few = (derivatives(tearing(model, mesh, 2.0, n), unknowns)[2] for n in (None, 3))
    assert few == pytest.approx(whole, rel=1e-7) and np.abs(whole).min() > 0


@pytest.mark.slow
def test_memory_does_not_grow_with_the_states():
    mesh = fd.RectangleMesh(120, 60, 1, 0.5)
    model, unknowns = partial(torn, dt=0.002), {"Gc": ff.Unknown(1e-3, 1e-4, 1e-2)}
    run(model(mesh, 1e-3), 0.004)

    def peak_memory(steps, snapshots):
        gc.collect()
        tracemalloc.start()
        try:
            objective = Objective([tearing(model, mesh, 0.002 * steps, snapshots)], unknowns)
            trial = objective.evaluate(np.ones(1))
            objective.jacobian(trial), objective.gradient(trial)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_memory(6, 4)
    short, long, whole = peak_memory(20, 4), peak_memory(80, 4), peak_memory(80, None)
    assert long - short < 0.1 * (whole - short)
