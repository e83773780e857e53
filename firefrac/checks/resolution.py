"""A crack in cells that are too coarse for its length scale."""

import numpy as np

from firefrac.checks.scene import Finding, Scene, fitted_slopes

#: The widest cell across a crack, in ℓ. A cell's diagonal counts, so this admits sides of about ℓ.
WIDEST = 1.5
#: A cell lies across the crack if the damage changes by this much within it.
FLANK = 0.2


def coarse_cells(scene: Scene, fresh: np.ndarray) -> Finding | None:
    """Judge the cells at the nodes that have just cracked. A cell may be long along the crack."""
    cells, lengths = scene.cells_at(fresh), scene.lengths
    damage = scene.damage[scene.nodes[cells]]
    flank = (np.ptp(damage, axis=1) > FLANK) & np.isfinite(lengths[cells])
    cells, damage = cells[flank], damage[flank]
    corners = scene.grid.vertices[scene.nodes[cells]]
    slopes = fitted_slopes(corners, damage[..., None])
    across = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
    widths = np.ptp(corners @ across, axis=1)[:, 0] / lengths[cells]
    worst = scene.worst(widths, scene.centres(cells))
    if worst is None or worst[0] <= WIDEST:
        return None
    return Finding(
        f"A crack has run into cells that are too coarse for its length ℓ: one is {worst[0]:.2g}ℓ "
        "across. They make it too tough, and can stop or steer it",
        "Refine the mesh there to h ≤ ℓ/2, or take a larger length.",
        worst[1],
    )
