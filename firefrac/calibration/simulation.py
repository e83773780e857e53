"""An experiment on a tape, which replays and differentiates it."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence

import firedrake as fd
import numpy as np
from pyadjoint import Control, continue_annotation, set_working_tape, stop_annotating

from firefrac.assembly.fields import anywhere, read, write
from firefrac.calibration.experiment import Experiment, built, received
from firefrac.calibration.misfits import Comparison, misfit_for, rig_unknowns
from firefrac.calibration.recording import Recording
from firefrac.calibration.unknowns import ScaledUnknown
from firefrac.errors import ConvergenceError, InputError, ResultWarning
from firefrac.schemes.cycle_jumps import CycleJumps
from firefrac.schemes.explicit import Explicit

#: The entries of each unknown, by name.
Values = Mapping[str, np.ndarray]
#: An adaptive run is replayed while no unknown has changed by more than this share.
NEAR = 0.02
#: The bytes that a tape may take on each rank, and the states that it may keep however large.
MEMORY, FEWEST = 5e8, 12


class Simulation:
    """Derivatives are those at the latest run. `rig` names the unknowns that measurements read."""

    def __init__(
        self, experiment: Experiment, unknowns: Mapping[str, ScaledUnknown], rig: Collection[str]
    ) -> None:
        self._experiment, self._mesh = experiment, experiment.mesh
        self.unknowns = {name: unknowns[name] for name in received(experiment.model, unknowns, rig)}
        for name, unknown in self.unknowns.items():
            if unknown.space is not None and unknown.space.mesh() is not self._mesh:
                raise InputError(
                    f"The field {name} lives on another mesh than an experiment that takes it. "
                    "Use one mesh, or give each experiment a field of its own."
                )
        self._misfits = [misfit_for(data) for data in experiment.measurements]
        self._controls: dict[str, Control] = {}
        self._recorded: Values = {}
        self._is_taped = False

    def run(self, values: Values) -> list[Comparison]:
        functions = {k: v.function(self._mesh, values[k]) for k, v in self.unknowns.items()}
        replayable = (
            self._is_taped and self._suits_the_meshes(values) and self._can_replay(functions)
        )
        if not (replayable and self._replay(functions)):
            self._record(functions)
            self._recorded = {name: values[name].copy() for name in self.unknowns}
        self._comparisons = [misfit.compare(values) for misfit in self._misfits]
        if not all(np.isfinite(c.residuals).all() for c in self._comparisons):
            raise ConvergenceError("A simulated value is not finite. Check the probes and bounds.")
        return self._comparisons

    def _record(self, functions: dict[str, fd.Function]) -> None:
        self._controls, until, self._is_taped = {}, self._experiment.until, False
        controls = {name: Control(function) for name, function in functions.items()}
        self._recording = recording = Recording(
            self._capacity, lambda: [field for misfit in self._misfits for field in misfit.fields]
        )
        with set_working_tape(recording.tape), stop_annotating():  # restores the user's setting
            continue_annotation()
            self._scheme = scheme = built(self._experiment.model, self._mesh, functions)
            if scheme.state.time >= until:
                raise InputError("The model's scheme has already reached `until`. Build a new one.")
            if isinstance(scheme, CycleJumps):  # its curve joins the peaks, so it must end on one
                until = max(until, scheme.next_peak(until))
            scheme.begin()
            for misfit in self._misfits:
                misfit.start(scheme.state, until)
                misfit.observe(scheme.state)
            recording.end_step()
            with scheme.inspector.waiting(give=False):  # these values are only a trial
                for state in scheme.steps(until):
                    for misfit in self._misfits:
                        misfit.observe(state)
                    recording.end_step()
        recording.close()
        used = {v for block in recording.tape.get_blocks() for v in block.get_dependencies()}
        if unused := [name for name, c in controls.items() if c.block_variable not in used]:
            raise InputError(
                f"The simulation does not depend on {unused[0]}. Pass the Function that the model "
                "receives on to the material or condition as it is, without float() or Constant()."
            )
        self._controls, self._limit, self._is_taped = controls, self._stability_limit(), True

    def _capacity(self) -> int:
        """A step keeps about twice its state, with what its solves have found."""
        if self._experiment.snapshots:
            return self._experiment.snapshots
        entries = sum(f.function_space().dim() for f in self._scheme.snapshot()[0].values())
        return max(int(MEMORY * self._mesh.comm.size / (16 * entries)), FEWEST)

    def doubts(self, values: Values) -> list[ResultWarning]:
        """The warnings of a new run at some values. A replay has none, as nothing looks at it."""
        functions = {k: v.function(self._mesh, values[k]) for k, v in self.unknowns.items()}
        with stop_annotating():
            try:
                scheme = built(self._experiment.model, self._mesh, functions)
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
        """Far from where it was taped, a run needs other adaptive meshes and automatic steps.

        Close by it keeps them, so that the search ends on a smooth function.
        """
        if self._scheme.problem.adapt is None and self._scheme.dt is not None:
            return True
        near = (np.allclose(values[k], then, NEAR, atol=0) for k, then in self._recorded.items())
        return not anywhere(self._mesh.comm, not all(near))

    def _can_replay(self, functions: dict[str, fd.Function]) -> bool:
        """A replay keeps the time steps, so an explicit run needs the same stability limit."""
        for name, function in functions.items():
            write(self._controls[name].control, read(function))
        return math.isclose(self._stability_limit(), self._limit, rel_tol=1e-9)

    def _replay(self, functions: dict[str, fd.Function]) -> bool:
        """False if the damage has left the fine cells of an adaptive run."""
        for name, function in functions.items():
            self._controls[name].update(function)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "A replay keeps the meshes", ResultWarning)
            try:
                self._recording.replay()
            except ResultWarning:
                return False
        return True

    def jacobian(self, names: Sequence[str]) -> np.ndarray:
        """The derivatives of all residuals, with a column for each of some scalars."""
        columns = {k: np.concatenate([m.slope(k) for m in self._misfits]) for k in names}
        varied = {self._controls[name]: name for name in names if name in self._controls}
        units = {c: self.unknowns[k].function(self._mesh, np.ones(1)) for c, k in varied.items()}
        for control in self._recording.tangents(units) if units else ():
            columns[varied[control]] += np.concatenate([m.changes() for m in self._misfits])
        return np.column_stack([columns[name] for name in names])

    def gradient(self) -> dict[str, np.ndarray]:
        """The gradient of half the sum of the squared residuals."""
        pairs = [(m, c.residuals) for m, c in zip(self._misfits, self._comparisons, strict=True)]

        def seed() -> None:
            for misfit, residuals in pairs:
                misfit.seed(residuals)

        self._recording.adjoint(self._controls.values(), seed)
        names = {name for misfit in self._misfits for name in rig_unknowns(misfit.data)}
        parts = {name: np.array([sum(r @ m.slope(name) for m, r in pairs)]) for name in names}
        for name, control in self._controls.items():
            if control.adj_value is not None:
                parts[name] = parts.get(name, 0) + read(control.adj_value)
        return parts
