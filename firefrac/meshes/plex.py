"""Build a distributed Firedrake mesh, with its tags and names, from a file's content."""

from collections.abc import Callable
from typing import Any, TypeVar

import firedrake as fd
from firedrake.mesh import DEFAULT_MESH_NAME, plex_from_cell_list

from firefrac.errors import InputError
from firefrac.meshes.cells import Cells, make_cells
from firefrac.meshes.curves import CURVES, curved_edges
from firefrac.meshes.links import check_links
from firefrac.meshes.marks import mark
from firefrac.meshes.pieces import check_pieces
from firefrac.meshes.raw import RawMesh
from firefrac.parallel import Ranks
from firefrac.problem import tags

T = TypeVar("T")


def build_mesh(
    read: Callable[[], RawMesh], source: str, comm: Any, scale: float = 1.0, **options: Any
) -> Any:
    """Call ``read`` on the first rank and distribute its mesh. ``source`` starts each message."""

    def load() -> tuple[RawMesh, Cells]:
        raw = read()
        cells = make_cells(raw, source)
        check_links(raw, cells, source)
        check_pieces(raw, cells, source)
        return raw, cells

    loaded = _on_first_rank(load, source, comm)
    vertices, points = (loaded[1].vertices, scale * loaded[1].points) if loaded else (None, None)
    dim = comm.bcast(None if points is None else points.shape[1])
    name = f"{options.get('name', DEFAULT_MESH_NAME)}_topology"
    plex = plex_from_cell_list(dim, vertices, points, comm, name=name)
    for label in tags.LABELS.values():
        plex.createLabel(label)
    names = _on_first_rank(lambda: mark(plex, *loaded, source) if loaded else [], source, comm)
    tags.write_names(plex, comm.bcast(names))
    mesh = fd.Mesh(plex, comm=comm, **options)
    setattr(mesh, tags.AXISYMMETRIC, comm.bcast(loaded and loaded[0].axisymmetric))
    setattr(mesh, CURVES, comm.bcast(loaded and scale * curved_edges(loaded[0])))
    return mesh


def _on_first_rank(function: Callable[[], T], source: str, comm: Any) -> T | None:
    """Return the function's value on the first rank. If it fails, raise on every rank."""

    def attempt() -> T | None:
        try:
            return function() if comm.rank == 0 else None
        except InputError as error:
            raise InputError(f"{source}: {error}") from error.__cause__

    with Ranks(comm) as ranks:
        return ranks.together(attempt)
