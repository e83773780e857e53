"""The only caller of SNES: Newton's method, with bounds through `vinewtonrsls`."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from firedrake.petsc import PETSc

from firefrac.assembly.fields import total
from firefrac.errors import ConvergenceError, Runaway
from firefrac.progress import report
from firefrac.solvers.cholesky import cholesky_for
from firefrac.solvers.convergence import AIM, ROUGHLY, Convergence, Stiffness, Strictness
from firefrac.solvers.options import DESCENT, REBUILD, REFRESH, Resolved
from firefrac.solvers.preconditioners import FieldRows, configure, options_read, rejected

Reason = PETSc.SNES.ConvergedReason
REASONS = {value: name for name, value in vars(Reason).items() if name.isupper()}

#: The most problems in a chain of damped ones, and the most of them that may fail.
CREEP_STAGES, CREEP_FAILURES = 200, 15
#: A Krylov solve of this many unknowns takes long enough to report its progress.
LONG = 30_000

DEFAULTS: dict[str, Any] = {
    "snes_rtol": AIM,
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


class Residual(Stiffness, Protocol):
    """A residual and its Jacobian, on this rank's rows."""

    matrix: PETSc.Mat
    splits: list[FieldRows]
    #: What the unknowns are divided by.
    scale: Any

    def evaluate(self, x: np.ndarray, out: np.ndarray, is_new: bool = False) -> None: ...
    def with_reactions(self, residual: np.ndarray) -> np.ndarray: ...
    def linearise(self, x: np.ndarray, force: bool = False) -> None: ...


@dataclass(frozen=True)
class Goal:
    """What ends a solve: the `test`, or a `reduction` of the first residual if one is given."""

    test: Convergence
    reduction: float = 0.0
    #: Whether a reduction is enough only if the solution is `ROUGHLY` right.
    is_far: bool = False
    #: The first residual's norm, if a fast path has already reduced it.
    first: float | None = None
    #: If not zero, so many steps downhill are enough, wherever they end.
    steps: int = 0
    #: The rows of the test that the solve has.
    rows: Any = field(default_factory=lambda: slice(None))


def aim_of(options: Resolved) -> Strictness:
    """A `snes_rtol` of the user's is PETSc's, so it leaves the test only the rounding errors."""
    is_chosen = "snes_rtol" in options.chosen
    return Strictness(0.0 if is_chosen else float(options.get("snes_rtol", AIM)))


