"""Firedrake's checkpoint files, of which every rank reads and writes its own part."""

from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import firedrake as fd

from firefrac.assembly.fields import writable
from firefrac.errors import InputError
from firefrac.parallel import Ranks


@contextmanager
def opened(path: Path, mode: str, comm: Any) -> Iterator[fd.CheckpointFile]:
    """PETSc takes ${x} in a path for a variable, so such a file is opened from its folder."""
    hidden = "${" in str(path.parent)
    with chdir(path.parent) if hidden else nullcontext():
        file = fd.CheckpointFile(path.name if hidden else str(path), mode, comm=comm)
    with file:
        yield file


def read_saved(path: Path, comm: Any, scale: float, **options: Any) -> Any:
    """A mesh that `CheckpointFile.save_mesh` wrote. The option `name` chooses among several."""
    with Ranks(comm) as ranks:
        name = ranks.on_root(_mesh_name, path, options.pop("name", None))
    with opened(path, "r", comm) as file:
        mesh = file.load_mesh(name, **options)
    if scale != 1:
        writable(mesh.coordinates)[:] *= scale
        mesh.topology_dm.getCoordinatesLocal().scale(scale)
    return mesh


def _mesh_name(path: Path, wanted: str | None) -> str:
    import h5py

    if not path.is_file():
        raise InputError(
            f"{path}: There is no such file. Check the path; the folder is {Path.cwd()}."
        )
    try:
        with h5py.File(path, "r") as file:
            topologies = file.get("topologies", {}).values()
            names = [name for group in topologies for name in group.get("firedrake_meshes", ())]
    except OSError as error:
        raise InputError(f"{path}: It cannot be read as HDF5 ({error}). Save it again.") from error
    if not names:
        raise InputError(
            f"{path}: It holds no mesh that Firedrake's CheckpointFile has saved. If it belongs to "
            "an .xdmf file, read that one."
        )
    if wanted not in names and (wanted or len(names) > 1):
        raise InputError(f"{path}: It holds the meshes {names}. Choose one with name=.")
    return wanted or names[0]
