"""Runs the checks now and then, and turns what they find into warnings, each kind once."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from firefrac.assembly.fields import anywhere, read_local, write
from firefrac.assembly.nodes import node_count
from firefrac.checks.corners import polygon_corner
from firefrac.checks.crushing import Crushing
from firefrac.checks.energy import Accounts, Row
from firefrac.checks.loose import loose_piece
from firefrac.checks.peaks import missed_peak
from firefrac.checks.ploughing import ploughing
from firefrac.checks.resolution import coarse_cells
from firefrac.checks.scene import Finding, Scene
from firefrac.checks.slits import Slits
from firefrac.errors import Collapse, ResultWarning
from firefrac.logs import log_stage
from firefrac.parallel import give_warning
from firefrac.problem.problem import Problem
from firefrac.problem.variables import Fields

#: The kinds that judge a run as a whole, and so may no longer hold once it has gone on.
_AT_THE_END = ("slit tip", "numerical energy", "remeshing", "collapse")
#: Pieces are counted at one in so many of the looks that find new cracks, and at the end.
_PIECES_EVERY = 4


class Inspector:
    """Looks at a run once in `every` steps. It is collective, and all ranks get the same."""

    def __init__(
        self,
        problem: Problem,
        fields: Fields,
        load: fd.Function,
        row: Callable[[], Row],
        has_inertia: bool,
        every: int,
        steered: bool = False,
    ) -> None:
        self.problem, self.row, self._steered = problem, row, steered
        #: Makes another one for the same fields, which has seen nothing yet.
        self.blank: Callable[[], Inspector] = partial(
            Inspector, problem, fields, load, row, has_inertia, every, steered
        )
        #: How its messages start.
        self.prefix = ""
        self._scene, self._has_inertia = Scene(problem, fields, load), has_inertia
        self._every, self._crushing = every, Crushing(self._scene)
        self._found: dict[str, ResultWarning] = {}
        self._given: set[str] = set()
        self._waiting = False
        #: Whether the steps under way are only a trial, whose warnings nobody is to get.
        self.is_trial = False
        self.start()

    @property
    def warnings(self) -> list[ResultWarning]:
        return list(self._found.values())

    def start(self) -> None:
        """Take the present state for the run's first."""
        scene = self._scene
        scene.start = scene.damage.copy()
        self._seen = np.zeros(len(scene.start), dtype=bool)
        self._crushing.start()
        self._accounts, self._slits = Accounts(self.row(), lambda: scene.stiffness), Slits(scene)
        self._growths, self._latest = 0, (np.nan, False)

    def succeed(self, other: "Inspector") -> None:
        """Give warnings when `other` would have, and none twice."""
        self._given, self._waiting, self.is_trial = other._given, other._waiting, other.is_trial

    def take_over(self, other: "Inspector", prolongation: Any) -> None:
        """Go on from the inspector of a coarser mesh."""
        scene = self._scene
        for name in ("_found", "_growths", "_accounts"):
            setattr(self, name, getattr(other, name))
        self._accounts.stiffness = lambda: scene.stiffness
        nodal, owned = fd.Function(scene.grid.scalars), node_count(other._scene.grid.scalars)
        how = prolongation.values(other._scene.grid.scalars, scene.grid.scalars)

        def carried(values: np.ndarray) -> np.ndarray:
            write(nodal, how.apply(values[:owned].astype(float)))
            return read_local(nodal).copy()

        scene.start, self._seen = carried(other._scene.start), carried(other._seen) == 1
        self._crushing.start()
        self._slits.take_over(other._slits, prolongation)

    def resume(self) -> None:
        """Go on from a state that was read from a file, and whose past was judged at the time."""
        self._crushing.start()
        self._accounts.excused = self.row()["imbalance"]

    def recall(self, earlier: Iterable[ResultWarning]) -> None:
        """Take up the warnings that a run had when it was saved."""
        self._found |= {w.kind: w for w in earlier if w.kind not in _AT_THE_END}

    def excuse(self, energy: float) -> None:
        """Expect an imbalance, since the user has changed the energy between two steps."""
        self._accounts.excused += energy

    def stepped(self, start: float, end: float, mean_loads: bool) -> None:
        """Take note of a step. With `mean_loads` it has felt the loads at its middle alone."""
        if waves := self._scene.problem.waves:
            self._check("missed peaks", end, missed_peak, waves, start, end)
            if mean_loads:
                loads, half = self._scene.problem.loading.waves(supports=False), (end - start) / 2
                self._check("missed peaks", end, missed_peak, loads, start + half, end + half)
            self._accounts.take_up(self.row())  # the looks may all fall on troughs

    def after_step(self, number: int, time: float, last: bool) -> None:
        with log_stage("checks"):
            if last or number % self._every == 0:
                self.look(time, last)
            elif self._scene.problem.has_damage and number % max(self._every // 10, 1) == 0:
                self._glance(time)

    def after_replayed_step(self, number: int, time: float, last: bool) -> None:
        """A replay has the same times, so it can miss no other peaks."""
        self._accounts.take_up(self.row())
        self.after_step(number, time, last)

    def has_ended_at(self, time: float) -> bool:
        return self._latest == (time, True)

    def _glance(self, time: float) -> None:
        """The cheap checks, whose evidence passes."""
        self._check("crushing", time, self._crushing)
        self._check("corner", time, polygon_corner, self._scene)
        self._slits.watch(time)

    @no_annotations
    def look(self, time: float, final: bool) -> None:
        """Judge what has happened since the last look and, if it is `final`, the whole run."""
        if self._latest in ((time, True), (time, final)):
            return
        self._latest, scene, row = (time, final), self._scene, self.row()
        grows = False
        if scene.problem.has_damage:
            fresh = scene.cracked & ~self._seen
            if grows := anywhere(scene.comm, fresh.any()):
                self._seen |= fresh
                self._growths += 1
                self._check("coarse cells", time, coarse_cells, scene, fresh)
            self._glance(time)
        if not self._has_inertia and (final or (grows and self._growths % _PIECES_EVERY == 0)):
            self._check("loose piece", time, loose_piece, scene, self._steered)
        self._check("ploughing", time, ploughing, scene)
        self._check("imbalance", time, self._accounts.imbalance, row)
        if final:
            self._found = {k: w for k, w in self._found.items() if k not in _AT_THE_END}
            self._check("slit tip", self._slits.time, self._slits.judge)
            cycles = min((time / wave.period for wave in scene.problem.waves), default=0.0)
            facts = (row, self._growths > 0, self._has_inertia, cycles)
            self._check("numerical energy", time, self._accounts.numerical, *facts)
            self._check("remeshing", time, self._accounts.remeshing, *facts[:2])
        self._give()

    def collapsed(self, error: Collapse, time: float) -> None:
        self.look(time, final=True)
        message = f"{error} Seen{_at(error.place)}."
        self._found["collapse"] = ResultWarning(
            message, kind="collapse", time=time, place=error.place
        )
        self._give()

    def _check(
        self, kind: str, time: float, check: Callable[..., Finding | None], *data: Any
    ) -> None:
        if kind not in self._found and (finding := check(*data)):
            message = f"{finding.fault}. Seen{_at(finding.place)} at t = {time:g}. {finding.remedy}"
            self._found[kind] = ResultWarning(
                self.prefix + message, kind=kind, time=time, place=finding.place
            )

    @contextmanager
    def waiting(self, give: bool = True) -> Iterator[None]:
        """Keep the warnings back until the block has ended, as a filter may make them errors."""
        self._waiting, self.is_trial = True, not give
        try:
            yield
        finally:
            self._waiting = self.is_trial = False
        if give:
            self._give()

    def _give(self) -> None:
        for warning in [] if self._waiting else self.warnings:
            if warning.kind not in self._given:
                self._given.add(warning.kind)
                give_warning(warning, self._scene.comm)


def _at(place: Any) -> str:
    if place is None:
        return " in the body as a whole"
    return f" near ({', '.join(f'{x:.4g}' for x in place)})"
