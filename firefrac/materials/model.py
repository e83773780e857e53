"""A material in a plane state, axial symmetry or 3D, as the energy densities that schemes use."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.calculus import Density, StrainDensity
from firefrac.materials.cohesive_strength import cohesive_limits, driving_modulus
from firefrac.materials.corrections import Correction
from firefrac.materials.cracks import Cohesive
from firefrac.materials.criteria import drive
from firefrac.materials.degradation import Degradation
from firefrac.materials.dissipation import Past
from firefrac.materials.elasticity import Weakening
from firefrac.materials.expansion import Expansion, Mean
from firefrac.materials.finite import right_cauchy_green
from firefrac.materials.local import evaluated
from firefrac.materials.material import Material
from firefrac.materials.orthogonal import Orthogonal
from firefrac.materials.parameters import Checked, Expr, Range, is_function, is_zero, parameters
from firefrac.materials.rings import Rings
from firefrac.materials.splits import ModeSensitive, is_embedded, require_plane_stress
from firefrac.materials.thickness import Thickness


class Model:
    """Strains here have `size` rows: the dimension, or 3 where their zz entry is not the total one.

    The inelastic state is one vector, `plastic`. It starts with the plastic strain's components in
    `plastic_basis`, and ends with `lags` entries for the `thickness` of a viscous body in plane
    stress. There, a strain's entries out of the plane hold those lags. In generalised plane strain
    the last entry is e_zz, and the `plane` is "strain". `at` is the local state that the material's
    functions have been given, and `mean` is as for `Expansion`.

    A body of revolution has `rings`. Its strains are those of a solid, so its `plane` is None.
    Without a `correction` for the cells, this is the plain discrete model.
    """

    def __init__(
        self,
        material: Material,
        dimension: int,
        plane: str | None,
        at: Any = None,
        mean: Mean = ufl.as_ufl,
        rings: Rings | None = None,
        correction: Correction | None = None,
    ) -> None:
        material, self.correction = material.with_split(), correction
        #: The plane state as the user has named it.
        self.state, self.thickness = plane, Thickness(material, plane)
        plane = "strain" if self.is_generalised else plane
        #: The size of the total strain.
        self.rank, self.rings = 3 if rings else dimension, rings
        material.elasticity.check(self.rank, plane)
        if rings and getattr(material.split, "embedded", None) is False:
            raise InputError("A body of revolution has a hoop strain, so leave out embedded=False.")
        if plane == "stress":
            require_plane_stress(material.split)
        matrix = material.crack and material.crack.anisotropy
        if matrix and len(matrix) != dimension:
            raise InputError(f"A crack's anisotropy must be {dimension} by {dimension} here.")
        self.material, self.dimension, self.plane = material, dimension, plane
        self.elasticity: Any = material.elasticity
        self.crack, self.at = material.crack, at
        self._embedded = bool(rings) or is_embedded(material.split, plane)
        self.lags = len(self.thickness.directions)
        self.expansion = Expansion(material, self.rank, plane, mean)
        if self.is_generalised and (reason := self.expansion.obstacle()):
            raise InputError(f'plane="generalised" {reason}')
        if self.is_generalised and self.plastic_gradient:
            raise InputError('plane="generalised" takes no gradient of the plastic strain.')
        has_zz = self._embedded and (material.plasticity or self.expansion.parts)
        self.size = 3 if self.lags or has_zz else self.rank
        rows = 3 if plane == "stress" else self.size
        self.plastic_basis = (
            tensors.deviator_basis(rows, dimension == 2) if material.plasticity else []
        )
        #: What each component of the plastic strain takes from the elastic strain.
        self.flow_directions = [
            tensors.resized(tensors.resized(b, 2), self.size) if plane == "stress" else b
            for b in self.plastic_basis
        ]

    def gradient(self, displacement: Expr) -> Expr:
        return self.rings.gradient(displacement) if self.rings else ufl.grad(displacement)

    def strain(self, gradient: Expr) -> Expr:
        return tensors.resized(self.elasticity.strain(gradient), self.size)

    def strain_change(self, gradient: Expr, direction: Expr) -> Expr:
        return tensors.resized(self.elasticity.strain_change(gradient, direction), self.size)

    def flow(self, plastic: Expr) -> Expr:
        """The entries of the inelastic state that are plastic strain."""
        count = len(self.plastic_basis)
        return plastic if len(plastic) == count else ufl.as_vector([*plastic][:count])

    def plastic_strain(self, plastic: Expr) -> Expr:
        return _combined(plastic, self.plastic_basis, tensors.size(self.plastic_basis[0]))

    def inelastic_strain(self, plastic: Expr) -> Expr:
        components = [plastic[k] for k in range(len(self.flow_directions))]
        components += [-plastic[len(plastic) - self.lags + k] for k in range(self.lags)]
        return _combined(components, self.flow_directions + self.thickness.directions, self.size)

    def elastic_strain(self, displacement: Expr, plastic: Expr) -> Expr:
        return self.elastic_part(self.gradient(displacement), plastic)

    def elastic_part(self, gradient: Expr, plastic: Expr, free: Expr = None) -> Expr:
        """The same from the displacement's gradient, and the `free` strain if not that of `at`."""
        total, flow = self.strain(gradient), self.inelastic_strain(plastic)
        strain = tensors.symmetric(self.size, lambda i, j: total[i, j] - flow[i, j])
        return self.expansion.without(strain, self.free_strain if free is None else free)

    @property
    def free_strain(self) -> Expr:
        return self.expansion.strain(self.at)

    def mechanical_strain(self, displacement: Expr) -> Expr:
        """The strain less the expansion, with `rank` rows."""
        total = self.elasticity.strain(self.gradient(displacement))
        return self.expansion.without(total, self.free_strain)

    def mean_stress(self, displacement: Expr, damage: Expr, plastic: Expr) -> Expr:
        """A third of the trace of the elastic stress in 3D."""
        unit = self.expansion.unit
        size = max(self.size, tensors.size(unit))
        density = StrainDensity(lambda e: self.elastic_energy(e, damage), size)
        stress = density.gradient(tensors.resized(self.elastic_strain(displacement, plastic), size))
        return tensors.contract(stress, tensors.resized(unit, size)) / 3

    def adiabatic_energy(self, strain: Expr) -> Expr:
        """What feedback adds to ½ C e:e of the intact material, if no heat flows."""
        return self.expansion.adiabatic_energy(strain, self.at)

    @cached_property
    def modulus(self) -> Expr | None:
        """The modulus from which a crack that has a strength takes its degradation."""
        if self.correction and isinstance(self.crack, Cohesive) and not self.crack.criterion:
            return driving_modulus(self.material, None if self.is_generalised else self.plane)
        return getattr(self.elasticity, "E", None)

    def degradation(self, damage: Expr, function: Degradation | None = None) -> Expr:
        if self.crack is None:
            return 1.0
        g = function(damage) if function else self.crack.stiffness(damage, self.modulus)
        return g + self.crack.residual_stiffness

    def _has_lag(self, strain: Expr) -> bool:
        return bool(self.lags) and not self.is_generalised and tensors.size(strain) == 3

    def elastic_energy(self, strain: Expr, damage: Expr) -> Expr:
        if self._has_lag(strain) and not self.thickness.follows_split:
            across = self.degradation(damage) * self.thickness.lag_energy(strain)
            return self.elastic_energy(tensors.resized(strain, 2), damage) + across
        damage = damage if self.crack else ufl.as_ufl(0.0)
        split = self.material.split if self.crack else None
        if isinstance(split, Orthogonal) and self.correction and self.correction.drawn is not None:
            split = split.sliding(self.correction.drawn)
        weakening = Weakening(damage, lambda g=None: self.degradation(damage, g), split)
        if self._has_lag(strain):
            return self.elasticity.energy(self.thickness.solid(strain), None, weakening)
        return self.elasticity.energy(self._planar(strain), self.plane, weakening)

    @property
    def is_generalised(self) -> bool:
        return self.state == "generalised"

    @property
    def is_widened(self) -> bool:
        """Whether the elastic strain of a plane mesh has an entry zz, even without plasticity."""
        held = self.expansion.in_use and self.plane == "strain"
        return bool(self.rings) or self.is_generalised or held

    def _planar(self, strain: Expr) -> Expr:
        """A strain that has become 3 by 3 without its shears, which spares a split much."""
        if not (self.is_widened and tensors.size(strain) == 3):
            return strain
        return tensors.symmetric(3, lambda i, j: strain[i, j] if i == j or j < 2 else 0)

    def active_energy(self, strain: Expr, damage: Expr) -> Expr:
        """What full damage would take away from the elastic energy, at the same strain in 3D."""
        split, broken = self.material.split, ufl.as_ufl(1.0)
        embedded = self.crack and self.plane == "stress" and getattr(split, "embedded", None)
        if not embedded or self._has_lag(strain):
            return self.elastic_energy(strain, damage) - self.elastic_energy(strain, broken)

        # A broken plate would change its thickness, and so lose its compression too. But the slope
        # of a minimum is that at a fixed thickness, where the energy is linear in the degradations.
        def energy(share: Sequence[Expr]) -> Expr:
            def factor(g: Degradation | None = None) -> Expr:
                now = self.degradation(damage, g)
                return now + share[0] * (now - self.degradation(broken, g))

            return self.elasticity.energy(strain, self.plane, Weakening(damage, factor, split))

        return Density(energy, [1]).gradient([ufl.as_ufl(0.0)])[0]

    def corrected_gradient(self, damage: Expr, gradient: Expr) -> Expr:
        crack = self.crack
        if self.correction is None or crack is None or crack.scale is None:
            return gradient
        profile = crack.profile(self.modulus)
        if (nu := getattr(self.elasticity, "nu", None)) is not None:
            ratio = nu if self.plane == "stress" else nu / (1 - nu)
            profile = profile.constrained(ratio, self.correction.degree)
        return self.correction.gradient(crack, profile, damage, gradient)

    def damage_energy(self, strain: Expr, damage: Expr, gradient: Expr) -> Expr:
        """What the damage stores in a cell."""
        return self._crack_energy(strain, damage, self.corrected_gradient(damage, gradient))

    def uniform_damage_energy(self, strain: Expr, damage: Expr) -> Expr:
        return self._crack_energy(strain, damage, ufl.zero(self.dimension))

    def _crack_energy(self, strain: Expr, damage: Expr, gradient: Expr) -> Expr:
        if self.crack is None:
            return ufl.as_ufl(0.0)
        slope = self.crack.squared_gradient(ufl.as_vector(gradient))
        if self.crack.configuration == "current":  # |F⁻ᵀ∇d|²
            stretch = right_cauchy_green(tensors.resized(strain, self.dimension))
            slope = ufl.dot(gradient, ufl.inv(stretch) * gradient)
        return self.crack.energy_factor * self.crack.energy(damage, slope)

    @property
    def has_own_drive(self) -> bool:
        """Whether the damage is driven by something other than the elastic energy."""
        flow = self.material.plasticity
        return bool(getattr(self.crack, "criterion", None) or (flow and not is_zero(flow.drive)))

    def driving_energy(self, strain: Expr, damage: Expr) -> Expr:
        """The energy whose fall drives the damage."""
        crack: Any = self.crack
        if getattr(crack, "criterion", None):
            onset = drive(crack, self.elasticity, self._planar(strain), self.plane)
            energy = self.degradation(damage) * onset
        else:
            energy = self.elastic_energy(strain, damage)
        if (flow := self.material.plasticity) and not is_zero(flow.drive):
            energy += self.degradation(damage) * flow.drive * self.at.plastic_work
        return energy

    def shear_energy(self, strain: Expr, damage: Expr) -> Expr:
        """The elastic energy of the deviator, which is that of the plane unless it is embedded."""
        size = 3 if self._embedded else self.dimension
        return self.elastic_energy(tensors.deviator(tensors.resized(strain, size)), damage)

    def uniform_past(self, total: Expr, elastic: Expr, damage: Expr) -> Past:
        """What a threshold sees of these two strains, if the neighbourhood has them too."""
        energy, by_mode = self.elastic_energy(elastic, damage), self.averages_by_mode
        shear = self.shear_energy(elastic, damage) if by_mode else None
        return Past(total, damage, energy, energy, average_shear_energy=shear, at=self.at)

    @property
    def averages_by_mode(self) -> bool:
        return self.crack is not None and getattr(self.crack.threshold, "by_mode", False)

    def stiffest_energy(self, strain: Expr) -> Expr:
        """A bound on ½ C e:e, at any damage and without the time for heat to flow."""
        energy = self.elasticity.linear_energy(strain, self.plane) + self.adiabatic_energy(strain)
        stiffening = getattr(self.material.split, "stiffening", None) if self.crack else None
        return energy + stiffening(strain, self.elasticity, self.plane) if stiffening else energy

    def stored_energy(self, strain: Expr, damage: Expr, gradient: Expr) -> Expr:
        return self.elastic_energy(strain, damage) + self.damage_energy(strain, damage, gradient)

    def stress(self, gradient: Expr, damage: Expr, slope: Expr, plastic: Expr, free: Expr) -> Expr:
        """Cauchy's stress from ∇u, d and ∇d, without the viscous and the second-gradient part."""
        density = StrainDensity(lambda e: self.stored_energy(e, damage, slope), self.size)
        stress = density.gradient(self.elastic_part(gradient, plastic, free))
        stress = tensors.resized(stress, self.rank)
        F = ufl.Identity(self.rank) + gradient
        return F * stress * F.T / ufl.det(F) if self.elasticity.finite else stress

    def yield_limit(self, damage: Expr, flowed: Expr = 0) -> Expr:
        """|dev σ| at yield, once the material has `flowed` on by some |Δπ|."""
        flow: Any = self.material.plasticity
        return flow.limit(damage) * flow.hardened(self.at, flowed)

    def plastic_product(self, a: Expr, b: Expr) -> Expr:
        """H a:b + κ₁ ∇a:∇b, so that the plastic strain π stores half the product with itself."""
        plasticity = self.material.plasticity
        if plasticity is None:
            return ufl.as_ufl(0.0)
        a, b = self.flow(a), self.flow(b)
        product = plasticity.hardening * ufl.dot(a, b)
        if not self.plastic_gradient:
            return product
        slopes = ufl.inner(ufl.grad(a), ufl.grad(b))
        if self.rings:
            slopes += tensors.contract(*(self.rings.around(self.plastic_strain(x)) for x in (a, b)))
        return product + plasticity.gradient * slopes

    @property
    def plastic_gradient(self) -> bool:
        plasticity = self.material.plasticity
        return plasticity is not None and not is_zero(plasticity.gradient)

    def viscous_potential(self, rate: Expr, damage: Expr) -> Expr:
        if self.material.viscosity is None:
            return ufl.as_ufl(0.0)
        plane = self.plane
        if self._has_lag(rate):
            rate, plane = self.thickness.solid(rate), None
        if self.material.viscosity.by_mode:
            split: Any = self.material.split
            factor = partial(self.degradation, damage)
            elastic = split.degraded(rate, self.elasticity, plane, factor)
        else:
            elastic = self.degradation(damage) * self.elasticity.linear_energy(rate, plane)
        rate = tensors.resized(rate, 3) if self._embedded else rate
        return self.material.viscosity.potential(rate, damage, elastic)

    def densities(self, strain: Expr, damage: Expr, gradient: Expr) -> dict[str, Expr]:
        """Everything that the material says about a point, the user's own functions included."""
        densities = {
            "elastic energy": self.elastic_energy(strain, damage),
            "damage energy": self._crack_energy(strain, damage, gradient),
            "viscous potential": self.viscous_potential(strain, damage),
        }
        if self.material.plasticity:
            densities["yield stress"] = self.yield_limit(damage)
        past = Past(strain, damage, damage, damage, average_shear_energy=damage / 3, at=self.at)
        if self.crack and is_function(self.crack.threshold):
            name = "A crack's threshold, as a function of the past,"
            densities["threshold"] = evaluated(name, self.crack.threshold, past)
        if self.crack and (own := self.crack.dissipation):
            name = "A crack's dissipation, as a function (rate, past),"
            densities["dissipation of the damage"] = evaluated(name, own, damage, past)
        if self.has_own_drive:
            name = "The criterion, as a function (stress, strength),"
            densities["driving energy"] = evaluated(name, self.driving_energy, strain, damage)
        for part in self.material.transports.values():
            densities[f"mobility of the {part.amount}"] = part.mobility(damage)
        return densities

    def limits(self) -> Iterator[tuple[str, Expr, Range]]:
        """The name, value and range of each parameter, and of what they must meet together."""
        yield from parameters(self.material)
        yield from self.expansion.limits(self.at)
        yield from self.crack.limits() if self.crack else ()
        if self.correction and isinstance(self.crack, Cohesive):
            yield from cohesive_limits(self.material, self.modulus)
        yield from self.elasticity.limits()
        yield from flow.limits(self.at) if (flow := self.material.plasticity) else ()

    def functions_of_damage(self) -> Iterator[tuple[str, Degradation]]:
        """The user's own, by name. Each is, or multiplies, a parameter that cannot be negative."""
        material = self.material
        owners: list[Any] = [self.crack, material.plasticity, *material.transports.values()]
        names = [(owner, "degradation") for owner in owners]
        names += [(material.viscosity, "bulk"), (material.viscosity, "shear")]
        if self.crack and isinstance(material.split, ModeSensitive):
            names += [(material.split, "tension"), (material.split, "shear")]
        for owner, name in names:
            function: Any = getattr(owner, name, None)
            if is_function(function) and not isinstance(function, Checked):
                yield f"{type(owner).__name__}: {name}", function


def _combined(components: Expr, basis: Sequence[Expr], size: int) -> Expr:
    return tensors.symmetric(
        size, lambda i, j: sum(components[k] * b[i, j] for k, b in enumerate(basis))
    )
