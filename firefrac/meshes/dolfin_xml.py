"""Read DOLFIN's XML meshes, with the tags inside them and in the files beside them.

meshio reads neither the tags of facets, nor those inside a mesh.
"""

import gzip
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse, parse

import numpy as np

from firefrac.errors import InputError, listing
from firefrac.meshes.raw import SHAPES, Block, RawMesh, remark
from firefrac.meshes.tagging import Array, passed_over, tagged_groups

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
#: Each cell type's shape, and its corners in our order.
_CELLS = {
    "triangle": ("triangle", [0, 1, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_TAGS = ("mesh_function", "meshfunction", "mesh_value_collection")


def read_dolfin(
    file: Path, tags: Sequence[str], encoding: str | None, facets: Path | None = None
) -> RawMesh:
    """Read ``name.xml`` with ``name_facet_region.xml`` and the like."""
    root = _parse(file)
    mesh = next(root.iter("mesh"), None)
    if mesh is None or mesh.get("celltype") not in _CELLS:
        raise InputError(
            "It is no DOLFIN mesh of surface or volume cells. If it holds tags, read the mesh's "
            "own file."
        )
    shape, order = _CELLS[mesh.attrib["celltype"]]
    points = _table(mesh.findall("vertices/*"), "xyz"[: int(mesh.attrib["dim"])], float)
    cells = Block(shape, _table(mesh.findall("cells/*"), [f"v{i}" for i in order], np.int64))

    arrays = list(_arrays(root, "domains", cells, file))
    for name, other in ({"facet_region": facets} if facets else {}).items() | _beside(file, facets):
        arrays += _arrays(_parse(other), name, cells, other)
    if not tags and (others := passed_over(arrays, tags)):
        every = sorted({array.name for array in arrays})
        remark(file, f"the tags {listing(others)} are left out. To add them, give tags={every}.")
    return RawMesh(points, [cells], tagged_groups(arrays, tags, {}))


def _open(file: Path) -> gzip.GzipFile:
    return (gzip.open if file.suffix.lower() == ".gz" else open)(file, "rb")  # type: ignore[return-value]


def _parse(file: Path) -> Element:
    with _open(file) as stream:
        return parse(stream).getroot()


def _table(items: list[Element], keys: Sequence[str], dtype: type) -> np.ndarray:
    rows: np.ndarray = np.array([[item.attrib[key] for key in keys] for item in items], dtype=dtype)
    indices = np.array([int(item.attrib["index"]) for item in items])
    if not np.array_equal(np.sort(indices), np.arange(len(items))):
        raise InputError("Its indices have gaps or repeats. Write the mesh again.")
    return rows[np.argsort(indices)].reshape(-1, len(keys))


def _stem(file: Path) -> str:
    return file.name[: file.name.lower().rindex(".xml")]


def _beside(file: Path, facets: Path | None) -> set[tuple[str, Path]]:
    """Return the files of tags whose names continue the mesh's, and what they add to it."""
    start, kinds = _stem(file) + "_", {}
    for other in file.parent.iterdir():
        if other.name.startswith(start) and other.name.lower().endswith((".xml", ".xml.gz")):
            try:
                with _open(other) as stream:
                    elements = iterparse(stream, events=["start"])
                    kinds[other] = [next(elements)[1].tag for _ in range(2)][1]
            except (ParseError, StopIteration):
                remark(other, "it is not DOLFIN's XML, and is left out.")
    # The tags of name_fine.xml are not those of name.xml.
    others = tuple(_stem(other) + "_" for other, kind in kinds.items() if kind == "mesh")
    found = {
        _stem(other).removeprefix(start): other
        for other, kind in kinds.items()
        if kind in _TAGS and not other.name.startswith(others)
    }
    return {item for item in found.items() if not (facets and item[0] == "facet_region")}


def _arrays(root: Element, name: str, cells: Block, file: Path) -> Iterator[Array]:
    for element in (e for e in root.iter() if e.tag in _TAGS and e.find("*[@value]") is not None):
        if element.get("type") == "bool":
            continue
        dim = int(element.attrib["dim"])
        dtype = float if element.get("type") in ("float", "double") else object
        values = np.array([_number(item.attrib["value"], dtype) for item in element])
        if dim < cells.dim and cells.shape not in _SIMPLICES:
            remark(file, f"the tags of dimension {dim} are left out. Save the mesh as XDMF.")
            continue
        shape = cells.shape if dim == cells.dim else _SIMPLICES[dim]
        local = _local_entities(cells, dim)
        if element.tag == "mesh_value_collection":
            at = np.array(
                [(i.attrib["cell_index"], i.attrib["local_entity"]) for i in element], int
            )
            if at[:, 0].max() >= len(local):
                raise InputError(f"{file.name} has the tags of another mesh. Write it again.")
            nodes = local[at[:, 0], at[:, 1] % local.shape[1]]
        else:
            values = values[np.argsort([int(item.attrib["index"]) for item in element])]
            nodes = local[:, 0] if dim == cells.dim else _numbered(local, values, file)
            if len(nodes) != len(values):
                raise InputError(
                    f"{file.name} has {len(values)} values, but the mesh has {len(nodes)} "
                    f"entities of dimension {dim}. Write it again for this mesh, or move it away."
                )
        yield Array(name, Block(shape, nodes), values)


def _number(text: str, dtype: type) -> float:
    return float(text) if dtype is float else min(int(text), 2**62)


def _local_entities(cells: Block, dim: int) -> np.ndarray:
    """Return each cell's entities in DOLFIN's order, in which a facet is opposite its number."""
    if dim == cells.dim:
        return cells.nodes[:, None]
    corners = list(combinations(range(SHAPES[cells.shape][1]), dim + 1))
    return np.sort(cells.nodes, axis=1)[:, corners[::-1] if dim else corners]


def _numbered(local: np.ndarray, values: np.ndarray, file: Path) -> np.ndarray:
    """Return the entities in the order of their numbers, which the file does not state.

    DOLFIN sorts them by their vertices. Early versions counted them cell by cell. Read the wrong
    way, the tagged ones lie scattered: they touch many vertices, and are not on the boundary.
    """
    rows = local.reshape(-1, local.shape[2])
    entities, first, uses = np.unique(rows, axis=0, return_index=True, return_counts=True)
    if len(entities) != len(values) or rows.shape[1] == 1:
        return entities
    tagged, early = values != 0, np.argsort(first)

    def scatter(order: np.ndarray) -> int:
        return len(np.unique(entities[order[tagged]])) + np.sum(uses[order[tagged]] > 1)

    if scatter(early) < 0.8 * scatter(np.arange(len(entities))) - 2:
        remark(file, "its facets seem to be numbered as in early DOLFIN, and are read so.")
        return entities[early]
    return entities
