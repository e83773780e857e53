"""Without inertia, refuse a step in which only the residual stiffness carries the loads."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firefrac.errors import Collapse
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.schemes.step import Step
from firefrac.solvers.assembly import Assembly, assembly
from firefrac.solvers.fields import read, total
from firefrac.solvers.stages import Stage

#: Material is spent if it holds at most this share of the energy that it would hold intact.
SPENT = 0.011
#: The body must move this many times as far as its supports, or it is they that open the crack.
AMPLIFICATION = 3.0


def collapse_guard(step: Step) -> list[Stage]:
    """It reads the elastic energy, so it comes after that."""
    return [_Guard(step)] if step.problem.has_damage and step.loading.has_loads else []


class _Guard(Stage):
    def __init__(self, step: Step) -> None:
        self._step, self._comm = step, step.grid.comm

    def forward(self) -> None:
        energy = float(self._step.ledger.new["elastic"])
        if not self._loads_move_it(energy):
            return
        (spent,) = self._spent()
        if total(self._comm, spent.sum())[0] > energy / 2:
            centres, spent = self._step.grid.corners.mean(axis=1)[spent > 0], spent[spent > 0]
            *moment, weight = total(self._comm, [*(spent @ centres), spent.sum()])
            distances = np.linalg.norm(centres - np.divide(moment, weight), axis=1)
            nearest = sorted(zip(distances.tolist(), centres.tolist(), strict=True))[:1]
            _, place = min(self._comm.allreduce(nearest))
            raise Collapse("only broken material is left to carry the loads", place)

    def _loads_move_it(self, energy: float) -> bool:
        step, fixed = self._step, self._step.loading.fixed
        u = read(step.new.displacement)
        change = u - read(step.old.displacement)
        values = (read(step.new.damage), u, change, u[fixed], change[fixed])
        largest = np.array([np.abs(v).max(initial=0) for v in values])
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        if largest[0] < 0.9 or not (largest[1:3] > AMPLIFICATION * largest[3:]).any():
            return False
        return bool(total(self._comm, read(step.load) @ u)[0] > energy / 2 > 0)

    @cached_property
    def _spent(self) -> Assembly:
        """The energy of spent material, in each cell."""
        step, new = self._step, self._step.new

        def density(model: Model) -> Expr:
            if model.crack is None:
                return 0
            strain = model.elastic_strain(new.displacement, new.plastic)
            now, intact, broken = (
                model.elastic_energy(strain, ufl.as_ufl(d)) for d in (new.damage, 0.0, 1.0)
            )
            limit = ufl.min_value(3 * broken + 1e-6 * intact, SPENT * intact)
            return ufl.conditional(now < limit, now, 0) * fd.TestFunction(step.grid.cells)

        return assembly(step.problem.integral(density))
