"""Damage that a support or a load does by pressing on the body, or by acting on a single point."""

from functools import cached_property

import numpy as np

from firefrac.assembly.fields import anywhere
from firefrac.assembly.nodes import node_count
from firefrac.checks.scene import CRACKED, Finding, Scene
from firefrac.problem.conditions import Action

#: A strain is a compression if its trace is below minus this share of its norm.
SQUEEZE = 0.1
#: The surroundings of a spot, in ℓ or cells. A crack's trail is looked for up to twice as far.
REACH = 3.0


class Crushing:
    """A crack that only arrives at a support opens there and has a trail, so it passes.

    It must be called often, to see the strain that does the damage and not a later rebound.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self.start()

    def start(self) -> None:
        """Leave alone what has cracked so far."""
        self._limits: np.ndarray | None = None
        self._before = self._scene.cracked

    @cached_property
    def _near(self) -> np.ndarray:
        """The nodes of those cells."""
        nodes = [self._scene.nodes[cells].ravel() for _, cells, _ in self._scene.contacts]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *nodes]))

    def __call__(self) -> Finding | None:
        scene = self._scene
        if self._limits is None:
            near = self._near
            self._limits = np.where(self._before[near], np.inf, scene.start[near] + CRACKED)
        passed = scene.damage[self._near] >= self._limits
        if not anywhere(scene.comm, passed.any()):
            return None
        fresh = np.zeros(len(scene.start), dtype=bool)
        fresh[self._near[passed]], self._limits[passed] = True, np.inf
        cracking = scene.cells_at(fresh)
        touched = [(c, cracking[near[cracking]], sharp) for c, near, sharp in self._scene.contacts]
        counts = scene.comm.allreduce(np.array([len(cells) for _, cells, _ in touched], dtype=int))
        for (condition, cells, sharp), count in zip(touched, counts, strict=True):
            if count and (finding := self._judge(condition, cells, sharp)):
                return finding
        return None

    def _most_strained(self, cells: np.ndarray) -> tuple[bool, float, list[float]]:
        """Of some cells: whether that one is compressed, its ℓ or its size, and its place."""
        scene = self._scene
        strains = scene.strains(cells, scene.fields.displacement)
        strains -= scene.free_strains()[cells, None, None] * np.eye(scene.grid.dimension)
        sizes = np.fmax(scene.lengths[cells], scene.grid.sizes[cells])
        rows = np.column_stack([np.trace(strains, axis1=1, axis2=2), sizes, scene.centres(cells)])
        worst = scene.worst(np.linalg.norm(strains, axis=(1, 2)), rows)
        assert worst is not None
        norm, (trace, size, *place) = worst
        return trace < -SQUEEZE * norm, size, place

    def _judge(self, condition: Action, cells: np.ndarray, sharp: bool) -> Finding | None:
        scene, grid = self._scene, self._scene.grid
        cracked = scene.cracked
        if grid.count(cracked[: node_count(grid.scalars)]) > 0.9 * grid.scalars.dim():
            return None  # a uniform test
        pressed, size, place = self._most_strained(cells)
        distances = np.linalg.norm(grid.vertices - place, axis=1) / size
        around = np.union1d(cells, scene.cells_at(cracked & (distances < REACH)))
        crushed = pressed and self._most_strained(around)[0]
        trail = grid.count(cracked & (distances > REACH) & (distances < 2 * REACH))
        if not (crushed or (sharp and not trail)):
            return None
        name = type(condition).__name__ if callable(condition.where) else condition
        return Finding(
            f"The material is {'crushed' if pressed else 'torn out or crushed'} at the support "
            f"or load {name}. The force is then limited by that spot and its cells, and not by a "
            "crack",
            "Spread the force over a wider patch, keep the material around it whole with Intact "
            "or a region without a crack, or use a split that spares compression.",
            place,
        )
