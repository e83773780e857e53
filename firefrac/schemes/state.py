"""The state of a simulation, as users and probes see it."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.materials.parameters import Expr
from firefrac.schemes.step import Step
from firefrac.solvers.functionals import combination, weighted_sum
from firefrac.solvers.tape import Memory


class State:
    """The same object at every step: its Functions are overwritten, so copy what you keep."""

    def __init__(self, step: Step, memory: Memory) -> None:
        self._step, self._memory = step, memory
        self.problem = step.problem
        self.time: float = 0.0
        #: The number of steps taken.
        self.step: int = 0
        self.displacement: fd.Function = step.new.displacement
        self.velocity: fd.Function = step.new.velocity
        #: 0 where intact, 1 where broken.
        self.damage: fd.Function = step.new.damage
        #: The nodal forces that the supports apply to the body.
        self.reaction: fd.Function = step.reaction
        #: Which of this rank's displacement entries are prescribed.
        self.supported: np.ndarray = step.loading.fixed

    @cached_property
    def stress(self) -> Expr:
        """Cauchy's elastic stress, as a UFL expression."""
        return self.problem.stress(self._step.new)

    @cached_property
    def plastic_strain(self) -> Expr | None:
        """A UFL expression to integrate with `problem.dx`; None without plasticity."""
        components = self._step.new.plastic
        models = [model for model in self.problem.models if model.plastic_basis]
        return models[0].plastic_strain(components) if models else None

    def energy(self, column: str) -> float:
        """A column of the ledger. On a tape it can be part of a functional."""
        return combination(self._memory, self._step.ledger.weights(column))

    def weigh(self, function: fd.Function, indices: np.ndarray, weights: Any) -> float:
        """Σ weights·function[indices] over each rank's own flat entries. Collective, and taped."""
        return weighted_sum(function, indices, weights)
