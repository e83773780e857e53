"""Planes of symmetry: flat parts of the boundary that are held along their normal, and may slide.

A crack on such a plane is half of one, and a free face that goes on in the plane is half a slit.
"""

from dataclasses import dataclass

import numpy as np

from firefrac.assembly.fields import read_local
from firefrac.assembly.nodes import boundary_nodes, node_count, on_boundary, summed
from firefrac.exchange import gathered
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.loading import Loading


@dataclass(frozen=True)
class Mirrors:
    #: For each owned vertex and each axis, whether it lies on a plane across that axis.
    held: np.ndarray
    #: The centres of the planes' facets on all ranks, by axis.
    centres: list[np.ndarray]
    #: The owned vertices at which a free face begins, and the directions away from that face.
    tips: np.ndarray
    directions: np.ndarray
    #: For each axis, whether a plane across it has such a tip on any rank.
    cracked: list[bool]


def find_mirrors(grid: Discretisation, loading: Loading) -> Mirrors:
    """Collective."""
    n, vertices = grid.dimension, boundary_nodes(grid.scalars)
    corners = on_boundary(grid.scalars, grid.cell_vertices)
    extents, centres = np.ptp(corners, axis=1), corners.mean(axis=1)
    flat = extents < 1e-6 * extents.max(axis=1, keepdims=True, initial=0.0)
    fixed = read_local(loading.fixed_mask)[boundary_nodes(grid.displacements)].all(axis=1)
    mirror, free = flat & fixed & ~fixed.all(axis=1, keepdims=True), flat & ~fixed

    sums = np.zeros((node_count(grid.scalars, ghosts=True), n, 2 + n))
    arms = (corners - centres[:, None])[:, :, None] * free[:, None, :, None]
    np.add.at(sums[..., 0], vertices, mirror[:, None])
    np.add.at(sums[..., 1], vertices, free[:, None])
    np.add.at(sums[..., 2:], vertices, arms)
    sums = summed(grid.scalars, sums.reshape(len(sums), n * (2 + n))).reshape(-1, n, 2 + n)
    tips, axes = np.nonzero((sums[..., :2] > 0).all(axis=2))
    away = sums[tips, axes, 2:]
    return Mirrors(
        sums[..., 0] > 0,
        [gathered(grid.comm, centres[column]) for column in mirror.T],
        tips,
        away / (np.linalg.norm(away, axis=1, keepdims=True) + 1e-300),
        [grid.count(axes == axis) > 0 for axis in range(n)],
    )
