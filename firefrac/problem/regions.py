"""The parts of the body, each with one material."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.domain import extract_domains

from firefrac.errors import InputError, brief
from firefrac.materials import tensors
from firefrac.materials.calculus import placeholders
from firefrac.materials.finite import Hyperelastic
from firefrac.materials.material import Material
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr, Range, map_parameters, parameters
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.expressions import (
    interfaces,
    is_mixed,
    lifted,
    sample,
    sources,
    uniform_value,
    unmixed,
    variables,
)
from firefrac.problem.places import locate


@dataclass(frozen=True, eq=False)
class Region:
    #: Empty if the region is the whole body.
    label: str
    model: Model
    grid: Discretisation
    tags: Any
    #: Marks the owned cells of the region.
    cells: np.ndarray
    thickness: Expr

    def measure(self, rule: Mapping[str, Any] | None = None) -> ufl.Measure:
        return ufl.dx(self.tags, domain=self.grid.mesh, metadata=dict(rule or self.grid.rule))

    def integral(self, density: Expr, rule: Mapping[str, Any] | None = None) -> ufl.Form:
        if isinstance(ufl.as_ufl(density), ufl.classes.Zero):
            return ufl.Form([])
        return self.integrand(self.thickness * density, rule) * self.measure(rule)

    def integrand(self, expression: Expr, rule: Mapping[str, Any] | None = None) -> Expr:
        """An expression in the material's data, made fit to be integrated under a rule."""
        if self._is_plain:
            return expression
        return self.grid.from_inside(unmixed(expression), rule or self.grid.rule, self.sources)

    def densities(self, size: int) -> tuple[list[Expr], dict[str, Expr]]:
        """Placeholders for d, ∇d and a strain of some size, and the model's densities in them."""
        z, model = placeholders(10), self.model
        strain = tensors.symmetric(size, lambda i, j: z[4 + tensors.pairs(3).index((i, j))])
        densities = model.densities(strain, z[0], ufl.as_vector(z[1 : 1 + model.dimension]))
        return z, densities | {"thickness": self.thickness}

    @cached_property
    def _data(self) -> Expr:
        values = [value for _, value, _ in parameters(self.model.material)]
        return ufl.as_vector([*values, *self.densities(self.model.size)[1].values()])

    @cached_property
    def sources(self) -> list[Any]:
        """The Functions and Constants that the material reads."""
        return sources(unmixed(self._data))

    @cached_property
    def variables(self) -> list[Any]:
        """Those of them that are the user's, and so can change."""
        return variables(unmixed(self._data))

    @cached_property
    def _is_plain(self) -> bool:
        return not (any(map(is_mixed, sources(self._data))) or interfaces(self._data, self.sources))

    @cached_property
    def indicator(self) -> Expr:
        """1 in the region and 0 outside."""
        function = self.grid.constant_field(self.grid.cells)
        function.dat.data_wo[:] = self.cells
        return function

    def values(self, expression: Expr) -> np.ndarray:
        """The mean of an expression on each of the region's owned cells."""
        if (value := uniform_value(expression)) is not None:
            return np.full(np.count_nonzero(self.cells), value)
        return (self._cell_integrals(expression) / self.grid.volumes)[self.cells]

    def _cell_integrals(self, expression: Expr) -> np.ndarray:
        return self.grid.cell_integrals(self.integrand(expression), self.measure())

    def check_parameters(self, changed: Collection[Any] | None = None) -> None:
        """Refuse parameters out of range: all of them, or those that read a `changed` source."""
        thickness = ("thickness", self.thickness, Range(0, np.inf, False, "positive"))
        for name, value, allowed in (*parameters(self.model.material), thickness):
            if changed is None or any(source in changed for source in sources(value)):
                self.check(self.label + name, value, allowed)

    def check(self, name: str, value: Expr, allowed: Range) -> None:
        """Refuse a value that leaves its range at any quadrature point."""
        value, mesh = ufl.as_ufl(value), self.grid.mesh
        if any(domain is not mesh for domain in extract_domains(value)):
            raise InputError(f"{name} lives on another mesh. Interpolate it onto this one.")
        if (number := uniform_value(value)) is not None:
            if not allowed.contains(number):
                raise InputError(f"{name} must be {allowed.description}, but is {number}.")
            return
        value, means = self.grid.from_inside(value, self.grid.rule), self.values(value)
        above = (ufl.ge if allowed.includes_low else ufl.gt)(value, max(allowed.low, -1e300))
        outside = ufl.conditional(ufl.And(above, value < min(allowed.high, 1e300)), 0.0, 1.0)
        bad = self.grid.cell_integrals(outside, self.measure())[self.cells] > 0
        if count := self.grid.count(bad | ~np.isfinite(means)):
            raise InputError(f"{name} must be {allowed.description}, but is not in {count} cells.")


