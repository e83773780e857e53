"""What a check looks at: the mesh and the fields as NumPy arrays, and what it reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import anywhere, read_local
from firefrac.assembly.nodes import cell_nodes
from firefrac.problem.conditions import Absorbing, Action
from firefrac.problem.problem import Problem
from firefrac.problem.regions import crack_lengths
from firefrac.problem.summary import axial_modulus
from firefrac.problem.variables import Fields

#: A node is cracked once its damage has grown by this much.
CRACKED = 0.5


@dataclass(frozen=True)
class Finding:
    """What is wrong, what to do about it, and where it is if one point is to blame."""

    fault: str
    remedy: str
    place: Sequence[float] | None = None


class Scene:
    """Nodes are those of the damage, ghosts included. Cells are those that this rank owns.

    Reading the ghosts is collective, and so is everything here.
    """

    def __init__(self, problem: Problem, fields: Fields, load: fd.Function) -> None:
        self.problem, self.grid, self.comm = problem, problem.grid, problem.grid.comm
        self.fields, self.load = fields, load
        #: The nodes of each cell.
        self.nodes = cell_nodes(self.grid.scalars)
        self._damage = read_local(fields.damage)
        self.start = self.damage.copy()

    @property
    def damage(self) -> np.ndarray:
        return self._damage if self.comm.size == 1 else read_local(self.fields.damage)

    @property
    def cracked(self) -> np.ndarray:
        return self.damage >= self.start + CRACKED

    def cells_at(self, nodes: np.ndarray) -> np.ndarray:
        """The cells that have one of the marked nodes."""
        return np.flatnonzero(np.logical_or.reduce([nodes[column] for column in self.nodes.T]))

    @cached_property
    def lengths(self) -> np.ndarray:
        """ℓ in each cell; NaN where the material has none."""
        return crack_lengths(self.problem.regions)

    @cached_property
    def contacts(self) -> list[tuple[Action, np.ndarray, bool]]:
        """Each support and traction, the cells that touch it, and whether it covers no facet."""
        contacts: list[tuple[Action, np.ndarray, bool]] = []
        for condition, place in self.problem.loading.contacts:
            if isinstance(condition, Absorbing):
                continue
            nodes = np.zeros(len(self.start), dtype=bool)
            nodes[place.nodes(self.grid.scalars)] = True
            counts = np.zeros(len(self.nodes), dtype=np.int8)
            cells = self.cells_at(nodes)
            counts[cells] = nodes[self.nodes[cells]].sum(axis=1)
            sharp = not anywhere(self.comm, (counts >= self.grid.dimension).any())
            contacts.append((condition, counts > 0, sharp))
        return contacts

    @cached_property
    def stiffness(self) -> float:
        """The energy of the whole body, were its strain 1."""
        girth, volumes = self.grid.girth(), self.grid.volumes
        local = [
            r.values(r.thickness * girth * axial_modulus(r.model)) @ volumes[r.cells] / 2
            for r in self.problem.regions
        ]
        return float(self.comm.allreduce(sum(local)))

    def centres(self, cells: np.ndarray) -> np.ndarray:
        return self.grid.vertices[self.nodes[cells]].mean(axis=1)

    def strains(self, cells: np.ndarray, displacement: fd.Function) -> np.ndarray:
        """The mean strain in some cells; Green's, if the problem's is."""
        nodes = cell_nodes(self.grid.displacements)[cells]
        slopes = fitted_slopes(self.grid.local_positions[nodes], read_local(displacement)[nodes])
        transposed = slopes.swapaxes(1, 2)
        return (slopes + transposed + self.problem.finite * slopes @ transposed) / 2

    def free_strains(self) -> np.ndarray:
        """The expansion of each cell."""
        strains = np.zeros(len(self.nodes))
        for region in self.problem.at(self.fields).regions:
            strains[region.cells] = region.values(region.model.free_strain)
        return strains

    def worst(self, scores: np.ndarray, rows: np.ndarray) -> tuple[float, list[float]] | None:
        """The highest score on any rank, and its row; None if there is no score."""
        own = [(float(scores.max()), rows[scores.argmax()].tolist())] if len(scores) else []
        return max(self.comm.allreduce(own), default=None)


def fitted_slopes(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each cell, the slopes [direction, component] of the linear fit to its nodes' values."""
    arms = (points - points.mean(axis=1, keepdims=True)).swapaxes(1, 2)
    return np.linalg.solve(arms @ arms.swapaxes(1, 2), arms @ values)
