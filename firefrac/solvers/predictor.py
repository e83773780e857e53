"""A guess for a quadratic problem with bounds, so good that `vinewtonrsls` seldom has to iterate.

That solver frees one ring of nodes in each iteration, builds a new matrix for it, and takes
reductions over all ranks in each Krylov iteration. `predictor.c` needs none of that.
"""

import ctypes
from importlib.resources import files
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from firefrac.assembly.compiler import c_function, with_index
from firefrac.assembly.fast import attempt

_Callback = ctypes.CFUNCTYPE(None)
_ARRAYS = (
    "starts lengths columns border values reach base extra lower upper force x result e "
    "shared sums work packed_values list free place packed_columns widths seen flags"
)


class _Problem(ctypes.Structure):
    """The twin of the struct in C."""

    _fields_ = (
        *[(name, ctypes.c_long) for name in ("n", "ghosts", "border_count")],
        *[(name, ctypes.c_double) for name in ("noise", "tolerance", "reduction")],
        *[(name, ctypes.c_void_p) for name in _ARRAYS.split()],
        *[(name, _Callback) for name in ("exchange", "total")],
        *[(name, ctypes.c_long) for name in ("count", "iterations", "is_shared")],
        ("square", ctypes.c_double),
    )


def predictor_for(noise: float, comm: Any) -> "Predictor | None":
    """None if it cannot be compiled."""
    return attempt("the damage solve", comm, lambda: Predictor(noise, comm))


class Predictor:
    """`noise` is the residual that rounding leaves, relative to the diagonal. All is collective."""

    def __init__(self, noise: float, comm: Any) -> None:
        source = with_index(files(__package__).joinpath("predictor.c").read_text(encoding="utf-8"))
        self._survey, self._predict = (c_function(source, f, comm) for f in ("survey", "predict"))
        self._problem = _Problem(noise=noise)
        self._pointer, self._comm = ctypes.byref(self._problem), comm
        self._arrays: dict[str, np.ndarray] = {}

    def _bind(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            if self._arrays.get(name) is not array:
                self._arrays[name] = array
                setattr(self._problem, name, array.ctypes.data)

    def use(self, stiffness: PETSc.Mat, base: np.ndarray) -> None:
        """Work on a symmetric matrix with the diagonal `base`, whose present values are kept."""
        matrix, ghosts = _off_diagonal(stiffness)
        (n, local), index, problem = matrix.shape, PETSc.IntType, self._problem
        starts, columns, values = _padded(matrix)
        border = np.flatnonzero(np.diff(matrix[:, n:].indptr)).astype(index)
        problem.n, problem.ghosts, problem.border_count = n, len(ghosts), len(border)
        # Memory that the free entries never reach is never touched, and so costs nothing.
        packed = (n + 4) * (np.diff(starts).max(initial=0) + 1)
        self._bind(
            starts=starts, columns=columns, values=values, border=border, base=base,
            reach=abs(matrix) @ np.ones(local), result=np.empty(n), e=np.zeros(local + 1),
            shared=np.zeros(local), sums=np.zeros(7), work=np.zeros(8 * (local + 16)),
            lengths=np.diff(matrix.indptr).astype(index),
            seen=np.zeros(local + 64, np.uint8), flags=np.zeros(n, np.uint8),
            packed_values=np.empty(packed), packed_columns=np.empty(packed, index),
            **{name: np.zeros(local + 1, index) for name in ("list", "free", "place", "widths")},
        )  # fmt: skip
        if (comm := self._comm).size > 1:
            shared, sums = self._arrays["shared"], self._arrays["sums"]
            vector = PETSc.Vec().createGhostWithArray(ghosts, shared, (n, None), comm=comm)
            problem.exchange = _Callback(vector.ghostUpdate)
            problem.total = _Callback(lambda: comm.Allreduce(MPI.IN_PLACE, sums))

    def survey(self, **arrays: Any) -> float:
        """Take up `extra`, `lower`, `upper`, `force` and `x`.

        Returns the norm of the force on the entries that want to move.
        """
        self._bind(**arrays)
        self._survey(self._pointer)
        return self._problem.square**0.5

    def predict(self, tolerance: float, reduction: float) -> tuple[np.ndarray, int]:
        """The guess, and its Krylov iterations. The two numbers are those of a `Goal`."""
        problem, result = self._problem, self._arrays["result"]
        problem.tolerance, problem.reduction = tolerance, reduction
        result[:] = self._arrays["x"]
        self._predict(self._pointer)
        return result, problem.iterations

    @property
    def reached(self) -> np.ndarray:
        """The entries that want to move; after `predict`, those that did and their neighbours."""
        return self._arrays["list"][: self._problem.count].astype(np.intp)


def _off_diagonal(matrix: PETSc.Mat) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """This rank's rows without the diagonal, with the ghost columns last; and their numbers."""
    (starts, columns, values), (first, last) = matrix.getValuesCSR(), matrix.getOwnershipRange()
    foreign, n = (columns < first) | (columns >= last), last - first
    ghosts = np.unique(columns[foreign])
    local = np.where(foreign, n + np.searchsorted(ghosts, columns), columns - first)
    values[local == np.repeat(np.arange(n), np.diff(starts))] = 0.0
    rows = scipy.sparse.csr_array((values, local, starts), shape=(n, n + len(ghosts)))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows, ghosts


def _padded(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of a multiple of eight entries, which start with zeros in a column beyond the last."""
    lengths = np.diff(matrix.indptr)
    ends = 8 + np.cumsum(lengths + -lengths % 8)
    starts = np.append(8, ends).astype(PETSc.IntType)
    places = np.arange(matrix.nnz) + np.repeat(ends - matrix.indptr[1:], lengths)
    columns, values = np.full(starts[-1], matrix.shape[1], PETSc.IntType), np.zeros(starts[-1])
    columns[places], values[places] = matrix.indices, matrix.data
    return starts, columns, values
