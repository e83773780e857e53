"""What Gmsh saves and exports, and files that are not the one body that they seem to be."""

import shutil
import warnings

import firedrake as fd
import gmsh
import meshio
import numpy as np
import pytest
from test_meshes import BLOCK, FILES, PLATE, SQUARE, check_plate, measures, points, save

from firefrac.errors import InputError
from firefrac.meshes import read_mesh
from firefrac.problem.places import locate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RECTANGLE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; Mesh.MeshSizeMax = 0.5;'


def size(mesh):
    return fd.assemble(1 * fd.dx(mesh))


def read(folder, script):
    (folder / "a.geo").write_text(script, encoding="utf-8")
    return read_mesh(folder / "a.geo")


@pytest.mark.parametrize(
    "name, area, lengths",
    [
        ("scaling_factor.geo", 0.004, {"top": 0.1}),
        ("face_of_a_solid.geo", 4000, {"top": 100}),
        ("no_final_newline.geo", 1, {"top": 1, "bottom": 1}),
        ("uel_layers.inp", 2, {"top": 2}),
        ("sjis_comment.inp", 2, {"top": 2}),
        ("freefem.mesh", 1, {1: 1}),
        ("with_two_fields.med", 1, {}),
        ("gmsh_saveall.med", 4000, {"top": 100}),
        ("gmsh_export.unv", 4000, {"top": 100, 3: 100}),
        ("gmsh_export.bdf", 4000, {3: 100}),
    ],
)
def test_files_of_the_field(name, area, lengths):
    mesh = read_mesh(FILES / name)
    assert mesh.geometric_dimension == 2 and size(mesh) == pytest.approx(area)
    for place, length in lengths.items():
        assert measures(mesh, place) == [0, length, 0]
    if name == "uel_layers.inp":
        assert (mesh.ufl_cell(), mesh.num_cells()) == (fd.quadrilateral, 2)
        assert all(measures(mesh, layer) == [2, 0, 0] for layer in ("phase", "solid", "shown"))


@pytest.mark.parametrize(
    "name, message",
    [
        ("include_missing_material.inp", "'steel_constants.inp', which is missing"),
        ("unglued.geo", r"(?s)2 separate pieces.*to \(1, 1\), with 'bottom'\n.*with 'top'\n"),
    ],
)
def test_files_that_need_a_warning(name, message):
    with pytest.warns(UserWarning, match=message):
        assert size(read_mesh(FILES / name)) == pytest.approx(2)


def test_messages_name_the_cause(tmp_path):
    with pytest.raises(InputError, match="saved before meshing"):
        read_mesh(FILES / "not_meshed.msh")
    with pytest.raises(InputError, match="AVS UCD.*not an Abaqus file.*extension .avs"):
        read_mesh(FILES / "dealii_ucd.inp")
    copy = shutil.copy(FILES / "dealii_ucd.inp", tmp_path / "a.avs")
    assert size(read_mesh(copy)) == pytest.approx(1)


def export(folder, script, suffixes, order=1):
    (folder / "a.geo").write_text(script + "\n", encoding="utf-8")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(folder / "a.geo"))
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)
    for suffix in suffixes:
        gmsh.write(str(folder / f"a.{suffix}"))
    gmsh.finalize()
    return {suffix: folder / f"a.{suffix}" for suffix in suffixes}


#: Which of the physical groups' names and tags each format holds.
NAMES = ["msh2", "msh3", "msh40", "inp", "unv", "med", "cgns", "su2", "neu", "dat"]
TAGS = ["msh1", "msh2", "msh3", "msh40", "unv", "vtk", "m", "diff"]
NEITHER = ["mesh", "bdf", "key", "rad", "ir3"]


