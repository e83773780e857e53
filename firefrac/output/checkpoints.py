"""Checkpoints: folders that hold the state of a run, and that appear whole or not at all.

Each holds the fields, as `format2` says, the history, and a manifest with the format version, the
scalar state, the warnings, a description of the model and a checksum of the other files. Entries
may be added to the manifest within a version, so a reader takes those it finds.
"""

import json
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firefrac.errors import InputError
from firefrac.output import format1, format2, refinement
from firefrac.output.checksums import verify
from firefrac.output.files import save_array, sync
from firefrac.output.history import History, warning_records, warnings_from
from firefrac.parallel import Ranks

FORMAT_VERSION = 2
START_AGAIN = "To start again instead, name another `output` folder or pass `overwrite=True`."
_READERS = {1: format1.FirstFormat, 2: format2.SecondFormat}
_MANIFEST, _HISTORY = "manifest.json", "history.npy"
_PARTIAL = "partial"


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint whose files have been verified."""

    folder: Path
    manifest: dict[str, Any]

    def history(self) -> History:
        history = History(self.manifest["columns"], np.load(self.folder / _HISTORY).ravel())
        history.warnings = warnings_from(self.manifest.get("warnings", []))
        return history

    def fields(self, ranks: Ranks) -> Any:
        return _READERS[self.manifest["format_version"]](self.folder, self.manifest, ranks)


def listed(parent: Path, kind: str = "step") -> list[Path]:
    """The checkpoints in a folder, or shared folders of a kind, from the oldest to the newest."""
    return sorted(parent.glob(f"{kind}-" + "[0-9]" * 9))


def remove(parent: Path, folders: list[Path]) -> None:
    """Remove checkpoints, an unfinished one, and the shared folders that no other needs.

    Half a folder is never left under its name.
    """

    def discard(folders: list[Path]) -> None:
        for folder in folders:
            shutil.rmtree(parent / _PARTIAL, ignore_errors=True)
            folder.rename(parent / _PARTIAL)
        shutil.rmtree(parent / _PARTIAL, ignore_errors=True)

    discard(folders)
    for kind in format2.SHARED:
        shared = listed(parent, kind)
        needed = [
            max((path for path in shared if path.name[-9:] <= step.name[-9:]), default=None)
            for step in listed(parent)
        ]
        discard([path for path in shared if path not in needed])


class Saver:
    """Adds the checkpoints of one job to a folder. Every method is collective."""

    def __init__(self, parent: Path, mesh: Any, resumed: Checkpoint | None, ranks: Ranks) -> None:
        self._parent, self._ranks, self._writer = parent, ranks, format2.Writer(parent, ranks)
        if resumed and resumed.manifest["format_version"] == FORMAT_VERSION:
            self._writer.go_on_from(resumed.manifest, mesh)

    def save(self, scheme: Any, history: History, more: dict[str, Any]) -> None:
        """Add a checkpoint, with `more` in its manifest.

        Only when it is whole are all but the previous one removed.
        """
        parent, ranks, problem = self._parent, self._ranks, scheme.problem
        functions, numbers = scheme.snapshot()
        step = f"{history.rows - 1:09d}"
        manifest = {
            "format_version": FORMAT_VERSION,
            "time": float(scheme.state.time),
            "fields": {key: describe(function) for key, function in functions.items()},
            "numbers": numbers,
            "model": scheme.fingerprint(),
            "columns": list(history),
            "warnings": warning_records(history),
            **refinement.entries(problem),
            **more,
        }
        try:
            ranks.on_root(remove, parent, [])
            ranks.on_root(lambda: (parent / _PARTIAL).mkdir(parents=True))
            manifest |= self._writer.write(parent / _PARTIAL, step, functions, problem)
            ranks.on_root(self._complete, step, manifest, history)
        finally:
            if ranks.is_root:
                remove(parent, [])
        self._writer.keep(manifest, problem.mesh)

    def _complete(self, step: str, manifest: dict[str, Any], history: History) -> None:
        parent, partial = self._parent, self._parent / _PARTIAL
        rows = np.column_stack(list(history.values()))
        manifest["checksums"] = {_HISTORY: save_array(partial / _HISTORY, rows)}
        (partial / _MANIFEST).write_text(json.dumps(manifest, indent=1, default=float))
        sync(partial / _MANIFEST)
        for kind in format2.SHARED:
            for folder in listed(partial, kind):
                sync(folder)
                folder.rename(parent / folder.name)
        sync(partial)
        sync(parent)
        partial.rename(parent / f"step-{step}")
        sync(parent)
        remove(parent, listed(parent)[:-2])


def describe(function: fd.Function) -> str:
    element = function.ufl_element()
    return f"{element.family()} of degree {element.degree()} and shape {function.ufl_shape}"


def newest(parent: Path, ranks: Ranks) -> Checkpoint:
    """The newest checkpoint that is whole, with a warning for each damaged one after it."""
    faults: list[str] = []
    for folder in reversed(ranks.on_root(listed, parent)):
        try:
            checkpoint = Checkpoint(
                folder, json.loads(ranks.on_root((folder / _MANIFEST).read_text))
            )
            if known := (version := checkpoint.manifest["format_version"]) in _READERS:
                verify(checkpoint.fields(ranks).files(), ranks)
        except (OSError, ValueError, KeyError, TypeError) as error:
            faults.append(f"The checkpoint {folder} is damaged: {error}.")
            continue
        if not known:
            raise InputError(
                f"The checkpoint {folder} has format version {version}, and this firefrac reads "
                f"those up to {FORMAT_VERSION}. Use the firefrac that wrote it, or a later one."
            )
        for fault in faults:
            ranks.on_root(warnings.warn, f"{fault} The earlier {folder.name} is used instead.")
        return checkpoint
    raise InputError(
        " ".join([f"There is no usable checkpoint in {parent}.", *faults, START_AGAIN])
    )


def load_functions(parent: Path, comm: MPI.Comm) -> dict[str, fd.Function]:
    """The nodal fields of the newest checkpoint, on its own mesh."""
    with Ranks(comm) as ranks:
        return newest(parent, ranks).fields(ranks).functions()
