"""A body's total energies and its stress, put together from those of its regions."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import ufl

from firefrac.errors import InputError
from firefrac.materials.cracks import PhaseField
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.materials.tensors import TINY
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.regions import Region
from firefrac.problem.variables import Fields, Symbols


class Totals:
    """The base of `Problem`."""

    grid: Discretisation
    regions: list[Region]
    symbols: Symbols
    _second_gradient: Callable[[Expr, Expr], ufl.Form]

    def at(self, fields: Mapping[str, Expr]) -> Self:
        """The problem whose materials read these values of the state, and not the initial ones."""
        state = {symbol: fields[name] for name, symbol in self.symbols.old.items()}
        other = copy(self)
        other.regions = [region.at(state) for region in self.regions]
        return other

    def second_gradient(self, a: Expr, b: Expr) -> ufl.Form:
        """The bilinear form of the second-gradient energy; empty if there is none."""
        form = self._second_gradient(a, b)
        return form if form.empty() else self.regions[0].resolved(form)

    def integral(self, density: Callable[[Model], Expr], rule: Any = None) -> ufl.Form:
        """The integral over the body of a density that depends on the region's model."""
        return sum((r.integral(density(r.model), rule) for r in self.regions), ufl.Form([]))

    def mass_product(self, a: Expr, b: Expr, rule: Any = None) -> ufl.Form:
        """∫ρ a·b."""
        for region in self.regions:
            if region.model.material.density is None:
                raise InputError(
                    f"{region.label}The material has no density, which a dynamic scheme needs. "
                    "Give Material(density=...), or use ff.QuasiStatic."
                )
        return self.integral(
            lambda m: m.material.density * ufl.dot(a, b), rule or self.grid.mass_rule
        )

    def elastic_energy(self, u: Expr, d: Expr, plastic: Expr) -> ufl.Form:
        """What the deformation stores, hardening and second gradients included."""
        return self.integral(
            lambda m: (
                m.elastic_energy(m.elastic_strain(u, plastic), d)
                + m.plastic_product(plastic, plastic) / 2
            )
        ) + self.second_gradient(u / 2, u)

    def fracture_energy(self, u: Expr, d: Expr) -> ufl.Form:
        return self.integral(lambda m: m.damage_energy(m.strain(m.gradient(u)), d, ufl.grad(d)))

    def crack_density(self, damage: Expr) -> ufl.Form:
        """Integrates to the length of the phase-field cracks in a plane, and else to their area."""
        gradient = ufl.grad(damage)

        def density(model: Any) -> Expr:
            if (crack := model.crack).is_isotropic:
                corrected = model.corrected_gradient(damage, gradient)
                return crack.density(damage, crack.squared_gradient(corrected))
            # This one does not depend on the crack's width, which changes with its direction.
            mean = self.grid.cell_mean(damage)
            return (
                2 / crack.c_w * ufl.sqrt(abs(crack.w(mean)) * ufl.inner(gradient, gradient) + TINY)
            )

        cracked = [r for r in self.regions if isinstance(r.model.crack, PhaseField)]
        if not cracked:
            raise InputError("A crack length needs a phase-field crack: AT1, AT2 or Cohesive.")
        girth = self.grid.girth()
        forms = [r.integrand(girth * density(r.model)) * r.measure() for r in cracked]
        return sum(forms, ufl.Form([]))

    def crack_volume(self, u: Expr, d: Expr) -> ufl.Form:
        """-∫u·∇d, which tends to the integral of the opening over the cracks."""
        if not any(region.model.crack for region in self.regions):
            raise InputError("A crack volume needs a material with a crack model.")
        return self.integral(lambda _: -ufl.dot(u, ufl.grad(d)))

    def piecewise(self, value: Callable[[Model], Expr]) -> Expr:
        """One expression for a value that depends on the region's model."""
        *others, last = self.regions
        expression = last.integrand(value(last.model))
        for region in others:
            own = region.integrand(value(region.model))
            expression = ufl.conditional(region.indicator > 0.5, own, expression)
        return expression

    def stress(self, fields: Fields) -> Expr:
        """Cauchy's stress, without the viscous and the second-gradient part."""
        u, d, plastic = fields.displacement, fields.damage, fields.plastic

        def stress(model: Model) -> Expr:
            free = model.expansion.strain(model.at, self.grid.at_centres)
            return model.stress(model.gradient(u), d, ufl.grad(d), plastic, free)

        return self.at(fields).piecewise(stress)
