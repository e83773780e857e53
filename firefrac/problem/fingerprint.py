"""The short description of a model that every checkpoint holds.

Stored runs are compared with it, so what it gives for a model must never change. It holds values
and no formulas, and nothing that is switched off. `output/description.py` adds what it cannot see.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from pyadjoint import no_annotations

from firefrac.assembly.fields import read_nodes
from firefrac.materials.parameters import is_zero, parameters
from firefrac.problem.expressions import unmixed
from firefrac.problem.problem import Problem
from firefrac.problem.regions import Region

#: The damage, its gradient and the strain at which the densities are taken.
_STATE = (0.37, 0.2, -0.5, 0.3, 0.03, -0.02, 0.011, 0.017, -0.007, 0.013)


@no_annotations
def fingerprint(problem: Problem) -> dict[str, str | float]:
    grid, bounds = problem.grid, problem.bounds
    entries: dict[str, str | float] = {
        "plane": str(problem.plane),
        "degree": float(grid.degree),
        "quadrature": "nodal" if grid.quadrature == "nodal" else float(grid.quadrature),
        "pre-crack nodes": float(grid.count(read_nodes(bounds.lower))),
        "breakable nodes": float(grid.count(read_nodes(bounds.upper))),
    }
    parts = [part for model in problem.models for part in model.material.transports.values()]
    if problem.corrections and (problem.has_damage or not all(is_zero(p.drift) for p in parts)):
        entries["corrections"] = "on"
    if problem.adapt:
        default = "default" if problem.corrections else "ℓ/2"
        entries["adaptive size"] = float(problem.adapt.size) if problem.adapt.size else default
    for region in problem.regions:
        entries |= _material(region)
    for name, loading in problem.field_loadings.items():
        entries |= {f"{name}: {key}": value for key, value in loading.digest().items()}
    return entries | problem.loading.digest()


def _material(region: Region) -> dict[str, str | float]:
    model: Any = region.model
    grid = region.grid
    entries: dict[str, str | float] = {"material": _structure(model.material)}
    for name, value, _ in parameters(model.material):
        if name.endswith("_yield"):  # however it was given
            name, value = name.split()[0] + " yield_stress", model.material.plasticity.first_limit
        if not is_zero(value):
            entries |= grid.signature(name, region.resolved(value), {})

    # The parts that users give as functions show in the densities.
    z, densities = region.densities(2 if model.plane == "stress" else model.size)
    for name, density in densities.items():
        density = unmixed(region.resolved(density))
        entries |= grid.signature(name, density, dict(zip(z, _STATE, strict=True)))
    entries["cells"] = float(grid.count(region.cells))
    return {region.label + name: value for name, value in entries.items()}


def _structure(part: Any) -> str:
    if not is_dataclass(part):
        return repr(part) if isinstance(part, str | int | float) else "function"
    chosen = [f for f in fields(part) if "range" not in f.metadata and f.compare]
    given = [(getattr(part, f.name), f.default) for f in chosen]
    values = [value for value, default in given if value is not None and value is not default]
    return f"{type(part).__name__}({', '.join(map(_structure, values))})"
