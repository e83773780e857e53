"""A plane mesh that stands for a body of revolution about its y axis."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from firefrac.errors import InputError
from firefrac.materials.parameters import Expr
from firefrac.materials.rings import Rings
from firefrac.problem.expressions import Slot

#: A point is on the axis if its radius is below this share of the largest.
_ON_AXIS = 1e-9


class Revolution:
    """`centres` holds those of the cells, and `radii` are the smallest and the largest.

    At a node on the axis, r = 0 would give no mass and the hoop strain 0/0. So rules whose points
    are nodes take a radius part of the way to the cell's centre, and a linear triangle, which has
    one strain, takes the hoop strain of its centre.
    """

    def __init__(self, mesh: Any, centres: Expr, radii: tuple[float, float], degree: int) -> None:
        self._near = _ON_AXIS * max(map(abs, radii))
        if radii[0] < -self._near:
            raise InputError(
                f"With axial symmetry x is the radius, but the mesh reaches x = {radii[0]:.4g}. "
                "Mesh the half of the section with x ≥ 0."
            )
        x, self._is_simplex = ufl.SpatialCoordinate(mesh), mesh.ufl_cell().is_simplex
        self._radius, self._middle = x[0], centres[0]
        if self._is_simplex and degree == 1:
            self.rings = Rings(1 / centres[0], (centres - x) / centres[0])
        else:  # on the axis u_r/r tends to ∂u_r/∂r
            near = Slot(self._near)
            on_axis = (1 - ufl.sign(x[0] - near)) / 2
            self.rings = Rings((1 - on_axis) / ufl.max_value(x[0], near), [on_axis, 0])

    def girth(self, rule: Mapping[str, Any]) -> Expr:
        """2πr for a rule. At the vertices, it gives each the volume that it has exactly."""
        share = 0 if rule["quadrature_rule"] == "default" else 3 / 4 if self._is_simplex else 2 / 3
        return 2 * math.pi * ((1 - share) * self._radius + share * self._middle)

    def on_axis(self, positions: np.ndarray) -> np.ndarray:
        return positions[:, 0] <= self._near
