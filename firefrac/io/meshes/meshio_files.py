"""Read the formats that meshio knows, with the tags and sets that it finds."""

import contextlib
import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from firefrac.errors import InputError
from firefrac.io.meshes.raw import SHAPES, Block, Group, RawMesh

#: The cell arrays in which meshio and common converters put the tags.
_TAG_ARRAYS = (
    "gmsh:physical",
    "medit:ref",
    "nastran:ref",
    "netgen:index",
    "su2:tag",
    "tetgen:ref",
    "ugrid:ref",
    "avsucd:material",
    "CellEntityIds",
)


def read_other(file: Path, tags: str | None) -> RawMesh:
    """Read a file whose format meshio tells from its extension."""
    return convert(load(file, None), tags)


def load(file: Path, file_format: str | None) -> Any:
    """Return meshio's mesh. On a bad file meshio prints the cause and exits, or raises anything."""
    import meshio

    output = io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            return meshio.read(file, file_format)
    except ImportError as error:
        raise InputError(f"This format needs another package: pip install {error.name}") from error
    except (Exception, SystemExit) as error:
        cause = output.getvalue() if isinstance(error, SystemExit) else repr(error)
        raise InputError(
            f"meshio cannot read it ({' '.join(cause.split())}). Check that it is complete and "
            "has the right extension, or save it as Gmsh .msh or Abaqus .inp."
        ) from error


def convert(mesh: Any, tags: str | None) -> RawMesh:
    """Collect the elements, tags and sets of a meshio mesh."""
    blocks = [Block(_shape(cells.type), np.asarray(cells.data, np.int64)) for cells in mesh.cells]
    members: dict[tuple[int, int | None, str | None], list[Block]] = defaultdict(list)

    families = getattr(mesh, "cell_tags", {})  # MED: a number for each combination of names
    if array := "cell_tags" if families and not tags else _tag_array(mesh, tags):
        names = {
            (int(value[1]), int(value[0])): name
            for name, value in mesh.field_data.items()
            if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
        }
        for block, values in zip(blocks, mesh.cell_data[array], strict=True):
            values = np.ravel(values)
            if len(values) != len(block.nodes) or np.any(values != np.round(values)):
                raise InputError(f"The array {array!r} is not one integer a cell. Choose another.")
            if array == "gmsh:physical":
                values = np.where(values == 0, -1, np.abs(values))
            for tag in map(int, np.unique(values)):
                part = Block(block.shape, block.nodes[values == tag])
                for name in families.get(tag, []):
                    members[block.dim, None, name].append(part)
                if tag >= 0 and not families:
                    members[block.dim, tag, names.get((block.dim, tag))].append(part)

    for name, rows_of_blocks in mesh.cell_sets.items():
        for block, rows in zip(blocks, rows_of_blocks, strict=False):
            if rows is not None and len(rows) and not name.startswith("gmsh:"):
                members[block.dim, None, name].append(Block(block.shape, block.nodes[rows]))

    node_sets = {name: np.asarray(nodes, np.int64) for name, nodes in mesh.point_sets.items()}
    for family, family_names in getattr(mesh, "point_tags", {}).items():
        nodes = np.flatnonzero(mesh.point_data["point_tags"] == family)
        for name in family_names:
            node_sets[name] = np.union1d(node_sets.get(name, nodes), nodes)
    groups = [Group(*key, found) for key, found in members.items()]
    return RawMesh(np.asarray(mesh.points, dtype=float), blocks, groups, node_sets)


def _tag_array(mesh: Any, tags: str | None) -> str | None:
    if tags is not None:
        if tags not in mesh.cell_data:
            raise InputError(f"It has no cell array {tags!r}. It has {list(mesh.cell_data)}.")
        return tags
    integers = [name for name, data in mesh.cell_data.items() if data[0].dtype.kind in "iu"]
    usual = [name for name in _TAG_ARRAYS if name in mesh.cell_data]
    if not usual and len(integers) > 1:
        raise InputError(
            f"Any of the cell arrays {integers} could hold the tags. Choose one, as in "
            f"tags={integers[0]!r}."
        )
    return next(iter(usual + integers), None)


def _shape(cell_type: str) -> str:
    shape = cell_type.rstrip("0123456789")
    if shape not in SHAPES:
        raise InputError(
            f"It has cells of type {cell_type}. Mesh it with triangles, quadrilaterals or "
            "tetrahedra."
        )
    return shape
