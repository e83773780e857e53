"""Calibrations against closed-form solutions of a bar."""

import json
from functools import partial

import firedrake as fd
import numpy as np
import pytest
import ufl
from pyadjoint import annotate_tape, continue_annotation, set_working_tape, stop_annotating

import firefrac as ff
from firefrac.calibration.objective import Objective

# A bar much shorter than ℓ takes damage evenly. Steel in SI units, so the sizes differ widely.
E, GC, LENGTH = 2e11, 3e3, 10.0
ONSET = np.sqrt(3 * GC / (8 * LENGTH * E))
FORCE, STRETCH = ff.Reaction(2, "x"), ff.PointValue("displacement", (1.0, 0.5), "x")
calibrate = partial(ff.calibrate, progress=False)


def square(comm=fd.COMM_WORLD):
    return fd.UnitSquareMesh(4, 2, comm=comm)


def bar(mesh, E, Gc=GC, length=LENGTH, strain=1.6 * ONSET, **settings):
    material = ff.Material(ff.Isotropic(E, 0.0), ff.AT1(Gc=Gc, length=length))
    supports = [ff.Displacement(1, x=0, y=0), ff.Displacement(2, x=lambda t: strain * t, y=0)]
    return ff.QuasiStatic(ff.Problem(mesh, material, supports), dt=1 / 6, **settings)


def stress(strain):
    return E * strain * np.minimum(1, ONSET / strain) ** 4


def tension_test(mesh, model=bar, strain=1.6 * ONSET):
    strains = strain * np.array([3, 1, 6, 2, 2, 5, 4]) / 6
    curve = ff.MeasuredCurve(strains, stress(strains), FORCE, against=STRETCH)
    return ff.Experiment(partial(model, strain=strain), mesh, curve, until=1)


def unknowns():
    return {"E": ff.Unknown(E / 2, E / 10, 10 * E), "Gc": ff.Unknown(GC / 2, 0.0, 10 * GC)}


@pytest.mark.slow
def test_experiments_share_parameters_and_the_result_is_written(tmp_path, capsys):
    def elastic(mesh, E, strain):
        return bar(mesh, E, Gc=100 * GC, strain=strain)

    experiments = [tension_test(square()), tension_test(square(), elastic, ONSET / 2)]
    with set_working_tape() as tape, stop_annotating():
        continue_annotation()
        fit = ff.calibrate(experiments, unknowns(), output=tmp_path, tolerance=1e-6)
        assert annotate_tape() and not tape.get_blocks()
    assert fit.values == pytest.approx({"E": E, "Gc": GC}, rel=1e-5)
    assert (fit.stopped, fit.undetermined, fit.at_bounds) == ("converged", [], [])
    assert capsys.readouterr().out.count("objective") == len(fit.history) < 15
    assert json.loads((tmp_path / "fit.json").read_text())["values"] == fit.values
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    drawn = fit.plot().axes[0].lines[1].get_xydata()[1:]
    assert drawn[:, 1] == pytest.approx(stress(drawn[:, 0]), rel=1e-4)


@pytest.mark.slow
def test_parameters_that_act_only_together_are_revealed():
    start = {"Gc": ff.Unknown(GC / 2, 1, 1e5), "length": ff.Unknown(LENGTH, 5, 50)}
    fit = calibrate(tension_test(square()), unknowns() | start, tolerance=1e-6)
    assert fit.values["Gc"] / fit.values["length"] == pytest.approx(GC / LENGTH, rel=1e-4)
    assert fit.undetermined == ["Gc", "length"] and "not determined" in str(fit)
    assert fit.correlations["Gc", "length"] == pytest.approx(1)
    assert fit.errors["Gc"] == np.inf and 0 < fit.errors["E"] < 1e-3 * E


def test_a_bound_holds_and_the_error_has_the_parameters_unit():
    strains = np.linspace(0.1, 0.5, 9) * ONSET
    curve = ff.MeasuredCurve(strains / (ONSET / 2), E * strains, FORCE, error=1e7)
    experiment = ff.Experiment(partial(bar, strain=ONSET / 2), square(), curve, until=1)
    fit = calibrate(experiment, {"E": ff.Unknown(E / 2, E / 2, 0.9 * E)}, tolerance=1e-6)
    assert fit.values["E"] == pytest.approx(0.9 * E, rel=1e-5) and fit.at_bounds == ["E"]
    assert fit.errors["E"] == pytest.approx(1e7 / np.linalg.norm(strains), rel=1e-5)


def test_a_failed_run_shortens_the_step():
    # One iteration is too few once damage grows, which it does from E = 1.02 times the truth on.
    mesh, fragile = square(), partial(bar, max_iterations=1, max_cuts=0)
    experiment = tension_test(mesh, fragile, ONSET / 1.01)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.9 * E)
    for start in (0.6 * E, field):
        fit = calibrate(experiment, {"E": ff.Unknown(start, E / 10, 10 * E)}, max_runs=12)
        assert np.isnan(fit.history).any()
        assert fit.misfit < 0.1  # which is 0.1% of the largest force

    beyond = ff.MeasuredCurve([1], [2 * E * ONSET], FORCE)
    beyond = ff.Experiment(experiment.model, mesh, beyond, until=1)
    fit = calibrate(beyond, {"E": ff.Unknown(0.6 * E, E / 10, 10 * E)}, tolerance=0.01)
    assert fit.stopped == "failed runs" and "did not converge" in fit.message
    with pytest.raises(ff.ConvergenceError):
        calibrate(experiment, {"E": ff.Unknown(2 * E)})
    assert not annotate_tape()


