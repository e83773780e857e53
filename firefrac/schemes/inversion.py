"""At finite strain, refuse a step that turns a cell inside out."""

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import anywhere
from firefrac.assembly.vectors import assembly
from firefrac.errors import ConvergenceError
from firefrac.program.stages import Stage
from firefrac.schemes.step import Step


def inversion_guard(step: Step) -> list[Stage]:
    return [_Guard(step)] if step.problem.finite else []


class _Guard(Stage):
    def __init__(self, step: Step) -> None:
        self._grid = grid = step.grid
        first = step.problem.models[0]
        J = ufl.det(ufl.Identity(first.rank) + first.gradient(step.new.displacement))
        inverted = ufl.conditional(J > 0, 0.0, 1.0) * fd.TestFunction(grid.cells)
        self._inverted = assembly(
            step.problem.integral(lambda model: inverted if model.elasticity.finite else 0)
        )

    def forward(self) -> None:
        grid, (inverted,) = self._grid, self._inverted()
        if not anywhere(grid.comm, inverted.any()):
            return
        centres = np.concatenate(grid.comm.allgather(grid.corners[inverted > 0].mean(axis=1)))
        where = ", ".join(f"{x:.4g}" for x in min(centres.tolist()))
        raise ConvergenceError(
            f"{len(centres)} cell(s) would invert, one of them at the reference position ({where})"
        )
