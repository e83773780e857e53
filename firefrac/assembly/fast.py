"""Fast paths rest on Firedrake's internals, so each is only tried, and has a general twin."""

import os
from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from firefrac.errors import brief
from firefrac.parallel import give_warning

T = TypeVar("T")

_warned = False


def is_on(variable: str) -> bool:
    """Whether the user has set this switch in the environment."""
    return os.environ.get(variable, "0") not in ("", "0")


def attempt(what: str, comm: MPI.Comm, build: Callable[[], T]) -> T | None:
    """What `build` returns; or None on every rank, if it fails on any or the user has said no.

    `build` does its own importing. The first failure in a process gets a warning.
    """
    global _warned
    if is_on("FIREFRAC_GENERAL_PATH"):
        return None
    result, failure = None, ""
    try:
        result = build()
    except Exception as error:
        failure = f"{type(error).__name__}: {brief(str(error), 200)}"
    if comm.size > 1:
        failure = next(filter(None, comm.allgather(failure)), "")
    if not failure:
        return result
    if not _warned:
        _warned = True
        message = (
            f"firefrac cannot build its fast path for {what} ({failure}). It does without "
            "wherever that happens, which gives the same results more slowly. "
            "`python -m firefrac check` tells whether this Firedrake is one that was tested."
        )
        give_warning(UserWarning(message), comm)
    return None
