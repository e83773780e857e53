"""Assembling again only around the nodes at which a field, such as the damage, is not zero."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import Field, Watch, read_local
from firefrac.assembly.nodes import cell_nodes

#: Rings of cells that the patch has to spare. More rings mean fewer new patches.
MARGIN = 3


@dataclass(frozen=True)
class Confined:
    """Says that some `fields` hardly matter on the cells where `marker` is zero."""

    marker: fd.Function
    fields: Sequence[Field]


class Patch:
    """The `cells` near the marker. The sum over the rest depends on the `others` of the inputs."""

    def __init__(self, confined: Confined, inputs: Sequence[Field]) -> None:
        self._marker, free = confined.marker, {confined.marker, *confined.fields}
        self.others = [f for f in dict.fromkeys(inputs) if f not in free]
        self._watch = Watch(self.others, self._marker.comm)
        self._outside: np.ndarray | None = None

    def follow(self) -> bool:
        """Take up the present values, and tell whether this rank's sum over the rest is new."""
        marked = read_local(self._marker) != 0
        if not (self._watch.changed() or self._outside is None or (marked & self._outside).any()):
            return False
        nodes = cell_nodes(self._marker.function_space())
        for _ in range(1 + MARGIN):
            self.cells = np.logical_or.reduce([marked[column] for column in nodes.T])
            marked[nodes[self.cells]] = True
        self._outside = np.zeros_like(marked)
        self._outside[nodes[~self.cells]] = True
        return True

    def assemble(self, values: np.ndarray, add: Callable[[np.ndarray], None]) -> None:
        """Fill `values`, given what adds the marked cells to them."""
        if self.follow():
            values.fill(0.0)
            add(~self.cells)
            self._far = values.copy()
        else:
            values[:] = self._far
        add(self.cells)
