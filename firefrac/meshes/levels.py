"""Firedrake meshes for the refinements of a first mesh, with its tags and names.

Every rank holds the points and cells of the whole mesh, in an order that depends on the geometry
alone. So all ranks refine alike, and each new mesh is partitioned afresh.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

from firefrac.assembly.fields import read_nodes
from firefrac.assembly.nodes import cell_nodes, global_numbers, nodes_at, on_cells, tagged_cells
from firefrac.meshes.bisection import Refinement, in_order, signed_sizes
from firefrac.nearest import search_tree
from firefrac.problem import tags


@dataclass(frozen=True, eq=False)
class Level:
    """A mesh of a `family`. `numbers` says which of the refinement's cells each owned cell is."""

    family: "Family"
    mesh: Any
    refinement: Refinement
    numbers: np.ndarray


class Family:
    """A first mesh and those that have been made from it. Every method is collective."""

    def __init__(self, mesh: Any) -> None:
        self._mesh, self._members = mesh, WeakKeyDictionary[Any, tuple[Refinement, np.ndarray]]()
        space = mesh.coordinates.function_space()
        numbers = global_numbers(space).astype(np.int64)
        points = gathered(mesh, read_nodes(mesh.coordinates))
        cells = gathered(mesh, numbers[cell_nodes(space)])
        order = _geometric_order(points, cells)
        renumbered = np.argsort(order)
        points, cells = points[order], np.sort(renumbered[cells], axis=1)
        inverted = signed_sizes(points[cells]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        cells = cells[in_order(cells)]
        self.first = self._enrol(mesh, Refinement(points, cells, np.empty((0, 2), dtype=np.int64)))
        #: Tells whether a list of edges belongs to this first mesh.
        self.checksum = zlib.crc32(np.sort(cells, axis=1).astype("<i8").tobytes())
        self._tagged = list(self._tags(renumbered[numbers]))

    def _tags(self, vertices: np.ndarray) -> Iterator[tuple[str, int, np.ndarray]]:
        """Each tag with the numbers of its cells, or with its other simplices of one dimension."""
        mesh, plex = self._mesh, self._mesh.topology_dm
        space = mesh.coordinates.function_space()
        for kind in tags.LABELS:
            for tag in (t for t in tags.read_tags(mesh, kind) if t < tags.FIRST_RESERVED_TAG):
                if kind == "cells":
                    yield kind, tag, gathered(mesh, self.first.numbers[tagged_cells(mesh, tag)])
                    continue
                points = tags.tagged_points(plex, kind, tag).tolist()
                rows = [nodes_at(space, plex.getTransitiveClosure(p)[0]) for p in points]
                for width in range(1, mesh.geometric_dimension + 2):
                    own = np.array([row for row in rows if len(row) == width], dtype=int)
                    simplices = gathered(mesh, np.sort(vertices[own.reshape(-1, width)], axis=1))
                    if len(simplices):
                        yield kind, tag, np.unique(simplices, axis=0)

    def _enrol(self, mesh: Any, refinement: Refinement) -> Level:
        centres = search_tree(refinement.points[refinement.cells].mean(axis=1))
        _, numbers = centres.query(on_cells(mesh.coordinates).mean(axis=1))
        self._members[mesh] = refinement, numbers
        return Level(self, mesh, refinement, numbers)

    def level_of(self, mesh: Any) -> Level | None:
        return Level(self, mesh, *self._members[mesh]) if mesh in self._members else None

    def level(self, refinement: Refinement) -> Level:
        """A new mesh."""
        comm, first = self._mesh.comm, self._mesh.topology_dm
        points, cells = refinement.points, refinement.cells
        plex = plex_from_cell_list(points.shape[1], cells, points, comm, name=first.getName())
        for label in tags.LABELS.values():
            plex.createLabel(label)
        tags.write_names(plex, tags.name_labels(first))
        if comm.rank == 0:
            self._mark(plex, refinement)
        return self._enrol(fd.Mesh(plex, comm=comm, name=self._mesh.name), refinement)

    def _mark(self, plex: Any, refinement: Refinement) -> None:
        members: dict[tuple[str, int], list[int]] = {}
        roots, offset = None, plex.getDepthStratum(0)[0]
        for kind, tag, marked in self._tagged:
            if kind == "cells":
                roots = refinement.parents(self.first.refinement) if roots is None else roots
                points = np.flatnonzero(np.isin(roots, marked)).tolist()
            else:
                rows = (refinement.parts(marked)[0] + offset).tolist()
                points = [plex.getFullJoin(row)[0] if len(row) > 1 else row[0] for row in rows]
            members.setdefault((kind, tag), []).extend(points)
        for (kind, tag), points in members.items():
            tags.set_tag(plex, kind, tag, np.array(points))


def gathered(mesh: Any, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in turn."""
    return rows if mesh.comm.size == 1 else np.concatenate(mesh.comm.allgather(rows))


def _geometric_order(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """By position. The twins on a slit go by the mean centre of their cells."""
    around = np.zeros_like(points)
    np.add.at(around, cells, points[cells].mean(axis=1, keepdims=True))
    keys = np.hstack([around / np.bincount(cells.ravel())[:, None], points])
    keys = (keys - np.tile(points.min(axis=0), 2)) / np.ptp(points, axis=0).max()
    return np.lexsort(np.floor(1e8 * keys + 1 / np.pi).T)
