"""Finds the cells that are too coarse for the damage that is in them, or is about to be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NoReturn

import firedrake as fd
import numpy as np
import ufl

from firefrac.adaptation.accuracy import Accuracy
from firefrac.adaptation.layers import unresolved
from firefrac.adaptation.profiles import Steepness
from firefrac.assembly.fields import anywhere, read, read_local, write
from firefrac.assembly.nodes import cell_nodes, mean_over_cells
from firefrac.assembly.vectors import assembly
from firefrac.errors import ResultWarning
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.materials.tensors import TINY
from firefrac.meshes.bisection import sizes
from firefrac.parallel import give_warning
from firefrac.problem.adaptive import wanted_sizes
from firefrac.problem.problem import Problem
from firefrac.problem.signals import Clock
from firefrac.problem.summary import wave_speed
from firefrac.problem.variables import Fields
from firefrac.program.stages import Stage

#: A cell must be fine once it has this damage, or once its drive is this share of the resistance.
DAMAGE, DRIVE = 0.15, 0.8
#: A large cell can hide a peak, so its drive times its size must stay below this many lengths ℓ.
HIDDEN = 1.0
#: A peak shows as a scatter among the drives around it. At most this multiple of that counts.
SCATTER = 4.0
#: The damage at which the drive is measured besides 0, since AT2 has no resistance there.
PROBE = 0.2
#: A replay has the meshes that it was given, and warns only at this multiple of the limits.
LENIENCE = 2.0
#: Below this drive everywhere, the strains may be rounding errors, and need no accuracy.
UNLOADED = 1e-11
#: A step that makes this share of the displacement has a load that earlier ones say little about.
NEW = 0.55
#: The first iterates of a step may be far from anything that it ends with.
SETTLING = 4


@dataclass(frozen=True)
class Survey:
    """For each owned cell: its highest damage, its drive over its resistance, and its size."""

    damage: np.ndarray
    drive: np.ndarray
    #: The part of the drive that may be the foot of a peak.
    uneven: np.ndarray
    sizes: np.ndarray
    #: The most that the damage has grown in the present step.
    growth: np.ndarray
    #: The size that damage needs, and its length ℓ. NaN where there can be none.
    wanted: np.ndarray
    lengths: np.ndarray
    #: The nodal damage, ghosts included.
    nodal: np.ndarray
    #: The sizes that an accurate elastic field needs, and whether that calls for a new mesh now.
    accurate: np.ndarray
    inaccurate: bool
    #: False in the middle of a jump, whose overloads will have passed by the end of the step.
    settled: bool

    @property
    def coarse(self) -> np.ndarray:
        return self.sizes > self.wanted * (1 + 1e-6)

    def damaging(self, share: float = 1.0) -> np.ndarray:
        """The cells that have reached some share of the limits for a fine cell."""
        return (self.damage > share * DAMAGE) | (self.settled & (self.drive > share * DRIVE))

    def hiding(self, share: float = 1.0) -> np.ndarray:
        return self.settled & (self.uneven * self.sizes > share * HIDDEN * self.lengths)

    def calls(self, share: float = 1.0) -> bool:
        """Whether this rank needs a finer mesh."""
        overtaken = self.coarse & (self.damaging(share) | self.hiding(share))
        return self.inaccurate or bool(overtaken.any())


class Outrun(Exception):
    """A step must be taken again on a finer mesh. It is raised on all ranks, and is not cut."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey


