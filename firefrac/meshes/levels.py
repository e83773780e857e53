"""Firedrake meshes for the refinements of a first mesh, with its tags and names.

Each rank works on a share of the cells. Vertices and cells are put in an order that depends on the
geometry alone, so a refinement is the same on any number of ranks. Everything here is collective.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import read_nodes
from firefrac.assembly.nodes import cell_nodes, global_numbers, mean_over_cells, on_cells
from firefrac.exchange import Loan, bounding_box, dealt, in_turn, look_up, places
from firefrac.meshes import bisection
from firefrac.meshes.cuts import Cuts
from firefrac.meshes.heritage import hand_down
from firefrac.meshes.shares import plex_of_shares


@dataclass(frozen=True, eq=False)
class Level:
    """The mesh of a `family` that some `cuts` make. Each owned cell has a row of `vertices`."""

    family: "Family"
    mesh: Any
    cuts: Cuts
    vertices: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        return on_cells(self.mesh.coordinates)

    def refined(self, too_coarse: bisection.Criterion) -> "Level":
        return self.finer(bisection.refined(self.vertices, self.corners, self.cuts, too_coarse))

    def parts(self, cuts: Cuts) -> np.ndarray:
        return bisection.parts(self.vertices, self.corners, cuts)

    def finer(self, cuts: Cuts) -> "Level":
        """A new mesh, partitioned afresh, for `cuts` that go on from this one's."""
        comm, parts = self.mesh.comm, self.parts(cuts)
        parts = dealt(comm, parts, *places(comm, _by_slabs(comm, parts)))
        vertices, corners = parts["vertices"], parts["corners"]
        plex, points = plex_of_shares(comm, vertices, corners)
        plex.setName(self.mesh.topology_dm.getName())
        hand_down(self.mesh, parts, plex, points)
        mesh = fd.Mesh(plex, comm=comm, name=self.mesh.name)

        owned, vertices = on_cells(mesh.coordinates), _reordered(vertices, _by_position(corners))
        found = look_up(comm, corners.mean(axis=1), vertices, owned.mean(axis=1))
        assert found is not None
        return self.family.enrol(mesh, cuts, _reordered(found, np.argsort(_by_position(owned))))


class Family:
    """A first mesh and those that have been made from it."""

    def __init__(self, mesh: Any) -> None:
        self._members = WeakKeyDictionary[Any, tuple[Cuts, np.ndarray]]()
        space = mesh.coordinates.function_space()
        numbers, count = _geometric_numbers(mesh)
        loan = Loan(mesh.comm, len(numbers), global_numbers(space)[cell_nodes(space)])
        self.first = self.enrol(mesh, Cuts(mesh.comm, count), loan.fetch(numbers))

    def enrol(self, mesh: Any, cuts: Cuts, vertices: np.ndarray) -> Level:
        self._members[mesh] = cuts, vertices
        return Level(self, mesh, cuts, vertices)

    def level_of(self, mesh: Any) -> Level | None:
        return Level(self, mesh, *self._members[mesh]) if mesh in self._members else None


def _geometric_numbers(mesh: Any) -> tuple[np.ndarray, int]:
    """For the owned vertices, by position. Twins on a slit go by the mean centre of their cells.

    Checkpoints rely on these numbers.
    """
    space, points = mesh.coordinates.function_space(), read_nodes(mesh.coordinates)
    around = mean_over_cells(space, on_cells(mesh.coordinates).mean(axis=1, keepdims=True))
    box = bounding_box(points, mesh.comm)
    keys = np.hstack([_rounded(around, box), _rounded(points, box)])
    last_resort, _ = in_turn(mesh.comm, len(points))
    return places(mesh.comm, np.column_stack([keys[:, ::-1], last_resort]))


def _by_slabs(comm: Any, cells: np.ndarray) -> np.ndarray:
    """Keys that order cells along the body, so that a share of them has few neighbours."""
    box = bounding_box(cells["corners"], comm)
    along = _rounded(cells["corners"].min(axis=1), box)[:, np.ptp(box, axis=0).argmax()]
    return np.column_stack([along, np.sort(cells["vertices"], axis=1)])


def _rounded(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    return np.floor(1e8 * ((points - box[0]) / np.ptp(box, axis=0).max()) + 1 / np.pi).astype(int)


def _by_position(corners: np.ndarray) -> np.ndarray:
    return np.lexsort(corners.transpose(2, 0, 1))


def _reordered(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.take_along_axis(rows, order, axis=1)
