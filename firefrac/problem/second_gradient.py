"""The bilinear forms of the second-gradient energies: the energy is half that of u with u."""

from collections.abc import Callable

import ufl

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity
from firefrac.materials.parameters import Expr
from firefrac.materials.second_gradient import SecondGradient, StressGradient
from firefrac.problem.discretisation import gauss
from firefrac.problem.expressions import uniform_value
from firefrac.problem.kernel import KernelMatrix
from firefrac.problem.regions import Region


def second_gradient_product(region: Region) -> Callable[[Expr, Expr], ufl.Form]:
    term, mesh = region.model.material.second_gradient, region.grid.mesh
    if term is None:
        return lambda a, b: ufl.Form([])
    k = region.thickness * region.grid.girth() * term.modulus
    if isinstance(term, SecondGradient):
        return lambda a, b: _of_the_gradient(region, k, term.penalty, a, b)
    if isinstance(term, StressGradient):
        return lambda a, b: _of_the_stress(region, k, term.penalty, a, b)
    if region.grid.revolution:
        raise InputError(
            "NonlocalGradient couples points all around the axis, which a section does not have. "
            "Use a 3D mesh, or a SecondGradient."
        )
    if uniform_value(k) is None:  # as it is for a function of the state
        raise InputError(
            "NonlocalGradient needs a modulus and a thickness that vary neither in space nor "
            "with the state."
        )
    # The assembler reads ∫ a·b over this measure as aᵀ N b, with the kernel's matrix N.
    measure = ufl.dx(
        domain=mesh, subdomain_data=KernelMatrix(region.grid, term.order, term.horizon)
    )
    return lambda a, b: k * ufl.dot(a, b) * measure


def _of_the_gradient(region: Region, k: Expr, penalty: Expr, a: Expr, b: Expr) -> ufl.Form:
    mesh = region.grid.mesh
    normal = ufl.FacetNormal(mesh)("+")
    gradients = [region.model.gradient(u) for u in (a, b)]
    curvatures = list(map(ufl.grad, gradients))
    moments = [ufl.dot(ufl.avg(k * curvature), normal) for curvature in curvatures]
    kinks = list(map(ufl.jump, gradients))
    pull = ufl.avg(penalty * k / ufl.CellVolume(mesh)) * kinks[0]
    cells = ufl.inner(*curvatures)
    if rings := region.model.rings:
        cells += ufl.inner(*map(rings.around, gradients))
    return _interior_penalty(region, k * cells, moments, kinks, pull)


def _of_the_stress(region: Region, k: Expr, penalty: Expr, a: Expr, b: Expr) -> ufl.Form:
    """The same with the strain in place of F, and the stiffness C in each product."""
    mesh, model, n = region.grid.mesh, region.model, region.model.rank
    hooke = StrainDensity(lambda e: k * model.elasticity.linear_energy(e, model.plane), n).gradient
    normal, axes = ufl.FacetNormal(mesh)("+"), range(model.dimension)
    strains = [model.elasticity.strain(model.gradient(u)) for u in (a, b)]
    slopes = [
        [e.dx(i) for i in axes] + ([model.rings.around(e)] if model.rings else []) for e in strains
    ]
    moments = [sum(ufl.avg(hooke(s[i])) * normal[i] for i in axes) for s in slopes]
    kinks = list(map(ufl.jump, strains))
    units = {at: tensors.symmetric(n, lambda *ij, at=at: int(ij == at)) for at in tensors.pairs(n)}
    pull = sum(ufl.avg(hooke(unit)) * kinks[0][at] for at, unit in units.items())
    pull *= ufl.avg(penalty / ufl.CellVolume(mesh))
    cells = sum(tensors.contract(hooke(x), y) for x, y in zip(*slopes, strict=True))
    return _interior_penalty(region, cells, moments, kinks, pull)


def _interior_penalty(
    region: Region, cells: Expr, moments: list[Expr], kinks: list[Expr], pull: Expr
) -> ufl.Form:
    """The symmetric form. `pull` is the penalty's answer to the first kink, per facet area."""
    mesh = region.grid.mesh
    facets = (
        ufl.FacetArea(mesh) * ufl.inner(pull, kinks[1])
        - ufl.inner(moments[0], kinks[1])
        - ufl.inner(moments[1], kinks[0])
    )
    rule = gauss(2 if region.grid.simplex else 4)
    return cells * region.measure() + facets * ufl.dS(domain=mesh, metadata=rule)
