"""The result of a calibration."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from firefrac.calibration.misfits import Comparison
from firefrac.errors import ResultWarning
from firefrac.parallel import Ranks

#: The report remarks on correlations from this size on.
STRONG = 0.99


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
        for name, value in self.values.items():
            text = f"{value:.6g} ± {self.errors[name]:.2g}" if name in self.errors else "a field"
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

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the fit against the data, and any plane field. Collective; returns the figure."""
        from firefrac.calibration.pictures import draw
        from firefrac.output.results import save_figure

        fields = {name: value for name, value in self.values.items() if name not in self.errors}
        figure = draw(self.comparisons, fields)
        with Ranks(self._comm) as ranks:
            ranks.on_root(lambda: bool(save_figure(figure, path)))
        return figure
