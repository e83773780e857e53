"""On several ranks, PETSc frees an object only when all are told to, together."""

import gc
from typing import Any
from weakref import WeakSet

from firedrake.petsc import PETSc

_parts: WeakSet[Any] = WeakSet()


def collect_garbage(comm: Any) -> None:
    """Free the PETSc objects that Python has let go of."""
    PETSc.garbage_cleanup(comm)


def track(part: Any) -> None:
    """Take note of an object that lives as long as some solver's matrices do."""
    _parts.add(part)


def free_earlier_solvers(comm: Any) -> None:
    """Collect those in reference cycles too, such as the last scheme's in a parameter sweep."""
    if _parts:  # the search takes a tenth of a second
        gc.collect()
    collect_garbage(comm)


class Leftovers:
    """Meshes that are no longer used, which are collected once they are worth the search."""

    WORTH = 20_000

    def __init__(self, comm: Any) -> None:
        self._comm, self._nodes = comm, 0

    def add(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > self.WORTH:
            self._nodes = 0
            gc.collect()
        collect_garbage(self._comm)