class Lookout(Stage):
    """The last stage of a step on an adaptive mesh. `problem` reads the state from the `fields`.

    It calls `keep` before it breaks off a step whose fields are worth starting from again. Only a
    scheme with inertia gives its `clock`.
    """

    def __init__(
        self,
        problem: Problem,
        fields: Fields,
        old: Fields,
        clock: Clock | None,
        keep: Callable[[], None],
    ) -> None:
        assert problem.adapt is not None
        self._keep, self._displacements = keep, (fields.displacement, old.displacement)
        self._grid, self._damage, self._before = problem.grid, fields.damage, old.damage
        grid, test = problem.grid, fd.TestFunction(problem.grid.cells)
        self._nodes = cell_nodes(grid.scalars)
        self._wanted, self._lengths = wanted_sizes(problem.adapt, problem.regions)
        self._wanted[~read_local(problem.bounds.upper)[self._nodes].any(axis=1)] = np.nan
        self._sizes = sizes(grid.corners)
        coarse = self._sizes > self._wanted * (1 + 1e-6)
        self._exposed = np.flatnonzero(grid.nodes_of(grid.scalars, coarse)[: len(read(old.damage))])
        limits = np.minimum(DRIVE, HIDDEN * self._lengths / self._sizes)
        self._limits = np.where(coarse, limits * grid.volumes, np.inf)
        cracked = [region for region in problem.regions if region.model.crack]

        def drive(model: Model, strain: Expr | None = None) -> Expr:
            return _drive(model, fields, strain)

        forms = [r.integrand(drive(r.model)) * test * r.measure() for r in cracked]
        self._drives = assembly(sum(forms, ufl.Form([])))
        self._accuracy = cache(partial(Accuracy, problem, fields, clock is not None))
        carried = [variable.name for variable in problem.variables if variable.transport]
        self._profiles = [Steepness(problem, fields, name, drive) for name in carried]
        self._clock, self._crossing = clock, _crossing_time(problem) if clock else 0.0
        self._first_step: float | None = None
        self._finest = grid.extremes(self._wanted[np.isfinite(self._wanted)])[0]
        self._thorough, self._replay, self._warned = True, False, False
        #: Whether an iteration goes on in coarse cells until it is told to `break_off`.
        self.is_patient = False
        self._problem, self._due = problem, list[Survey]()

    def expect(self, thorough: bool, replay: bool) -> None:
        """Before a step. Only a `thorough` look is at the drive, which costs an assembly."""
        self._thorough, self._replay = thorough, replay

    def survey(self, settled: bool = True) -> Survey:
        grid, nodal = self._grid, read_local(self._damage).copy()
        drive = np.where(np.isnan(self._wanted), 0.0, self._drives()[0] / grid.volumes)
        highest, growth = (
            np.maximum.reduce([values[column] for column in self._nodes.T])
            for values in (nodal, nodal - read_local(self._before))
        )
        floor = np.where(np.isnan(self._wanted), self._finest, self._wanted)
        inaccurate, factors = False, np.ones(len(floor))
        if settled and not self._replay:
            loaded = self._judges_strain() and grid.count(drive > UNLOADED)
            estimates: list[Accuracy | Steepness] = [self._accuracy()] if loaded else []
            for estimate in [*estimates, *self._profiles]:
                calls, own = estimate.shrinkage(self._sizes > floor * (1 + 1e-6))
                inaccurate, factors = inaccurate or calls, np.minimum(factors, own)
        accurate = np.maximum(factors * self._sizes, floor)
        return Survey(
            highest, drive, self._uneven(drive), self._sizes, growth, self._wanted, self._lengths,
            nodal, accurate, inaccurate, settled,
        )  # fmt: skip

    def _uneven(self, drive: np.ndarray) -> np.ndarray:
        """All of it with inertia, since the elastic error is then seldom judged."""
        grid = self._grid
        is_near = drive * self._sizes > HIDDEN * self._lengths / 2
        if self._clock or not anywhere(grid.comm, is_near.any()):
            return drive
        mean, square = mean_over_cells(grid.scalars, drive[:, None, None] ** [1, 2]).T
        write(scatter := fd.Function(grid.scalars), np.sqrt(np.maximum(square - mean**2, 0)))
        seen = SCATTER * read_local(scatter)[self._nodes].max(axis=1, initial=0.0)
        return np.where(self._unresolved, drive, np.minimum(drive, seen))

    def forward(self) -> None:
        if self.is_due:
            self.break_off()
        share = LENIENCE if self._replay else 1.0
        if self._clock and self._first_step is None:
            self._first_step = float(self._clock.start)
        is_due = self._judges_strain() or (self._thorough and self._may_call())
        if not (self._is_exposed(share) or is_due):
            return
        survey = self.survey()
        if not anywhere(self._grid.comm, survey.calls(share)):
            return
        if not self._replay:
            self._keep()
            raise Outrun(survey)
        if not self._warned:
            self._warned = True
            message = (
                "A replay keeps the meshes of the run that was taped, and with these parameters "
                "the damage leaves their fine cells. Tape a new run."
            )
            give_warning(ResultWarning(message, kind="coarse cells"), self._grid.comm)

    def watch(self, iteration: int, equilibrate: Callable[[], None]) -> None:
        """Break off an iteration whose crack has reached the coarse cells.

        Under a new load the accuracy is judged before the damage moves, too. Afterwards a crack
        that too stiff a mesh has let jump would have unloaded the body, and so hidden the cause.
        """
        if iteration == 0:
            self._due.clear()
            if self._is_new_load():
                equilibrate()
                if (survey := self.survey()).inaccurate:
                    raise Outrun(replace(survey, settled=False))
        if iteration >= SETTLING and not (self._replay or self.is_due) and self._is_exposed(1.0):
            self._keep()
            self._due.append(self.survey(settled=False))
            if not self.is_patient:
                self.break_off()

    @property
    def is_due(self) -> bool:
        """Whether the iteration under way has reached the coarse cells."""
        return bool(self._due)

    def break_off(self) -> NoReturn:
        """Go back to where it reached them, since coarse cells have steered it from there on."""
        raise Outrun(self._due.pop())

    def vet_collapse(self, forget: Callable[[], None]) -> None:
        """Refine the damaged cells that may hide what would stop the crack, and start afresh."""
        if self._replay:
            return
        damaged = read_local(self._damage)[self._nodes].max(axis=1, initial=0.0) > DAMAGE
        doubtful = damaged & np.isfinite(self._limits) & self._unresolved
        if anywhere(self._grid.comm, doubtful.any()):
            survey, none = self.survey(settled=False), np.zeros(len(doubtful))
            forget()
            raise Outrun(replace(survey, damage=1.0 * doubtful, drive=none, growth=none))

    @cached_property
    def _unresolved(self) -> np.ndarray:
        return unresolved(self._problem)

    def _judges_strain(self) -> bool:
        """With inertia, only once in the time that a wave takes to cross the body.

        More often, it would follow every front and leave fine cells everywhere. And the strain
        that a step has inherited from coarser cells says nothing about the present ones.
        """
        if self._clock is None:
            return True
        start, step = float(self._clock.start), float(self._clock.step)
        crossed = (start + step) // self._crossing > start // self._crossing
        return crossed and start != self._first_step

    def _is_new_load(self) -> bool:
        if self._clock:
            return False
        u, u0 = map(read, self._displacements)
        parts = u, u - u0, read(self._damage) - read(self._before)
        size, change, growth = (self._grid.extremes(np.abs(part))[1] for part in parts)
        return change > NEW * size and not growth

    def _may_call(self) -> bool:
        """Saves most of a survey's cost, which counts beside an explicit step."""
        if self._profiles:
            return True
        return anywhere(self._grid.comm, (self._drives()[0] > self._limits).any())

    def _is_exposed(self, share: float) -> bool:
        highest = read(self._damage)[self._exposed].max(initial=0.0)
        return anywhere(self._grid.comm, highest > share * DAMAGE)


def _crossing_time(problem: Problem) -> float:
    speeds = [r.at(r.initial).values(wave_speed(r.model)) for r in problem.regions]
    return problem.grid.extent / problem.grid.extremes(np.concatenate(speeds))[1]


def _drive(model: Model, fields: Fields, strain: Expr | None) -> Expr:
    """The energy that a little uniform damage would release, over what it would take.

    That is at the elastic strain of the `fields`, unless another is given.
    """
    assert model.crack is not None
    if strain is None:
        strain = model.elastic_strain(fields.displacement, fields.plastic)
    past = model.uniform_past(model.mechanical_strain(fields.displacement), strain, fields.damage)
    threshold, step = model.crack.resistance(past), 1e-3
    releases, costs = [], []
    for start in (0.0, PROBE):
        a, b = ufl.as_ufl(start), ufl.as_ufl(start + step)
        releases.append(model.driving_energy(strain, a) - model.driving_energy(strain, b))
        costs.append(
            model.uniform_damage_energy(strain, b) - model.uniform_damage_energy(strain, a)
        )
    return ufl.max_value(*releases) / ufl.max_value(ufl.max_value(*costs) + step * threshold, TINY)
