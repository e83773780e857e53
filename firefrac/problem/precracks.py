"""The damage that makes a pre-crack as long as it was drawn, and lets it carry no load.

The elastic tip of a running crack lies ahead of its broken cells, in a zone that is partly damaged.
So the last stretch of a pre-crack gets the damage of that zone. Every rank works on all the nodes
of the pre-cracks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from firefrac.assembly.nodes import cell_nodes, global_numbers, mean_over_cells, node_count
from firefrac.exchange import gathered
from firefrac.nearest import search_tree
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.mirrors import Mirrors
from firefrac.problem.slits import Tips

#: The damage at the elastic tip of a running crack.
_AT_TIP = 0.3
#: That tip lies further ahead by this share of a cell.
_PER_CELL = 0.3
#: A pre-crack that ends at the tip of a slit is left out within this many lengths ℓ of it.
_CLEARED = 3.0
#: Of two equal sides, the one in this direction is broken. Few meshes have rows across it.
_UP = np.array([0.31, 0.83, 0.47])


@dataclass(frozen=True)
class Boundary:
    """Where the body ends, as a pre-crack meets it."""

    slits: Tips
    mirrors: Mirrors
    #: Whether a fluid presses on the cracks. It acts through their damage, right up to a tip.
    is_wet: bool

    def tips(self, grid: Discretisation) -> np.ndarray:
        """For all ranks, a row with the number of each tip, its point and its direction."""
        nodes = np.append(self.slits.nodes, self.mirrors.tips)
        directions = np.concatenate([self.slits.directions, self.mirrors.directions])
        rows = [global_numbers(grid.scalars)[nodes], grid.vertices[nodes], directions]
        return gathered(grid.comm, np.column_stack(rows))


def as_drawn(
    grid: Discretisation,
    drawn: np.ndarray,
    breakable: np.ndarray,
    ends: Sequence[np.ndarray],
    scales: np.ndarray,
    boundary: Boundary,
) -> tuple[np.ndarray, np.ndarray]:
    """The least damage of each local node, and the points of the tips that stay bare. Collective.

    `drawn` and `breakable` mark local nodes, and `ends` are those of the segments. `scales` has a
    row for each owned cell, with its ℓ and the overhang of its crack.
    """
    n, tips, lower = grid.dimension, boundary.tips(grid), np.zeros(len(drawn))
    if not grid.count(drawn):
        return lower, tips[:, 1 : 1 + n]
    sketch = _Sketch(grid, drawn, breakable, scales, boundary)
    bare = sketch.clear_around(tips, boundary.is_wet)
    sketch.thicken()
    sketch.unhinge()
    places = np.minimum(np.searchsorted(sketch.numbers, sketch.local), len(sketch.numbers) - 1)
    known = sketch.numbers[places] == sketch.local
    lower[known] = sketch.tapered(ends, tips[~bare, 1:])[places[known]]
    return lower, tips[bare, 1 : 1 + n]


class _Sketch:
    """The nodes of the cells that touch a pre-crack."""

    def __init__(
        self,
        grid: Discretisation,
        drawn: np.ndarray,
        breakable: np.ndarray,
        scales: np.ndarray,
        boundary: Boundary,
    ) -> None:
        space, n = grid.scalars, grid.dimension
        cells, self.local = cell_nodes(space), global_numbers(space)
        touching, known = drawn[cells].any(axis=1), np.isfinite(scales[:, :1])
        rows = np.column_stack([np.nan_to_num(scales), grid.sizes * known[:, 0], known])
        means = mean_over_cells(space, rows[:, None])
        own = np.flatnonzero(grid.nodes_of(space, touching)[: node_count(space)])
        columns = [
            self.local[own], drawn[own], breakable[own], boundary.mirrors.held[own].any(axis=1),
            means[own, :-1] / np.maximum(means[own, -1:], 1e-9), grid.vertices[own],
            boundary.slits.normals[own],
        ]  # fmt: skip
        table = gathered(grid.comm, np.column_stack(columns))
        self.numbers = table[:, 0].astype(int)
        self._drawn, self._breakable, self._mirrored = table[:, 1:4].T > 0
        #: The nodes of which all cells are known.
        self._first = self._drawn.copy()
        self._lengths, self._overhangs, self._sizes = table[:, 4:7].T
        self._points, self._normals = table[:, 7 : 7 + n], table[:, 7 + n :]
        self._cells = np.searchsorted(
            self.numbers, gathered(grid.comm, self.local[cells[touching]])
        )
        count = self._cells.shape[1]
        pairs = np.repeat(self._cells, count, axis=1).ravel(), np.tile(self._cells, count).ravel()
        #: Which nodes share a cell.
        self._mates = scipy.sparse.csr_array((np.ones(len(pairs[0]), dtype=bool), pairs))

    def _mates_of(self, node: int) -> np.ndarray:
        return self._mates.indices[self._mates.indptr[node] : self._mates.indptr[node + 1]]

    def clear_around(self, tips: np.ndarray, is_wet: bool) -> np.ndarray:
        """Marks the tips that no pre-crack goes beyond, and leaves their damage to form."""
        n, nodes = self._points.shape[1], np.flatnonzero(self._drawn & (self._lengths > 0))
        met = np.isin(tips[:, 0], self.numbers[nodes])
        if not met.any():
            return ~met
        points, directions = tips[met, 1 : 1 + n], tips[met, 1 + n :]
        lengths, sizes = self._lengths[nodes], self._sizes[nodes]
        distances, nearest = search_tree(points).query(self._points[nodes])
        arms = self._points[nodes] - points[nearest]
        behind = np.maximum(-(arms * directions[nearest]).sum(axis=1), 0)
        ahead = np.where(behind > 0, 0, distances)
        aside = np.sqrt(np.maximum(distances**2 - behind**2, 0)) - 0.3 * behind
        near = distances < np.maximum(_CLEARED * lengths, 2.5 * sizes)
        beyond = near & (np.maximum(ahead, aside) > np.maximum(lengths / 2, 1.5 * sizes))
        passed = np.zeros(len(points), dtype=bool)
        for k in np.flatnonzero(beyond):
            passed |= np.linalg.norm(points - points[nearest[k]], axis=1) <= 2 * sizes[k]
        self._drawn[nodes[near & ~passed[nearest]]] = is_wet
        met[met] = passed
        return ~met

    def thicken(self) -> None:
        """A single row of nodes carries load, so break the cells on one side of it."""
        drawn, n = self._drawn.copy(), self._points.shape[1]
        lonely = drawn.copy()
        lonely[self._cells[drawn[self._cells].all(axis=1)]] = False
        for node in np.flatnonzero(lonely).tolist():
            mates = self._mates_of(node)
            arms = self._points[mates] - self._points[node]
            spreads, axes = np.linalg.eigh(arms[drawn[mates]].T @ arms[drawn[mates]])
            if not spreads[1] > 0.01 * spreads[-1]:
                continue  # it is a point, or a line in a solid
            normal = axes[:, 0] * np.sign(axes[:, 0] @ _UP[:n])
            heights = arms @ normal / np.linalg.norm(arms, axis=1).max()
            sides = [mates[sign * heights > 0.05] for sign in (1, -1)]
            if all(map(len, sides)) or self._mirrored[node]:
                side = max(sides, key=lambda side: len(side) > 0 and self._breakable[side].all())
                self._drawn[side] |= self._breakable[side]

    def unhinge(self) -> None:
        """A node that touches both faces joins them, so break the cells on its smaller side.

        On a plane of symmetry, the support is one of the faces.
        """
        drawn, heights = self._drawn.copy(), self._points @ _UP[: self._points.shape[1]]
        for node in np.flatnonzero(drawn & self._first).tolist():
            mates = self._mates_of(node)
            whole = mates[~drawn[mates]]
            faces = _pieces({k: set(self._mates_of(k).tolist()) for k in whole.tolist()})
            faces.sort(key=lambda f: (not self._breakable[f].all(), len(f), -heights[f].max()))
            if faces and not (self._mirrored[node] and not self._mirrored[whole].any()):
                faces.pop()
            for face in faces:
                self._drawn[face] |= self._breakable[face]

    def tapered(self, ends: Sequence[np.ndarray], slits: np.ndarray) -> np.ndarray:
        """The least damage of each node. `slits` has the tips from which pre-cracks go on."""
        lower, nodes = 1.0 * self._drawn, np.flatnonzero(self._drawn & (self._lengths > 0))
        count, cracks = connected_components(self._mates[nodes][:, nodes])
        for crack in (nodes[cracks == k] for k in range(count)):
            if len(front := self._front(crack, ends, slits)):
                distances = search_tree(front).query(self._points[crack])[0]
                reach = (
                    self._overhangs[crack] * self._lengths[crack] + _PER_CELL * self._sizes[crack]
                )
                # A short crack keeps a broken middle.
                reach = np.minimum(reach, 0.7 * distances.max() or np.inf)
                lower[crack] = np.minimum(_AT_TIP + (1 - _AT_TIP) * distances / reach, 1)
        return lower

    def _front(
        self, crack: np.ndarray, ends: Sequence[np.ndarray], slits: np.ndarray
    ) -> np.ndarray:
        """The points at which a thin crack ends inside the body."""
        points, sizes, front = self._points[crack], self._sizes[crack], []
        tree = search_tree(points)
        for k, close in enumerate(tree.query_ball_point(points, 3 * sizes)):
            arms, node = points[close] - points[k], crack[k]
            if np.linalg.norm(arms.mean(axis=0)) < 0.6 * sizes[k]:
                continue
            for radius in np.array([3, 6]) * self._lengths[node] + 2 * sizes[k]:
                way = _way_out(points[tree.query_ball_point(points[k], radius)] - points[k])
                if way is None or (arms @ way).max() >= 0.4 * sizes[k]:
                    continue
                is_inside = (self._normals[crack[close]] @ way).max() < 0.3
                if is_inside and not self._joins(node, way, slits):
                    front.append(_exact(points[k], ends, 2 * sizes[k]))
                    break
        return np.array(front)

    def _joins(self, node: int, way: np.ndarray, slits: np.ndarray) -> bool:
        """Whether a crack that ends at a node ends at the tip of a slit, or just within it."""
        n, size = len(way), self._sizes[node]
        distances = np.linalg.norm(slits[:, :n] - self._points[node], axis=1)
        reach = self._overhangs[node] * self._lengths[node] * (slits[:, n:] @ way < -0.5)
        return bool((distances < reach + 1.5 * size).any())


def _pieces(mates: dict[int, set[int]]) -> list[list[int]]:
    """The connected parts of a graph of a few nodes."""
    pieces: list[list[int]] = []
    for node, others in mates.items():
        joined = [node, *(k for piece in pieces if others.intersection(piece) for k in piece)]
        pieces = [*(piece for piece in pieces if not others.intersection(piece)), joined]
    return pieces


def _way_out(arms: np.ndarray) -> np.ndarray | None:
    """The direction in which a thin sheet of points ends at the origin; None if it does not."""
    centre, reach = arms.mean(axis=0), np.linalg.norm(arms, axis=1).max()
    normal = np.linalg.eigh((arms - centre).T @ (arms - centre))[1][:, 0]
    way = (centre @ normal) * normal - centre
    if np.ptp(arms @ normal) > reach / 2 or np.linalg.norm(way) < reach / 4:
        return None
    return way / np.linalg.norm(way)


def _exact(point: np.ndarray, ends: Sequence[np.ndarray], reach: float) -> np.ndarray:
    """A segment says where it ends, and its nodes only nearly."""
    for end in ends:
        if np.linalg.norm(point[:2] - end) < reach:
            return np.append(end, point[2:])
    return point
