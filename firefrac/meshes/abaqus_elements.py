"""The shapes of Abaqus's element types, and their faces."""

import re

#: The shape of a user element, which its nodes' positions settle.
USER = "user"
_PLANE = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLID = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys(
    (8, 20, 27), "hexahedron"
)
#: The corners of the faces S1, S2, ... of each shape.
FACES = {
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quad",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
AXISYMMETRIC = re.compile(r"(?:CG?|DCC?|AC)AXA?(\d)")


def element_type(name: str, user_types: dict[str, int]) -> tuple[str, int]:
    """Return the shape and number of nodes. Springs, masses and the like have no shape."""
    if name in user_types:
        return (USER if user_types[name] > 2 else ""), user_types[name]
    if re.fullmatch(r"V?U\d+", name):
        raise ValueError(f"element type {name} has no *User element before it")
    if match := re.match(r"(?:D?C|AC|Q)3D(\d+)", name):
        return _shape(_SOLID, name, int(match[1]))
    plane = r"(?:CPS|CPEG?|DC2D|AC2D|S?F?M3D|R3D|STRI|S)(\d)"
    if match := re.match(plane, name) or AXISYMMETRIC.match(name):
        return _shape(_PLANE, name, int(match[1]))
    if match := re.match(r"(?:[TR][23]D|RAX)([23])", name):
        return "line", int(match[1])
    if match := re.match(r"B[23]([123])", name):
        return "line", 3 if match[1] == "2" else 2
    if re.match(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP", name):
        return "", 0
    raise ValueError(f"element type {name} is not supported; use CPS, CPE, C3D or user elements")


def _shape(shapes: dict[int, str], name: str, count: int) -> tuple[str, int]:
    if count not in shapes:
        raise ValueError(f"element type {name} is not supported, since it has {count} nodes")
    return shapes[count], count


def user_shape(count: int, flat: bool) -> str:
    """Return the shape of a user element, if it has one. Its nodes are in the usual order."""
    return (_PLANE if flat else _SOLID).get(count, "")
