"""Nested refinement of triangles and tetrahedra, on arrays.

A simplex is only ever cut through the middle of its longest edge. Cells that share a face therefore
cut it alike, angles stay away from zero, and a list of the edges that were cut says everything.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from firefrac.meshes.raw import check_size

#: Given the corners of some cells, and the cell that each is a part of, marks those to be cut.
Criterion = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: By dimension, the longest edge that a cell of the size 1 may have.
DIAGONAL = {2: 1.5, 3: 3.0}

_SHIFT = 2**31
#: The width of a class of equal lengths, in the logarithm of their square. Checkpoints rely on it.
_TIE = math.log(2) / 8


@dataclass(frozen=True, eq=False)
class Refinement:
    """The last points are the middles of the `edges`, in their order. The cells are sorted."""

    points: np.ndarray
    cells: np.ndarray
    edges: np.ndarray

    def refined(self, too_coarse: Criterion) -> "Refinement":
        """Cut cells until none is too coarse, and none has a neighbour's vertex on an edge."""
        points, cells, origins = self.points, self.cells, np.arange(len(self.cells))
        middles, edges = _Middles(self.edges[:0], len(points)), [self.edges]
        marked = too_coarse(points[cells], origins)
        while marked.any():
            check_size(len(cells) + marked.sum(), "cells of an adaptive mesh")
            chosen = cells[marked]
            ends, keys = _longest(points, chosen)
            edges.append(new := middles.add(keys))
            points = np.concatenate([points, points[new].mean(axis=1)])
            halves, parents = _halves(chosen, ends, middles[keys]), np.tile(origins[marked], 2)
            rest, touched = cells[~marked], np.zeros(len(points), dtype=bool)
            touched[new] = True
            hanging = touched[rest].sum(axis=1) > 1
            hanging[hanging] = middles.hang_on(rest[hanging])
            again = middles.hang_on(halves) | too_coarse(points[halves], parents)
            cells, origins = np.concatenate([rest, halves]), np.append(origins[~marked], parents)
            marked = np.append(hanging, again)
        return Refinement(points, cells[in_order(cells)], np.concatenate(edges))

    def repeated(self, edges: np.ndarray) -> "Refinement":
        """From a mesh that is not refined, the refinement that has cut some `edges`."""
        points = self.points
        while len(left := edges[len(points) - len(self.points) :]):
            ready = np.logical_and.accumulate(left.max(axis=1) < len(points))
            points = np.concatenate([points, points[left[ready]].mean(axis=1)])
        cells, _ = Refinement(points, self.cells, edges).parts(self.cells)
        return Refinement(points, cells[in_order(cells)], edges)

    def parts(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What has become of cells, faces or edges of a coarser mesh; and each part's origin."""
        middles = _Middles(self.edges, len(self.points) - len(self.edges))
        origins, done = np.arange(len(simplices)), []
        while len(simplices) and simplices.shape[1] > 1:
            ends, keys = _longest(self.points, simplices)
            cut = (vertices := middles[keys]) >= 0
            done.append((simplices[~cut], origins[~cut]))
            simplices = _halves(simplices[cut], ends[cut], vertices[cut])
            origins = np.tile(origins[cut], 2)
        parts, origins = map(np.concatenate, zip(*done, (simplices, origins), strict=True))
        return parts, origins

    def parents(self, coarser: "Refinement") -> np.ndarray:
        """For each cell, the cell of an earlier refinement that it lies in."""
        cells, origins = self.parts(coarser.cells)
        return origins[in_order(cells)]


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


def in_order(cells: np.ndarray) -> np.ndarray:
    return np.lexsort(np.sort(cells, axis=1).T)


class _Middles:
    """The vertex in the middle of each edge that has been cut, by the edge's key; else -1."""

    def __init__(self, edges: np.ndarray, first: int) -> None:
        keys = np.append(_keys(edges), np.iinfo(np.int64).max)
        order = np.argsort(keys)
        self._keys, self._vertices, self._next = keys[order], first + order, first + len(edges)

    def __getitem__(self, keys: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._keys, keys)
        return np.where(self._keys[places] == keys, self._vertices[places], -1)

    def add(self, keys: np.ndarray) -> np.ndarray:
        """Returns the edges that are new."""
        keys = np.unique(keys[self[keys] < 0])
        places = np.searchsorted(self._keys, keys)
        self._keys = np.insert(self._keys, places, keys)
        self._vertices = np.insert(self._vertices, places, self._next + np.arange(len(keys)))
        self._next += len(keys)
        return np.column_stack(np.divmod(keys, _SHIFT))

    def hang_on(self, cells: np.ndarray) -> np.ndarray:
        return self[_keys(cells[:, _pairs(cells)])].max(axis=1) >= 0


def _pairs(simplices: np.ndarray) -> np.ndarray:
    return np.array(list(combinations(range(simplices.shape[1]), 2)))


def _keys(edges: np.ndarray) -> np.ndarray:
    a, b = edges[..., 0].astype(np.int64), edges[..., 1].astype(np.int64)
    return np.minimum(a, b) * _SHIFT + np.maximum(a, b)


def _longest(points: np.ndarray, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two columns that hold each simplex's longest edge, and its key.

    Lengths within a few percent count as equal, and scrambled keys settle such ties. Or on an even
    mesh, one cut would lead from edge to slightly longer edge across the whole body.
    """
    pairs = _pairs(simplices)
    edges = simplices[:, pairs]
    arms, keys = points[edges[..., 0]] - points[edges[..., 1]], _keys(edges)
    lengths = np.floor(np.log(np.einsum("ijk,ijk->ij", arms, arms)) / _TIE + 1 / math.pi)
    scrambled = keys.astype(np.uint64)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):  # one to one, and zero for no edge
        scrambled = (scrambled ^ scrambled >> np.uint64(29)) * np.uint64(factor)
    best = (scrambled * (lengths == lengths.max(axis=1, keepdims=True))).argmax(axis=1)
    return pairs[best], keys[np.arange(len(keys)), best]


def _halves(simplices: np.ndarray, ends: np.ndarray, middles: np.ndarray) -> np.ndarray:
    halves = np.concatenate([simplices, simplices])
    halves[np.arange(len(halves)), ends.T.ravel()] = np.tile(middles, 2)
    return halves
