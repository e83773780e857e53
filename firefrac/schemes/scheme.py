"""What all schemes share: a list of stages, and the loop that takes it step after step."""

import itertools
import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import asdict
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import firedrake as fd
from pyadjoint import annotate_tape, stop_annotating

from firefrac.adaptation import problems
from firefrac.assembly.fields import Field
from firefrac.checks.inspector import Inspector
from firefrac.errors import ConvergenceError, InputError, brief
from firefrac.problem.fingerprint import fingerprint
from firefrac.problem.problem import Problem
from firefrac.problem.signals import Clock
from firefrac.program.cutting import Stuck, in_pieces
from firefrac.program.program import Program
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.diagnosis import diagnosis
from firefrac.schemes.evolution import Evolution
from firefrac.schemes.guard import InputGuard, ThresholdGuard
from firefrac.schemes.keeper import Keeper
from firefrac.schemes.remeshing import Remeshable
from firefrac.schemes.replays import Replays
from firefrac.schemes.state import State
from firefrac.schemes.step import Step
from firefrac.schemes.timeline import Timeline, checked_size
from firefrac.solvers.choices import Choices
from firefrac.solvers.garbage import Leftovers, collect_garbage, free_solvers
from firefrac.solvers.options import Options

StepSize = float | Callable[[float], float]


