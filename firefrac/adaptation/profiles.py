"""The error of a temperature or a concentration, whose steep parts coarse cells smear out.

It is estimated as the size of a cell times the difference between the field's gradient and that
gradient's average around each vertex.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from firefrac.adaptation.accuracy import Averages
from firefrac.assembly.fields import anywhere, read
from firefrac.assembly.vectors import assembly
from firefrac.materials import tensors
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr, is_zero
from firefrac.problem.discretisation import gauss
from firefrac.problem.problem import Problem
from firefrac.problem.variables import Fields

#: The error that is allowed, as a share of the change that would start a crack by its expansion.
#: If a parameter reads the field, it is also a share of the field's range.
ALLOWED = 0.02
#: A refinement aims at this share of that.
AIM = 0.3


class Steepness:
    """For the field of some `name`. `drive` gives that of the damage, for a model and a strain."""

    def __init__(
        self, problem: Problem, fields: Fields, name: str, drive: Callable[[Model, Expr], Expr]
    ) -> None:
        self._grid, self._field = grid, field = problem.grid, fields[name]
        regions = [r for r in problem.regions if name in r.model.material.transports]
        self._averages = Averages(regions, lambda _: [*ufl.grad(field)])
        self._weights, self._is_read = np.zeros((2, len(grid.volumes)))
        test, errors = fd.TestFunction(grid.cells), ufl.Form([])
        for region, mean in zip(regions, self._averages.functions, strict=True):
            gap = sum((field.dx(i) - mean[i]) ** 2 for i in range(grid.dimension))
            errors += gap * test * region.measure(gauss(2))
            model, part = region.model, region.model.material.transports[name]
            # Feedback changes a temperature most where the damage has refined the cells anyway.
            self._is_read[region.cells] = region.densities_read(name) and not part.feedback
            if model.crack and not is_zero(part.expansion):
                stretch = tensors.symmetric(model.size, lambda i, j: 1e-6 * (i == j == 0))
                weight = 1e12 * part.expansion**2 * drive(model, stretch)
                self._weights[region.cells] = region.at(region.initial).values(weight)
        self._errors = assembly(errors)

    def shrinkage(self, coarse: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether the error of a `coarse` cell is too large, and a factor for each cell's size."""
        grid = self._grid
        self._averages.update()
        low, high = grid.extremes(read(self._field))
        span = max(high - low, 0.1 * abs(high), 1e-100)
        weights = np.maximum(self._weights, self._is_read / span**2)
        squares = np.abs(self._errors()[0]) / grid.volumes * weights
        errors = coarse * grid.sizes * np.sqrt(squares) / ALLOWED
        factors = np.sqrt(AIM / np.maximum(errors, AIM))
        return anywhere(grid.comm, (errors > 1).any()), factors
