"""Newton's method for a vector field whose Jacobian is close to its diagonal, as with inertia.

Each iteration then takes a few steps of conjugate gradients, which are bound by reading the matrix.
They need it only roughly, and get it in single precision. The residual, and the test that it must
pass, are those of PETSc's solver, which takes over if anything goes wrong.
"""

import ctypes
from functools import partial
from importlib.resources import files

import numpy as np

from firefrac.assembly.blocks import Blocks, Nonlinear
from firefrac.assembly.compiler import address, c_function
from firefrac.assembly.fast import attempt
from firefrac.assembly.fields import read, total, touch
from firefrac.solvers.newton import LEAST_REDUCTION, SLIGHT, Counts, Goal, levels
from firefrac.solvers.options import INEXACT, REFRESH, Resolved
from firefrac.solvers.system import System

#: The least share of its residual that a solve in single precision is asked to leave.
FINEST = 1e-5


class _Vectors(ctypes.Structure):
    """The twin of the struct in C."""

    _arrays = ("diagonal", "inverse", "product", "residual", "direction", "sums")
    _fields_ = (("n", ctypes.c_long), *((name, ctypes.c_void_p) for name in _arrays))


def inexact_for(system: System, options: Resolved, counts: Counts) -> "Inexact | None":
    """The fast path, if the defaults ask for it and the system has the structure that it needs."""
    equation, *others = system.equations
    if INEXACT not in options or options.is_chosen or others or equation.lower is not None:
        return None
    if not system.jacobian.is_fused:
        return None
    return attempt("the displacement solve", system.comm, lambda: Inexact(system, options, counts))


class Inexact:
    """Everything is collective."""

    def __init__(self, system: System, options: Resolved, counts: Counts) -> None:
        self._system, self._options, self._counts = system, options, counts
        (equation,) = system.equations
        self._matrix = Blocks(system.jacobian, equation.confined, system.fixed)
        size, self._sums = system.numbering.size, np.zeros(4)
        self._diagonal, self._inverse, self._residual = (np.zeros(size) for _ in range(3))
        arrays = self._diagonal, self._inverse, self._matrix.y, self._residual, self._matrix.x
        vectors = _Vectors(size, *(array.ctypes.data for array in (*arrays, self._sums)))
        source = files(__package__).joinpath("inexact.c").read_text(encoding="utf-8")
        self._take, self._begin, self._sizes, self._advance, self._turn, self._increment = (
            partial(c_function(source, name, system.comm), ctypes.byref(vectors))
            for name in ("take", "begin", "sizes", "advance", "turn", "increment")
        )
        self._field, self._source = equation.function, system.pack([equation.source], 0.0)
        self._x, self._start = (address(read(f)) for f in (equation.function, equation.start))
        self._typical, self._is_stale = ctypes.c_double(equation.typical), True

    def solve(self, goal: Goal) -> bool:
        """Move the field to the solution, and tell whether it has got there."""
        options, is_stale, self._is_stale = self._options, self._is_stale, True
        if is_stale or REFRESH not in options:
            self._linearise()
        first, *sizes = self._measure(None)
        judge = partial(levels, options["snes_rtol"], 0.0, goal, first)
        ceiling = max(*judge(*sizes), LEAST_REDUCTION * first)
        norm, last, only = first, np.inf, None
        for iteration in range(options[INEXACT]):
            target, noise = judge(*sizes)
            if not np.isfinite(norm + noise):
                break
            if norm <= min(max(target, noise * (norm > last / 2)), ceiling):
                if only is not None:  # only the true residual counts
                    norm, *sizes = self._measure(only := None)
                    continue
                if not goal.reduction:
                    self._balance()
                self._is_stale = False
                return True
            if norm > options.get(REFRESH, np.inf) * last:
                self._linearise()
                self._start_descent()
            share = max(options["ksp_rtol"], FINEST)
            if not self._step(max(share * norm, 0.3 * min(target, ceiling))):
                break
            # Where the equation is linear, conjugate gradients have left its residual.
            only = self._matrix.nonlinear if REFRESH in options else None
            last, (norm, *sizes) = norm, self._measure(only, keep_sizes=bool(only and iteration))
        return False

    def _linearise(self) -> None:
        np.abs(self._matrix.update(), out=self._diagonal)
        with np.errstate(divide="ignore"):
            np.reciprocal(self._diagonal, out=self._inverse)
        self._inverse[self._system.fixed_rows] = 0.0

    def _measure(self, only: Nonlinear | None, keep_sizes: bool = False) -> list[float]:
        """Assemble the residual, or `only` a part. Returns the norms that `levels` takes."""
        cells, entries = only or (None, None)
        force = self._system.internal(cells)
        count = ctypes.c_long(0 if entries is None else len(entries))
        self._take(address(force), address(self._source), count, address(entries))
        if not keep_sizes:
            self._sizes(self._x, self._start, self._typical)
        return self._start_descent()

    def _start_descent(self) -> list[float]:
        self._begin()
        square, self._weighted, *sizes = total(self._system.comm, self._sums).tolist()
        return [value**0.5 for value in (square, *sizes)]

    def _step(self, enough: float) -> bool:
        """Conjugate gradients. Tells whether they have brought the residual down to `enough`."""
        self._counts.newton_iterations += 1
        touch(self._field)
        weighted = self._weighted
        for _ in range(self._options["ksp_max_it"]):
            if not 0 < (curvature := self._matrix.multiply()) < np.inf:
                break
            self._counts.krylov_iterations += 1
            self._advance(ctypes.c_double(weighted / curvature), self._x)
            before, (square, weighted) = weighted, total(self._system.comm, self._sums[:2])
            if square**0.5 <= enough:
                return True
            self._turn(ctypes.c_double(weighted / before))
        return False

    def _balance(self) -> None:
        """As `Newton.balance`."""
        self._increment(self._x, self._start)
        work, stiffness = total(self._system.comm, self._sums[0])[0], self._matrix.multiply()
        if abs(work) < SLIGHT * stiffness:
            touch(self._field)
            self._advance(ctypes.c_double(work / stiffness), self._x)
