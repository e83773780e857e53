"""What materials must meet that shows only once they are on a mesh."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.calculus import placeholders
from firefrac.materials.finite import Hyperelastic
from firefrac.materials.local import evaluated
from firefrac.materials.model import Model
from firefrac.materials.parameters import parameters
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.expressions import sample

if TYPE_CHECKING:
    from firefrac.problem.regions import Region


def room_for_a_third_axis(model: Model) -> None:
    """A function of the user's may have been written for a strain in the plane alone."""
    if model.is_widened:
        z = placeholders(7)
        strain = tensors.symmetric(3, lambda *ij: z[tensors.pairs(3).index(ij)])
        case = "axial symmetry" if model.rings else "plane strain with an expansion or a drift"
        case = "generalised plane strain" if model.is_generalised else case
        evaluated(
            f"The energy, whose strain is 3 by 3 in {case},", model.elastic_energy, strain, z[6]
        )


def each(region: "Region") -> None:
    if isinstance(region.model.elasticity, Hyperelastic):
        _require_frame_indifference(region, region.model.elasticity)
    _require_values_where_needed(region)
    _require_smooth_dissipation(region)


def _require_values_where_needed(region: "Region") -> None:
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


def _require_smooth_dissipation(region: "Region") -> None:
    """Newton's method starts from the rate 0, and would take an infinite slope for convergence."""
    model = region.model
    if not (model.crack and model.crack.dissipation):
        return
    (rate,) = placeholders(1)
    strain = tensors.symmetric(model.rank, lambda i, j: 1e-3 * (1 + i + j))
    past = model.uniform_past(strain, strain, ufl.as_ufl(0.1))
    force = region.resolved(ufl.as_ufl(model.crack.resistance(past, rate)))
    values = [sample(f, {rate: 0.0}) for f in (force, ufl.diff(force, rate))]
    if not all(0 <= value < np.inf for value in values):
        raise InputError(
            f"{region.label}A crack's dissipation needs a first and a second derivative at the "
            "rate 0 that are finite and not negative. Write a power below 2 as (rate + small)**n."
        )


def _require_frame_indifference(region: "Region", elasticity: Hyperelastic) -> None:
    n, damage = region.model.rank, ufl.as_ufl(0.3)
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


def together(models: Sequence[Model], grid: Discretisation) -> None:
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
