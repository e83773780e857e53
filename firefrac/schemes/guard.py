"""Fails a step whose variables are not finite, or whose parameters have left their range."""

from collections.abc import Collection

import numpy as np

from firefrac.assembly.fields import anywhere, read
from firefrac.assembly.vectors import assembly
from firefrac.errors import ConvergenceError
from firefrac.problem.problem import Problem
from firefrac.program.stages import Stage
from firefrac.schemes.step import Step


class Guard(Stage):
    """For the variables with some `names`, and the parameters of `problem` that read them."""

    def __init__(self, step: Step, problem: Problem, names: Collection[str]) -> None:
        self._comm = step.grid.comm
        evolving = [v.name for v in problem.variables if v.own or v.transport]
        self._fields = {name: step.new[name] for name in evolving if name in names}
        faults = {
            f"{region.label}{name} is no longer {allowed.description} everywhere, as a function "
            f"of {' and '.join(read)}": region.integral(allowed.excludes(value))
            for region in problem.regions
            for name, value, allowed in region.model.limits()
            if set(read := problem.read_by(value)).intersection(names)
        }
        self._faults, self._volumes = list(faults), assembly(*faults.values()) if faults else list

    def forward(self) -> None:
        for name, field in self._fields.items():
            if anywhere(self._comm, not np.isfinite(read(field)).all()):
                raise ConvergenceError(f"the variable {name!r} is not finite; check its rule")
        for fault, volume in zip(self._faults, self._volumes(), strict=True):
            if volume[0] > 0:
                raise ConvergenceError(fault)
