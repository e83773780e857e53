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

#: PyOP2 gives GCC 15 only -O2, at which our loops over the nodes are not vectorised.
PLAIN = ("-O3", "-w")
# The code is already vectorised and free of common subexpressions, so little optimisation is asked
# for. Arithmetic stays as it is written, on which the discrete gradients and the interpreter rely.
FLAGS = ("-O1", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=on")
#: These save time, most of it that of allocating registers in long bodies, and make the code no
#: slower. Clang has none of them.
GCC_FLAGS = (
    "-fno-tree-pta", "-fira-region=one", "--param=ira-max-conflict-table-size=0",
    "-fno-ira-share-spill-slots",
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
    options: tuple[str, ...] = (),
    libraries: tuple[str, ...] = ("-lm",),
) -> Any:
    """Compile C, or find it in Firedrake's cache. Collective, and only for use in an `attempt`."""
    from pyop2.compilation import load

    function = getattr(load(code, "c", (*PLAIN, *options), libraries, comm=comm), name)
    function.restype = None
    return function


def with_index(code: str) -> str:
    """C that may use `Index` for PETSc's integer."""
    return f"#include <stdint.h>\ntypedef {np.dtype(PETSc.IntType).name}_t Index;\n{code}"


def address(array: np.ndarray | None) -> ctypes.c_void_p:
    """An argument for such a function. The array must outlive the call."""
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def choose_compiler() -> None:
    """Once, or PyOP2 would ask for its name and version at every kernel. Collective."""
    names = [os.environ.get(name, "") for name in ("OMPI_CC", "MPICH_CC")]
    with suppress(ImportError, AttributeError):  # another Firedrake finds compilers in its own way
        from pyop2 import compilation
        from pyop2.configuration import configuration

        class Clang(compilation.LinuxClangCompiler):
            """PyOP2 takes that of Debian and Ubuntu for an unknown one, and builds no library."""

            _ld = None  # it links by itself, and needs no lld
            _ldflags = ("-shared",)

        is_clang = sys.platform == "linux" and any("clang" in name for name in names)
        if not compilation._compiler:
            name = petsctools.get_petscvariables()["CC"]
            is_clang &= not configuration["ldflags"]
            compilation.set_default_compiler(Clang if is_clang else name)