@pytest.mark.parametrize(
    "extra, order, skip",
    [
        ("plane", 1, ["neu"]),
        ("plane", 2, ["neu"]),
        ("tetrahedra", 1, []),
        ("tetrahedra", 2, ["neu"]),
        ("quadrilaterals", 1, ["neu"]),
        ("quadrilaterals", 2, ["neu", "diff"]),
        ("hexahedra", 1, ["diff"]),
        ("hexahedra", 2, ["neu", "diff"]),
    ],
)
def test_what_gmsh_exports(tmp_path, extra, order, skip):
    warnings.filterwarnings("ignore", ".*second or higher order")
    script = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 2, 1, 1}; Transfinite Curve{:} = 3;'
    script += 'Physical Volume("all", 11) = {1}; Physical Surface("end", 21) = {2};'
    if extra in ("plane", "quadrilaterals"):
        script = RECTANGLE + 'Physical Surface("all", 11) = {1}; Physical Curve("end", 21) = {2};'
        script += "Transfinite Surface{1}; Recombine Surface{1};" * (extra == "quadrilaterals")
    elif extra == "hexahedra":
        script += "Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};"
    surfaces = ["stl", "off", "ply2", "wrl", "obj", "mail", "brep", "step"] * (
        extra == "plane" and order == 1
    )
    suffixes = [s for s in dict.fromkeys(NAMES + TAGS + NEITHER + surfaces) if s not in skip]
    files = export(tmp_path, script, suffixes, order)
    # Tochnog's file has no elements on the boundary.
    files |= export(tmp_path, script + "Mesh.SaveGroupsOfNodes = 1;", ["dat"], order)
    for suffix, file in files.items():
        mesh = read_mesh(file)
        assert size(mesh) == pytest.approx(2, rel=1e-6), suffix
        for place in ["end"] * (suffix in NAMES) + [21] * (suffix in TAGS):
            assert measures(mesh, place) == [0, 1, 0], suffix
            assert np.array(points(mesh, place))[:, 0] == pytest.approx(2), suffix
        if suffix in NAMES and suffix not in [*TAGS, "neu"]:
            with pytest.raises(InputError, match="Known tags: none"):
                locate(mesh, 1)


def test_groups_of_nodes_and_points_in_exports(tmp_path):
    script = RECTANGLE + 'Physical Surface("all") = {1}; Physical Curve("côté") = {2};'
    script += 'Physical Point("pin") = {3}; Mesh.SaveGroupsOfNodes = 1;'
    for suffix, file in export(tmp_path, script, ["unv", "inp", "med"]).items():
        mesh = read_mesh(file)
        assert points(mesh, "pin") == [[2, 1]], suffix
        assert measures(mesh, "côté") == [0, 1, 0] and not locate(mesh, "côté").has_points, suffix


