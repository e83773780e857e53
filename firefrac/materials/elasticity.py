"""Elastic energies at small strain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import ufl
from scipy.linalg import sqrtm

from firefrac.errors import InputError
from firefrac.materials import tensors
from firefrac.materials.parameters import FINITE, Checked, Expr, Parameter, Range, positive, within
from firefrac.materials.tables import check_definite, matrix_limits

POISSON = Range(-1, 0.5, False, "above -1 and below 0.5")
_VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


@dataclass(frozen=True)
class Weakening:
    """How damage acts on the elastic energy at a point."""

    damage: Expr
    #: `factor()` is the crack's degradation; `factor(g)` is the function g with the same residual.
    factor: Callable[..., Expr]
    split: Any


class Elasticity(Checked):
    """An elastic energy density. `plane` is "strain" or "stress" in 2D, and None in a solid."""

    #: Whether `strain` is Green's, so that the stiffness changes and cells can invert.
    finite: ClassVar[bool] = False
    #: Strain increments below this change the energy by less than its rounding error allows for.
    resolution: ClassVar[float] = 0.0

    def strain(self, gradient: Expr) -> Expr:
        n = tensors.size(gradient)
        return tensors.symmetric(
            n, lambda i, j: gradient[i, j] if i == j else (gradient[i, j] + gradient[j, i]) / 2
        )

    def strain_change(self, gradient: Expr, direction: Expr) -> Expr:
        """The derivative of `strain`."""
        return Elasticity.strain(self, direction)

    def linear_energy(self, strain: Expr, plane: str | None) -> Expr:
        """½ C e:e of the intact material."""
        raise NotImplementedError

    def energy(self, strain: Expr, plane: str | None, weakening: Weakening) -> Expr:
        if weakening.split is None:
            return weakening.factor() * self.linear_energy(strain, plane)
        if plane == "stress" and getattr(weakening.split, "embedded", None):
            return weakening.split.plane_stress(strain, self, weakening.factor)
        active, passive = weakening.split(strain, self, plane)
        if isinstance(active, Sequence):
            return sum(weakening.factor(g) * energy for energy, g in active) + passive
        return weakening.factor() * active + passive

    def check(self, dimension: int, plane: str | None) -> None:
        """Raise InputError if the energy does not fit the problem."""

    def limits(self) -> Iterator[tuple[str, Expr, Range]]:
        """What its parameters must meet together."""
        return iter(())


@dataclass(frozen=True)
class Isotropic(Elasticity):
    """Hooke's law with Young's modulus `E` and Poisson's ratio `nu`."""

    E: Parameter = positive()
    nu: Parameter = within(POISSON)

    def lame(self, plane: str | None = None) -> tuple[Expr, Expr]:
        """λ and G. In plane stress, λ is the reduced one."""
        E, nu = self.E, self.nu
        lateral = 1 - nu if plane == "stress" else 1 - 2 * nu
        return E * nu / ((1 + nu) * lateral), E / (2 * (1 + nu))

    def linear_energy(self, strain: Expr, plane: str | None) -> Expr:
        lam, G = self.lame(plane)
        return lam / 2 * tensors.trace(strain) ** 2 + G * tensors.contract(strain, strain)

    def uniaxial_strain(self, stress: Expr, plane: str | None) -> Expr:
        """That of a stress along x."""
        nu, held = self.nu, plane == "strain"
        along, across = (1 - nu**2, -nu * (1 + nu)) if held else (1, -nu)
        entries = [stress / self.E * share for share in (along, across, across)]
        return tensors.symmetric(2 if plane else 3, lambda i, j: entries[i] if i == j else 0)


