"""Integrals over the place of a condition: a region, facets or points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from firefrac.errors import InputError
from firefrac.materials.parameters import Expr
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.places import Place, locate, predicates_in

#: Makes a form of an integrand per volume, area or point, given the rule of the mass.
Integrator = Callable[[Expr, dict[str, Any]], ufl.Form]


def in_cells(grid: Discretisation, condition: Any, depth: Expr) -> Integrator:
    mesh, where = grid.mesh, condition.where
    cells = "everywhere" if where is None else locate(mesh, where, prefer="cells").cells
    if not cells:
        raise InputError(f"{condition} selects no cells. Name a region, or use a Traction.")

    def integrate(f: Expr, rule: dict[str, Any]) -> ufl.Form:
        integrand = grid.from_inside(depth * f, rule) * grid.girth(rule)
        return integrand * ufl.dx(cells, domain=mesh, metadata=rule)

    return integrate


def on_facets_or_points(
    grid: Discretisation, space: Any, condition: Any, place: Place, depth: Expr
) -> Integrator:
    has_facets = place.exterior_facets or place.interior_facets
    if predicates_in(condition.where) or place.cells or (place.has_points and has_facets):
        raise InputError(
            f"{condition} must name either facets or points. For part of a side, multiply the "
            "value by a ufl.conditional; for a region, use a BodyForce."
        )
    if not place.has_points:
        return _on_facets(grid, condition, place, depth)
    weights, nodes = grid.inverse_weights(space), place.nodes(space)
    scale = np.zeros_like(weights)
    scale[nodes] = weights[nodes]
    spike = grid.constant_field(space, scale)
    spike = spike[0] if space.shape else spike
    return lambda f, _: spike * (depth * f) * grid.nodal_measure(space)


def on_boundary(grid: Discretisation, condition: Any, place: Place, depth: Expr) -> Integrator:
    if place.has_points or place.cells or place.interior_facets:
        raise InputError(
            f"{condition} needs a normal, so it must name facets of the boundary, and no "
            "points, inner facets or function of the coordinates."
        )
    return _on_facets(grid, condition, place, depth)


def _on_facets(grid: Discretisation, condition: Any, place: Place, depth: Expr) -> Integrator:
    if grid.revolution:
        points = grid.local_positions[place.nodes(grid.displacements)]
        if not grid.count(~grid.revolution.on_axis(points)):
            raise InputError(f"{condition} lies on the axis, which has no area. Name a surface.")
    mesh, outer, inner = grid.mesh, place.exterior_facets, place.interior_facets

    def integrate(f: Expr, _: object) -> ufl.Form:
        form, f = ufl.Form([]), depth * f * grid.girth(grid.facet_rule)
        if outer:
            form += f * ufl.ds(outer, domain=mesh, metadata=grid.facet_rule)
        if inner:
            form += ufl.avg(f) * ufl.dS(inner, domain=mesh, metadata=grid.facet_rule)
        return form

    return integrate
