"""Nested refinement of triangles and tetrahedra, on arrays of which each rank has a part.

A simplex is only ever cut through the middle of its longest edge. Cells that share a face therefore
cut it alike, angles stay away from zero, and a list of the edges that were cut says everything.
The result does not depend on which rank has which cell.
"""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
from mpi4py import MPI

from firefrac.assembly.fields import total
from firefrac.exchange import Delivery, dealt, in_turn
from firefrac.meshes.cuts import Cuts, Middles, edge_ends, edge_keys, scrambled

#: Given the corners of some cells, and the cell of this rank that each is a part of, marks those to
#: be cut. All ranks call it together.
Criterion = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: By dimension, the longest edge that a cell of the size 1 may have.
DIAGONAL = {2: 1.5, 3: 3.0}

#: The width of a class of equal lengths, in the logarithm of their square. Checkpoints rely on it.
_TIE = math.log(2) / 8


def refined(vertices: np.ndarray, corners: np.ndarray, cuts: Cuts, too_coarse: Criterion) -> Cuts:
    """Cut cells until none is too coarse, and none has a neighbour's vertex on an edge.

    Each cell has a row of `vertices` and one of `corners`. The `cuts` have led to these cells.
    """
    numbers, first, cells = np.unique(vertices, return_index=True, return_inverse=True)
    known = _KnownVertices(numbers, corners.reshape(-1, corners.shape[2])[first], cuts)
    cells, origins = cells.reshape(vertices.shape), np.arange(len(vertices))
    marked = too_coarse(corners, origins)
    while total(cuts.comm, marked.sum())[0]:
        chosen, rest = cells[marked], cells[~marked]
        ends = _longest(known.numbers[chosen], known.points[chosen])
        keys = edge_keys(np.take_along_axis(chosen, ends, axis=1))
        own = known.cut(keys)
        halves, parents = _halves(chosen, ends, known.middles[keys]), np.tile(origins[marked], 2)
        cells, origins = np.concatenate([rest, halves]), np.append(origins[~marked], parents)
        others, touched = known.learn(cells), np.zeros(len(known.points), dtype=bool)
        touched[own] = touched[others] = True
        hanging = touched[rest].sum(axis=1) > 1
        hanging[hanging] = known.hang_on(rest[hanging])
        again = known.hang_on(halves) | too_coarse(known.points[halves], parents)
        marked = np.append(hanging, again)
    return known.cuts


def parts(vertices: np.ndarray, corners: np.ndarray, cuts: Cuts) -> np.ndarray:
    """What some `cuts` make of the cells of a coarser mesh: a record for each part, on any rank.

    It has the part's `vertices` and `corners`, and as its `origin` the number of the cell among
    those of all ranks. Some columns of a cell span a vertex, an edge, a face or all of it. The bit
    `spanned(columns)` of `kept` says whether in the part they span a piece of that same thing.
    """
    comm, columns = cuts.comm, range(vertices.shape[1])
    layout = [("vertices", int, vertices.shape[1:]), ("corners", float, corners.shape[1:])]
    cells, done = np.empty(len(vertices), [*layout, ("origin", int), ("kept", np.uint16)]), []
    cells["vertices"], cells["corners"], cells["kept"] = vertices, corners, 2**16 - 1
    cells["origin"], left = in_turn(comm, len(cells))
    keeps = np.array([[_kept_by_half(i, j) for j in columns] for i in columns], dtype=np.uint16)
    while left:
        ends = _longest(cells["vertices"], cells["corners"])
        middles = cuts[edge_keys(np.take_along_axis(cells["vertices"], ends, axis=1))]
        done.append(cells[~(cut := middles >= 0)])
        whole, ends = cells[cut], ends[cut]
        edges = np.take_along_axis(whole["vertices"], ends, axis=1)
        points = cuts.points(edges, np.take_along_axis(whole["corners"], ends[..., None], axis=1))
        cells = np.concatenate([whole, whole])
        cells["vertices"] = _halves(whole["vertices"], ends, middles[cut])
        cells["corners"] = _halves(whole["corners"], ends, points)
        cells["kept"] &= keeps[ends, ends[:, ::-1]].T.ravel()
        numbers, left = in_turn(comm, len(cells))
        cells = dealt(comm, cells, numbers, left)  # or the rank with the crack would get them all
    return np.concatenate(done)


