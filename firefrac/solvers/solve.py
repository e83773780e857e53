"""The one solve primitive: find x in [lower, upper] with F(x; inputs) = 0 on the free entries."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from firefrac.assembly.fields import Field, Values, write
from firefrac.errors import ConvergenceError, Runaway
from firefrac.logs import log_stage
from firefrac.parallel import give_warning
from firefrac.solvers import polish
from firefrac.solvers.band import Band
from firefrac.solvers.choices import Choices
from firefrac.solvers.convergence import (
    ROUGHLY,
    ROUNDING,
    Convergence,
    Imbalance,
    Stiffness,
)
from firefrac.solvers.descent import Descent
from firefrac.solvers.inexact import Inexact, inexact_for
from firefrac.solvers.linear import FreeSolver
from firefrac.solvers.newton import DEFAULTS, Counts, Goal, Newton, aim_of
from firefrac.solvers.options import DESCENT, Options, Resolved, merge
from firefrac.solvers.sensitivity import Sensitivity
from firefrac.solvers.system import Equation, Scaled, System
from firefrac.solvers.tether import Backoff, Unsettled, floating, tethered
from firefrac.solvers.zone import Zone, zone_for

#: How often a fast path may propose a solution before PETSc takes over.
PROPOSALS = 3
#: PETSc's own tolerances are absolute, so that with small forces it would take every step whole.
#: And a step into a crack that closes may have to be as short as the residual stiffness.
_BISECTION = {
    "snes_linesearch_type": "bisection",
    "snes_linesearch_atol": 0.0,
    "snes_linesearch_rtol": 1e-2,
    "snes_linesearch_ltol": 1e-12,
}


class BoundedSolve:
    """A stage that solves for the unknowns, and leaves them at their guess if it fails.

    A fast path may propose the solution, which `Convergence` accepts or rejects. PETSc then tries
    full Newton steps with the `defaults`, and a line search and damped steps with the `fallback`
    linear solver. The user's `choices` and the command line override both; if `snes_max_it` is
    lowered, the damped steps are left out.
    """

    def __init__(
        self,
        name: str,
        equations: Sequence[Equation],
        defaults: Options,
        fallback: Options,
        choices: Choices,
        counts: Counts,
    ) -> None:
        self.name = name
        self.equations = equations
        self.counts = counts
        self.system = System(equations)
        self._bounded = any(equation.lower is not None for equation in equations)
        self._restrains = any(equation.restrain for equation in equations)
        search = {"snes_linesearch_type": "bt"} if self._bounded else _BISECTION
        self._options = choices.resolve(name, merge(DEFAULTS, defaults), self._bounded)
        self._fallback = choices.resolve(name, merge(DEFAULTS, fallback, search), self._bounded)
        self._capped = int(self._fallback.get("snes_max_it", 50)) < DEFAULTS["snes_max_it"]
        self.aim = aim_of(self._options)
        self._has_warned = self._is_polished = self._is_far = False
        self._tethers = Backoff()

        self.stored: Sequence[Field] = [equation.function for equation in equations]
        reactions = [e.reaction for e in equations if e.reaction is not None]
        self.outputs: Sequence[Field] = [*self.stored, *reactions]
        data = [f for e in equations for f in (e.source, e.lower, e.upper, e.prescribed)]
        coefficients = [f for f in self.system.inputs if f not in self.stored]
        self.inputs: Sequence[Field] = list(
            dict.fromkeys([*coefficients, *(f for f in data if f is not None)])
        )
        self._sensitivity = Sensitivity(self.system, coefficients)

    def forward(self) -> None:
        self.guess()
        self.solve()

    def guess(self, known: Values | None = None) -> None:
        """Put the unknowns at their guess, or at the values that are `known`."""
        system, equations = self.system, self.equations
        x = system.pack([e.start if e.guess is None else e.guess for e in equations], 0.0)
        if known:
            self.place(system.pack([known[f] for f in self.stored], 0.0))
        else:  # the damage starts within its bounds, but a tool may have moved
            self.place(x, within_bounds=equations[0].fixed is None, afresh=True)
        if self._restrains and not known:
            start, x = system.pack([e.start for e in equations], 0.0), system.values()
            self.place(x + (system.restrained(start, x - start) - (x - start)))
        self._test.start_step()

    def place(self, x: np.ndarray, within_bounds: bool = False, afresh: bool = False) -> None:
        """Put the unknowns at some values, as far as the bounds and the supports allow."""
        system, equations, rows = self.system, self.equations, self.system.fixed_rows
        x = np.clip(x, *system.bounds()) if self._bounded and not within_bounds else x
        if rows.size:
            x = x.copy()
            x[rows] = system.pack([equation.prescribed for equation in equations], 0.0)[rows]
        system.assign(x, afresh)
        self._is_polished, self._is_far = False, equations[0].forces is not None

    def solve(self, reduction: float = 0.0, steps: int = 0) -> None:
        """Solve from the present values; roughly, given a `reduction` or the most `steps`."""
        with log_stage(f"{self.name} solve"):
            self._solve(replace(self._goal(reduction), steps=steps))

    def _solve(self, goal: Goal) -> None:
        before = self.system.values().copy()
        try:
            if self._zone is not None:
                is_solved = self._by_zone(self._zone, goal, before)
            else:
                fast = self._inexact or self._descent
                is_solved = fast is not None and self._by_proposals(fast, goal)
            if not is_solved:
                self._by_petsc(goal)
        except ConvergenceError as error:
            self.system.assign(before)
            raise type(error)(f"the {self.name} solve failed: {error}") from None
        self._is_far = False
        self.refresh()
        if self._test.is_blurred and not goal.reduction:
            self._sensitivity.correct_reactions(self.linear)

    def _goal(self, reduction: float = 0.0) -> Goal:
        bounds: Any = self.system.bounds() if self._bounded else (None, None)
        if self._bounded and np.ndim(scale := self._scale):
            bounds = [bound / scale for bound in bounds]
        self._test.start_solve(*bounds)
        return Goal(self._test, reduction, self._is_far)

    def imbalance(self) -> Imbalance:
        """What is left of the equations at the present values, loads and bounds."""
        self._goal()
        if self._zone is None:
            self._scaled.update()
        return self._measure(self._zone or self._scaled)

    def _measure(self, stiffness: Stiffness) -> Imbalance:
        x = self.system.values()
        residual = self._zone.evaluate()[0] if self._zone else self.system.residual()
        if np.ndim(scale := self._scale):
            x, residual = x / scale, residual * scale
        return self._test.measure(x, residual, stiffness)

    def _by_zone(self, zone: Zone, goal: Goal, before: np.ndarray) -> bool:
        """Whether the damage's fast path has found a solution."""
        try:
            further = zone.predict(goal)
            is_final = further is None or (zone.is_affine and not self._options.is_chosen)
            if is_final and (goal.reduction or self._measure(zone).passes(self.aim.accepted())):
                return True
            newton = zone.improve(further or goal)
        except ConvergenceError:
            self.system.assign(before)
            return False
        if goal.reduction or not newton.has_passed:
            return self._take_on_trust(zone, goal)
        return self._measure(zone).passes(self.aim.stalled())

    def _by_proposals(self, fast: Inexact | Descent, goal: Goal) -> bool:
        """Whether the displacement's fast path has found a solution."""
        fast.prepare()
        imbalance, level = self._measure(fast.stiffness), self.aim
        reduced = goal.reduction * imbalance.norm
        for count in range(PROPOSALS + 1):
            excess, target, _ = imbalance.judged(level)
            if excess <= 1 and not imbalance.has_run_away:
                if not goal.reduction:  # each time, since the damage moves within this tolerance
                    fast.balance()
                    self._is_polished = True
                return True
            if count == PROPOSALS or not np.isfinite(excess):
                break
            if count:
                target = imbalance.judged(self.aim).low
            level, self._is_polished = ROUGHLY if reduced else self.aim.accepted(), False
            rough = reduced and goal.is_far and min(reduced, imbalance.judged(level).low)
            enough = cache(lambda at=imbalance, level=level: at.judged(level).high)
            if not fast.propose(max(target, rough or reduced), enough):
                break
            if reduced and not goal.is_far:
                return True
            imbalance = self._measure(fast.stiffness)
        self._scaled.linearise(self.system.values())  # PETSc's matrix is as old as its last solve
        return False

    def _by_petsc(self, goal: Goal) -> None:
        system, scale = self.system, self._scale
        x = system.values().copy()
        found, newton = self._attempt(x / scale, goal)
        solution = found * scale
        if self._bounded and np.ndim(scale):
            # Derivatives read the active set off the values, and scaling rounds.
            lower, upper = system.bounds()
            np.copyto(solution, lower, where=found <= goal.test.lower)
            np.copyto(solution, upper, where=found >= goal.test.upper)
        solution[system.fixed_rows] = x[system.fixed_rows]
        system.assign(solution)
        if not newton.has_passed:
            self._take_on_trust(self._scaled, goal)
        self._is_polished &= not newton.iterations
        if not (np.ndim(scale) or self._bounded or goal.reduction or self._is_polished):
            shifted = polish.conserved if self.equations[0].conserving else polish.balanced
            system.assign(shifted(system, self._scaled))
            self._is_polished = True

    def _take_on_trust(self, stiffness: Stiffness, goal: Goal) -> bool:
        """A rough solve is followed by others. A rule of the user's holds, but gets a warning."""
        if goal.reduction or self._has_warned:
            return True
        if (excess := self._measure(stiffness).judged(ROUGHLY).excess) > 1:
            self._has_warned = True
            message = (
                f"Your solver options have ended a {self.name} solve with a residual of "
                f"{excess * ROUGHLY.tolerance:.1g} times its loads, so that step is no solution. "
                "Tighten or leave out snes_rtol, snes_atol and snes_stol, and use ksponly only "
                "for a linear equation."
            )
            give_warning(UserWarning(message), self.system.comm)
        return True

    def _attempt(self, guess: np.ndarray, goal: Goal) -> tuple[np.ndarray, Newton]:
        """The solution, and the solver that found it."""
        errors: list[ConvergenceError] = []
        attempts: list[tuple[bool, Any]] = []
        order = -1 if (tethers_first := self._tethers.come_first()) else 1
        for is_careful in [True] if goal.steps else [False, True]:  # only a search goes downhill
            ways = [Newton.solve, *[self._tethered] * (self.equations[0].kinks is not None)]
            attempts += [(is_careful, way) for way in ways[::order]]
        attempts += [] if self._capped else [(True, Newton.creep)]
        for is_careful, attempt in attempts:
            newton = self._careful if is_careful else self._newton
            try:
                found = attempt(newton, guess, goal)
                if not tethers_first:
                    self._tethers.note(were_needed=attempt == self._tethered)
                return found, newton
            except ConvergenceError as error:
                errors.append(error)
        errors = [error for error in errors if not isinstance(error, Unsettled)]
        raise next((error for error in errors if isinstance(error, Runaway)), errors[-1])

    def _tethered(self, newton: Newton, guess: np.ndarray, goal: Goal) -> np.ndarray:
        def is_near(x: np.ndarray) -> bool:
            self.system.assign(x * self._scale)
            return self._measure(self._scaled).passes(ROUGHLY)

        (first, *_), stiffness = self.equations, np.zeros(len(guess))
        loose = floating(first.function.function_space(), first.kinks)
        stiffness[self._test.stiff] = loose * self._test.least
        return tethered(newton, guess, goal, stiffness, is_near)

    def settle(self) -> None:
        """Put the entries at their bound that a Jacobi step would take there.

        Derivatives read the active set off the values.
        """
        system, (lower, upper) = self.system, self.system.bounds()
        force = self._zone.evaluate()[0] if self._zone else system.residual()
        x = system.values()
        moved = x - force / np.maximum((self._zone or self._scaled).diagonal, 1e-300)
        system.assign(np.select([moved < lower + 10 * ROUNDING, moved >= upper], [lower, upper], x))

    def refresh(self) -> None:
        if len(self.outputs) > len(self.stored):
            forces = self._zone.evaluate()[:1] if self._zone else self.system.reactions()
            for equation, force in zip(self.equations, forces, strict=True):
                if equation.reaction is not None:
                    write(equation.reaction, force)

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        self._sensitivity.adjoint(self.linear, gradients, wanted)

    def tangent(self, changes: Values) -> None:
        self._sensitivity.tangent(self.linear, changes)

    def release(self) -> None:
        """Let go of the matrices and the solvers, which are built again if they are needed."""
        for name in ("_scaled", "_zone", "_inexact", "_newton", "_descent", "_careful", "linear"):
            vars(self).pop(name, None)
        vars(self).pop("_test", None)
        vars(self.system).pop("jacobian", None)

    @cached_property
    def _scaled(self) -> Scaled:
        return Scaled(self.system)

    @property
    def _scale(self) -> Any:
        return self._scaled.scale if len(self.equations) > 1 else 1.0

    @cached_property
    def _test(self) -> Convergence:
        return Convergence(self.system, self._scale)

    @cached_property
    def _zone(self) -> Zone | None:
        return zone_for(self.system, self._options, self.counts)

    @cached_property
    def _inexact(self) -> Inexact | None:
        return inexact_for(self.system, self._options, self.counts)

    @cached_property
    def _newton(self) -> Newton:
        return self._newton_with(self._options)

    @cached_property
    def _descent(self) -> Descent | None:
        """The user's own options are meant for Newton's method, which then does all the work."""
        if DESCENT not in self._options or self._options.is_chosen:
            return None
        newton, band = self._newton, None
        if (kinks := self.equations[0].kinks) is not None:
            band = Band(self.system, kinks, newton.precondition, self._options)
        return Descent(self.system, self._scaled, newton, self._options[DESCENT], self.counts, band)

    @cached_property
    def _careful(self) -> Newton:
        return self._newton_with(self._fallback)

    def _newton_with(self, options: Resolved) -> Newton:
        restrain = self._scaled.restrained if self._restrains else None
        return Newton(self._scaled, options, self._bounded, self.counts, restrain)

    @cached_property
    def linear(self) -> FreeSolver:
        """Solves with the Jacobian at the present values."""
        residual = self._zone.whole if self._zone is not None else self._scaled
        return FreeSolver(self.name, residual, self.system.fixed, [self._options, self._fallback])
