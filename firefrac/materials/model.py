"""A material in plane strain, plane stress or 3D, as the energy densities that schemes use."""

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.degradation import Degradation
from firefrac.materials.elasticity import Weakening
from firefrac.materials.finite import right_cauchy_green
from firefrac.materials.material import Material
from firefrac.materials.parameters import Expr, is_zero
from firefrac.materials.splits import is_embedded


class Model:
    """Strains here have `size` rows: 3 if plastic flow leaves the plane, else the dimension."""

    def __init__(self, material: Material, dimension: int, plane: str | None) -> None:
        material.elasticity.check(dimension, plane)
        if plane == "stress" and getattr(material.split, "embedded", None):
            raise InputError("Only plane strain can be embedded in 3D. Leave out `embedded`.")
        self.material, self.dimension, self.plane = material, dimension, plane
        self.elasticity, self.crack = material.elasticity, material.crack
        self._embedded = is_embedded(material.split, plane)
        self.size = 3 if material.plasticity and self._embedded else dimension
        #: The plastic strain is stored as its components in this basis.
        self.plastic_basis = (
            tensors.deviator_basis(self.size, dimension == 2) if material.plasticity else []
        )

    def strain(self, gradient: Expr) -> Expr:
        return tensors.resized(self.elasticity.strain(gradient), self.size)

    def strain_change(self, gradient: Expr, direction: Expr) -> Expr:
        return tensors.resized(self.elasticity.strain_change(gradient, direction), self.size)

    def plastic_strain(self, components: Expr) -> Expr:
        basis = self.plastic_basis
        return tensors.symmetric(
            self.size, lambda i, j: sum(components[k] * b[i, j] for k, b in enumerate(basis))
        )

    def elastic_strain(self, displacement: Expr, plastic: Expr) -> Expr:
        total, flow = self.strain(ufl.grad(displacement)), self.plastic_strain(plastic)
        return tensors.symmetric(self.size, lambda i, j: total[i, j] - flow[i, j])

    def degradation(self, damage: Expr, function: Degradation | None = None) -> Expr:
        if self.crack is None:
            return 1.0
        modulus = getattr(self.elasticity, "E", None)
        g = function(damage) if function else self.crack.stiffness(damage, modulus)
        return g + self.crack.residual_stiffness

    def elastic_energy(self, strain: Expr, damage: Expr) -> Expr:
        damage = damage if self.crack else ufl.as_ufl(0.0)
        split = self.material.split if self.crack else None
        weakening = Weakening(damage, lambda g=None: self.degradation(damage, g), split)
        return self.elasticity.energy(strain, self.plane, weakening)

    def damage_energy(self, strain: Expr, damage: Expr, gradient: Expr) -> Expr:
        if self.crack is None:
            return ufl.as_ufl(0.0)
        slope = sum(gradient[i] ** 2 for i in range(self.dimension))
        if self.crack.configuration == "current":  # |F⁻ᵀ∇d|²
            slope = ufl.dot(gradient, ufl.inv(right_cauchy_green(strain)) * gradient)
        return self.crack.energy(damage, slope)

    def stored_energy(self, strain: Expr, damage: Expr, gradient: Expr) -> Expr:
        return self.elastic_energy(strain, damage) + self.damage_energy(strain, damage, gradient)

    def plastic_product(self, a: Expr, b: Expr) -> Expr:
        """H a:b + κ₁ ∇a:∇b, so that the plastic strain π stores half the product with itself."""
        plasticity = self.material.plasticity
        if plasticity is None:
            return ufl.as_ufl(0.0)
        return plasticity.hardening * ufl.dot(a, b) + (
            plasticity.gradient * ufl.inner(ufl.grad(a), ufl.grad(b))
            if self.plastic_gradient
            else 0
        )

    @property
    def plastic_gradient(self) -> bool:
        plasticity = self.material.plasticity
        return plasticity is not None and not is_zero(plasticity.gradient)

    def viscous_potential(self, rate: Expr, damage: Expr) -> Expr:
        if self.material.viscosity is None:
            return ufl.as_ufl(0.0)
        elastic = self.degradation(damage) * self.elasticity.linear_energy(rate, self.plane)
        rate = tensors.resized(rate, 3) if self._embedded else rate
        return self.material.viscosity.potential(rate, damage, elastic)
