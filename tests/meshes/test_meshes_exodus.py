"""Exodus files: blocks, side sets and node sets by their own ids and names."""

import shutil

import numpy as np
import pytest
from scipy.io import netcdf_file
from test_meshes import FILES, measures, points

from firefrac.errors import InputError
from firefrac.meshes import read_mesh
from firefrac.problem.places import locate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
#: A box of 1 × 2 × 3 in Exodus's order of corners, and the corner of it that is a tetrahedron.
BOX = np.array([[x, y, z] for z in (0, 3) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]], float)


def write(path, x, kind, cells, sides=(), nodes=(), **more):
    """One block with the id 9. `sides` and `nodes` are lists of (id, members)."""
    arrays = {"coord": np.transpose(x), "connect1": np.add(cells, 1), "eb_prop1": [9], **more}
    for prefix, sets in (("ss", sides), ("ns", nodes)):
        arrays |= {f"{prefix}_prop1": [number for number, _ in sets]} if sets else {}
    for k, (_, members) in enumerate(sides, start=1):
        arrays[f"elem_ss{k}"], arrays[f"side_ss{k}"] = np.transpose(members)
    arrays |= {f"node_ns{k}": np.add(members, 1) for k, (_, members) in enumerate(nodes, start=1)}
    with netcdf_file(path, "w") as file:
        for name, values in ((name, np.array(values)) for name, values in arrays.items()):
            axes = [f"{name}_{k}" for k in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, "d" if name == "coord" else "i", axes)[:] = values
        file.variables["connect1"].elem_type = kind
    return path


@pytest.mark.parametrize(
    "source, name",
    [
        ("two_blocks.e", "a.e"),
        ("two_blocks.e", "a_out.e-s002"),
        ("two_blocks.e", "a.unheard_of"),
        ("two_blocks_cdf5.exo", "a.exo"),
        ("two_blocks_hdf5.g", "A.G"),
    ],
)
def test_ids_and_names(tmp_path, source, name):
    mesh = read_mesh(shutil.copy(FILES / source, tmp_path / name))
    for number, place, y in ((1, "bottom", 0), (2, "top", 1), (3, "load", 1)):
        assert points(mesh, number) == points(mesh, place) == [[0, y], [1, y], [2, y]]
    assert measures(mesh, 3) == [0, 2, 0]
    assert measures(mesh, 10) == [1, 0, 0] and measures(mesh, "hard") == [1, 0, 0]
    assert points(mesh, 10) == points(mesh, "soft") != points(mesh, 20) == points(mesh, "hard")


@pytest.mark.parametrize(
    "kind, corners, middles",
    [
        ("HEX8", range(8), [(1, 0, 3), (2, 2, 3), (1, 4, 3), (0, 2, 3), (1, 2, 0), (1, 2, 6)]),
        ("TETRA", [0, 1, 3, 4], [(1, 0, 3), (1, 2, 3), (0, 2, 3), (1, 2, 0)]),
    ],
)
def test_sides_of_solids(tmp_path, kind, corners, middles):
    sides = [(k, [(1, k)]) for k in range(1, len(middles) + 1)]
    mesh = read_mesh(write(tmp_path / "a.e", BOX, kind, [list(corners)], sides))
    for k, middle in enumerate(middles, start=1):
        factor = 2 if kind == "HEX8" else 3
        assert factor * np.mean(points(mesh, k), axis=0) == pytest.approx(middle)


@pytest.mark.parametrize(
    "kind, first", [("SHELL4", 3), ("QUAD4", 1), ("TRI3", 3), ("TRI3", 1), ("TRISHELL3", 3)]
)
def test_sides_of_plane_cells_with_three_coordinates(tmp_path, kind, first):
    cell = [0, 1, 2] if "TRI" in kind else [0, 1, 2, 3]
    sides = [(1, [(1, first)]), (2, [(1, first + 1)])]
    mesh = read_mesh(write(tmp_path / "a.e", BOX[:4], kind, [cell], sides))
    assert (points(mesh, 1), points(mesh, 2)) == ([[0, 0], [1, 0]], [[1, 0], [1, 2]])


def test_node_sets_that_share_an_id_with_a_side_set(tmp_path):
    cells, sides = [[0, 1, 2], [0, 2, 3]], [(1, [(1, 1)]), (2, [(1, 2)])]
    nodes = [(1, [0, 1]), (2, [3])]
    with pytest.warns(UserWarning, match="id 2 belongs to a side set.*'nodeset_2'"):
        mesh = read_mesh(write(tmp_path / "a.e", BOX[:4, :2], "TRI3", cells, sides, nodes))
    assert measures(mesh, 1) == [0, 1, 0] and not locate(mesh, 1).has_points
    assert measures(mesh, 2) == [0, 2, 0] and points(mesh, "nodeset_2") == [[0, 2]]


def test_an_id_selects_all_of_a_node_set(tmp_path):
    x = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 1)]
    cells = [[0, 1, 2, 3], [1, 4, 5, 2]]
    mesh = read_mesh(write(tmp_path / "a.e", x, "QUAD4", cells, nodes=[(4, [0, 3, 5])]))
    assert points(mesh, 4) == [[0, 0], [0, 1], [2, 1]]


def test_a_block_of_edges_with_the_id_of_a_side_set(tmp_path):
    more = {"connect2": [[1, 4]], "eb_prop1": [9, 8]}
    file = write(tmp_path / "a.e", BOX[:4, :2], "QUAD4", [[0, 1, 2, 3]], [(8, [(1, 1)])], **more)
    with netcdf_file(file, "a") as content:
        content.variables["connect2"].elem_type = "EDGE2"
    mesh = read_mesh(file)
    assert measures(mesh, 8) == [0, 1, 0] and measures(mesh, "block_8") == [0, 2, 0]


def test_refusals(tmp_path):
    triangle = (tmp_path / "a.e", BOX[:3, :2], "TRI3", [[0, 1, 2]])
    for keywords, message in [
        ({"n_comm_ids": [1]}, "piece of a decomposed mesh"),
        ({"sides": [(1, [(2, 1)])]}, "element that is not defined"),
        ({"sides": [(1, [(1, 4)])]}, "side that no triangle has"),
        ({"nodes": [(1, [7])]}, "node that is not defined"),
    ]:
        with pytest.raises(InputError, match=message):
            read_mesh(write(*triangle, **keywords))
    (tmp_path / "a.e").write_bytes((FILES / "two_blocks.e").read_bytes()[:-60])
    with pytest.raises(InputError, match="damaged"):
        read_mesh(tmp_path / "a.e")
