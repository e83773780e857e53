"""A body with its materials and conditions."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients

from firefrac.assembly.fields import read_nodes
from firefrac.assembly.nodes import cell_count
from firefrac.errors import InputError, brief
from firefrac.materials.cracks import PhaseField
from firefrac.materials.local import HINTS
from firefrac.materials.material import Material
from firefrac.materials.parameters import FINITE, Expr, Parameter, Range, is_zero
from firefrac.problem import summary, tags
from firefrac.problem.adaptive import Adaptive, Refined, check_adaptable, needs_fine_cells
from firefrac.problem.bounds import DamageBounds
from firefrac.problem.conditions import (
    Condition,
    CrackPressure,
    FieldFlux,
    FieldValue,
    Intact,
    Mechanical,
    Precrack,
    ScalarCondition,
)
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.expressions import lifted, unmixed, user_inputs
from firefrac.problem.frozen import frozen
from firefrac.problem.loading import Loading
from firefrac.problem.locking import lowest_degree
from firefrac.problem.mirrors import find_mirrors
from firefrac.problem.periodic import Periodic
from firefrac.problem.precracks import Boundary, as_drawn
from firefrac.problem.regions import crack_lengths, make_regions, materials_in, models_by_place
from firefrac.problem.rig import Rig
from firefrac.problem.second_gradient import second_gradient_product
from firefrac.problem.slits import Tips, find_tips
from firefrac.problem.totals import Totals
from firefrac.problem.variables import Fields, Symbols, state_variables
from firefrac.problem.widths import Widths


class Problem(Totals):
    """A mesh, its `material` (or a dict from region to material) and its `conditions`.

    `plane` is "strain" by default, "stress" or "generalised" and, like `thickness`, matters in 2D
    only. In generalised plane strain e_zz is uniform and the section bears no force. With
    "axisymmetric", x is the radius and y the axis, and forces and energies are those of the whole
    body. `quadrature` is "nodal" or a Gauss degree. `degree` is that of the displacement elements,
    by default the lowest that does not lock. ``corrections=False`` gives the plain discrete model,
    whose cracks are tougher than Gc.
    The initial fields are numbers, expressions or Functions; vectors may be sequences of those.
    With `prestress=True` the body starts in equilibrium with the conditions at time zero; a list of
    conditions is used in their place, and released at the start. With `adapt`, each scheme refines
    a copy of the mesh where damage forms. The initial temperature and concentration are by default
    the `reference` of the materials' `Heat` and `Diffusant`.
    """

    @no_annotations
    def __init__(
        self,
        mesh: Any,
        material: Material | Mapping[Any, Material],
        conditions: Iterable[Condition] = (),
        *,
        plane: str | None = None,
        thickness: Parameter = 1,
        quadrature: str | int = "nodal",
        degree: int | None = None,
        initial_displacement: Any = None,
        initial_velocity: Any = None,
        initial_damage: Any = None,
        prestress: bool | Sequence[Condition] = False,
        adapt: Adaptive | None = None,
        initial_temperature: Any = None,
        initial_concentration: Any = None,
        corrections: bool = True,
    ) -> None:
        #: The conditions as the user's own objects. With `adapt`, `conditions` are copies.
        self.stated = conditions = _listed(conditions)
        if type(adapt) is Adaptive:
            material, conditions, prestress = frozen([material, conditions, prestress])
            initial_displacement, initial_velocity = frozen(
                [initial_displacement, initial_velocity]
            )
        self._keywords = {
            "plane": plane, "thickness": thickness, "quadrature": quadrature, "degree": degree,
            "initial_displacement": initial_displacement, "initial_velocity": initial_velocity,
            "initial_damage": initial_damage, "prestress": prestress, "adapt": adapt,
            "initial_temperature": initial_temperature,
            "initial_concentration": initial_concentration, "corrections": corrections,
        }  # fmt: skip
        if not isinstance(corrections, bool):
            raise InputError(f"corrections must be True or False, not {brief(repr(corrections))}.")
        self.corrections = corrections
        plane = _plane(mesh, material, plane)
        axial = _is_axial(mesh, plane, thickness)
        self.adapt, carrier = adapt, adapt.carrier if isinstance(adapt, Refined) else None
        if degree is None:
            degree = self._keywords["degree"] = lowest_degree(mesh, material, plane)
        self.grid = grid = Discretisation(mesh, degree, quadrature, carrier, axial)
        self.mesh, self.dimension, self.material = mesh, grid.dimension, material
        self.plane = plane if grid.dimension == 2 else None
        self.thickness = thickness if grid.dimension == 2 else 1
        self.dx = ufl.dx(domain=mesh, metadata=grid.rule)
        depth = grid.carry(lifted(_scalar(self.thickness, "thickness")))
        self.initial_displacement = self._vector(initial_displacement, "initial_displacement")
        self.initial_velocity = self._vector(initial_velocity, "initial_velocity")
        self.initial_damage = self._field(initial_damage, "initial_damage")
        initial = {
            "displacement": self.initial_displacement,
            "velocity": self.initial_velocity,
            "damage": self.initial_damage,
            "temperature": self._field(initial_temperature, "initial_temperature"),
            "concentration": self._field(initial_concentration, "initial_concentration"),
        }
        by_place = models_by_place(material, grid, self.plane)
        #: The state variables.
        self.variables = state_variables(grid, list(by_place.values()), initial)
        self.symbols = Symbols(self.variables)
        self.has_damage = any(model.crack for model in by_place.values())
        is_drawn = any(isinstance(condition, Precrack) for condition in conditions)
        self._widths = widths = Widths(grid, is_drawn) if corrections and self.has_damage else None
        self.regions = make_regions(
            grid,
            by_place,
            self.variables,
            self.symbols,
            depth,
            widths.correction if widths else None,
        )
        self.models = [region.model for region in self.regions]
        self.finite = any(model.elasticity.finite for model in self.models)

        self.conditions = conditions
        #: Those that hold the pre-stress, if it has its own.
        self.preloading_conditions = early = (
            [] if isinstance(prestress, bool) else _listed(prestress)
        )
        if adapt is not None and carrier is None:
            check_adaptable(adapt, self.regions)
            # The others are placed once a scheme has refined the mesh for them.
            conditions, early = (
                [c for c in cs if not needs_fine_cells(c)] for cs in (conditions, early)
            )
        self.loading = Rig(self, _mechanical(conditions), depth)
        #: The conditions on the temperature, the concentration and each field of the user's own.
        self.field_loadings = self._field_loadings(conditions, depth)
        breakable = np.zeros(cell_count(mesh), dtype=bool)
        for region in self.regions:
            breakable |= region.cells & (region.model.crack is not None)
        limits = [c for c in conditions if isinstance(c, Precrack | Intact)]
        self.bounds = DamageBounds(grid, limits, breakable, self._correct if widths else None)

        if initial_damage is not None and not self.has_damage:
            raise InputError("initial_damage needs a material with a crack model.")
        self.preloading = self.loading if prestress else None
        if not isinstance(prestress, bool):
            self.preloading = Rig(self, _mechanical(early), depth)
        if self.preloading and self.preloading.volume:
            raise InputError(
                "A pre-stress cannot find the pressure of an injected volume. Give prestress= a "
                "list of conditions, with a pressure or without the fluid."
            )
        if self.preloading and initial_displacement is not None:
            raise InputError(
                "prestress computes the initial displacement. Give only one of the two."
            )
        for region in self.regions:
            if self.initial_damage is not None:
                unit = Range(-1e-12, 1 + 1e-12, True, "between 0 and 1")
                region.check("initial_damage", self.initial_damage, unit)
            for name, part in region.model.material.transports.items():
                region.check(f"initial_{name}", region.state[self.symbols.old[name]], part.allowed)

        self._second_gradient = second_gradient_product(self.regions[0])
        if carrier is None:
            summary.warn_about_resolution(self.regions, adapt)

    def _correct(
        self, drawn: np.ndarray, breakable: np.ndarray, ends: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Fit the cracks to the mesh, and return the least damage of each node."""
        assert self._widths is not None
        grid, lengths = self.grid, crack_lengths(self.regions)
        scales = np.column_stack([lengths, 0 * lengths])
        for region in self.regions:
            if crack := region.model.crack:
                scales[region.cells, 1] = crack.profile(region.model.modulus).overhang
        is_wet = any(isinstance(condition, CrackPressure) for condition in self.conditions)
        boundary = Boundary(self.tips, find_mirrors(grid, self.loading), is_wet)
        lower, bare = as_drawn(grid, drawn, breakable, ends, scales, boundary)
        self._widths.measure(lengths, boundary.mirrors, bare, lower)
        return lower

    def _field_loadings(self, given: Sequence[Condition], thickness: Expr) -> dict[str, Loading]:
        fields = {v.name: v for v in self.variables if v.has_conditions}
        conditions = [c for c in given if isinstance(c, ScalarCondition)]
        for condition in conditions:
            variable = fields.get(condition.field) if isinstance(condition.field, str) else None
            if type(condition) not in (FieldValue, FieldFlux):
                if not (variable and variable.transport):
                    raise InputError(f"{condition} has nothing to act on. {HINTS[condition.field]}")
            elif variable is None:
                raise InputError(
                    f"{condition} names no FieldVariable. The materials have {list(fields)}; "
                    "declare one in Material(variables=[...])."
                )
        return {
            name: Loading(
                self.grid, v.space, [c for c in conditions if c.field == name], thickness,
                v.transport.allowed if v.transport else FINITE,
            )
            for name, v in fields.items()
        }  # fmt: skip

    def _field(self, value: Any, name: str) -> Expr | None:
        if value is None:
            return None
        return self.grid.carry(ufl.as_ufl(lifted(_scalar(value, name))))

    def _vector(self, value: Any, name: str) -> Expr | None:
        if value is None:
            return None
        if isinstance(value, list | tuple | np.ndarray):
            value = ufl.as_vector([lifted(_scalar(entry, name)) for entry in value])
        if getattr(value, "ufl_shape", None) != (self.dimension,):
            raise InputError(f"{name} must be a vector with {self.dimension} components.")
        value = self.grid.carry(value)
        if any(domain is not self.mesh for domain in ufl.domain.extract_domains(value)):
            raise InputError(f"{name} lives on another mesh. Interpolate it onto this one.")
        return unmixed(value)

    @property
    def first_mesh(self) -> Any:
        """The mesh that the user gave, of which `mesh` may be a refinement."""
        return self.adapt.first.mesh if isinstance(self.adapt, Refined) else self.mesh

    def follow(self) -> None:
        """On a refined mesh, bring the copies of the user's Functions up to date. Collective."""
        if isinstance(self.adapt, Refined):
            self.adapt.carrier.follow()

    def restated(self, mesh: Any, adapt: Refined) -> "Problem":
        """The same problem on a refinement of its mesh."""
        return Problem(mesh, self.material, self.conditions, **self._keywords | {"adapt": adapt})

    @no_annotations
    def refresh(self) -> None:
        """Catch up with a mesh that has moved, and check parameters that have changed."""
        if self.grid.count(np.array(self.grid.has_moved())):
            moved = Problem(self.mesh, self.material, self.conditions, **self._keywords)
            if self.grid.count(self._selection() != moved._selection()):
                raise InputError(
                    "The mesh has moved since the Problem was made, and its conditions would now "
                    "select other nodes. Move the mesh first, and then make the Problem."
                )
            self.__dict__ = vars(moved)
        for region in self.regions:
            region.check_parameters(set(region.inputs))

    def _selection(self) -> np.ndarray:
        """Which entries are supported, broken or breakable."""
        bounds = (read_nodes(self.bounds.lower), read_nodes(self.bounds.upper))
        return np.concatenate([*(loading.fixed for loading in self.loadings), *bounds])

    @property
    def loadings(self) -> list[Loading]:
        """Those of the displacement, of the pre-stress and of the other fields."""
        return [self.loading, self.preloading or self.loading, *self.field_loadings.values()]

    @property
    def inputs(self) -> list[Any]:
        """The user's Functions and Constants in the conditions and the initial fields."""
        groups = [signal.inputs for loading in self.loadings for signal in loading.signals]
        groups += [user_inputs(v.initial) for v in self.variables if v.initial is not None]
        return list(dict.fromkeys(source for group in groups for source in group))

    @cached_property
    def waves(self) -> list[Periodic]:
        """The periodic values among the conditions."""
        return [w for each in self.loadings for held in (True, False) for w in each.waves(held)]

    @cached_property
    def tips(self) -> Tips:
        """The tips of slits. Collective."""
        return find_tips(self.grid)

    def fields(self) -> Fields:
        """A new Function for each state variable, all zero."""
        return Fields({v.name: fd.Function(v.space, name=v.name) for v in self.variables})

    def read_by(self, *expressions: Any) -> list[str]:
        """The names of the variables that some expressions in the materials' data depend on."""
        read = {c for e in expressions for c in extract_coefficients(ufl.as_ufl(e))}
        return [name for name, symbol in self.symbols.old.items() if symbol in read]

    @no_annotations
    def report(self) -> str:
        """The mesh, h/ℓ, the strengths and the wave speed, as text. Collective."""
        self.refresh()
        cracks = any(isinstance(model.crack, PhaseField) for model in self.models)
        bare = (
            cracks
            and not self.corrections
            and self.grid.count(read_nodes(self.bounds.lower)[self.tips.nodes] == 0) > 0
        )
        return summary.report(self.regions, bare, self.adapt)


