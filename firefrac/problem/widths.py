"""How wide the core of a crack would be in each cell, for `materials/corrections.py`."""

from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import read_local, write
from firefrac.assembly.nodes import (
    boundary_nodes,
    cell_nodes,
    mean_over_cells,
    node_count,
    summed,
)
from firefrac.exchange import gathered
from firefrac.materials import tensors
from firefrac.materials.corrections import Correction
from firefrac.nearest import search_tree
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.mirrors import Mirrors

#: By the dimension and the number of corners, the square of a cell's width over the variance of
#: its corners. With these it is the distance between two rows of a regular mesh.
_SHAPES = {(2, 3): 4.5, (2, 4): 4.0, (3, 4): 5.5, (3, 8): 4.0}
#: A crack in a mesh without rows zigzags, and is wider by this multiple of the mesh's disorder.
_ZIGZAG = {2: 1.7, 3: 1.6}
#: The same in a regular mesh of triangles, by the sine of the crack's angle to the nearest rows.
_ACROSS_ROWS = [0.07, 0.21, 0.35, 0.5, 0.71], [0.0, 0.23, 0.37, 0.38, 0.78]
#: The `Correction.delay` of stiff elements, and what is added on a plane of symmetry. There the
#: first cell has not broken yet when a crack starts, so its double width is corrected too early.
_LINEAR_SIMPLICES, _ON_A_MIRROR = 0.12, -0.14
#: A cell counts as at most this much longer than it is wide.
_ASPECT = 2.0
#: The flank of a crack on a plane of symmetry reaches this many lengths ℓ into the body.
_FLANK = 3.0
#: What has a tensor for each corner is computed for so many cells at a time, to spare memory.
_BATCH = 20_000


class Widths:
    """Its `correction` stands for values that `measure` gives."""

    def __init__(self, grid: Discretisation, has_precrack: bool) -> None:
        self._grid, n = grid, grid.dimension
        pairs = tensors.pairs(n)
        space = fd.VectorFunctionSpace(grid.mesh, "DG", 0, dim=len(pairs) + n + 6)
        self._values = grid.constant_field(space)
        *values, widest, size, nearness, of_ends, delay, drawn = self._values
        widths = tensors.symmetric(n, lambda *ij: values[pairs.index(ij)])
        divergence = ufl.as_vector(values[len(pairs) :])
        drawn = drawn if has_precrack else None
        self.correction = Correction(
            widths, divergence, widest, size, nearness, of_ends, delay, drawn, grid.degree
        )

    def measure(
        self, lengths: np.ndarray, mirrors: Mirrors, tips: np.ndarray, lower: np.ndarray
    ) -> None:
        """For each owned cell's ℓ, the bare `tips` and each node's least damage. Collective."""
        grid, n = self._grid, self._grid.dimension
        corners, nodes = grid.cell_vertices, cell_nodes(grid.scalars)
        own = np.concatenate([_own(corners[part]) for part in _batches(corners)])
        around, centres = self._around(corners, own), corners.mean(axis=1)
        ends = gathered(grid.comm, grid.vertices[(lower > 0) & (lower < 1)])
        planes, starts = ([*map(search_tree, sets)] for sets in (mirrors.centres, (tips, ends)))
        rows = np.empty((len(corners), len(self._values)))
        for part in _batches(corners):
            nodal, middles = around[nodes[part]], centres[part]
            size = np.trace(nodal.mean(axis=1), axis1=1, axis2=2) / n
            delay = np.full(len(size), _LINEAR_SIMPLICES * (grid.simplex and grid.degree == 1))
            for axis, plane in enumerate(planes):
                # Half a crack breaks a whole cell, as if that were twice as wide.
                near = _distances(plane, middles, _FLANK * lengths[part] + size) < np.inf
                nodal[near, :, axis, axis] *= 2
                delay[near & mirrors.cracked[axis]] += _ON_A_MIRROR
            widths, slopes = nodal.mean(axis=1), np.linalg.solve(*_spread(corners[part]))
            columns = [
                widths[:, *np.array(tensors.pairs(n)).T],
                np.einsum("cjk,ckij->ci", slopes, nodal),
                np.linalg.eigvalsh(widths)[:, -1],
                size,
                *(1 / _distances(points, middles, np.inf * size) for points in starts),
                delay,
                (lower[nodes[part]] > 0).any(axis=1),
            ]
            rows[part] = np.column_stack(columns)
        write(self._values, rows.ravel())

    def _around(self, corners: np.ndarray, own: np.ndarray) -> np.ndarray:
        """At each local vertex, the mean of the cells' `own` widths, with the zigzag."""
        grid, n = self._grid, self._grid.dimension
        weighted = (
            np.column_stack([own.reshape(-1, n * n), np.ones(len(own))]) * grid.volumes[:, None]
        )
        means, volumes = np.split(mean_over_cells(grid.scalars, weighted[:, None]), [n * n], axis=1)
        means /= volumes
        if grid.simplex:
            more = np.tile(_ZIGZAG[n] * _disorder(grid, corners)[:, None], n)
            more = np.maximum(more, _across_rows(grid, corners)) if n == 2 else more
            means *= np.sqrt((1 + more[:, :, None]) * (1 + more[:, None])).reshape(-1, n * n)
        return _with_ghosts(grid, means).reshape(-1, n, n)


