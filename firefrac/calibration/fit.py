"""The result of a calibration."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from firefrac.calibration.experiment import received
from firefrac.calibration.measurements import Probe
from firefrac.calibration.misfits import Comparison
from firefrac.calibration.prediction import Prediction, predicted
from firefrac.errors import InputError, ResultWarning
from firefrac.parallel import Ranks, give_warning

#: The report remarks on correlations from this size on.
STRONG = 0.99
#: It leads with a range that is this many times as wide as ± the standard error.
WIDE = 2.0


@dataclass(frozen=True, eq=False)
class Fit:
    """The best parameters that `calibrate` found, the same on every rank. Print it for a report."""

    #: A number for each scalar and a Function for each field, by name.
    values: dict[str, Any]
    #: Why it stopped: "converged", "max_runs", "failed runs" or "stalled".
    stopped: str
    #: The same in a sentence.
    message: str
    #: The standard error of each scalar. It is infinite if the data say nothing about it.
    errors: dict[str, float]
    #: ``correlations["E", "Gc"]``, for each pair of scalars.
    correlations: dict[tuple[str, str], float] = field(repr=False)
    #: The scalars whose standard error exceeds their size.
    undetermined: list[str]
    #: The scalars that ended on a bound.
    at_bounds: list[str]
    #: The objective of every run, those before a resume included. NaN marks a failed run.
    history: np.ndarray = field(repr=False)
    #: For each measurement, in order: its `data`, the `simulated` values and the `residuals`.
    comparisons: list[Comparison] = field(repr=False)
    _comm: Any = field(repr=False)
    #: The reasons not to believe the fit: a misfit far above the noise, and those of its runs.
    warnings: list[ResultWarning] = field(default_factory=list, repr=False, kw_only=True)
    #: For each scalar, the lowest and the highest value at which the model, with the others fitted
    #: again, still lies within the data's stated error.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict, kw_only=True)
    #: The scalars whose range is only an estimate, since the runs did not settle on both ends.
    unconfirmed: list[str] = field(default_factory=list, kw_only=True)
    #: All scalars at each of those ends, and the names of those that belong to a test rig.
    _ends: list[dict[str, float]] = field(default_factory=list, repr=False, kw_only=True)
    _rig: set[str] = field(default_factory=set, repr=False, kw_only=True)

    @property
    def misfit(self) -> float:
        """The root mean square of the residuals. It is near 1 if only the stated errors remain."""
        return float(np.sqrt(np.mean(np.concatenate([c.residuals for c in self.comparisons]) ** 2)))

    def __str__(self) -> str:
        failed = int(np.isnan(self.history).sum())
        lines = [
            f"Stopped ({self.stopped}): {self.message}.",
            f"Runs: {len(self.history)}, of which {failed} failed. Misfit: {self.misfit:.4g}.",
        ]
        width = max(map(len, self.values))
        for name in self.values:
            text = self._scalar(name) if name in self.errors else "a field"
            text += ", on a bound" * (name in self.at_bounds)
            text += ", not determined by the data" * (name in self.undetermined)
            lines.append(f"  {name:{width}} = {text}")
        names = list(self.errors)
        for k, first in enumerate(names):
            for second in names[k + 1 :]:
                value = self.correlations[first, second]
                remark = ": the data fix mainly a combination of the two" * (abs(value) >= STRONG)
                lines.append(f"  correlation of {first} and {second}: {value:+.3f}{remark}")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def _scalar(self, name: str) -> str:
        best = f"{self.values[name]:.6g} ± {self.errors[name]:.2g}"
        if name not in self.ranges:
            return best
        low, high = self.ranges[name]
        span = f"{low:.4g} to {high:.4g}" + " (unconfirmed)" * (name in self.unconfirmed)
        if high - low > 2 * WIDE * self.errors[name]:
            return f"{span} within the data's error; best {best}"
        return f"{best}, range {span}"

    @no_annotations
    def predict(
        self,
        model: Callable[..., Any],
        mesh: Any,
        probe: Probe,
        *,
        until: float,
        against: Probe | str = "time",
    ) -> Prediction:
        """Run another experiment at the fitted values, and at both ends of each range. Collective.

        `model` is as for an :class:`Experiment`, and the probes are as for a curve.
        """
        if not (callable(model) and isinstance(mesh, fd.MeshGeometry)):
            raise InputError("predict takes a function `model(mesh, **parameters)`, then the mesh.")
        names = received(model, self.values, self._rig)
        if not names:
            raise InputError(f"The model has no argument for any of the fitted {[*self.values]}.")
        cases = [self.values, *(self.values | end for end in self._ends)]
        distinct = {tuple(case[k] for k in names if k in self.errors): case for case in cases}
        cases = [{name: case[name] for name in names} for case in distinct.values()]
        doubts = [warning for warning in self.warnings if warning.kind == "misfit"]
        if self.unconfirmed:
            message = (
                f"The band may be wrong, since the range of {', '.join(self.unconfirmed)} is "
                "unconfirmed. That needs `refit`, enough `max_runs`, and bounds within which the "
                "model runs."
            )
            doubts.append(ResultWarning(message, kind="unconfirmed range"))
        prediction = predicted(model, mesh, cases, (against, probe), until, doubts)
        prediction = replace(prediction, _fitted=self.values)
        for warning in prediction.warnings:
            give_warning(warning, self._comm)
        return prediction

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the fit against the data, and any plane field. Collective; returns the figure."""
        from firefrac.calibration.pictures import draw
        from firefrac.output.results import save_figure

        fields = {name: value for name, value in self.values.items() if name not in self.errors}
        figure = draw(self.comparisons, fields)
        with Ranks(self._comm) as ranks:
            ranks.on_root(lambda: bool(save_figure(figure, path)))
        return figure
