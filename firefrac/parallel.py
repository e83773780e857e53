"""Keeping the ranks together: sharing work, and raising on all an error that one of them has."""

import pickle
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

T = TypeVar("T")

#: Seconds for which a rank that has failed waits for the others before it aborts the job.
PATIENCE = 10.0
#: Packages through which firefrac calls itself.
_GO_BETWEENS = ("contextlib", "functools", "pyadjoint")


class Ranks:
    """The ranks of a communicator, with a private channel on which they agree about errors.

    Use it as a context manager. Every method is collective.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.is_root = comm.rank == 0
        # A failed rank talks while the others may be inside a collective on `comm`.
        self._channel = comm.Dup() if comm.size > 1 else None
        self._flags = np.zeros(2, dtype=np.int32)

    def __enter__(self) -> "Ranks":
        return self

    def __exit__(self, *_: object) -> None:
        if self._channel is not None:
            self._channel.Free()

    def together(self, action: Callable[..., T], *args: Any) -> T:
        """Call `action` on every rank. If it raises on any, raise on all."""
        if self._channel is None:
            return action(*args)
        try:
            result = action(*args)
        except BaseException as error:
            self._agree(self._channel, error, 0)
            raise
        self._agree(self._channel, None, 0)
        return result

    def on_root(self, action: Callable[..., T], *args: Any) -> T:
        """Call `action` on the first rank alone. All get its result, or its error."""
        result: Any = self.together(action if self.is_root else lambda *_: None, *args)
        return result if self._channel is None else self._channel.bcast(result)

    def largest(self, number: int) -> int:
        """The largest of a small non-negative number over the ranks."""
        return number if self._channel is None else self._agree(self._channel, None, number)

    def _agree(self, channel: MPI.Comm, error: BaseException | None, number: int) -> int:
        self._flags[0], self._flags[1] = error is not None, number
        request = channel.Iallreduce(MPI.IN_PLACE, self._flags, MPI.MAX)
        if error is None:
            request.Wait()
        else:
            self._wait_or_abort(request, error)
        if self._flags[0]:
            errors = channel.allgather(None if error is None else _portable(error))
            if error is None:
                rank, first = next(item for item in enumerate(errors) if item[1] is not None)
                first.add_note(f"This error occurred on rank {rank}.")
                raise first
        return int(self._flags[1])

    def _wait_or_abort(self, request: MPI.Request, error: BaseException) -> None:
        deadline = time.monotonic() + PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                traceback.print_exception(error)
                print(
                    f"Rank {self.comm.rank} failed with the error above while the other ranks "
                    "wait for it in a collective operation, so firefrac ends them all.",
                    file=sys.stderr,
                    flush=True,
                )
                self.comm.Abort(1)
            time.sleep(1e-3)


def share(sizes: Sequence[int], comm: MPI.Comm) -> list[tuple[int, int, int]]:
    """This rank's equal share of some things laid end to end: each's index, a start and an end."""
    total, parts = sum(sizes), []
    start, end = (total * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    for index, size in enumerate(sizes):
        if max(start, 0) < min(end, size):
            parts.append((index, max(start, 0), min(end, size)))
        start, end = start - size, end - size
    return parts


def give_warning(warning: Warning, comm: MPI.Comm) -> None:
    """Warn on every rank, at the user's own line. Only the first prints, unless a filter asks."""
    frame, level, package = sys._getframe(), 1, str(Path(__file__).parent)
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__", "").split(".")[0] in _GO_BETWEENS
    ):
        frame, level = frame.f_back, level + 1
    with warnings.catch_warnings():
        if comm.rank:
            warnings.simplefilter("ignore", type(warning), append=True)
        warnings.warn(warning, stacklevel=level)


def _portable(error: BaseException) -> BaseException:
    """The error itself if it can be sent to another rank, or else its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
