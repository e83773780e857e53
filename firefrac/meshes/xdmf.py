"""Read XDMF as FEniCS and DOLFINx write it: a mesh, with tags in further grids or files.

meshio reads a file of one grid, so it is given the grids one by one.
"""

import math
import re
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, parse

import numpy as np

from firefrac.errors import InputError, listing
from firefrac.meshes.matching import renumbering
from firefrac.meshes.meshio_files import arrays_of, blocks_of, names_of, quietly
from firefrac.meshes.raw import Block, RawMesh, check_size, remark
from firefrac.meshes.tagging import tagged_groups

#: The words by which the names of a mesh's files differ, as in beam_mesh and beam_facets.
_ROLES = re.compile(
    r"(mesh|(sub)?domain|cell|volume|triangle|quad|tetra|hexa|facet|boundar(y|ie)|line|surface|edge"
    r"|face|tag|marker|region|physical|function|mvc|mf|mt|ft)s?|[-_. ]"
)


def read_xdmf(
    file: Path, tags: Sequence[str], encoding: str | None, facets: Path | None = None
) -> RawMesh:
    """Read the first grid of the highest dimension, and the tags of all grids."""
    grids = list(_grids(file, None))
    if not grids:
        raise InputError("It has no grid with a Topology and a Geometry. Write the mesh again.")
    body = max(grids, key=lambda grid: (_dim(grid), sum(map(len, grid.cells))))
    if facets is not None:
        grids += (more := list(_grids(facets, body)))
        if not any(grid.cell_data for grid in more):
            raise InputError(f"{facets.name} has no tags. Give the file of the facets.")
    elif all(_dim(grid) == _dim(body) for grid in grids) and len(body.cells) == 1:
        grids += _beside(file, body, _dim(body) - 1)
    if not any(grid.cell_data for grid in grids if _dim(grid) == _dim(body)):
        grids += _beside(file, body, _dim(body))

    points, arrays = np.asarray(body.points, dtype=float), []
    blocks: list[Block] = []
    names: dict[tuple[int, int], str] = {}
    for grid in [body, *(grid for grid in grids if grid is not body)]:
        own = blocks_of(grid)
        if grid is not body and not np.array_equal(grid.points, body.points):
            numbers = renumbering(grid.points, own, points, blocks)
            own = [replace(b, nodes=numbers[b.corners]) for b in own]
        blocks += own
        arrays += arrays_of(grid, own)
        names |= names_of(grid)
    return RawMesh(points, blocks, tagged_groups(arrays, tags, names))


def _dim(grid: Any) -> int:
    return max((block.dim for block in blocks_of(grid)), default=0)


def _beside(file: Path, body: Any, dim: int) -> list[Any]:
    """Return the tag grids of the file that has the mesh's points, and a name like its own."""
    found = {}
    for other in sorted(file.parent.iterdir()):
        alike = _ROLES.sub("", other.stem.lower()) == _ROLES.sub("", file.stem.lower())
        if alike and other.suffix == file.suffix and other != file:
            try:
                grids = [g for g in _grids(other, None) if g.cell_data and _dim(g) == dim]
                if grids and all(
                    (dim < _dim(body) or sum(map(len, grid.cells)) == sum(map(len, body.cells)))
                    and np.array_equal(grid.points[:, : _dim(body)], body.points[:, : _dim(body)])
                    for grid in grids
                ):
                    found[other.name] = grids
            except (InputError, OSError, ParseError, KeyError, ValueError):
                continue  # It was not asked for, and may be anything.
    if len(found) > 1:
        remark(
            file,
            f"each of {listing(list(found))} has tags of this mesh, and none is read. Choose "
            f"one, as in facets={next(iter(found))!r}.",
        )
    return next(iter(found.values())) if len(found) == 1 else []


def _grids(file: Path, body: Any) -> Iterator[Any]:
    """Yield meshio's mesh of each grid that has cells of its own, or arrays on cells."""
    from meshio.xdmf.common import xdmf_to_meshio_type
    from meshio.xdmf.main import XdmfReader

    root = parse(file).getroot()
    spellings = {name.lower(): name for name in (*xdmf_to_meshio_type, "Mixed")}
    # Of a series in time, the first grid is the mesh.
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        for later in series.findall("Grid")[1:]:
            series.remove(later)
    shared = root.find(".//Geometry")
    for grid in root.iter("Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None or topology.get("Reference"):
            continue
        geometry = shared if geometry is None or geometry.get("Reference") else geometry
        if geometry is None and body is None:
            continue
        kind = topology.get("TopologyType") or topology.get("Type") or ""
        alone = Element("Grid")
        SubElement(alone, "Topology", TopologyType=spellings.get(kind.lower(), kind)).extend(
            topology
        )
        alone.append(_without_points() if geometry is None else geometry)
        alone[-1].attrib = {"Type": alone[-1].get("GeometryType") or alone[-1].get("Type", "XYZ")}
        alone.extend(a for a in grid.findall("Attribute") if a.get("Center") == "Cell")
        alone.extend(i for i in grid.findall("Information") if "<map" in (i.text or ""))
        for part in alone:
            part[:] = [_resolved(item, root) for item in part.findall("DataItem")]
        single = Element("Xdmf")
        SubElement(single, "Domain").append(alone)
        mesh = quietly(lambda: XdmfReader(file).read_xdmf3(single))  # noqa: B023
        if geometry is None:
            mesh.points = body.points
        yield mesh


def _without_points() -> Element:
    geometry = Element("Geometry")
    SubElement(geometry, "DataItem", Dimensions="0 3", Format="XML").text = " "
    return geometry


def _resolved(item: Element, root: Element) -> Element:
    """Return the data that an item holds or refers to."""
    if reference := item.get("Reference"):
        path = (item.text or "" if reference == "XML" else reference).strip()
        target = root.find("./" + path.removeprefix("/Xdmf/"))
        if target is None or target.get("Reference"):
            raise InputError(f"Its reference {path} leads to no data. Write the mesh again.")
        item = target
    sizes = [int(size) for size in item.get("Dimensions", "").split()]
    check_size(math.prod(sizes) / 30, "elements or nodes")
    item = copy(item)
    item.attrib = {"Format": "XML"} | item.attrib
    return item
