"""Damage conditions, as bounds on the nodal damage."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from firefrac.assembly.nodes import cell_nodes, node_count
from firefrac.errors import InputError
from firefrac.problem.conditions import Intact, Precrack
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.places import locate

#: From the local nodes that are drawn and breakable, and the ends of segments, to the least damage.
Adjust = Callable[[np.ndarray, np.ndarray, Sequence[np.ndarray]], np.ndarray]


class DamageBounds:
    """`lower` is 1 on pre-cracks. `upper` is 0 where the body stays intact, and 1 elsewhere.

    `breakable` marks the owned cells whose material has a crack model.
    """

    def __init__(
        self,
        grid: Discretisation,
        conditions: Sequence[Precrack | Intact],
        breakable: np.ndarray,
        adjust: Adjust | None = None,
    ) -> None:
        self._grid = grid
        reached = grid.nodes_of(grid.scalars, breakable)
        lower, upper = np.zeros_like(reached), reached.copy()
        for condition in conditions:
            if isinstance(condition, Precrack):
                lower |= self._precrack(condition)
            else:
                upper &= ~self._marked(condition.where)
        if grid.count(lower & ~reached):
            raise InputError("A Precrack lies in a material without a crack model. Give it one.")
        if grid.count(lower & ~upper):
            raise InputError("A Precrack and an Intact condition share nodes. Move one of them.")
        precracks = [condition for condition in conditions if isinstance(condition, Precrack)]
        self.has_precrack = bool(precracks)
        #: Marks the local nodes of the pre-cracks as they were drawn.
        self.drawn = lower
        if adjust:
            lower = adjust(
                lower, upper, [x for c in precracks if c.end is not None for x in segment(c)]
            )
        self.lower = grid.constant_field(grid.scalars, lower)
        self.upper = grid.constant_field(grid.scalars, upper)
        #: 1 at the nodes that no breakable cell touches, if there are any.
        self.void = grid.constant_field(grid.scalars, ~reached) if grid.count(~reached) else None

    def _marked(self, where: Any) -> np.ndarray:
        space = self._grid.scalars
        marks = np.zeros(node_count(space, ghosts=True), dtype=bool)
        marks[locate(self._grid.mesh, where).nodes(space)] = True
        return marks

    def _precrack(self, condition: Precrack) -> np.ndarray:
        if condition.end is None:
            return self._marked(condition.where)
        start, end = segment(condition)
        length = np.linalg.norm(end - start)
        along = (end - start) / length
        points, cells = self._grid.vertices[:, :2] - start, cell_nodes(self._grid.scalars)
        # A segment along a mesh line takes the cells on its left, or on the boundary the only ones.
        height, middle = points @ [-along[1], along[0]] / length, (points @ along)[cells].mean(1)
        within = (middle > 0) & (middle < length)
        for level in (1e-9, -1e-9):
            crossed = within & (height < level)[cells].any(1) & (height > level)[cells].any(1)
            if self._grid.count(crossed):
                return self._grid.nodes_of(self._grid.scalars, crossed)
        raise InputError(f"{condition} selects nothing: it crosses no cell. Check the units.")


def segment(condition: Precrack) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of a pre-crack that is given by them."""
    try:
        start, end = np.array([condition.where, condition.end], dtype=float).reshape(2, 2)
    except (TypeError, ValueError):
        raise InputError(f"{condition} needs two points (x, y), or one place.") from None
    if not np.linalg.norm(end - start) > 0:
        raise InputError(f"{condition} has no length.")
    return start, end
