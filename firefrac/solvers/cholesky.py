"""CHOLMOD as a preconditioner that is applied far more often than it is renewed.

A solve is bound by reading the factor. So `cholesky.c` keeps a copy of it without gaps and in
single precision, which is still symmetric and positive definite, and solves with that.
"""

import ctypes
import shlex
import weakref
from importlib.resources import files
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firefrac.assembly.compiler import address, c_function
from firefrac.assembly.fast import attempt


def cholesky_for(comm: Any) -> "Cholesky | None":
    """None if it cannot be compiled."""
    return attempt("repeated solves", comm, lambda: Cholesky(comm))


class Cholesky:
    """The context of a Python PC on one rank, for symmetric matrices that keep their pattern.

    If a matrix is not positive definite, its solves give NaN.
    """

    def __init__(self, comm: Any) -> None:
        source = files(__package__).joinpath("cholesky.c").read_text(encoding="utf-8")
        variables, home = petsctools.get_petscvariables(), str(petsctools.get_petsc_dir())
        include, libraries = (
            shlex.split(variables[name].replace("${PETSC_DIR}", home))
            for name in ("SUITESPARSE_INCLUDE", "SUITESPARSE_LIB")
        )
        create, destroy, self._factorise, self._solve = (
            c_function(source, name, comm, tuple(include), tuple(libraries))
            for name in ("create", "destroy", "factorise", "solve")
        )
        self._handle, self._is_definite = ctypes.c_void_p(), False
        create(ctypes.byref(self._handle))
        weakref.finalize(self, destroy, self._handle)

    def setUp(self, pc: PETSc.PC) -> None:  # noqa: N802
        starts, columns, values = pc.getOperators()[1].getValuesCSR()
        size, status = len(starts) - 1, ctypes.c_long()
        arrays = starts.astype(np.int64), columns.astype(np.int64), values
        self._factorise(
            self._handle, ctypes.c_long(size), *map(address, arrays), ctypes.byref(status)
        )
        self._is_definite = status.value == 0
        if status.value < 0:
            raise MemoryError(
                f"CHOLMOD could not factorise {size} unknowns (status {status.value}). "
                'Try options={"displacement": ff.multigrid()}.'
            )

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._is_definite:
            self._solve(self._handle, address(x.array_r), address(y.array))
        else:
            y.set(np.nan)
