"""One AIJ matrix for several fields, filled from blocks of bilinear forms."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import chain, starmap
from typing import Any

import numpy as np
import ufl
from firedrake.petsc import PETSc

from firefrac.assembly.coupling import Coupling, couplings
from firefrac.assembly.fields import Field, Watch, is_uniform, terminals
from firefrac.assembly.nodes import cell_nodes, global_numbers, incidence, node_count
from firefrac.assembly.patch import Confined, Patch
from firefrac.assembly.vectors import assembler, fuse

#: A block, a matrix with the pattern of some of its entries, and what computes their values.
Piece = tuple[int, int, PETSc.Mat, Callable[[], np.ndarray]]


class Numbering:
    """Rows of the system: rank by rank, and within a rank field by field, as in a mixed space."""

    def __init__(self, spaces: Sequence[Any]) -> None:
        self.spaces = spaces
        self.comm = spaces[0].comm
        local = [node_count(space) * space.block_size for space in spaces]
        sizes = np.array(self.comm.allgather(local))
        ends = np.cumsum(local).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, local, strict=True)]
        self.size = ends[-1]
        self._field_starts = np.cumsum(sizes, axis=0) - sizes
        self._system_starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
        self.first = int(self._system_starts[self.comm.rank, 0])

    def renumber(self, field: int, indices: np.ndarray) -> np.ndarray:
        """From Firedrake's global numbering of one field to the system's."""
        starts = self._field_starts[:, field]
        shifts = self._system_starts[:, field] - starts
        return (indices + shifts[np.searchsorted(starts, indices, "right") - 1]).astype(
            PETSc.IntType
        )

    def look_up(self, marks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Whether some rows are marked, given each rank's `marks` for its own. Collective."""
        if self.comm.size == 1:
            return marks[rows]
        foreign = (rows < self.first) | (rows >= self.first + self.size)
        ghosts, local = np.unique(rows[foreign]).astype(PETSc.IntType), rows - self.first
        local[foreign] = self.size + np.searchsorted(ghosts, rows[foreign])
        values = np.append(marks, np.zeros(len(ghosts)))
        vector = PETSc.Vec().createGhostWithArray(ghosts, values, (self.size, None), comm=self.comm)
        vector.ghostUpdate()
        vector.destroy()
        return (values != 0)[local]

    def local(self, field: int) -> np.ndarray:
        """The system's row for each local node, ghosts included, and component."""
        space = self.spaces[field]
        entries = space.block_size * global_numbers(space)[:, None] + np.arange(space.block_size)
        return self.renumber(field, entries)