def spanned(columns: tuple[int, ...]) -> int:
    return 1 << sum(1 << column for column in columns)


def sizes(corners: np.ndarray) -> np.ndarray:
    """The side of the least square or cube whose corner has a cell's volume and its longest edge.

    Bisection leaves flat cells, and by its volume alone such a one would make a crack too tough.
    """
    pairs, n = _pairs(corners), corners.shape[2]
    arms = corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]]
    longest = np.sqrt(np.einsum("ijk,ijk->ij", arms, arms).max(axis=1, initial=0.0))
    return np.maximum(np.abs(signed_sizes(corners)), longest / DIAGONAL[n])


def signed_sizes(corners: np.ndarray) -> np.ndarray:
    a, b, *c = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
    volumes = (np.cross(a, b) * c[0]).sum(axis=1) if c else a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    return np.sign(volumes) * np.abs(volumes) ** (1 / corners.shape[2])


class _KnownVertices:
    """The vertices of one rank's cells while they are cut. Edges are pairs of indices into them."""

    def __init__(self, numbers: np.ndarray, points: np.ndarray, cuts: Cuts) -> None:
        self.numbers, self.points, self.cuts, self.middles = numbers, points, cuts, Middles()
        #: False for a vertex that no other rank has.
        self._shared = _is_shared(cuts.comm, numbers)

    def cut(self, keys: np.ndarray) -> np.ndarray:
        """Returns the edges that were still whole."""
        edges = self._whole(keys)
        self.cuts, middles = self.cuts.further(edge_keys(self.numbers[edges]))
        return self._add(edges, middles)

    def learn(self, cells: np.ndarray) -> np.ndarray:
        """Returns those edges of some cells that other ranks have cut."""
        edges = cells[self._shared[cells].sum(axis=1) > 1][:, _pairs(cells)]
        edges = self._whole(edge_keys(edges[self._shared[edges].all(axis=2)]))
        middles = self.cuts[edge_keys(self.numbers[edges])]
        return self._add(edges[middles >= 0], middles[middles >= 0])

    def hang_on(self, cells: np.ndarray) -> np.ndarray:
        return self.middles[edge_keys(cells[:, _pairs(cells)])].max(axis=1) >= 0

    def _whole(self, keys: np.ndarray) -> np.ndarray:
        return edge_ends(np.unique(keys[self.middles[keys] < 0]))

    def _add(self, edges: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        self.middles = self.middles.plus(edge_keys(edges), len(self.points) + np.arange(len(edges)))
        points = self.cuts.points(self.numbers[edges], self.points[edges])
        self.numbers, self.points = (
            np.append(self.numbers, numbers),
            np.vstack([self.points, points]),
        )
        self._shared = np.append(self._shared, self._shared[edges].all(axis=1))
        return edges


def _is_shared(comm: MPI.Comm, numbers: np.ndarray) -> np.ndarray:
    delivery = Delivery(comm, numbers % comm.size)
    _, which, counts = np.unique(delivery.send(numbers), return_inverse=True, return_counts=True)
    return delivery.answer(counts[which]) > 1


def _pairs(cells: np.ndarray) -> np.ndarray:
    return np.array(list(combinations(range(cells.shape[1]), 2)))


def _longest(vertices: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The two columns that hold each cell's longest edge.

    Lengths within a few percent count as equal, and scrambled keys settle such ties. Or on an even
    mesh, one cut would lead from edge to slightly longer edge across the whole body.
    """
    pairs = _pairs(vertices)
    arms = corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]]
    lengths = np.floor(np.log(np.einsum("ijk,ijk->ij", arms, arms)) / _TIE + 1 / math.pi)
    longest = lengths == lengths.max(axis=1, keepdims=True)
    return pairs[(scrambled(edge_keys(vertices[:, pairs])) * longest).argmax(axis=1)]


def _halves(cells: np.ndarray, ends: np.ndarray, middles: np.ndarray) -> np.ndarray:
    halves = np.concatenate([cells, cells])
    halves[np.arange(len(halves)), ends.T.ravel()] = np.concatenate([middles, middles])
    return halves


def _kept_by_half(moved: int, other: int) -> int:
    """The bits of `kept` for a half whose column `moved` has gone half-way to the `other`."""
    sets = (columns for count in range(1, 5) for columns in combinations(range(4), count))
    return sum(spanned(columns) for columns in sets if moved not in columns or other in columns)
