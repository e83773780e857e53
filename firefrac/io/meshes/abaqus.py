"""Read the mesh of an Abaqus input file: parts, instances, sets and surfaces.

meshio's reader knows nothing of instances or surfaces, and mixes up the nodes of several parts.
"""

import re
import warnings
from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from firefrac.errors import InputError
from firefrac.io.meshes.abaqus_cards import Card, read_cards
from firefrac.io.meshes.raw import SHAPES, Block, Group, RawMesh

_PLANE = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLID = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys(
    (8, 20, 27), "hexahedron"
)
#: The corners of the faces S1, S2, ... of each shape.
_FACES = {
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quad",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_CONSTRAINTS = {"TIE", "EQUATION", "MPC", "EMBEDDEDELEMENT"}

#: A node or element is known by its instance ("" for none) and its number. A set's member has a
#: third entry, which is the face in a surface and 0 otherwise.
Key = tuple[str, int]
Member = tuple[str, int, int]


@dataclass
class _Model:
    """A part, or the whole model. Abaqus ignores case, so names are keys in upper case."""

    nodes: dict[Key, list[float]] = field(default_factory=dict)
    elements: dict[Key, tuple[str, list[Key]]] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[Member]] = field(default_factory=dict)
    #: The spelling of each set that the user sees.
    names: dict[tuple[str, str], str] = field(default_factory=dict)

    def add(self, kind: str, name: str, members: list[Member], shown: bool = True) -> None:
        self.sets.setdefault((kind, name.upper()), []).extend(members)
        if shown:
            self.names.setdefault((kind, name.upper()), name)

    def members(self, kind: str, entry: str, instance: str = "") -> list[Member]:
        """Return what a number or the name of a set, perhaps after its instance, stands for."""
        prefix, _, number = entry.rpartition(".")
        if number.isdecimal() and (kind, entry.upper()) not in self.sets:
            return [((prefix or instance).upper(), int(number), 0)]
        name = f"{instance}.{entry}" if instance else entry
        if (kind, name.upper()) not in self.sets:
            raise ValueError(f"the set {name} is not defined before this line")
        return list(self.sets[kind, name.upper()])


def read_inp(file: Path, encoding: str | None) -> RawMesh:
    """Read nodes, elements, sets and surfaces. Materials, steps and loads are passed over."""
    model = scope = _Model()
    parts: dict[str, _Model] = {}
    instances: list[tuple[Card, _Model]] = []
    constraints = set()
    for card in read_cards(file, encoding):
        try:
            if card.keyword == "PART":
                scope = parts[card.options["NAME"].upper()] = _Model()
            elif card.keyword == "INSTANCE":
                scope = deepcopy(parts[card.options["PART"].upper()])
                instances.append((card, scope))
            elif card.keyword == "ENDINSTANCE":
                _place(model, instances[-1][0], scope)
                scope = model
            elif card.keyword == "ENDPART":
                scope = model
            elif card.keyword in _GENERATORS and (card.rows or card.keyword != "SYSTEM"):
                raise ValueError("it is not supported, so the mesh must be written out in full")
            elif card.keyword in _CONSTRAINTS:
                constraints.add("*" + card.keyword)
            else:
                _read_card(scope, card)
        except (ValueError, KeyError, IndexError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"*{card.keyword} at {card.place}: {cause}. Correct it.") from None
    if scope is not model:
        raise InputError("It ends inside a part or instance, so it is cut short. Export it again.")
    if constraints:
        warnings.warn(
            f"{file}: {', '.join(sorted(constraints))} is ignored. Cells are joined only where "
            "they share nodes.",
            stacklevel=2,
        )
    if parts and not instances:
        if len(parts) > 1:
            raise InputError("It has several parts and no *Instance. Export it with its assembly.")
        [model] = parts.values()
    # A part's set also goes by its bare name, unless the assembly has a set of that name.
    taken = {name for _, name in model.sets}
    for card, part in instances:
        for (kind, key), name in part.names.items():
            if key not in taken:
                model.add(kind, name, model.members(kind, key, card.options["NAME"]))
    return _raw_mesh(model)