def _report_krylov(_: PETSc.KSP, iteration: int, norm: float) -> None:
    if iteration and iteration % 10 == 0:
        report(f"Krylov iteration {iteration}")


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
        self._target = self._first = self._last = self._excess = 0.0
        self._spent, self._aim, self._was_pulled = 0, aim_of(resolved), False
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
        chosen = self._resolved.chosen
        if "snes_convergence_test" not in chosen:
            self._snes.setConvergenceTest(lambda _, its, norms: this._test(its, *norms))
        if self._restrain is not None:
            self._snes.setLineSearchPreCheck(lambda x, y: this._shorten(x, y))
        self._ksp = self._snes.getKSP()
        if residual.matrix.getSize()[0] > LONG:
            self._ksp.setMonitor(_report_krylov)
        is_ours = DESCENT in options and not self._resolved.is_chosen
        is_cholmod = options.get("pc_factor_mat_solver_type") == "cholmod"
        if is_ours and is_cholmod and (context := cholesky_for(self._comm)):
            self._ksp.getPC().setType("python")
            self._ksp.getPC().setPythonContext(context)
        *tolerances, self._max_it = self._snes.getTolerances()
        #: Those of the user.
        self._rtol, self._atol, self._stol = (
            value * (f"snes_{name}" in chosen)
            for name, value in zip(("rtol", "atol", "stol"), tolerances, strict=True)
        )
        database = PETSc.Options(self._snes.getOptionsPrefix())
        self._must_iterate = database.getBool("snes_force_iteration", False)
        is_true = options.get("ksp_norm_type") == "unpreconditioned"
        self._steer = is_true and chosen.isdisjoint({"ksp_rtol", "ksp_atol"})

    def solve(self, x: np.ndarray, goal: Goal) -> np.ndarray:
        """The solution from the guess `x`, which is left as it is."""
        if self._is_broken:
            self._build()
        self._goal, self._ran_away, self._has_stepped = goal, False, False
        #: Whether the test has accepted the solution, and not some rule of the user's.
        self.has_passed = False
        self._x.array[:], self._target = x, 0.0
        if self._bounded:
            self._lower.array[:] = goal.test.lower[goal.rows]
            self._upper.array[:] = goal.test.upper[goal.rows]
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
        if (reason := self._reason()) <= 0:
            self._spent = np.iinfo(np.int32).max
            if self._ran_away:
                raise Runaway("the solution grows without bound")
            message = f"{REASONS[reason]} after {iterations} Newton iterations"
            if 1 < self._excess < np.inf:
                message += f", with a residual of {self._excess:.2g} times what is allowed"
            raise ConvergenceError(message)
        return self._x.array_r.copy()

    def _reason(self) -> int:
        """PETSc asks no test when a line search fails, but calls a short step converged.

        For `vinewtonrsls`, every step is short once the unknowns have grown beyond 1 / `snes_stol`.
        """
        reason = self._snes.getConvergedReason()
        is_asked = self._resolved.chosen & {"snes_stol", "snes_convergence_test"}
        is_false = reason == Reason.CONVERGED_SNORM_RELATIVE and not is_asked
        return Reason.DIVERGED_LINE_SEARCH if is_false else reason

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

    def pulled(self, x: np.ndarray, goal: Goal, stiffness: np.ndarray) -> np.ndarray:
        """The solution with springs of some `stiffness`, which pull each entry towards `x`."""
        self._pull = stiffness, x
        try:
            return self.solve(x, goal)
        finally:
            self._pull = None
            self._residual.linearise(self._x.array_r if self.has_passed else x, force=True)

    def creep(self, x: np.ndarray, goal: Goal) -> np.ndarray:
        """Solve a chain of problems, each pulled towards the last solution, ever more weakly.

        This is a gradient flow, so it finds a minimum also where the energy is not convex.
        """
        strength, failures = 0.1, 0
        rough = replace(goal, reduction=max(goal.reduction, 1e-3), is_far=False)
        for _ in range(CREEP_STAGES):
            last = strength < 1e-7
            try:
                if last:
                    return self.solve(x, goal)
                x = self.pulled(x, rough, strength * self._residual.diagonal)
                strength /= 3
            except ConvergenceError:
                self._residual.linearise(x, force=True)
                strength *= 30 if last else 5
                if strength > 1e3 or (failures := failures + 1) > CREEP_FAILURES:
                    raise
        raise ConvergenceError("damped Newton iterations did not settle")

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

    def _test(self, iteration: int, size: float, step: float, norm: float) -> int:
        """`size` and `step` are the norms of the unknowns and of their last change."""
        goal = self._goal
        if iteration:
            report(f"Newton iteration {iteration}")
        else:
            self._first, self._last, self._excess = goal.first or norm, np.inf, np.inf
        self._contraction, self._last = norm / self._last, norm
        if not np.isfinite(norm):
            return Reason.DIVERGED_FUNCTION_NANORINF
        reduced, asked = goal.reduction * self._first, self._rtol * self._first
        if norm <= asked or (norm <= reduced and not goal.is_far):
            reason = Reason.CONVERGED_FNORM_RELATIVE
        else:
            reason = self._judged(norm, reduced)
        self._target = max(self._target, asked, self._atol)
        if reason == Reason.ITERATING:
            reason = self._by_options(iteration, size, step, norm)
        if not iteration and norm and self._must_iterate:
            return Reason.ITERATING
        if reason == Reason.ITERATING and iteration >= goal.steps > 0:
            return Reason.CONVERGED_ITS
        is_over = reason == Reason.ITERATING and iteration >= self._max_it
        return Reason.DIVERGED_MAX_IT if is_over else reason

    def _judged(self, norm: float, reduced: float) -> int:
        residual, goal = self._residual, self._goal
        forces = residual.with_reactions(self._f.array_r)
        imbalance = goal.test.measure(self._x.array_r, forces, residual, goal.rows)
        excess, self._target, _ = imbalance.judged(self._aim)
        has_stalled, self._excess = excess > self._excess / 2, excess
        if goal.is_far and reduced:
            roughly = imbalance.judged(ROUGHLY)
            if norm <= reduced and roughly.excess <= 1 and not imbalance.has_run_away:
                return Reason.CONVERGED_FNORM_RELATIVE
            reduced = min(reduced, roughly.low)
        self._target = max(self._target, reduced)
        if excess <= 1 or (has_stalled and imbalance.judged(self._aim.stalled()).excess <= 1):
            if not imbalance.has_run_away:
                self.has_passed = True
                return Reason.CONVERGED_FNORM_RELATIVE
            if self._contraction > 0.5:
                self._ran_away = True
                return Reason.DIVERGED_DTOL
            self._target = 0.0
        return Reason.ITERATING

    def _by_options(self, iteration: int, size: float, step: float, norm: float) -> int:
        """The rest of PETSc's own test, as far as the user has asked for it."""
        snes, chosen = self._snes, self._resolved.chosen
        if self._atol and self._unscaled(norm) < self._atol:
            return Reason.CONVERGED_FNORM_ABS
        if iteration and step < self._stol * size:
            return Reason.CONVERGED_SNORM_RELATIVE
        if "snes_max_funcs" in chosen and (
            snes.getFunctionEvaluations() >= snes.getMaxFunctionEvaluations() >= 0
        ):
            return Reason.DIVERGED_FUNCTION_COUNT
        if "snes_divergence_tolerance" in chosen and (
            norm > snes.getDivergenceTolerance() * self._first > 0
        ):
            return Reason.DIVERGED_DTOL
        return Reason.ITERATING

    def _unscaled(self, norm: float) -> float:
        """The residual's norm in the problem's units."""
        if not np.ndim(scale := self._residual.scale):
            return norm
        x, force = self._x.array_r, self._f.array_r / scale
        if self._bounded:
            force[np.where(force > 0, x <= self._lower.array_r, x >= self._upper.array_r)] = 0.0
        return total(self._comm, force @ force)[0] ** 0.5

    def _free_rows(self) -> np.ndarray | None:
        if not self._bounded:
            return None
        return self._snes.getVIInactiveSet().indices - self._x.getOwnershipRange()[0]
