"""The only caller of SNES: Newton's method, with bounds through `vinewtonrsls`."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from firedrake.petsc import PETSc

from firefrac.assembly.fields import total
from firefrac.errors import ConvergenceError, Runaway
from firefrac.solvers.cholesky import cholesky_for
from firefrac.solvers.options import DESCENT, REBUILD, REFRESH, Resolved
from firefrac.solvers.preconditioners import FieldRows, configure, options_read, rejected

Reason = PETSc.SNES.ConvergedReason
REASONS = {value: name for name, value in vars(Reason).items() if name.isupper()}

#: The residual that rounding the unknowns leaves, relative to |diag(J) x|.
ROUNDING = 1e-15
#: No force in any units. An unloaded body would else be solved until the squares underflow.
NOTHING = 1e-100
#: A residual that has stopped falling within this factor of that level is rounding noise.
NOISE = 1e3
#: However large the unknowns grow, the first residual must fall by this factor or meet its target.
LEAST_REDUCTION = 1e-2
DEFAULT_RTOL = 1e-12
CREEP_STAGES = 200
#: One row in so many takes up the rounding of a conserved amount.
SPARSE = 101
#: A solution is shifted for the ledger's sake by less than this share, or not at all.
SLIGHT = 1e-6

DEFAULTS: dict[str, Any] = {
    "snes_rtol": DEFAULT_RTOL,
    "snes_atol": 0.0,
    "snes_max_it": 40,
    "snes_linesearch_type": "basic",
    "snes_linesearch_maxlambda": 1.0,
    "snes_vi_zero_tolerance": 0.0,
}


@dataclass
class Counts:
    """Work done since the last reset."""

    newton_iterations: int = 0
    krylov_iterations: int = 0
    alternations: int = 0


class Residual(Protocol):
    """A residual and its Jacobian, on this rank's rows."""

    matrix: PETSc.Mat
    diagonal: np.ndarray  # |diag(J)| at some recent point
    splits: list[FieldRows]

    def evaluate(self, x: np.ndarray, out: np.ndarray, is_new: bool = False) -> None: ...
    def linearise(self, x: np.ndarray, force: bool = False) -> None: ...


@dataclass(frozen=True)
class Goal:
    """What to solve for: the bounds, and what the tolerance is measured against.

    The residual must fall below `snes_rtol` |diag(J) (x - start)|, the force that the step itself
    takes, or to rounding level; both scale with the units. `typical` is a size that rounding errors
    have even where x is zero. A `reduction` of the first residual is enough if one is given.
    """

    start: np.ndarray
    typical: np.ndarray
    lower: Any = None
    upper: Any = None
    reduction: float = 0.0
    #: The first residual's norm, if a predictor has already reduced it.
    first: float | None = None
    #: A residual that will do, since that predictor has stalled below it.
    enough: float = 0.0

    def over(self, scale: np.ndarray | float) -> "Goal":
        arrays: Any = {k: v / scale for k, v in vars(self).items() if type(v) is np.ndarray}
        return replace(self, **arrays)

    def restricted(self, rows: np.ndarray | slice, first: float) -> "Goal":
        arrays = self.start, self.typical, self.lower, self.upper
        start, typical, lower, upper = (array[rows] for array in arrays)
        return Goal(start, typical, lower, upper, self.reduction, first)


def levels(
    rtol: float, atol: float, goal: Goal, first: float, step: float, size: float
) -> tuple[float, float]:
    """The residual that ends a solve, and the one that is noise.

    `step` and `size` are the norms of diag(J) (x - start) and of diag(J) (|x| + typical).
    """
    floor = ROUNDING * size + NOTHING
    target = max(rtol * step + floor, atol, max(goal.reduction, rtol) * first, goal.enough)
    return target, NOISE * (floor + min(rtol, DEFAULT_RTOL) * step)


