"""Choose the reader for a mesh file."""

import os
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD

from firefrac.errors import InputError
from firefrac.io.meshes.abaqus import read_inp
from firefrac.io.meshes.gmsh_files import read_geo, read_msh
from firefrac.io.meshes.meshio_files import read_other
from firefrac.io.meshes.plex import build_mesh
from firefrac.io.meshes.raw import RawMesh


def read_mesh(
    path: str | os.PathLike[str],
    *,
    comm: Any = COMM_WORLD,
    scale: float = 1.0,
    tags: str | None = None,
    encoding: str | None = None,
    **options: Any,
) -> Any:
    """Read a Gmsh ``.msh`` or ``.geo`` file, an Abaqus ``.inp`` file, or what meshio reads.

    The result is a Firedrake mesh that carries the names and tags of the file. Collective; only
    the first rank opens the file.

    Args:
        path: The file. A ``.geo`` file is a script, which Gmsh runs.
        comm: The MPI communicator of the mesh.
        scale: A factor on the coordinates, such as ``1e-3`` from millimetres to metres.
        tags: The integer cell array that holds the tags, in formats such as VTK and XDMF.
        encoding: The code page of the names, if it is neither Unicode nor Windows-1252.
        options: Passed to ``firedrake.Mesh``: ``name``, ``reorder``, ``distribution_parameters``.
    """
    if not 0 < scale < float("inf"):
        raise InputError(f"scale is {scale}. It must be a positive number.")
    file = Path(path).expanduser()
    return build_mesh(lambda: _read(file, tags, encoding), str(file), comm, scale, **options)


def _read(file: Path, tags: str | None, encoding: str | None) -> RawMesh:
    if not file.is_file():
        raise InputError(f"There is no such file. Check the path; the folder is {Path.cwd()}.")
    suffix = file.suffix.lower()
    if tags is not None and suffix in (".msh", ".geo", ".inp"):
        raise InputError(f"A {suffix} file has its own groups. Leave out tags={tags!r}.")
    try:
        if file.stat().st_size == 0:
            raise InputError("The file is empty. Export the mesh again.")
        if suffix in (".msh", ".msh2", ".msh4"):
            return read_msh(file, encoding)
        if suffix == ".geo":
            return read_geo(file, encoding)
        if suffix == ".inp":
            return read_inp(file, encoding)
        return read_other(file, tags)
    except OSError as error:
        raise InputError(f"{error}. Check the path and its permissions.") from error
