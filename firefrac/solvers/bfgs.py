"""Limited-memory BFGS for a convex energy of which only the gradient, the force, is known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv

from firefrac.assembly.fields import total

#: The steps that are kept.
DEPTH = 8
#: A line search ends once the slope has fallen to this share, or after so many trials.
FLAT, TRIALS = 0.4, 8

Force = Callable[[np.ndarray], np.ndarray]


def dot(comm: Any, a: np.ndarray, b: np.ndarray) -> float:
    return float(total(comm, a @ b)[0])


class InverseHessian:
    """Limited-memory BFGS around `precondition`, in the compact form that takes few reductions."""

    def __init__(self, precondition: Force, size: int, comm: Any) -> None:
        self._precondition, self.comm = precondition, comm
        self._steps, self._changes = np.zeros((2, DEPTH, size))
        #: Each step times each later change of the residual.
        self._products = np.zeros((DEPTH, DEPTH))
        self._order: list[int] = []

    def forget(self) -> None:
        self._order = []

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """Take up a step and the change of the residual, whose product must be positive."""
        slot = self._order.pop(0) if len(self._order) == DEPTH else len(self._order)
        self._order.append(slot)
        self._steps[slot], self._changes[slot], count = step, change, len(self._order)
        self._products[:count, slot] = total(self.comm, self._steps[:count] @ change)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        if not (order := self._order):
            return self._precondition(residual)
        steps, changes = self._steps[: len(order)], self._changes[: len(order)]
        upper, weights = self._products[order][:, order], np.empty(len(order))
        along = total(self.comm, steps @ residual)[order]
        weights[order] = first = dtrsv(upper, along)
        result = self._precondition(residual - weights @ changes)
        along = upper.diagonal() * first - total(self.comm, changes @ result)[order]
        weights[order] = dtrsv(upper, along, trans=1)
        return result + weights @ steps


def search(
    force_at: Force,
    inverse: InverseHessian,
    x: np.ndarray,
    force: np.ndarray,
    direction: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """A point near the least energy along a direction, and its force; by secants.

    The `inverse` learns from it.
    """
    if not (start := dot(inverse.comm, force, direction)) < 0:
        return None
    length, low, high, short = 1.0, (0.0, start), None, None
    for _ in range(TRIALS):
        step = length * direction
        there = force_at(moved := x + step)
        if abs(slope := dot(inverse.comm, there, direction)) < FLAT * -start:
            inverse.learn(step, there - force)
            return moved, there
        if not np.isfinite(slope):
            break
        if slope < 0:
            short = moved, there
        before = low
        low, high = ((length, slope), high) if slope < 0 else (low, (length, slope))
        (a, fa), (b, fb) = (low, high) if high else (before, low)
        length = min(a - fa * (b - a) / (fb - fa) if fb > fa else np.inf, 10 * length)
        if high:  # or a kink would hold one end for ever
            length = min(max(length, a + 0.1 * (b - a)), b - 0.1 * (b - a))
    return short  # the slope jumps where broken cells close, but this side of that is lower