@pytest.mark.parametrize(
    "suffix",
    ["bdf", "key", "mesh", "unv", "med", "vtk", "su2", "ply2", "wrl", "m", "rad", "ir3", "diff"],
)
@pytest.mark.parametrize("share", [0.8, 0.97])
def test_an_export_that_is_cut_short(tmp_path, suffix, share):
    script = RECTANGLE + 'Physical Surface("all") = {1}; Physical Curve("rim") = {1:4};'
    file = export(tmp_path, script, [suffix])[suffix]
    content = file.read_bytes()
    file.write_bytes(content[: content.rindex(b"\n", 0, int(share * len(content))) + 1])
    with pytest.raises(InputError):
        read_mesh(file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_exports_that_an_editor_has_saved(tmp_path, encoding):
    script = RECTANGLE + 'Physical Surface("all") = {1};'
    for suffix, file in export(tmp_path, script, ["dat", "ply2", "wrl", "rad", "m"]).items():
        file.write_text(file.read_text(), encoding=encoding, newline="\r\n")
        assert size(read_mesh(file)) == pytest.approx(2), suffix


def test_gambit_s_faces_and_groups(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3}; Transfinite Curve{:} = 3;'
    script += 'Physical Volume("all", 11) = {1};'
    script += "".join(f'Physical Surface("side {k}") = {{{k + 1}}};' for k in range(6))
    for cells in ("", "Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};"):
        file = export(tmp_path, script + cells, ["neu"])["neu"]
        mesh = read_mesh(file)
        assert measures(mesh, "all") == [6, 0, 0] and measures(mesh, 11) == [6, 0, 0]
        for k, area in enumerate([6, 6, 3, 3, 2, 2]):
            assert measures(mesh, f"side {k}") == [0, area, 0]
    file.write_text(file.read_text()[:-50])
    with pytest.raises(InputError, match="7 groups and boundaries but has 6"):
        read_mesh(file)
    with pytest.raises(InputError, match="10 nodes, but only linear"):
        read_mesh(export(tmp_path, script, ["neu"], order=2)["neu"])


def test_an_export_whose_nodes_are_out_of_order(tmp_path):
    script = BLOCK + "Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{:};"
    with pytest.raises(InputError, match="misorders the nodes of ElmB8n3D"):
        read_mesh(export(tmp_path, script + "Transfinite Volume{1};", ["diff"])["diff"])


def test_other_programs_files_of_the_same_extension(tmp_path):
    (tmp_path / "aster.mail").write_text("TITRE\nFINSF\nCOOR_2D\nN1 0 0\nFINSF\nFIN\n")
    with pytest.raises(InputError, match="no CEA mesh as Gmsh exports it"):
        read_mesh(tmp_path / "aster.mail")


def test_options_of_exports(tmp_path):
    script = BLOCK + "Transfinite Curve{:} = 2; Transfinite Surface{:}; Recombine Surface{:};"
    script += "Transfinite Volume{1}; Mesh.BdfFieldFormat = 2; Mesh.Binary = 1;"
    for suffix, file in export(tmp_path, script, ["bdf", "vtk"]).items():
        assert measures(read_mesh(file), 1, "cells") == [2, 0, 0], suffix


def test_a_group_that_selects_nothing(tmp_path):
    with pytest.warns(UserWarning, match="'ghost', which cannot be used"):
        read(tmp_path, RECTANGLE + 'Physical Curve("ghost") = Curve In BoundingBox{5,5,5,6,6,6};')


def test_a_partitioned_mesh(tmp_path):
    check_plate(read_mesh(save(tmp_path, PLATE + "Mesh 2; PartitionMesh 3;")))


def test_a_script_gives_what_gmsh_saves(tmp_path):
    (tmp_path / "part.geo").write_text(RECTANGLE + ' Physical Surface("all") = {1};')
    script = 'Include "part.geo"; // Exit;\nMesh 2; RefineMesh; Mesh.ScalingFactor = 3;\n'
    saved = read_mesh(
        save(
            tmp_path,
            RECTANGLE
            + "Mesh 2; RefineMesh; Mesh.ScalingFactor = 3; Save 'kept.msh';".replace("'", '"'),
        ).with_name("kept.msh")
    )
    mesh = read(tmp_path, script + "Exit;")
    assert measures(mesh, "all") == [18, 0, 0]
    np.testing.assert_allclose(
        sorted(np.round(points(mesh), 9).tolist()), sorted(np.round(points(saved), 9).tolist())
    )


def test_groups_that_make_no_body_name_its_boundary(tmp_path):
    assert measures(read(tmp_path, RECTANGLE + 'Physical Curve("end") = {2};'), "end") == [0, 1, 0]
    solid = read(tmp_path, BLOCK.replace('Physical Volume("all") = {1};', "Mesh.MeshSizeMin = 1;"))
    assert size(solid) == pytest.approx(2) and measures(solid, "ends") == [0, 2, 0]


def test_limits(tmp_path):
    with pytest.raises(InputError, match="includes itself"):
        read(tmp_path, 'Include "a.geo";\n')
    with pytest.raises(InputError, match="elements, and the limit is"):
        read(tmp_path, RECTANGLE + "Mesh.MeshSizeMax = 1e-7;")
    for k in range(300):
        (tmp_path / f"{k}.geo").write_text(f'Include "{k + 1}.geo";\n')
    with pytest.raises(InputError, match="more than 100 nested files"):
        read_mesh(tmp_path / "0.geo")
    with open(tmp_path / "large.msh", "wb") as file:
        file.truncate(10**10 + 1)
    with pytest.raises(InputError, match="larger than 10 GB"):
        read_mesh(tmp_path / "large.msh")


def test_overlaps_are_named(tmp_path):
    script = RECTANGLE + "Disk(2) = {1, 0.5, 0, 0.3}; Rectangle(3) = {2, 0, 0, 1, 1};"
    script += "".join(
        f'Physical Surface("{n}") = {{{k}}};' for k, n in enumerate(["plate", "grain", "tab"], 1)
    )
    with pytest.warns(UserWarning, match="3 separate pieces") as caught:
        read(tmp_path, script)
    lines = str(caught[0].message).splitlines()
    assert (
        [line for line in lines if "overlaps piece 1" in line]
        == [line for line in lines if "'grain'" in line]
        != []
    )

    meshio.Mesh(np.pad(SQUARE, ((0, 0), (0, 1))), [("triangle", [[0, 1, 2], [0, 1, 3]])]).write(
        tmp_path / "a.vtu"
    )
    with pytest.warns(UserWarning, match=r"cells overlap, the first near \(0.5, 0\)"):
        read_mesh(tmp_path / "a.vtu")


def test_ls_dyna_in_fixed_columns(tmp_path):
    nodes = "".join(f"{k:8d}{x:16.9e}{y:16.9e}\n" for k, (x, y) in enumerate(SQUARE, start=11))
    (tmp_path / "a.k").write_text(
        f"*KEYWORD\n*PART\n$# title\nplate\n{4:10d}{1:10d}\n*NODE\n{nodes}*ELEMENT_SHELL\n"
        + "".join(f"{n:8d}" for n in (1, 4, 11, 12, 13, 14, 0, 0))
        + f"\n*SET_NODE_LIST_TITLE\ngrip\n{6:10d}\n{13:10d}{14:10d}{0:10d}\n*END\n"
    )
    mesh = read_mesh(tmp_path / "a.k")
    assert measures(mesh, "plate") == [1, 0, 0] and measures(mesh, 4) == [1, 0, 0]
    assert points(mesh, 6) == points(mesh, "grip") == [[0, 1], [1, 1]]