@dataclass(frozen=True, eq=False)
class Anisotropic(Elasticity):
    """Hooke's law with a stiffness matrix in Voigt order, for engineering shear strains.

    The matrix is 6 by 6 (xx, yy, zz, yz, xz, xy) or, in 2D, 3 by 3 (xx, yy, xy), which is used as
    it is for either `plane`. Its entries may be UFL expressions, or functions of the local state.
    `angle` turns the material's axes about z, counter-clockwise in radians.
    """

    stiffness: Any = field(metadata={"table": True})
    angle: Parameter = within(FINITE, 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        rows = [list(row) for row in self.stiffness]
        if len(rows) not in (3, 6) or any(len(row) != len(rows) for row in rows):
            raise InputError("Anisotropic: stiffness must be a 3 by 3 or 6 by 6 Voigt matrix.")
        check_definite(rows, "Anisotropic: stiffness")

    def check(self, dimension: int, plane: str | None) -> None:
        if dimension == 3 and len(self.stiffness) == 3:
            raise InputError(
                "Anisotropic: in 3D and in axial symmetry, give the 6 by 6 stiffness matrix."
            )

    def limits(self) -> Iterator[tuple[str, Expr, Range]]:
        return matrix_limits([list(row) for row in self.stiffness], "Anisotropic: stiffness")

    def linear_energy(self, strain: Expr, plane: str | None) -> Expr:
        C, voigt = self._matrix(plane), self._voigt(strain, plane)
        return sum(C[i][j] * a * b for i, a in enumerate(voigt) for j, b in enumerate(voigt)) / 2

    def root(self, strain: Expr, plane: str | None) -> Expr:
        """C^½ e in the material's axes, for a stiffness of plain numbers."""
        matrix, voigt = np.array(self._matrix(plane), dtype=float), self._voigt(strain, plane)
        pairs = _VOIGT if len(voigt) == 6 else tensors.pairs(2)
        weights = np.array([1 if i == j else 2**0.5 for i, j in pairs])
        root = sqrtm(matrix * np.outer(weights, weights)) / np.outer(weights, weights)
        root[abs(root) < 1e-12 * root.max()] = 0
        entries = [sum(a * x for a, x in zip(row, voigt, strict=True)) for row in root.tolist()]
        return tensors.symmetric(3 if len(voigt) == 6 else 2, lambda *ij: entries[pairs.index(ij)])

    def _is_plane(self, plane: str | None) -> bool:
        return len(self.stiffness) == 3 or plane == "stress"

    def _matrix(self, plane: str | None) -> list[list[Expr]]:
        C = [list(row) for row in self.stiffness]
        if len(C) == 3 or plane != "stress":
            return C
        for k in (2, 3, 4):  # eliminate the strains whose stresses vanish
            C = [[C[i][j] - C[i][k] * C[k][j] / C[k][k] for j in range(6)] for i in range(6)]
        return [[C[i][j] for j in (0, 1, 5)] for i in (0, 1, 5)]

    def _voigt(self, strain: Expr, plane: str | None) -> list[Expr]:
        c, s, e = ufl.cos(self.angle), ufl.sin(self.angle), tensors.resized(strain, 3)
        axes = [[c, s, 0], [-s, c, 0], [0, 0, 1]]
        pairs = tensors.pairs(2) if self._is_plane(plane) else _VOIGT
        return [
            (1 if i == j else 2)
            * sum(axes[i][k] * e[k, m] * axes[j][m] for k in range(3) for m in range(3))
            for i, j in pairs
        ]


@dataclass(frozen=True)
class StoredEnergy(Elasticity):
    """Your own elastic energy density `function(strain, damage)`, degradation included."""

    function: Callable[[Expr, Expr], Expr]

    def energy(self, strain: Expr, plane: str | None, weakening: Weakening) -> Expr:
        return self.function(strain, weakening.damage)

    def linear_energy(self, strain: Expr, plane: str | None) -> Expr:
        # The second derivative along the strain, on the compressive side of any kink.
        n = tensors.size(strain)
        stretch = ufl.variable(ufl.as_ufl(1e-12))
        path = tensors.symmetric(n, lambda i, j: stretch * strain[i, j])
        intact = Weakening(ufl.as_ufl(0.0), lambda *_: 1.0, None)
        return ufl.diff(ufl.diff(self.energy(path, plane, intact), stretch), stretch) / 2
