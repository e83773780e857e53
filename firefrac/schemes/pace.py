"""Quasi-static steps that choose their own size."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple, NoReturn

import numpy as np

from firefrac.assembly.fields import Field, Number, highest, read, total, write
from firefrac.assembly.vectors import Assembly, assembly
from firefrac.checks.scene import Scene
from firefrac.materials.transport import Diffusant, Heat
from firefrac.program.stages import Stage
from firefrac.schemes.coupled import Coupled
from firefrac.schemes.courses import Courses
from firefrac.schemes.doubling import StepDoubling
from firefrac.schemes.error_budget import ErrorBudget
from firefrac.schemes.parameter_lag import ParameterLag
from firefrac.schemes.step import Step
from firefrac.schemes.windows import Windows

#: How the names of its part of the state start.
PREFIX = "pace_"
#: Without `max_dt`, a step is at most this share of the final time.
LONGEST = 0.1
#: Under a control, the first step is this share of the longest, as it may end past the peak.
OPENING = 1 / 256
#: The error that is allowed grows to this share of the largest force as a crack takes the force.
#: Under a control it is less, since the work that a snap-back gives back cancels most of the rest.
TAIL, STEERED_TAIL = 0.05, 0.01
#: The next step is this share of the one that would just be allowed.
SAFETY = 0.9
#: Sizes are rounded to so many for each doubling, so that the solvers' noise does not change them.
RUNGS = 16
#: A step is given up once its damage has taken this share of the largest force away.
DROP = 0.25
#: The range of the factor from one step to the next, and the range after a step that was too long.
GROWTH, RETREAT = (0.5, 2.0), (0.35, 0.7)
#: A step that could have been this many times as long grows twice as fast.
IDLE = 20.0
#: A step cracks the body if this share of the energy that it turns over goes into damage.
CRACKING = 0.01
#: A strength falls more slowly than the time grows, so the start of damage is judged more sharply.
ONSET = 4.0
#: The shortest step at a jump is at most this share of one that the loads' course allows.
BURST = 0.02
#: Other steps may be shorter than those at a crack's jump by this factor, and for the sake of a
#: field with an equation by its cube.
FINER = 0.01
#: The strain that is lost in rounding where a body expands, since a temperature is far from zero.
ROUNDING = 1e-13
#: A try that looks ahead is at least so many steps long, and comes after at least so many.
FAR = 4
#: It is believed if the force and the parameters miss by at most this many times the accuracy.
BELIEVED = 10.0
#: A crack may have popped in if some damage has grown by this much in one step.
POP = 0.5


class TooLong(Exception):
    """The step must be taken again, at this `share` of its size."""

    def __init__(self, share: float = RETREAT[0], is_fine: bool = False) -> None:
        self.share, self.is_fine = share, is_fine


class Verdict(NamedTuple):
    """What one quantity says of a step."""

    #: The square of the step over the one that would just be accurate.
    excess: float
    #: The size down to which it may ask for shorter steps. There it is taken to jump.
    floor: float


class Pace:
    """Keeps the rows, and the straight lines between them, within `accuracy` of the true curves.

    `Courses` limits a step beforehand, by the given functions of time. Afterwards it is judged by
    the force, by the lag of the parameters, and by each variable that evolves.

    A step's `numerical` is the area between its line and the force's curve, so over the step's
    work it is at least half their largest distance, as a share of the force. A jump has no curve.
    It is closed in on until the loads change by half the accuracy.

    The force is the sum of the sizes of the nodal ones. `balance` is the residual of the present
    iterate, `internal` the force of the last state, and `outside` adds the surroundings'.
    `updates` are the stages of the variables.
    """

    def __init__(
        self,
        step: Step,
        accuracy: float,
        balance: Field,
        internal: Field,
        outside: Sequence[Stage],
        coupled: Coupled,
        updates: Sequence[Stage],
    ) -> None:
        self._step, self._accuracy, self._coupled = step, accuracy, coupled
        self._balance, self._internal, self._outside = balance, internal, outside
        #: The size of the next step, the largest force so far, and the force's last rate.
        self._planned, self._largest, self._rate = _numbers(step, "step", "force", "rate")
        #: Whether the next step may be shorter than one at a jump.
        (self._is_fine,) = _numbers(step, "is_fine")
        self._doubling, self.parameters = StepDoubling(step, updates), ParameterLag(step, coupled)
        stored = partial(_numbers, step)
        self._variables = [ErrorBudget(step, v, accuracy, stored) for v in self._doubling.variables]
        self._windows = Windows(step, [v.name for v in self._doubling.variables], accuracy)
        self._force_scale, self._energy_scale = _numbers(step, "force_scale", "energy_scale")
        (self._most_elastic,) = _numbers(step, "most_elastic")
        #: The largest values that this step's tries have met. They outlast a refusal.
        self._scales: dict[Number, float] = {}
        #: Whether the step under way is of its choosing, and may be taken again, shorter.
        self.is_trying = self.may_refuse = False
        self._refused = 0
        #: The size of a try that is to look ahead, the steps that a growing variable has held back
        #: since the last, and how many such tries in a row have found nothing.
        self._reach, self._held, self._in_vain = _numbers(step, "reach", "held", "in_vain")
        self._looks_ahead = False

    @cached_property
    def _courses(self) -> Courses:
        has_memory = any(variable.own for variable in self._doubling.variables)
        return Courses(self._step.problem, SAFETY * self._accuracy, has_memory)

    def propose(self, time: float, longest: float) -> float:
        """The size of the next step."""
        step, courses, half = self._step, self._courses, self._accuracy / 2
        moved = highest(step.grid.comm, np.abs(read(step.new.displacement)).max(initial=0.0))
        courses.look_ahead(time, longest, moved)
        self._time, self._at_jump = time, courses.jumps()
        # The state leaps to its first conditions, which is no straight line to search for windows.
        self._at_jump |= time == 0 and self._windows.may_be_in_rules
        # The time and the loads change by half the accuracy in the shortest step at a jump.
        brief = half * max(time, 0.01 * longest)
        change = 0.0 if self._at_jump else courses.change(brief)
        self._shortest = brief * max(half / max(change, half), 1e-3)
        if (span := courses.allowed(brief)) < brief:  # which holds a burst, or part of one
            self._shortest = min(self._shortest, BURST * span)
        self._finest = min(self._shortest, half * max(time, 1e-4 * longest))

        first = longest if step.factor is None else OPENING * longest
        rung = round(RUNGS * math.log2((float(self._planned) or first) / longest))
        size = max(longest * 2 ** (rung / RUNGS), 0 if float(self._is_fine) else self._shortest)
        size = courses.allowed(min(size, brief if self._at_jump else longest, longest))
        self._longest, self._looks_ahead = longest, False
        if reach := min(float(self._reach), longest):
            write(self._reach, 0.0)
            reach = courses.allowed(reach)
            self._looks_ahead = not self._at_jump and reach > FAR * max(size, self._shortest)
        return reach if self._looks_ahead else size

    @contextmanager
    def trying(self, size: float) -> Iterator[None]:
        """Take a step that it has proposed."""
        self.is_trying, self.may_refuse = True, size > 1.01 * self._shortest
        self._looks_ahead &= size > FAR * self._shortest  # the run may end sooner
        self._row, self._before = self._step.ledger.row(), read(self._internal).copy()
        self._first = self._start = self._size_of(self._before)
        try:
            yield
        except TooLong as refusal:
            self._refused += 1
            if self._looks_ahead:
                write(self._reach, refusal.share * size)
            else:
                write(self._planned, refusal.share * size)
                write(self._is_fine, refusal.is_fine)
            self._keep_scales()
            raise
        finally:
            self.is_trying = self.may_refuse = False

    def refusals(self) -> int:
        """The tries that were too long since it was last asked."""
        count, self._refused = self._refused, 0
        return count

    def watch(self, iteration: int, failed: bool) -> None:
        """Give up a step as soon as its crack runs away, which takes many iterations to end."""
        if not self.may_refuse or failed or iteration % 3:
            return
        for stage in self._outside:
            stage.forward()
        force = self._size_of(read(self._step.load) + read(self._balance))
        self._first = self._first if iteration else force
        if force < min(self._start, self._first) - DROP * max(float(self._largest), self._start):
            raise TooLong

    def judge(self, size: float) -> None:
        """Refuse the step that has just been taken, or plan the next."""
        row = self._step.ledger.row()
        is_strained = not self._is_unstrained(row)
        force = is_strained * self._size_of(read(self._internal))
        largest = max(float(self._largest), force)
        error, cracks = self._energy_error(row) if is_strained else (0.0, False)
        may_jump = cracks or self._at_jump
        floor = self._finest * (1 if may_jump else FINER)
        excess = self._force_excess(size, force, largest, error, cracks)
        if not cracks:
            excess = max(excess, self._viscous_error(row, force, largest, error) / self._accuracy)
        verdicts = [Verdict(excess, self._shortest if may_jump else floor)]
        verdicts.append(Verdict((self._lag_error(cracks) / self._accuracy) ** 2, floor))
        if self._looks_ahead:
            self._look_ahead(max(verdict.excess for verdict in verdicts))
        places, is_passed = self._windows.search()
        verdicts.append(Verdict(math.inf if is_passed else 0.0, floor))
        errors = self._doubling.errors(places)
        for variable in self._variables:
            excess = math.inf if errors is None else variable.excess(errors, self._scales)
            verdicts.append(Verdict(excess, floor * FINER**2 if variable.is_field else floor))

        # Each asks for its share of this step, but for no less than its floor.
        shares = [SAFETY / math.sqrt(max(verdict.excess, 1e-30)) for verdict in verdicts]
        least = [verdict.floor / size for verdict in verdicts]
        wanted = min(map(max, shares, least))
        is_fine = not may_jump or wanted * size < 0.99 * self._shortest
        share = wanted if is_fine else min(shares)
        if any(s < SAFETY and f < 0.97 for s, f in zip(shares, least, strict=True)):
            raise TooLong(float(np.clip(share, *RETREAT)), is_fine)
        most = 1 if self._refused else GROWTH[1] ** (2 if share > IDLE else 1)
        planned = size * float(np.clip(share, GROWTH[0], most))
        was_cut_short = share > 1 and size < float(self._planned)
        write(self._planned, max(planned, float(self._planned) * was_cut_short))
        write(self._is_fine, is_fine)
        write(self._largest, largest)
        write(self._most_elastic, max(float(self._most_elastic), row["elastic"]))
        write(self._rate, (force - self._start) / size)
        self._keep_scales()
        for variable in self._variables if errors else ():
            variable.accept(self._doubling)
        if errors and any(v.outgrows(size / self._longest) for v in self._variables):
            write(self._held, float(self._held) + 1)
        if float(self._held) >= FAR * 2 ** float(self._in_vain):
            write(self._reach, self._longest)
            write(self._held, 0.0)
            write(self._in_vain, float(self._in_vain) + 1)

    def _look_ahead(self, excess: float) -> NoReturn:
        """Learn from a long try what the variables will become, and give it up.

        Otherwise one that is still negligible would be followed to the accuracy of its own size.
        """
        self._scales.clear()
        if excess > BELIEVED**2:
            raise TooLong
        changes = self._doubling.sure_changes()
        for variable in self._variables:
            variable.expect(changes, self._scales)
        if any(value > 2 * float(scale) for scale, value in self._scales.items() if value):
            self._scales[self._in_vain] = 0.0
        raise TooLong(0.0)

    def _scale(self, number: Number, value: float) -> float:
        self._scales[number] = max(float(number), value)
        return self._scales[number]

    def _keep_scales(self) -> None:
        while self._scales:
            write(*self._scales.popitem())

    def _force_excess(
        self, size: float, force: float, largest: float, error: float, cracks: bool
    ) -> float:
        step = self._step
        height = min(max(self._start, self._first, force) / largest, 1) if largest else 1
        error *= height
        # A snap-back runs close to the way up, so that it leaves no area. Its peak lies below this.
        ahead = self._start + float(self._rate) * size
        if step.factor is not None and force - self._start < 0.8 * (ahead - self._start) > 0:
            error = max(error, (ahead - max(force, self._start)) / largest)
        # Nor may a crack that pops in, since the energy that it loses cancels the area of its peak.
        elif cracks and ahead > largest and force - self._start < 0.5 * (ahead - self._start) > 0:
            growth = read(step.new.damage) - read(step.old.damage)
            if highest(step.grid.comm, growth.max(initial=0.0)) > POP:
                error = max(error, (ahead - max(force, self._start)) / (2 * largest))
        # A load that bends away from its line takes the force along, the more the stiffer the body.
        if scale := self._scale(self._force_scale, largest):
            change = total(step.grid.comm, np.abs(read(self._internal) - self._before).sum())[0]
            error = max(error, self._courses.miss(self._time + size).bend * change / scale)
        tail = cracks * (TAIL if step.factor is None else STEERED_TAIL)
        return error / (self._accuracy + tail * (1 - height))

    def _viscous_error(
        self, row: Mapping[str, float], force: float, largest: float, error: float
    ) -> float:
        """A viscous body creeps back under no force, and its force drops as soon as it is held."""
        flowed = abs(row["dissipated"] - self._row["dissipated"])
        energies = row["elastic"], self._row["elastic"]
        if flowed + np.ptp(energies) <= 1e-9 * (row["elastic"] + row["dissipated"]):
            return abs(force - self._start) / largest if largest and row["dissipated"] else 0.0
        most = max(float(self._most_elastic), *energies)
        return error * math.sqrt(max(*energies, 0.0) / most) if flowed and most > 0 else 0.0

    def _lag_error(self, cracks: bool) -> float:
        difference, energy = self.parameters.in_stress()
        scale = math.sqrt(max(energy, 0.0) * self._scale(self._energy_scale, energy))
        overload = self.parameters.in_strength() * (1 if cracks else ONSET)
        return max(difference / scale if scale else 0.0, overload)

    @cached_property
    def _lag(self) -> Assembly | None:
        """The part of the area between the line and the curve that the ledger has elsewhere."""
        return None if (form := self._coupled.lag()).empty() else assembly(form)

    def _energy_error(self, row: Mapping[str, float]) -> tuple[float, bool]:
        """The line's distance from the curve as a share of the force, and whether it cracks."""
        change = {name: abs(value - self._row[name]) for name, value in row.items()}
        lag = self._lag()[0][0] if self._lag else 0.0
        lost = abs(row["numerical"] - self._row["numerical"] + lag)
        lost += self.parameters.in_hardening()
        supplied = change["work"] + sum(change.get(kind.work, 0.0) for kind in (Heat, Diffusant))
        turned = max(supplied, change["elastic"], change["fracture"] + change["dissipated"])
        cracks = change["fracture"] + change["dissipated_damage"] > CRACKING * turned
        if lost <= max(1e-7 * (row["elastic"] + row["fracture"]), self._rounded_energy(row)):
            return 0.0, cracks
        return 2 * lost / max(turned, 1e-300), cracks

    def _rounded_energy(self, row: Mapping[str, float]) -> float:
        """The work of the forces' rounding errors, in the step's motion and the elastic strain."""
        if not self._rounded_force:
            return 0.0
        step, grid = self._step, self._step.grid
        change = read(step.new.displacement) - read(step.old.displacement)
        stretch = grid.extent * math.sqrt(abs(row["elastic"]) / self._stiffness)
        return self._rounded_force * (highest(grid.comm, np.abs(change).max(initial=0.0)) + stretch)

    @cached_property
    def _rounded_force(self) -> float:
        expands = any(model.expansion.parts for model in self._step.problem.models)
        return ROUNDING * self._stiffness / self._step.grid.extent if expands else 0.0

    def _is_unstrained(self, row: Mapping[str, float]) -> bool:
        """Whether the body has only moved or expanded, so that its energies are rounding errors."""
        grid, u = self._step.grid, read(self._step.new.displacement)
        strain = 1e-7 * highest(grid.comm, np.abs(u).max(initial=0.0)) / grid.extent
        energies = (r["elastic"] + r["dissipated"] for r in (row, self._row))
        return max(energies) < strain**2 * self._stiffness

    @cached_property
    def _stiffness(self) -> float:
        step = self._step
        return Scene(step.problem, step.new, step.load).stiffness

    def _size_of(self, forces: np.ndarray) -> float:
        """Zero where they are the rounding errors of a body that only expands."""
        step, u = self._step, read(self._step.new.displacement)
        agents = step.surroundings.agents.values()
        forces = sum((read(a.new) for a in agents if a.moves == "displacement"), forces)
        size, square, count = total(step.grid.comm, [np.abs(forces).sum(), u @ u, u.size])
        works = size * math.sqrt(square / count) > 1e-6 * self._row["elastic"]
        return size if works and size > self._rounded_force else 0.0


def _numbers(step: Step, *names: str) -> list[Number]:
    numbers = [Number() for _ in names]
    for name, number in zip(names, numbers, strict=True):
        step.store.add(PREFIX + name, number)
    return numbers
