"""Copying fields between two copies of a mesh that are numbered and partitioned differently.

A node is identified by its position and the mean centroid of its cells. The second part tells apart
the twins on the two sides of a slit, and the quadrature points of cells that meet at a vertex.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firefrac.assembly.fields import read_nodes, write
from firefrac.assembly.nodes import cell_nodes, node_count, on_cells, summed
from firefrac.nearest import search_tree

#: Nodes are the same if they agree to this fraction of the mesh's size.
_TOLERANCE = 1e-9


def is_nodal(function: fd.Function) -> bool:
    """Whether a checkpoint file can hold the field as it is."""
    return function.ufl_element().family() != "Quadrature"


def _vectors(space: fd.FunctionSpace, size: int) -> fd.FunctionSpace:
    """Vectors of some size at the nodes of a space."""
    element = space.ufl_element()
    scalar = element.sub_elements[0] if space.value_shape else element
    return fd.VectorFunctionSpace(space.mesh(), scalar, dim=size)


def node_keys(space: fd.FunctionSpace) -> np.ndarray:
    """The identity of each node that this rank owns."""
    mesh = space.mesh()
    width = mesh.geometric_dimension
    position = fd.Function(_vectors(space, width)).interpolate(fd.SpatialCoordinate(mesh))
    centroids = on_cells(mesh.coordinates).mean(axis=1)
    sums = np.zeros((node_count(space, ghosts=True), width + 1))
    terms = np.column_stack([centroids, np.ones(len(centroids))])
    np.add.at(sums, cell_nodes(space), terms[:, None])
    sums = summed(space, sums)
    return np.hstack([node_values(position), sums[:, :-1] / sums[:, -1:]])


def node_values(function: fd.Function) -> np.ndarray:
    """A row of values for each node that this rank owns."""
    return read_nodes(function).reshape(-1, function.function_space().block_size)


def pack(function: fd.Function) -> fd.Function:
    """The keys and values of a cell's quadrature points, as one vector that is constant on it."""
    space = function.function_space()
    owned = np.hstack([node_keys(space), node_values(function)])
    # Cells share a point on their boundary, so some points of an owned cell may be ghosts.
    shared = fd.Function(_vectors(space, owned.shape[1]))
    write(shared, owned.ravel())
    rows = on_cells(shared)
    cellwise = fd.VectorFunctionSpace(space.mesh(), "DG", 0, dim=rows.shape[1] * rows.shape[2])
    packed = fd.Function(cellwise)
    write(packed, rows[np.argsort(cell_nodes(cellwise)[:, 0])].ravel())
    return packed


def unpack(packed: fd.Function, value_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The keys and the values that `pack` stored."""
    width = 2 * packed.function_space().mesh().geometric_dimension
    rows = read_nodes(packed).reshape(-1, width + value_size)
    return rows[:, :width], rows[:, width:]


def table(saved: fd.Function, nodal: bool, value_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The keys and the values of a field, which is packed unless it is `nodal`."""
    if nodal:
        return node_keys(saved.function_space()), node_values(saved)
    return unpack(saved, value_size)


def look_up(
    comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> np.ndarray | None:
    """The values at the wanted keys, from whichever rank has them.

    All ranks get None if one of the wanted keys is nowhere.
    """
    box = wanted.min(axis=0, initial=np.inf), wanted.max(axis=0, initial=-np.inf)
    boxes = np.array(comm.allgather(box))
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    tolerance = _TOLERANCE * (high - low).max() + 1e-14 * np.abs([low, high]).max()
    inside = [((keys >= a - tolerance) & (keys <= b + tolerance)).all(axis=1) for a, b in boxes]
    received = comm.alltoall([(keys[mask], values[mask]) for mask in inside])
    near_keys, near_values = (np.vstack(part) for part in zip(*received, strict=True))
    distance, nearest = search_tree(near_keys).query(wanted, distance_upper_bound=tolerance)
    if comm.allreduce(np.count_nonzero(np.isinf(distance))):
        return None
    return near_values[nearest]