def test_an_interrupted_calibration_resumes(tmp_path, monkeypatch):
    experiment, evaluate, runs = tension_test(square()), Objective.evaluate, []

    def interrupted(self, z):
        if len(runs) == 3:
            raise KeyboardInterrupt
        runs.append(evaluate(self, z))
        return runs[-1]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Objective, "evaluate", interrupted)
        calibrate(experiment, unknowns(), output=tmp_path, resume=True)
    saved = (tmp_path / "progress.npz").read_bytes()
    for test, parameters, resume, message in [
        (experiment, unknowns(), False, "already holds"),
        (experiment, {"E": ff.Unknown(E)}, True, r"fits \['E', 'Gc'\]"),
        (tension_test(experiment.mesh, strain=ONSET), unknowns(), True, "other data"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            calibrate(test, parameters, output=tmp_path, resume=resume)
    assert (tmp_path / "progress.npz").read_bytes() == saved

    fit = calibrate(experiment, unknowns(), output=tmp_path, resume=True)
    before = [run.objective for run in runs]
    assert fit.history[:4] == pytest.approx([*before, min(before)])
    assert fit.values == pytest.approx({"E": E, "Gc": GC}, rel=1e-3)


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("computed", [False, True])
def test_calibrate_explicit(computed):
    """The struck end of a long bar moves by the impulse over √(Eρ). E moves the stability limit."""

    def rod(mesh, E):
        E = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(E) if computed else E
        material = ff.Material(ff.Isotropic(E, 0.0), density=1)
        pulse = ff.Traction(1, x=lambda t: ufl.sin(np.pi * t) ** 2)
        return ff.Explicit(ff.Problem(mesh, material, [pulse]))

    t = np.linspace(0, 1, 30)
    end = ff.PointValue("displacement", (0.0, 0.0), "x")
    history = ff.MeasuredCurve(t, (t / 2 - np.sin(2 * np.pi * t) / (4 * np.pi)) / 2, end)
    strip = fd.RectangleMesh(40, 1, 2.0, 0.05)
    experiment = ff.Experiment(rod, strip, history, until=1)
    fit = calibrate(experiment, {"E": ff.Unknown(2, 1, 10)}, tolerance=0.01)
    assert fit.values["E"] == pytest.approx(4, rel=0.01) and not np.isnan(fit.history).any()


def test_a_misfit_far_above_the_noise_is_said_and_any_name_is_drawn(tmp_path):
    strains = np.linspace(0.1, 0.5, 9) * ONSET
    wrong = E * strains * (1 + np.arange(9) % 2)
    name = r"$\textrm{F}$"
    curve = ff.MeasuredCurve(strains / (ONSET / 2), wrong, FORCE, error=1e4, name=name)
    experiment = ff.Experiment(partial(bar, strain=ONSET / 2), square(), curve, until=1)
    with pytest.warns(ff.ResultWarning, match="does not fit the data.*textrm"):
        fit = calibrate(experiment, {"E": ff.Unknown(E / 2, E / 10, 2 * E)}, output=tmp_path)
    assert fit.stopped == "converged" and "Warning: The model does not fit" in str(fit)
    assert json.loads((tmp_path / "fit.json").read_text())["warnings"] == [str(fit.warnings[0])]
    assert (tmp_path / "fit.png").exists()


def test_a_fit_has_the_warnings_of_its_best_run():
    def cut(mesh, E, strain):
        cuts = [ff.Precrack((x, 0), (x, 1)) for x in (0.15, 0.85)]
        conditions = [*bar(mesh, E, strain=strain).problem.conditions, *cuts]
        material = ff.Material(ff.Isotropic(E, 0.0), ff.AT1(Gc=GC, length=0.15))
        return ff.QuasiStatic(ff.Problem(mesh, material, conditions), dt=0.5)

    experiment = tension_test(fd.UnitSquareMesh(10, 10), cut)
    with pytest.warns(ff.ResultWarning) as told:
        fit = calibrate(experiment, {"E": ff.Unknown(E / 2, E / 10, 10 * E)}, max_runs=2)
    assert [w.kind for w in fit.warnings] == ["misfit", "loose piece"]
    assert [entry.message for entry in told if entry.category is ff.ResultWarning] == fit.warnings


def test_mistakes_in_a_model_or_its_data_are_named():
    mesh, start = square(), {"E": ff.Unknown(E)}
    curve = tension_test(mesh).data
    for model, data, message in [
        (lambda mesh: None, curve, "No model has an argument 'E'"),
        (lambda mesh, E, nu: None, curve, "nu"),
        (lambda mesh, E: None, curve, "must return a scheme"),
        (lambda mesh, E: bar(mesh, float(E)), curve, "does not depend on E"),
        (bar, ff.MeasuredCurve([1], [1], ff.CrackTip()), "not on the tape"),
        (bar, ff.MeasuredCurve([1000], [1], FORCE), "raise `until`"),
        (bar, ff.MeasuredField([[0.5, 0.5]], [1], 1), "needs 2 and 2"),
        (bar, ff.MeasuredField([[0.5, 0.5], [50, 50]], np.ones((2, 2)), 1), "in row 1"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            calibrate(ff.Experiment(model, mesh, data, until=1), start)
    short = ff.Experiment(partial(bar, strain=ONSET), mesh, curve, until=1)
    with pytest.warns(UserWarning, match="3 points of a curve lie beyond"):
        assert calibrate(short, start, max_runs=1).stopped == "max_runs"


def two_layers(mesh, regularisation):
    """A bar whose right half is half as stiff, under a force and a camera with blind spots."""
    points = np.random.default_rng(0).uniform(0, 1, (60, 2))
    time, strain = 0.7, ONSET / 10  # between two steps
    u = time * strain * np.interp(points[:, 0], [0, 0.5, 1], [0, 1 / 3, 1])
    values = np.column_stack([u, 0 * u])
    values[3], values[5:20, 1], points[3] = np.nan, np.nan, 7.0
    data = [
        ff.MeasuredField(points, values, time),
        ff.MeasuredCurve([strain / 2], [E * strain / 3], FORCE, against=STRETCH),
    ]
    start = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.8 * E)
    field = ff.Unknown(start, E / 10, 10 * E, regularisation=regularisation)
    return ff.Experiment(partial(bar, strain=strain), mesh, data, until=1), {"E": field}


def test_a_field_is_recovered_from_scattered_displacements(tmp_path):
    mesh = square()
    fit = calibrate(*two_layers(mesh, ff.TotalVariation(0.1)), output=tmp_path, max_runs=25)
    x = fd.SpatialCoordinate(mesh)[0]
    truth = fd.Function(fit.values["E"]).interpolate(ufl.conditional(x < 0.5, E, E / 2))
    assert fit.values["E"].dat.data_ro == pytest.approx(truth.dat.data_ro, rel=0.02)
    assert (tmp_path / "E.pvd").exists()


@pytest.mark.slow
def test_loads_and_computed_fields_are_fitted_to_velocity_and_damage():
    def model(mesh, strain, toughness):
        Gc = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(GC * toughness)
        return bar(mesh, E, Gc, strain=strain)

    points, strain = np.array([[0.3, 0.2], [0.9, 0.6]]), 1.5 * ONSET
    data = [
        ff.MeasuredField(points, points * [strain, 0], 0.5, field="velocity"),
        ff.MeasuredField(points, [1 - (ONSET / strain) ** 2] * 2, 1, field="damage"),
    ]
    start = {"strain": ff.Unknown(2 * ONSET), "toughness": ff.Unknown(0.5, 0.1, 10)}
    fit = calibrate(ff.Experiment(model, square(), data, until=1), start)
    assert fit.values == pytest.approx({"strain": strain, "toughness": 1}, rel=1e-3)


@pytest.mark.parallel(2)
def test_on_two_ranks(shared_tmp_path):
    fit = calibrate(tension_test(square()), unknowns())
    assert fit.values == pytest.approx({"E": E, "Gc": GC}, rel=1e-3)
    assert fd.COMM_WORLD.allgather(str(fit)) == [str(fit)] * 2

    # Gradient and Jacobian against differences, with a field, a scalar and growing damage.
    experiment, parameters = two_layers(square(), ff.TotalVariation(50))
    objective = Objective([experiment], parameters | {"Gc": ff.Unknown(GC / 1000, 1, GC)})
    z, direction = np.random.default_rng(0).normal(0, 1, (2, len(objective.weights)))
    z[-1], direction[-1] = 0.4, -0.7  # the scalar is the same on all ranks
    assert len(z) == parameters["E"].start.dat.data_ro.size + 1
    z = 1 + 0.003 * z
    trial = objective.evaluate(z)
    ahead, behind = (objective.evaluate(z + h * direction).objective for h in (1e-6, -1e-6))
    gradient = objective.gradient(trial)
    assert objective.dot(gradient, direction) == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)
    assert gradient[-1] == pytest.approx(trial.residuals @ objective.jacobian(trial)[:, 0])
    assert abs(gradient[-1]) > 1

    # A field that was saved by two ranks is taken up by one.
    fit = calibrate(experiment, parameters, output=shared_tmp_path, max_runs=4)
    assert fit.history.min() < fit.history[0] / 2
    with pytest.raises(ff.InputError, match="already holds"):
        calibrate(experiment, parameters, output=shared_tmp_path)
    if fd.COMM_WORLD.rank == 0:
        alone = two_layers(square(fd.COMM_SELF), ff.TotalVariation(50))
        again = calibrate(*alone, output=shared_tmp_path, resume=True, max_runs=1)
        assert again.history[-1] == pytest.approx(np.nanmin(fit.history), rel=1e-5)
    fd.COMM_WORLD.barrier()
