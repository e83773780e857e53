"""The parts of the body, each with one material."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from firefrac.assembly.fields import write
from firefrac.assembly.nodes import cell_count, tagged_cells
from firefrac.errors import InputError, brief
from firefrac.materials import tensors
from firefrac.materials.calculus import placeholders
from firefrac.materials.finite import Hyperelastic
from firefrac.materials.local import LocalState, evaluated, localised
from firefrac.materials.material import Material
from firefrac.materials.model import Model
from firefrac.materials.parameters import POSITIVE, Expr, Range, map_parameters, parameters
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.expressions import (
    Slot,
    entries,
    interfaces,
    is_mixed,
    lifted,
    sample,
    sources,
    uniform_value,
    unmixed,
    user_inputs,
)
from firefrac.problem.places import locate
from firefrac.problem.rules import rules
from firefrac.problem.variables import StateVariable, Symbols


@dataclass(eq=False)
class Region:
    #: Empty if the region is the whole body.
    label: str
    model: Model
    grid: Discretisation
    tags: Any
    #: Marks the owned cells of the region.
    cells: np.ndarray
    thickness: Expr
    #: The rule of each variable that the material declares.
    rules: dict[str, Expr]
    #: What stands for each of the state's symbols in the material: its initial value, until `at`.
    state: Mapping[Expr, Expr]

    def __post_init__(self) -> None:
        self.initial = self.state
        values = [value for _, value, _ in self.model.limits()]
        values += [getattr(self.model.at, part.field) for part in self.model.expansion.parts]
        data = ufl.as_vector([*values, *self.densities(self.model.size)[1].values()])
        #: The symbols of the state that the material's parameters and functions read.
        self.reads = [symbol for symbol in self.state if symbol in extract_coefficients(data)]
        self._has_symbols = bool(self.reads or self.rules)
        rules = [entry for rule in self.rules.values() for entry in entries(rule)]
        data = ufl.as_vector([*data, *rules]) if rules else data
        self._is_carried = self.grid.carry(data) is not data
        data = self.resolved(data)
        #: The Functions and Constants that the material reads.
        self.sources = sources(unmixed(data))
        #: Those of them that are the user's, and so can change.
        self.inputs = user_inputs(unmixed(data))
        self._is_plain = not (any(map(is_mixed, sources(data))) or interfaces(data, self.sources))

    def at(self, state: Mapping[Expr, Expr]) -> "Region":
        """The same region, with other values for the state's symbols."""
        other = copy(self)
        other.state = state
        return other

    def resolved(self, expression: Any) -> Any:
        """An expression or a form in the material's data, with values in place of the symbols."""
        if self._is_carried:
            expression = self.grid.carry(expression)
        if not (self._has_symbols and isinstance(expression, ufl.core.expr.Expr | ufl.Form)):
            return expression
        return ufl.replace(expression, self.state)

    def measure(self, rule: Mapping[str, Any] | None = None) -> ufl.Measure:
        return ufl.dx(self.tags, domain=self.grid.mesh, metadata=dict(rule or self.grid.rule))

    def integral(self, density: Expr, rule: Mapping[str, Any] | None = None) -> ufl.Form:
        if isinstance(ufl.as_ufl(density), ufl.classes.Zero):
            return ufl.Form([])
        return self.integrand(self.thickness * density, rule) * self.measure(rule)

    def integrand(self, expression: Expr, rule: Mapping[str, Any] | None = None) -> Expr:
        """An expression in the material's data, made fit to be integrated under a rule."""
        expression = self.resolved(expression)
        if self._is_plain:
            return expression
        return self.grid.from_inside(unmixed(expression), rule or self.grid.rule, self.sources)

    def reads_gauss_points(self, expression: Expr) -> bool:
        """Whether it reads a variable that has no value at the vertices."""
        read = [s for s in extract_coefficients(ufl.as_ufl(expression)) if s in self.reads]
        return any(symbol.ufl_element().family() == "Quadrature" for symbol in read)

    def densities(self, size: int) -> tuple[list[Expr], dict[str, Expr]]:
        """Placeholders for d, ∇d and a strain of some size, and the model's densities in them."""
        z, model = placeholders(10), self.model
        strain = tensors.symmetric(size, lambda i, j: z[4 + tensors.pairs(3).index((i, j))])
        densities = model.densities(strain, z[0], ufl.as_vector(z[1 : 1 + model.dimension]))
        return z, densities | {"thickness": self.thickness}

    @cached_property
    def indicator(self) -> Expr:
        """1 in the region and 0 outside."""
        function = self.grid.constant_field(self.grid.cells)
        write(function, self.cells)
        return function

    def values(self, expression: Expr) -> np.ndarray:
        """The mean of an expression on each of the region's owned cells."""
        if (value := uniform_value(self.resolved(expression))) is not None:
            return np.full(np.count_nonzero(self.cells), value)
        return (self._cell_integrals(expression) / self.grid.volumes)[self.cells]

    def _cell_integrals(self, expression: Expr) -> np.ndarray:
        return self.grid.cell_integrals(self.integrand(expression), self.measure())

    def check_parameters(self, changed: Collection[Any] | None = None) -> None:
        """Refuse parameters out of range: all of them, or those that read a `changed` source."""
        thickness = ("thickness", self.thickness, POSITIVE)
        for name, value, allowed in (*self.model.limits(), thickness):
            if changed is None or any(
                source in changed for source in sources(self.resolved(value))
            ):
                self.check(self.label + name, value, allowed)

    def check(self, name: str, value: Expr, allowed: Range) -> None:
        """Refuse a value that leaves its range at any quadrature point."""
        value, mesh = ufl.as_ufl(self.resolved(value)), self.grid.mesh
        if any(domain is not mesh for domain in extract_domains(value)):
            raise InputError(f"{name} lives on another mesh. Interpolate it onto this one.")
        if (number := uniform_value(value)) is not None:
            if not allowed.contains(number):
                raise InputError(f"{name} must be {allowed.description}, but is {number}.")
            return
        value, means = self.grid.from_inside(value, self.grid.rule), self.values(value)
        bad = self.grid.cell_integrals(allowed.excludes(value), self.measure())[self.cells] > 0
        if count := self.grid.count(bad | ~np.isfinite(means)):
            raise InputError(f"{name} must be {allowed.description}, but is not in {count} cells.")


