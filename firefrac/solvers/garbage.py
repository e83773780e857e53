"""On several ranks, PETSc frees an object only when all are told to, together."""

import gc
from typing import Any

from firedrake.petsc import PETSc


def collect_garbage(comm: Any) -> None:
    """Free the PETSc objects that Python has let go of."""
    PETSc.garbage_cleanup(comm)


def free_earlier_solvers(comm: Any) -> None:
    """The same for those in reference cycles, such as the last scheme of a parameter sweep."""
    gc.collect()
    collect_garbage(comm)
