"""Find the nodes of one list of points in another."""

import numpy as np

from firefrac.errors import InputError
from firefrac.meshes.raw import Block
from firefrac.nearest import search_tree


def renumbering(
    points: np.ndarray, blocks: list[Block], body_points: np.ndarray, body: list[Block]
) -> np.ndarray:
    """Return the number in the body of each point that is a corner of the blocks."""
    dim = min(points.shape[1], body_points.shape[1])
    used, corners = (
        np.unique(np.concatenate([block.corners.ravel() for block in found]))
        for found in (blocks, body)
    )
    if np.array_equal(points[:, :dim], body_points[:, :dim]):
        return np.arange(len(points))
    tolerance = 1e-7 * np.ptp(body_points, axis=0).max()
    distances, nearest = search_tree(body_points[corners, :dim]).query(points[used, :dim], k=2)
    for bad, cause in (
        (distances[:, 0] > tolerance, "which is no node of the mesh"),
        (distances[:, 1] <= tolerance, "where the mesh has two nodes, as along a slit"),
    ):
        if bad.any():
            raise InputError(
                f"Its tags have points of their own, and one is at {points[used][bad][0]}, "
                f"{cause}. Write the tags with the points of the mesh."
            )
    numbers = np.full(len(points), -1)
    numbers[used] = corners[nearest[:, 0]]
    return numbers
