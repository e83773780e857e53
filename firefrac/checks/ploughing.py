"""A load or a support at a single point, which sinks into a plastic body."""

import numpy as np

from firefrac.assembly.fields import read, total
from firefrac.assembly.nodes import on_cells
from firefrac.checks.scene import Finding, Scene

#: The point has ploughed once the flow at it, beyond that around it, is this share of the motion.
DEPTH = 0.03
#: What is around it lies between these multiples of its cells' size.
AROUND = (2.0, 4.0)


def ploughing(scene: Scene) -> Finding | None:
    """A point can bear only the yield stress over its cells, so the force goes with their size."""
    grid, points = scene.grid, [(c, cells) for c, cells, sharp in scene.contacts if sharp]
    if not (points and any(model.material.plasticity for model in scene.problem.models)):
        return None
    flow = np.linalg.norm(on_cells(scene.fields.plastic), axis=2).mean(axis=1)
    motion = grid.extremes(np.abs(read(scene.fields.displacement)))[1]
    centres = scene.centres(np.arange(len(flow)))
    for condition, cells in points:
        worst = scene.worst(flow[cells], np.column_stack([grid.sizes, centres])[cells])
        if worst is None:
            continue
        own, (size, *place) = worst
        distances = np.linalg.norm(centres - place, axis=1) / size
        ring = ~cells & (distances > AROUND[0]) & (distances < AROUND[1])
        around, count = total(scene.comm, [flow[ring].sum(), ring.sum()])
        if count and own > 3 * around / count and own * size > DEPTH * motion:
            name = type(condition).__name__ if callable(condition.where) else condition
            return Finding(
                f"The support or load {name} acts on a point, and ploughs into the plastic "
                "material. The force is then limited by the cells there, and not by the body",
                "Spread the force over a wider patch, or keep the material around it elastic.",
                place,
            )
    return None
