"""Read the formats that meshio knows, with the tags and sets that it finds."""

import contextlib
import io
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from firefrac.errors import InputError
from firefrac.meshes.raw import SHAPES, Block, Group, NodeSet, RawMesh
from firefrac.meshes.tagging import Array, tagged_groups

_LAGRANGE = {
    "CURVE": "line",
    "TRIANGLE": "triangle",
    "QUADRILATERAL": "quad",
    "TETRAHEDRON": "tetra",
    "HEXAHEDRON": "hexahedron",
}


def load(file: Path, file_format: str | None = None) -> Any:
    """Return meshio's mesh of a file."""
    import meshio

    return quietly(lambda: meshio.read(file, file_format))


def quietly(read: Callable[[], Any]) -> Any:
    """Call one of meshio's readers. On a bad file it prints the cause and exits, or raises."""
    output = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(output),
            contextlib.redirect_stderr(output),
            np.errstate(all="ignore"),
        ):
            return read()
    except ImportError as error:
        raise InputError(f"This format needs another package: pip install {error.name}") from error
    except (Exception, SystemExit) as error:
        cause = output.getvalue() if isinstance(error, SystemExit) else repr(error)
        raise InputError(
            f"meshio cannot read it ({' '.join(cause.split())}). Check that it is complete and "
            "has the right extension, or save it as Gmsh .msh or Abaqus .inp."
        ) from error


def blocks_of(mesh: Any) -> list[Block]:
    blocks = [Block(_shape(cells.type), np.asarray(cells.data, np.int64)) for cells in mesh.cells]
    if any(block.nodes.shape[-1] < SHAPES[block.shape][1] for block in blocks if len(block.nodes)):
        raise InputError("An element has too few nodes. Export the mesh again.")
    return blocks


def arrays_of(mesh: Any, blocks: list[Block]) -> list[Array]:
    return [
        Array(name, block, np.asarray(values))
        for name, data in mesh.cell_data.items()
        for block, values in zip(blocks, data, strict=True)
    ]


def names_of(mesh: Any) -> dict[tuple[int, int], str]:
    """Return the name of each dimension and tag, which meshio keeps as field data."""
    return {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if isinstance(value, np.ndarray | list)
        and len(value) == 2
        and all(isinstance(number, int | np.integer) for number in value)
        and 0 <= value[1] <= 3
    }


def convert(mesh: Any, tags: Sequence[str] = ()) -> RawMesh:
    """Collect the elements, tags and sets of a meshio mesh."""
    blocks = blocks_of(mesh)
    groups = tagged_groups(arrays_of(mesh, blocks), tags, names_of(mesh))
    members = defaultdict(list)
    for name, rows_of_blocks in mesh.cell_sets.items():
        for block, rows in zip(blocks, rows_of_blocks, strict=False):
            if rows is not None and len(rows) and not name.startswith("gmsh:"):
                members[block.dim, name].append(Block(block.shape, block.nodes[rows]))
    groups += [Group(dim, None, name, found) for (dim, name), found in members.items()]
    sets = [NodeSet(None, name, np.asarray(n, np.int64)) for name, n in mesh.point_sets.items()]
    return RawMesh(np.asarray(mesh.points, dtype=float), blocks, groups, sets)


def _shape(cell_type: str) -> str:
    shape = _LAGRANGE.get(cell_type.removeprefix("VTK_LAGRANGE_"), cell_type.rstrip("0123456789"))
    if shape not in SHAPES:
        raise InputError(
            f"It has cells of type {cell_type}. Mesh it with triangles, quadrilaterals, "
            "tetrahedra or hexahedra."
        )
    return shape
