"""From the values of a field on one mesh to those on a refinement of it.

Each new node is looked up in the cell that its own cell came from, and not by its position, which
the two faces of a slit share. So a finite element field stays the same field.
"""

from typing import Any

import numpy as np
import scipy.sparse

from firefrac.assembly.nodes import (
    basis_at,
    cell_nodes,
    global_numbers,
    node_count,
    reference_nodes,
)
from firefrac.errors import InputError
from firefrac.exchange import Loan, look_up
from firefrac.meshes.levels import Level


class NodeMap:
    """A linear map between flat owned values. The `matrix` has a column for each node of a `loan`.

    Both directions are collective.
    """

    def __init__(self, matrix: Any, loan: Loan, width: int) -> None:
        self._matrix, self._loan, self._width = matrix, loan, width

    def apply(self, values: np.ndarray) -> np.ndarray:
        return (self._matrix @ self._loan.fetch(values.reshape(-1, self._width))).ravel()

    def transpose(self, values: np.ndarray) -> np.ndarray:
        return self._loan.repay(self._matrix.T @ values.reshape(-1, self._width)).ravel()


class Prolongation:
    """Collective."""

    def __init__(self, old: Level, new: Level) -> None:
        self._comm, self._matrices = old.mesh.comm, dict[Any, tuple[Any, Loan]]()
        parts, corners = old.parts(new.cuts), new.corners
        centres = parts["corners"].mean(axis=1)
        parents = look_up(self._comm, centres, parts["origin"], corners.mean(axis=1))
        if parents is None:
            raise InputError(
                "A Function lives on a mesh of which the present one is no refinement. Take it "
                "from the state again."
            )
        #: Fetches a row for the parent of each owned new cell.
        self._parents = Loan(self._comm, len(old.vertices), parents)
        outer = self._parents.fetch(old.corners)
        corners = (corners - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
        #: Its corners in that parent's reference cell.
        self._corners = corners

    def values(self, old: Any, new: Any) -> NodeMap:
        """For a field, between its two spaces. A quadrature point takes the nearest old one's."""
        return NodeMap(*self._matrix(old, new), old.block_size)

    def forces(self, old: Any, new: Any) -> NodeMap:
        """For nodal forces, which stay at their nodes and so keep their work on the old fields."""
        matrix, loan = self._matrix(old, new)
        return NodeMap((matrix == 1).astype(float), loan, old.block_size)

    def _matrix(self, old: Any, new: Any) -> tuple[Any, Loan]:
        element = old.ufl_element()
        scalar = element.sub_elements[0] if old.value_shape and element.sub_elements else element
        key = scalar, frozenset(old.boundary_set)
        if key not in self._matrices:
            self._matrices[key] = self._interpolation(old, new)
        return self._matrices[key]

    def _interpolation(self, old: Any, new: Any) -> tuple[Any, Loan]:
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
        numbers = self._parents.fetch(global_numbers(old)[cell_nodes(old)])[cells]
        numbers, columns = np.unique(numbers, return_inverse=True)
        entries = weights.ravel(), columns.ravel(), np.arange(count + 1) * len(nodes)
        matrix = scipy.sparse.csr_array(entries, shape=(count, len(numbers)))
        matrix.eliminate_zeros()
        return matrix, Loan(self._comm, node_count(old), numbers)


def _exact(weights: np.ndarray) -> np.ndarray:
    """Their sums have no rounding error, so a damage of 1 stays 1, and a node keeps its value."""
    weights = np.round(np.where(np.abs(weights) < 1e-8, 0, weights) * 2**48) / 2**48
    weights[np.arange(len(weights)), weights.argmax(axis=1)] += 1 - weights.sum(axis=1)
    return weights
