"""Checkpoints: folders that hold the whole state of a run, and that appear whole or not at all.

Each holds the fields in a Firedrake checkpoint file, the history, and a manifest with the format
version, the scalar state, the warnings, a description of the model and a checksum of the other
files. An adaptive run adds its refinement. Entries may be added to the manifest within a version,
so a reader takes those it finds.
"""

import json
import math
import os
import shutil
import warnings
import zlib
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firefrac.assembly.fields import write
from firefrac.errors import InputError
from firefrac.output import migrations, refinement, transfer
from firefrac.output.description import Description, differing
from firefrac.output.files import sync
from firefrac.output.history import History, warning_records, warnings_from
from firefrac.parallel import Ranks

FORMAT_VERSION = 1
_MANIFEST, _FIELDS, _HISTORY = "manifest.json", "fields.h5", "history.npy"
_PARTIAL = "partial"
_START_AGAIN = "To start again instead, name another `output` folder or pass `overwrite=True`."


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint whose files have been verified."""

    folder: Path
    manifest: dict[str, Any]

    def history(self) -> History:
        history = History(self.manifest["columns"], np.load(self.folder / _HISTORY).ravel())
        history.warnings = warnings_from(self.manifest.get("warnings", []))
        return history


def listed(parent: Path) -> list[Path]:
    """The checkpoints in a folder, from the oldest to the newest."""
    return sorted(parent.glob("step-" + "[0-9]" * 9))


def remove(parent: Path, folders: list[Path]) -> None:
    """Remove checkpoints, and an unfinished one, never leaving half of one under its name."""
    for folder in folders:
        shutil.rmtree(parent / _PARTIAL, ignore_errors=True)
        folder.rename(parent / _PARTIAL)
    shutil.rmtree(parent / _PARTIAL, ignore_errors=True)


def save(parent: Path, scheme: Any, history: History, more: dict[str, Any], ranks: Ranks) -> None:
    """Add a checkpoint, with `more` in its manifest.

    Only when it is whole are all but the previous one removed.
    """
    mesh = scheme.problem.mesh
    functions, numbers = scheme.snapshot()
    stored = {key: f if transfer.is_nodal(f) else transfer.pack(f) for key, f in functions.items()}
    manifest = {
        "format_version": FORMAT_VERSION,
        "time": float(scheme.state.time),
        "mesh": mesh.name,
        "fields": {key: _describe(function) for key, function in functions.items()},
        "nodal": [key for key, function in functions.items() if transfer.is_nodal(function)],
        "numbers": numbers,
        "model": scheme.fingerprint(),
        "columns": list(history),
        "warnings": warning_records(history),
        **more,
    }
    partial = parent / _PARTIAL

    def write_fields() -> None:
        with _fields_file(partial, "w", mesh.comm) as file:
            file.save_mesh(mesh)
            for key, function in stored.items():
                file.save_function(function, name=key)

    def complete() -> None:
        np.save(partial / _HISTORY, np.column_stack(list(history.values())))
        if scheme.problem.adapt:
            manifest.update(refinement.save(partial, scheme.problem))
        manifest["checksums"] = {name: _checksum(partial / name) for name in _files(manifest)}
        (partial / _MANIFEST).write_text(json.dumps(manifest, indent=1, default=float))
        for path in (*partial.iterdir(), partial):
            sync(path)
        partial.rename(parent / f"step-{history.rows - 1:09d}")
        sync(parent)
        remove(parent, listed(parent)[:-2])

    try:
        ranks.on_root(_make_room, parent, _size_bound(mesh, list(stored.values())))
        ranks.together(write_fields)
        ranks.on_root(complete)
    finally:
        if ranks.is_root:
            remove(parent, [])


@contextmanager
def _fields_file(folder: Path, mode: str, comm: MPI.Comm) -> Iterator[fd.CheckpointFile]:
    """PETSc takes ${x} in a path for a variable, so such a file is opened from its folder."""
    hidden = "${" in str(folder)
    with chdir(folder) if hidden else nullcontext():
        file = fd.CheckpointFile(_FIELDS if hidden else str(folder / _FIELDS), mode, comm=comm)
    with file:
        yield file


def _size_bound(mesh: Any, functions: list[fd.Function]) -> int:
    """More bytes than a checkpoint file takes. Each field's space is stored point by point."""
    points = mesh.comm.allreduce(mesh.topology_dm.getChart()[1])
    values = sum(f.function_space().dim() for f in (*functions, mesh.coordinates))
    return 400_000 + (96 + 24 * len(functions)) * points + 8 * values


def _make_room(parent: Path, size: int) -> None:
    """Fail here if the disk is full, because parallel HDF5 does not recover from that."""
    remove(parent, [])
    (parent / _PARTIAL).mkdir(parents=True)
    with open(parent / _PARTIAL / _FIELDS, "wb") as trial:
        for done in range(0, size, 2**22):
            trial.write(bytes(min(2**22, size - done)))
    os.remove(trial.name)


def _files(manifest: dict[str, Any]) -> list[str]:
    return [_FIELDS, _HISTORY, *[refinement.FILE] * ("first_mesh" in manifest)]


def _describe(function: fd.Function) -> str:
    element = function.ufl_element()
    return f"{element.family()} of degree {element.degree()} and shape {function.ufl_shape}"


def _checksum(path: Path) -> int:
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(2**22):
            checksum = zlib.crc32(block, checksum)
    return checksum


