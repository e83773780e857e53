"""The C compiler that PETSc was built with, and the flags that it takes."""

import ctypes
import os
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

# The code is already vectorised and free of common subexpressions, so little optimisation is asked
# for. Arithmetic stays in its written order, on which the discrete gradients rely.
FLAGS = ("-O1", "-ffp-contract=fast", "-fno-associative-math", "-fno-finite-math-only", "-w")
#: The first fuses multiplications and additions. The others save time, most of it that of
#: allocating registers in long bodies, and make the code no slower. Clang has none of them.
GCC_FLAGS = (
    "-fexpensive-optimizations", "-fno-tree-pta", "-fira-region=one",
    "--param=ira-max-conflict-table-size=0", "-fno-ira-share-spill-slots",
)  # fmt: skip


def flags(comm: Any) -> tuple[str, ...]:
    """For a cell loop. Collective."""
    return FLAGS + GCC_FLAGS * comm.bcast(comm.rank == 0 and _is_gcc())


@cache
def _is_gcc() -> bool:
    """By its macros, since an MPI wrapper hides its name."""
    command = [*shlex.split(petsctools.get_petscvariables()["CC"]), "-dM", "-E", "-x", "c", "-"]
    try:
        macros = subprocess.run(command, input="", capture_output=True, text=True).stdout
    except OSError:
        return False
    return "__GNUC__" in macros and not re.search("__clang__|__INTEL_|__NVCOMPILER", macros)


def c_function(
    code: str,
    name: str,
    comm: Any,
    options: tuple[str, ...] = ("-w",),
    libraries: tuple[str, ...] = ("-lm",),
) -> Any:
    """Compile C, or find it in Firedrake's cache. Collective, and only for use in an `attempt`."""
    from pyop2.compilation import load

    function = getattr(load(code, "c", options, libraries, comm=comm), name)
    function.restype = None
    return function


def with_index(code: str) -> str:
    """C that may use `Index` for PETSc's integer."""
    return f"#include <stdint.h>\ntypedef {np.dtype(PETSc.IntType).name}_t Index;\n{code}"


def address(array: np.ndarray | None) -> ctypes.c_void_p:
    """An argument for such a function. The array must outlive the call."""
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def recognise_clang() -> None:
    """PyOP2 takes the Clang of Debian and Ubuntu for an unknown compiler, and builds no library."""
    names = [os.environ.get(name, "") for name in ("OMPI_CC", "MPICH_CC")]
    if sys.platform != "linux" or not any("clang" in name for name in names):
        return
    with suppress(ImportError, AttributeError):  # another Firedrake finds compilers in its own way
        from pyop2 import compilation
        from pyop2.configuration import configuration

        class Clang(compilation.LinuxClangCompiler):
            _ld = None  # it links by itself, and needs no lld
            _ldflags = ("-shared",)

        if not (compilation._compiler or configuration["ldflags"]):
            compilation.set_default_compiler(Clang)
