"""A problem's resolution, strengths and wave speed."""

import warnings
from collections.abc import Sequence

import numpy as np
import ufl

from firefrac.assembly.nodes import cell_count
from firefrac.materials import tensors
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr, is_zero
from firefrac.problem.adaptive import Adaptive, cells_per_length
from firefrac.problem.regions import Region
from firefrac.problem.strengths import strengths


def axial_modulus(model: Model) -> Expr:
    """The highest stiffness against a strain along one axis."""
    n, modulus = model.rank, 0.0
    for axis in range(n):
        unit = tensors.symmetric(n, lambda i, j, k=axis: -1.0 if i == j == k else 0.0)
        modulus = ufl.max_value(modulus, 2 * model.elasticity.linear_energy(unit, model.plane))
    return modulus


def wave_speed(model: Model) -> Expr:
    """The speed of the fastest pressure wave along an axis."""
    return ufl.sqrt(axial_modulus(model) / model.material.density)


def _resolution(region: Region, size: float | None = None) -> tuple[float, float] | None:
    if not (crack := region.model.crack) or crack.scale is None:
        return None
    sizes = np.minimum(region.grid.sizes[region.cells], size or np.inf)
    return region.grid.extremes(sizes / region.values(crack.narrowest))


def warn_about_resolution(regions: Sequence[Region], adapt: Adaptive | None) -> None:
    for region in [] if adapt and adapt.size is None else regions:
        if (ratios := _resolution(region, adapt.size if adapt else None)) and ratios[0] > 1 + 1e-9:
            warnings.warn(
                f"{region.label}The mesh cannot resolve the crack's length scale: h/ℓ is "
                f"{ratios[0]:.3g} in its finest cell. Refine to h ≤ ℓ/2 where the crack will run, "
                "or take a larger length.",
                stacklevel=4,
            )


def report(regions: Sequence[Region], has_bare_tips: bool, adapt: Adaptive | None) -> str:
    grid = regions[0].grid
    cells = grid.comm.allreduce(cell_count(grid.mesh))
    lines = [f"{grid.scalars.dim()} nodes, {cells} cells, h = {_span(grid.extremes(grid.sizes))}"]
    if adapt:
        count = max(cells_per_length(region.model) for region in regions if region.model.crack)
        size = f"{adapt.size:.4g}" if adapt.size else f"ℓ/{count}"
        lines.append(f"The mesh is refined to h ≤ {size} wherever damage forms.")
    for region in regions:
        model, facts = region.model, []
        if ratios := _resolution(region):
            facts.append(f"h/ℓ = {_span(ratios)}")
        if model.material.density is not None:
            facts.append(f"wave speed {_span(grid.extremes(region.values(wave_speed(model))))}")
        if (flow := model.material.plasticity) and not is_zero(flow.first_limit):
            limits = grid.extremes(1.5**0.5 * region.values(model.yield_limit(ufl.as_ufl(0.0))))
            facts.append(f"von Mises yield stress {_span(limits)}")
        if facts:
            lines.append(region.label + ", ".join(facts))
        if model.crack:
            found = [f"{_strength(values)} in {load}" for load, values in strengths(region).items()]
            lines.append(f"{region.label}strength {', '.join(found)}")
    if has_bare_tips:
        lines.append("A slit's tip is bare: a crack starts there later than from a Precrack.")
    return "\n".join(lines)


def _strength(values: np.ndarray) -> str:
    if np.isnan(values).any():
        return "not known"
    return _span((values.min(), values.max())).replace("inf", "unlimited")


def _span(extremes: tuple[float, float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in extremes))
