"""The split of a material that, once broken, carries any compression and no tension."""

from collections.abc import Callable
from dataclasses import dataclass, field

import ufl

from firefrac.materials import tensors
from firefrac.materials.elasticity import Isotropic
from firefrac.materials.parameters import Expr
from firefrac.materials.principal import ordered
from firefrac.materials.splits import is_embedded

#: Within this share of the strain, a case is left to its neighbour, where eigenvalues may coincide.
_MARGIN = 1e-12
#: The eigenvalues of no strain are not quite zero. Below this they must cause no force.
_AT_REST = 1e3 * tensors.TINY**0.5


@dataclass(frozen=True)
class NoTension:
    """ψ⁻ is the least energy that is left when cracks open in any directions; ψ⁺ is the rest.

    This is the split of Freddi and Royer-Carfagni (2010). `embedded` is as for `VolDev`.
    """

    embedded: bool | None = field(default=None, kw_only=True)

    def __call__(self, strain: Expr, elasticity: Isotropic, plane: str | None) -> tuple[Expr, Expr]:
        if tensors.size(strain) == 3 or is_embedded(self, plane):
            return _solid(tensors.resized(strain, 3), elasticity)
        return _plane(strain, elasticity, plane, 0)

    def plane_stress(self, strain: Expr, elasticity: Isotropic, g: Callable[..., Expr]) -> Expr:
        # An open crack still has some stiffness, whose pull across the plane must be balanced.
        lam, G = elasticity.lame()
        spring = g() * ufl.max_value(lam, 0) ** 2 / (lam + 2 * G)
        active, passive = _plane(strain, elasticity, "stress", spring)
        return g() * active + passive


def _plane(e: Expr, elasticity: Isotropic, plane: str | None, spring: Expr) -> tuple[Expr, Expr]:
    """With a `spring` that resists the trace of the opening."""
    (lam, G), (high, low), trace = elasticity.lame(plane), ordered(e), tensors.trace(e)
    whole, pull, stiffness = elasticity.linear_energy(e, plane), lam * trace + 2 * G * high, lam + G
    held = stiffness * spring / (stiffness + spring) * trace**2 / 2
    opening = pull / (lam + 2 * G + spring)
    push = lam * trace + 2 * G * low - (lam + spring) * opening
    closed, both = ufl.le(pull, _AT_REST * G), ufl.gt(push, -_MARGIN * pull)
    one = pull * opening / 2
    active = ufl.conditional(closed, 0, ufl.conditional(both, whole - held, one))
    return active, ufl.conditional(closed, whole, ufl.conditional(both, held, whole - one))


def _solid(e: Expr, elasticity: Isotropic) -> tuple[Expr, Expr]:
    """None, one, two or all three of the principal directions are open."""
    (lam, G), (high, low), trace = elasticity.lame(), ordered(e), tensors.trace(e)
    whole, pull = elasticity.linear_energy(e, None), lam * trace + 2 * G * high
    one, two = pull**2 / (2 * (lam + 2 * G)), elasticity.E / 2 * low**2
    closed, all_open = ufl.le(pull, _AT_REST * G), ufl.gt(low, -_MARGIN * high)
    two_open = ufl.gt(trace - high - low + elasticity.nu * low, _MARGIN * low)

    def cases(*energies: Expr) -> Expr:
        value = ufl.conditional(two_open, energies[2], energies[1])
        return ufl.conditional(closed, energies[0], ufl.conditional(all_open, energies[3], value))

    return cases(0, one, whole - two, whole), cases(whole, whole - one, two, 0)
