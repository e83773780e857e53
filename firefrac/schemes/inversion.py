"""At finite strain, keep Newton's method from turning a cell inside out, and refuse what it does.

An energy of FᵀF cannot tell an inverted cell from a sound one, so an iterate that leaps the barrier
at J = 0 stays behind it.
"""

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import anywhere, read, write
from firefrac.assembly.nodes import node_count
from firefrac.assembly.vectors import assembly
from firefrac.errors import ConvergenceError
from firefrac.problem.expressions import Slot
from firefrac.problem.problem import Problem
from firefrac.program.stages import Stage

#: One iteration may shrink a cell to this share of its volume.
SHRINKAGE = 0.2
HALVINGS = 30


class Inversion(Stage):
    """As a stage it judges the `displacement`. `restrain` shortens the steps that lead there."""

    def __init__(self, problem: Problem, displacement: fd.Function) -> None:
        self._grid = grid = problem.grid
        self._displacement, self._share = displacement, Slot(0.0)
        self._start, self._end = (fd.Function(grid.displacements) for _ in range(2))
        first = problem.models[0]
        before, after = (
            ufl.det(ufl.Identity(first.rank) + first.gradient(u)) for u in (self._start, self._end)
        )
        crushed = ufl.conditional(after > self._share * before, 0.0, 1.0)
        crushed *= fd.TestFunction(grid.cells)
        self._assembly = assembly(problem.integral(lambda m: crushed if m.elasticity.finite else 0))

    def _crushed(self, start: np.ndarray, end: np.ndarray, share: float) -> np.ndarray | None:
        """Marks the owned cells that keep no more than a share of their volume; None if none do."""
        for field, values in (self._start, start), (self._end, end), (self._share, share):
            write(field, values)
        cells = self._assembly()[0] > 0
        return cells if anywhere(self._grid.comm, cells.any()) else None

    def restrain(self, start: np.ndarray, step: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The step, halved at the nodes of the cells that it would crush; itself if none helps."""
        space, short = self._grid.displacements, step
        for _ in range(HALVINGS):
            if (cells := self._crushed(start, start + short, SHRINKAGE)) is None:
                return short
            nodes = self._grid.nodes_of(space, cells)[: node_count(space)]
            short = np.where(free & np.repeat(nodes, space.block_size), short / 2, short)
        return step

    def forward(self) -> None:
        grid, u = self._grid, read(self._displacement)
        if (inverted := self._crushed(u, u, 0.0)) is None:
            return
        centres = sorted(grid.corners[inverted].mean(axis=1).tolist())
        where = ", ".join(f"{x:.4g}" for x in min(grid.comm.allreduce(centres[:1])))
        raise ConvergenceError(
            f"{grid.count(inverted)} cell(s) would invert, one of them at the reference position "
            f"({where})"
        )
