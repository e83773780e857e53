"""Where steps end."""

import math
from numbers import Real
from typing import Any

from firefrac.errors import InputError


def checked_size(dt: Any, name: str = "dt") -> float:
    if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
        raise InputError(f"{name} must be a positive number, but is {dt!r}.")
    return float(dt)


class Timeline:
    """Equal steps are counted, not added, so that rounding errors do not pile up."""

    def __init__(self) -> None:
        self._run = (0.0, 0.0, 0)  # start, size and count of the latest equal steps

    def plan(self, time: float, size: float, until: float) -> tuple[float, float]:
        """The size and the end of the step from `time`, which does not pass `until`."""
        left = until - time
        if left <= size * (1 + 1e-6):
            return size if math.isclose(left, size, rel_tol=1e-12) else left, until
        start, last_size, count = self._run
        if size != last_size or start + count * size != time:
            start, count = time, 0
        self._run = (start, size, count + 1)
        return size, start + (count + 1) * size
