"""The explicit scheme's stability limit 2/ω_max, by Lanczos iterations on M⁻¹K."""

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.schemes.mechanics import Mechanics
from firefrac.schemes.step import Step
from firefrac.solvers.assembly import assembly
from firefrac.solvers.derivatives import derive
from firefrac.solvers.fields import Watch, read, total, write

ITERATIONS = 40
#: At finite strain, the limit is found again once F has changed by this share in some cell.
DRIFT = 0.02


class StabilityLimit:
    """At small strain K is the intact stiffness. At finite strain it is the present tangent."""

    def __init__(self, step: Step, mass: ufl.Form) -> None:
        self._grid, self._u, self._x = step.grid, step.new.displacement, step.vector()
        self._drift = None
        if step.problem.finite:
            force = Mechanics(step, step.new.damage, conserving=False, static=True).force()
            self._stiffness = assembly(derive(force, self._u, self._x))
            self._reference = step.vector()
            self._drift = assembly(self._drift_form())
        else:
            self._stiffness = assembly(self._intact_force(step))
        self._mass = assembly(mass)
        changing = [self._x, *vars(step.new).values()]
        inputs = [*self._stiffness.inputs, *self._mass.inputs]
        parameters = [f for f in inputs if not any(f is g for g in changing)]
        self._parameters = Watch(parameters, step.grid.comm)
        self._value = 0.0

    def _intact_force(self, step: Step) -> ufl.Form:
        w = fd.TestFunction(self._grid.displacements)

        def density(model: Model) -> Expr:
            energy = StrainDensity(
                lambda e: model.elasticity.linear_energy(e, model.plane), model.size
            )
            stress = energy.gradient(model.strain(ufl.grad(self._x)))
            return tensors.contract(stress, model.strain(ufl.grad(w)))

        return step.problem.integral(density) + step.problem.second_gradient(self._x, w)

    def _drift_form(self) -> ufl.Form:
        grid = self._grid
        F = ufl.Identity(grid.dimension) + ufl.grad(self._reference)
        change = ufl.grad(self._u - self._reference) * ufl.inv(F)
        drifted = ufl.conditional(ufl.inner(change, change) > DRIFT**2, 1.0, 0.0)
        return drifted * ufl.dx(domain=grid.mesh, metadata=grid.rule)

    @no_annotations
    def value(self) -> float:
        if self._parameters.changed() or (self._drift is not None and self._drift()[0][0] > 0):
            self._value = 2 / np.sqrt(self._largest_eigenvalue())
            if self._drift is not None:
                write(self._reference, read(self._u))
        return float(self._value)

    def _largest_eigenvalue(self) -> float:
        comm, scale = self._grid.comm, 1 / np.sqrt(self._mass()[0])
        vector, previous = self._noise(), 0.0
        diagonal: list[float] = []
        beside = [np.sqrt(total(comm, vector @ vector)[0])]
        for _ in range(ITERATIONS):
            vector = vector / beside[-1]
            write(self._x, scale * vector)
            product = scale * self._stiffness()[0] - beside[-1] * previous
            diagonal.append(total(comm, product @ vector)[0])
            vector, previous = product - diagonal[-1] * vector, vector
            beside.append(np.sqrt(total(comm, vector @ vector)[0]))
            if beside[-1] <= 1e-8 * max(diagonal):
                break
        return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:-1], -1))[-1]

    def _noise(self) -> np.ndarray:
        """A rough vector that depends neither on the units nor on the number of ranks."""
        grid = self._grid
        low, high = grid.box
        x = (grid.positions - low) / (high - low)
        phase = (x + x**2) @ [7919.1, 5417.3, 3571.7][: grid.dimension]
        return np.sin(np.outer(phase, [1.0, 1.7, 2.3][: grid.dimension]) + 1).ravel()
