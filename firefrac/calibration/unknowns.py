"""The parameters to fit, and the scaled variables that an optimiser sees in their place."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firefrac.assembly.fields import is_uniform, read, write
from firefrac.calibration.regularisation import Regularisation
from firefrac.errors import InputError, brief
from firefrac.exchange import bounding_box


@dataclass(frozen=True, eq=False)
class Unknown:
    """A parameter to fit, from `start` and between `lower` and `upper`.

    The start is a number, or for a field a scalar Function that is continuous and linear, or
    constant in each cell. If `lower` is positive, the search is on a logarithmic scale.
    """

    start: Any
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    regularisation: Regularisation | None = None

    def __post_init__(self) -> None:
        bounds = (self.lower, self.upper)
        if not (all(isinstance(bound, Real) for bound in bounds) and self.lower < self.upper):
            raise InputError(f"Unknown: the bounds {bounds} must be numbers with lower < upper.")
        if not isinstance(self.start, Real | fd.Function):
            raise InputError(
                f"Unknown: the start must be a number or a Function, "
                f"not {brief(repr(self.start))}. "
                "Interpolate an expression into a Function first."
            )
        if isinstance(self.start, fd.Function):
            element = self.start.ufl_element()
            degree = element.embedded_superdegree
            linear = degree == 1 and element.family() in ("Lagrange", "Q")
            if self.start.ufl_shape != () or not (linear or degree == 0):
                raise InputError(
                    'Unknown: a field must be a scalar in the space "CG", 1 or "DG", 0, since '
                    "bounds on its entries do not hold between the nodes of other spaces."
                )
        if not isinstance(self.regularisation, Regularisation | None):
            raise InputError("Unknown: regularisation must be an ff.Tikhonov or ff.TotalVariation.")
        if self.regularisation and is_uniform(self.start):
            raise InputError("Unknown: only a field takes regularisation. Bound a scalar instead.")


class ScaledUnknown:
    """One unknown. Every rank holds a scalar, and its own entries of a field.

    The optimiser's entries z are 1 at the start. A change of z by 1 is a factor e on a logarithmic
    scale, and the typical size otherwise. For a field that holds in the root mean square.
    """

    def __init__(self, name: str, unknown: Unknown) -> None:
        self.name, self.lower, self.upper = name, float(unknown.lower), float(unknown.upper)
        #: None for a scalar.
        self.space: Any = None if is_uniform(unknown.start) else unknown.start.function_space()
        self._comm = MPI.COMM_SELF if self.space is None else self.space.mesh().comm
        if self.space is None:
            self.start, share = np.array([float(unknown.start)]), np.ones(1)
        else:
            self.start, self._volumes = read(unknown.start).copy(), self._moments(1)
            share = self._volumes / self._comm.allreduce(self._volumes.sum())
        inside = np.isfinite(self.start) & (self.lower <= self.start) & (self.start <= self.upper)
        if outside := self._comm.allreduce(self.start[~inside][:1].tolist()):
            raise InputError(
                f"{name} starts at {outside[0]:g}, outside its bounds "
                f"[{self.lower:g}, {self.upper:g}]. Move the start or widen the bounds."
            )
        width = self.upper - self.lower
        mean = self._comm.allreduce(float(share @ np.abs(self.start)))
        self.typical = mean or (width if width < math.inf else 1.0)
        self.weights = np.sqrt(share)
        self._logarithmic = self.lower > 0

        self._forms = None
        if unknown.regularisation:
            self._change = fd.Function(self.space)
            penalty = unknown.regularisation.form(self._change)
            self._forms = penalty, fd.derivative(penalty, self._change)

    def scaled(self, values: np.ndarray | float) -> np.ndarray:
        if self._logarithmic:
            return 1 + self.weights * np.log(values / self.start)
        return 1 + self.weights * (values - self.start) / self.typical

    def physical(self, z: np.ndarray) -> np.ndarray:
        change = (z - 1) / self.weights
        if self._logarithmic:
            return np.clip(self.start * np.exp(change), self.lower, self.upper)
        return np.clip(self.start + self.typical * change, self.lower, self.upper)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The derivative of the values with respect to z."""
        return (values if self._logarithmic else self.typical) / self.weights

    def function(self, mesh: Any, values: np.ndarray) -> fd.Function:
        """A new Function with these values; for a scalar it is in the mesh's R space."""
        if self.space is None:
            return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=values[0], name=self.name)
        function = fd.Function(self.space, name=self.name)
        write(function, values)
        return function

    def described(self, values: np.ndarray) -> str:
        if self.space is None:
            return f"{self.name} = {values[0]:.5g}"
        (low,), (high,) = bounding_box(values[:, None], self._comm)
        return f"{self.name} = {low:.4g} to {high:.4g}"

    def penalty(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The regularisation and its gradient."""
        if self._forms is None:
            return 0.0, np.zeros_like(values)
        write(self._change, (values - self.start) / self.typical)
        value, gradient = map(fd.assemble, self._forms)
        return float(value), read(gradient) / self.typical

    def centres(self) -> np.ndarray:
        """The centre of a field's basis functions. It tells entries apart, even across a slit."""
        x = fd.SpatialCoordinate(self.space.mesh())
        return np.column_stack([self._moments(x_k) / self._volumes for x_k in x])

    def _moments(self, factor: Any) -> np.ndarray:
        return read(fd.assemble(factor * fd.TestFunction(self.space) * ufl.dx(degree=3))).copy()
