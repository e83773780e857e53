"""What pyadjoint keeps of a Function at one point of the tape."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.assembly.fast import attempt
from firefrac.assembly.fields import as_function, read


def saver(comm: Any) -> Callable[[fd.Function, np.ndarray], Any]:
    """What makes the checkpoint of a Function from values that nobody will change."""

    def build() -> type:
        from firedrake.adjoint_utils.checkpointing import CheckpointBase

        CheckpointBase.register(_Shared)
        return _Shared

    return attempt("the tape", comm, build) or as_function


def saved_values(variable: Any) -> np.ndarray:
    """The values of one of pyadjoint's block variables."""
    saved = variable.checkpoint
    return saved.values if isinstance(saved, _Shared) else read(variable.saved_output).copy()


class _Shared:
    """A checkpoint that shares its array, and makes a Function only on request."""

    def __init__(self, like: fd.Function, values: np.ndarray) -> None:
        self._like, self.values = like, values

    @cached_property
    def _function(self) -> fd.Function:
        return as_function(self._like, self.values)

    def restore(self) -> fd.Function:
        return self._function  # blocks ask more than once, and rely on getting the same one
