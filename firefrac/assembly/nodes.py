"""How Firedrake numbers the nodes, cells and facets of a mesh on this rank.

A rank owns some of each, and holds copies of its neighbours' nearest ones, the ghosts. Local
numbers start with those that it owns.
"""

from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from FIAT import TensorProductElement
from FIAT.functional import PointEvaluation
from firedrake.petsc import PETSc

from firefrac.assembly.fast import attempt
from firefrac.assembly.fields import read_local, write


def cell_count(mesh: Any) -> int:
    """Without the ghosts."""
    return mesh.cell_set.size


def node_count(space: Any, ghosts: bool = False) -> int:
    return space.node_set.total_size if ghosts else space.node_set.size


def cell_nodes(space: Any, ghosts: bool = False) -> np.ndarray:
    """A row of local nodes for each owned cell, or for the ghost cells too."""
    table = space.cell_node_map()
    return table.values_with_halo if ghosts else table.values


def cell_entities(mesh: Any) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """The corners that span each vertex, edge and face of a simplex, and the simplex itself.

    Then, for each owned cell, a row of the points of the mesh's DMPlex that these are.
    """
    topology = mesh.coordinates.function_space().finat_element.cell.get_topology()
    spans = [tuple(span) for entities in topology.values() for span in entities.values()]
    return spans, mesh.topology.cell_closure[: cell_count(mesh)]


def on_cells(function: fd.Function) -> np.ndarray:
    """For each owned cell, the values at its nodes. Collective."""
    return read_local(function)[cell_nodes(function.function_space())]


def incidence(space: Any) -> scipy.sparse.csr_array:
    """Which local nodes each owned cell has."""
    nodes = cell_nodes(space)
    entries = (
        np.ones(nodes.size, dtype=bool),
        nodes.ravel(),
        np.arange(len(nodes) + 1) * nodes.shape[1],
    )
    return scipy.sparse.csr_array(entries, shape=(len(nodes), node_count(space, ghosts=True)))


def global_numbers(space: Any) -> np.ndarray:
    """The number of each local node among those of all ranks, which count in turn. Collective."""
    comm, owned = space.comm, node_count(space)
    numbers = np.arange(owned, dtype=PETSc.IntType) + (comm.exscan(owned) or 0)
    if comm.size == 1:
        return numbers
    shared = fd.Function(space)
    write(shared, np.repeat(numbers, space.block_size))
    return read_local(shared).reshape(-1, space.block_size)[:, 0].astype(PETSc.IntType)


def summed(space: Any, rows: np.ndarray) -> np.ndarray:
    """From a row for each local node, the sum over all ranks for each owned one. Collective."""
    owned, width = node_count(space), rows.shape[1]
    if space.comm.size == 1:
        return rows
    vector = PETSc.Vec().createMPI((owned * width, None), bsize=width, comm=space.comm)
    vector.array[:] = rows[:owned].ravel()
    vector.setValuesBlocked(global_numbers(space)[owned:], rows[owned:].ravel(), addv=True)
    vector.assemble()
    sums = vector.array_r.reshape(owned, width).copy()
    vector.destroy()
    return sums


def mean_over_cells(space: Any, points: np.ndarray) -> np.ndarray:
    """At each owned node, the mean of a point for each cell or each of its nodes. Collective."""
    sums = np.zeros((node_count(space, ghosts=True), points.shape[2] + 1))
    np.add.at(sums, cell_nodes(space), np.pad(points, ((0, 0), (0, 0), (0, 1)), constant_values=1))
    sums = summed(space, sums)
    return sums[:, :-1] / sums[:, -1:]


def nodes_at(space: Any, points: np.ndarray) -> list[int]:
    """The local nodes of a Lagrange space that lie on some points of the mesh's DMPlex."""
    plex, section = space.mesh().topology_dm, space.global_numbering
    nodes: list[int] = []
    for dim, entities in space.finat_element.entity_dofs().items():
        if count := len(entities[0]):
            start, end = plex.getDepthStratum(sum(dim) if isinstance(dim, tuple) else dim)
            own = points[(start <= points) & (points < end)].tolist()
            nodes += [section.getOffset(p) + i for p in own for i in range(count)]
    return nodes


def _reference_element(space: Any) -> Any:
    element = getattr(space.finat_element, "base_element", space.finat_element)
    if hasattr(element, "product"):  # FInAT's own twin fails on the three factors of a hexahedron
        return reduce(TensorProductElement, [f.fiat_equivalent for f in element.product.factors])
    return element.fiat_equivalent


def basis_at(space: Any, points: np.ndarray) -> np.ndarray:
    """For each point of the reference cell, the values of a cell's basis functions."""
    (values,) = _reference_element(space).tabulate(0, points).values()
    return values.T


def reference_nodes(space: Any) -> np.ndarray | None:
    """Where a cell's nodes lie in the reference cell; None unless they are values at points."""
    nodes = _reference_element(space).dual_basis()
    if space.ufl_element().mapping() != "identity" or any(
        type(n) is not PointEvaluation for n in nodes
    ):
        return None
    return np.array([next(iter(node.get_point_dict())) for node in nodes])


def tagged_cells(mesh: Any, tags: Any) -> np.ndarray:
    """The owned cells that have one of some tags."""
    cells = np.concatenate([mesh.cell_subset(tag).indices for tag in np.ravel(tags).tolist()])
    return np.unique(cells[cells < cell_count(mesh)])


def boundary_facets(mesh: Any, tags: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each exterior facet with one of some tags: its owned cell, and its number in that."""
    facets = mesh.topology.exterior_facets
    cells, numbers = facets.facet_cell[:, 0], facets.local_facet_dat.data_ro_with_halos.ravel()
    chosen = np.arange(len(cells)) if tags == "everywhere" else facets.subset(tags).indices
    chosen = chosen[cells[chosen] < cell_count(mesh)]
    return cells[chosen], numbers[chosen]


def on_boundary(space: Any, rows: np.ndarray) -> np.ndarray:
    """From some data for each node of each owned cell, those for each exterior facet."""
    mesh = space.mesh()
    cells, numbers = boundary_facets(mesh, "everywhere")
    on_facets = space.finat_element.entity_closure_dofs()[mesh.topological_dimension - 1]
    return rows[cells[:, None], np.array([on_facets[k] for k in sorted(on_facets)])[numbers]]


def boundary_nodes(space: Any) -> np.ndarray:
    """A row of local nodes for each exterior facet of an owned cell."""
    return on_boundary(space, cell_nodes(space))


def cell_subset(mesh: Any, cells: np.ndarray) -> Any:
    """The `subdomain_data` of a measure that may skip all other cells. Collective."""

    def build() -> Any:
        from pyop2 import op2

        return op2.Subset(mesh.cell_set, cells)

    return attempt("integrals over a few cells", mesh.comm, build)


def facet_points(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """The exterior and the interior facets, as points of the mesh's DMPlex."""
    return mesh.topology.exterior_facets.facets, mesh.topology.interior_facets.facets


def admit_facet_tag(mesh: Any, tag: int) -> None:
    """Firedrake lists the valid facet tags once, when the facets are first used."""
    for facets in (mesh.topology.exterior_facets, mesh.topology.interior_facets):
        facets.unique_markers = np.union1d(facets.unique_markers, [tag]).astype(PETSc.IntType)
