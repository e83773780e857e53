"""What a body of revolution adds to gradients. x is the radius, y the axis, and z goes around."""

from dataclasses import dataclass

import ufl

from firefrac.materials.parameters import Expr


@dataclass(frozen=True, eq=False)
class Rings:
    """The hoop strain u_r/r is taken as `curvature` u_r + `lean`·∇u_r, which the mesh chooses."""

    curvature: Expr
    lean: Expr

    def gradient(self, vector: Expr) -> Expr:
        """3 by 3."""
        plane = ufl.grad(vector)
        hoop = self.curvature * vector[0] + sum(self.lean[k] * plane[0, k] for k in range(2))
        rows = [[plane[i, 0], plane[i, 1], 0] for i in range(2)]
        return ufl.as_matrix([*rows, [0, 0, hoop]])

    def around(self, tensor: Expr) -> Expr:
        """The slope of a tensor field along a ring, where its entries stay and the axes turn."""
        t, gap = tensor, tensor[0, 0] - tensor[2, 2]
        return self.curvature * ufl.as_matrix([[0, 0, gap], [0, 0, t[1, 0]], [gap, t[0, 1], 0]])