def models_by_place(material: Any, dimension: int, plane: str | None) -> dict[Any, Model]:
    """The materials as the user gave them. The place None is the whole body."""
    by_place = material if isinstance(material, Mapping) else {None: material}
    for each in by_place.values() or [material]:
        if not isinstance(each, Material):
            raise InputError(
                f"{brief(repr(each))} is not an ff.Material, nor a dict from regions to them."
            )
    return {where: Model(each, dimension, plane) for where, each in by_place.items()}


def make_regions(
    grid: Discretisation,
    by_place: Mapping[Any, Model],
    variables: Sequence[StateVariable],
    symbols: Symbols,
    thickness: Expr,
) -> list[Region]:
    start, regions = {symbols.old[v.name]: _at_start(v) for v in variables}, []
    for where, given in by_place.items():
        at = LocalState(given, symbols.old)
        material = map_parameters(localised(given.material, at), lifted)
        model = Model(material, grid.dimension, given.plane, at, grid.strain_like)
        label, tags, cells = _place(grid, where)
        _require_room_for_expansion(model)
        own = rules(model, variables, symbols)
        regions.append(Region(label, model, grid, tags, cells, thickness, own, start))
    owners = sum((region.cells.astype(int) for region in regions), np.zeros(cell_count(grid.mesh)))
    if count := grid.count(owners != 1):
        fault = "no material" if grid.count(owners == 0) else "more than one material"
        raise InputError(
            f"{count} cells have {fault}. The regions {list(by_place)} must cover every cell once."
        )
    for region in regions:
        region.check_parameters()
        if isinstance(region.model.elasticity, Hyperelastic):
            _require_frame_indifference(region, region.model.elasticity)
        _require_values_where_needed(region)
        _require_smooth_dissipation(region)
    _check_together([region.model for region in regions], grid)
    return regions


