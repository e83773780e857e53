"""The thickness of a viscous body in plane stress.

An elastic body's thickness follows from its strain in the plane. Viscosity makes it lag behind
that, unless the viscous stress is proportional to the elastic one. The lag is then part of the
state, and its equation is that the whole stress across the plane, viscous part included, vanishes.
In generalised plane strain the whole e_zz is kept in the same way.
"""

from functools import cached_property
from typing import Any

from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity
from firefrac.materials.dissipation import KelvinVoigt
from firefrac.materials.elasticity import Anisotropic, Isotropic
from firefrac.materials.material import Material
from firefrac.materials.parameters import Expr, is_zero


class Thickness:
    """A strain here is 3 by 3, with the lags in its entries out of the plane."""

    def __init__(self, material: Material, plane: str | None) -> None:
        self._elasticity = elasticity = material.elasticity
        viscosity: Any = material.viscosity
        #: Whether the intact material's thickness is only a reference, since a split changes it.
        self.follows_split = False
        #: The strains that lag. A plane stiffness, or a potential of the user's, has none.
        self.directions: list[Expr] = []
        if plane == "generalised":
            self.directions = [tensors.symmetric(3, lambda i, j: int(i == j == 2))]
        if plane != "stress" or not viscosity or type(viscosity).potential != KelvinVoigt.potential:
            return
        self.follows_split = bool(material.crack and getattr(material.split, "embedded", None))
        if not self.follows_split and is_zero(viscosity.bulk) and is_zero(viscosity.shear):
            return
        solid = isinstance(elasticity, Anisotropic) and len(elasticity.stiffness) == 6
        entries = [(2, 2), (0, 2), (1, 2)][: 3 if solid else isinstance(elasticity, Isotropic)]
        self.directions = [tensors.symmetric(3, lambda *ij, at=at: int(ij == at)) for at in entries]

    @cached_property
    def _hooke(self) -> StrainDensity:
        return StrainDensity(lambda e: self._elasticity.linear_energy(e, None), 3)

    def _across(self, strain: Expr) -> list[Expr]:
        stress = self._hooke.gradient(strain)
        return [tensors.contract(stress, direction) for direction in self.directions]

    def _with(self, plane: Expr, amounts: list[Expr]) -> Expr:
        parts = list(zip(amounts, self.directions, strict=True))
        return tensors.symmetric(3, lambda i, j: plane[i, j] + sum(x * d[i, j] for x, d in parts))

    def _lags(self, strain: Expr) -> list[Expr]:
        return [strain[k, 2] for k in (2, 0, 1)][: len(self.directions)]

    def solid(self, strain: Expr) -> Expr:
        """The strain in 3D: the lags, plus what the intact, elastic body would have."""
        plane = tensors.resized(tensors.resized(strain, 2), 3)
        elastic = tensors.solve(list(map(self._across, self.directions)), self._across(plane))
        return self._with(plane, [a - b for a, b in zip(self._lags(strain), elastic, strict=True)])

    def lag_energy(self, strain: Expr) -> Expr:
        """What the lags add to the energy of the intact body."""
        nothing = tensors.symmetric(3, lambda i, j: 0)
        return self._elasticity.linear_energy(self._with(nothing, self._lags(strain)), None)
