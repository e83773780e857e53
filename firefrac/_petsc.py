"""Start Firedrake with a compiler that works, and keep a script's flags out of PETSc's way."""

import sys

from firedrake.petsc import PETSc

from firefrac._installation import unusable_build
from firefrac.assembly.compiler import recognise_clang

if fault := unusable_build():
    raise ImportError(fault)
recognise_clang()

# PETSc takes every argument for its own, and at exit would report `--output` as misspelt.
for _flag in sys.argv[1:]:
    if _flag.startswith("--") and _flag[2:3].isalpha():
        PETSc.Options().delValue(_flag)
