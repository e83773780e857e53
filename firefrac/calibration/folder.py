"""The output folder of a calibration: its progress, from which it resumes, and its result."""

import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.calibration.fit import Fit
from firefrac.calibration.measurements import Measurement
from firefrac.calibration.simulation import Values
from firefrac.calibration.unknowns import ScaledUnknown
from firefrac.errors import InputError
from firefrac.nearest import search_tree
from firefrac.output.files import replacing, sync
from firefrac.parallel import Ranks

PROGRESS, SUMMARY, PICTURE = "progress.npz", "fit.json", "fit.png"


class Folder:
    """Every method is collective. Nothing is written before the first run has succeeded."""

    def __init__(
        self,
        path: Path,
        unknowns: Mapping[str, ScaledUnknown],
        data: Sequence[Measurement],
        ranks: Ranks,
    ) -> None:
        self.path, self._ranks = path, ranks
        self._centres = {name: unknown.centres() for name, unknown in unknowns.items()}
        self._fields = [name for name, unknown in unknowns.items() if unknown.space is not None]
        self._results = [SUMMARY, PICTURE, *(f"{name}.pvd" for name in self._fields)]
        # Sums, not a hash, since synthetic data differ in their last digits between rank counts.
        arrays = [array for measurement in data for array in measurement.usable()]
        self._digest = np.array(
            [np.abs(a) @ np.linspace(1, 2, len(a)) if a.ndim == 1 else a.sum() for a in arrays]
        )

    def claim(self, overwrite: bool, resume: bool) -> tuple[Values, list[float]] | None:
        """The best values and the history of the calibration to resume, if there is one."""
        return self._ranks.on_root(self._claim, overwrite, resume)

    def _claim(self, overwrite: bool, resume: bool) -> tuple[Values, list[float]] | None:
        if resume and (self.path / PROGRESS).exists():
            return self._load()
        taken = [name for name in (PROGRESS, *self._results) if (self.path / name).exists()]
        if taken and not overwrite:
            remedy = "resume=True to continue it, " * (PROGRESS in taken)
            raise InputError(
                f"{self.path} already holds a calibration's {taken[0]}. Pass {remedy}"
                "overwrite=True to replace it, or name another folder."
            )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.path} cannot be made: {error}. Name another folder.") from None
        return None

    def _load(self) -> tuple[Values, list[float]]:
        remedy = "Name another folder, or pass overwrite=True in place of resume."
        try:
            with np.load(self.path / PROGRESS) as file:
                saved = dict(file)
            names, digest, history = (saved[key] for key in ("names", "digest", "history"))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path / PROGRESS} cannot be read: {error}. {remedy}") from None
        if set(names) != set(self._centres):
            raise InputError(f"The calibration in {self.path} fits {names.tolist()}. {remedy}")
        if digest.shape != self._digest.shape or not np.allclose(digest, self._digest, 1e-6, 0):
            raise InputError(f"The calibration in {self.path} has other data. {remedy}")
        values = {}
        for name, centres in self._centres.items():
            old, matches = saved[f"centres of {name}"], False
            if old.shape == centres.shape:
                gaps, order = search_tree(old).query(centres)
                matches = gaps.max() <= 1e-9 * np.abs(centres).max()
            if not matches:
                raise InputError(f"In {self.path}, {name} has another mesh or space. {remedy}")
            values[name] = saved[f"values of {name}"][order]
        return values, history.tolist()

    def save(self, values: Values, history: Sequence[float]) -> None:
        """Keep the best values so far. A result from before no longer belongs to them."""
        self._ranks.on_root(self._save, values, history)

    def _save(self, values: Values, history: Sequence[float]) -> None:
        arrays: dict[str, Any] = {"names": list(values), "digest": self._digest, "history": history}
        for name, centres in self._centres.items():
            arrays |= {f"values of {name}": values[name], f"centres of {name}": centres}
        with replacing(self.path / PROGRESS) as temporary:
            np.savez(temporary, **arrays)
            sync(temporary)
        for name in self._results:
            (self.path / name).unlink(missing_ok=True)

    def finish(self, fit: Fit) -> None:
        self._ranks.on_root(self._summarise, fit)
        fit.plot(self.path / PICTURE)
        for name in self._fields:
            field = fit.values[name]
            fd.VTKFile(str(self.path / f"{name}.pvd"), comm=field.comm).write(field)

    def _summarise(self, fit: Fit) -> None:
        summary = {
            "stopped": fit.stopped,
            "message": fit.message,
            "misfit": fit.misfit,
            "values": {name: fit.values[name] for name in fit.errors},
            "errors": {name: _finite(error) for name, error in fit.errors.items()},
            "ranges": fit.ranges,
            "unconfirmed": fit.unconfirmed,
            "correlations": {
                a: {b: fit.correlations[a, b] for b in fit.errors} for a in fit.errors
            },
            "undetermined": fit.undetermined,
            "at_bounds": fit.at_bounds,
            "warnings": [str(warning) for warning in fit.warnings],
            "history": [_finite(value) for value in fit.history],
        }
        with replacing(self.path / SUMMARY) as temporary:
            temporary.write_text(json.dumps(summary, indent=2) + "\n")


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
