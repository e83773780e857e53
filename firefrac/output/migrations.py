"""Fields of earlier releases that a model now keeps in another form."""

import re
import warnings
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.output import transfer
from firefrac.problem.problem import Problem

#: The fields that `converted` knows.
CONVERTED = ("plastic",)


def table(saved: fd.Function, nodal: bool, value_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The keys and the values of a field of format 1.

    Unless it is `nodal`, those of a cell's quadrature points are packed into one vector.
    """
    space = saved.function_space()
    if nodal:
        return transfer.node_keys(space), transfer.node_values(saved)
    width = 2 * space.mesh().geometric_dimension
    rows = transfer.node_values(saved).reshape(-1, width + value_size)
    return rows[:, :width], rows[:, width:]


def converted(
    name: str, manifest: dict[str, Any], saved: fd.Function | None, mesh: Any, problem: Problem
) -> tuple[np.ndarray, np.ndarray] | None:
    """The keys and values of a `saved` field on its `mesh`; None if it can be taken as it is."""
    if name not in CONVERTED:
        return None
    wanted = problem.fields()[name]
    if not _is_outdated(manifest, saved, wanted):
        return None
    return _inelastic_state(manifest, saved, mesh, wanted, problem.plane)


def _is_outdated(manifest: dict[str, Any], saved: fd.Function | None, wanted: fd.Function) -> bool:
    """Whether the `saved` inelastic state has another form than the `wanted` one."""
    if saved is None or "plastic" in manifest["nodal"]:
        return saved is None or saved.ufl_element() != wanted.ufl_element()
    return _components(manifest) != len(wanted)


def _components(manifest: dict[str, Any]) -> int:
    return int(re.findall(r"\d+", manifest["fields"]["plastic"])[-1])


def _inelastic_state(
    manifest: dict[str, Any], saved: Any, mesh: Any, wanted: fd.Function, plane: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The keys and values of the `saved` plastic strain on its `mesh`, as the problem keeps it.

    Distorted hexahedra kept it at their corners. Plane stress lacked the flow that changes the
    thickness and the thickness's viscous lag, which both start from zero.
    """
    warnings.warn(
        "This run was started by a firefrac whose plastic or viscous flow was wrong in plane "
        "stress and on distorted hexahedra. It goes on with the right one, but its past stays as "
        "it was. Run it again from the start if you can.",
        stacklevel=2,
    )
    scalar, width = wanted.ufl_element().sub_elements[0], len(wanted)
    if saved is None:
        keys = transfer.node_keys(wanted.function_space())
        return keys, np.zeros((len(keys), width))

    count, nodal = _components(manifest), "plastic" in manifest["nodal"]
    if nodal:
        saved = fd.Function(fd.VectorFunctionSpace(mesh, scalar, dim=count)).interpolate(saved)
    keys, values = table(saved, nodal, count)
    if plane == "stress":
        values = np.insert(values, 1, 0.0, axis=1)
    return keys, np.pad(values, ((0, 0), (0, width - values.shape[1])))
