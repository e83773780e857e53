"""Firedrake meshes for the refinements of a first mesh, with its tags and names.

Each rank works on a share of the cells. Vertices and cells are put in an order that depends on the
geometry alone, so a refinement is the same on any number of ranks. Everything here is collective.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import read_nodes, write
from firefrac.assembly.nodes import cell_nodes, global_numbers, mean_over_cells, on_cells
from firefrac.errors import InputError
from firefrac.exchange import Loan, bounding_box, dealt, gathered, in_turn, look_up, places
from firefrac.meshes import bisection
from firefrac.meshes.curves import Bending
from firefrac.meshes.cuts import Cuts
from firefrac.meshes.heritage import hand_down
from firefrac.meshes.shares import plex_of_shares

#: A crack follows the rows of a regular mesh. So an edge is cut up to this share off its middle.
SCATTER = 0.15


@dataclass(frozen=True, eq=False)
class Level:
    """The mesh of a `family` that some `cuts` make.

    Each owned cell has a row of `vertices`, and one of `corners` as they are before any `bending`.
    """

    family: "Family"
    mesh: Any
    cuts: Cuts
    vertices: np.ndarray
    corners: np.ndarray
    bending: Bending | None

    def judged(self, too_coarse: bisection.Criterion) -> bisection.Criterion:
        """A criterion for the true body, as one for the straight parts of these cells."""
        if (bend := self.bending) is None:
            return too_coarse

        def criterion(corners: np.ndarray, origins: np.ndarray) -> np.ndarray:
            return too_coarse(bend(corners, origins), origins) | bend.is_angular(corners, origins)

        return criterion

    def refined(self, too_coarse: bisection.Criterion) -> "Level":
        criterion = self.judged(too_coarse)
        return self.finer(bisection.refined(self.vertices, self.corners, self.cuts, criterion))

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
        rows = np.column_stack([vertices, parts["origin"]])
        found = look_up(comm, corners.mean(axis=1), rows, owned.mean(axis=1))
        assert found is not None
        vertices = _reordered(found[:, :-1], np.argsort(_by_position(owned)))
        bending = self.bending and self.bending.lent(Loan(comm, len(self.vertices), found[:, -1]))
        if bending:
            _move(mesh, owned, bending(owned, np.arange(len(owned))))
        return self.family.enrol(mesh, cuts, vertices, owned, bending)


class Family:
    """A first mesh and those that have been made from it.

    Those of a `plain` one have their new vertices at the very middles of straight edges.
    """

    def __init__(self, mesh: Any, plain: bool = False) -> None:
        self._members = WeakKeyDictionary[Any, tuple[Any, ...]]()
        space, corners = mesh.coordinates.function_space(), on_cells(mesh.coordinates)
        numbers, count = _geometric_numbers(mesh)
        loan = Loan(mesh.comm, len(numbers), global_numbers(space)[cell_nodes(space)])
        cuts = Cuts(mesh.comm, count, 0.0 if plain else SCATTER)
        bending = None if plain else Bending.of_first_mesh(mesh, corners)
        self.first = self.enrol(mesh, cuts, loan.fetch(numbers), corners, bending)

    def enrol(self, mesh: Any, *rest: Any) -> Level:
        self._members[mesh] = rest
        return Level(self, mesh, *rest)

    def level_of(self, mesh: Any) -> Level | None:
        return Level(self, mesh, *self._members[mesh]) if mesh in self._members else None


def _move(mesh: Any, straight: np.ndarray, bent: np.ndarray) -> None:
    """Give the owned cells other corners."""
    folded = bisection.signed_sizes(bent) * bisection.signed_sizes(straight) <= 0
    if len(centres := gathered(mesh.comm, bent[folded][:1].mean(axis=1))):
        raise InputError(
            f"The outline near {centres[0].tolist()} curves through a cell of the first mesh. "
            "Mesh that curve more finely."
        )
    shifts = mean_over_cells(mesh.coordinates.function_space(), bent - straight)
    write(mesh.coordinates, (read_nodes(mesh.coordinates) + shifts).ravel())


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
