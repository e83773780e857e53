"""The dashpots of absorbing boundaries, after Lysmer and Kuhlemeyer."""

from collections.abc import Sequence
from typing import Any

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.problem.conditions import Absorbing
from firefrac.problem.integrators import on_boundary
from firefrac.problem.places import locate
from firefrac.problem.totals import Totals


class Dashpots:
    """A facet that several of the `conditions` name has them once."""

    def __init__(self, body: Totals, conditions: Sequence[Absorbing], thickness: Expr) -> None:
        mesh, places = body.grid.mesh, list[Any]()
        for where in (condition.where for condition in conditions):
            places += where if isinstance(where, list | tuple) else [where]
        self._integrate = on_boundary(body.grid, Absorbing(places), locate(mesh, places), thickness)
        #: The matrix that gives their force per area from the velocity.
        self.impedance = body.piecewise(lambda model: _impedance(model, ufl.FacetNormal(mesh)))

    def integral(self, integrand: Expr) -> ufl.Form:
        return self._integrate(integrand, {})


def _impedance(model: Model, n: Expr) -> Expr:
    """The intact ρc: that of a pressure wave across the boundary, and a shear wave's along it."""

    def modulus(direction: Expr) -> Expr:
        strain = tensors.resized(-ufl.sym(ufl.outer(direction, n)), model.rank)
        return 2 * model.elasticity.linear_energy(strain, model.plane)

    if (density := model.material.density) is None:
        raise InputError("Absorbing needs the density of the material. Give it one.")
    unit, across, normal = ufl.Identity(size := model.dimension), ufl.outer(n, n), modulus(n)
    shear = (sum(modulus(unit[k, :]) for k in range(size)) - normal) / (size - 1)
    return ufl.sqrt(density * normal) * across + ufl.sqrt(density * shear) * (unit - across)
