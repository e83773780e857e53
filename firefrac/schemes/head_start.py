"""What a step that a remeshing broke off had reached, for its next attempt to start from.

Without inertia a crack can cross the body in one step, and outrun the fine cells many times in it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyadjoint import annotate_tape

from firefrac.adaptation.lookout import Outrun
from firefrac.adaptation.prolongation import Prolongation
from firefrac.assembly.fields import Field, Values, read
from firefrac.problem.signals import Clock


class HeadStart:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        #: The start and the size of that step, and each unknown's space and values.
        self._when = (np.nan, np.nan)
        self._reached: list[tuple[Any, np.ndarray]] = []
        self._prolongation: Prolongation | None = None

    @property
    def _now(self) -> tuple[float, float]:
        return float(self._clock.start), float(self._clock.step)

    @contextmanager
    def noting(self, unknowns: Sequence[Field]) -> Iterator[None]:
        try:
            yield
        except Outrun:
            self._when = self._now
            self._reached = [(f.function_space(), read(f).copy()) for f in unknowns]
            raise

    def take_over(self, other: "HeadStart", prolongation: Prolongation) -> None:
        """Not on a tape, whose replays could not start from there and might then end elsewhere."""
        if other._reached and not annotate_tape():
            self._when, self._reached, self._prolongation = (
                other._when,
                other._reached,
                prolongation,
            )

    def take(self, unknowns: Sequence[Field]) -> Values:
        """The values to start from, once; none in any other step."""
        if self._prolongation is None or not np.allclose(self._when, self._now, 1e-9, 0):
            return {}
        prolongation, reached = self._prolongation, self._reached
        self._prolongation, self._reached = None, []
        return {
            field: prolongation.values(space, field.function_space()).apply(values)
            for field, (space, values) in zip(unknowns, reached, strict=True)
        }
