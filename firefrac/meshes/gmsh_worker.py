"""A script that has Gmsh open a file, mesh it if it is a geometry, and save plain arrays.

It runs in a process of its own, because Gmsh has one global state, which the user may be using,
and because a geometry script or a damaged file can end the process. Its job is one of:

``geometry``
    Mesh the file, and keep what Gmsh would save.
``groups``
    Keep the physical groups of a mesh, with their tags.
``names``
    Keep only their names, since Gmsh has made up the tags.
"""

import math
import pickle
import sys
from pathlib import Path
from typing import Any

#: The exit status if Gmsh cannot be imported.
NO_GMSH = 69


def main(job: str, source: str, target: str, limit: str) -> None:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(NO_GMSH)

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 1)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.open(source)
    expected, saved, arcs = 0.0, Path(target).with_suffix(".msh"), []
    if job == "geometry":
        top = max((dim for dim, _ in gmsh.model.getEntities()), default=0)
        if top > 0 and len(gmsh.model.mesh.getElementTypes(top)) == 0:
            expected = _least_elements(gmsh, top, source)
            if expected <= float(limit):
                gmsh.model.mesh.generate(top)
        if len(gmsh.model.mesh.getElementTypes()):
            _save(gmsh, str(saved))
            arcs = _arcs(gmsh, top)
            gmsh.clear()
            gmsh.open(str(saved))
    if gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.unpartition()
    with open(target, "wb") as file:
        pickle.dump((expected, arcs, _content(gmsh.model, job)), file)


def _least_elements(gmsh: Any, dim: int, source: str) -> float:
    """Estimate the count from the largest size that the script allows, with a wide margin."""
    model, option = gmsh.model, gmsh.option.getNumber
    size = option("Mesh.MeshSizeMax")
    at_points = model.mesh.getSizes(model.getEntities(0))
    if option("Mesh.MeshSizeFromPoints") and len(at_points) and at_points.all():
        size = min(size, at_points.max())
    size = max(size, option("Mesh.MeshSizeMin")) * option("Mesh.MeshSizeFactor")
    text = Path(source).read_bytes()
    if size <= 0 or b"Transfinite" in text or b"Layers" in text:
        return 0.0
    boxes = [model.getBoundingBox(*entity) for entity in model.getEntities(dim)]
    sides = [sorted(high - low for low, high in zip(b[:3], b[3:], strict=True)) for b in boxes]
    return max(math.prod(side / size for side in box[-dim:]) for box in sides) / 10


def _save(gmsh: Any, file: str) -> None:
    """Let Gmsh apply all that it does on saving, such as the scaling and the choice of groups."""
    model = gmsh.model
    saved = max((dim for dim, _ in model.getPhysicalGroups()), default=0)
    if saved == 2 and model.getEntities(3):
        groups = model.getPhysicalGroups(2)
        nodes = [model.mesh.getNodesForPhysicalGroup(*group)[1].reshape(-1, 3) for group in groups]
        heights = [z for x in nodes if len(x) for z in (x[:, 2].min(), x[:, 2].max())] or [0]
        box = model.getBoundingBox(-1, -1)
        saved = 2 if max(heights) - min(heights) <= 1e-6 * math.dist(box[:3], box[3:]) else 0
    # Groups that make no body only name its boundary, so all is kept.
    options = {"Binary": 1, "MshFileVersion": 4.1, "Format": 1, "PartitionSplitMeshFiles": 0}
    for name, value in (options | ({"SaveAll": 1} if saved < 2 else {})).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(file)


def _arcs(gmsh: Any, top: int) -> list[Any]:
    """The ends and the middles of the edges on curved lines and surfaces. It spoils the mesh."""
    model, arcs = gmsh.model, []
    curved = [
        (dim, tag)
        for dim, tag in model.getEntities()
        if 0 < dim < top and not model.getType(dim, tag).startswith(("Line", "Plane", "Discrete"))
    ]
    if not curved:
        return []
    model.mesh.clear(model.getEntities(top))
    for name in ("SecondOrderLinear", "HighOrderOptimize"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    model.mesh.setOrder(2)
    numbers, points, _ = model.mesh.getNodes()
    order, points = numbers.argsort(), points.reshape(-1, 3)
    for dim, tag in curved:
        for kind in model.mesh.getElementTypes(dim, tag):
            nodes = model.mesh.getElementEdgeNodes(kind, tag).reshape(-1, 3)
            arcs.append(points[order[numbers[order].searchsorted(nodes)]])
    return [gmsh.option.getNumber("Mesh.ScalingFactor") * part for part in arcs]


def _content(model: Any, job: str) -> tuple[Any, ...]:
    groups = [
        (
            dim,
            None if job == "names" else tag,
            model.getPhysicalName(dim, tag).strip(),
            model.getEntitiesForPhysicalGroup(dim, tag).tolist(),
        )
        for dim, tag in model.getPhysicalGroups()
    ]
    elements: dict[tuple[int, int], list[tuple[str, Any]]] = {}
    for entity in model.getEntities():
        elements[entity] = []
        for kind, _, nodes in zip(*model.mesh.getElements(*entity), strict=True):
            name, _, _, count, *_ = model.mesh.getElementProperties(kind)
            elements[entity].append((name, nodes.reshape(-1, count)))
    numbers, points, _ = model.mesh.getNodes()
    return numbers, points.reshape(-1, 3), elements, groups


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:
        sys.exit(str(error))
