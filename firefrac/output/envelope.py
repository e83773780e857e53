"""The stresses at which a material starts to fail, in all directions of a plane."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from firefrac.errors import InputError, brief
from firefrac.materials.material import Material
from firefrac.output.results import PathLike, save_figure
from firefrac.problem.problem import Problem
from firefrac.problem.strengths import strengths

#: The picture shows at most this multiple of the lowest strength.
_REACH = 25


@dataclass(frozen=True, eq=False)
class Envelope:
    """What :func:`strength_envelope` returns."""

    #: Each direction, in radians from the σ_xx axis towards the σ_yy axis.
    angles: np.ndarray
    #: The length of (σ_xx, σ_yy) at failure. It is infinite if there is none, and NaN if unknown.
    strengths: np.ndarray

    def plot(self, path: PathLike | None = None, *, axes: Any = None, label: str = "") -> Any:
        """Draw it, on `axes` that may hold others already. Returns the figure."""
        from matplotlib.figure import Figure

        axes = axes or Figure(figsize=(5, 5), layout="constrained").add_subplot()
        if not axes.lines:
            axes.axhline(0, color="0.8", linewidth=0.8)
            axes.axvline(0, color="0.8", linewidth=0.8)
        shown = self.strengths <= _REACH * np.nanmin(self.strengths)
        radii = np.where(shown, self.strengths, np.nan)
        axes.plot(radii * np.cos(self.angles), radii * np.sin(self.angles), label=label)
        axes.set(xlabel="$σ_{xx}$", ylabel="$σ_{yy}$", aspect="equal")
        if label:
            axes.legend()
        return save_figure(axes.figure, path)


@no_annotations
def strength_envelope(material: Material | Problem, plane: Any = ...) -> Envelope:
    """The uniform stresses (σ_xx, σ_yy) at which damage starts or, if at once, first peaks.

    `plane` is "stress" by default, or "strain", or None for a solid with σ_zz = 0. For parameters
    that live on a mesh, pass the :class:`Problem`. That gives the lowest strengths anywhere in it,
    in its own plane state, and is collective.
    """
    problem = material
    if not isinstance(problem, Problem):
        problem = _sample(material, "stress" if plane is ... else plane)
    if plane not in (..., problem.plane):
        raise InputError(f"The Problem has plane={problem.plane!r}. Leave `plane` out.")
    if not problem.has_damage:
        raise InputError("The material has no crack model, so it has no strength.")
    angles = np.linspace(0, 2 * np.pi, 361)
    loads = {a: {(0, 0): round(np.cos(a), 15), (1, 1): round(np.sin(a), 15)} for a in angles}
    found = [[*strengths(r, loads).values()] for r in problem.regions if r.model.crack]
    lowest = np.concatenate(found, axis=1).min(axis=1)
    if np.isnan(lowest).all():
        raise InputError(
            "The strength is not known: a function of yours varies in space, or has no stiffness."
        )
    return Envelope(angles, lowest)


def _sample(material: Any, plane: str | None) -> Problem:
    if not isinstance(material, Material):
        raise InputError(f"Give an ff.Material or an ff.Problem, not {brief(repr(material))}.")
    comm = fd.COMM_SELF
    mesh = fd.UnitSquareMesh(1, 1, comm=comm) if plane else fd.UnitCubeMesh(1, 1, 1, comm=comm)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh cannot resolve")
        try:
            return Problem(mesh, replace(material, second_gradient=None), plane=plane or "strain")
        except InputError as error:
            if "another mesh" not in str(error):
                raise
    raise InputError("A parameter lives on a mesh. Pass the Problem in place of the material.")
