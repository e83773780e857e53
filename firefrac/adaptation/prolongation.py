"""From the values of a field on one mesh to those on a refinement of it.

Each new node is looked up in the cell that its own cell came from, and not by its position, which
the two faces of a slit share. So a finite element field stays the same field.
"""

from typing import Any

import numpy as np
import scipy.sparse

from firefrac.assembly.fields import total
from firefrac.assembly.nodes import (
    basis_at,
    cell_nodes,
    global_numbers,
    node_count,
    on_cells,
    reference_nodes,
)
from firefrac.errors import InputError
from firefrac.meshes.levels import Level, gathered


class NodeMap:
    """A linear map between flat owned values. The `matrix` has a column for each node of all ranks.

    Both directions are collective.
    """

    def __init__(self, matrix: Any, source: Any) -> None:
        self.matrix, self._mesh, self._width = matrix, source.mesh(), source.block_size
        first = self._mesh.comm.exscan(node_count(source)) or 0
        self._owned = slice(first, first + node_count(source))

    def apply(self, values: np.ndarray) -> np.ndarray:
        return (self.matrix @ gathered(self._mesh, values).reshape(-1, self._width)).ravel()

    def transpose(self, values: np.ndarray) -> np.ndarray:
        sums = total(self._mesh.comm, self.matrix.T @ values.reshape(-1, self._width))
        return sums[self._owned].ravel()


class Prolongation:
    """Collective."""

    def __init__(self, old: Level, new: Level) -> None:
        self._mesh, self._matrices = old.mesh, dict[Any, Any]()
        #: Where each owned new cell's parent is, among the old cells of all ranks in turn.
        parents = new.refinement.parents(old.refinement)[new.numbers]
        self._parents = np.argsort(gathered(old.mesh, old.numbers))[parents]
        outer = gathered(old.mesh, on_cells(old.mesh.coordinates))[self._parents]
        inner = on_cells(new.mesh.coordinates) - outer[:, :1]
        corners = inner @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
        #: Its corners in that parent's reference cell. Bisection makes them binary fractions.
        self._corners = np.round(corners * 2**24) / 2**24

    def values(self, old: Any, new: Any) -> NodeMap:
        """For a field, between its two spaces. A quadrature point takes the nearest old one's."""
        element = old.ufl_element()
        scalar = element.sub_elements[0] if old.value_shape and element.sub_elements else element
        key = scalar, frozenset(old.boundary_set)
        if key not in self._matrices:
            self._matrices[key] = self._matrix(old, new)
        return NodeMap(self._matrices[key], old)

    def forces(self, old: Any, new: Any) -> NodeMap:
        """For nodal forces, which stay at their nodes and so keep their work on the old fields."""
        return NodeMap((self.values(old, new).matrix == 1).astype(float), old)

    def _matrix(self, old: Any, new: Any) -> Any:
        if (nodes := reference_nodes(new)) is None:
            raise InputError(
                f"A Function of the element {old.ufl_element()} cannot be carried to a refined "
                'mesh. Interpolate it into a "CG" or "DG" space.'
            )
        table, count = cell_nodes(new), node_count(new)
        places = np.empty(node_count(new, ghosts=True), dtype=int)
        places[table.ravel()] = np.arange(table.size)
        cells, local = np.divmod(places[:count], table.shape[1])
        shares = np.column_stack([1 - nodes.sum(axis=1), nodes])[local]
        points = np.einsum("ij,ijk->ik", shares, self._corners[cells])
        if old.ufl_element().family() == "Quadrature":
            nearest = np.linalg.norm(points[:, None] - nodes, axis=2).argmin(axis=1)
            weights = np.eye(len(nodes))[nearest]
        else:
            weights = _exact(basis_at(old, points))
        columns = gathered(self._mesh, global_numbers(old)[cell_nodes(old)])[self._parents[cells]]
        entries = weights.ravel(), columns.ravel(), np.arange(count + 1) * len(nodes)
        matrix = scipy.sparse.csr_array(entries, shape=(count, old.dim() // old.block_size))
        matrix.eliminate_zeros()
        return matrix


def _exact(weights: np.ndarray) -> np.ndarray:
    """Without the rounding errors of binary fractions, so that a damage of 1 stays 1."""
    rounded = np.round(weights * 2**24) / 2**24
    return np.where(np.abs(weights - rounded) < 1e-13, rounded, weights)
