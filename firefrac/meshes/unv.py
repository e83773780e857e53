"""Read I-DEAS universal files, as Salome and Gmsh write them.

Gmsh's own reader passes over groups of nodes, and crashes on the groups of points that it writes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from firefrac.errors import InputError
from firefrac.meshes.numbered import Numbered
from firefrac.meshes.raw import RawMesh
from firefrac.text import decode

#: The corners among the nodes of an element, which run round it, by its shape and their number.
_CORNERS = {
    ("line", 2): [0, 1],
    ("line", 3): [0, 2],
    ("triangle", 6): [0, 2, 4],
    ("quad", 8): [0, 2, 4, 6],
    ("tetra", 10): [0, 2, 4, 9],
    ("hexahedron", 20): [0, 2, 4, 6, 12, 14, 16, 18],
}
_SOLIDS = {111: "tetra", 118: "tetra", 112: "wedge", 113: "wedge"} | dict.fromkeys(
    (115, 116), "hexahedron"
)
_NODE, _ELEMENT = 7, 8


def read_unv(file: Path, encoding: str | None) -> RawMesh:
    """Read the data sets of nodes, elements and groups. A group's number is its tag."""
    *parts, _ = re.split(r"(?m)^ {0,4}-1 *$\n?", decode(file.read_bytes(), encoding))
    if len(parts) % 2 or not parts:
        raise InputError("It is cut short, or is no universal file. Export it again.")
    sets: dict[str, list[str]] = defaultdict(list)
    for part in parts[1::2]:
        number, *lines = part.strip("\n").split("\n")
        sets[number.strip()] += lines

    mesh = Numbered()
    lines = sets["2411"] + sets["781"]
    for head, x in zip(lines[::2], lines[1::2], strict=True):
        mesh.nodes[int(head.split()[0])] = [float(v) for v in x.upper().replace("D", "E").split()]
    numbers = map(int, " ".join(sets["2412"]).split())
    for label in numbers:
        kind, *_, count = islice(numbers, 5)
        shape = _shape(kind, count)
        nodes = list(islice(numbers, count + 3 * (shape == "line")))[-count:]
        corners = _CORNERS.get((shape, count), range(count))
        others = [] if shape == "line" else [n for i, n in enumerate(nodes) if i not in corners]
        mesh.elements[label] = shape, [nodes[i] for i in corners] + others
    for number in ("2435", "2452", "2467", "2477"):
        for tag, name, members in _groups(iter(sets[number])):
            if len(nodes := members[members[:, 0] == _NODE, 1]):
                mesh.add_nodes(tag, name, nodes.tolist())
            # Gmsh lists the elements of points in their groups, but does not write them.
            elements = members[members[:, 0] == _ELEMENT, 1].tolist()
            if elements or not len(nodes):
                mesh.add_elements(tag, name, elements)
    return mesh.raw()


def _shape(kind: int, count: int) -> str:
    if kind <= 32:
        return "line"
    if kind <= 96 and count in (3, 4, 6, 8, 9):
        return "triangle" if count in (3, 6) else "quad"
    if kind not in _SOLIDS:
        raise InputError(f"It has elements of type {kind}. Use plane or solid elements.")
    return _SOLIDS[kind]


def _groups(lines: Iterator[str]) -> Iterator[tuple[int, str, np.ndarray]]:
    for head in lines:
        tag, *_, count = map(int, head.split())
        name = next(lines).strip()
        members = " ".join(islice(lines, (count + 1) // 2)).split()
        yield tag, name, np.array(members, dtype=int).reshape(count, 4)
