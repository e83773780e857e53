"""The drift of a diffusant towards hydrostatic tension."""

from collections.abc import Mapping

import firedrake as fd
import sympy
import ufl

from firefrac.materials.parameters import Expr, is_zero
from firefrac.materials.transport import Transport
from firefrac.problem.expressions import is_spatial
from firefrac.problem.regions import Region
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.extent import Extent
from firefrac.schemes.step import Step


class Attraction:
    """With the drift b, ∇c - bc∇σ_H is W∇a for the `weight` W = exp(bσ_H) and c = Wa.

    As an equation for a it is plain diffusion: c stays positive however steep the stress is, and
    comes to rest at a multiple of W. The stress is the old one, averaged around each node.
    """

    def __init__(
        self, step: Step, parts: Mapping[Region, Transport], extent: Extent, old: fd.Function
    ) -> None:
        self._step, self._parts, self._extent, self._old = step, parts, extent, old
        self.weight, self._stress = (fd.Function(step.grid.scalars) for _ in range(2))
        self._varies = len(parts) > 1 or any(is_spatial(part.drift) for part in parts.values())
        self._exponent = fd.Function(step.grid.scalars)
        swells = not all(is_zero(part.expansion) for part in parts.values())
        self.is_symmetric = not (self._varies or swells)

    def stages(self) -> list[Stage]:
        step, old = self._step, self._step.old
        test = fd.TestFunction(step.grid.scalars)
        sums = {fd.Function(step.grid.scalars): ufl.Form([]) for _ in range(3)}
        for region, part in self._parts.items():
            stress = region.model.mean_stress(old.displacement, old.damage, old.plastic)
            for target, density in zip(sums, (1, stress, part.drift), strict=True):
                sums[target] += region.integral(density * test)
        volume, stress, drift, outside = step.entries(*sums, self._extent.mask)
        stress, drift = stress / (volume + outside), drift / (volume + outside)
        values = {self.weight: sympy.exp(drift * stress)}
        values |= {self._stress: stress, self._exponent: drift * stress} if self._varies else {}
        return [Assemble(sums), step.entries.assign(values)]

    def slope(self, region: Region, unknown: Expr) -> Expr:
        """∇c - bc∇σ_H."""
        part, value = self._parts[region], self.weight * unknown
        slope = self.weight * ufl.grad(unknown)
        if self._varies:
            slope += value * (ufl.grad(self._exponent) - part.drift * ufl.grad(self._stress))
        if not is_zero(part.expansion):
            # Swelling pushes the diffusant on. Past 1 that must be implicit, or long steps blow up.
            push = self._old * part.drift * part.expansion * region.model.expansion.stiffness / 3
            slope += ufl.max_value(push - 1, 0) * ufl.grad(value - self._old)
        return slope