class Newton:
    """One SNES, built once, for `residual`. `restrain(x, step)` may shorten each step."""

    def __init__(
        self,
        residual: Residual,
        resolved: Resolved,
        bounded: bool,
        counts: Counts,
        restrain: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._residual, self._restrain = residual, restrain
        self._counts = counts
        self._resolved = resolved
        self._options = options = {
            "snes_type": "vinewtonrsls" if bounded else "newtonls",
            **resolved,
        }
        self._bounded = bounded
        self._comm = residual.matrix.comm.tompi4py()
        self._pull: tuple[np.ndarray, np.ndarray] | None = None
        self._target = self._first = self._last = 0.0
        self._spent = 0
        self._was_pulled = self._keeps_ceiling = False
        self._refresh, self._contraction = options.get(REFRESH), 0.0
        self._rebuild = options.get(REBUILD)
        if self._rebuild is not None:
            options["snes_lag_preconditioner"] = -2  # build it once; `_jacobian` does the rest
        self._build()

    def _build(self) -> None:
        residual, options, self._is_broken = self._residual, self._options, False
        self._x, self._f = residual.matrix.createVecs()
        self._lower, self._upper = self._x.duplicate(), self._x.duplicate()
        # PETSc holds these callbacks out of the garbage collector's sight, so they must be weak.
        this = weakref.proxy(self)
        self._snes = PETSc.SNES().create(residual.matrix.comm)
        self._snes.setFunction(lambda _, x, f: this._function(x, f), self._f)
        self._snes.setJacobian(lambda _, x, *__: this._jacobian(x), residual.matrix)
        configure(self._snes, options, residual.splits, lambda: this._free_rows(), self)
        self._snes.setConvergenceTest(lambda _, its, norms: this._test(its, norms[2]))
        if self._restrain is not None:
            self._snes.setLineSearchPreCheck(lambda x, y: this._shorten(x, y))
        self._ksp = self._snes.getKSP()
        is_ours = DESCENT in options and not self._resolved.is_chosen
        is_cholmod = options.get("pc_factor_mat_solver_type") == "cholmod"
        if is_ours and is_cholmod and (context := cholesky_for(self._comm)):
            self._ksp.getPC().setType("python")
            self._ksp.getPC().setPythonContext(context)
        self._rtol, self._atol, _, self._max_it = self._snes.getTolerances()
        self._steer = (
            options.get("ksp_norm_type") == "unpreconditioned" and "ksp_atol" not in options
        )

    def solve(self, x: np.ndarray, goal: Goal) -> np.ndarray:
        """The solution from the guess `x`, which is left as it is."""
        if self._is_broken:
            self._build()
        self._goal, self._ran_away, self._has_stepped = goal, False, False
        self._x.array[:] = x
        if self._bounded:
            self._lower.array[:], self._upper.array[:] = goal.lower, goal.upper
            self._snes.setVariableBounds(self._lower, self._upper)
        try:
            self._snes.solve(None, self._x)
        except PETSc.Error as error:
            self._is_broken = True  # PETSc has left its vectors locked
            if error.__cause__ is not None and not isinstance(error.__cause__, PETSc.Error):
                raise error.__cause__ from None  # from a callback, such as Ctrl-C
            if error.ierr in (56, 86, 92):  # unsupported, unknown type, missing package
                raise rejected(error, self._options) from None
            raise ConvergenceError(str(error).splitlines()[-1].split("] ", 1)[-1]) from error
        self.iterations = iterations = self._snes.getIterationNumber()
        if iterations and self._resolved.read is None:
            self._resolved.read = options_read(self._snes, self._resolved)
        self._counts.newton_iterations += iterations
        self._counts.krylov_iterations += self._snes.getLinearSolveIterations()
        if (reason := self._snes.getConvergedReason()) <= 0:
            self._spent = np.iinfo(np.int32).max
            if self._ran_away:
                raise Runaway("the solution grows without bound")
            raise ConvergenceError(
                f"{REASONS[reason]} after {iterations} Newton iterations, with a residual of "
                f"{self._last:.2e} against a target of {self._target:.2e}"
            )
        return self._x.array_r.copy()

    @property
    def residual(self) -> np.ndarray:
        """That of the last solution, until the next solve."""
        return self._f.array_r

    def renew(self, x: np.ndarray) -> None:
        """Build the preconditioner from the Jacobian at `x`, and keep it."""
        self._residual.linearise(x)
        self._ksp.setOperators(self._residual.matrix)
        self._spent, pc = 0, self._ksp.getPC()
        pc.setReusePreconditioner(False)
        pc.setUp()
        pc.setReusePreconditioner(True)

    def precondition(self, force: np.ndarray) -> np.ndarray:
        self._lower.array[:] = force
        self._ksp.getPC().apply(self._lower, self._upper)
        return self._upper.array_r.copy()

    def balance(self, x: np.ndarray, increment: np.ndarray) -> np.ndarray:
        """One more Newton step from the last solution `x`, along `increment` alone.

        The residual that is left then does no work. Otherwise the solver's tolerance, times the
        number of steps, would show in the ledger.
        """
        self._lower.array[:] = increment
        self._residual.matrix.mult(self._lower, self._upper)
        work, stiffness = total(self._comm, [v.array_r @ increment for v in (self._f, self._upper)])
        return x - work / stiffness * increment if abs(work) < SLIGHT * stiffness else x

    def conserve(self, x: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The same in proportion to `x`, so that the residuals of the `free` rows sum to zero.

        Nearly equal values all round that shift the same way, so a few then take up what is left.
        """
        self._lower.array[:] = free
        self._residual.matrix.multTranspose(self._lower, self._upper)
        weights, excess, x = self._upper.array_r, self._f.array_r.sum(), x.copy()
        for rows in (slice(None), slice(None, None, SPARSE)):
            shape = free[rows] * np.abs(x[rows])
            whole, stiffness = total(self._comm, [excess, weights[rows] @ shape])
            if abs(whole) < SLIGHT * stiffness:
                shifted = x[rows] - whole / stiffness * shape
                excess += weights[rows] @ (shifted - x[rows])
                x[rows] = shifted
        return x

    def creep(self, x: np.ndarray, goal: Goal) -> np.ndarray:
        """Solve a chain of problems, each pulled towards the last solution, ever more weakly.

        This is a gradient flow, so it finds a minimum also where the energy is not convex.
        """
        strength = 0.1
        rough = replace(goal, reduction=max(goal.reduction, 1e-3))
        try:
            for _ in range(CREEP_STAGES):
                last = strength < 1e-7
                self._pull = None if last else (strength * self._residual.diagonal, x)
                try:
                    x = self.solve(x, goal if last else rough)
                except ConvergenceError:
                    strength *= 30 if last else 5
                    if strength > 1e3:
                        raise
                    continue
                if last:
                    return x
                strength /= 3
            raise ConvergenceError("damped Newton iterations did not settle")
        finally:
            self._pull, self._keeps_ceiling = None, False
            self._residual.linearise(x, force=True)

    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        values, out = x.array_r, f.array
        self._residual.evaluate(values, out, is_new=self._has_stepped)
        self._has_stepped = True
        if self._pull is not None:
            out += self._pull[0] * (values - self._pull[1])

    def _shorten(self, x: PETSc.Vec, correction: PETSc.Vec) -> bool:
        assert self._restrain is not None
        correction.array[:] = -self._restrain(x.array_r, -correction.array_r)
        return True

    def _jacobian(self, x: PETSc.Vec) -> None:
        residual = self._residual
        forced = self._pull is not None or self._was_pulled
        if forced or self._refresh is None or self._contraction > float(self._refresh):
            residual.linearise(x.array_r, force=forced)
        self._was_pulled = self._pull is not None
        if self._pull is not None:
            shift = PETSc.Vec().createWithArray(self._pull[0], comm=x.comm)
            residual.matrix.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
            shift.destroy()
        if self._steer:
            self._ksp.setTolerances(atol=0.3 * self._target)
        if self._rebuild is not None:
            self._spent += max(self._ksp.getIterationNumber() - 1, 0)
            if self._spent > int(self._rebuild):
                self._spent = 0
                if self._bounded:  # the matrix of the free rows is yet to be made
                    return self._ksp.reset()
                self._ksp.getPC().setReusePreconditioner(False)
                self._ksp.getPC().setUp()

    def targets(
        self, x: np.ndarray, goal: Goal, first: float, slack: float = 0.0
    ) -> tuple[float, float]:
        """The residual that ends a solve near `x`, and the one that ends it if it has stalled."""
        step, size = x - goal.start, np.abs(x)
        size += goal.typical
        step *= self._residual.diagonal
        size *= self._residual.diagonal
        step_norm, size_norm = np.sqrt(total(self._comm, [step @ step, size @ size]))
        target, noise = levels(self._rtol, self._atol, goal, first, step_norm, size_norm)
        return target, max(noise, slack * step_norm)

    def _test(self, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._first, self._last = self._goal.first or norm, np.inf
        self._contraction, self._last = norm / self._last, norm
        stalled = self._contraction > 0.5
        self._target, noise = self.targets(self._x.array_r, self._goal, self._first)
        if not np.isfinite(norm + noise):
            return Reason.DIVERGED_FUNCTION_NANORINF
        if iteration == 0 and not self._keeps_ceiling:
            self._ceiling = max(self._target, noise, LEAST_REDUCTION * self._first)
            self._keeps_ceiling = self._pull is not None  # for the whole chain of `creep`
        if norm <= self._target or (stalled and norm <= noise):
            if norm <= self._ceiling:
                return Reason.CONVERGED_FNORM_RELATIVE
            if stalled:
                self._ran_away = True
                return Reason.DIVERGED_DTOL
        return Reason.DIVERGED_MAX_IT if iteration >= self._max_it else Reason.ITERATING

    def _free_rows(self) -> np.ndarray | None:
        if not self._bounded:
            return None
        return self._snes.getVIInactiveSet().indices - self._x.getOwnershipRange()[0]
