"""The edges that refinements of a first mesh have cut, spread over the ranks.

Vertices have numbers that depend on the geometry alone. Those of the first mesh come first, and
each later one is the middle of an edge.
"""

from copy import copy

import numpy as np
from mpi4py import MPI

from firefrac.exchange import Delivery, places

_SHIFT = 2**31


def edge_keys(edges: np.ndarray) -> np.ndarray:
    """One number for each pair of vertices, whatever their order."""
    a, b = edges[..., 0].astype(np.int64), edges[..., 1].astype(np.int64)
    return np.minimum(a, b) * _SHIFT + np.maximum(a, b)


def edge_ends(keys: np.ndarray) -> np.ndarray:
    return np.stack(np.divmod(keys, _SHIFT), axis=-1)


def scrambled(keys: np.ndarray) -> np.ndarray:
    """One to one, and zero for no edge."""
    result = keys.astype(np.uint64)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        result = (result ^ result >> np.uint64(29)) * np.uint64(factor)
    return result


class Middles:
    """On one rank, the vertex in the middle of some edges, by the edge's key; for others -1."""

    def __init__(self) -> None:
        self.keys, self.vertices = np.array([np.iinfo(np.int64).max]), np.array([-1])

    def __getitem__(self, keys: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self.keys, keys)
        return np.where(self.keys[found] == keys, self.vertices[found], -1)

    def plus(self, keys: np.ndarray, vertices: np.ndarray) -> "Middles":
        keys, first = np.unique(keys, return_index=True)
        more, before = Middles(), np.searchsorted(self.keys, keys)
        more.keys = np.insert(self.keys, before, keys)
        more.vertices = np.insert(self.vertices, before, vertices[first])
        return more


class Cuts:
    """Each rank keeps the edges that their keys pick for it. Every method is collective."""

    def __init__(self, comm: MPI.Comm, first_vertices: int, scatter: float) -> None:
        self.comm, self._own, self.scatter = comm, Middles(), scatter
        #: The number of vertices.
        self.count = first_vertices

    def __getitem__(self, keys: np.ndarray) -> np.ndarray:
        """The middles of some edges; -1 for one that is not cut."""
        delivery = self._to_keepers(keys)
        return delivery.answer(self._own[delivery.send(keys)])

    def further(self, keys: np.ndarray) -> tuple["Cuts", np.ndarray]:
        """With more edges cut, which several ranks may name; and their middles."""
        middles = self.count + places(self.comm, keys[:, None])[0]
        return self.with_rows(np.column_stack([edge_ends(keys), middles])), middles

    def points(self, edges: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Where some edges, whose vertices lie at the `ends`, are cut. Not collective."""
        if not self.scatter:
            return ends.mean(axis=1)
        ordered = np.take_along_axis(ends, edges.argsort(axis=1)[..., None], axis=1)
        first, last = ordered.swapaxes(0, 1)
        noise = (scrambled(edge_keys(edges)) >> np.uint64(40)) / 2**23 - 1
        return first + (0.5 + self.scatter * noise[:, None]) * (last - first)

    def rows(self) -> np.ndarray:
        """This rank's edges, each as its two ends and its middle. Not collective."""
        return np.column_stack([edge_ends(self._own.keys), self._own.vertices])[:-1]

    def with_rows(self, rows: np.ndarray) -> "Cuts":
        more, rows = copy(self), self._to_keepers(edge_keys(rows)).send(rows)
        more._own = self._own.plus(edge_keys(rows), rows[:, 2])
        more.count = max(self.count, *self.comm.allgather(int(more._own.vertices.max()) + 1))
        return more

    def same_as(self, other: "Cuts") -> bool:
        return all(self.comm.allgather(np.array_equal(self.rows(), other.rows())))

    def _to_keepers(self, keys: np.ndarray) -> Delivery:
        return Delivery(self.comm, (scrambled(keys) >> np.uint64(32)).astype(int) % self.comm.size)
