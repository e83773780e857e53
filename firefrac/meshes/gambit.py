"""Read a Gambit neutral file. Gmsh writes the format, but fails to read its boundaries back."""

import re
from pathlib import Path

from firefrac.errors import InputError
from firefrac.meshes.numbered import Numbered
from firefrac.meshes.raw import RawMesh, check_count
from firefrac.text import decode

#: For each type, its shape, the order of its corners and its faces, as positions in the file's row.
_TYPES = {
    2: ("quad", "0123", "01 12 23 30"),
    3: ("triangle", "012", "01 12 20"),
    4: ("hexahedron", "01324576", "0154 1375 3267 2046 1023 4576"),
    6: ("tetra", "0123", "102 013 123 203"),
}
_FACES = {2: "line", 3: "triangle", 4: "quad"}


def read_gambit(file: Path, encoding: str | None) -> RawMesh:
    """Groups of elements have a number and a name, and boundaries only a name."""
    text = decode(file.read_bytes(), encoding)
    counts = re.search(r"NUMNP.*\n\s*(\d+)\s+(\d+)\s+(\d+)\s+(\d+)", text)
    if counts is None:
        raise InputError("It is no Gambit neutral file. Save it as Gmsh .msh or Abaqus .inp.")
    mesh, faces, found = Numbered(), {}, 0
    for section in text.split("ENDOFSECTION")[:-1]:
        title, *rows = section.strip().split("\n")
        if title.startswith("NODAL COORDINATES"):
            for label, *x in map(str.split, rows):
                mesh.nodes[label] = [*map(float, x), 0.0][:3]
        elif title.startswith("ELEMENTS/CELLS"):
            # A row that goes on from the one before starts with 15 blanks.
            for label, kind, _, *nodes in map(str.split, re.split(r"\n(?! {15})", "\n".join(rows))):
                shape, corners, sides = _TYPES.get(int(kind), ("", "", ""))
                if len(nodes) != len(corners):
                    raise InputError(
                        f"Element {label} has {len(nodes)} nodes, but only linear triangles, "
                        "quadrilaterals, tetrahedra and hexahedra have one order in all Gambit "
                        "files. Save it as Gmsh .msh."
                    )
                mesh.elements[label] = shape, [nodes[int(k)] for k in corners]
                faces[label] = nodes, sides.split()
        elif title.startswith("ELEMENT GROUP"):
            tag, count = map(int, re.findall(r"\d+", rows[0])[:2])
            labels = " ".join(rows[2:]).split()
            mesh.add_elements(tag, rows[1].strip() or None, labels[len(labels) - count :])
            found += 1
        elif title.startswith("BOUNDARY CONDITIONS"):
            name, (of_faces, *_) = rows[0][:32].strip(), rows[0][32:].split()
            entries = [row.split() for row in rows[1:]]
            if of_faces == "0":
                mesh.add_nodes(None, name, [entry[0] for entry in entries])
            else:
                for label, _, number, *_ in entries:
                    nodes, own = faces[label]
                    face = [nodes[int(k)] for k in own[int(number) - 1]]
                    mesh.elements[label, number] = _FACES[len(face)], face
                    mesh.add_elements(None, name, [(label, number)])
            found += 1
    check_count("elements", int(counts[2]), len(faces))
    check_count("groups and boundaries", int(counts[3]) + int(counts[4]), found)
    return mesh.raw()
