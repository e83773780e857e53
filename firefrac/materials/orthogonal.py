"""The default split."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import ufl

from firefrac.materials import tensors
from firefrac.materials.elasticity import Anisotropic, Isotropic
from firefrac.materials.no_tension import NoTension
from firefrac.materials.parameters import Expr
from firefrac.materials.principal import eigenvalue_squares
from firefrac.materials.splits import VolDev

#: A crack zigzags through the cells, and so shears them as it opens. They take that freely up to
#: an angle that grows with ν, and is 35° at this one. Below it they would jam.
_LEAST_NU = 0.2


@dataclass(frozen=True)
class Orthogonal:
    """ψ⁺ = ½ Σ⟨ẽᵢ⟩₊², over the eigenvalues of ẽ = C^½ e, after He and Shao (2019).

    It is the default. Plane strain is embedded in 3D, and plane stress is split in the plane. Below
    ν = 0.2, broken material takes the same strains freely as at 0.2.
    """

    #: Whether ν is known never to be that low, which spares some work.
    _is_simple: bool = field(default=False, repr=False, compare=False, kw_only=True)

    def for_material(self, elasticity: Any) -> "Orthogonal":
        nu = getattr(elasticity, "nu", None)
        return Orthogonal(_is_simple=float(nu) >= _LEAST_NU) if isinstance(nu, Real) else self

    def __call__(self, strain: Expr, elasticity: Any, plane: str | None) -> tuple[Expr, Expr]:
        if isinstance(elasticity, Anisotropic):
            stretched, compressed = eigenvalue_squares(elasticity.root(strain, plane))
            return stretched / 2, compressed / 2
        (lam, G), n = elasticity.lame(plane), 2 if plane == "stress" else 3
        least = 2 * G * _LEAST_NU / (1 - (n - 1) * _LEAST_NU)
        own = lam if self._is_simple else ufl.max_value(lam, least)
        square = 1 + n * own / (2 * G)
        e, shift = tensors.resized(strain, n), (ufl.sqrt(square) - 1) / n * tensors.trace(strain)
        root = tensors.symmetric(n, lambda i, j: e[i, j] + shift if i == j else e[i, j])
        if self._is_simple:
            stretched, compressed = eigenvalue_squares(root)
            return G * stretched, G * compressed
        # As a function of `root`, the energy is that of Hooke's law with this λ, which is below 0.
        rest = (lam - own) / square
        nu = rest / (2 * (rest + G))
        return NoTension()(root, Isotropic(2 * G * (1 + nu), nu), None)

    def sliding(self, share: Expr) -> Callable[..., tuple[Expr, Expr]]:
        """The same, but where the `share` is 1, only a loss of volume is passive.

        That suits a crack that was drawn, whose cells may lie at any angle to it.
        """

        def split(strain: Expr, elasticity: Any, plane: str | None) -> tuple[Expr, Expr]:
            active, passive = self(strain, elasticity, plane)
            if isinstance(elasticity, Anisotropic):
                root = elasticity.root(strain, plane)
                squeezed = tensors.signed_squares(tensors.trace(root))[1] / (2 * tensors.size(root))
            else:
                squeezed = VolDev()(strain, elasticity, plane)[1]
            return active + share * (passive - squeezed), (1 - share) * passive + share * squeezed

        return split
