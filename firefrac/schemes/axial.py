"""Generalised plane strain: one strain along the axis, at which the section bears no force."""

import math

import firedrake as fd

from firefrac.assembly.fields import Number, write
from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.parameters import Expr
from firefrac.problem.problem import Problem
from firefrac.program.nodal import Entries
from firefrac.program.stages import Assemble, Stage
from firefrac.program.store import Store
from firefrac.solvers.steering import Control, Steering

#: The force is found to rounding, relative to that of this strain.
_TYPICAL = 1e-3


class Axial:
    """The `strain` is found with the displacement, and then kept in the inelastic state."""

    def __init__(self, problem: Problem, store: Store, entries: Entries) -> None:
        self._number = Number()
        store.add("axial_strain", self._number)
        self.strain = fd.Function(problem.grid.cells)
        write(ones := problem.grid.constant_field(problem.grid.cells), 1.0)
        self._spread = entries.assign({self.strain: math.prod(entries(self._number, ones))})

    def steering(self, problem: Problem, force: Expr) -> tuple[Stage, Steering]:
        """A stage that comes first, and what makes the form `force` vanish."""
        unit = tensors.symmetric(3, lambda i, j: int(i == j == 2))
        typical = problem.integral(
            lambda m: 2 * _TYPICAL * m.elasticity.linear_energy(unit, m.plane)
        )
        reading, target = Number(), Number()
        control = Control(
            Assemble({reading: force + typical}),
            reading,
            target,
            False,
            lambda: math.inf,
            lambda: float(target) / _TYPICAL,
        )
        return Assemble({target: typical}), Steering(self._number, [self._spread], control, False)


def refusal(obstacle: str) -> InputError:
    return InputError(
        f'plane="generalised" finds the strain along the axis in each solve, {obstacle}.'
    )
