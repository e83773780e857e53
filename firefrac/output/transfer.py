"""Copying fields between two copies of a mesh that are numbered and partitioned differently.

A node is identified by its position and the mean centroid of its cells. The second part tells apart
the twins on the two sides of a slit, and the quadrature points of cells that meet at a vertex.
"""

from typing import Any

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import read_nodes, write
from firefrac.assembly.nodes import (
    cell_nodes,
    mean_over_cells,
    node_count,
    on_cells,
)
from firefrac.exchange import bounding_box, look_up
from firefrac.problem.discretisation import is_continuous

#: The names of some fields, the keys of some of their nodes, and the values there side by side.
Table = tuple[list[str], np.ndarray, np.ndarray]


def scalar_element(space: fd.FunctionSpace) -> Any:
    element = space.ufl_element()
    return element.sub_elements[0] if space.value_shape else element


def size_of(mesh: Any) -> str:
    vertices, cells = (fd.FunctionSpace(mesh, *kind).dim() for kind in (("CG", 1), ("DG", 0)))
    return f"{vertices} vertices and {cells} {mesh.ufl_cell().cellname} cells"


def is_periodic(mesh: Any) -> bool:
    """Whether cells that share a vertex may see it at different positions."""
    return not is_continuous(mesh.coordinates.function_space())


def node_keys(space: fd.FunctionSpace) -> np.ndarray:
    """The identity of each node that this rank owns."""
    mesh = space.mesh()
    corners = on_cells(mesh.coordinates)
    centroids = mean_over_cells(space, corners.mean(axis=1, keepdims=True))
    if is_periodic(mesh) and is_continuous(space):
        # A plain mean would put the nodes of the seam on those in the middle.
        arms = _from_corners(space) @ corners - bounding_box(corners, mesh.comm)[0]
        return np.hstack([np.sqrt(mean_over_cells(space, arms**2)), centroids])
    vectors = fd.VectorFunctionSpace(mesh, scalar_element(space), dim=mesh.geometric_dimension)
    position = fd.Function(vectors).interpolate(fd.SpatialCoordinate(mesh))
    return np.hstack([node_values(position), centroids])


def _from_corners(space: fd.FunctionSpace) -> np.ndarray:
    """The weights of a cell's corners at its nodes, which up to degree 2 are entities' middles."""
    element = space.finat_element
    topology = element.cell.get_topology()
    weights = np.zeros((cell_nodes(space).shape[1], len(topology[0])))
    for dimension, entities in element.entity_dofs().items():
        for entity, nodes in entities.items():
            weights[np.ix_(nodes, topology[dimension][entity])] = 1
    return weights / weights.sum(axis=1, keepdims=True)


def node_values(function: fd.Function) -> np.ndarray:
    """A row of values for each node that this rank owns."""
    return read_nodes(function).reshape(-1, function.function_space().block_size)


def side_by_side(space: fd.FunctionSpace, functions: dict[str, fd.Function]) -> np.ndarray:
    """The values of all these functions, which have the nodes of a space."""
    return np.hstack([np.empty((node_count(space), 0)), *map(node_values, functions.values())])


def matched(table: Table, functions: dict[str, fd.Function]) -> dict[str, np.ndarray] | None:
    """A table's values at the nodes of the functions that it names; None if it lacks a node."""
    names, keys, values = table
    spaces = [functions[name].function_space() for name in names]
    found = look_up(spaces[0].comm, keys, values, node_keys(spaces[0]))
    if found is None:
        return None
    ends = np.cumsum([space.block_size for space in spaces])
    return dict(zip(names, np.hsplit(found, ends[:-1]), strict=True))


def assign(functions: dict[str, fd.Function], values: dict[str, np.ndarray]) -> None:
    for name, rows in values.items():
        write(functions[name], rows.ravel())