def _read_card(model: _Model, card: Card) -> None:
    options = card.options
    members: list[Member] = []
    if card.keyword == "NODE":
        if options.get("SYSTEM", "R").upper() != "R":
            raise ValueError("only rectangular coordinates are supported")
        for number, *x in card.rows:
            model.nodes["", int(number)] = [*map(_real, x), 0.0, 0.0, 0.0][:3]
            members.append(("", int(number), 0))
        if "NSET" in options:
            model.add("NSET", options["NSET"], members)
    elif card.keyword == "ELEMENT":
        shape, count = _element_type(options["TYPE"].upper())
        for number, *nodes in card.records(count + 1) if shape else []:
            # A line of three nodes has its middle node second.
            nodes = [nodes[0], nodes[-1]] if shape == "line" else nodes
            model.elements["", int(number)] = shape, [("", int(node)) for node in nodes]
            members.append(("", int(number), 0))
        if not shape:
            model.elements.update({("", int(row[0])): ("", []) for row in card.rows})
        if "ELSET" in options:
            model.add("ELSET", options["ELSET"], members)
    elif card.keyword in ("NSET", "ELSET"):
        instance = options.get("INSTANCE", "")
        if card.keyword == "NSET" and "ELSET" in options:
            for owner, label, _ in model.members("ELSET", options["ELSET"], instance):
                members += [(*node, 0) for node in model.elements[owner, label][1]]
        for row in card.rows:
            if "GENERATE" in options:
                first, last, step = map(int, [*row, "1"][:3])
                if (last - first) // max(step, 1) > 10**8:
                    raise ValueError(f"the range {first} to {last} is too long")
                members += [(instance.upper(), n, 0) for n in range(first, last + 1, step)]
            else:
                members += [m for e in row if e for m in model.members(card.keyword, e, instance)]
        name = options[card.keyword]
        model.add(card.keyword, name, members, "INTERNAL" not in options or name[:1] != "_")
    elif card.keyword == "SURFACE":
        kind = options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            members = [m for row in card.rows for m in model.members("NSET", row[0])]
            model.add("NSET", options["NAME"], members)
        elif kind == "ELEMENT":
            faces = [re.fullmatch(r"[SE]([1-6])", row[-1].upper()) for row in card.rows]
            if all(faces) and "COMBINE" not in options:
                for row, face in zip(card.rows, filter(None, faces), strict=True):
                    members += [(*m[:2], int(face[1])) for m in model.members("ELSET", row[0])]
                model.add("SURFACE", options["NAME"], members)
            else:
                warnings.warn(
                    f"{card.place}: the surface {options['NAME']} is left out, because it does "
                    "not list faces S1 to S6. Use a node set instead.",
                    stacklevel=2,
                )


def _real(text: str) -> float:
    return float(text.upper().replace("D", "E") or 0)


def _element_type(name: str) -> tuple[str, int]:
    """Return the shape and number of nodes. Springs, masses and the like have no shape."""
    if match := re.match(r"(?:D?C|AC)3D(\d+)", name):
        return _SOLID[int(match[1])], int(match[1])
    if match := re.match(r"(?:CPS|CPEG?|CAX|DC2D|AC2D|M3D|R3D|STRI|S)(\d)", name):
        return _PLANE[int(match[1])], int(match[1])
    if match := re.match(r"[TR][23]D([23])", name):
        return "line", int(match[1])
    if match := re.match(r"B[23]([123])", name):
        return "line", 3 if match[1] == "2" else 2
    if re.match(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP", name):
        return "", 0
    raise ValueError(f"element type {name} is not supported; use CPS, CPE or C3D elements")


def _place(model: _Model, card: Card, part: _Model) -> None:
    """Add an instance to the model, translated and then rotated."""
    name = card.options["NAME"]
    owner = name.upper()
    x = np.array(list(part.nodes.values())).reshape(-1, 3)
    for row in card.rows:
        values = np.array([_real(entry) for entry in row])
        if len(values) <= 3:
            x[:, : len(values)] += values
        else:
            origin, axis, angle = values[:3], values[3:6] - values[:3], np.radians(values[6])
            axis, arm = axis / np.linalg.norm(axis), x - origin
            along = np.outer(arm @ axis, axis)
            x = origin + along + np.cos(angle) * (arm - along) + np.sin(angle) * np.cross(axis, arm)
    model.nodes.update(zip([(owner, n) for _, n in part.nodes], x.tolist(), strict=True))
    for (_, number), (shape, nodes) in part.elements.items():
        model.elements[owner, number] = shape, [(owner, n) for _, n in nodes]
    for (kind, key), members in part.sets.items():
        moved = [(owner, number, face) for _, number, face in members]
        model.add(
            kind, f"{name}.{part.names.get((kind, key), key)}", moved, (kind, key) in part.names
        )


def _raw_mesh(model: _Model) -> RawMesh:
    index = {key: i for i, key in enumerate(model.nodes)}

    def blocks(members: list[Member]) -> list[Block]:
        rows = defaultdict(list)
        for owner, number, face in members:
            shape, nodes = model.elements[owner, number]
            if face and shape in _FACES:
                shape, faces = _FACES[shape]
                nodes = [nodes[corner] for corner in faces[face - 1]]
            if shape:
                rows[shape, len(nodes)].append([index[node] for node in nodes])
        return [Block(shape, np.array(found)) for (shape, _), found in rows.items()]

    try:
        everything = blocks([(*key, 0) for key in model.elements])
    except KeyError as error:
        raise InputError(
            f"An element uses node {error.args[0][1]}, which is not defined. Export the mesh again."
        ) from None
    groups, node_sets = [], {}
    for (kind, key), name in model.names.items():
        # A generated range may have gaps, which Abaqus passes over.
        defined = index if kind == "NSET" else model.elements
        members = [member for member in model.sets[kind, key] if member[:2] in defined]
        if kind == "NSET":
            node_sets[name] = np.array([index[member[:2]] for member in members], dtype=int)
        else:
            found = blocks(members)
            for dim in sorted({SHAPES[block.shape][0] for block in found}):
                groups.append(Group(dim, None, name, [b for b in found if b.dim == dim]))
    points = np.array(list(model.nodes.values())).reshape(-1, 3)
    return RawMesh(points, everything, groups, node_sets)
