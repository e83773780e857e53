"""A forward model with its data, and the tape that replays and differentiates it."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Control, Tape, continue_annotation, set_working_tape, stop_annotating

from firefrac.assembly.fields import read, write
from firefrac.calibration.measurements import Measurement
from firefrac.calibration.misfits import Comparison, misfit_for
from firefrac.calibration.unknowns import ScaledUnknown
from firefrac.errors import ConvergenceError, InputError, ResultWarning, brief
from firefrac.schemes.cycle_jumps import CycleJumps
from firefrac.schemes.explicit import Explicit
from firefrac.schemes.scheme import Scheme

#: The entries of each unknown, by name.
Values = Mapping[str, np.ndarray]
#: An adaptive run is replayed while no unknown has changed by more than this share.
NEAR = 0.02


@dataclass(frozen=True, eq=False)
class Experiment:
    """A test to simulate up to the time `until`, and the `data` that were measured in it.

    ``model(mesh, **parameters)`` returns a new scheme. It receives those unknowns that it names, or
    all if it takes ``**``, as Functions on the `mesh`.
    """

    model: Callable[..., Scheme]
    mesh: Any
    data: Measurement | Sequence[Measurement]
    _: KW_ONLY
    until: float

    def __post_init__(self) -> None:
        if not callable(self.model) or not isinstance(self.mesh, fd.MeshGeometry):
            raise InputError(
                "Experiment takes a function `model(mesh, **parameters)` that returns a scheme, "
                "then the mesh, then the data."
            )
        if not self.measurements or not all(isinstance(m, Measurement) for m in self.measurements):
            raise InputError("Experiment: data must be ff.MeasuredCurve and ff.MeasuredField.")
        if not (isinstance(self.until, Real) and 0 < self.until < math.inf):
            raise InputError(f"Experiment: until must be a positive time, not {self.until!r}.")

    @property
    def measurements(self) -> list[Any]:
        return list(self.data) if isinstance(self.data, Sequence) else [self.data]

    def takes(self, names: Collection[str]) -> list[str]:
        """Those of the names that the model receives."""
        signature = inspect.signature(self.model)
        everything = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        taken = [name for name in names if everything or name in signature.parameters]
        try:
            signature.bind(self.mesh, **dict.fromkeys(taken))
        except TypeError as error:
            raise InputError(
                f"The model cannot be called with the mesh and the parameters {taken}: {error}. "
                "Its first argument is the mesh; each other needs an ff.Unknown or a default."
            ) from None
        return taken


class Simulation:
    """An experiment on a tape of its own. Derivatives are those at the latest run."""

    def __init__(self, experiment: Experiment, unknowns: Mapping[str, ScaledUnknown]) -> None:
        self._experiment, self._mesh = experiment, experiment.mesh
        self.unknowns = {name: unknowns[name] for name in experiment.takes(unknowns)}
        for name, unknown in self.unknowns.items():
            if unknown.space is not None and unknown.space.mesh() is not self._mesh:
                raise InputError(
                    f"The field {name} lives on another mesh than an experiment that takes it. "
                    "Use one mesh, or give each experiment a field of its own."
                )
        self._misfits = [misfit_for(data) for data in experiment.measurements]
        self._controls: dict[str, Control] = {}
        self._recorded: Values = {}

    def run(self, values: Values) -> list[Comparison]:
        functions = {k: v.function(self._mesh, values[k]) for k, v in self.unknowns.items()}
        replayable = (
            self._controls and self._suits_the_meshes(values) and self._can_replay(functions)
        )
        if not (replayable and self._replay(functions)):
            self._record(functions)
            self._recorded = {name: values[name].copy() for name in self.unknowns}
        self._comparisons = [misfit.compare() for misfit in self._misfits]
        if not all(np.isfinite(c.residuals).all() for c in self._comparisons):
            raise ConvergenceError("A simulated value is not finite. Check the probes and bounds.")
        return self._comparisons

    def _record(self, functions: dict[str, fd.Function]) -> None:
        self._controls, until = {}, self._experiment.until
        controls = {name: Control(function) for name, function in functions.items()}
        self._tape = Tape()
        with set_working_tape(self._tape), stop_annotating():  # which restores the user's setting
            continue_annotation()
            self._scheme = scheme = self._experiment.model(self._mesh, **functions)
            if not isinstance(scheme, Scheme) or scheme.problem.first_mesh is not self._mesh:
                raise InputError(
                    "The model must return a scheme on the mesh that it is given, such as "
                    f"ff.QuasiStatic(problem, dt=...), but returned {brief(repr(scheme))}."
                )
            if scheme.state.time >= until:
                raise InputError("The model's scheme has already reached `until`. Build a new one.")
            if isinstance(scheme, CycleJumps):  # its curve joins the peaks, so it must end on one
                until = max(until, scheme.next_peak(until))
            scheme.begin()
            for misfit in self._misfits:
                misfit.start(scheme.state, until)
                misfit.observe(scheme.state)
            with scheme.inspector.waiting(give=False):  # these values are only a trial
                for state in scheme.steps(until):
                    for misfit in self._misfits:
                        misfit.observe(state)
        used = {v for block in self._tape.get_blocks() for v in block.get_dependencies()}
        if unused := [name for name, c in controls.items() if c.block_variable not in used]:
            raise InputError(
                f"The simulation does not depend on {unused[0]}. Pass the Function that the model "
                "receives on to the material or condition as it is, without float() or Constant()."
            )
        self._controls, self._limit = controls, self._stability_limit()

    def doubts(self, values: Values) -> list[ResultWarning]:
        """The warnings of a new run at some values. A replay has none, as nothing looks at it."""
        functions = {k: v.function(self._mesh, values[k]) for k, v in self.unknowns.items()}
        with stop_annotating():
            try:
                scheme = self._experiment.model(self._mesh, **functions)
                with scheme.inspector.waiting(give=False):
                    for _ in scheme.steps(self._experiment.until):
                        pass
            except (ConvergenceError, InputError) as error:
                message = f"A new run at the fitted values fails: {error}"
                return [ResultWarning(message, kind="failed run")]
        return scheme.inspector.warnings

    def _stability_limit(self) -> float:
        return self._scheme.stability_limit if isinstance(self._scheme, Explicit) else math.inf

    def _suits_the_meshes(self, values: Values) -> bool:
        """Far from where it was taped, an adaptive run needs other meshes.

        Close by it keeps them, so that the search ends on a smooth function.
        """
        return self._scheme.problem.adapt is None or all(
            np.allclose(values[name], recorded, rtol=NEAR, atol=0)
            for name, recorded in self._recorded.items()
        )

    def _can_replay(self, functions: dict[str, fd.Function]) -> bool:
        """A replay keeps the time steps, so an explicit run needs the same stability limit."""
        for name, function in functions.items():
            write(self._controls[name].control, read(function))
        return math.isclose(self._stability_limit(), self._limit, rel_tol=1e-9)

    def _replay(self, functions: dict[str, fd.Function]) -> bool:
        """False if the damage has left the fine cells of an adaptive run."""
        for name, function in functions.items():
            self._controls[name].update(function)
        with set_working_tape(self._tape), warnings.catch_warnings():
            warnings.filterwarnings("error", "A replay keeps the meshes", ResultWarning)
            self._tape.reset_blocks()
            try:
                for block in self._tape.get_blocks():
                    block.recompute()
            except ResultWarning:
                return False
        return True

    def tangent(self, name: str) -> np.ndarray:
        """The derivative of all residuals with respect to a scalar."""
        if name not in self._controls:
            return np.zeros(sum(len(c.residuals) for c in self._comparisons))
        control, tape = self._controls[name], self._tape
        tape.reset_tlm_values()
        control.tlm_value = self.unknowns[name].function(self._mesh, np.ones(1))
        with set_working_tape(tape), tape.marked_control_dependents([control]):
            tape.evaluate_tlm(markings=True)
        return np.concatenate([misfit.changes() for misfit in self._misfits])

    def gradient(self) -> dict[str, np.ndarray]:
        """The gradient of half the sum of the squared residuals."""
        tape = self._tape
        tape.reset_variables()
        for misfit, comparison in zip(self._misfits, self._comparisons, strict=True):
            misfit.seed(comparison.residuals)
        with set_working_tape(tape), tape.marked_control_dependents(self._controls.values()):
            tape.evaluate_adj(markings=True)
        return {
            name: self.unknowns[name].gather(control.adj_value)
            for name, control in self._controls.items()
            if control.adj_value is not None
        }