def _plane(mesh: Any, material: Any, plane: Any) -> Any:
    if plane is not None:
        return plane
    parts = [part for each in materials_in(material) for part in each.transports.values()]
    if getattr(mesh, "geometric_dimension", 0) == 2 and not all(
        is_zero(p.expansion) for p in parts
    ):
        raise InputError(
            "A plane body that expands or swells must say what holds its thickness. Give "
            'plane="stress" for a thin sheet, plane="generalised" for a long body with free ends, '
            'or plane="strain" for one between rigid walls.'
        )
    return "strain"


def _is_axial(mesh: Any, plane: Any, thickness: Any) -> bool:
    if plane not in ("strain", "stress", "generalised", "axisymmetric"):
        raise InputError(
            f'plane is {plane!r}, but must be "strain", "stress", "generalised" or "axisymmetric".'
        )
    if plane == "axisymmetric" and not (isinstance(thickness, Real) and thickness == 1):
        raise InputError("A body of revolution has no thickness. Leave it out.")
    if plane != "axisymmetric" and getattr(mesh, tags.AXISYMMETRIC, False):
        warnings.warn(
            f"The mesh's file has axisymmetric elements, but the Problem is in plane {plane}. "
            'For the body of revolution, give plane="axisymmetric".',
            stacklevel=4,
        )
    return plane == "axisymmetric"


def _scalar(value: Any, name: str) -> Any:
    if not isinstance(value, int | float | np.number) and getattr(value, "ufl_shape", None) != ():
        raise InputError(
            f"{name} must be a number or a scalar UFL expression, not {brief(repr(value))}."
        )
    return value


def _listed(conditions: Any) -> list[Condition]:
    items = list(conditions) if isinstance(conditions, Iterable) else [conditions]
    for item in items:
        if not isinstance(item, Condition):
            raise InputError(
                f"{brief(repr(item))} is not a condition. Use ff.Displacement, Velocity, Traction, "
                "BodyForce, Pressure, CrackPressure, Spring, Absorbing, Contact, Precrack, Intact, "
                "Temperature, HeatFlux, Convection, Concentration, FieldValue or FieldFlux."
            )
    return items


def _mechanical(conditions: Sequence[Condition]) -> list[Mechanical]:
    return [condition for condition in conditions if isinstance(condition, Mechanical)]
