"""The one solve primitive: find x in [lower, upper] with F(x; inputs) = 0 on the free entries."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from firefrac.assembly.derivatives import Derivatives
from firefrac.assembly.fields import Field, Values, accumulate, write
from firefrac.errors import ConvergenceError, Runaway
from firefrac.logs import log_stage
from firefrac.solvers.band import Band
from firefrac.solvers.choices import Choices
from firefrac.solvers.descent import Descent
from firefrac.solvers.inexact import Inexact, inexact_for
from firefrac.solvers.linear import FreeSolver
from firefrac.solvers.newton import DEFAULTS, Counts, Goal, Newton
from firefrac.solvers.options import DESCENT, Options, Resolved, merge
from firefrac.solvers.system import Equation, Scaled, System
from firefrac.solvers.zone import Zone, zone_for


class BoundedSolve:
    """A stage that solves for the unknowns, and leaves them at their guess if it fails.

    It tries full Newton steps with the `defaults`, then a line search and then damped steps with
    the `fallback` linear solver. The user's `choices` and the command line override both; if
    `snes_max_it` is lowered, the damped steps are left out.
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
        search = {"snes_linesearch_type": "bt" if self._bounded else "bisection"}
        self._options = choices.resolve(name, merge(DEFAULTS, defaults))
        self._fallback = choices.resolve(name, merge(DEFAULTS, fallback, search))
        self._capped = int(self._fallback.get("snes_max_it", 50)) < DEFAULTS["snes_max_it"]
        self._typical = self.system.pack([equation.typical for equation in equations], 0.0)

        self.stored: Sequence[Field] = [equation.function for equation in equations]
        reactions = [e.reaction for e in equations if e.reaction is not None]
        self.outputs: Sequence[Field] = [*self.stored, *reactions]
        data = [f for e in equations for f in (e.source, e.lower, e.upper, e.prescribed)]
        self._coefficients = [f for f in self.system.inputs if f not in self.stored]
        self.inputs: Sequence[Field] = list(
            dict.fromkeys([*self._coefficients, *(f for f in data if f is not None)])
        )
        self._derivatives = Derivatives([equation.form for equation in equations], self.system.comm)

    def forward(self) -> None:
        self.guess()
        self.solve()

    def guess(self, known: Values | None = None) -> None:
        """Put the unknowns at their guess, or at the values that are `known`."""
        system, equations = self.system, self.equations
        x = system.pack([e.start if e.guess is None else e.guess for e in equations], 0.0)
        if known:
            return self.place(system.pack([known[f] for f in self.stored], 0.0))
        # The damage starts within its bounds, but a tool may have moved.
        self.place(x, within_bounds=equations[0].fixed is None, afresh=True)
        if self._restrains:
            start, x = system.pack([e.start for e in equations], 0.0), system.values()
            self.place(x + (system.restrained(start, x - start) - (x - start)))

    def place(self, x: np.ndarray, within_bounds: bool = False, afresh: bool = False) -> None:
        """Put the unknowns at some values, as far as the bounds and the supports allow."""
        system, equations, rows = self.system, self.equations, self.system.fixed_rows
        x = np.clip(x, *self.bounds()) if self._bounded and not within_bounds else x
        if rows.size:
            x = x.copy()
            x[rows] = system.pack([equation.prescribed for equation in equations], 0.0)[rows]
        system.assign(x, afresh)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        pack = self.system.pack
        return (
            pack([equation.lower for equation in self.equations], -1e200),
            pack([equation.upper for equation in self.equations], 1e200),
        )

    def solve(self, reduction: float = 0.0) -> None:
        """Solve from the present values; roughly if a `reduction` of the residual is given."""
        with log_stage(f"{self.name} solve"):
            self._solve(reduction)

    def _solve(self, reduction: float) -> None:
        system = self.system
        x = system.values().copy()
        start = system.pack([equation.start for equation in self.equations], 0.0)
        lower, upper = self.bounds() if self._bounded else (None, None)
        goal = Goal(start, self._typical, lower, upper, reduction)
        try:
            if self._zone is not None:
                try:
                    return self._zone.solve(goal, self.equations[0].reaction)
                except ConvergenceError:
                    system.assign(x)
            self._solve_everywhere(x, goal)
        except ConvergenceError as error:
            system.assign(x)
            raise type(error)(f"the {self.name} solve failed: {error}") from None
        self.refresh()

    def _solve_everywhere(self, x: np.ndarray, goal: Goal) -> None:
        if self._inexact is not None:
            if self._inexact.solve(goal):
                return
            self.system.assign(x)
            self._scaled.linearise(x)  # PETSc's matrix is as old as the last such failure
        scale, several = self._scaled.scale, len(self.equations) > 1
        if self._descent is not None:
            x, goal, is_well = self._descent.improve(x, goal)
            if is_well and goal.reduction:
                return self.system.assign(x)
        solution, newton = self._attempt(x / scale, scaled := goal.over(scale) if several else goal)
        if several:
            found, solution = solution, solution * scale
            if self._bounded:  # derivatives read the active set off the values, and scaling rounds
                np.copyto(solution, goal.lower, where=found <= scaled.lower)
                np.copyto(solution, goal.upper, where=found >= scaled.upper)
        elif not (self._bounded or goal.reduction):
            if self.equations[0].conserving:
                solution = newton.conserve(solution, ~self.system.fixed)
            else:
                increment = solution - goal.start
                increment[self.system.fixed_rows] = 0.0
                solution = newton.balance(solution, increment)
        solution[self.system.fixed_rows] = x[self.system.fixed_rows]  # scaling rounds them
        self.system.assign(solution)

    def _attempt(self, guess: np.ndarray, goal: Goal) -> tuple[np.ndarray, Newton]:
        """The solution, and the solver that found it."""
        errors: list[ConvergenceError] = []
        attempts = [lambda: self._newton.solve, lambda: self._careful.solve]
        attempts += [] if self._capped else [lambda: self._careful.creep]
        for attempt in attempts:
            try:
                return attempt()(guess, goal), self._careful if errors else self._newton
            except ConvergenceError as error:
                errors.append(error)
        raise next((error for error in errors if isinstance(error, Runaway)), errors[-1])

    def projected(self) -> np.ndarray:
        """Where one projected Jacobi step would take the entries of a bounded solve."""
        if self._zone is not None:
            force, diagonal = self._zone.evaluate()[0], self._zone.diagonal()
        else:
            force, diagonal = np.concatenate(self.system.forces()), self._scaled.diagonal
        x = self.system.values()
        return np.clip(x - force / np.maximum(diagonal, 1e-300), *self.bounds())

    def refresh(self) -> None:
        if len(self.outputs) > len(self.stored):
            forces = self._zone.evaluate()[:1] if self._zone else self.system.reactions()
            for equation, force in zip(self.equations, forces, strict=True):
                if equation.reaction is not None:
                    write(equation.reaction, force)

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        """Solve Jᵀλ = x̄ on the free entries; inputs get -λᵀ∂F, the active bounds x̄ - Jᵀλ."""
        system, equations = self.system, self.equations
        held, limits = self._active()
        seed = system.pack([gradients.pop(f, None) for f in self.stored], 0.0)
        reactions = [gradients.pop(equation.reaction, None) for equation in equations]
        weights = system.pack(reactions, 0.0) * held
        load = seed
        if any(reaction is not None for reaction in reactions):
            load = seed + self._transposed(weights, [], gradients)
        weights -= self._free_solver.solve(load, held, transpose=True)
        for equation, weight in zip(equations, system.unpack(weights), strict=True):
            if equation.source in wanted:
                accumulate(gradients, equation.source, -weight, keep=True)

        limits = [(f, mask, k) for f, mask, k in limits if f in wanted]
        fields = [f for f in self._coefficients if f in wanted]
        if not limits:
            return self._derivatives.pull_back(system.unpack(weights), fields, gradients)
        excess = system.unpack(seed + self._transposed(weights, fields, gradients))
        for limit, mask, k in limits:
            accumulate(gradients, limit, excess[k] * mask, keep=True)

    def _transposed(
        self, weights: np.ndarray, fields: list[Field], gradients: Values
    ) -> np.ndarray:
        """Jᵀ weights on all rows. The same pass adds the gradients of `fields`."""
        self._derivatives.pull_back(self.system.unpack(weights), [*self.stored, *fields], gradients)
        return np.concatenate([gradients.pop(function) for function in self.stored])

    def tangent(self, changes: Values) -> None:
        system = self.system
        held, limits = self._active()
        change = np.zeros(system.numbering.size)
        for limit, mask, k in limits:
            if limit in changes:
                system.unpack(change)[k] += changes[limit] * mask
        varied = [*self.stored, *(f for f in self._coefficients if f in changes)]

        def forces() -> list[np.ndarray]:
            changes.update(zip(self.stored, system.unpack(change), strict=True))
            parts = zip(
                self.equations, self._derivatives.push_forward(changes, varied), strict=True
            )
            return [part - changes.get(equation.source, 0.0) for equation, part in parts]

        change = change - self._free_solver.solve(np.concatenate(forces()), held)
        for equation, force in zip(self.equations, forces(), strict=True):
            if equation.reaction is not None:
                changes[equation.reaction] = force

    def _active(self) -> tuple[np.ndarray, list[tuple[Field, np.ndarray, int]]]:
        """The entries that are not free, and for each bound or support: where, in which unknown."""
        system = self.system
        x, (lower, upper) = system.values(), self.bounds()
        at_lower = x <= lower
        at_upper = (x >= upper) & ~at_lower
        limits = [
            (limit, system.unpack(mask)[k], k)
            for k, e in enumerate(self.equations)
            for limit, mask in (
                (e.lower, at_lower),
                (e.upper, at_upper),
                (e.prescribed, system.fixed),
            )
            if limit is not None
        ]
        return at_lower | at_upper | system.fixed, limits

    def release(self) -> None:
        """Let go of the matrices and the solvers, which are built again if they are needed."""
        for name in ("_scaled", "_zone", "_inexact", "_newton", "_descent", "_careful"):
            vars(self).pop(name, None)
        vars(self).pop("_free_solver", None)
        vars(self.system).pop("jacobian", None)

    @cached_property
    def _scaled(self) -> Scaled:
        return Scaled(self.system)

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
        return Descent(self._scaled, newton, self._options[DESCENT], self.counts, band)

    @cached_property
    def _careful(self) -> Newton:
        return self._newton_with(self._fallback)

    def _newton_with(self, options: Resolved) -> Newton:
        restrain = self._scaled.restrained if self._restrains else None
        return Newton(self._scaled, options, self._bounded, self.counts, restrain)

    @cached_property
    def _free_solver(self) -> FreeSolver:
        residual = self._zone.whole if self._zone is not None else self._scaled
        return FreeSolver(self.name, residual, self.system.fixed, [self._options, self._fallback])
