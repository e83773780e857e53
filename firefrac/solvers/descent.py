"""A quasi-Newton method for a long series of similar convex problems, as alternation makes.

It needs no Jacobian but that of an old preconditioner. What that lacks, such as the opening of a
crack which has grown since, it learns from its own steps, and keeps from one solve to the next.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv

from firefrac.assembly.fields import total
from firefrac.solvers.newton import Counts, Goal, Newton, Residual

#: The steps that are kept.
DEPTH = 8
#: The most iterations of a rough solve, whose successor goes on from there, and of a full one.
ROUGH, FULL = 3, 100
#: A solve is rough if it leaves at least this share of the residual.
LEFT = 0.1
#: A line search ends once the slope has fallen to this share, or after so many trials.
FLAT, TRIALS = 0.4, 8


class Descent:
    """Uses the preconditioner of `newton`, and renews it after `patience` extra iterations."""

    def __init__(self, residual: Residual, newton: Newton, patience: int, counts: Counts) -> None:
        self._residual, self._newton, self._counts = residual, newton, counts
        self._comm = residual.matrix.comm.tompi4py()
        self._inverse = InverseHessian(newton.precondition, len(residual.diagonal), self._comm)
        self._patience, self._spent = patience, patience + 1

    def improve(self, x: np.ndarray, goal: Goal) -> tuple[np.ndarray, float, bool]:
        """A better `x`, the first residual's norm, and whether all went well."""
        force = self._force(x)
        first = norm = self._dot(force, force) ** 0.5
        last, is_rough = np.inf, goal.reduction >= LEFT
        for iteration in range(ROUGH if is_rough else FULL):
            if not np.isfinite(norm):
                break
            target, noise = self._newton.targets(x, goal, first)
            if norm <= target or last < norm <= noise:
                return x, first, True
            self._spent += iteration > 0
            if self._spent > self._patience:
                self._spent = 0
                self._inverse.forget()
                self._newton.renew(x)
            self._counts.krylov_iterations += 1
            if (found := self._search(x, force, -self._inverse(force))) is None:
                break
            (x, force), last = found, norm
            norm = self._dot(force, force) ** 0.5
        else:
            if is_rough:
                self._spent += 1
                return x, first, True
        self._spent = self._patience + 1
        return x, first, False

    def _search(
        self, x: np.ndarray, force: np.ndarray, direction: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A point near the least energy along a direction, and its force; by secants."""
        if not (start := self._dot(force, direction)) < 0:
            return None
        length, low, high, short = 1.0, (0.0, start), None, None
        for _ in range(TRIALS):
            step = length * direction
            there = self._force(moved := x + step)
            if abs(slope := self._dot(there, direction)) < FLAT * -start:
                self._inverse.learn(step, there - force)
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

    def _force(self, x: np.ndarray) -> np.ndarray:
        self._residual.evaluate(x, force := np.empty_like(x))
        return force

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(total(self._comm, a @ b)[0])


class InverseHessian:
    """Limited-memory BFGS around `precondition`, in the compact form that takes few reductions."""

    def __init__(self, precondition: Callable[..., np.ndarray], size: int, comm: Any) -> None:
        self._precondition, self._comm = precondition, comm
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
        self._products[:count, slot] = total(self._comm, self._steps[:count] @ change)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        if not (order := self._order):
            return self._precondition(residual)
        steps, changes = self._steps[: len(order)], self._changes[: len(order)]
        upper, weights = self._products[np.ix_(order, order)], np.empty(len(order))
        along = total(self._comm, steps @ residual)[order]
        weights[order] = first = dtrsv(upper, along)
        result = self._precondition(residual - weights @ changes)
        along = np.diag(upper) * first - total(self._comm, changes @ result)[order]
        weights[order] = dtrsv(upper, along, trans=1)
        return result + weights @ steps
