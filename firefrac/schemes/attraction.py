"""The drift of a diffusant towards hydrostatic tension."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import sympy
import ufl

from firefrac.assembly.fields import read_nodes, write
from firefrac.assembly.vectors import assembled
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
        stages: list[Stage] = [Assemble(sums)]
        if step.problem.corrections:
            mean, rise = (fd.Function(step.grid.scalars) for _ in range(2))
            stages += [step.entries.assign({mean: stress}), Assemble({rise: self._rise(mean)})]
            stress += step.entries(rise)[0]
        values = {self.weight: sympy.exp(drift * stress)}
        values |= {self._stress: stress, self._exponent: drift * stress} if self._varies else {}
        return [*stages, step.entries.assign(values)]

    def _rise(self, mean: fd.Function) -> ufl.Form:
        """What a linear field has more at each node than its `mean` around that.

        The mean belongs to the centre of the node's cells, which at a surface lies inside the body.
        """
        grid, n = self._step.grid, self._step.grid.dimension
        x, rule = ufl.SpatialCoordinate(grid.mesh), grid.nodal_rule(grid.scalars)
        lever, centres = (
            grid.constant_field(grid.shaped(mean.ufl_element(), (n,))) for _ in range(2)
        )

        def summed(value: Expr, rule: Any = None) -> np.ndarray:
            test = fd.TestFunction(grid.shaped(mean.ufl_element(), value.ufl_shape))
            forms = [r.integral(ufl.inner(value, test), rule) for r in self._parts]
            return read_nodes(assembled(sum(forms, ufl.Form([]))))

        volumes = np.maximum(summed(ufl.as_ufl(1.0)), 1e-300)[:, None]
        at = ufl.as_vector([grid.strain_like(xi) for xi in x]) if grid.simplex else x
        write(centres, (summed(at) / volumes).ravel())
        # A direction in which all cells have one centre, as across a single layer, has no slope.
        spread = summed(ufl.grad(centres), rule)
        least = 0.2 * volumes[:, 0] / np.maximum(np.linalg.norm(spread, 2, axis=(1, 2)), 1e-300)
        slopes = np.linalg.pinv(spread, rcond=least)
        offsets = grid.vertices[: len(slopes)] - read_nodes(centres)
        write(lever, np.einsum("nij,nj->ni", slopes, offsets).ravel())
        rise = ufl.dot(lever, ufl.grad(mean)) * fd.TestFunction(grid.scalars)
        return sum((region.integral(rise, rule) for region in self._parts), ufl.Form([]))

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
