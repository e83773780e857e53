"""The wish for a mesh that follows the damage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from firefrac.errors import InputError, brief
from firefrac.materials.model import Model
from firefrac.problem.conditions import Condition, Precrack
from firefrac.problem.places import predicates_in
from firefrac.problem.regions import Region, crack_lengths


@dataclass(frozen=True)
class Adaptive:
    """Refine the mesh wherever damage forms, to cells of `size` or less.

    The default is ℓ/3 in 2D and ℓ/2 in 3D.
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
        raise InputError(
            "Adaptive follows the damage, but no material has a crack model. Give one, or leave "
            "`adapt` out and use ff.refine_mesh."
        )
    if adapt.size is None and any(crack.scale is None for crack in cracks):
        raise InputError("This damage has no length ℓ to take the cell size from. Give a `size`.")


def cells_per_length(model: Model) -> int:
    """ℓ over the default size."""
    if model.correction is None:
        return 2
    # The zigzag of a crack is corrected only on average. Smaller cells cost too much in a solid.
    return 3 if model.dimension == 2 else 2


def wanted_sizes(adapt: Adaptive, regions: Sequence[Region]) -> tuple[np.ndarray, np.ndarray]:
    """For each owned cell, the size for damage and the damage's length; NaN if it cannot break."""
    lengths = crack_lengths(regions)
    sizes = lengths.copy()
    for region in regions:
        if (crack := region.model.crack) is None:
            continue
        sizes[region.cells] = adapt.size or lengths[region.cells] / cells_per_length(region.model)
        if crack.scale is None:
            lengths[region.cells] = 2 * sizes[region.cells]
    return sizes, lengths


def needs_fine_cells(condition: Condition) -> bool:
    """Whether the nodes that it selects depend on the size of the cells."""
    return isinstance(condition, Precrack) or bool(predicates_in(condition.where))
