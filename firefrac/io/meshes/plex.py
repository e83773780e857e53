"""Build a distributed Firedrake mesh, with its tags and names, from a file's content."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from firedrake.mesh import DEFAULT_MESH_NAME, plex_from_cell_list

from firefrac.errors import InputError
from firefrac.io.meshes.cells import Cells, make_cells
from firefrac.io.meshes.raw import Group, RawMesh
from firefrac.parallel import Ranks
from firefrac.problem import tags

T = TypeVar("T")


def build_mesh(
    read: Callable[[], RawMesh], source: str, comm: Any, scale: float = 1.0, **options: Any
) -> Any:
    """Call ``read`` on the first rank and distribute its mesh. ``source`` starts each message."""

    def load() -> tuple[RawMesh, Cells]:
        raw = read()
        return raw, make_cells(raw, source)

    loaded = _on_first_rank(load, source, comm)
    vertices, points = (loaded[1].vertices, scale * loaded[1].points) if loaded else (None, None)
    dim = comm.bcast(None if points is None else points.shape[1])
    name = f"{options.get('name', DEFAULT_MESH_NAME)}_topology"
    plex = plex_from_cell_list(dim, vertices, points, comm, name=name)
    for label in tags.LABELS.values():
        plex.createLabel(label)
    names = _on_first_rank(lambda: _mark(plex, *loaded, source) if loaded else [], source, comm)
    for label in comm.bcast(names):
        plex.createLabel(label)
        if comm.rank == 0:
            plex.setLabelValue(label, 0, 1)  # A checkpoint leaves out an empty label.
    return fd.Mesh(plex, comm=comm, **options)


def _on_first_rank(function: Callable[[], T], source: str, comm: Any) -> T | None:
    """Return the function's value on the first rank. If it fails, raise on every rank."""

    def attempt() -> T | None:
        try:
            return function() if comm.rank == 0 else None
        except InputError as error:
            raise InputError(f"{source}: {error}") from error.__cause__

    with Ranks(comm) as ranks:
        return ranks.together(attempt)


def _mark(plex: Any, raw: RawMesh, cells: Cells, source: str) -> list[str]:
    """Tag the points of the undistributed DMPlex, and return the labels that hold the names."""
    last_tag = max((group.tag or 0 for group in raw.groups), default=0)
    if last_tag >= tags.FIRST_RESERVED_TAG:
        raise InputError(f"Tag {last_tag} is too large. Use tags below {tags.FIRST_RESERVED_TAG}.")
    labels = []
    for kind, tag, name, points in _groups(plex, raw, cells, source):
        if tag is None:
            tag = last_tag = last_tag + 1
        tags.set_tag(plex, kind, tag, np.asarray(points))
        if name:
            labels.append(tags.name_label(kind, tag, name))
    return labels


def _groups(
    plex: Any, raw: RawMesh, cells: Cells, source: str
) -> Iterator[tuple[str, int | None, str | None, Any]]:
    """Yield the kind, tag, name and DMPlex points of each group and node set."""
    dim = plex.getDimension()
    kinds = {0: "points", 1: "edges"} | {dim - 1: "facets", dim: "cells"}
    point_of_node = np.where(cells.numbers < 0, -1, cells.numbers + plex.getDepthStratum(0)[0])
    for group in raw.groups:
        if group.dim == dim:
            yield "cells", group.tag, group.name, cells.within(group.blocks)
        elif group.dim < dim:
            points = _entities(plex, group, point_of_node)
            if stray := points.count(-1):
                warnings.warn(
                    f"{source}: the group {group.name or group.tag!r} cannot be used, because "
                    f"{stray} of its {len(points)} elements are not part of any cell. In Gmsh, "
                    "embed it (Curve{1} In Surface{1};) or fragment the geometry with it.",
                    stacklevel=2,
                )
            yield kinds[group.dim], group.tag, group.name, [] if stray else points

    for name, nodes in raw.node_sets.items():
        spanned = _spanned(plex, set(point_of_node[nodes].tolist()) - {-1})
        facets = [facet for facet in spanned[dim - 1] if plex.getSupportSize(facet) == 1]
        if facets:
            yield "facets", None, name, facets
        covered = (plex.getTransitiveClosure(facet)[0].tolist() for facet in facets)
        if not facets or spanned[0].difference(*covered):
            yield "points", None, name, list(set().union(*spanned))


def _entities(plex: Any, group: Group, point_of_node: np.ndarray) -> list[int]:
    """Return the DMPlex point of each element, or -1 for one that belongs to no cell."""
    start, end = plex.getDepthStratum(group.dim)
    points = []
    for block in group.blocks:
        for row in point_of_node[block.corners].tolist():
            join = [] if -1 in row else row if group.dim == 0 else plex.getFullJoin(row)
            points.append(int(join[0]) if len(join) == 1 and start <= join[0] < end else -1)
    return points


def _spanned(plex: Any, vertices: set[int]) -> list[set[int]]:
    """Return, by dimension, the DMPlex points that have all their vertices in a set."""
    levels = [vertices]
    for _ in range(plex.getDimension()):
        above = {int(point) for lower in levels[-1] for point in plex.getSupport(lower)}
        levels.append({point for point in above if levels[-1].issuperset(plex.getCone(point))})
    return levels
