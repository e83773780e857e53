"""Start Firedrake with a compiler that works and one thread, and hide a script's flags."""

import ctypes
import os
import sys
from contextlib import suppress

from firedrake.petsc import PETSc

from firefrac._installation import unusable_build
from firefrac.assembly.compiler import choose_compiler

if fault := unusable_build():
    raise ImportError(fault)
choose_compiler()

# CHOLMOD asks for four threads whatever OMP_NUM_THREADS says, which doubles the time that it takes.
if os.environ.get("OMP_NUM_THREADS") == "1":
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD).omp_set_max_active_levels(0)

# PETSc takes every argument for its own, and at exit would report `--output` as misspelt.
for _flag in sys.argv[1:]:
    if _flag.startswith("--") and _flag[2:3].isalpha():
        PETSc.Options().delValue(_flag)
