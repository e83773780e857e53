"""A rank's own part of a state as a frame, and its share of the body's surface."""

from typing import Any

import numpy as np

from firefrac.assembly.fields import read_local
from firefrac.assembly.nodes import cell_nodes
from firefrac.exchange import Delivery
from firefrac.output import surfaces
from firefrac.output.frames import Frame
from firefrac.output.transfer import is_periodic
from firefrac.problem.places import locate


def own_frame(state: Any) -> Frame:
    """The damage and the displacement on the cells that this rank owns. Collective."""
    coordinates = state.problem.mesh.coordinates
    nodes = corner_nodes(coordinates.function_space())
    used = np.zeros(len(points := read_local(coordinates)), dtype=bool)
    used[nodes] = True

    def at_points(space: Any, values: np.ndarray) -> np.ndarray:
        own_nodes = np.zeros(len(points), dtype=int)
        own_nodes[nodes] = corner_nodes(space)
        return values[own_nodes[used]]

    functions = {"damage": state.damage, "displacement": state.displacement}
    fields = {name: at_points(f.function_space(), read_local(f)) for name, f in functions.items()}
    if points.shape[1] == 3:
        space, outside = (
            state.damage.function_space(),
            np.zeros(len(read_local(state.damage)), bool),
        )
        outside[locate(state.problem.mesh, "on_boundary").nodes(space)] = True
        fields["outside"] = at_points(space, outside) | is_periodic(state.problem.mesh)
    cells = (np.cumsum(used, dtype=nodes.dtype) - 1)[nodes]
    return Frame(float(state.time), points[used], cells, fields)


def corner_nodes(space: Any) -> np.ndarray:
    """For each owned cell, the nodes at its corners in VTK's order."""
    # Periodic coordinates have no nodes on the vertices, but their cells' own in the same order.
    vertices = space.finat_element.entity_dofs()[0]
    corners = np.array([(vertices[k] or [k])[0] for k in sorted(vertices)])
    if not space.mesh().ufl_cell().is_simplex:
        corners = corners[[0, 1, 3, 2, 4, 5, 7, 6][: len(corners)]]
    return cell_nodes(space)[:, corners]


def surface(frame: Frame, deformed: float, comm: Any) -> Frame:
    """From each rank's `own_frame` of a solid, all faces of the surface at some of its vertices.

    The faces that may be on the surface go to the ranks that their vertices' positions pick. Those
    that arrive twice lie inside the body, or on a slit that is closed. Collective.
    """
    outside = frame["outside"]
    faces = surfaces.faces_of(frame.cells[outside[frame.cells].sum(axis=1) >= 3])
    faces = faces[outside[faces].all(axis=1)]
    # Adding zero leaves one kind of zero.
    rows = np.column_stack([frame.points + 0.0, frame["displacement"], frame["damage"]])[faces]
    mixed = (
        rows[..., :3].copy().view(np.uint64) % np.uint64(1_000_003) @ np.array([1, 31, 961], "u8")
    )
    pairs = np.arange(len(faces))[:, None] * comm.size + mixed.astype(int) % comm.size
    index, ranks = np.divmod(np.unique(pairs), comm.size)
    rows = Delivery(comm, ranks).send(rows[index]).reshape(-1, rows.shape[2])
    points, displacement, damage = rows[:, :3], rows[:, 3:6], rows[:, 6]
    same = surfaces.joined(points, points + deformed * displacement)
    faces = surfaces.single(same.reshape(-1, faces.shape[1]))
    return Frame(frame.time, points, faces, {"damage": damage, "displacement": displacement})