class Scheme(Remeshable):
    """Advances a `problem` in steps of `dt`: a number, which you may change, or a function of time.

    A step that fails is taken as two halves, up to `max_cuts` times over. `options` are PETSc's.
    """

    _has_inertia: ClassVar[bool] = True
    _lumps_mass: ClassVar[bool] = False
    _means_loads: ClassVar[bool] = False
    _conserves: ClassVar[bool] = False
    #: Steps between two looks at the result. The cheaper a step, the more.
    _look_every: ClassVar[int] = 50
    #: Steps between two searches of an adaptive mesh for places where damage is about to start.
    _survey_every: ClassVar[int] = 1
    #: What it counts besides the solvers' iterations.
    _tallies: ClassVar[tuple[str, ...]] = ("cuts",)

    def __init__(
        self,
        problem: Problem,
        dt: StepSize | None,
        options: Options | None = None,
        *,
        max_cuts: int = 8,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"A scheme needs an ff.Problem, not {brief(repr(problem))}.")
        self.dt, self.max_cuts = dt, max_cuts
        self._comm, self._timeline = problem.mesh.comm, Timeline()
        self._leftovers, self._replays = Leftovers(self._comm), Replays()
        free_solvers()
        collect_garbage(self._comm)
        problem.refresh()
        self._choices = Choices(options or {}, list(problem.field_loadings))
        self._build(problems.opened(problem) if problem.adapt else problem)
        #: The iterations and cuts of the last step.
        self.counts = dict.fromkeys([*asdict(self._step.counts), *self._tallies], 0)
        if problem.adapt:
            self._resolve_start()
        if not problem.adapt or annotate_tape():
            self._start()

    def _build(self, problem: Problem) -> None:
        #: The problem; with `adapt`, on the present mesh.
        self.problem = problem
        if self._has_inertia and problem.loading.volume:
            raise InputError(
                "An injected volume is an incompressible fluid, which waves would make ring. Use "
                "ff.QuasiStatic, or give the CrackPressure a value."
            )
        with stop_annotating():
            self._step = step = Step(
                problem, problem.fields(), problem.loading, Clock(), self._choices,
                self._lumps_mass, inertia=self._has_inertia, conserving=self._conserves,
            )  # fmt: skip
            self._evolution, self._force = Evolution(step, self._rough_size), step.vector()
            guards = InputGuard(step), ThresholdGuard(step)
            stages = [*guards, *self._evolution.opening(), *self._stages()]
            stages += step.ledger.closing()
            stages += filter(None, [step.lookout])
            self._advance = Program(stages, step.store.previous)
            self._programs = [self._advance]
            self._keeper = Keeper(problem, step, self._force, self._levels, self._first_only)
        self._recorder, self.state = self._keeper.recorder, self._keeper.state
        #: Finds the reasons not to believe the run.
        self.inspector = Inspector(
            problem, step.new, step.load, step.ledger.row, self._has_inertia, self._look_every,
            steered=step.is_steered,
        )  # fmt: skip

    def _stages(self) -> list[Stage]:
        """One step."""
        raise NotImplementedError

    def _rough_size(self) -> float:
        """The size of a step, as far as the choice of solvers needs it."""
        return self._step_size(0.0)

    def _levels(self, forms: dict[Field, Any]) -> list[Stage]:
        """Assemble `forms`, and whatever else follows from the fields alone."""
        return [Assemble(forms)]

    def _first_only(self, force: Field) -> list[Stage]:
        """What the first step needs besides, given the initial internal force."""
        return []

    def begin(self) -> None:
        """Bring the ledger up to date with fields and parameters that were set from outside."""
        self._keeper.catch_up(self.inspector)

    def step(self, dt: float | None = None) -> State:
        """Take one step, of size `dt` if given. If it fails, the state stays as it was."""
        self.begin()
        if dt is None:
            return self._on_fine_cells(partial(self._next, math.inf))
        return self._on_fine_cells(
            lambda: self._take(*self._timeline.plan(self.state.time, self._checked(dt), math.inf))
        )

    def steps(self, until: float) -> Iterator[State]:
        """Yield the state after every step. The last step ends exactly at `until`."""
        if not isinstance(until, Real) or not self.state.time <= until < math.inf:
            raise InputError(f"until is {until!r}, but must be a time from {self.state.time:g} on.")
        return self._steps(float(until))

    def _steps(self, until: float) -> Iterator[State]:
        while self.state.time < until:
            self.begin()
            yield self._on_fine_cells(partial(self._next, until))

    def _next(self, until: float) -> State:
        """Take a step of the scheme's own size."""
        size, end = self._timeline.plan(self.state.time, self._step_size(), until)
        return self._take(size, end, last=end == until)

    def _step_size(self, time: float | None = None) -> float:
        time = self.state.time if time is None else time
        return self._checked(self.dt(time) if callable(self.dt) else self.dt)

    def _checked(self, dt: Any) -> float:
        return checked_size(dt)

    def _take(self, size: float, end: float, last: bool = False) -> State:
        step, state, start = self._step, self.state, self.state.time
        vars(step.counts).update(dict.fromkeys(vars(step.counts), 0))
        self._tally, calls = dict.fromkeys(self._tallies, 0), itertools.count()

        # A tape calls the action again, when the scheme may have moved on to another mesh.
        here, number = copy(self) if step.lookout else self, state.step

        def action() -> None:
            replay = next(calls) > 0
            if step.lookout:
                step.lookout.expect(number % here._survey_every == 0, replay)
            try:
                here._cover(start, size, replay)
            except Stuck as stuck:
                fault = diagnosis(step, stuck, here._advance.failure, start, self._has_inertia)
                raise fault or self._failure(stuck.cause, start, stuck.time, stuck.length) from None

        try:
            watched = self._replays.watched(action, self.inspector, number, end, last)
            self._recorder.call(watched, *self._programs)
        finally:
            self._keeper.acknowledge()
        self.counts = vars(step.counts) | here._tally
        state.time, state.step = end, state.step + 1
        if state.step % 100 == 0:
            collect_garbage(self._comm)
        step.choices.warn_about_unread(wait=not last and state.step < 100)
        self.inspector.after_step(state.step, end, last)
        return state

    def _cover(self, start: float, size: float, replay: bool) -> None:
        """Advance the fields. On a tape this is one block, which a `replay` calls again."""

        def take(time: float, length: float) -> None:
            if replay:
                self._vet_replay(length)
            self._step.clock.set(time, length)
            self._recorder.run(self._advance)

        self._tally["cuts"] += in_pieces(self._recorder, take, start, size, self._depth)
        if not replay:
            self.inspector.stepped(start, start + size, self._means_loads)

    @property
    def _depth(self) -> int:
        """How many times over the present step may be cut."""
        return self.max_cuts

    def _vet_replay(self, size: float) -> None:
        """Refuse to replay a step with other parameters, where a new run would refuse them."""
        self._keeper.check_parameters()

    @property
    def _chooses_steps(self) -> bool:
        return self.dt is None

    def _failure(
        self, error: ConvergenceError, start: float, time: float, length: float
    ) -> Exception:
        """What to tell the user of a step from `start`, whose part from `time` on has failed."""
        shorter = "a larger max_cuts" if self._chooses_steps else "a smaller dt"
        return ConvergenceError(
            f"The step from t = {start:g} did not converge, even when cut to {length:.3g}: "
            f"{error}. The state at t = {start:g} is kept. Try {shorter}, some viscosity, or "
            "other solver options or tolerances."
        )

    def record(self) -> dict[str, float]:
        """The history's row for the present state."""
        nodes = {"nodes": self.problem.grid.scalars.dim()} if self.problem.adapt else {}
        return {"time": self.state.time, **self._step.ledger.row(), **self.counts, **nodes}

    def snapshot(self) -> tuple[dict[str, fd.Function], dict[str, float]]:
        """The live Functions and the numbers that make up the whole state."""
        functions, numbers = self._keeper.snapshot()
        return functions, numbers | self.counts

    def restore(self, numbers: dict[str, float]) -> None:
        """Take up the numbers of a snapshot, once its Functions hold their values again."""
        self._keeper.restore(numbers)
        self.counts = {name: int(numbers[name]) for name in self.counts}
        self.inspector.resume()

    def fingerprint(self) -> dict[str, str | float]:
        """What must be the same for a run to be resumed."""
        return {"scheme": type(self).__name__, **fingerprint(self.problem)}
