"""A mesh as a file states it: what every reader returns."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from firefrac.errors import InputError
from firefrac.problem import memory

#: The most elements of a mesh. One rank reads them all, at about 1 kB each.
MAX_ELEMENTS = min(200_000_000, memory.on_one_rank())
#: How deep files may include each other, and how many includes there may be in all.
MAX_NESTING, MAX_INCLUDES = 100, 10_000

ONLY_CORNERS = (
    "the cells are of second or higher order. Only their corners are kept, so curved edges are "
    "straight until they are refined."
)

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
    """Elements of one dimension with a name, a tag or both. A tag is the file's own id."""

    dim: int
    tag: int | None
    name: str | None
    blocks: list[Block]


@dataclass(frozen=True)
class NodeSet:
    """Indices of points with a name, a tag or both."""

    tag: int | None
    name: str | None
    nodes: np.ndarray


@dataclass(frozen=True)
class Link:
    """A constraint or a spring, with the points that it connects if those are known."""

    name: str
    nodes: np.ndarray | None


@dataclass(frozen=True)
class RawMesh:
    """Points, elements of any dimension (repeats allowed), groups and sets of nodes."""

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group]
    node_sets: list[NodeSet] = field(default_factory=list)
    #: Whether the file says that it is the section of a body of revolution.
    axisymmetric: bool = False
    links: list[Link] = field(default_factory=list)
    #: Whether its lines may carry load, and do not only mark a place.
    has_bars: bool = False
    #: Whether it is in one of Gmsh's own formats.
    is_of_gmsh: bool = False
    #: For edges on the curves of a geometry, the points of their two ends and their middle.
    arcs: np.ndarray = field(default_factory=lambda: np.empty((0, 3, 3)))

    def for_gmsh(self, advice: str) -> str:
        """The end of a message, if it is about a file of Gmsh."""
        return f" {advice}" if self.is_of_gmsh else ""

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


def check_size(count: float, what: str = "elements") -> None:
    """Refuse a mesh before memory is spent on it."""
    if count > MAX_ELEMENTS:
        raise InputError(
            f"It asks for {count:.1e} {what}, and the limit is {MAX_ELEMENTS:.0e}. Check its "
            "sizes and units, or use ff.refine_mesh on a coarser mesh."
        )


def check_count(what: str, stated: int, found: int) -> None:
    """Refuse a file that has not what it announces."""
    if found != stated:
        raise InputError(
            f"It should have {stated} {what} but has {found}, so it may be cut short. Export the "
            "mesh again."
        )


def is_flat(points: np.ndarray) -> bool:
    """Tell whether points lie in a plane of constant z."""
    extent = np.ptp(points, axis=0)
    return len(extent) < 3 or bool(extent[2] <= 1e-6 * extent.max())


def remark(source: object, text: str) -> None:
    """Warn about a file."""
    warnings.warn(f"{source}: {text}", stacklevel=3)