class Jacobian:
    """`matrix` holds the forms `blocks[i, j]`, with only the diagonal kept in `fixed` rows.

    With what is `confined`, a rough matrix is assembled only where that matters.
    """

    def __init__(
        self,
        blocks: Mapping[tuple[int, int], ufl.Form],
        numbering: Numbering,
        fixed: np.ndarray,
        confined: Confined | None = None,
    ) -> None:
        self.numbering, self._fixed = numbering, fixed
        #: For each block, the pairs of local nodes that share a cell, as row starts and columns.
        self.links = {ij: self._links(*ij) for ij in blocks}
        sizes = [space.block_size for space in numbering.spaces]
        ends = np.cumsum([len(self.links[i, j][1]) * sizes[i] * sizes[j] for i, j in blocks])
        #: What the cell loops add to: the entries of each of those pairs in turn.
        self.sums = np.zeros(ends[-1])
        tables = [self._table(*ij) for ij in blocks]
        self._loops, left = fuse(list(blocks.values()), np.split(self.sums, ends[:-1]), tables)
        self.inputs: list[Field] = [f for loop in self._loops for f in loop.inputs]
        self._others = [
            self._general(*ij, f) for ij, f in zip(blocks, left, strict=True) if not f.empty()
        ]
        self._others += [self._coupled(*ij, c) for ij, f in blocks.items() for c in couplings(f)]
        #: Whether the cell loops give all of it.
        self.is_fused = not self._others
        self._watch = Watch(dict.fromkeys(self.inputs), numbering.comm)
        self._patch = confined and Patch(confined, self.inputs)
        self._is_rough = False

    @property
    def matrix(self) -> PETSc.Mat:
        """Made on first use, which is collective."""
        return self._layout[0]

    @cached_property
    def _layout(self) -> tuple[PETSc.Mat, np.ndarray]:
        """The matrix, and which of the values it drops."""
        numbering, fixed = self.numbering, self._fixed
        places = chain(starmap(self._places, self.links), map(self._places_of, self._others))
        rows, columns = map(_joined, zip(*places, strict=True))
        # Fixed entries stay in the pattern as zeros, since GAMG needs its blocks full.
        touching = numbering.look_up(fixed, rows) | numbering.look_up(fixed, columns)
        dropped = np.flatnonzero(touching & (rows != columns))
        matrix = PETSc.Mat().create(numbering.comm)
        block_size = numbering.spaces[0].block_size if len(numbering.spaces) == 1 else 1
        matrix.setSizes([(numbering.size, None)] * 2, bsize=block_size)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows, columns)
        return matrix, dropped

    def assemble(self, force: bool = False, rough: bool = False) -> bool:
        """Bring the matrix up to date, and tell whether that changed it."""
        if not (self._watch.changed() or force or (self._is_rough and not rough)):
            return False
        if rough and self._patch:
            self._patch.assemble(self.sums, self.add)
        self._is_rough = rough and bool(self._patch)
        self.matrix.setValuesCOO(self._completed() if self._is_rough else self.values())
        return True

    def values(self, cells: np.ndarray | None = None) -> np.ndarray:
        """For `setValuesCOO` of the matrix or a duplicate, and valid until the next assembly.

        Given a mask of `cells`, only the rows whose cells are all marked are right.
        """
        self.sums.fill(0.0)
        self.add(cells)
        return self._completed()

    def count(self) -> None:
        """Tell the loops of an assembly. Collective, which `add` is not."""
        for loop in self._loops:
            loop.tiers.count()

    def _completed(self) -> np.ndarray:
        self.count()
        values = _joined([self.sums, *(compute() for *_, compute in self._others)])
        values[self._layout[1]] = 0.0
        return values

    def add(self, cells: np.ndarray | None) -> None:
        """Add the marked cells to `sums`, which anyone may use between two assemblies."""
        for loop in self._loops:
            loop(cells)

    def _general(self, i: int, j: int, form: ufl.Form) -> Piece:
        """The entries of a matrix that Firedrake assembles."""
        assemble = assembler(form, mat_type="aij")
        tensor = assemble()
        self.inputs += terminals(form)
        return i, j, tensor.petscmat, lambda: assemble(tensor=tensor).petscmat.getValuesCSR()[2]

    def _coupled(self, i: int, j: int, coupling: Coupling) -> Piece:
        values = coupling.matrix.getValuesCSR()[2]
        self.inputs += [f for f in coupling.inputs if is_uniform(f)]
        return i, j, coupling.matrix, lambda: sum(coupling.factors().values()) * values

    def _places_of(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        i, j, matrix, _ = piece
        starts, columns, _ = matrix.getValuesCSR()
        rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
        return self.numbering.renumber(i, rows), self.numbering.renumber(j, columns)

    def _links(self, i: int, j: int) -> list[np.ndarray]:
        test, trial = (incidence(self.numbering.spaces[k]) for k in (i, j))
        links = (test.T @ trial).tocsr().sorted_indices()
        return [array.astype(PETSc.IntType, copy=False) for array in (links.indptr, links.indices)]

    def _pairs(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        starts, columns = self.links[i, j]
        return np.repeat(np.arange(len(starts) - 1, dtype=starts.dtype), np.diff(starts)), columns

    def _table(self, i: int, j: int) -> np.ndarray:
        """For each cell, where the pairs of its nodes are among a block's."""
        test, trial = (cell_nodes(self.numbering.spaces[k]) for k in (i, j))
        count = np.int64(node_count(self.numbering.spaces[j], ghosts=True))
        rows, columns = self._pairs(i, j)
        keys = rows.astype(np.int64) * count + columns
        table = np.empty((len(test), test.shape[1], trial.shape[1]), dtype=PETSc.IntType)
        for a, b in np.ndindex(table.shape[1:]):
            table[:, a, b] = np.searchsorted(keys, test[:, a] * count + trial[:, b])
        return table.reshape(len(table), np.prod(table.shape[1:]))

    def _places(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        """The system's rows and columns of a block's part of `sums`."""
        (a, b), test, trial = self._pairs(i, j), self.numbering.local(i), self.numbering.local(j)
        rows, columns = np.broadcast_arrays(test[a, :, None], trial[b, None, :])
        return rows.ravel(), columns.ravel()


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
