"""Mesh a plane outline with Gmsh, refined in zones and cut by a slit."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from firefrac.meshes.geo import mesh_script
from firefrac.meshes.raw import Block, Group, RawMesh

Point = tuple[float, float]

#: The cell size grows by this much per unit of distance from a refined zone.
_GRADING = 0.25


@dataclass(frozen=True)
class Outline:
    """A plane body. Lengths are in any unit."""

    #: The corners in order, each with the names of the edge that starts at it.
    corners: Sequence[tuple[Point, Sequence[str]]]
    #: Named points, each of them a corner, the tip of the slit or the top or bottom of a hole.
    points: dict[str, Point] = field(default_factory=dict)
    #: A cut of no width from a corner to a tip. Its faces are named "notch".
    slit: tuple[Point, Point] | None = None
    #: The names of the slit's two mouth points: left and right, as seen on the way to the tip.
    mouths: tuple[str, str] = ("mouth_upper", "mouth_lower")
    #: Named round holes, each with its centre and radius.
    holes: dict[str, tuple[Point, float]] = field(default_factory=dict)
    #: More names for a hole's upper half, with the side 1, and for its lower half, with -1.
    bearings: dict[tuple[str, int], list[str]] = field(default_factory=dict)
    #: The outline is an upper half, joined to its mirror image from this point to the right.
    mirror: Point | None = None


@dataclass(frozen=True)
class Sizes:
    """Cells of size ``fine`` in a band along a path and in convex zones, and ``size`` far away."""

    size: float
    fine: float
    band: float
    path: Sequence[Point]
    zones: Sequence[np.ndarray]


def mesh_outline(outline: Outline, sizes: Sizes) -> RawMesh:
    """Return triangles with the named edges and points, and the region "body"."""
    # Gmsh's tolerances are absolute, so it gets the same numbers whatever the unit.
    unit = float(np.ptp([corner for corner, _ in outline.corners], axis=0).max())
    raw = mesh_script(_geometry(outline, unit) + _size_field(outline, sizes, unit))
    raw = replace(raw, points=unit * raw.points[:, :2], arcs=unit * raw.arcs)
    if outline.mirror:
        return _mirrored(raw, outline.mirror, 1e-9 * unit)
    return _cut(raw, *outline.slit, outline.mouths) if outline.slit else raw


def _geometry(outline: Outline, unit: float) -> str:
    numbers: dict[str, int] = {}
    curves: list[str] = []
    named = defaultdict(list)

    def point(x: Point) -> int:
        return numbers.setdefault(f"{x[0] / unit:.14g}, {x[1] / unit:.14g}, 0", len(numbers) + 1)

    def curve(kind: str, through: Sequence[Point], names: Sequence[str]) -> int:
        curves.append(f"{kind}({len(curves) + 1}) = {_braces([point(x) for x in through])};")
        for name in names:
            named[name].append(len(curves))
        return len(curves)

    edges = pairwise([*outline.corners, outline.corners[0]])
    loops = [[curve("Line", [a, b], names) for (a, names), (b, _) in edges]]
    for name, ((x, y), r) in outline.holes.items():
        rim = [(x + r, y), (x, y + r), (x - r, y), (x, y - r), (x + r, y)]
        halves = [outline.bearings.get((name, side), []) for side in (1, 1, -1, -1)]
        arcs = zip(pairwise(rim), halves, strict=True)
        loops.append([curve("Circle", [a, (x, y), b], [name, *more]) for (a, b), more in arcs])
    slit = curve("Line", outline.slit, ["notch"]) if outline.slit else None

    lines = [f"Point({number}) = {{{x}}};" for x, number in numbers.items()] + curves
    lines += [f"Curve Loop({i}) = {_braces(loop)};" for i, loop in enumerate(loops, start=1)]
    lines.append(f"Plane Surface(1) = {{1:{len(loops)}}};")
    if slit:
        lines.append(f"Curve{{{slit}}} In Surface{{1}};")
    lines += [f'Physical Curve("{name}") = {_braces(found)};' for name, found in named.items()]
    lines += [f'Physical Point("{name}") = {{{point(x)}}};' for name, x in outline.points.items()]
    return "\n".join([*lines, 'Physical Surface("body") = {1};\n'])


def _braces(numbers: Sequence[int]) -> str:
    return "{" + ", ".join(map(str, numbers)) + "}"


def _size_field(outline: Outline, sizes: Sizes, unit: float) -> str:
    def number(value: float) -> str:
        return f"({round(value, 12) + 0.0:.12f})"

    def along(origin: np.ndarray, direction: np.ndarray) -> str:
        (x, y), (dx, dy) = map(number, origin), map(number, direction)
        return f"((x-{x})*{dx}+(y-{y})*{dy})"

    distances = []
    for a, b in pairwise(np.array(sizes.path, dtype=float) / unit):
        if length := float(np.linalg.norm(b - a)):
            tangent = (b - a) / length
            beyond = f"max(0,{along(a, -tangent)},{along(b, tangent)})"
            across = along(a, tangent[::-1] * (1, -1))
            distances.append(f"sqrt({beyond}^2+{across}^2)-{number(sizes.band / unit / 2)}")
    for zone in sizes.zones:
        # A zone's corners run anticlockwise. Its bounding box blunts the sharp ones.
        corners = zone / unit
        sides = [
            along(a, (b - a)[::-1] * (1, -1) / np.linalg.norm(b - a))
            for a, b in pairwise([*corners, corners[0]])
        ]
        sides += [along(corners.max(axis=0), axis) for axis in np.eye(2)]
        sides += [along(corners.min(axis=0), -axis) for axis in np.eye(2)]
        distances.append(f"max({','.join(sides)})")

    size, fine = number(sizes.size / unit), number(sizes.fine / unit)
    formulas = [size] + [f"{fine}+{_GRADING}*max(0,{distance})" for distance in distances]
    for (x, y), radius in outline.holes.values():
        rim = f"sqrt((x-{number(x / unit)})^2+(y-{number(y / unit)})^2)-{number(radius / unit)}"
        formulas.append(f"{number(radius / unit / 5)}+{_GRADING}*abs({rim})")
    lines = [f'Field[{i}] = MathEval; Field[{i}].F = "{f}";' for i, f in enumerate(formulas, 2)]
    return "\n".join(
        [
            *lines,
            f"Field[1] = Min; Field[1].FieldsList = {{2:{len(formulas) + 1}}};",
            "Background Field = 1;",
            "Mesh.MeshSizeFromPoints = 0; Mesh.MeshSizeExtendFromBoundary = 0;",
            "Mesh.LcIntegrationPrecision = 1e-5;",
        ]
    )


def _cut(raw: RawMesh, mouth: Point, tip: Point, names: tuple[str, str]) -> RawMesh:
    """Give the elements on the left of the slit their own copy of its nodes, except the tip."""
    faces = next(group for group in raw.groups if group.name == "notch")
    nodes = np.unique(np.concatenate([block.nodes for block in faces.blocks]))
    direction = np.subtract(tip, mouth)
    nodes = nodes[np.argsort(raw.points[nodes] @ direction)][:-1]
    copies = np.arange(len(raw.points))
    copies[nodes] = len(raw.points) + np.arange(len(nodes))

    def separate(block: Block) -> Block:
        offset = raw.points[block.nodes].mean(axis=1) - mouth
        left = direction[0] * offset[:, 1] > direction[1] * offset[:, 0]
        return Block(block.shape, np.where(left[:, None], copies[block.nodes], block.nodes))

    groups = []
    for group in raw.groups:
        if group is faces:
            blocks = group.blocks + [Block(b.shape, copies[b.nodes]) for b in group.blocks]
        else:
            blocks = [separate(block) for block in group.blocks]
        groups.append(replace(group, blocks=blocks))
    for name, node in zip(names, (copies[nodes[0]], nodes[0]), strict=True):
        groups.append(Group(0, None, name, [Block("vertex", np.array([[node]]))]))
    points = np.concatenate([raw.points, raw.points[nodes]])
    return RawMesh(points, [separate(block) for block in raw.blocks], groups, arcs=raw.arcs)


def _mirrored(raw: RawMesh, start: Point, tolerance: float) -> RawMesh:
    """Add the lower half, whose names have "lower" for "upper" and "bottom" for "top"."""
    x, y = raw.points.T
    own = np.flatnonzero((y > start[1] + tolerance) | (x < start[0] - tolerance))
    images = np.arange(len(x))
    images[own] = len(x) + np.arange(len(own))

    def reflect(blocks: Sequence[Block]) -> list[Block]:
        return [Block(block.shape, images[block.nodes]) for block in blocks]

    groups = []
    for group in raw.groups:
        name = str(group.name).replace("upper", "lower").replace("top", "bottom")
        if name == group.name:
            groups.append(replace(group, blocks=group.blocks + reflect(group.blocks)))
        else:
            groups += [group, Group(group.dim, None, name, reflect(group.blocks))]
    points = np.concatenate([raw.points, raw.points[own] * (1, -1) + (0, 2 * start[1])])
    return RawMesh(points, raw.blocks + reflect(raw.blocks), groups)
