"""A script that has Gmsh open a file, mesh it if it is a geometry, and save plain arrays.

It runs in a process of its own, because Gmsh has one global state, which the user may be using,
and because a geometry script or a damaged file can end the process.
"""

import pickle
import sys
from typing import Any


def main(source: str, target: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 1)
    gmsh.option.setNumber("General.NumThreads", 1)
    gmsh.open(source)
    model, mesh = gmsh.model, gmsh.model.mesh
    is_geometry = not source.endswith(".msh")
    top = max((dim for dim, _ in model.getEntities()), default=0)
    if is_geometry and top > 0 and len(mesh.getElementTypes(top)) == 0:
        mesh.generate(top)

    groups = {
        (dim, tag): (
            model.getPhysicalName(dim, tag),
            model.getEntitiesForPhysicalGroup(dim, tag).tolist(),
        )
        for dim, tag in model.getPhysicalGroups()
    }
    entities = model.getEntities()
    body = {entity for (dim, _), (_, found) in groups.items() if dim == top for entity in found}
    if is_geometry and body and not gmsh.option.getNumber("Mesh.SaveAll"):
        # As when Gmsh saves a mesh, the physical groups select the body.
        entities = [(dim, tag) for dim, tag in entities if dim < top or tag in body]

    elements: dict[tuple[int, int], list[tuple[str, Any]]] = {}
    for entity in entities:
        elements[entity] = []
        for kind, _, nodes in zip(*mesh.getElements(*entity), strict=True):
            name, _, _, count, *_ = mesh.getElementProperties(kind)
            elements[entity].append((name, nodes.reshape(-1, count)))
    numbers, points, _ = mesh.getNodes()
    with open(target, "wb") as file:
        pickle.dump((numbers, points.reshape(-1, 3), elements, groups), file)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (ImportError, OSError) as error:
        sys.exit(f"{error} (it needs `pip install gmsh` and the system's libGLU and libXft)")
    except Exception as error:
        sys.exit(str(error))
