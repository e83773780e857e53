"""Generalised plane strain: one strain along the axis, at which the section bears no force."""

import math
from typing import TYPE_CHECKING

import firedrake as fd

from firefrac.assembly.fields import Number, write
from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.problem.problem import Problem
from firefrac.program.nodal import Entries
from firefrac.program.stages import Assemble, Stage
from firefrac.program.store import Store
from firefrac.solvers.solve import BoundedSolve
from firefrac.solvers.steering import Control, Steering

if TYPE_CHECKING:
    from firefrac.schemes.mechanics import Mechanics
    from firefrac.schemes.step import Step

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

    def steering(self, step: "Step", mechanics: "Mechanics") -> tuple[Stage, Steering]:
        """A stage that comes first, and what makes ∫σ_zz vanish."""
        unit = tensors.symmetric(3, lambda i, j: int(i == j == 2))
        force = step.problem.integral(lambda m: mechanics.final_stress(m)[2, 2])
        typical = step.problem.integral(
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


def balanced(step: "Step", mechanics: "Mechanics", solve: BoundedSolve) -> list[Stage]:
    """The `solve` for the displacement, together with any strain along the axis."""
    if step.axial is None:
        return [solve]
    first, steering = step.axial.steering(step, mechanics)
    return [first, steering.around(solve, solve, None)]


def lost_work(step: "Step", mechanics: "Mechanics") -> list[Stage]:
    """The axial strain has no inertia. If the step starts with a force on it, work is lost."""
    if step.axial is None:
        return []
    new, old = step.new.plastic, step.old.plastic
    change = new[len(new) - 1] - old[len(old) - 1]
    work = step.midway.integral(lambda m: -mechanics.total_stress(m, new)[2, 2] * change)
    return [Assemble({step.ledger.add("numerical"): work})]


def refusal(obstacle: str) -> InputError:
    return InputError(
        f'plane="generalised" finds the strain along the axis in each solve, {obstacle}.'
    )
