"""The error of the elastic field, by which coarse cells make a body too stiff and too strong.

It is estimated after Zienkiewicz and Zhu: as the energy of the difference between the strain and
its average around each vertex.
"""

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import total, write
from firefrac.assembly.vectors import assembly
from firefrac.materials import tensors
from firefrac.problem.discretisation import gauss
from firefrac.problem.problem import Problem
from firefrac.problem.variables import Fields

#: By dimension, the error that is allowed as a share of the stored energy.
ALLOWED = {2: 0.002, 3: 0.05}
#: A refinement aims at this share of that.
AIM = 0.7


class Accuracy:
    """For linear elements. Each region has its own averages, since strains jump between two."""

    def __init__(self, problem: Problem, fields: Fields) -> None:
        grid, n, d = problem.grid, problem.models[0].rank, fields.damage
        self._comm, self._n, pairs = grid.comm, grid.dimension, tensors.pairs(n)
        space = grid.shaped(grid.scalars.ufl_element(), (len(pairs) + 1,))
        rule = gauss(2) if grid.rule.get("nodal") else grid.rule
        self._averages, sums = [fd.Function(space) for _ in problem.regions], []
        errors = stored = ufl.Form([])
        for region, mean in zip(problem.regions, self._averages, strict=True):
            model = region.model
            e = model.mechanical_strain(fields.displacement)
            entries = ufl.as_vector([*(e[ij] for ij in pairs), 1.0])
            sums.append(region.integral(ufl.dot(entries, fd.TestFunction(space))))
            gap = tensors.symmetric(n, lambda *ij, e=e, m=mean: e[ij] - m[pairs.index(ij)])
            error, whole = (model.elasticity.linear_energy(x, model.plane) for x in (gap, e))
            errors += region.integral(error * fd.TestFunction(grid.cells), rule)
            cracks = model.damage_energy(
                model.strain(model.gradient(fields.displacement)), d, ufl.grad(d)
            )
            stored += region.integral(model.degradation(d) * whole + cracks)
        self._sums, self._energies = assembly(*sums), assembly(errors, stored)
        self._width = len(pairs) + 1

    def shrinkage(self, coarse: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether the `coarse` cells' error is too large, and a factor for each cell's size.

        The factors bring it down to the aim with the fewest cells, which all then have one error.
        """
        for average, sums in zip(self._averages, self._sums(), strict=True):
            rows = sums.reshape(-1, self._width)
            write(average, (rows / np.maximum(rows[:, -1:], 1e-300)).ravel())
        errors, (stored,) = self._energies()
        errors, allowed = np.abs(errors) * coarse, ALLOWED[self._n] * stored
        factors, error = np.ones(len(errors)), total(self._comm, errors.sum())[0]
        too_large, each = bool(error > allowed > 0), allowed
        while error > AIM * allowed > 0:
            each *= 0.7
            factors = (each / np.maximum(errors, each)) ** (1 / (self._n + 2))
            error = total(self._comm, errors @ factors**2)[0]
        # Halving overshoots, so round to the nearest size; but the worst cell is always cut.
        worst = errors >= max(self._comm.allgather(errors.max(initial=0.0)))
        rounded = factors * 2 ** (0.5 / self._n)
        return too_large, np.where(worst & too_large, np.minimum(rounded, 0.99), rounded)
