"""The parts of the body, each with one material."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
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
from firefrac.materials.corrections import Correction
from firefrac.materials.local import LocalState, as_past, evaluated, inner_parameters, localised
from firefrac.materials.material import Material
from firefrac.materials.model import Model
from firefrac.materials.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Expr,
    Range,
    is_function,
    map_parameters,
)
from firefrac.problem import requirements
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.expressions import (
    Slot,
    entries,
    interfaces,
    is_mixed,
    lifted,
    sources,
    uniform_value,
    unmixed,
    user_inputs,
)
from firefrac.problem.limits import Limit
from firefrac.problem.numeric import Numeric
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
    #: The name, value and range of each parameter, and of what they must meet together.
    limits: list[tuple[str, Expr, Range]]

    def __post_init__(self) -> None:
        self.initial = self.state
        #: The same for the user's functions of the damage that may be negative for some of it.
        self.damage_limits = list(_damage_limits(self.model))
        values = [value for _, value, _ in self.limits]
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
        weight = self.thickness * self.grid.girth(rule)
        return self.integrand(weight * density, rule) * self.measure(rule)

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

    def densities_read(self, name: str) -> bool:
        """Whether a variable enters them, other than through the strain that it causes."""
        densities = ufl.as_vector([*self.densities(self.model.size)[1].values()])
        return getattr(self.model.at, name) in extract_coefficients(densities)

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
        for name, value, allowed in (*self.limits, thickness):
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
        inside, means = self.grid.from_inside(value, self.grid.rule), self.values(value)
        bad = self.grid.cell_integrals(allowed.excludes(inside), self.measure())[self.cells] > 0
        count = self.grid.count(bad | ~np.isfinite(means))
        if count and (breach := self.limit(value, allowed).breach()):
            raise InputError(
                f"{name} must be {allowed.description}, but is not in {count} cells: "
                f"it is {breach}."
            )

    def limit(self, value: Expr, allowed: Range) -> Limit:
        """For a value in the material's data, at the region's quadrature points and its `state`."""
        grid, measure = self.grid, self.measure()
        value = unmixed(ufl.replace(ufl.as_ufl(grid.carry(value)), self.state))
        given = [source for source in sources(value) if source not in set(self.state.values())]
        return Limit(
            grid, grid.from_inside(value, grid.rule, given), allowed, lambda f: f * measure
        )

    def threshold_limits(self, **averages: Expr) -> Iterator[tuple[str, Expr, Range]]:
        """For a threshold of the user's own: with `averages` if it reads them, and else without."""
        crack = self.model.crack
        own: Any = crack.threshold if crack else None
        unchecked = is_function(own) and not isinstance(own, Checked)
        if unchecked and hasattr(own, "radius") == bool(averages):
            past = replace(as_past(self.model), **averages)
            yield f"{type(crack).__name__}: threshold", own(past), NON_NEGATIVE


def _damage_limits(model: Model) -> Iterator[tuple[str, Expr, Range]]:
    (damage,) = placeholders(1)
    for name, function in model.functions_of_damage():
        value = evaluated(f"{name}, as a function of the damage,", function, damage)
        value += 1e-12 * abs(
            ufl.replace(value, {damage: ufl.as_ufl(1e-6)})
        )  # for its rounding at 1
        with suppress(NotImplementedError):
            values = Numeric(value)({damage: np.linspace(0, 1, 4097)})
            if not sources(value) and np.all(np.isfinite(values) & (values >= 0)):
                continue
        # At a Gauss point the damage may round to above 1.
        yield name, ufl.replace(value, {damage: ufl.min_value(model.at.damage, 1)}), NON_NEGATIVE


def materials_in(material: Any) -> list[Material]:
    """One material, or those of a dict from regions to materials."""
    materials = [*material.values()] if isinstance(material, Mapping) and material else [material]
    for each in materials:
        if not isinstance(each, Material):
            raise InputError(
                f"{brief(repr(each))} is not an ff.Material, nor a dict from regions to them."
            )
    return materials


def models_by_place(material: Any, grid: Discretisation, plane: str | None) -> dict[Any, Model]:
    """The materials as the user gave them. The place None is the whole body."""
    by_place = material if isinstance(material, Mapping) else {None: material}
    rings, plane = (grid.revolution.rings, None) if grid.revolution else (None, plane)
    return {k: Model(each, grid.dimension, plane, rings=rings) for k, each in by_place.items()}


def make_regions(
    grid: Discretisation,
    by_place: Mapping[Any, Model],
    variables: Sequence[StateVariable],
    symbols: Symbols,
    thickness: Expr,
    correction: Correction | None,
) -> list[Region]:
    start, regions = {symbols.old[v.name]: _at_start(v) for v in variables}, []
    for where, given in by_place.items():
        at = LocalState(given, symbols.old)
        material = map_parameters(localised(given.material, at), lifted)
        model = Model(
            material, grid.dimension, given.state, at, grid.strain_like, given.rings, correction
        )
        label, tags, cells = _place(grid, where)
        requirements.room_for_a_third_axis(model)
        own = rules(model, variables, symbols)
        limits = [*inner_parameters(given.material, at), *model.limits()]
        regions.append(Region(label, model, grid, tags, cells, thickness, own, start, limits))
    owners = sum((region.cells.astype(int) for region in regions), np.zeros(cell_count(grid.mesh)))
    if count := grid.count(owners != 1):
        fault = "no material" if grid.count(owners == 0) else "more than one material"
        raise InputError(
            f"{count} cells have {fault}. The regions {list(by_place)} must cover every cell once."
        )
    for region in regions:
        region.check_parameters()
        for name, value, allowed in region.damage_limits:
            if breach := region.limit(value, allowed).breach():
                raise InputError(
                    f"{region.label}{name} must be {allowed.description}, but is {breach}."
                )
        requirements.each(region)
    requirements.together([region.model for region in regions], grid)
    return regions


def crack_lengths(regions: Sequence[Region]) -> np.ndarray:
    """The narrowest ℓ in each owned cell; NaN where the material has none."""
    lengths = np.full(len(regions[0].cells), np.nan)
    for region in regions:
        if (crack := region.model.crack) and crack.scale is not None:
            lengths[region.cells] = region.values(crack.narrowest)
    return lengths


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
