"""Start Firedrake, and keep a script's own command-line flags out of PETSc's way."""

import sys

from firedrake.petsc import PETSc

# PETSc takes every argument for its own, and at exit would report `--output` as misspelt.
for _flag in sys.argv[1:]:
    if _flag.startswith("--") and _flag[2:3].isalpha():
        PETSc.Options().delValue(_flag)
