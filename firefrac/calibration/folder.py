"""The output folder of a calibration: its progress, from which it resumes, and its result.

`progress.npz` holds the scalars, and names a folder `progress-<number>` in which each rank has the
centres and the values of its part of each field. Format 1 held those in the file itself.
"""

import json
import math
import shutil
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import anywhere
from firefrac.calibration.fit import Fit
from firefrac.calibration.measurements import Measurement
from firefrac.calibration.simulation import Values
from firefrac.calibration.unknowns import ScaledUnknown
from firefrac.errors import InputError
from firefrac.exchange import look_up
from firefrac.output import tables
from firefrac.output.checkpoints import listed
from firefrac.output.checksums import verify
from firefrac.output.files import replacing, sync
from firefrac.parallel import Ranks

PROGRESS, SUMMARY, PICTURE = "progress.npz", "fit.json", "fit.png"
_REMEDY = "Name another folder, or pass overwrite=True in place of resume."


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
        self._names = list(unknowns)
        self._centres = {k: v.centres() for k, v in unknowns.items() if v.space is not None}
        self._results = [SUMMARY, PICTURE, *(f"{name}.pvd" for name in self._centres)]
        # Sums, not a hash, since synthetic data differ in their last digits between rank counts.
        arrays = [array for measurement in data for array in measurement.usable()]
        self._digest = np.array(
            [np.abs(a) @ np.linspace(1, 2, len(a)) if a.ndim == 1 else a.sum() for a in arrays]
        )

    def claim(self, overwrite: bool, resume: bool) -> tuple[Values, list[float]] | None:
        """The best values and the history of the calibration to resume, if there is one."""
        return self._load() if self._ranks.on_root(self._claim, overwrite, resume) else None

    def _claim(self, overwrite: bool, resume: bool) -> bool:
        if resume and (self.path / PROGRESS).exists():
            return True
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
        return False

    def _load(self) -> tuple[Values, list[float]]:
        ranks, whole = self._ranks, dict[str, np.ndarray]()

        def small_entries() -> dict[str, np.ndarray]:
            with np.load(self.path / PROGRESS) as file:
                whole.update(file)
            return {k: v for k, v in whole.items() if " of " not in k or len(v) == 1}

        try:
            saved = ranks.on_root(small_entries)
            names, digest, history = (saved[key] for key in ("names", "digest", "history"))
            if index := json.loads(str(saved.get("fields", "null"))):
                verify(tables.files(self.path / index["folder"], index), ranks)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path / PROGRESS} cannot be read: {error}. {_REMEDY}") from None
        if set(names) != set(self._names):
            raise InputError(f"The calibration in {self.path} fits {names.tolist()}. {_REMEDY}")
        if digest.shape != self._digest.shape or not np.allclose(digest, self._digest, 1e-6, 0):
            raise InputError(f"The calibration in {self.path} has other data. {_REMEDY}")

        values = {}
        for name in self._names:
            if name not in self._centres:
                found = saved.get(f"values of {name}")
            elif index and name in index["names"]:
                number = index["names"].index(name)
                rows = tables.read(self.path / index["folder"], index, number, ranks)
                found = self._matched(name, rows)
            else:
                parts = [whole.get(f"{part} of {name}", ()) for part in ("centres", "values")]
                found = self._matched(name, np.column_stack(parts))
            if found is None:
                raise InputError(f"In {self.path}, {name} has another mesh or space. {_REMEDY}")
            values[name] = found
        return values, history.tolist()

    def _matched(self, name: str, rows: np.ndarray) -> np.ndarray | None:
        """This rank's entries of a field, from rows of centres and a value on any ranks."""
        comm, centres = self._ranks.comm, self._centres[name]
        width = centres.shape[1] + 1
        if anywhere(comm, len(rows) and rows.shape[1] != width):
            return None
        rows = rows.reshape(-1, width)
        if comm.allreduce(len(rows) - len(centres)):
            return None
        return look_up(comm, rows[:, :-1], rows[:, -1], centres)

    def save(self, values: Values, history: Sequence[float]) -> None:
        """Keep the best values so far. A result from before no longer belongs to them."""
        ranks, folder = self._ranks, None
        arrays: dict[str, Any] = {"names": list(values), "digest": self._digest, "history": history}
        for name in values.keys() - self._centres:
            arrays |= {f"values of {name}": values[name], f"centres of {name}": [[0.0]]}
        if self._centres:
            folder = ranks.on_root(self._new_folder)
            rows = (np.column_stack([x, values[name]]) for name, x in self._centres.items())
            index = tables.write(folder, rows, ranks)
            arrays["fields"] = json.dumps(
                index | {"folder": folder.name, "names": [*self._centres]}
            )
        ranks.on_root(self._complete, arrays, folder)

    def _new_folder(self) -> Path:
        last = max((int(path.name[-9:]) for path in listed(self.path, "progress")), default=0)
        (folder := self.path / f"progress-{last + 1:09d}").mkdir()
        return folder

    def _complete(self, arrays: dict[str, Any], folder: Path | None) -> None:
        with replacing(self.path / PROGRESS) as temporary:
            np.savez(temporary, **arrays)
            for path in filter(None, (folder, temporary)):
                sync(path)
        sync(self.path)
        for path in set(listed(self.path, "progress")) - {folder}:
            shutil.rmtree(path)
        for name in self._results:
            (self.path / name).unlink(missing_ok=True)

    def finish(self, fit: Fit) -> None:
        self._ranks.on_root(self._summarise, fit)
        fit.plot(self.path / PICTURE)
        for name in self._centres:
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
