"""Read Exodus II, the format of Cubit and MOOSE: blocks, side sets and node sets."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from firefrac.errors import InputError
from firefrac.io.meshes.netcdf import Variable, read_variables
from firefrac.io.meshes.raw import Block, Group, NodeSet, RawMesh, check_size
from firefrac.io.text import decode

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

    def array(name: str) -> np.ndarray:
        return variables[name].values if name in variables else np.empty(0, dtype=int)

    def indices(name: str) -> np.ndarray:
        return array(name).astype(np.int64) - 1

    def objects(prefix: str) -> Iterator[tuple[int, int, str | None]]:
        """Yield the position, id and name of each block or set of one kind."""
        names = [row.tobytes().split(b"\0")[0] for row in array(f"{prefix}_names")]
        for k, number in enumerate(array(f"{prefix}_prop1").tolist()):
            name = decode(names[k], encoding).strip() if k < len(names) else ""
            yield k + 1, number, name or None

    axes = array("coord") if "coord" in variables else [array(f"coord{x}") for x in "xyz"]
    points = np.column_stack([axis for axis in axes if len(axis)]).astype(float)
    blocks, types, groups = [], [], []
    for k, number, name in objects("eb"):
        if len(nodes := indices(f"connect{k}")):
            types.append(_element_type(variables[f"connect{k}"]))
            blocks.append(Block(_shape(types[-1]), nodes))
        own = blocks[-1:] if len(nodes) else []
        groups.append(Group(own[0].dim if own else 0, number if own else None, name, own))

    side_sets = [
        (i, name, indices(f"elem_ss{k}"), indices(f"side_ss{k}")) for k, i, name in objects("ss")
    ]
    by_cubit = b"CUBIT" in array("qa_records").tobytes().upper()
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])

    def parts(elements: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each block that has some of the elements, and a mask of those."""
        if len(elements) and not 0 <= elements.min() <= elements.max() < starts[-1]:
            raise InputError("A set has an element that is not defined. Export the mesh again.")
        owners = np.searchsorted(starts, elements, side="right") - 1
        return ((owner, owners == owner) for owner in np.unique(owners))

    # A shell's sides 1 and 2 are its faces. With three coordinates, a triangle is a shell to
    # Cubit and a plane element to MOOSE; the numbers of its sides usually tell which.
    used = {
        side
        for *_, elements, sides in side_sets
        for owner, own in parts(elements)
        if blocks[owner].shape == "triangle"
        for side in np.unique(sides[own])
    }
    triangle_shells = points.shape[1] == 3 and (by_cubit or max(used, default=0) > 2)
    for number, name, elements, sides in side_sets:
        found = []
        for owner, own in parts(elements):
            block = blocks[owner]
            shell = "SHELL" in types[owner] or (block.shape == "triangle" and triangle_shells)
            cells = block.nodes[elements[own] - starts[owner]]
            found += _sides(Block(block.shape, cells), sides[own] - 2 * (shell and block.dim == 2))
        groups += _groups(found, number, name, f"sideset_{number}", max(b.dim for b in blocks) - 1)
    for k, number, name in objects("els"):
        elements = indices(f"elem_els{k}")
        found = [
            Block(blocks[owner].shape, blocks[owner].nodes[elements[own] - starts[owner]])
            for owner, own in parts(elements)
        ]
        groups += _groups(found, None, name, f"elemset_{number}", -1)
    for prefix in ("ed", "fa", "es", "fs"):
        groups += [Group(0, None, name, []) for *_, name in objects(prefix) if name]
    node_sets = [NodeSet(number, name, indices(f"node_ns{k}")) for k, number, name in objects("ns")]
    return RawMesh(points, blocks, groups, node_sets)


def _element_type(variable: Variable) -> str:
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
