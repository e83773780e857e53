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
    corners = np.flatnonzero((cosines < np.cos(TURNS[0] / 2)) & (cosines > np.cos(TURNS[1] / 2)))
    if grid.count(corners >= 0) < 2:
        return None
    growth = scene.damage - scene.start
    highest = np.zeros(len(growth))
    np.maximum.at(highest, scene.nodes, growth[scene.nodes].max(axis=1, keepdims=True))
    # Where the damage has a peak, and no crack has arrived from elsewhere.
    own = growth[corners]
    started = corners[
        (own > max(STARTED, grid.extremes(growth)[1] / 1.05)) & (own >= highest[corners])
    ]
    worst = scene.worst(growth[started], grid.vertices[started])
    if worst is None:
        return None
    return Finding(
        "Damage starts at a blunt corner of the outline. If the corner stands for a curve, such "
        "as a hole or a fillet, that is too early: the mesh does not say that it is round",
        "Read the mesh from its geometry or with second-order cells, or mesh the curve finely.",
        worst[1],
    )
