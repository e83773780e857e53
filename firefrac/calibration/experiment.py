"""A forward model with its data."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import firedrake as fd

from firefrac.calibration.measurements import Measurement
from firefrac.errors import InputError, brief
from firefrac.schemes.scheme import Scheme


@dataclass(frozen=True, eq=False)
class Experiment:
    """A test to simulate up to the time `until`, and the `data` that were measured in it.

    ``model(mesh, **parameters)`` returns a new scheme. It receives those unknowns that it names, or
    all if it takes ``**``, as Functions on the `mesh`. At most `snapshots` states of a run are
    kept for its derivatives; by default as many as fit in 500 MB on each rank.
    """

    model: Callable[..., Scheme]
    mesh: Any
    data: Measurement | Sequence[Measurement]
    _: KW_ONLY
    until: float
    snapshots: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.model) or not isinstance(self.mesh, fd.MeshGeometry):
            raise InputError(
                "Experiment takes a function `model(mesh, **parameters)` that returns a scheme, "
                "then the mesh, then the data."
            )
        if not self.measurements or not all(isinstance(m, Measurement) for m in self.measurements):
            raise InputError("Experiment: data must be ff.MeasuredCurve and ff.MeasuredField.")
        if not (isinstance(self.until, Real) and 0 < self.until < math.inf):
            raise InputError(f"Experiment: until must be a positive time, not {self.until!r}.")
        count = 1 if self.snapshots is None else self.snapshots
        if not (isinstance(count, Integral) and count >= 1):
            raise InputError(f"Experiment: snapshots must be a whole number from 1, not {count!r}.")

    @property
    def measurements(self) -> list[Any]:
        return list(self.data) if isinstance(self.data, Sequence) else [self.data]


def received(model: Callable[..., Any], names: Collection[str], rig: Collection[str]) -> list[str]:
    """Those of the names that the model gets. One that belongs to a `rig` it must ask for."""
    signature = inspect.signature(model)
    everything = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    taken = [
        name for name in names if name in signature.parameters or (everything and name not in rig)
    ]
    try:
        signature.bind(None, **dict.fromkeys(taken))
    except TypeError as error:
        raise InputError(
            f"The model cannot be called with the mesh and the parameters {taken}: {error}. "
            "Its first argument is the mesh; each other needs an ff.Unknown or a default."
        ) from None
    return taken


def built(model: Callable[..., Scheme], mesh: Any, parameters: Mapping[str, Any]) -> Scheme:
    scheme = model(mesh, **parameters)
    if not isinstance(scheme, Scheme) or scheme.problem.first_mesh is not mesh:
        raise InputError(
            "The model must return a scheme on the mesh that it is given, such as "
            f"ff.QuasiStatic(problem, dt=...), but returned {brief(repr(scheme))}."
        )
    return scheme
