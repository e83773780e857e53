"""The stress in three dimensions, of a body that may be plane."""

import math
from typing import Any

import numpy as np
import ufl

from firefrac.materials import tensors
from firefrac.materials.calculus import Density, placeholders
from firefrac.materials.elasticity import Anisotropic, Isotropic
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.problem.expressions import sample
from firefrac.problem.regions import Region

#: Strains (xx, yy, xy) that stretch, compress and do both, and the damage, at which laws are tried.
_STRAINS = [(0.011, 0.007, 0.003), (-0.013, -0.004, 0.002), (0.009, -0.017, 0.006)]
_DAMAGE = 0.6


def whole_stress(state: Any) -> tuple[Expr, Expr | None]:
    """The 3 by 3 stress; and, if some material leaves σ_zz open, an expression that is 1 there."""
    fields, problem = state._fields, state.problem
    if problem.plane not in ("strain", "generalised"):
        return tensors.resized(state.stress, 3), None
    problem = problem.at(fields)
    is_solid = {region.model: _is_solid(region) for region in problem.regions}
    unknown = [m for m in is_solid if not (is_solid[m] or isinstance(m.elasticity, Isotropic))]

    def stress(model: Model) -> Expr:
        gradient, d = model.gradient(fields.displacement), fields.damage
        free = model.expansion.strain(model.at, problem.grid.at_centres)
        plane = model.stress(gradient, d, ufl.grad(d), fields.plastic, free)
        across = [0, 0, 0]
        if is_solid[model]:
            across = _across(model, model.elastic_part(gradient, fields.plastic, free), d)
            if model.elasticity.finite:
                across[2] /= ufl.det(ufl.Identity(2) + gradient)
        elif model not in unknown:  # a split that knows only the plane
            across[2] = model.elasticity.nu * tensors.trace(plane)
        return tensors.symmetric(3, lambda i, j: plane[i, j] if j < 2 else across[i])

    gaps = problem.piecewise(lambda m: ufl.as_ufl(float(m in unknown))) if unknown else None
    return problem.piecewise(stress), gaps


def _across(model: Model, strain: Expr, damage: Expr) -> list[Expr]:
    """The stress in xz, yz and zz. Only a stiffness matrix can couple those shears to the plane."""
    strain, shears = tensors.resized(strain, 3), isinstance(model.elasticity, Anisotropic)

    def energy(z: Any) -> Expr:
        column = [z[0] / 2 * shears, z[1] / 2 * shears, z[2]]
        solid = tensors.symmetric(3, lambda i, j: column[i] if j == 2 else z[3 + i + j])
        return model.elastic_energy(solid, damage)

    at = [ufl.zero(), ufl.zero(), strain[2, 2], strain[0, 0], strain[0, 1], strain[1, 1]]
    return Density(energy, [1] * 6).gradient(at)[:3]


def _is_solid(region: Region) -> bool:
    """Whether its energy takes a 3D strain, feels zz, and is the same in the plane. Collective."""
    model, z = region.model, placeholders(5)
    if isinstance(model.elasticity, Isotropic) and not (model.crack and model.material.split):
        return True
    entries = {(0, 0): z[0], (1, 1): z[1], (0, 1): z[2], (2, 2): z[3]}

    def energies(size: int, across: float) -> np.ndarray:
        strain = tensors.symmetric(size, lambda i, j: entries.get((i, j), 0))
        energy = region.resolved(model.elastic_energy(strain, z[4]))
        states = [dict(zip(z, (*e, across, _DAMAGE), strict=True)) for e in _STRAINS]
        return np.array([sample(energy, state) for state in states])

    try:
        solid, stretched = energies(3, 0.0), energies(3, 0.005)
    except Exception:  # a function of the user's may be written for 2 by 2 strains alone
        return False
    offsets = solid - energies(model.size, 0.0)
    is_same = math.isclose(np.ptp(offsets), 0, abs_tol=1e-8 * np.ptp(solid))
    return is_same and bool((stretched != solid).any())
