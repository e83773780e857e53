"""Gmsh files and meshio's formats. Most are a 2 × 1 plate or block, saved in different ways."""

import unicodedata
from pathlib import Path

import firedrake as fd
import gmsh
import meshio
import numpy as np
import pytest
from test_meshes_abaqus import PART

from firefrac.errors import InputError
from firefrac.meshes import read_mesh
from firefrac.problem.places import locate

PLATE = """
Point(1) = {0, 0, 0, 0.3}; Point(2) = {1, 0, 0, 0.3}; Point(3) = {2, 0, 0, 0.3};
Point(4) = {2, 1, 0, 0.3}; Point(5) = {1, 1, 0, 0.3}; Point(6) = {0, 1, 0, 0.3};
Point(7) = {9, 9, 9};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6};
Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};
Physical Point("pin", 1) = {4};
Physical Curve("côté bas", 1) = {1, 2}; Physical Curve("a/b: 5%", 2) = {2, 3};
Physical Curve("joint", 3) = {7}; Physical Curve(4) = {6};
Physical Surface("all", 1) = {1, 2}; Physical Surface("joint", 5) = {2};
"""
BLOCK = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 2, 1, 1};
Physical Volume("all") = {1}; Physical Surface("end") = {2}; Physical Surface("ends") = {1, 2};
Physical Curve("edge") = Curve In BoundingBox{-0.1, -0.1, -0.1, 2.1, 0.1, 0.1};
"""
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
FILES = Path(__file__).parents[1] / "data" / "files"


def save(folder, script, version=4.1, binary=False):
    """Have Gmsh itself write a file."""
    if fd.COMM_WORLD.rank == 0:
        (folder / "saved.geo").write_text(script + "\n", encoding="utf-8")
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "saved.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(folder / "saved.msh"))
        gmsh.finalize()
    fd.COMM_WORLD.barrier()
    return folder / "saved.msh"


def measures(mesh, where, prefer="facets"):
    place = locate(mesh, where, prefer)
    parts = (fd.dx, place.cells), (fd.ds, place.exterior_facets), (fd.dS, place.interior_facets)
    return pytest.approx([sum(fd.assemble(1 * d(i, domain=mesh)) for i in ids) for d, ids in parts])


def points(mesh, where=lambda x: True):
    x = mesh.coordinates.dat.data_ro
    nodes = locate(mesh, where).nodes(mesh.coordinates.function_space())
    return sorted(sum(mesh.comm.allgather(x[nodes[nodes < len(x)]].tolist()), []))


def check_plate(mesh):
    assert mesh.geometric_dimension == 2
    assert measures(mesh, "all") == [2, 0, 0]
    assert measures(mesh, ["all", "joint"], "cells") == [2, 0, 0]
    assert measures(mesh, "joint", "cells") == [1, 0, 0]
    assert measures(mesh, "joint") == [0, 0, 1]
    assert measures(mesh, unicodedata.normalize("NFD", "côté bas")) == [0, 2, 0]
    assert measures(mesh, ["côté bas", "a/b: 5%"]) == [0, 3, 0]
    assert measures(mesh, [2, 4]) == [0, 3, 0]
    assert fd.assemble(1 * fd.ds(2, domain=mesh)) == pytest.approx(2)
    assert fd.assemble(1 * fd.dx(5, domain=mesh)) == pytest.approx(1)
    assert points(mesh, "pin") == [[2, 1]]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_formats(tmp_path, version, binary):
    mesh = read_mesh(save(tmp_path, PLATE, version, binary))
    check_plate(mesh)
    space = fd.FunctionSpace(mesh, "Lagrange", 2)
    np.testing.assert_array_equal(locate(mesh, 2).nodes(space), fd.DirichletBC(space, 0, 2).nodes)


@pytest.mark.parametrize(
    "kind, encoding", [(2.2, "utf-8-sig"), (4.1, "utf-16"), (4.1, "cp1252"), ("geo", "utf-8-sig")]
)
def test_saved_on_windows(tmp_path, kind, encoding):
    text = PLATE if kind == "geo" else save(tmp_path, PLATE, kind).read_text("utf-8")
    file = tmp_path / ("my plate.GEO" if kind == "geo" else "my plate.MSH")
    file.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    check_plate(read_mesh(file))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_second_order_gives_the_first_order_mesh(tmp_path, version):
    clean = read_mesh(save(tmp_path, PLATE, version))
    with pytest.warns(UserWarning, match="second or higher order"):
        mesh = read_mesh(save(tmp_path, PLATE + "Mesh.ElementOrder = 2;", version))
    check_plate(mesh)
    assert points(mesh) == points(clean)


def test_quadrilaterals_alone_and_mixed(tmp_path):
    mesh = read_mesh(save(tmp_path, PLATE + "Transfinite Surface{:}; Recombine Surface{:};", 2.2))
    assert mesh.ufl_cell() == fd.quadrilateral
    check_plate(mesh)
    with pytest.warns(UserWarning, match="mixed with triangles"):
        mesh = read_mesh(save(tmp_path, PLATE + "Recombine Surface{2};", 2.2))
    assert mesh.ufl_cell() == fd.triangle
    check_plate(mesh)


@pytest.mark.slow_except("")
@pytest.mark.parametrize(
    "extra", ["", "Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};"]
)
def test_three_dimensions(tmp_path, extra):
    mesh = read_mesh(save(tmp_path, BLOCK + "Transfinite Curve{:} = 3;" + extra))
    assert fd.assemble(1 * fd.dx(locate(mesh, "all").cells, domain=mesh)) == pytest.approx(2)
    ends = locate(mesh, ["end", "ends"]).exterior_facets
    assert fd.assemble(1 * fd.ds(ends, domain=mesh)) == pytest.approx(2)
    assert locate(mesh, "edge").has_points
    np.testing.assert_allclose(points(mesh, "edge"), [[0, 0, 0], [1, 0, 0], [2, 0, 0]], atol=1e-9)
    assert len(locate(mesh, "edge").nodes(fd.FunctionSpace(mesh, "Lagrange", 2))) == 5


@pytest.mark.parallel(2)
def test_two_ranks_and_checkpoints(shared_tmp_path):
    file = save(shared_tmp_path, PLATE)
    mesh = read_mesh(file, name="plate")
    check_plate(mesh)
    assert points(mesh) == points(read_mesh(file, comm=fd.COMM_SELF))

    checkpoint = str(shared_tmp_path / "mesh.h5")
    with fd.CheckpointFile(checkpoint, "w") as out:
        out.save_mesh(mesh)
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        with fd.CheckpointFile(checkpoint, "r", comm=comm) as saved:
            check_plate(saved.load_mesh("plate"))

    abaqus = shared_tmp_path / f"rank{mesh.comm.rank}.inp"
    abaqus.write_text(PART if mesh.comm.rank == 0 else "", encoding="utf-8")
    sets = read_mesh(abaqus)
    assert measures(sets, ["Bottom", "Corner", "Soft"]) == [1, 3, 0]
    assert points(sets, "Pin") == [[2, 1]]

    with pytest.raises(InputError, match="Did you mean 'joint'.*'all'.*'pin'.*facets 1, 2, 3, 4"):
        locate(mesh, "Joints")
    with pytest.raises(InputError, match="absent.msh: There is no such file"):
        read_mesh(shared_tmp_path / "absent.msh")


def test_names_survive_refinement_and_scaling(tmp_path):
    file = save(tmp_path, PLATE, 2.2)
    check_plate(fd.MeshHierarchy(read_mesh(file), 1)[-1])
    assert points(read_mesh(file, scale=1e-3), "pin") == [[2e-3, 1e-3]]


def test_format_2_with_one_entity_for_all_tags(tmp_path):
    cells = [("line", [[0, 1], [1, 2]]), ("triangle", [[0, 1, 2], [0, 3, 2]])]
    data = {"gmsh:physical": [[1, 2], [3, 4]], "gmsh:geometrical": [[1, 1], [1, 1]]}
    meshio.Mesh(SQUARE, cells, cell_data=data).write(tmp_path / "a.msh", "gmsh22", binary=False)
    mesh = read_mesh(tmp_path / "a.msh")
    assert measures(mesh, 2) == [0, 1, 0]
    assert measures(mesh, 4) == [0.5, 0, 0]


def test_a_group_off_the_mesh_fails_only_when_used(tmp_path):
    script = PLATE + 'Line(8) = {1, 5}; Physical Curve("crack") = {8};'
    with pytest.warns(UserWarning, match="'crack' cannot be used"):
        mesh = read_mesh(save(tmp_path, script, 2.2))
    check_plate(mesh)
    with pytest.raises(InputError, match="'crack' selects nothing.*embed"):
        locate(mesh, ["pin", "crack"])


def test_geometry_leaves_the_users_gmsh_session_alone(tmp_path):
    (tmp_path / "plate.geo").write_text(PLATE, encoding="utf-8")
    (tmp_path / "main.geo").write_text('Include "plate.geo";\nMesh.Algorithm = 5;\n')
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        check_plate(read_mesh(tmp_path / "main.geo"))
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.Algorithm")) == ("mine", 6)
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "mesh"])
def test_meshio_formats_with_unused_nodes_and_a_z_column(tmp_path, suffix):
    x = np.column_stack([[[7, 7], *SQUARE], [0, 5, 5, 5, 5]])
    cells = [("triangle", [[1, 2, 3], [1, 4, 3]]), ("line", [[2, 3]])]
    meshio.Mesh(x, cells, cell_data={"region": [[1, 2], [3]]}).write(tmp_path / f"a.{suffix}")
    mesh = read_mesh(tmp_path / f"a.{suffix}")
    assert points(mesh) == sorted(SQUARE.tolist())
    assert measures(mesh, 2) == [0.5, 0, 0]
    assert measures(mesh, 3) == [0, 1, 0]


def test_names_of_a_med_file(tmp_path):
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[1, 2]])]
    tags = {"cell_tags": [np.array([-1, -2]), np.array([-3])]}
    med = meshio.Mesh(SQUARE, cells, {"point_tags": np.array([1, 0, 0, 0])}, tags)
    med.cell_tags = {-1: ["all"], -2: ["all", "upper"], -3: ["right"]}
    med.point_tags = {1: ["pin"]}
    med.write(tmp_path / "a.med")
    mesh = read_mesh(tmp_path / "a.med")
    assert measures(mesh, "all") == [1, 0, 0]
    assert measures(mesh, ["upper", "right"]) == [0.5, 1, 0]
    assert points(mesh, "pin") == [[0, 0]]


def test_several_tag_arrays_need_a_choice(tmp_path):
    data = {"a": [[1, 1]], "b": [[1, 2]]}
    meshio.Mesh(SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=data).write(
        tmp_path / "a.vtu"
    )
    with pytest.raises(InputError, match="tags='a'"):
        read_mesh(tmp_path / "a.vtu")
    assert measures(read_mesh(tmp_path / "a.vtu", tags="b"), 1) == [0.5, 0, 0]


def test_a_concave_quadrilateral_is_cut_inside(tmp_path):
    dart = [[0, 0], [9, 1], [0, 2], [8, 1.0]]
    meshio.Mesh(dart, [("quad", [[0, 1, 2, 3]])]).write(tmp_path / "a.vtu")
    with pytest.warns(UserWarning, match="not all convex"):
        assert fd.assemble(1 * fd.dx(read_mesh(tmp_path / "a.vtu"))) == pytest.approx(1)


@pytest.mark.parametrize(
    "x, cells, message",
    [
        (SQUARE, [("line", [[0, 1]])], "no surface or volume elements"),
        (np.eye(3), [("triangle", [[0, 1, 2]])], "not in a plane of constant z"),
        (np.eye(6)[:, :3], [("wedge", [range(6)])], "wedge cells"),
        (SQUARE, [("quad", [[0, 2, 1, 3]])], "twisted"),
        (SQUARE * [1, 0], [("triangle", [[0, 1, 2]])], "no area"),
        (SQUARE * np.nan, [("triangle", [[0, 1, 2]])], "not a number"),
        (SQUARE, [("triangle", [[0, 1, 9]])], "not defined"),
        ([*SQUARE, [0, -1]], [("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]])], "overlap"),
    ],
)
def test_impossible_meshes(tmp_path, x, cells, message):
    meshio.Mesh(x, cells).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "a.vtu")


def test_damaged_files(tmp_path):
    whole = save(tmp_path, PLATE).read_bytes()
    without_tags = save(tmp_path, PLATE + "Mesh.SaveAll = 1;", 2.2).read_bytes()
    for name, content, message in [
        ("a.msh", b"", "empty"),
        ("a.msh", whole[:-200], "cut short"),
        ("a.msh", whole[:-400] + whole[-100:], "Gmsh stopped"),
        ("a.msh", b"Point(1) = {0, 0, 0};", r"no \$MeshFormat"),
        ("a.msh", without_tags, "Mesh.SaveAll"),
        ("a.geo", b"Point(1) = {0, 0;\n", "line 1.*syntax error"),
        ("a.vtu", b"<html>", "meshio cannot read"),
        ("a.docx", b"text", "meshio cannot read"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    "name, cells, volume, boundaries",
    [
        ("sent_v41_ascii.msh", 9990, 0.9995, {"bottom": 1, "top": 1}),
        ("lpanel_quad_v41_ascii.msh", 768, 187500, {"bottom_edge": 250}),
        ("lpanel_3d_v22_ascii.msh", 5483, 1.875e7, {"bot": 25000, "bc": 3000}),
        ("lpanel.geo", None, 187500, {"bot": 250, "other": 1750}),
        ("square_v22_binary.msh", 242, 1, {"bottom": 1, "rightside": 1, "top": 1, "leftside": 1}),
    ],
)
def test_other_peoples_meshes(shared_data, name, cells, volume, boundaries):
    mesh = read_mesh(shared_data / "meshes" / name)
    assert cells in (None, mesh.num_cells())
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(volume)
    for place, size in boundaries.items():
        assert measures(mesh, place) == [0, size, 0]
    if name.startswith("square"):
        assert points(mesh, ["bottomleft", "topright"]) == [[0, 0], [1, 1]]
