"""A probe as a stage, so that a scheme can steer by it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import is_dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import (
    AdjFloat,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)

from firefrac.assembly.fields import (
    Field,
    Number,
    Values,
    accumulate,
    is_uniform,
    read,
    total,
    write,
)
from firefrac.errors import InputError, brief
from firefrac.problem.problem import Problem
from firefrac.program.stages import Stage
from firefrac.schemes.state import State
from firefrac.schemes.step import Step


class Gauge(Stage):
    """Its derivatives come from a tape of its own. Build it before the fields have their values."""

    def __init__(self, problem: Problem, step: Step, probe: Callable[[Any], float]) -> None:
        self._probe, self._state, self._step = probe, State(problem, step, None), step
        self.reading, u, d = Number(), step.new.displacement, step.new.damage
        parameters = [*problem.inputs, *(f for region in problem.regions for f in region.inputs)]
        self.inputs = [u, d, *dict.fromkeys(f for f in parameters if isinstance(f, fd.Function))]
        self.outputs = [self.reading]

        others = [f for f in step.store.previous if f is not u and f is not d]
        # Rough fields, since the two faces of a slit lie at the same points.
        chance = np.random.default_rng(step.grid.comm.rank)
        sizes = {u: 0.01 * step.grid.extremes(step.grid.sizes)[0], d: 1.0}
        first, second = (
            {f: size * chance.random(read(f).size) for f, size in sizes.items()} for _ in range(2)
        )
        changes: Any = [{u: second[u]}, {d: second[d]}, dict.fromkeys(others, 1.0)]
        plain = self._trial(first)
        moves, breaks, strays = (self._trial(first | change) != plain for change in changes)
        if strays or not (moves or (breaks and problem.has_damage)):
            raise InputError(
                f"{self} does not respond to the load through the displacement or the damage "
                "alone. Use an Opening, a PointValue of the displacement, a CrackVolume or a "
                "CrackLength; to prescribe a force, use QuasiStatic."
            )
        #: Whether it reads the damage alone.
        self.is_indirect = not moves

    def __str__(self) -> str:
        return "The control" + f" {brief(repr(self._probe), 120)}" * is_dataclass(self._probe)

    def _trial(self, values: Mapping[Field, Any]) -> float:
        try:
            for field, value in values.items():
                write(field, value)
            return self._value()
        finally:
            for field in values:
                write(field, 0.0)

    def _value(self) -> float:
        self._state.time = float(self._step.clock.end)
        value = self._probe(self._state)
        if not (isinstance(value, float | int | np.floating) and np.isfinite(value)):
            raise InputError(f"The control must return a finite number, not {brief(repr(value))}.")
        return value

    def forward(self) -> None:
        write(self.reading, self._value())

    def _slopes(self) -> Values:
        kept = {field: field.block_variable for field in self.inputs}
        try:
            with set_working_tape(Tape()) as tape, stop_annotating():
                variables = {field: field.create_block_variable() for field in self.inputs}
                continue_annotation()
                value = self._value()
                pause_annotation()
                blocks = tape.get_blocks()
                known = {*variables.values(), *(v for b in blocks for v in b.get_outputs())}
                given = [v.output for b in blocks for v in b.get_dependencies() if v not in known]
                if not isinstance(value, AdjFloat) or any(
                    isinstance(f, fd.Function) and is_uniform(f) for f in given
                ):
                    raise InputError(
                        "A gradient needs a control that is made of firefrac's probes or of "
                        "`assemble`, with plain numbers or the problem's parameters as its factors."
                    )
                value.block_variable.adj_value = 1.0
                tape.evaluate_adj()
        finally:
            for field, variable in kept.items():
                field.block_variable = variable
        return {f: read(v.adj_value) for f, v in variables.items() if v.adj_value is not None}

    def adjoint(self, gradients: Values, wanted: Collection[Field]) -> None:
        weight = gradients.pop(self.reading)
        for field, slope in self._slopes().items():
            if field in wanted:
                accumulate(gradients, field, weight * slope)

    def tangent(self, changes: Values) -> None:
        comm, slopes = self._step.grid.comm, self._slopes()
        parts = [
            slope @ changes[f] / (comm.size if is_uniform(f) else 1)
            for f, slope in slopes.items()
            if f in changes
        ]
        changes[self.reading] = total(comm, sum(parts))
