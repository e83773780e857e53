"""Stages that fail a step in which a value that the user has given leaves its range."""

from collections.abc import Collection

import numpy as np

from firefrac.assembly.fields import anywhere, read
from firefrac.errors import Refusal
from firefrac.materials.parameters import Expr
from firefrac.problem.problem import Problem
from firefrac.program.stages import Stage
from firefrac.schemes.step import Step


class InputGuard(Stage):
    """The first stage of a step, for the conditions.

    A value that need only be finite makes the step fail anyway, and `diagnosis.py` then names it.
    """

    def __init__(self, step: Step) -> None:
        loadings = [step.loading, *step.problem.field_loadings.values()]
        self._clock = step.clock
        self._conditions = [limit for loading in loadings for limit in loading.watched]

    def forward(self) -> None:
        for condition in self._conditions:
            start, size = float(self._clock.start), float(self._clock.step)
            condition.require(start, start + condition.share * size)


class ThresholdGuard(Stage):
    """For the thresholds that read the past alone, or for those that read its `averages` too."""

    def __init__(self, step: Step, **averages: Expr) -> None:
        self._limits = [
            (region.label + name, region.limit(value, allowed))
            for region in step.before.regions
            for name, value, allowed in region.threshold_limits(**averages)
        ]

    def forward(self) -> None:
        for name, limit in self._limits:
            if breach := limit.breach():
                raise Refusal(f"{name} must be {limit.allowed.description}, but is {breach}.")


class Guard(Stage):
    """For the variables with some `names`, and the parameters of `problem` that read them."""

    def __init__(self, step: Step, problem: Problem, names: Collection[str]) -> None:
        self._comm = step.grid.comm
        evolving = [v.name for v in problem.variables if v.own or v.transport]
        self._fields = {name: step.new[name] for name in evolving if name in names}
        # No node would ever touch a tool that is at NaN, so the step itself would not fail.
        self._tools = [step.given[k] for k in (0, 1) if step.contact and "displacement" in names]
        self._limits = [
            (region.label + name, " and ".join(read), region.limit(value, allowed))
            for region in problem.regions
            for name, value, allowed in (*region.limits, *region.damage_limits)
            if set(read := problem.read_by(value)).intersection(names)
        ]

    def forward(self) -> None:
        for name, field in self._fields.items():
            if anywhere(self._comm, not np.isfinite(read(field)).all()):
                raise Refusal(f"The variable {name!r} is not finite. Check its rule.")
        if self._tools and anywhere(
            self._comm, not np.isfinite(sum(read(f).sum() for f in self._tools))
        ):
            raise Refusal("The position of a tool is not finite.")
        for name, variables, limit in self._limits:
            if breach := limit.breach():
                raise Refusal(
                    f"{name} is no longer {limit.allowed.description} everywhere, as a function "
                    f"of {variables}: it is {breach}."
                )