def _batches(cells: np.ndarray) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, len(cells) or 1, _BATCH)]


def _spread(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The second moments of each cell's corners about its centre, and their arms."""
    arms = (corners - corners.mean(axis=1, keepdims=True)).swapaxes(1, 2)
    return arms @ arms.swapaxes(1, 2), arms


def _own(corners: np.ndarray) -> np.ndarray:
    _, count, n = corners.shape
    values, axes = np.linalg.eigh(_SHAPES[n, count] / count * _spread(corners)[0])
    widths = np.sqrt(np.minimum(values, _ASPECT**2 * values[:, :1]))
    return (axes * widths[:, None]) @ axes.swapaxes(1, 2)


def _distances(tree: Any, centres: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """To the nearest of a `tree`'s points; infinite beyond the `reach`."""
    bound = np.nanmax(reach, initial=0.0)
    distances = tree.query(centres, distance_upper_bound=bound)[0]
    return np.where(distances < reach, distances, np.inf)


def _disorder(grid: Discretisation, corners: np.ndarray) -> np.ndarray:
    """At each owned vertex, 0 if its edges go on straight through it, and up to 1 if none does."""
    probes, nodes = _directions(grid.dimension), cell_nodes(grid.scalars)
    totals = np.zeros((node_count(grid.scalars, ghosts=True), 2 * len(probes) + 1))
    for part in _batches(corners):
        np.add.at(totals, nodes[part], _powers(corners[part], probes))
    totals = summed(grid.scalars, totals)
    odd, whole = np.split(totals[:, :-1] / totals[:, -1:], 2, axis=1)
    # On the boundary no edge can go on, so a vertex there takes the value of those next to it.
    outside = np.zeros((node_count(grid.scalars, ghosts=True), 1))
    outside[boundary_nodes(grid.scalars)] = 1
    inside = summed(grid.scalars, outside)[:, 0] == 0
    own = inside * abs(odd).sum(axis=1) / whole.sum(axis=1)
    known = _with_ghosts(grid, np.column_stack([own, inside]))[nodes].sum(axis=1, keepdims=True)
    sums, counts = mean_over_cells(grid.scalars, known).T
    return np.where(inside, own, sums / np.maximum(counts, 1e-9))


def _powers(corners: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """At each corner, an odd power of its edges' cosines to the `probes`, their sizes, and 1."""
    powers = np.zeros((*corners.shape[:2], 2 * len(probes)))
    for a, b in combinations(range(corners.shape[1]), 2):
        edges = corners[:, b] - corners[:, a]
        odd = ((edges / np.linalg.norm(edges, axis=1, keepdims=True)) @ probes.T) ** 7
        powers[:, a] += np.hstack([odd, abs(odd)])
        powers[:, b] += np.hstack([-odd, abs(odd)])
    return np.pad(powers, ((0, 0), (0, 0), (0, 1)), constant_values=1)


def _across_rows(grid: Discretisation, corners: np.ndarray) -> np.ndarray:
    """At each owned vertex, how much wider a crack with its normal along each axis is.

    It zigzags if the triangles have no edges along it. A tensor can hold that for two directions
    only, and most cracks run along the axes.
    """
    edges = corners - np.roll(corners, 1, axis=1)
    sines = (abs(edges) / np.linalg.norm(edges, axis=2, keepdims=True)).min(axis=1)
    return mean_over_cells(grid.scalars, np.interp(sines, *_ACROSS_ROWS)[:, None])


def _with_ghosts(grid: Discretisation, rows: np.ndarray) -> np.ndarray:
    """From a row for each owned vertex, those of all local ones."""
    nodal = fd.Function(fd.VectorFunctionSpace(grid.mesh, "CG", 1, dim=rows.shape[1]))
    write(nodal, rows.ravel())
    return read_local(nodal).reshape(-1, rows.shape[1])


def _directions(n: int) -> np.ndarray:
    k = np.arange(6 if n == 2 else 16) + 0.5
    if n == 2:
        return np.column_stack([np.cos(np.pi * k / 6), np.sin(np.pi * k / 6)])
    z, angle = k / 16, np.pi * (3 - 5**0.5) * k
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
