"""Penalties that pick a plausible field among the many that fit the data.

They act on q = (field - start)/(mean size of the start), and measure lengths in L, the side of a
cube with the body's volume. So a weight has no unit, and does not depend on the mesh.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import ufl

from firefrac.errors import InputError


def _check_positive(owner: object, name: str) -> None:
    value = getattr(owner, name)
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{type(owner).__name__}: {name} must be positive, but is {value!r}.")


def _measures(q: fd.Function) -> tuple[ufl.Measure, ufl.Measure, Any, Any]:
    """Cell and facet measures, the body's volume, and L."""
    mesh = q.function_space().mesh()
    dx, dS = ufl.dx(domain=mesh, degree=2), ufl.dS(domain=mesh, degree=2)
    volume = fd.assemble(1 * dx)
    return dx, dS, fd.Constant(volume), fd.Constant(volume ** (1 / mesh.topological_dimension))


def _is_cellwise(q: fd.Function) -> bool:
    return bool(q.ufl_element().embedded_superdegree == 0)


@dataclass(frozen=True)
class Tikhonov:
    """½ `weight` times the mean of L²|∇q|², which smooths the field.

    With ``order=0`` it is the mean of q², which keeps the field near its start.
    """

    weight: float
    order: int = 1

    def __post_init__(self) -> None:
        _check_positive(self, "weight")
        if self.order not in (0, 1):
            raise InputError(f"Tikhonov: order must be 0 or 1, but is {self.order!r}.")

    def form(self, q: fd.Function) -> ufl.Form:
        dx, dS, volume, L = _measures(q)
        factor = fd.Constant(self.weight) / (2 * volume)
        if self.order == 0:
            return factor * q**2 * dx
        if not _is_cellwise(q):
            return factor * L**2 * ufl.inner(ufl.grad(q), ufl.grad(q)) * dx
        mesh = q.function_space().mesh()
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        apart = ufl.jump(centres.interpolate(fd.SpatialCoordinate(mesh)))
        return factor * L**2 * ufl.jump(q) ** 2 / ufl.sqrt(ufl.dot(apart, apart)) * dS


@dataclass(frozen=True)
class TotalVariation:
    """`weight` times the mean of L|∇q|, which favours even patches and keeps their edges.

    The corner of the absolute value is rounded below `smoothing`: a slope L|∇q|, or for a
    cellwise field a jump of q.
    """

    weight: float
    smoothing: float = 0.01

    def __post_init__(self) -> None:
        _check_positive(self, "weight")
        _check_positive(self, "smoothing")

    def form(self, q: fd.Function) -> ufl.Form:
        dx, dS, volume, L = _measures(q)
        factor, small = fd.Constant(self.weight) / volume, fd.Constant(self.smoothing)
        if _is_cellwise(q):
            return factor * L * (ufl.sqrt(ufl.jump(q) ** 2 + small**2) - small) * dS
        slope = L**2 * ufl.inner(ufl.grad(q), ufl.grad(q))
        return factor * (ufl.sqrt(slope + small**2) - small) * dx


Regularisation = Tikhonov | TotalVariation
