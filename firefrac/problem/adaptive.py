"""The wish for a mesh that follows the damage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from firefrac.assembly.nodes import cell_count
from firefrac.errors import InputError, brief
from firefrac.materials.cracks import PhaseField
from firefrac.problem.conditions import Condition, Precrack
from firefrac.problem.places import predicates_in
from firefrac.problem.regions import Region


@dataclass(frozen=True)
class Adaptive:
    """Refine the mesh wherever damage forms, to cells of `size` or less. The default is ℓ/2.

    A cell's size is the side of the square or cube of which it could be a corner, as in the report.
    """

    size: float | None = None

    def __post_init__(self) -> None:
        size = self.size
        is_number = isinstance(size, Real) and not isinstance(size, bool)
        if not (size is None or (is_number and 0 < size < math.inf)):
            raise InputError(f"Adaptive: size must be a positive number, not {brief(repr(size))}.")


@dataclass(frozen=True)
class Refined(Adaptive):
    """What a problem has in its place once it is on a refined mesh."""

    #: The problem as the user stated it, and what brings its expressions onto the present mesh.
    first: Any = None
    carrier: Any = None


def check_adaptable(adapt: Any, regions: Sequence[Region]) -> None:
    if not isinstance(adapt, Adaptive):
        raise InputError(f"adapt is {brief(repr(adapt))}. Give, for example, ff.Adaptive(size=h).")
    mesh, cracks = regions[0].grid.mesh, [r.model.crack for r in regions if r.model.crack]
    if not mesh.ufl_cell().is_simplex:
        raise InputError(
            f"Adaptive refines triangles and tetrahedra, but the cells are of the kind "
            f"{mesh.ufl_cell().cellname!r}. Mesh the body with those, or refine it beforehand."
        )
    element = mesh.coordinates.ufl_element()
    if (element.family(), element.degree()) != ("Lagrange", 1):
        raise InputError("Adaptive needs a mesh that has straight edges and is not periodic.")
    if not cracks:
        raise InputError("Adaptive follows the damage, but no material has a crack model.")
    if adapt.size is None and not all(isinstance(crack, PhaseField) for crack in cracks):
        raise InputError("This damage has no length ℓ to take the cell size from. Give a `size`.")


def wanted_sizes(adapt: Adaptive, regions: Sequence[Region]) -> tuple[np.ndarray, np.ndarray]:
    """For each owned cell, the size for damage and the damage's length; NaN if it cannot break."""
    lengths = np.full(cell_count(regions[0].grid.mesh), np.nan)
    for region in regions:
        if isinstance(crack := region.model.crack, PhaseField):
            lengths[region.cells] = region.values(crack.narrowest)
        elif crack and adapt.size:
            lengths[region.cells] = 2 * adapt.size
    return lengths / 2 if adapt.size is None else 0 * lengths + adapt.size, lengths


def needs_fine_cells(condition: Condition) -> bool:
    """Whether the nodes that it selects depend on the size of the cells."""
    return isinstance(condition, Precrack) or bool(predicates_in(condition.where))
