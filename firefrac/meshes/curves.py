"""The true outline of a body whose cells are straight, where a geometry or a file has told it.

Each curved edge is taken for the arc through its ends and its middle. Cells are refined as straight
ones, and then bent by a map that is smooth within each cell of the first mesh.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from firefrac.exchange import Loan
from firefrac.meshes.raw import SHAPES, RawMesh
from firefrac.nearest import search_tree

#: The attribute in which a mesh keeps its `curved_edges`.
CURVES = "_firefrac_curves"
#: The attribute that marks a mesh whose points `refine_mesh` has put on curves.
WAS_BENT = "_firefrac_was_bent"
#: An edge is straight if its middle is within this share of its length from its chord.
_STRAIGHT = 1e-3
#: By dimension, the angle by which a curve may turn along one edge of a refined mesh.
_TURN = {2: np.radians(4.0), 3: np.radians(20.0)}


def curved_edges(raw: RawMesh) -> np.ndarray:
    """For each curved edge, the middle of its chord and the way from there to that of its arc."""
    triples = [raw.arcs]
    for block in raw.blocks:
        count, nodes = SHAPES[block.shape][1], raw.points[block.nodes]
        pairs = {("triangle", 6): 3, ("quad", 8): 4, ("quad", 9): 4, ("tetra", 10): 6}
        if block.dim == raw.dim and (block.shape, nodes.shape[1]) in pairs:
            edges = [(k, (k + 1) % 4) for k in range(4)] if block.shape == "quad" else None
            for a, b in edges or combinations(range(count), 2):
                # Formats differ in the order of these nodes.
                gaps = nodes[:, count:] - nodes[:, [a, b]].mean(axis=1, keepdims=True)
                middles = count + np.linalg.norm(gaps, axis=2).argmin(axis=1)
                ends = nodes[:, a], nodes[:, b], nodes[np.arange(len(nodes)), middles]
                triples.append(np.stack(ends, axis=1))
    a, b, middle = np.concatenate([t[..., : raw.dim] for t in triples]).swapaxes(0, 1)
    squares = ((b - a) ** 2).sum(axis=1, keepdims=True)
    t = ((middle - a) * (b - a)).sum(axis=1, keepdims=True) / np.maximum(squares, 1e-300)
    bulges = (middle - a - t * (b - a)) / np.maximum(4 * t * (1 - t), 0.5)
    curved = (bulges**2).sum(axis=1) > _STRAIGHT**2 * squares[:, 0]
    return np.stack([(a + b) / 2, bulges], axis=1)[curved]


@dataclass(frozen=True)
class Bending:
    """For some cells, the `corners` of the first mesh's cell around each, and its edges' bulges."""

    corners: np.ndarray
    bulges: np.ndarray

    @classmethod
    def of_first_mesh(cls, mesh: Any, corners: np.ndarray) -> Self | None:
        """None if it is straight, or has been moved since it was read."""
        edges: Any = getattr(mesh, CURVES, ())
        if not len(edges):
            return None
        ends = corners[:, _pairs(corners)]
        distances, nearest = search_tree(edges[:, 0]).query(ends.mean(axis=2))
        known = distances < 1e-6 * np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        return cls(corners, edges[nearest, 1] * known[..., None])

    @property
    def is_curved(self) -> np.ndarray:
        return np.asarray(self.bulges.any(axis=(1, 2)))

    def lent(self, loan: Loan) -> "Bending":
        return Bending(loan.fetch(self.corners), loan.fetch(self.bulges))

    def is_angular(self, corners: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Marks those straight parts of some `cells` of which an edge would turn too much."""
        marks, curved = np.zeros(len(cells), dtype=bool), self.is_curved[cells]
        _, bulges, lengths = self._edges(corners[curved], cells[curved])
        turns = 8 * np.linalg.norm(bulges, axis=2) / lengths
        marks[curved] = turns.max(axis=1, initial=0.0) > _TURN[corners.shape[2]]
        return marks

    def holding(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those `points` that lie in one of its straight cells, and such a cell for each."""
        centres = self.corners.mean(axis=1)
        radii = np.linalg.norm(self.corners - centres[:, None], axis=2).max(axis=1, initial=0.0)
        near = search_tree(points).query_ball_point(centres, 1.001 * radii)
        cells = np.repeat(np.arange(len(near)), list(map(len, near)))
        found = np.concatenate([[], *near]).astype(int)
        inside = _shares(points[found, None], self.corners[cells]).min(axis=(1, 2)) > -1e-9
        found, first = np.unique(found[inside], return_index=True)
        return found, cells[inside][first]

    def curved_edges(self, corners: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Like those of a file, for straight parts of some `cells`."""
        middles, bulges, lengths = self._edges(corners, cells)
        curved = np.linalg.norm(bulges, axis=2) > _STRAIGHT * lengths
        return np.stack([middles, bulges], axis=2)[curved]

    def _edges(self, corners: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each edge once it is bent: its chord's middle, its bulge and its chord's length."""
        pairs = _pairs(corners)
        ends, arcs = self(corners, cells)[:, pairs], self(corners[:, pairs].mean(axis=2), cells)
        middles = ends.mean(axis=2)
        return middles, arcs - middles, np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)

    def __call__(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where some `points` of each of the straight `cells` lie in the true body."""
        curved = np.flatnonzero(self.is_curved[cells])
        corners, bulges = self.corners[cells[curved]], self.bulges[cells[curved]]
        shares = _shares(points[curved], corners)
        a, b = _pairs(corners).T
        # In units of half the chord: the place along it, and the arc's bulge and curvature.
        along = (shares[..., a] - shares[..., b]) / np.maximum(
            shares[..., a] + shares[..., b], 1e-9
        )
        bulge = (
            2
            * np.linalg.norm(bulges, axis=2)
            / np.linalg.norm(corners[:, a] - corners[:, b], axis=2)
        )
        bulge = np.minimum(bulge, 0.9)[:, None]
        curvature = 2 * bulge / (1 + bulge**2)
        rise = np.sqrt(np.maximum(1 - (curvature * along) ** 2, 0)) + 1 - curvature * bulge
        weights = 8 * shares[..., a] * shares[..., b] / ((1 + bulge**2) * rise)
        bent = points.copy()
        bent[curved] += weights @ bulges
        return bent


def _shares(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of some points for each cell."""
    inner = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return np.concatenate([1 - inner.sum(axis=2, keepdims=True), inner], axis=2)


def _pairs(corners: np.ndarray) -> np.ndarray:
    return np.array(list(combinations(range(corners.shape[1]), 2)))
