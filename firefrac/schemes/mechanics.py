"""The internal forces of a step, with viscosity and plastic flow, derived from the densities."""

from typing import Any

import firedrake as fd
import ufl

from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr, is_zero
from firefrac.schemes.step import Step
from firefrac.solvers.fields import Field
from firefrac.solvers.stages import Assemble, Stage
from firefrac.solvers.system import Unknown


class Mechanics:
    """The stiffness is that at `damage`; viscosity and yield stress are those at the old damage.

    If `conserving`, stresses are discrete gradients between the old and the new state. Otherwise
    they are gradients at the new state. A `static` body has no viscosity and does not flow.
    """

    def __init__(self, step: Step, damage: Expr, conserving: bool, static: bool = False) -> None:
        self._step, self._damage, self._conserving, self._static = step, damage, conserving, static
        self._problem = problem = step.problem
        self._stored = {model: self._density(model) for model in problem.models}
        self._nodal_flow = problem.models[0].plastic_gradient and not static
        #: Whether the force is linear in the displacement, and whether its Jacobian is symmetric.
        self.linear = not problem.finite and all(
            self._stored[model].is_quadratic and not self._flows(model) for model in problem.models
        )
        self.symmetric = not self._nodal_flow and (
            self.linear or not (conserving or problem.finite)
        )

    def _density(self, model: Model) -> StrainDensity:
        d = self._damage
        return StrainDensity(
            lambda e: model.stored_energy(e, d, ufl.grad(d)),
            model.size,
            model.elasticity.resolution,
        )

    def _flows(self, model: Model) -> bool:
        return model.material.plasticity is not None and not self._static

    def _between(self, new: Expr, old: Expr) -> Expr:
        return (new + old) / 2 if self._conserving else new

    def _stresses(self, model: Model, new: Expr, old: Expr) -> tuple[Expr, Expr]:
        """The elastic and the viscous stress between two elastic strains."""
        stored, step = self._stored[model], self._step
        elastic = stored.discrete_gradient(new, old) if self._conserving else stored.gradient(new)
        if self._static or model.material.viscosity is None:
            return elastic, ufl.zero(model.size, model.size)
        viscous = StrainDensity(lambda e: model.viscous_potential(e, step.old.damage), model.size)
        return elastic, viscous.gradient((new - old) / step.tau)

    def _strains(self, model: Model, plastic: Expr) -> tuple[Expr, Expr]:
        new, old = self._step.new, self._step.old
        return (
            model.elastic_strain(new.displacement, plastic),
            model.elastic_strain(old.displacement, old.plastic),
        )

    def _strain_change(self, model: Model, direction: Expr) -> Expr:
        u = self._between(self._step.new.displacement, self._step.old.displacement)
        return model.strain_change(ufl.grad(u), ufl.grad(direction))

    def force(self, flowed: bool = False) -> ufl.Form:
        """The internal force. Unless the plastic strain has `flowed`, its flow rule is built in."""
        step, w = self._step, fd.TestFunction(self._step.grid.displacements)

        def density(model: Model) -> Expr:
            plastic = step.new.plastic if flowed else self.plastic(model)
            elastic, viscous = self._stresses(model, *self._strains(model, plastic))
            return tensors.contract(elastic + viscous, self._strain_change(model, w))

        u = self._between(step.new.displacement, step.old.displacement)
        return self._problem.integral(density) + self._problem.second_gradient(u, w)

    def plastic(self, model: Model) -> Expr:
        """The new plastic strain; by a radial return, where it has no gradient term."""
        step, plasticity = self._step, model.material.plasticity
        if plasticity is None or self._static or self._nodal_flow:
            return step.new.plastic
        trial = (
            self._driving_stress(model, step.old.plastic) - plasticity.hardening * step.old.plastic
        )
        shear, rest = model.plastic_basis[-1], ufl.zero(model.size, model.size)
        stiffness = (
            tensors.contract(sum(self._stresses(model, shear, rest), rest), shear)
            + self._between(plasticity.hardening, 0)
            + plasticity.viscosity / step.tau
        )
        excess = _shrink(trial, plasticity.limit(step.old.damage))
        return step.old.plastic + excess / (stiffness + tensors.TINY)

    def _driving_stress(self, model: Model, plastic: Expr) -> Expr:
        elastic, viscous = self._stresses(model, *self._strains(model, plastic))
        return ufl.as_vector([tensors.contract(elastic + viscous, b) for b in model.plastic_basis])

    def flow(self) -> list[Stage]:
        """Store the result of the radial return, once the displacement is known."""
        plastic, grid = self._step.new.plastic, self._step.grid
        if plastic is None or self._nodal_flow:
            return []
        space = plastic.function_space()
        weight, q = (
            grid.constant_field(space, grid.inverse_weights(space))[0],
            fd.TestFunction(space),
        )
        forms = [
            weight * ufl.dot(self.plastic(region.model), q) * region.measure()
            for region in self._problem.regions
            if self._flows(region.model)
        ]
        return [Assemble({plastic: sum(forms, ufl.Form([]))})]

    def flow_unknowns(self) -> list[Unknown]:
        """With a gradient term: the nodal plastic strain, and the stress that resists its flow.

        That stress, as the strain z = stress/2G, is what the yield condition bounds at each node.
        """
        if not self._nodal_flow:
            return []
        step, (region,) = self._step, self._problem.regions
        model, new, old = region.model, step.new.plastic, step.old.plastic
        plasticity: Any = model.material.plasticity
        space = new.function_space()
        z, q, nodal = fd.Function(space), fd.TestFunction(space), step.grid.nodal_rule(space)
        modulus = 2 * model.elasticity.linear_energy(model.plastic_basis[-1], model.plane)
        flow = _shrink(new - old + z, plasticity.limit(step.old.damage) / modulus)
        rule = region.integral(modulus * ufl.dot(new - old - flow, q), nodal)
        drag = plasticity.viscosity * (new - old) / step.tau - self._driving_stress(model, new)
        balance = region.integral(modulus * ufl.dot(z, q), nodal) + region.integral(
            ufl.dot(drag, q) + model.plastic_product(self._between(new, old), q)
        )
        return [Unknown(new, rule, old), Unknown(z, balance, step.grid.constant_field(space))]

    def dissipation(self) -> dict[Field, ufl.Form]:
        """The viscous and the plastic dissipation of the step, for an `Assemble` stage."""
        step, problem = self._step, self._problem

        def viscous(model: Model) -> Expr:
            new, old = self._strains(model, step.new.plastic)
            if model.material.viscosity is None:
                return 0
            return tensors.contract(self._stresses(model, new, old)[1], new - old)

        forms = {step.ledger.add("dissipated_viscous"): problem.integral(viscous)}
        if step.new.plastic is not None:
            change = step.new.plastic - step.old.plastic
            square = ufl.dot(change, change)

            def yielding(model: Model) -> Expr:
                flow = model.material.plasticity
                return flow.limit(step.old.damage) * ufl.sqrt(square + tensors.TINY) if flow else 0

            def creeping(model: Model) -> Expr:
                flow = model.material.plasticity
                return flow.viscosity * square / step.tau if flow else 0

            rule = step.grid.nodal_rule(step.grid.scalars) if self._nodal_flow else None
            plastic = problem.integral(yielding, rule) + problem.integral(creeping)
            forms[step.ledger.add("dissipated_plastic")] = plastic
        return forms

    def stored_work(self) -> ufl.Form:
        """∂E·(Δu, Δπ) at the new state, for the stored energy E.

        At finite strain it also holds the viscous work on the part of Δu that is not strain.
        """
        new, old = self._step.new, self._step.old
        change = new.displacement - old.displacement

        def density(model: Model) -> Expr:
            now, before = self._strains(model, new.plastic)
            elastic, viscous = self._stresses(model, now, before)
            work = tensors.contract(elastic, now - before)
            if model.elasticity.finite:
                excess = self._strain_change(model, change) - (now - before)
                work += tensors.contract(elastic + viscous, excess)
            if self._flows(model):
                work += model.plastic_product(new.plastic, new.plastic - old.plastic)
            return work

        return self._problem.integral(density) + self._problem.second_gradient(
            new.displacement, change
        )


def _shrink(x: Expr, limit: Expr) -> Expr:
    """x, shortened by `limit`; zero if it is shorter than that."""
    if is_zero(limit) or isinstance(limit, ufl.classes.Zero):
        return x
    length = ufl.sqrt(ufl.dot(x, x) + tensors.TINY)
    return ufl.conditional(length > limit, 1 - limit / length, 0) * x