def newest(parent: Path) -> Checkpoint:
    """The newest checkpoint that is whole, with a warning for each damaged one after it."""
    faults: list[str] = []
    for folder in reversed(listed(parent)):
        try:
            manifest = json.loads((folder / _MANIFEST).read_text())
            version = manifest["format_version"]
            if version == FORMAT_VERSION:
                for name in _files(manifest):
                    if _checksum(folder / name) != manifest["checksums"][name]:
                        raise ValueError(f"{name} is cut short or altered")
        except (OSError, ValueError, KeyError, TypeError) as error:
            faults.append(f"The checkpoint {folder} is damaged: {error}.")
            continue
        if version != FORMAT_VERSION:
            raise InputError(
                f"The checkpoint {folder} has format version {version}, and this firefrac reads "
                f"version {FORMAT_VERSION}. Use the firefrac that wrote it, or a later one."
            )
        for fault in faults:
            warnings.warn(f"{fault} The earlier {folder.name} is used instead.", stacklevel=2)
        return Checkpoint(folder, manifest)
    raise InputError(
        " ".join([f"There is no usable checkpoint in {parent}.", *faults, _START_AGAIN])
    )


def _load(checkpoint: Checkpoint, names: list[str], comm: MPI.Comm) -> tuple[Any, dict]:
    with _fields_file(checkpoint.folder, "r", comm) as file:
        mesh = file.load_mesh(checkpoint.manifest["mesh"])
        return mesh, {name: file.load_function(mesh, name) for name in names}


def load_functions(parent: Path, comm: MPI.Comm) -> dict[str, fd.Function]:
    """The nodal fields of the newest checkpoint, on its own mesh."""
    with Ranks(comm) as ranks:
        checkpoint = ranks.on_root(newest, parent)
    return _load(checkpoint, checkpoint.manifest["nodal"], comm)[1]


def on_saved_mesh(checkpoint: Checkpoint, scheme: Any) -> Any:
    """The scheme to `read` into: with `adapt` a twin, which the scheme can then become."""
    return refinement.on_saved_mesh(checkpoint.folder, checkpoint.manifest, scheme, _START_AGAIN)


def read(checkpoint: Checkpoint, scheme: Any, description: Description) -> dict[str, np.ndarray]:
    """The saved values at the nodes of a scheme's fields. Another mesh or model is refused."""
    manifest, mesh = checkpoint.manifest, scheme.problem.mesh
    functions, _ = scheme.snapshot()
    saved_mesh, saved = _load(checkpoint, list(manifest["fields"]), mesh.comm)
    _compare_meshes(checkpoint, saved_mesh, mesh)
    _compare_models(checkpoint, scheme, description)

    values = {}
    for key, function in functions.items():
        space = function.function_space()
        table = migrations.converted(key, manifest, saved.get(key), saved_mesh, scheme.problem)
        table = table or transfer.table(saved[key], key in manifest["nodal"], space.block_size)
        found = transfer.look_up(mesh.comm, *table, transfer.node_keys(space))
        if found is None:
            raise InputError(
                f"The points of {key!r} in {checkpoint.folder} lie elsewhere in their cells, as "
                "an unsymmetric quadrature rule's do on another partition. Resume on the original "
                "number of ranks."
            )
        values[key] = found
    return values


def restore(checkpoint: Checkpoint, scheme: Any, values: dict[str, np.ndarray]) -> None:
    """Put the values that `read` gave, and the checkpoint's numbers, into the scheme."""
    for key, function in scheme.snapshot()[0].items():
        write(function, values[key].ravel())
    scheme.restore(checkpoint.manifest["numbers"])


def _compare_models(checkpoint: Checkpoint, scheme: Any, description: Description) -> None:
    manifest = checkpoint.manifest
    then, now = manifest["fields"], {k: _describe(f) for k, f in scheme.snapshot()[0].items()}
    if "description" not in manifest:  # it is of the first release
        then, now = ({k: f[k] for k in f if k not in migrations.CONVERTED} for f in (then, now))
    differences = _differences(manifest["model"], scheme.fingerprint()) or _differences(then, now)
    if not differences and "description" in manifest:
        names = differing(manifest["description"], description(manifest["time"]))
        differences = [f"it differs in {', '.join(names)}"] if names else []
    if differences:
        raise InputError(
            f"{checkpoint.folder} was written by another model: {'; '.join(differences)}. "
            f"Resume with the original model. {_START_AGAIN}"
        )


def _compare_meshes(checkpoint: Checkpoint, saved: Any, mesh: Any) -> None:
    def size(of: Any) -> str:
        vertices, cells = (fd.FunctionSpace(of, *kind).dim() for kind in (("CG", 1), ("DG", 0)))
        return f"{vertices} vertices and {cells} {of.ufl_cell().cellname} cells"

    then, now = size(saved), size(mesh)
    if then == now:
        keys, wanted = (transfer.node_keys(fd.FunctionSpace(m, "CG", 1)) for m in (saved, mesh))
        if transfer.look_up(mesh.comm, keys, keys, wanted) is not None:
            return
        now = "as many, but placed or connected differently"
    raise InputError(
        f"{checkpoint.folder} was written on another mesh: it had {then}, and this one has {now}. "
        f"Resume with the original mesh. {_START_AGAIN}"
    )


def _differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return a == b
        return math.isclose(a, b, rel_tol=1e-9) or (math.isnan(a) and math.isnan(b))

    pairs = {key: (then.get(key, "absent"), now.get(key, "absent")) for key in then | now}
    return [f"{key} was {a} and is now {b}" for key, (a, b) in pairs.items() if not same(a, b)]
