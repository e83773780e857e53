"""The error of the elastic field, by which coarse cells make a body too stiff and too strong.

It is estimated after Zienkiewicz and Zhu: as the energy of the difference between the strain and
its average around each vertex.
"""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import total, write
from firefrac.assembly.vectors import assembly
from firefrac.materials import tensors
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.problem.discretisation import gauss
from firefrac.problem.problem import Problem
from firefrac.problem.regions import Region
from firefrac.problem.variables import Fields

#: By dimension, the error that is allowed as a share of the elastic energy.
ALLOWED = {2: 0.003, 3: 0.025}
#: The least such share of the elastic and the kinetic energy. A smaller one would chase every wave.
WITH_INERTIA = 0.015
#: A refinement aims at this share of that.
AIM = 0.7
#: A body that only moves or expands has strains of the solver's noise. They are below this share of
#: the displacement over the body's size.
NOISE = 1e-5


class Averages:
    """Some `entries` for each model, averaged around each vertex.

    Each region has its own `functions`, since strains and gradients jump between two.
    """

    def __init__(self, regions: Sequence[Region], entries: Callable[[Model], list[Expr]]) -> None:
        grid, vectors = regions[0].grid, [ufl.as_vector([*entries(r.model), 1.0]) for r in regions]
        self._width = len(vectors[0])
        space = grid.shaped(grid.scalars.ufl_element(), (self._width,))
        self.functions, rule = [fd.Function(space) for _ in regions], grid.nodal_rule(grid.scalars)
        self._sums = assembly(
            *(
                region.integrand(ufl.dot(vector, fd.TestFunction(space)), rule)
                * region.measure(rule)
                for region, vector in zip(regions, vectors, strict=True)
            )
        )

    def update(self) -> None:
        for average, sums in zip(self.functions, self._sums(), strict=True):
            rows = sums.reshape(-1, self._width)
            write(average, (rows / np.maximum(rows[:, -1:], 1e-300)).ravel())


class Accuracy:
    def __init__(self, problem: Problem, fields: Fields, inertia: bool) -> None:
        grid, n, u = problem.grid, problem.models[0].rank, fields.displacement
        self._comm, self._n, pairs = grid.comm, grid.dimension, tensors.pairs(n)
        self._allowed = max(ALLOWED[self._n], WITH_INERTIA * inertia)
        self._averages = Averages(
            problem.regions, lambda m: [m.mechanical_strain(u)[ij] for ij in pairs]
        )
        rule = gauss(2) if grid.rule.get("nodal") else grid.rule
        errors = ufl.Form([])
        stored = problem.mass_product(fields.velocity / 2, fields.velocity) if inertia else errors
        noise = tensors.symmetric(n, lambda i, j: NOISE / grid.extent * (i == j == 0))
        ignored = problem.integral(
            lambda m: m.elasticity.linear_energy(noise, m.plane) * ufl.dot(u, u)
        )
        for region, mean in zip(problem.regions, self._averages.functions, strict=True):
            model, e = region.model, region.model.mechanical_strain(u)
            gap = tensors.symmetric(n, lambda *ij, e=e, m=mean: e[ij] - m[pairs.index(ij)])
            error, whole = (
                model.degradation(fields.damage) * model.elasticity.linear_energy(x, model.plane)
                for x in (gap, e)
            )
            errors += region.integral(error * fd.TestFunction(grid.cells), rule)
            stored += region.integral(whole)
        self._energies = assembly(errors, stored, ignored)

    def shrinkage(self, coarse: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether the `coarse` cells' error is too large, and a factor for each cell's size.

        The factors bring it down to the aim with the fewest cells, which all then have one error.
        """
        self._averages.update()
        errors, (stored,), (ignored,) = self._energies()
        errors, allowed = np.abs(errors) * coarse, self._allowed * stored + ignored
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
