"""What is minimised: half the sum of all squared residuals, plus the regularisation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from firefrac.calibration.experiment import Experiment
from firefrac.calibration.misfits import Comparison, rig_unknowns
from firefrac.calibration.simulation import Simulation, Values
from firefrac.calibration.unknowns import ScaledUnknown, Unknown
from firefrac.errors import InputError, ResultWarning


@dataclass(frozen=True, eq=False)
class Trial:
    """The outcome of running every experiment once."""

    z: np.ndarray
    values: Values
    comparisons: list[Comparison]
    residuals: np.ndarray
    penalty: float

    @property
    def objective(self) -> float:
        return float(self.residuals @ self.residuals) / 2 + self.penalty


class Objective:
    """A function of the scaled entries z of the unknowns. Every method is collective.

    A rank's z has all scalars, and the entries of fields that it owns.
    """

    def __init__(self, experiments: Sequence[Experiment], unknowns: Mapping[str, Unknown]) -> None:
        self.unknowns = {name: ScaledUnknown(name, unknown) for name, unknown in unknowns.items()}
        self.scalars = [name for name, v in self.unknowns.items() if v.space is None]
        data = [data for experiment in experiments for data in experiment.measurements]
        #: The unknowns that measurements read.
        self.rig = {name for each in data for name in rig_unknowns(each)}
        if missing := sorted(self.rig.difference(self.scalars)):
            raise InputError(
                f"A MeasuredCurve names {missing[0]!r}, which is no scalar unknown. Add an "
                "ff.Unknown of that name, or give a number."
            )
        self._simulations = [Simulation(e, self.unknowns, self.rig) for e in experiments]
        for name in (name for name in unknowns if name not in self.rig):
            if not any(name in simulation.unknowns for simulation in self._simulations):
                raise InputError(f"No model has an argument {name!r}. Add it, or drop the unknown.")
        scaled = self.unknowns.values()
        self.lower = np.concatenate([v.scaled(v.lower) for v in scaled])
        self.upper = np.concatenate([v.scaled(v.upper) for v in scaled])
        self.weights = np.concatenate([v.weights for v in scaled])
        starts = dict(zip(unknowns, np.cumsum([0, *(len(v.start) for v in scaled)]), strict=False))
        #: Where z has the scalars.
        self.scalar_entries = np.array([starts[name] for name in self.scalars], dtype=int)
        self.comm = experiments[0].mesh.comm
        self._counted = np.ones(len(self.weights))
        self._counted[self.scalar_entries] = self.comm.rank == 0
        self._taped: Trial | None = None
        self._jacobian: tuple[Trial | None, np.ndarray] = (None, np.empty(0))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self.comm.allreduce(float(a @ (self._counted * b)))

    def largest(self, z: np.ndarray) -> float:
        """In magnitude."""
        return self.comm.allreduce(float(np.abs(z).max(initial=0)), MPI.MAX)

    def scaled(self, values: Values) -> np.ndarray:
        parts = [v.scaled(np.clip(values[k], v.lower, v.upper)) for k, v in self.unknowns.items()]
        return np.concatenate(parts)

    def physical(self, z: np.ndarray) -> Values:
        parts = np.split(z, np.cumsum([len(v.start) for v in self.unknowns.values()])[:-1])
        return {v.name: v.physical(p) for v, p in zip(self.unknowns.values(), parts, strict=True)}

    def evaluate(self, z: np.ndarray) -> Trial:
        self._taped, values = None, self.physical(z)
        comparisons = [c for simulation in self._simulations for c in simulation.run(values)]
        residuals = np.concatenate([c.residuals for c in comparisons])
        self._penalties = {name: v.penalty(values[name]) for name, v in self.unknowns.items()}
        penalty = sum(value for value, _ in self._penalties.values())
        self._taped = Trial(z.copy(), values, comparisons, residuals, penalty)
        return self._taped

    def gradient(self, trial: Trial) -> np.ndarray:
        """The objective's gradient, from one adjoint sweep of each experiment."""
        self._return_to(trial)
        parts = {name: gradient for name, (_, gradient) in self._penalties.items()}
        for simulation in self._simulations:
            for name, gradient in simulation.gradient().items():
                parts[name] = parts[name] + gradient
        slopes = {name: v.slope(trial.values[name]) for name, v in self.unknowns.items()}
        return np.concatenate([parts[name] * slopes[name] for name in self.unknowns])

    def jacobian(self, trial: Trial) -> np.ndarray:
        """The residuals' derivatives with respect to the scalars, from a tangent sweep for each."""
        if self._jacobian[0] is not trial:
            self._return_to(trial)
            rows = [simulation.jacobian(self.scalars) for simulation in self._simulations]
            slopes = [self.unknowns[name].slope(trial.values[name]) for name in self.scalars]
            self._jacobian = trial, np.vstack(rows) * np.concatenate(slopes)
        return self._jacobian[1].copy()

    def doubts(self, trial: Trial) -> list[ResultWarning]:
        """The reasons not to believe the experiments' runs at some values."""
        return [w for simulation in self._simulations for w in simulation.doubts(trial.values)]

    def _return_to(self, trial: Trial) -> None:
        if self._taped is not trial:
            self.evaluate(trial.z)
            self._taped = trial
