"""A problem's resolution, strength and wave speed, and a fingerprint of its model."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import ufl

from firefrac.materials import tensors
from firefrac.materials.calculus import placeholders
from firefrac.materials.cracks import AT1, AT2, Cohesive, PhaseField
from firefrac.materials.dissipation import Past
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr, is_function, is_zero, parameters
from firefrac.problem.regions import Region


def wave_speed(model: Model) -> Expr:
    """The speed of the fastest pressure wave along an axis."""
    n, modulus = model.dimension, 0.0
    for axis in range(n):
        unit = tensors.symmetric(n, lambda i, j, k=axis: -1.0 if i == j == k else 0.0)
        modulus = ufl.max_value(modulus, 2 * model.elasticity.linear_energy(unit, model.plane))
    return ufl.sqrt(modulus / model.material.density)


def strength(model: Model) -> Expr | None:
    """The uniaxial strength, where a closed form gives it."""
    crack, E = model.crack, getattr(model.elasticity, "E", None)
    if E is None or crack is None or crack.degradation or not is_zero(crack.threshold):
        return None
    if isinstance(crack, AT1):
        return ufl.sqrt(3 * E * crack.Gc / (8 * crack.length))
    if isinstance(crack, AT2):
        return 9 / 16 * ufl.sqrt(E * crack.Gc / (3 * crack.length))
    return crack.strength if isinstance(crack, Cohesive) else None


def _resolution(region: Region) -> tuple[float, float] | None:
    if not isinstance(crack := region.model.crack, PhaseField):
        return None
    return region.grid.extremes(region.grid.sizes[region.cells] / region.values(crack.length))


def warn_about_resolution(regions: Sequence[Region]) -> None:
    for region in regions:
        if (ratios := _resolution(region)) and ratios[0] > 1 + 1e-9:
            warnings.warn(
                f"{region.label}The mesh cannot resolve the crack's length scale: h/ℓ is "
                f"{ratios[0]:.3g} in its finest cell. Refine to h ≤ ℓ/2 where the crack will run, "
                "or take a larger length.",
                stacklevel=4,
            )


def report(regions: Sequence[Region]) -> str:
    grid = regions[0].grid
    cells = grid.comm.allreduce(grid.mesh.cell_set.size)
    lines = [f"{grid.scalars.dim()} nodes, {cells} cells, h = {_span(grid.extremes(grid.sizes))}"]
    for region in regions:
        model, facts = region.model, []
        if ratios := _resolution(region):
            facts.append(f"h/ℓ = {_span(ratios)}")
        if (peak := strength(model)) is not None:
            facts.append(f"strength {_span(grid.extremes(region.values(peak)))}")
        if model.material.density is not None:
            facts.append(f"wave speed {_span(grid.extremes(region.values(wave_speed(model))))}")
        if facts:
            lines.append(region.label + ", ".join(facts))
    return "\n".join(lines)


def _span(extremes: tuple[float, float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in extremes))


def fingerprint(region: Region) -> dict[str, str | float]:
    """Differs between two models that would give different results.

    It holds values and no formulas, and nothing that is switched off, so that stored runs outlive
    changes to the code.
    """
    model, grid = region.model, region.grid
    entries: dict[str, str | float] = {"material": _structure(model.material)}
    for name, value, _ in parameters(model.material):
        if not is_zero(value):
            entries |= grid.signature(name, value, {})

    # The parts that users give as functions show in the densities.
    z = placeholders(10)
    values = dict(
        zip(z, (0.37, 0.2, -0.5, 0.3, 0.03, -0.02, 0.011, 0.017, -0.007, 0.013), strict=True)
    )
    d, slope = z[0], ufl.as_vector(z[1 : 1 + model.dimension])
    strain = tensors.symmetric(model.size, lambda i, j: z[4 + tensors.pairs(3).index((i, j))])
    densities = {
        "elastic energy": model.elastic_energy(strain, d),
        "damage energy": model.damage_energy(strain, d, slope),
        "viscous potential": model.viscous_potential(strain, d),
        "thickness": region.thickness,
    }
    if model.material.plasticity:
        densities["yield stress"] = model.material.plasticity.limit(d)
    if model.crack and is_function(model.crack.threshold):
        densities["threshold"] = model.crack.threshold(Past(strain, d, d, d))
    for name, density in densities.items():
        entries |= grid.signature(name, density, values)
    entries["cells"] = float(grid.count(region.cells))
    return {region.label + name: value for name, value in entries.items()}


def _structure(part: Any) -> str:
    if not is_dataclass(part):
        return repr(part) if isinstance(part, str | int | float) else "function"
    chosen = [f for f in fields(part) if "range" not in f.metadata]
    values = [value for f in chosen if (value := getattr(part, f.name)) is not f.default]
    return f"{type(part).__name__}({', '.join(map(_structure, values))})"
