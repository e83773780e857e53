"""Read Exodus II, the format of Cubit and MOOSE: blocks, side sets and node sets."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from firefrac.errors import InputError
from firefrac.meshes.netcdf import NamedArray, read_variables
from firefrac.meshes.raw import Block, Group, NodeSet, RawMesh, check_size
from firefrac.text import decode

#: Leaves out the results, which may be most of a file.
_WANTED = re.compile(
    r"coord[xyz]?|connect\d+|(eb|ns|ss|els|ed|fa|es|fs)_(prop1|names)|qa_records|node_ns\d+"
    r"|(elem|side)_ss\d+|elem_els\d+|n_comm_ids"
)
_TYPES = {
    "TRI": "triangle",
    "QUAD|SHELL([489]|$)": "quad",
    "SHELL[36]": "triangle",
    "TET": "tetra",
    "HEX": "hexahedron",
    "WEDGE": "wedge",
    "PYR": "pyramid",
    "BAR|BEAM|TRUSS|EDGE|ROD|LINE|SHELL2": "line",
    "SPHERE|CIRCLE|POINT|NODE": "vertex",
}
#: The corners of the sides 1, 2, ... of each shape.
_SIDES = {
    "line": ("vertex", [[0], [1]]),
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]),
    "hexahedron": (
        "quad",
        [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    ),
}


def read_exodus(file: Path, encoding: str | None) -> RawMesh:
    """Blocks and sets keep their ids as tags, and their names."""
    variables = read_variables(file, _WANTED, check_size)
    if "coord" not in variables and "coordx" not in variables:
        raise InputError("It has no coordinates, so it is no Exodus mesh. Export it again.")
    if "n_comm_ids" in variables:
        raise InputError(
            "It is one rank's piece of a decomposed mesh. Read the whole mesh, or join the pieces "
            "with SEACAS's epu."
        )

    return _Exodus(variables, encoding).mesh()


class _Exodus:
    def __init__(self, variables: dict[str, NamedArray], encoding: str | None) -> None:
        self._variables, self._encoding = variables, encoding
        axes = [self._array(f"coord{x}") for x in "xyz"]
        axes = [axis for axis in axes if len(axis)] or list(self._array("coord"))
        self._points = np.column_stack(axes).astype(float)
        #: The blocks that have elements and their element types, by their positions in the file.
        self._blocks: dict[int, Block] = {}
        self._types: dict[int, str] = {}
        for k, *_ in self._objects("eb"):
            if len(nodes := self._indices(f"connect{k}")):
                self._types[k] = _element_type(variables[f"connect{k}"])
                self._blocks[k] = Block(_shape(self._types[k]), nodes)

    def mesh(self) -> RawMesh:
        groups = [
            Group(block.dim, tag, name, [block])
            if (block := self._blocks.get(k))
            else Group(0, None, name, [])
            for k, tag, name in self._objects("eb")
        ]
        # The id of a block of edges or points may be that of a set too.
        taken = {tag for prefix in ("ss", "ns") for _, tag, _ in self._objects(prefix)}
        for k, group in enumerate(groups):
            if group.tag in taken and group.dim < max(other.dim for other in groups):
                groups[k] = replace(group, tag=None, name=group.name or f"block_{group.tag}")
        groups += self._side_sets()
        for k, tag, name in self._objects("els"):
            found = [cells for _, cells, _ in self._parts(f"elem_els{k}")]
            groups += _groups(found, None, name, f"elemset_{tag}", -1)
        for prefix in ("ed", "fa", "es", "fs"):
            groups += [Group(0, None, name, []) for *_, name in self._objects(prefix) if name]
        node_sets = [
            NodeSet(tag, name, self._indices(f"node_ns{k}")) for k, tag, name in self._objects("ns")
        ]
        return RawMesh(self._points, list(self._blocks.values()), groups, node_sets)

    def _array(self, name: str) -> np.ndarray:
        return self._variables[name].values if name in self._variables else np.empty(0, dtype=int)

    def _indices(self, name: str) -> np.ndarray:
        return self._array(name).astype(np.int64) - 1

    def _objects(self, prefix: str) -> Iterator[tuple[int, int, str | None]]:
        """Yield the position, id and name of each block or set of one kind."""
        names = [row.tobytes().split(b"\0")[0] for row in self._array(f"{prefix}_names")]
        for k, tag in enumerate(self._array(f"{prefix}_prop1").tolist()):
            name = decode(names[k], self._encoding).strip() if k < len(names) else ""
            yield k + 1, tag, name or None

    def _parts(self, name: str) -> Iterator[tuple[str, Block, np.ndarray]]:
        """Yield, block by block, the type of some elements, those elements, and their mask."""
        elements, start = self._indices(name), 0
        for k, block in self._blocks.items():
            own = (start <= elements) & (elements < start + len(block.nodes))
            if own.any():
                yield self._types[k], Block(block.shape, block.nodes[elements[own] - start]), own
            start += len(block.nodes)
        if ((elements < 0) | (elements >= start)).any():
            raise InputError("A set has an element that is not defined. Export the mesh again.")

    def _side_sets(self) -> Iterator[Group]:
        sets = [
            (tag, name, self._indices(f"side_ss{k}"), list(self._parts(f"elem_ss{k}")))
            for k, tag, name in self._objects("ss")
        ]
        # A shell's sides 1 and 2 are its faces. With three coordinates, a triangle is a shell to
        # Cubit and a plane element to MOOSE; the numbers of its sides usually tell which.
        used = {
            side + 1
            for *_, sides, parts in sets
            for _, cells, own in parts
            if cells.shape == "triangle"
            for side in np.unique(sides[own])
        }
        by_cubit = used == {3} and b"CUBIT" in self._array("qa_records").tobytes().upper()
        triangle_shells = self._points.shape[1] == 3 and (by_cubit or max(used, default=0) > 3)
        dim = max((block.dim for block in self._blocks.values()), default=1)
        for tag, name, sides, parts in sets:
            found = []
            for kind, cells, own in parts:
                shell = "SHELL" in kind or (cells.shape == "triangle" and triangle_shells)
                found += _sides(cells, sides[own] - 2 * (shell and cells.dim == 2))
            yield from _groups(found, tag, name, f"sideset_{tag}", dim - 1)


def _element_type(variable: NamedArray) -> str:
    return variable.element_type.decode(errors="replace").strip("\0 ").upper()


def _shape(element_type: str) -> str:
    for pattern, shape in _TYPES.items():
        if re.match(pattern, element_type):
            return shape
    raise InputError(
        f"It has elements of type {element_type!r}. Mesh it with triangles, quadrilaterals, "
        "tetrahedra or hexahedra."
    )


def _sides(cells: Block, sides: np.ndarray) -> list[Block]:
    """Return one side of each cell. A negative side is a shell's face, and so the cell itself."""
    if cells.shape not in _SIDES:
        return []
    shape, table = _SIDES[cells.shape]
    if sides.max() >= len(table):
        raise InputError(f"A side set has a side that no {cells.shape} has. Export it again.")
    face = sides < 0
    corners = np.take_along_axis(cells.nodes[~face], np.array(table)[sides[~face]], axis=1)
    return [Block(shape, corners), Block(cells.shape, cells.nodes[face])]


def _groups(
    blocks: list[Block], tag: int | None, name: str | None, default: str, usual_dim: int
) -> Iterator[Group]:
    """Yield a group for each dimension. At an unusual one the id may be a block's, so it goes."""
    for dim in {block.dim for block in blocks if len(block.nodes)} or {max(usual_dim, 0)}:
        own = [block for block in blocks if block.dim == dim and len(block.nodes)]
        yield (
            Group(dim, tag, name, own)
            if dim == usual_dim
            else Group(dim, None, name or default, own)
        )
