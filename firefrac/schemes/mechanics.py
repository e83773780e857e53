"""The internal forces of a step, with viscosity and plastic flow, derived from the densities."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import ufl

from firefrac.assembly.fields import Field
from firefrac.assembly.patch import Confined
from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity
from firefrac.materials.flow import plane_stress_return, radial_return, root, shrink
from firefrac.materials.model import Model
from firefrac.materials.no_tension import NoTension
from firefrac.materials.orthogonal import Orthogonal
from firefrac.materials.parameters import Expr
from firefrac.materials.plasticity import IsotropicHardening
from firefrac.materials.splits import Spectral, StarConvex, VolDev
from firefrac.problem.expressions import uniform_value
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.step import Step
from firefrac.solvers.system import Equation

_FORCES: WeakKeyDictionary[Step, ufl.Form] = WeakKeyDictionary()


def internal_force(step: Step) -> ufl.Form:
    """The elastic force of the new state. Deriving it is slow, so it is kept for each step."""
    if step not in _FORCES:
        elastic = Mechanics(step, step.new.damage, conserving=False, static=True, after=True)
        _FORCES[step] = elastic.force()
    return _FORCES[step]


class Mechanics:
    """The stiffness is that at `damage`; viscosity and yield stress are those at the old damage.

    If `conserving`, stresses are discrete gradients between the old and the new state. Otherwise
    they are gradients at the new state. A `static` body has no viscosity and does not flow,
    and keeps its thickness unless it is `settled`. `after` takes the next step's parameters.
    """

    def __init__(
        self,
        step: Step,
        damage: Expr,
        conserving: bool,
        static: bool = False,
        settled: bool = False,
        after: bool = False,
    ) -> None:
        self._settled = settled
        self._step, self.damage, self._conserving, self._static = step, damage, conserving, static
        self._problem = problem = step.midway if conserving else step.problem
        if after:
            self._problem = problem = step.after
        self._stored = {model: self._density(model) for model in problem.models}
        self._viscous = {model: self._viscous_density(model) for model in problem.models}
        self._returns: dict[Model, Expr] = {}
        self._nodal_flow = problem.models[0].plastic_gradient and not static
        #: Whether the force is linear in the displacement, and whether its Jacobian is symmetric.
        self.linear = not problem.finite and all(
            self._stored[model].is_quadratic and not self._flows(model) for model in problem.models
        )
        self.symmetric = not self._nodal_flow and (
            self.linear or not (conserving or problem.finite)
        )
        #: Whether it is the gradient of an elastic energy that is meant to be convex.
        self.convex = self.symmetric and not (
            problem.finite or any(map(self._flows, problem.models))
        )

    def confined(self) -> Confined | None:
        """Under the usual splits, intact cells are linear but for the residual stiffness."""

        def is_linear(model: Model) -> bool:
            split, viscous = model.material.split, self._viscous[model]
            usual = type(split) in (VolDev, StarConvex, Spectral, NoTension, Orthogonal)
            slight = model.crack and (uniform_value(model.crack.residual_stiffness) or 0) <= 1e-6
            plain = not self._flows(model) and (viscous is None or viscous.is_quadratic)
            return plain and bool(self._stored[model].is_quadratic or (usual and slight))

        step, problem = self._step, self._problem
        if not getattr(self.damage, "mostly_zero", False) or problem.finite or step.axial:
            return None
        if not all(map(is_linear, problem.models)):
            return None
        # An expansion only shifts the strain, and feedback stiffens by a small share.
        carried = [variable.name for variable in problem.variables if variable.transport]
        shifts = [n for n in carried if not any(r.densities_read(n) for r in problem.regions)]
        names = ["displacement", *shifts]
        return Confined(self.damage, [state[n] for state in (step.new, step.old) for n in names])

    def _density(self, model: Model) -> StrainDensity:
        d = self.damage
        return StrainDensity(
            lambda e: model.stored_energy(e, d, ufl.grad(d)),
            model.size,
            model.elasticity.resolution,
        )

    def _viscous_density(self, model: Model) -> StrainDensity | None:
        if self._static or model.material.viscosity is None:
            return None
        d = self._step.old.damage
        density = StrainDensity(lambda e: model.viscous_potential(e, d), model.size)
        if self._flows(model) and not (density.is_quadratic or model.plastic_gradient):
            raise InputError(
                "The plastic flow rule needs a viscous stress that is proportional to the strain "
                "rate. Make the viscous potential quadratic, or leave the plasticity out."
            )
        return density

    def _flows(self, model: Model) -> bool:
        return model.material.plasticity is not None and not self._static

    def _evolves(self, model: Model) -> bool:
        if self._static:
            return self._settled and (model.thickness.follows_split or model.is_generalised)
        return not self._nodal_flow and (self._flows(model) or model.lags > 0)

    def _between(self, new: Expr, old: Expr) -> Expr:
        return (new + old) / 2 if self._conserving else new

    def _stresses(self, model: Model, new: Expr, old: Expr) -> tuple[Expr, Expr]:
        """The elastic and the viscous stress between two elastic strains."""
        stored, step = self._stored[model], self._step
        elastic = stored.discrete_gradient(new, old) if self._conserving else stored.gradient(new)
        if (viscous := self._viscous[model]) is None:
            return elastic, ufl.zero(model.size, model.size)
        return elastic, viscous.gradient((new - old) / step.tau)

    def _strains(self, model: Model, plastic: Expr) -> tuple[Expr, Expr]:
        new, old = self._step.new, self._step.old
        return (
            model.elastic_strain(new.displacement, plastic),
            model.elastic_strain(old.displacement, old.plastic),
        )

    def _strain_change(self, model: Model, direction: Expr) -> Expr:
        u = self._between(self._step.new.displacement, self._step.old.displacement)
        return model.strain_change(model.gradient(u), model.gradient(direction))

    def force(self, flowed: bool = False) -> ufl.Form:
        """The internal force. Unless the plastic strain has `flowed`, its flow rule is built in."""
        step, w = self._step, fd.TestFunction(self._step.grid.displacements)

        def density(model: Model) -> Expr:
            plastic = step.new.plastic if flowed else self.plastic(model)
            elastic, viscous = self._stresses(model, *self._strains(model, plastic))
            stress = elastic + viscous + self._adiabatic(model)
            return tensors.contract(stress, self._strain_change(model, w))

        u = self._between(step.new.displacement, step.old.displacement)
        return self._problem.integral(density) + self._problem.second_gradient(u, w)

    def _adiabatic(self, model: Model) -> Expr:
        """The stress of half the change of temperature that the step's own strain will cause.

        A conserving step has the old temperature, whose lag alone would feed waves from the heat.
        """
        if not (self._conserving and model.expansion.cools):
            return ufl.zero(model.size, model.size)
        stress = StrainDensity(model.adiabatic_energy, model.size).gradient(self._increment(model))
        return model.degradation(self.damage) ** 2 / 2 * stress

    def _increment(self, model: Model) -> Expr:
        change = self._step.new.displacement - self._step.old.displacement
        return model.strain(model.gradient(change))

    def adiabatic_work(self) -> ufl.Form:
        """The work of that stress, which the heat receives."""
        return self._problem.integral(
            lambda m: ufl.inner(self._adiabatic(m), self._increment(m)) if self._conserving else 0
        )

    def plastic(self, model: Model) -> Expr:
        """The new inelastic state; by a return mapping, where it has no gradient term."""
        if not self._evolves(model):
            return self._step.new.plastic
        if model not in self._returns:
            change = self._return(model) if self._flows(model) else []
            self._returns[model] = self._moved(model, change)
        return self._returns[model]

    def _moved(self, model: Model, change: Any) -> Expr:
        """The old state after a `change` of its plastic strain, with the lag that σ_zz = 0 asks."""
        old = self._step.old.plastic
        entries = [x + change[k] if k < len(change) else x for k, x in enumerate(old)]
        if self._step.axial:
            return ufl.as_vector([*entries[:-1], self._step.axial.strain])
        if not model.lags:
            return ufl.as_vector(entries)
        kept, lags = entries[: -model.lags], ufl.as_vector(entries[-model.lags :])
        if model.thickness.follows_split:
            lag = root(lambda x: self._across(model, ufl.as_vector([*kept, x]))[0], lags[0])
            return ufl.as_vector([*kept, lag])
        directions = model.thickness.directions
        stiffness = [[self._stiffness(model, a, b) for b in directions] for a in directions]
        lags = lags - tensors.solve(stiffness, self._across(model, ufl.as_vector(entries)))
        return ufl.as_vector([*kept, *lags])

    def _across(self, model: Model, plastic: Expr) -> list[Expr]:
        """The stresses that plane stress makes zero."""
        stress = self.total_stress(model, plastic)
        return [tensors.contract(stress, direction) for direction in model.thickness.directions]

    def final_stress(self, model: Model) -> Expr:
        """The stress at the end of the step, even where the force takes its mean over the step."""
        new, old = self._strains(model, self.plastic(model))
        return self._stored[model].gradient(new) + self._stresses(model, new, old)[1]

    def _return(self, model: Model) -> Expr:
        step, old = self._step, self._step.old.plastic
        plasticity: Any = model.material.plasticity
        own = self._between(plasticity.hardening, 0) + plasticity.viscosity / step.tau
        shear = model.flow_directions[-1]
        stiffness = self._stiffness(model, shear, shear) + own
        limit = partial(self._limit, model)

        def drive(plastic: Expr) -> Expr:
            return self._driving_stress(model, plastic) - plasticity.hardening * model.flow(old)

        if model.plane != "stress":
            return radial_return(drive(self._moved(model, [])), stiffness, limit)
        return plane_stress_return(
            drive(old),
            stiffness,
            lambda x: drive(self._moved(model, [0, x, 0]))[1] - own * x,
            limit,
            self._stored[model].is_quadratic,
        )

    def _limit(self, model: Model, flowed: Expr) -> Expr:
        return model.yield_limit(self._step.old.damage, self._between(flowed, 0))

    def _stiffness(self, model: Model, along: Expr, strain: Expr) -> Expr:
        """The step's stress `along` a direction, for a unit `strain` in which it is linear."""
        rest = ufl.zero(model.size, model.size)
        return tensors.contract(sum(self._stresses(model, strain, rest), rest), along)

    def total_stress(self, model: Model, plastic: Expr) -> Expr:
        elastic, viscous = self._stresses(model, *self._strains(model, plastic))
        return elastic + viscous

    def _driving_stress(self, model: Model, plastic: Expr) -> Expr:
        stress = self.total_stress(model, plastic)
        return ufl.as_vector([tensors.contract(stress, b) for b in model.flow_directions])

    def flow(self, into: fd.Function | None = None) -> list[Stage]:
        """Store the result of the return mapping, once the displacement is known."""
        plastic, grid = self._step.new.plastic if into is None else into, self._step.grid
        if plastic is None or self._nodal_flow:
            return []
        q = grid.sampler(plastic.function_space())
        forms = [
            ufl.dot(region.integrand(self.plastic(region.model)), q) * region.measure()
            for region in self._problem.regions
            if self._evolves(region.model)
        ]
        return [Assemble({plastic: sum(forms, ufl.Form([]))})]

    def flow_equations(self) -> list[Equation]:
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
        modulus = 2 * model.elasticity.linear_energy(model.flow_directions[-1], model.plane)
        change, tried = model.flow(new - old), model.flow(new - old + z)
        flow = change - shrink(tried, plasticity.limit(step.old.damage) / modulus)
        drag = plasticity.viscosity * change / step.tau - self._driving_stress(model, new)
        if model.lags:  # nothing resists the lag, so its equation is σ_zz = 0
            flow = ufl.as_vector([*flow, -z[len(z) - 1]])
            drag = ufl.as_vector([*drag, *self._across(model, new)])
        rule = region.integral(modulus * ufl.dot(flow, q), nodal)
        resisting = step.grid.vertex_scale * modulus * ufl.dot(z, q)
        balance = region.integral(resisting, nodal) + region.integral(
            ufl.dot(drag, q) + model.plastic_product(self._between(new, old), q)
        )
        split, zero = step.variables["plastic"].split, step.grid.constant_field(space)
        return [Equation(new, rule, old, split=split), Equation(z, balance, zero, split=split)]

    def _flow_square(self, model: Model) -> Expr:
        change = model.flow(self._step.new.plastic - self._step.old.plastic)
        return ufl.dot(change, change)

    def dissipation(self) -> dict[Field, ufl.Form]:
        """The viscous and the plastic dissipation of the step, for an `Assemble` stage."""
        step, problem, grid = self._step, self._problem, self._step.grid

        def viscous(model: Model) -> Expr:
            new, old = self._strains(model, step.new.plastic)
            if model.material.viscosity is None:
                return 0
            return tensors.contract(self._stresses(model, new, old)[1], new - old)

        forms = {step.ledger.add("dissipated_viscous"): problem.integral(viscous)}
        if any(map(self._flows, problem.models)):

            def yielding(model: Model) -> Expr:
                if model.material.plasticity is None:
                    return 0
                size = ufl.sqrt(self._flow_square(model) + tensors.TINY)
                scale = grid.vertex_scale if self._nodal_flow else 1
                return self._limit(model, size) * scale * size

            def creeping(model: Model) -> Expr:
                flow = model.material.plasticity
                return flow.viscosity * self._flow_square(model) / step.tau if flow else 0

            rule = grid.nodal_rule(grid.scalars) if self._nodal_flow else None
            plastic = problem.integral(yielding, rule) + problem.integral(creeping)
            forms[step.ledger.add("dissipated_plastic")] = plastic
        return forms

    def lag(self) -> ufl.Form:
        """What the flow dissipates more at the new yield stress than by the trapezoidal rule."""

        def density(model: Model) -> Expr:
            if not isinstance(model.material.plasticity, IsotropicHardening):
                return 0
            size = ufl.sqrt(self._flow_square(model) + tensors.TINY)
            return (self._limit(model, size) - self._limit(model, 0)) * size / 2

        return self._problem.integral(density)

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

    def flow_work(self) -> ufl.Form:
        """∂E/∂π·Δπ at the new state: its part from the plastic strain alone."""
        new, old = self._step.new.plastic, self._step.old.plastic

        def density(model: Model) -> Expr:
            if not self._flows(model):
                return 0
            stress = self._stresses(model, *self._strains(model, new))[0]
            flowed = model.inelastic_strain(new - old)
            return model.plastic_product(new, new - old) - tensors.contract(stress, flowed)

        return self._problem.integral(density)
