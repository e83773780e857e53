"""What a quasi-static step can be steered by. Each comes with the stages that find its target."""

from functools import partial

import numpy as np
import ufl

from firefrac.assembly.fields import Number, read
from firefrac.errors import InputError
from firefrac.materials.cracks import PhaseField
from firefrac.materials.parameters import Expr
from firefrac.problem.signals import Signal
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.gauge import Gauge
from firefrac.schemes.step import Step
from firefrac.solvers.steering import Control

Aim = tuple[list[Stage], Control]

#: A target is out of reach once the displacement is this multiple of the body's size.
FAR = 1e3
#: The same for the start of a crack in a body that flows.
FLOWN = 10.0
#: A crack has gone through once further growth would take this multiple of the displacement.
THROUGH = 10.0


def _far(step: Step) -> float:
    return FAR * step.grid.extent


def injected_volume(step: Step, injected: Signal) -> Aim:
    volume, target = Number(), Number()
    form = step.problem.crack_volume(step.new.displacement, step.new.damage)
    aim = Assemble({target: step.grid.mean(injected.at_end(step.clock))}, reuse=True)
    return [aim], Control(Assemble({volume: form}), volume, target, False, partial(_far, step))


def reading(step: Step, gauge: Gauge) -> Aim:
    """It has grown by the time since the scheme has set its zero."""
    step.store.add("gauge_zero", zero := Number())
    aim = step.entries.assign({(target := Number()): sum(step.entries(zero, step.clock.end))})
    return [aim], Control(gauge, gauge.reading, target, gauge.is_indirect, partial(_far, step))


def crack_growth(step: Step) -> Aim:
    """It equals the step. Counting from the step's start leaves out what a remeshing changes."""
    problem = step.problem
    if not problem.has_damage:
        raise InputError("Without a crack model there is no growth to steer by. Give a control.")
    has_length = all(isinstance(model.crack, PhaseField | None) for model in problem.models)

    def measure(d: Expr) -> ufl.Form:
        return problem.crack_density(d) if has_length else problem.integral(lambda _: d)

    def reach() -> float:
        if float(step.clock.start) == 0:
            return FLOWN * step.grid.extent if step.may_level_off else _far(step)
        return THROUGH * step.grid.extremes(np.abs(read(step.old.displacement)))[1]

    size, before, target = Number(), Number(), Number()
    stages: list[Stage] = [
        Assemble({before: measure(step.old.damage)}),
        step.entries.assign({target: sum(step.entries(before, step.tau))}),
    ]
    return stages, Control(Assemble({size: measure(step.new.damage)}), size, target, True, reach)
