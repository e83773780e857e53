"""Limited-memory BFGS within bounds, for vectors that are spread over the ranks.

SciPy's L-BFGS-B needs the whole vector on one rank. This one needs only inner products.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

#: How many steps are remembered, and how many points are tried along one direction.
MEMORY, TRIES = 30, 8
#: Wolfe's conditions: the share of the predicted gain that is needed, and of the slope that stays.
GAIN, SLOPE = 1e-3, 0.9

#: The value and the gradient at a point; None where they cannot be had.
Function = Callable[[np.ndarray], tuple[float, np.ndarray] | None]
Point = tuple[np.ndarray, float, np.ndarray]


class BoundedBFGS:
    """`dot` is the inner product over all ranks. Every method is collective."""

    def __init__(
        self,
        function: Function,
        lower: np.ndarray,
        upper: np.ndarray,
        dot: Callable[[np.ndarray, np.ndarray], float],
    ) -> None:
        self._function, self._lower, self._upper, self._dot = function, lower, upper, dot
        self._steps: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)
        #: Whether it has ended where the bounds leave no way down.
        self.is_stationary = False

    def values(self, start: Point, scale: float) -> Iterator[float]:
        """The value after each iteration. The first step is minus `scale` times the gradient."""
        z, value, gradient = start
        while True:
            free = np.where(gradient > 0, z > self._lower, z < self._upper)
            if self._dot(free * gradient, gradient) == 0:
                self.is_stationary = True
                return
            found = self._search((z, value, gradient), self._direction(gradient, free, scale))
            if found is None:
                if not self._steps:
                    return
                self._steps.clear()
                continue
            step, change = found[0] - z, found[2] - gradient
            if (curvature := self._dot(step, change)) > 0:
                self._steps.append((step, change))
                scale = curvature / self._dot(change, change)
            z, value, gradient = found
            yield value

    def _direction(self, gradient: np.ndarray, free: np.ndarray, scale: float) -> np.ndarray:
        """The two-loop recursion, on the entries that no bound holds."""
        direction, used = -gradient * free, []
        for step, change in reversed(self._steps):
            if (curvature := self._dot(free * step, change)) > 0:
                weight = self._dot(step, direction) / curvature
                direction -= weight * change * free
                used.append((step, change, curvature, weight))
        direction *= scale
        for step, change, curvature, weight in reversed(used):
            direction += (weight - self._dot(change, direction) / curvature) * step * free
        return direction

    def _search(self, start: Point, direction: np.ndarray) -> Point | None:
        """A lower point on the way along a direction, which bends at the bounds."""
        (origin, level, slopes), best, length, shortened = start, None, 1.0, False
        for _ in range(TRIES):
            z = np.clip(origin + length * direction, self._lower, self._upper)
            predicted = self._dot(slopes, z - origin)
            found = self._function(z) if predicted < 0 else None
            if found and found[0] < (best[1] if best else level + GAIN * predicted):
                best = z, *found
                if shortened or self._dot(found[1], z - origin) >= SLOPE * predicted:
                    break
                length *= 4
            elif best:
                break
            else:  # to the lowest point of a parabola
                share = predicted / (predicted + level - found[0]) / 2 if found else 0.25
                length, shortened = length * min(max(share, 0.1), 0.5), True
        return best
