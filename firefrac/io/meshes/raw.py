"""A mesh as a file states it: what every reader returns."""

from dataclasses import dataclass, field

import numpy as np

#: The dimension and the number of corners of each element shape.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass(frozen=True)
class Block:
    """Elements of one shape. Each row indexes the points, corners first."""

    shape: str
    nodes: np.ndarray

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass(frozen=True)
class Group:
    """Elements of one dimension with a name, a tag or both."""

    dim: int
    tag: int | None
    name: str | None
    blocks: list[Block]


@dataclass(frozen=True)
class RawMesh:
    """Points, elements of any dimension (repeats allowed), groups and named sets of nodes."""

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group]
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
