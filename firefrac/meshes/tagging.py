"""Make groups of the arrays in which a file gives a number to each element."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from firefrac.errors import InputError
from firefrac.meshes.raw import Block, Group

#: The arrays in which meshio and common converters put the tags.
_USUAL = (
    "gmsh:physical",
    "medit:ref",
    "nastran:ref",
    "netgen:index",
    "su2:tag",
    "tetgen:ref",
    "ugrid:ref",
    "avsucd:material",
    "CellEntityIds",
    "physical_region",
    "facet_region",
)
#: Arrays that count cells or pieces.
_BOOKKEEPING = (
    "vtkGhostType",
    "vtkGhostLevels",
    "vtkOriginalCellIds",
    "cell_ids",
    "obj:group_ids",
)
#: FEniCS gives an element without a tag the largest number of its type.
_UNMARKED = 2**31 - 1


class Array(NamedTuple):
    """A named array's values on a block of elements."""

    name: str
    block: Block
    values: np.ndarray


def tagged_groups(
    arrays: Sequence[Array], chosen: Sequence[str], names: Mapping[tuple[int, int], str]
) -> list[Group]:
    """Return a group for each tag. `names` are by dimension and tag."""
    known = list(dict.fromkeys(array.name for array in arrays))
    for name in chosen:
        if name not in known:
            raise InputError(f"It has no cell array {name!r}. It has {known}.")
    members = defaultdict(list)
    for dim in dict.fromkeys(array.block.dim for array in arrays):
        own = [array for array in arrays if array.block.dim == dim]
        wanted = _choose(own, chosen)
        for name, block, values in (array for array in own if array.name in wanted):
            values = np.ravel(values)
            if len(values) != len(block.nodes) or np.any(values != np.round(values)):
                raise InputError(f"The array {name!r} is not one integer a cell. Choose another.")
            if name == "gmsh:physical":
                values = np.where(values == 0, -1, np.abs(values))
            for tag in np.unique(values).tolist():
                if 0 <= tag < _UNMARKED:
                    members[dim, int(tag)].append(Block(block.shape, block.nodes[values == tag]))
    keys = {**members, **names}
    return [Group(*key, names.get(key), members[key]) for key in keys]


def passed_over(arrays: Sequence[Array], chosen: Sequence[str]) -> list[str]:
    """Return the names of the integer arrays that give no tags."""
    return [
        array.name
        for array in arrays
        if array.values.dtype.kind in "iu"
        and array.name not in _choose([a for a in arrays if a.block.dim == array.block.dim], chosen)
    ]


def _choose(arrays: list[Array], chosen: Sequence[str]) -> list[str]:
    """Return the names of the arrays that hold the tags of one dimension."""
    integral = {array.name: array.values.dtype.kind in "iu" for array in arrays}
    if given := [name for name in chosen if name in integral]:
        return given
    integers = [name for name in integral if integral[name] and name not in _BOOKKEEPING]
    usual = [name for name in _USUAL if name in integral]
    if not usual and not integers:
        # FEniCS writes some tags as real numbers.
        values = {name: [a.values.ravel() for a in arrays if a.name == name] for name in integral}
        distinct = {name: np.unique(np.concatenate(parts)) for name, parts in values.items()}
        whole = [
            name
            for name, found in distinct.items()
            if not integral[name] and len(found) < 1000 and found.any() and (found % 1 == 0).all()
        ]
        scalar = all(a.values.size == len(a.block.nodes) for a in arrays if a.name in whole)
        return whole if len(whole) == 1 and scalar else []
    if not usual and len(integers) > 1:
        wish = [*chosen, integers[0]] if chosen else integers[0]
        raise InputError(
            f"Any of the cell arrays {integers} could hold the tags. Choose one, as in "
            f"tags={wish!r}."
        )
    return (usual + integers)[:1]
