"""Holding the nodes that float in a crack, on which Newton's method can cycle for ever.

Only the residual stiffness places a node whose cells are all broken. But a split makes those cells
1e8 times as stiff once it strays into compression. So such nodes are tied to where they are, ever
more weakly, until the true residual is too small to matter.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import anywhere, highest
from firefrac.assembly.nodes import cell_nodes, node_count, on_cells, summed
from firefrac.errors import ConvergenceError
from firefrac.solvers.newton import Goal, Newton

#: A cell with this damage at every corner holds its nodes less than a tether does.
BROKEN = 0.99
#: The tethers' stiffness in each pass, as a share of the intact one.
SHARES = (1e-4, 1e-4, 1e-4, 1e-5, 1e-5, 1e-5, 1e-6, 1e-6)
#: Their forces may be those of this share, stretched by the largest displacement. That is of the
#: order of what the residual stiffness carries.
SLACK = 3e-8


class Unsettled(ConvergenceError):
    """There is nothing to tether, or that has not helped."""


class Backoff:
    """Tethers slow a solve that needs none, so they come first only for as long as they are due."""

    def __init__(self) -> None:
        self._span = self._left = 0

    def come_first(self) -> bool:
        self._left -= 1
        return self._left >= 0

    def note(self, were_needed: bool) -> None:
        """The outcome of a solve that has started without them."""
        self._span = 2 * self._span + 1 if were_needed else self._span // 2
        self._left = self._span * were_needed


def floating(space: fd.FunctionSpace, damage: fd.Function) -> np.ndarray:
    """Marks the owned entries of a space at the nodes that have only broken cells. Collective."""
    held = np.zeros((node_count(space, ghosts=True), 1))
    held[cell_nodes(space)[on_cells(damage).min(axis=1) < BROKEN]] = 1.0
    return np.repeat(summed(space, held)[:, 0] == 0, space.block_size)


def tethered(
    newton: Newton,
    x: np.ndarray,
    goal: Goal,
    stiffness: np.ndarray,
    is_near: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """The solution from `x`. The `stiffness` is the intact one of the floating entries, else 0.

    `is_near` tells whether the true residual of some values is small.
    """
    comm, loose = goal.test.comm, stiffness > 0
    for share in SHARES if anywhere(comm, loose.any()) else ():
        before, x = x, newton.pulled(x, goal, share * stiffness)
        stretch, size = (highest(comm, abs(v).max(initial=0.0)) for v in ((x - before)[loose], x))
        if (goal.reduction or share * stretch <= SLACK * size) and is_near(x):
            return x
    raise Unsettled
