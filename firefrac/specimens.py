"""Plane test specimens with named places, meshed by Gmsh and refined along the expected crack.

Every function is collective, takes lengths in any one unit, and returns a mesh of triangles whose
cells form the region ``"body"``. They share these keywords:

``size``
    The cell size far from the crack.
``fine``
    The cell size where the crack is expected. By default it is ``size``.
``path``, ``band``
    The points of a line, and the width of the fine band along it. By default the path is the
    specimen's usual crack, unless ``refine`` is given, and the band is ``12 * fine`` wide.
``refine``
    More fine zones: boxes ``(x0, y0, x1, y1)`` and convex polygons ``[(x, y), ...]``.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from firedrake import COMM_SELF, COMM_WORLD

from firefrac.errors import InputError
from firefrac.meshes.outline import Outline, Point, Sizes, mesh_outline
from firefrac.meshes.plex import build_mesh
from firefrac.parallel import Ranks
from firefrac.problem import memory

__all__ = ["compact_tension", "l_panel", "notched_beam", "notched_plate"]

Patch = Sequence[float] | Sequence[Point]


def notched_plate(
    width: float,
    height: float,
    notch: float,
    *,
    size: float,
    fine: float | None = None,
    y: float | None = None,
    symmetric: bool = False,
    path: Sequence[Point] | None = None,
    band: float | None = None,
    refine: Sequence[Patch] = (),
    comm: Any = COMM_WORLD,
) -> Any:
    """Return the plate [0, width] × [0, height], with a slit of length ``notch`` from the left.

    The slit is at height ``y``, by default the middle, and its faces have separate nodes.
    With ``notch=0`` there is none. The usual crack runs straight on to the right edge.
    With ``symmetric=True`` the lower half of the mesh is the mirror image of the upper half.

    Edges: ``left``, ``right``, ``top``, ``bottom``, ``left_upper``, ``left_lower``, ``notch``.
    Points: ``tip``, ``mouth_upper``, ``mouth_lower``, ``bottom_left``, ``bottom_right``,
    ``top_left``, ``top_right``.
    """
    _positive(width=width, height=height)
    y = height / 2 if y is None else y
    _below("y", y, "height", height)
    if notch != 0:
        _below("notch", notch, "width", width)
    points: dict[str, Point] = {
        "bottom_left": (0, 0),
        "bottom_right": (width, 0),
        "top_right": (width, height),
        "top_left": (0, height),
        "tip": (notch, y),
    }
    corners = [
        (points["bottom_left"], ["bottom"]),
        (points["bottom_right"], ["right"]),
        (points["top_right"], ["top"]),
        (points["top_left"], ["left", "left_upper"]),
        ((0, y), ["left", "left_lower"]),
    ]
    outline = Outline(corners, points, slit=((0, y), (notch, y)) if notch else None)
    if symmetric:
        if y != height / 2:
            raise InputError("A symmetric plate has its slit in the middle. Leave out y.")
        slit = [((0, y), ["notch"])] if notch else []
        half = [*slit, ((notch, y), []), ((width, y), ["right"]), *corners[2:4]]
        named = {name: at for name, at in points.items() if "bottom" not in name}
        named |= {"mouth_upper": (0, y)} if notch else {}
        outline = Outline(half, named, mirror=(notch, y))
    sizes = _sizes(size, fine, band, path, refine, [(notch, y), (width, y)])
    return _mesh("notched_plate", outline, sizes, comm)


def notched_beam(
    length: float,
    height: float,
    notch: float,
    *,
    span: float,
    size: float,
    fine: float | None = None,
    notch_width: float = 0.0,
    notch_offset: float = 0.0,
    pad: float | None = None,
    path: Sequence[Point] | None = None,
    band: float | None = None,
    refine: Sequence[Patch] = (),
    comm: Any = COMM_WORLD,
) -> Any:
    """Return the beam [0, length] × [0, height] for three-point bending, notched from below.

    The notch is ``notch`` deep, ``notch_offset`` to the right of the middle, and a slit unless it
    has a ``notch_width``. With ``notch=0`` there is none, and ``tip`` is on the bottom edge.
    The load and the supports have patches of width ``pad``, by default a tenth of the height.
    The usual crack runs from the notch up to the load.

    Edges: ``left``, ``right``, ``top``, ``bottom``, ``notch``, ``load``, ``pad_left``,
    ``pad_right``. Points: ``support_left``, ``support_right``, ``load_point``, ``mouth_left``,
    ``mouth_right``, ``tip``.
    """
    _positive(length=length, height=height)
    pad = height / 10 if pad is None else pad
    if notch != 0:
        _below("notch", notch, "height", height)
    elif notch_width != 0:
        raise InputError("A beam with notch=0 has no notch. Leave out notch_width.")
    _below("span", span, "length", length)
    _below("pad", pad, "span and the length less the span", min(span, length - span))
    if notch_width != 0:
        _below("notch_width", notch_width, "span less the pad", span - pad)
    room = (span - pad - notch_width) / 2
    if not (isinstance(notch_offset, Real) and abs(notch_offset) < room):
        raise InputError(
            f"notch_offset is {notch_offset!r}. The notch must lie between the supports' patches, "
            f"less than {room:g} from the middle."
        )
    middle = length / 2
    x = middle + notch_offset
    left, right = middle - span / 2, middle + span / 2
    points: dict[str, Point] = {
        "support_left": (left, 0),
        "support_right": (right, 0),
        "load_point": (middle, height),
        "tip": (x, notch),
    }

    def support(at: float, name: str) -> list[tuple[Point, list[str]]]:
        patch = ["bottom", name]
        return [((at - pad / 2, 0), patch), ((at, 0), patch), ((at + pad / 2, 0), ["bottom"])]

    a, b = x - notch_width / 2, x + notch_width / 2
    walls: list[Point] = []
    if notch_width:
        walls = [(a, 0), (a, notch), (x, notch), (b, notch)]
        points |= {"mouth_left": (a, 0), "mouth_right": (b, 0)}
    corners: list[tuple[Point, list[str]]] = [
        ((0, 0), ["bottom"]),
        *support(left, "pad_left"),
        *((corner, ["notch"]) for corner in walls),
        ((b, 0), ["bottom"]),
        *support(right, "pad_right"),
        ((length, 0), ["right"]),
        ((length, height), ["top"]),
        ((middle + pad / 2, height), ["top", "load"]),
        ((middle, height), ["top", "load"]),
        ((middle - pad / 2, height), ["top"]),
        ((0, height), ["left"]),
    ]
    slit = ((x, 0.0), (x, notch)) if notch and not notch_width else None
    outline = Outline(corners, points, slit, mouths=("mouth_left", "mouth_right"))
    sizes = _sizes(size, fine, band, path, refine, [(x, notch), (middle, height)])
    return _mesh("notched_beam", outline, sizes, comm)


def compact_tension(
    width: float,
    notch: float,
    *,
    size: float,
    fine: float | None = None,
    path: Sequence[Point] | None = None,
    band: float | None = None,
    refine: Sequence[Patch] = (),
    comm: Any = COMM_WORLD,
) -> Any:
    """Return a compact tension specimen, with the origin where the load line crosses the slit.

    ``width`` (W) and ``notch`` (a) are measured from the load line. The body is
    [-0.25 W, W] × [-0.6 W, 0.6 W], with holes of diameter 0.25 W at y = ±0.275 W.
    The usual crack runs straight on to the right edge.

    Edges: ``left``, ``right``, ``top``, ``bottom``, ``notch``, ``hole_upper``, ``hole_lower``,
    and ``bearing_upper`` and ``bearing_lower``, the halves of the holes on which the pins bear.
    Points: ``tip``, ``mouth_upper``, ``mouth_lower``, and ``pin_upper`` and ``pin_lower``, where
    the pins touch the holes.
    """
    _positive(width=width)
    _below("notch", notch, "width", width)
    front, top, hole, radius = -0.25 * width, 0.6 * width, 0.275 * width, 0.125 * width
    outline = Outline(
        corners=[
            ((front, -top), ["bottom"]),
            ((width, -top), ["right"]),
            ((width, top), ["top"]),
            ((front, top), ["left"]),
            ((front, 0), ["left"]),
        ],
        points={
            "tip": (notch, 0),
            "pin_upper": (0, hole + radius),
            "pin_lower": (0, -hole - radius),
        },
        slit=((front, 0), (notch, 0)),
        holes={"hole_upper": ((0, hole), radius), "hole_lower": ((0, -hole), radius)},
        bearings={("hole_upper", 1): ["bearing_upper"], ("hole_lower", -1): ["bearing_lower"]},
    )
    sizes = _sizes(size, fine, band, path, refine, [(notch, 0), (width, 0)])
    return _mesh("compact_tension", outline, sizes, comm)


def l_panel(
    width: float,
    *,
    size: float,
    fine: float | None = None,
    load_offset: float | None = None,
    path: Sequence[Point] | None = None,
    band: float | None = None,
    refine: Sequence[Patch] = (),
    comm: Any = COMM_WORLD,
) -> Any:
    """Return the square [0, width]² without its lower right quarter.

    The load acts under the arm, ``load_offset`` from its end (by default 0.06 of the width).
    The usual crack rises from the inner corner and levels off towards the left edge; its band is
    at least 0.12 of the width by default.

    Edges: ``left``, ``right``, ``top``, ``bottom``, ``inner``, and ``load``, from the load point
    to the end of the arm. Points: ``load_point``, ``corner``.
    """
    _positive(width=width)
    half = width / 2
    load_offset = 0.06 * width if load_offset is None else load_offset
    _below("load_offset", load_offset, "half the width", half)
    load = (width - load_offset, half)
    outline = Outline(
        corners=[
            ((0, 0), ["bottom"]),
            ((half, 0), ["inner"]),
            ((half, half), ["inner"]),
            (load, ["inner", "load"]),
            ((width, half), ["right"]),
            ((width, width), ["top"]),
            ((0, width), ["left"]),
        ],
        points={"load_point": load, "corner": (half, half)},
    )
    usual = [(half, half), (0.35 * width, 0.56 * width), (0, 0.58 * width)]
    sizes = _sizes(size, fine, band, path, refine, usual, least_band=0.12 * width)
    return _mesh("l_panel", outline, sizes, comm)


def _positive(**lengths: float) -> None:
    for name, value in lengths.items():
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"{name} is {value!r}. It must be a positive length.")


def _below(name: str, value: float, limit_name: str, limit: float) -> None:
    _positive(**{name: value})
    if value >= limit:
        raise InputError(f"{name} is {value:g}. It must be less than the {limit_name} ({limit:g}).")


def _sizes(
    size: float,
    fine: float | None,
    band: float | None,
    path: Sequence[Point] | None,
    refine: Sequence[Patch],
    usual_path: Sequence[Point],
    least_band: float = 0.0,
) -> Sizes:
    fine = size if fine is None else fine
    _positive(size=size, fine=fine)
    band = max(12 * fine, least_band) if band is None else band
    _positive(band=band)
    if fine > size:
        raise InputError(f"fine is {fine:g}. It must not exceed size ({size:g}).")
    if path is None:
        path = [] if len(refine) else usual_path
    elif len(path) and len(np.unique(_points(path), axis=0)) < 2:
        raise InputError(f"path is {path!r}. Give two or more different points (x, y).")
    return Sizes(size, fine, band, path, [_polygon(zone) for zone in refine])


def _points(given: Any) -> np.ndarray:
    """Return an array of points, which is empty if the input is no list of points."""
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        return np.empty((0, 2))
    return points if points.shape[1:] == (2,) and np.isfinite(points).all() else np.empty((0, 2))


def _polygon(zone: Any) -> np.ndarray:
    """Return the corners of a box or convex polygon, anticlockwise."""
    corners = _points(zone)
    if not len(corners) and isinstance(zone, Sequence | np.ndarray) and len(zone) == 4:
        x0, y0, x1, y1 = zone
        corners = _points([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    sides = np.roll(corners, -1, axis=0) - corners
    turns = np.linalg.det(np.stack([sides, np.roll(sides, -1, axis=0)], axis=1))
    if not turns.any() or (turns * np.sign(turns.sum())).min() < -1e-12 * np.abs(turns).max():
        raise InputError(
            f"refine has the entry {zone!r}. Give a list of boxes (x0, y0, x1, y1) and convex "
            "polygons [(x, y), ...]; divide any other shape into several."
        )
    return corners if turns.sum() > 0 else corners[::-1]


def _mesh(name: str, outline: Outline, sizes: Sizes, comm: Any) -> Any:
    extent = np.ptp([corner for corner, _ in outline.corners], axis=0)
    fine_area = sizes.band * np.linalg.norm(np.diff(_points(sizes.path), axis=0), axis=1).sum()
    fine_area += sum(np.ptp(zone, axis=0).prod() / 2 for zone in sizes.zones)
    coarse, fine = extent.prod(), min(fine_area, extent.prod())
    with np.errstate(over="ignore"):
        cells = 2.3 * (coarse / sizes.size / sizes.size + fine / sizes.fine / sizes.fine)
    with Ranks(comm) as ranks:
        ranks.on_root(
            memory.require,
            COMM_SELF,
            memory.BYTES_PER_ELEMENT * cells,
            f"This {name} would have about {cells:.0e} cells",
            "Check that size and fine are in the unit of its other lengths.",
        )
    return build_mesh(lambda: mesh_outline(outline, sizes), name, comm)
