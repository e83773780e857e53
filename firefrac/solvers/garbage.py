"""On several ranks, PETSc frees an object only when all are told to, together."""

import gc
from typing import Any
from weakref import WeakKeyDictionary

from firedrake.petsc import PETSc

#: A search for reference cycles takes tenths of a second, which this many unknowns are worth.
WORTH = 10_000

_unknowns: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def collect_garbage(comm: Any) -> None:
    """Free the PETSc objects that Python has let go of."""
    PETSc.garbage_cleanup(comm)


def track(part: Any, unknowns: int) -> None:
    """Take note of an object that lives as long as the matrices of some solver do."""
    _unknowns[part] = unknowns


def free_solvers() -> None:
    """Collect those in reference cycles, such as the last scheme's in a parameter sweep."""
    if sum(_unknowns.values()) > WORTH:
        gc.collect()


class Leftovers:
    """Meshes that are no longer used, which are collected once they are worth the search."""

    def __init__(self, comm: Any) -> None:
        self._comm, self._nodes = comm, 0

    def add(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > 2 * WORTH:
            self._nodes = 0
            gc.collect()
        collect_garbage(self._comm)