def make_regions(
    grid: Discretisation, material: Any, plane: str | None, thickness: Expr
) -> list[Region]:
    by_place = material if isinstance(material, Mapping) else {None: material}
    regions = [_region(grid, *item, plane, thickness) for item in by_place.items()]
    owners = sum(
        (region.cells.astype(int) for region in regions), np.zeros(grid.mesh.cell_set.size)
    )
    if count := grid.count(owners != 1):
        fault = "no material" if grid.count(owners == 0) else "more than one material"
        raise InputError(
            f"{count} cells have {fault}. The regions {list(by_place)} must cover every cell once."
        )
    for region in regions:
        region.check_parameters()
    _check_together([region.model for region in regions], grid)
    return regions


def _region(
    grid: Discretisation, where: Any, material: Any, plane: str | None, thickness: Expr
) -> Region:
    if not isinstance(material, Material):
        raise InputError(
            f"{brief(repr(material))} is not an ff.Material, nor a dict from regions to them."
        )
    model = Model(map_parameters(material, lifted), grid.dimension, plane)
    if isinstance(model.elasticity, Hyperelastic):
        _require_frame_indifference(model.elasticity, grid.dimension)
    cells = np.ones(grid.mesh.cell_set.size, dtype=bool)
    if where is None:
        return Region("", model, grid, "everywhere", cells, thickness)
    tags = locate(grid.mesh, where, prefer="cells").cells
    if not tags:
        raise InputError(
            f"The region {where!r} of a material holds no cells. Name a region of cells."
        )
    inside = np.concatenate([grid.mesh.cell_subset(tag).indices for tag in tags])
    cells = np.isin(np.arange(len(cells)), inside)
    return Region(f"Region {where!r}: ", model, grid, tags, cells, thickness)


def _require_frame_indifference(elasticity: Hyperelastic, n: int) -> None:
    F = np.array([[1.2, 0.1, -0.2], [0.3, 0.9, 0.15], [-0.1, 0.25, 1.1]])[:n, :n]
    rotation = np.linalg.qr(F.T)[0]
    rotation *= np.array([np.linalg.det(rotation)] + [1] * (n - 1))
    plain, turned = (
        sample(elasticity.function(ufl.as_matrix(G.tolist()), ufl.as_ufl(0.3)), {})
        for G in (F, rotation @ F)
    )
    if abs(plain - turned) > 1e-8 * abs(plain):
        raise InputError(
            f"The Hyperelastic energy is not frame-indifferent: a rotation takes it from "
            f"{plain:.6g} to {turned:.6g}. Write it in terms of FᵀF and det F."
        )


def _check_together(models: Sequence[Model], grid: Discretisation) -> None:
    """Refuse regions that cannot share their fields."""
    cracks = [model.crack for model in models if model.crack]
    second_gradient = any(model.material.second_gradient for model in models)
    if len({crack.healing is None for crack in cracks}) > 1:
        raise InputError("Regions share their damage nodes, so all cracks must heal or none.")
    if len({len(model.plastic_basis) for model in models} - {0}) > 1:
        raise InputError(
            "Plastic regions must agree on whether the plane strain is embedded in 3D."
        )
    if len(models) > 1 and (second_gradient or any(model.plastic_gradient for model in models)):
        raise InputError(
            "A second gradient or a plastic-strain gradient has no interface conditions between "
            "regions. Use one material, with parameters that vary in space."
        )
    if second_gradient and grid.degree == 1:
        raise InputError("Linear elements have no second gradient. Pass degree=2 to the Problem.")
