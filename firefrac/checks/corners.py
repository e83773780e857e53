"""Damage at the corners of a polygon that stands for a curve."""

import numpy as np

from firefrac.checks.scene import Finding, Scene

#: The boundary turns by between these angles at such a corner.
TURNS = np.radians([12.0, 50.0])
#: The damage from which a corner has begun to fail.
STARTED = 0.01


def polygon_corner(scene: Scene) -> Finding | None:
    """An adaptive mesh resolves the infinite stress at each corner that points into the body."""
    problem, grid = scene.problem, scene.grid
    if not (problem.adapt and problem.corrections):
        return None
    cosines = np.linalg.norm(problem.tips.normals, axis=1)
    blunt = (cosines < np.cos(TURNS[0] / 2)) & (cosines > np.cos(TURNS[1] / 2))
    corners = np.flatnonzero(blunt & problem.tips.hollow)
    if not grid.count(corners >= 0):
        return None
    growth = scene.damage - scene.start
    # `AT2` has a little damage everywhere, so that of a corner must be among the highest.
    started = corners[growth[corners] > max(STARTED, grid.extremes(growth)[1] / 3)]
    worst = scene.worst(growth[started], grid.vertices[started])
    if worst is None:
        return None
    return Finding(
        "Damage starts at a blunt corner of the outline. If the corner stands for a curve, such "
        "as a hole or a fillet, that is too early: the mesh does not say that it is round",
        "Read the mesh from its geometry or with second-order cells, or mesh the curve finely.",
        worst[1],
    )
