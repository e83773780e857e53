"""The tips of slits: vertices at which the boundary turns back on itself."""

from dataclasses import dataclass

import numpy as np

from firefrac.assembly.nodes import boundary_nodes, node_count, on_boundary, summed
from firefrac.problem.discretisation import Discretisation

#: At a tip, the normals of the two faces cancel to this share. It admits notches of up to 23°.
_SHARPNESS = 0.2


@dataclass(frozen=True)
class Tips:
    """The owned `nodes` at tips or, in 3D, on fronts, and the `directions` in which those point."""

    nodes: np.ndarray
    directions: np.ndarray
    #: The boundary's mean normal at every owned node; zero inside the body.
    normals: np.ndarray
    #: Marks the owned nodes at which the boundary is hollow.
    hollow: np.ndarray
    #: The number of tips on all ranks.
    count: int


def find_tips(grid: Discretisation) -> Tips:
    """Collective."""
    n, space, cells = grid.dimension, grid.scalars, grid.cell_vertices
    corners = on_boundary(space, cells)
    inside = on_boundary(space, np.broadcast_to(cells.mean(axis=1, keepdims=True), cells.shape))
    centres = corners.mean(axis=1, keepdims=True)
    arms = corners - centres
    normals = np.linalg.eigh(arms.swapaxes(1, 2) @ arms)[1][:, None, :, 0]
    normals = normals * np.sign(((centres - inside) * normals).sum(axis=2, keepdims=True))
    angles, bisectors = _angles(corners) if n == 3 else (np.ones((len(corners), 2, 1)), _unit(arms))
    sums = np.zeros((node_count(space, ghosts=True), 2 * n + 1))
    parts = np.dstack([angles, angles * normals, angles * bisectors])
    np.add.at(sums, boundary_nodes(space), parts)
    weights, normals, ahead = np.split(summed(space, sums), [1, 1 + n], axis=1)
    normals = normals / np.maximum(weights, 1e-30)
    nodes = np.flatnonzero((weights[:, 0] > 0) & (np.linalg.norm(normals, axis=1) < _SHARPNESS))
    hollow = (ahead * normals).sum(axis=1) < 0
    return Tips(nodes, _unit(ahead[nodes]), normals, hollow, grid.comm.allreduce(len(nodes)))


def _angles(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each corner of some faces: its angle, and the direction in which it points."""
    mates = ([1, 2, 0], [2, 0, 1]) if corners.shape[1] == 3 else ([1, 0, 3, 2], [2, 3, 0, 1])
    a, b = (_unit(corners - corners[:, columns]) for columns in mates)
    return np.arccos(np.clip((a * b).sum(axis=2, keepdims=True), -1, 1)), _unit(a + b)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)
