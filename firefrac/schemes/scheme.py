"""What all schemes share: the start, the time loop, step cutting and the saved state."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from numbers import Real
from typing import Any, ClassVar

import firedrake as fd
from pyadjoint import stop_annotating

from firefrac.checks.inspector import Inspector
from firefrac.errors import Collapse, ConvergenceError, InputError, brief
from firefrac.problem.fingerprint import fingerprint
from firefrac.problem.problem import Problem
from firefrac.problem.signals import Clock
from firefrac.schemes.changes import Changes
from firefrac.schemes.mechanics import Mechanics
from firefrac.schemes.start import initial_stages, starts_abruptly
from firefrac.schemes.state import State
from firefrac.schemes.step import Step
from firefrac.solvers.choices import Choices
from firefrac.solvers.fields import Field, Number, anywhere, read, write
from firefrac.solvers.garbage import collect_garbage, free_earlier_solvers
from firefrac.solvers.options import Options
from firefrac.solvers.program import Program
from firefrac.solvers.stages import Assemble, Stage
from firefrac.solvers.tape import Recorder

StepSize = float | Callable[[float], float]


class Scheme:
    """Advances a `problem` in steps of `dt`: a number, which you may change, or a function of time.

    A step that fails is taken as two halves, up to `max_cuts` times over. `options` are PETSc's.
    """

    _has_inertia: ClassVar[bool] = True
    _lumps_mass: ClassVar[bool] = False
    #: Steps between two looks at the result. The cheaper a step, the more.
    _look_every: ClassVar[int] = 50

    def __init__(
        self, problem: Problem, dt: StepSize, options: Options | None = None, *, max_cuts: int = 8
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"A scheme needs an ff.Problem, not {brief(repr(problem))}.")
        self.problem, self.dt, self.max_cuts = problem, dt, max_cuts
        self._comm, self._clock = problem.mesh.comm, Clock()
        free_earlier_solvers(self._comm)
        problem.refresh()
        with stop_annotating():
            self._choices = choices = Choices(options or {})
            self._step = step = Step(
                problem, problem.fields(), problem.loading, self._clock, choices, self._lumps_mass
            )
            self._advance = Program([*self._stages(), *step.ledger.closing()], step.previous)
            self._initial = Program(initial_stages(step))
            self._measure, self._open = self._openings()
        self._public = {
            f.name(): f for f in (*vars(step.new).values(), step.reaction) if f is not None
        }
        private = [*step.private.values(), *step.ledger.new.values()]
        self._recorder = Recorder(list(self._public.values()), private, self._comm)
        self.state = State(step, self._recorder.memory)
        #: The iterations and cuts of the last step.
        self.counts = dict.fromkeys([*asdict(step.counts), "cuts"], 0)
        self._run_of_steps = (0.0, 0.0, 0)  # start, size and count of the latest equal steps
        self._opened = False
        self._assigned = False  # whether the user has written to the fields
        #: Plain numbers that belong to the state, and have no derivative.
        self._extra_numbers: dict[str, float] = {}

        self._changes = Changes(problem)
        self._start()
        #: Finds the reasons not to believe the run.
        self.inspector = Inspector(
            problem, step.new, step.load, step.ledger.row, self._has_inertia, self._look_every
        )

    def _start(self) -> None:
        self._call(self._initial, self.state.time, 0.0)
        self._start_damage = read(self.state.damage).copy()

    def _stages(self) -> list[Stage]:
        """One step."""
        raise NotImplementedError

    def _levels(self, forms: dict[Field, Any]) -> list[Stage]:
        """Assemble `forms`, and whatever else follows from the fields alone."""
        return [Assemble(forms)]

    def _first_only(self, force: Field) -> list[Stage]:
        """What the first step needs besides, given the initial internal force."""
        return []

    def _openings(self) -> tuple[Program, Program]:
        """Programs that measure the present state, and that also open the ledger with it."""
        step, new = self._step, self._step.new
        force = step.private.get("force", step.vector())
        elastic = Mechanics(step, new.damage, conserving=False, static=True)
        levels = [
            step.loads(mean=False)[0],
            *self._levels(step.energies() | {force: elastic.force()}),
        ]
        v0, still, fixed = step.entries(
            step.old.velocity, step.loading.still_mask, step.loading.fixed_mask
        )
        r, f = step.entries(force, step.load)
        opening = [
            step.entries.assign({new.velocity: (1 - still) * v0}),
            *levels,
            step.entries.assign({step.reaction: fixed * (r - f)}),
            step.ledger.opening(),
            *self._first_only(force),
        ]
        return Program(levels), Program(opening, {new.velocity: step.old.velocity})

    def begin(self) -> None:
        """Bring the ledger up to date with fields and parameters that were set from outside."""
        change = self._changes.look(self._versions != self._current_versions())
        stale = change.inputs or self._recorder.is_untaped()
        first = self.state.step == 0
        if not (change.fields or stale or (first and not self._opened)):
            return
        if first and stale and not change.fields and not self._assigned:
            self._start()
        self._assigned |= change.fields
        damage, upper = read(self.state.damage), read(self.problem.bounds.upper)
        if anywhere(self._comm, not ((damage >= 0) & (damage <= upper)).all()):
            raise InputError("The damage must lie in [0, 1], and be 0 where the body stays intact.")
        before = self._step.ledger.row()
        self._call(self._open if first else self._measure, self.state.time, 0.0)
        self._opened = True
        if first:
            return self.inspector.start()
        after = self._step.ledger.row()
        self.inspector.excuse(after["imbalance"] - before["imbalance"])
        same = all(math.isclose(before[k], after[k], rel_tol=1e-9) for k in ("elastic", "fracture"))
        if change.material or not same:
            write(self._step.abrupt, 1.0)

    def step(self, dt: float | None = None) -> State:
        """Take one step, of size `dt` if given. If it fails, the state stays as it was."""
        self.begin()
        size = self._step_size() if dt is None else self._checked(dt)
        return self._take(size, self._time_after(size))

    def steps(self, until: float) -> Iterator[State]:
        """Yield the state after every step. The last step ends exactly at `until`."""
        if not isinstance(until, Real) or not self.state.time <= until < math.inf:
            raise InputError(f"until is {until!r}, but must be a time from {self.state.time:g} on.")
        return self._steps(float(until))

    def _steps(self, until: float) -> Iterator[State]:
        while self.state.time < until:
            self.begin()
            size, left = self._step_size(), until - self.state.time
            if left > size * (1 + 1e-6):
                yield self._take(size, self._time_after(size))
            else:
                size = size if math.isclose(left, size, rel_tol=1e-12) else left
                yield self._take(size, until, last=True)

    def _step_size(self, time: float | None = None) -> float:
        time = self.state.time if time is None else time
        return self._checked(self.dt(time) if callable(self.dt) else self.dt)

    def _checked(self, dt: Any) -> float:
        if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
            raise InputError(f"dt must be a positive number, but is {dt!r}.")
        return float(dt)

    def _time_after(self, size: float) -> float:
        """Equal steps are counted, not added, so that rounding errors do not pile up."""
        start, last_size, count = self._run_of_steps
        if size != last_size or start + count * size != self.state.time:
            start, count = self.state.time, 0
        self._run_of_steps = (start, size, count + 1)
        return start + (count + 1) * size

    def _take(self, size: float, end: float, last: bool = False) -> State:
        step, state, start = self._step, self.state, self.state.time
        if state.step == 0 and self._has_inertia and self.problem.has_damage:
            write(step.abrupt, starts_abruptly(step, start, self._start_damage))
        vars(step.counts).update(dict.fromkeys(vars(step.counts), 0))
        self._cuts, calls = 0, itertools.count()

        def action() -> None:
            self._cut_as_needed(start, size, replay=next(calls) > 0)

        try:
            self._recorder.call(self._advance, action)
        finally:
            self._versions = self._current_versions()
        write(step.abrupt, 0.0)
        self.counts = {**vars(step.counts), "cuts": self._cuts}
        state.time, state.step = end, state.step + 1
        if state.step % 100 == 0:
            collect_garbage(self._comm)
        self._choices.warn_about_unread(wait=not last and state.step < 100)
        self.inspector.after_step(state.step, end, last)
        return state

    def _vet_replay(self, size: float) -> None:
        """Refuse to replay a step with other parameters, where a new run would refuse them."""
        self._changes.check_parameters()

    def _cut_as_needed(self, start: float, size: float, replay: bool) -> None:
        pending, backup = [(start, size, 0)], None
        try:
            while pending:
                time, length, depth = pending.pop()
                try:
                    if replay:
                        self._vet_replay(length)
                    self._clock.set(time, length)
                    self._recorder.run(self._advance)
                except ConvergenceError as error:
                    if depth >= self.max_cuts or isinstance(error, Collapse):
                        raise self._failure(error, start, time, length) from None
                    backup = backup or {f: read(f).copy() for f in self._recorder.state}
                    self._cuts += 1
                    pending += [
                        (time + length / 2, length / 2, depth + 1),
                        (time, length / 2, depth + 1),
                    ]
        except BaseException:
            self._recorder.load(backup or {})
            raise

    def _failure(
        self, error: ConvergenceError, start: float, time: float, length: float
    ) -> ConvergenceError:
        """What to tell the user of a step from `start`, whose part from `time` on has failed."""
        return ConvergenceError(
            f"The step from t = {start:g} did not converge, even when cut to {length:.3g}: "
            f"{error}. The state at t = {start:g} is kept. Try a smaller dt, some viscosity, or "
            "other solver options."
        )

    def _call(self, program: Program, time: float, size: float) -> None:
        def action() -> None:
            self._clock.set(time, size)
            self._recorder.run(program)

        if program.stages:
            self._recorder.call(program, action)
        self._versions = self._current_versions()

    def _current_versions(self) -> list[int]:
        return [function.dat.dat_version for function in self._public.values()]

    def record(self) -> dict[str, float]:
        """The history's row for the present state."""
        return {"time": self.state.time, **self._step.ledger.row(), **self.counts}

    def snapshot(self) -> tuple[dict[str, fd.Function], dict[str, float]]:
        """The live Functions and the numbers that make up the whole state."""
        private = self._step.private
        functions = self._public | {k: f for k, f in private.items() if not isinstance(f, Number)}
        numbers = {name: float(number) for name, number in self._numbers().items()}
        numbers |= self._extra_numbers | {"time": self.state.time, "step": self.state.step}
        return functions, numbers | self.counts

    def restore(self, numbers: dict[str, float]) -> None:
        """Take up the numbers of a snapshot, once its Functions hold their values again."""
        # Older snapshots lack the potential, and what `Explicit` has gained.
        numbers = {"potential": numbers["elastic"] + numbers["fracture"]} | numbers
        for name, number in self._numbers().items():
            write(number, numbers[name])
        self._extra_numbers.update({name: numbers.get(name, 0.0) for name in self._extra_numbers})
        self.state.time, self.state.step = float(numbers["time"]), int(numbers["step"])
        self.counts = {name: int(numbers[name]) for name in self.counts}
        self._opened = self._assigned = True
        self._versions = self._current_versions()
        self.inspector.resume()

    def _numbers(self) -> dict[str, Number]:
        private = {k: f for k, f in self._step.private.items() if isinstance(f, Number)}
        return self._step.ledger.new | private

    def fingerprint(self) -> dict[str, str | float]:
        """What must be the same for a run to be resumed."""
        return {"scheme": type(self).__name__, **fingerprint(self.problem)}