def _at_start(variable: StateVariable) -> Expr:
    """A scalar's zero is a Constant, or the terms that it multiplies would be lost from sight."""
    if variable.initial is not None:
        return variable.initial
    shape = variable.space.value_shape
    return ufl.zero(*shape) if shape else Slot(0.0)


def _place(grid: Discretisation, where: Any) -> tuple[str, Any, np.ndarray]:
    """A region's label, tags and cells."""
    count = cell_count(grid.mesh)
    if where is None:
        return "", "everywhere", np.ones(count, dtype=bool)
    tags = locate(grid.mesh, where, prefer="cells").cells
    if not tags:
        raise InputError(
            f"The region {where!r} of a material holds no cells. Name a region of cells; "
            "a function of the coordinates selects only nodes."
        )
    return f"Region {where!r}: ", tags, np.isin(np.arange(count), tagged_cells(grid.mesh, tags))


def _require_room_for_expansion(model: Model) -> None:
    """A function of the user's may have been written for a strain in the plane alone."""
    if model.plane == "strain" and model.expansion.in_use:
        z = placeholders(7)
        strain = tensors.symmetric(3, lambda *ij: z[tensors.pairs(3).index(ij)])
        name = "The energy, whose strain is 3 by 3 in plane strain with an expansion or a drift,"
        evaluated(name, model.elastic_energy, strain, z[6])


def _require_values_where_needed(region: Region) -> None:
    """Gradient terms are also integrated on facets and at vertices, where no Gauss point lies."""
    material, heat = region.model.material, region.model.material.heat
    parts: list[Any] = [material.second_gradient]
    parts += [material.elasticity, material.plasticity] * region.model.plastic_gradient
    needed = [(name, value) for part in parts for name, value, _ in parameters(part)]
    needed += [("Heat: capacity", heat.capacity)] if heat and heat.capacity is not None else []
    for name, value in needed:
        if region.reads_gauss_points(value):
            raise InputError(
                f"{name} reads a history variable, which has values at the Gauss points alone, "
                "but a heat capacity, a second gradient or a plastic-strain gradient needs it "
                "elsewhere too. Use a FieldVariable, or linear elements with nodal quadrature."
            )


def _require_smooth_dissipation(region: Region) -> None:
    """Newton's method starts from the rate 0, and would take an infinite slope for convergence."""
    model = region.model
    if not (model.crack and model.crack.dissipation):
        return
    (rate,) = placeholders(1)
    strain = tensors.symmetric(model.dimension, lambda i, j: 1e-3 * (1 + i + j))
    past = model.uniform_past(strain, strain, ufl.as_ufl(0.1))
    force = region.resolved(ufl.as_ufl(model.crack.resistance(past, rate)))
    values = [sample(f, {rate: 0.0}) for f in (force, ufl.diff(force, rate))]
    if not all(0 <= value < np.inf for value in values):
        raise InputError(
            f"{region.label}A crack's dissipation needs a first and a second derivative at the "
            "rate 0 that are finite and not negative. Write a power below 2 as (rate + small)**n."
        )


def _require_frame_indifference(region: Region, elasticity: Hyperelastic) -> None:
    n, damage = region.grid.dimension, ufl.as_ufl(0.3)
    F = np.array([[1.2, 0.1, -0.2], [0.3, 0.9, 0.15], [-0.1, 0.25, 1.1]])[:n, :n]
    rotation = np.linalg.qr(F.T)[0]
    rotation *= np.array([np.linalg.det(rotation)] + [1] * (n - 1))
    plain, turned = (
        sample(region.resolved(elasticity.function(ufl.as_matrix(G.tolist()), damage)), {})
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
