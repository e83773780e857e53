"""The part of the body in which a scalar field has an equation."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from firefrac.errors import InputError
from firefrac.materials.parameters import Expr
from firefrac.problem.loading import Loading
from firefrac.problem.regions import Region


class Extent:
    """The nodes that none of the `regions` touches keep their value."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self._grid = grid = regions[0].grid
        #: Marks those, ghosts included.
        self.outside = ~grid.nodes_of(grid.scalars, np.any([r.cells for r in regions], axis=0))
        self.is_whole = not grid.count(self.outside)

    @cached_property
    def mask(self) -> fd.Function:
        """1 outside."""
        return self._grid.constant_field(self._grid.scalars, self.outside)

    def require_inside(self, loading: Loading, name: str) -> None:
        for condition, place in [] if self.is_whole else loading.contacts:
            if self._grid.count(self.outside[place.nodes(self._grid.scalars)]):
                raise InputError(
                    f"{condition} reaches a region whose material does not list {name!r}. "
                    "Name only the part of the boundary that has the field."
                )

    def held_outside(self, change: Expr) -> ufl.Form:
        """The equation `change` = 0 for the nodes outside."""
        if self.is_whole:
            return ufl.Form([])
        space = self._grid.scalars
        return self.mask * change * fd.TestFunction(space) * self._grid.nodal_measure(space)
