"""A Jacobian in a form that is cheap to renew and to multiply with, for rough solves."""

import ctypes
from importlib.resources import files

import numpy as np
from firedrake.petsc import PETSc

from firefrac.assembly.compiler import address, c_function, with_index
from firefrac.assembly.fields import Versions, anywhere, total
from firefrac.assembly.jacobian import Jacobian
from firefrac.assembly.nodes import cell_nodes, global_numbers, node_count
from firefrac.assembly.patch import Confined, Patch

#: Marks the cells on which an equation is not linear, and lists the free entries with no others.
Nonlinear = tuple[np.ndarray, np.ndarray]


class Blocks:
    """The `jacobian` of one vector field, all of it from cell loops, in single precision.

    Each rank keeps the sum over its own cells, with a dense block for each pair of their nodes.
    `fixed` rows are like any other. Build it in an `attempt`; everything is collective.
    """

    def __init__(self, jacobian: Jacobian, confined: Confined | None, fixed: np.ndarray) -> None:
        (space,) = jacobian.numbering.spaces
        self._jacobian, self._comm, self._cells = jacobian, space.comm, cell_nodes(space)
        source = files(__package__).joinpath("blocks.c").read_text(encoding="utf-8")
        source = with_index(f"#define SIZE {space.block_size}\n{source}")
        self._clear, self._take, self._multiply = (
            c_function(source, name, self._comm) for name in ("clear", "take", "multiply")
        )
        self._patch = Patch(confined, jacobian.inputs) if confined else None
        self._free = ~fixed
        self._others = Versions(self._patch.others if self._patch else [], self._comm)
        self._nonlinear: Nonlinear | None = None
        self._is_current = False
        self._pattern = list(map(address, jacobian.links[0, 0]))
        self._count, owned = node_count(space, ghosts=True), jacobian.numbering.size
        self._all = np.arange(self._count, dtype=PETSc.IntType)
        self._rest, self._entries = (np.zeros(jacobian.sums.size + 1, np.float32) for _ in range(2))
        size = self._count * space.block_size
        self._x, self._y, self._diagonal = (np.zeros(size + 1)[:size] for _ in range(3))
        #: What `multiply` reads and writes.
        self.x, self.y = self._x[:owned], self._y[:owned]
        self._product = np.zeros(1)
        self._arrays = list(map(address, (self._entries, self._x, self._y, self._product)))
        ghosts = global_numbers(space)[node_count(space) :]
        self._shared = [
            PETSc.Vec().createGhostWithArray(
                ghosts, array, (owned, None), space.block_size, self._comm
            )
            for array in (self._x, self._y) * (self._comm.size > 1)
        ]

    @property
    def nonlinear(self) -> Nonlinear | None:
        """None if that is much of the body, or if the matrix may be out of date on the rest."""
        self._is_current &= not self._others.changed()
        return self._nonlinear if self._is_current else None

    def update(self) -> np.ndarray:
        """Linearise at the present values. Returns the diagonal, until the next product."""
        self._jacobian.count()
        if (patch := self._patch) is None:
            self._renew(self._all, None)
        else:
            self._follow(patch)
            self._renew(self._rows, patch.cells)
        self._others.changed()
        self._y[:], self._is_current = self._diagonal, True
        self._add_up()
        return self.y

    def _follow(self, patch: Patch) -> None:
        if anywhere(self._comm, is_new := patch.follow()):
            counts = np.bincount(self._cells[~patch.cells].ravel(), minlength=self._count)
            self._y[:] = np.repeat(counts, self._jacobian.numbering.spaces[0].block_size)
            self._add_up()
            inside, size = total(self._comm, [patch.cells.sum(), len(patch.cells)])
            entries = np.flatnonzero((self.y == 0) & self._free)
            self._nonlinear = (patch.cells, entries) if 2 * inside < size else None
        if is_new:  # last, since the other ranks meet its exchange of ghosts in their next loop
            self._rest.fill(0.0)
            self._renew(self._all, ~patch.cells)
            self._rest[:] = self._entries
            self._rows = np.unique(self._cells[patch.cells]).astype(PETSc.IntType)

    def _renew(self, rows: np.ndarray, cells: np.ndarray | None) -> None:
        where, values = (ctypes.c_long(len(rows)), address(rows)), self._jacobian.sums
        self._clear(*where, self._pattern[0], address(values))
        self._jacobian.add(cells)
        arrays = self._rest, values, self._entries, self._diagonal
        self._take(*where, *self._pattern, *map(address, arrays))

    def multiply(self) -> float:
        """y = A x. Returns x·y."""
        if self._shared:
            self._shared[0].ghostUpdate()
        self._multiply(ctypes.c_long(self._count), *self._pattern, *self._arrays)
        self._add_up()
        return float(total(self._comm, self._product)[0])

    def _add_up(self) -> None:
        if self._shared:
            self._shared[1].ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
