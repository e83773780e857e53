"""The strain that heat and a diffusant add in every direction, and that takes no stress."""

from collections.abc import Callable, Iterator
from typing import Any

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity
from firefrac.materials.elasticity import Anisotropic
from firefrac.materials.material import Material
from firefrac.materials.parameters import Expr, Range, is_function, is_zero
from firefrac.materials.splits import is_embedded

Mean = Callable[[Expr], Expr]

#: Beyond this the temperature and the strain cannot be found in turn. Solids stay below 0.2.
_COUPLING = Range(
    -1, 0.5, False, "below ½, as in any solid if the capacity is per volume and the units agree"
)


class Expansion:
    """This is the *free strain*. `mean` says what of a field the strain can follow."""

    def __init__(self, material: Material, dimension: int, plane: str | None, mean: Mean) -> None:
        self._material, self._plane, self._mean = material, plane, mean
        transports = material.transports.values()
        self.parts = [part for part in transports if not is_zero(part.expansion)]
        #: The directions in which the stress resists it. Plane strain holds the thickness.
        self.unit = tensors.symmetric(
            3 if plane == "strain" else dimension, lambda i, j: int(i == j)
        )
        heat = material.heat
        self._heat = heat if heat and heat.feedback and not is_zero(heat.expansion) else None
        #: Whether a stretch changes the temperature.
        self.cools = self._heat is not None
        #: Whether anything depends on the mean stress.
        self.in_use = bool(self.parts) or not all(is_zero(part.drift) for part in transports)
        if self.in_use and (reason := self.obstacle()):
            raise InputError(f"Material: an expansion, a swelling or a drift {reason}")

    def obstacle(self) -> str | None:
        """Why the material cannot add a strain to the displacement's."""
        elasticity = self._material.elasticity
        if elasticity.finite:
            return (
                "is written for small strain, where strains add up. At finite strain leave it "
                "out. Conduction, feedback and parameters that read the fields still work."
            )
        if self._plane != "strain":
            return None
        start = "needs the stress across the plane, which"
        if not is_embedded(self._material.split, self._plane):
            return f"{start} a split with embedded=False lacks. Leave `embedded` out."
        if isinstance(elasticity, Anisotropic) and len(elasticity.stiffness) == 3:
            return f"{start} a 3 by 3 stiffness lacks. Give the 6 by 6 one."
        return None

    def strain(self, at: Any, mean: Mean | None = None) -> Expr:
        """Its size in a local state."""
        strain = ufl.as_ufl(0)
        for part in self.parts:
            factor = part.expansion(at) if is_function(part.expansion) else part.expansion
            strain += factor * (mean or self._mean)(getattr(at, part.field) - part.reference)
        return strain

    def without(self, strain: Expr, free: Expr) -> Expr:
        if not self.parts:
            return strain
        unit = tensors.resized(self.unit, n := tensors.size(strain))
        return tensors.symmetric(n, lambda i, j: strain[i, j] - free * unit[i, j])

    @property
    def _stress(self) -> Expr:
        """That of a unit free strain in the intact material, if it is held."""
        energy = self._material.elasticity.linear_energy
        size = tensors.size(self.unit)
        return StrainDensity(lambda e: energy(e, self._plane), size).gradient(self.unit)

    @property
    def stiffness(self) -> Expr:
        """I:C:I, which is nine times the bulk modulus unless the stress is plane."""
        return 2 * self._material.elasticity.linear_energy(self.unit, self._plane)

    def adiabatic_energy(self, strain: Expr, at: Any) -> Expr:
        if (heat := self._heat) is None:
            return ufl.as_ufl(0)
        weight = self._mean(at.temperature) * heat.expansion**2
        pressure = tensors.contract(tensors.resized(self._stress, tensors.size(strain)), strain)
        return weight / (heat.capacity - weight * self.stiffness) / 2 * pressure**2

    def limits(self, at: Any) -> Iterator[tuple[str, Expr, Range]]:
        if (heat := self._material.heat) and heat.feedback:
            yield "Heat: with feedback the temperature", at.temperature, heat.allowed
        if heat := self._heat:
            share = at.temperature * heat.expansion**2 * self.stiffness / heat.capacity
            yield "Heat: the coupling 9K expansion² θ/capacity", share, _COUPLING
