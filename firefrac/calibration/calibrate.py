"""Fit parameters to experiments, with progress, output and a report."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from firefrac.calibration.experiment import Experiment
from firefrac.calibration.fit import Fit
from firefrac.calibration.folder import Folder
from firefrac.calibration.misfits import Comparison
from firefrac.calibration.objective import Objective, Trial
from firefrac.calibration.ranges import End, Ranges
from firefrac.calibration.search import Search
from firefrac.calibration.uncertainty import uncertainty
from firefrac.calibration.unknowns import Unknown
from firefrac.errors import InputError, ResultWarning, brief
from firefrac.output.files import check_destination
from firefrac.parallel import Ranks, give_warning


@no_annotations
def calibrate(
    experiments: Experiment | Sequence[Experiment],
    parameters: Mapping[str, Unknown],
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    max_runs: int = 100,
    tolerance: float = 1e-3,
    progress: bool = True,
    refit: bool = True,
) -> Fit:
    """Find the parameters with which the models reproduce their data best. Collective.

    Args:
        experiments: One or more forward models with their data. They share parameters by name.
        parameters: The unknowns by name, such as ``{"Gc": Unknown(0.1, 0.01, 1)}``.
        output: A folder for the best values after each run, and for the result.
        overwrite: Replace a calibration that is already in `output`.
        resume: Continue from the best values in `output`, or start if it holds none.
        max_runs: How often this call may run the experiments.
        tolerance: The relative change at which to stop: that of the parameters in one step, or,
            if there is a field, that of the objective in five.
        progress: Print a line for each run, and the result.
        refit: Confirm each scalar's range by further runs, as far as `max_runs` allows. Without
            them it is estimated from the derivatives at the fit.

    Warns:
        ResultWarning: The misfit is far above the noise, or a run at the fitted values should not
            be believed. ``fit.warnings`` keeps each.

    Raises:
        ConvergenceError: A model fails at the starting values. Later failures shorten the step.
    """
    experiments = list(experiments) if isinstance(experiments, Sequence) else [experiments]
    _check_problem(experiments, parameters)
    _check_settings(output, overwrite, resume, max_runs, tolerance)
    objective = Objective(experiments, parameters)
    with Ranks(experiments[0].mesh.comm) as ranks, ExitStack() as stack:
        folder = saved = None
        if output is not None:
            data = [data for experiment in experiments for data in experiment.measurements]
            folder = Folder(Path(output).expanduser(), objective.unknowns, data, ranks)
            stack.callback(folder.close)
            saved = folder.claim(overwrite, resume)
        start, history = saved or ({k: v.start for k, v in objective.unknowns.items()}, [])

        def say(text: object) -> None:
            if progress and ranks.is_root:
                print(text, flush=True)

        def report(z: np.ndarray, outcome: Trial | Exception) -> None:
            history.append(outcome.objective if isinstance(outcome, Trial) else math.nan)
            if folder:
                folder.save(search.best.values, history)
            say(f"run {len(history):3}: {_describe(objective, z, outcome)}")

        def report_range(name: str, z: np.ndarray, outcome: Trial | Exception) -> None:
            say(f"range of {name}: {_describe(objective, z, outcome)}")

        if saved:
            say(f"Resuming from the best of {len(history)} runs.")
        search = Search(objective, max_runs, tolerance, report)
        outcome = search.minimise(objective.scaled(start))
        while True:
            fit = _result(objective, search.best, outcome, history, tolerance, ranks.comm)
            if not objective.scalars:
                break
            allowed = search.runs_left if refit else 0
            ranges = Ranges(objective, search.best, allowed, report_range)
            ends = ranges.ends()
            search.spend(allowed - ranges.runs_left)
            if ranges.better is None:
                fit = _with_ranges(fit, objective, ends)
                break
            say("That was a local minimum. The search goes on from the better run.")
            outcome = search.go_on(ranges.better)
        if folder:
            folder.finish(fit)
        say(fit)
    for warning in fit.warnings:
        give_warning(warning, experiments[0].mesh.comm)
    for comparison in fit.comparisons:
        if comparison.unreached:
            warnings.warn(
                f"{comparison.unreached} points of {comparison.data.name or 'a curve'} lie beyond "
                "the range of the fitted curve, and were compared with its end. Load the model "
                "further, check the signs and units, or cut the data.",
                stacklevel=3,
            )
    return fit


def _describe(objective: Objective, z: np.ndarray, outcome: Trial | Exception) -> str:
    values = objective.physical(z)
    where = ", ".join(v.described(values[name]) for name, v in objective.unknowns.items())
    if not isinstance(outcome, Trial):
        return f"failed at {where}, so the next step is shorter. {outcome}"
    misfit = np.sqrt(np.mean(outcome.residuals**2))
    return f"objective {outcome.objective:<11.6g} misfit {misfit:<9.4g} {where}"


def _result(
    objective: Objective,
    best: Trial,
    outcome: tuple[str, str],
    history: list[float],
    tolerance: float,
    comm: Any,
) -> Fit:
    values: dict[str, Any] = {
        name: float(best.values[name][0])
        if v.space is None
        else v.function(None, best.values[name])
        for name, v in objective.unknowns.items()
    }
    errors, undetermined, at_bounds = {}, [], []
    correlations: dict[tuple[str, str], float] = {}
    if objective.scalars:
        scaled_errors, matrix = uncertainty(objective.jacobian(best), best.comparisons)
        for name, error, row in zip(objective.scalars, scaled_errors, matrix, strict=True):
            unknown, value = objective.unknowns[name], best.values[name]
            slope = float(unknown.slope(value)[0])
            errors[name] = slope * float(error)
            correlations |= {
                (name, k): float(c) for k, c in zip(objective.scalars, row, strict=True)
            }
            if errors[name] > max(abs(values[name]), slope):
                undetermined.append(name)
            if min(values[name] - unknown.lower, unknown.upper - values[name]) < tolerance * slope:
                at_bounds.append(name)
    return Fit(
        values=values,
        stopped=outcome[0],
        message=outcome[1],
        errors=errors,
        correlations=correlations,
        undetermined=undetermined,
        at_bounds=at_bounds,
        history=np.array(history),
        comparisons=best.comparisons,
        _comm=comm,
        warnings=[*_far_off(best.comparisons), *objective.doubts(best)],
    )


def _with_ranges(fit: Fit, objective: Objective, ends: dict[str, tuple[End, End]]) -> Fit:
    def scalars(z: np.ndarray) -> dict[str, float]:
        return {name: float(objective.physical(z)[name][0]) for name in objective.scalars}

    values = {name: [scalars(end.z) for end in pair] for name, pair in ends.items()}
    return replace(
        fit,
        ranges={name: (low[name], high[name]) for name, (low, high) in values.items()},
        unconfirmed=[name for name, pair in ends.items() if not all(e.confirmed for e in pair)],
        _ends=[end for pair in values.values() for end in pair],
        _rig=objective.rig,
    )


def _far_off(comparisons: Sequence[Comparison]) -> list[ResultWarning]:
    misses = [
        f"{c.data.name or f'measurement {k}'} by {c.misfit:.3g} times its "
        + ("stated error" if c.data.error is not None else "assumed error of 1%")
        for k, c in enumerate(comparisons, start=1)
        if c.is_far_off
    ]
    message = (
        f"The model does not fit the data: the misfit is far above the noise. It misses "
        f"{', and '.join(misses)}, so the fitted values and their errors mean little. Check the "
        "model, the units, the signs and the bounds, or try another start."
    )
    return [ResultWarning(message, kind="misfit")] if misses else []


def _check_problem(experiments: Sequence[Experiment], parameters: Mapping[str, Unknown]) -> None:
    if not experiments or not all(isinstance(item, Experiment) for item in experiments):
        raise InputError(
            "`calibrate` takes an ff.Experiment(model, mesh, data, until=...), or a list of them."
        )
    first = experiments[0].mesh.comm
    if any(
        MPI.Comm.Compare(first, e.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT) for e in experiments
    ):
        raise InputError("The meshes of all experiments must be on the same ranks.")
    example = '`{"Gc": ff.Unknown(start, lower, upper)}`'
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(f"`parameters` is a dict with at least one unknown, as in {example}.")
    for name, unknown in parameters.items():
        if not (isinstance(name, str) and name.isidentifier() and isinstance(unknown, Unknown)):
            raise InputError(
                f"`parameters` has the entry {name!r}: {brief(repr(unknown))}. "
                "It maps the names of the "
                f"model's arguments to unknowns, as in {example}."
            )


def _check_settings(
    output: object, overwrite: bool, resume: bool, max_runs: int, tolerance: float
) -> None:
    check_destination(output, overwrite, resume, "calibration")
    if not isinstance(max_runs, Integral) or max_runs < 1:
        raise InputError(f"`max_runs` must be a whole number of at least 1, not {max_runs!r}.")
    if not isinstance(tolerance, Real) or not 1e-9 <= tolerance < 1:
        raise InputError(f"`tolerance` must be a number from 1e-9 to below 1, not {tolerance!r}.")
