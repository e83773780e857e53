"""What the mechanical state gives to the heat."""

from collections.abc import Iterable, Mapping

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from firefrac.assembly.derivatives import derive
from firefrac.assembly.fields import Field
from firefrac.assembly.vectors import spread
from firefrac.problem.variables import Fields, StateVariable
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.step import Step


class Feedback:
    """The thermal energy is w = cθ - θ ∂E/∂θ, for the stored energy E. Conduction aside,

    Δw = the step's dissipation - the work that the temperature does on E.

    So cΔθ = `known` + `unknown` at each node. The first is a vector, and the second a form that
    holds the new temperature. `falls` are those of `Transfers`.
    """

    def __init__(
        self,
        step: Step,
        variable: StateVariable,
        falls: Mapping[str, ufl.Form],
        dissipation: Iterable[ufl.Form],
    ) -> None:
        assert variable.transport is not None
        self._step, self._name, self._part = step, variable.name, variable.transport
        new, nothing = step.new[variable.name], ufl.Form([])
        reached = step.felt | {variable.name: new}
        self._latent = self._slope(step.old, step.old) - self._slope(step.new, reached)
        gains = falls.get(self._part.work, nothing) - self._latent + sum(dissipation, nothing)
        integrals = spread(gains, fd.TestFunction(variable.space)).integrals()
        self.unknown, self._known = (
            ufl.Form([i for i in integrals if (new in extract_coefficients(i)) == holds])
            for holds in (True, False)
        )
        self.known, self._assembled = fd.Function(variable.space), fd.Function(variable.space)

    def _slope(self, fields: Fields, state: Mapping[str, Field]) -> ufl.Form:
        """θ ∂E/∂θ."""
        step, value = self._step, state[self._name]
        energy = step.potential(fields.damage, step.problem.at(state), fields)
        slope = derive(energy, value, value)
        return slope if slope.empty() else expand_derivatives(slope)

    def stages(self) -> list[Stage]:
        step = self._step
        parts = step.entries(self._assembled, *step.nodal_dissipation)
        return [
            Assemble({self._assembled: self._known}),
            step.entries.assign({self.known: sum(parts)}),
        ]

    def booked(self) -> dict[Field, ufl.Form]:
        """The part of Δw that is not cΔθ, for an `Assemble` stage."""
        return {self._step.ledger.add(f"{self._part.amount}_gained"): self._latent}
