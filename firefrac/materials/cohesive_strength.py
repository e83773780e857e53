"""What makes a cohesive crack start at its `strength`, under any split and plane state."""

import math
from collections.abc import Iterator
from typing import Any

import ufl

from firefrac.materials.calculus import Density
from firefrac.materials.degradation import Degradation
from firefrac.materials.elasticity import Weakening
from firefrac.materials.parameters import Expr, Range

_SHORT = Range(0, 1 / 3 + 1e-9, True, "at most 1/3, or the crack is too wide to soften by its law")
_LEFT = Range(
    1e-3, 1e3, False, "of the order of 1, or the split's own degradations set the strength"
)


def driving_modulus(material: Any, plane: str | None) -> Expr:
    """f_t²/(2ψ⁺) in uniaxial tension, less what a split's own degradations release."""
    crack, elasticity = material.crack, material.elasticity
    strain = elasticity.uniaxial_strain(crack.strength, plane)
    if material.split is None or elasticity.finite:
        return crack.strength**2 / (2 * elasticity.linear_energy(strain, plane))

    def energy(z: Any) -> Expr:
        def factor(g: Degradation | None = None) -> Expr:
            return g(z[1]) if g else z[0]

        return elasticity.energy(strain, plane, Weakening(z[1], factor, material.split))

    active, others = Density(energy, [1, 1]).gradient([ufl.as_ufl(1.0), ufl.as_ufl(0.0)])
    left = 1 + others * math.pi * crack.length / (2 * crack.Gc)
    return left * crack.strength**2 / (2 * ufl.max_value(active, 1e-60))


def cohesive_limits(material: Any, modulus: Expr) -> Iterator[tuple[str, Expr, Range]]:
    E = material.elasticity.E
    yield "Cohesive: length × strength²/(E Gc)", material.crack.share_of_zone(E), _SHORT
    yield "Cohesive: the modulus that drives it, over E,", modulus / E, _LEFT
