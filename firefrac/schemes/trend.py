"""How history variables change from cycle to cycle, and where that is all that changes."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients

from firefrac.assembly.fields import Number, read, total
from firefrac.errors import InputError
from firefrac.materials.parameters import is_zero
from firefrac.problem.conditions import Velocity
from firefrac.problem.expressions import Slot
from firefrac.problem.problem import Problem
from firefrac.problem.signals import Wave
from firefrac.program.program import Program
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.evolution import Evolution
from firefrac.schemes.step import Step


class Trend:
    """Two programs, which `build` makes once the state is complete.

    `measure` takes each variable's change since the last peak. `shift` adds `latest` times that
    change, and `earlier` times the one that the last shift had, and books the energy.
    """

    def __init__(self, step: Step, evolution: Evolution) -> None:
        self._step, self._evolution = step, evolution
        self.latest, self.earlier = Slot(0.0), Slot(0.0)
        #: For each variable: itself, its value at the last peak, and the two changes.
        self._fields = []
        for variable in evolution.variables:
            more = {kind: fd.Function(variable.space) for kind in ("peak", "change", "earlier")}
            for kind, function in more.items():
                step.store.add(f"_{variable.name}_{kind}", function)
            self._fields.append((step.new[variable.name], *more.values()))

    def build(self) -> list[Program]:
        step, entries, previous = self._step, self._step.entries, self._step.store.previous
        p, q = entries(self.latest, self.earlier)
        measuring: list[Stage] = []
        shifting: list[Stage] = []
        for value, peak, change, earlier in self._fields:
            a, a0, peak0, c, c0 = entries(
                value, previous[value], previous[peak], change, previous[earlier]
            )
            measuring.append(entries.assign({change: a - peak0, peak: a}))
            moved = a0 + p * c + q * c0
            shifting.append(entries.assign({value: moved, peak: moved, earlier: c}))

        ledger, releases = step.ledger, self._evolution.transfers.falls()
        falls = {column: Number() for column in releases}
        forms = {falls[column]: form for column, form in releases.items()}
        shifting += [*self._evolution.guard, Assemble(forms | step.energies())]
        totals = {ledger.new[k]: sum(entries(ledger.old[k], fall)) for k, fall in falls.items()}
        shifting += [entries.assign(totals)] if totals else []
        self.measure, self.shift = Program(measuring, previous), Program(shifting, previous)
        return [self.measure, self.shift]

    def errors(self, weight: float) -> Iterator[np.ndarray]:
        """`weight` times the difference of each variable's two changes, relative to its size.

        That size is its value at the point plus its mean, so that small values do not count.
        """
        for value, _, change, earlier in self._fields:
            sizes = np.abs(read(value))
            summed, count = total(self._step.grid.comm, [sizes.sum(), sizes.size])
            yield weight * np.abs(read(change) - read(earlier)) / (sizes + summed / count + 1e-300)


def common_period(problem: Problem) -> float:
    """Refuses a problem in which more than the history variables can change in skipped cycles."""
    if reason := _obstacle(problem):
        raise InputError(f"CycleJumps cannot skip cycles: {reason}. Use ff.QuasiStatic.")
    return float(problem.waves[0].period)


def _obstacle(problem: Problem) -> str | None:
    if problem.field_loadings:
        return (
            "a temperature, a concentration or a FieldVariable goes on changing in them, in a way "
            "that cannot be extrapolated"
        )
    if not any(variable.own for variable in problem.variables):
        return "the material has neither Fatigue nor a HistoryVariable, so all are alike"
    rules = [rule for region in problem.regions for rule in region.rules.values()]
    if any(problem.symbols.start in extract_coefficients(rule) for rule in rules):
        return "a variable's rule reads the time, so a jump could pass over what it does"
    for model in problem.models:
        material, crack = model.material, model.crack
        creeping = crack and (crack.healing or crack.dissipation or not is_zero(crack.viscosity))
        if material.plasticity or material.viscosity or creeping:
            return "plastic flow, viscosity and healing go on in each of them"
    if len({wave.period for wave in problem.waves}) != 1:
        return "it needs ff.Periodic conditions, all with one period"
    parts = [s.ends if isinstance(s, Wave) else [s] for s in problem.loading.signals]
    if not all(part.steady for group in parts for part in group):
        return "every value must be constant in time, or Periodic between constant limits"
    moving = [c for c in problem.conditions if isinstance(c, Velocity)]
    if any(not is_zero(value) for c in moving for value in c.components.values()):
        return "a support with a Velocity does not return to where it was"
    return None
