"""The files of FEniCS and DOLFINx: XDMF, DOLFIN's XML and VTU."""

import gzip
import shutil
from itertools import combinations

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from test_meshes import FILES, SQUARE, measures, points

from firefrac.errors import InputError
from firefrac.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def check_square(mesh):
    assert mesh.num_cells() == 2
    assert measures(mesh, [7, 8]) == [1, 0, 0]
    assert points(mesh, 7) == [[0, 0], [1, 0], [1, 1]]
    assert (points(mesh, 1), points(mesh, 2)) == ([[0, 0], [1, 0]], [[0, 1], [1, 1]])


@pytest.mark.parametrize("name", ["dolfinx_with_tags.xdmf", "pair_mesh.xdmf", "dolfin.xml"])
def test_tags_of_cells_and_facets(name):
    check_square(read_mesh(FILES / name))


def test_tags_that_are_real_numbers_in_files_of_their_own(tmp_path):
    cells = {"triangle": [[0, 1, 2], [0, 2, 3]]}
    meshio.write(tmp_path / "mesh.xdmf", meshio.Mesh(SQUARE, cells))
    for name, own, values in [
        ("subdomains", cells, [7.0, 8]),
        ("mf", {"line": [[0, 1], [2, 3]]}, [1.0, 2]),
    ]:
        meshio.write(tmp_path / f"{name}.xdmf", meshio.Mesh(SQUARE, own, cell_data={"f": [values]}))
    check_square(read_mesh(tmp_path / "mesh.xdmf"))


def test_a_facet_file_by_keyword(tmp_path):
    shutil.copy(FILES / "pair_mesh.xdmf", tmp_path / "square.xdmf")
    tags = {"name_to_read": [[2, 1]]}
    meshio.write(
        tmp_path / "grips.xdmf",
        meshio.Mesh(SQUARE[::-1], {"line": [[0, 1], [2, 3]]}, cell_data=tags),
    )
    with pytest.raises(InputError, match="no place 1"):
        points(read_mesh(tmp_path / "square.xdmf"), 1)
    check_square(read_mesh(tmp_path / "square.xdmf", facets="grips.xdmf"))
    meshio.write(
        tmp_path / "square_facets.xdmf",
        meshio.Mesh(2 * SQUARE, {"line": [[0, 1], [2, 3]]}, cell_data=tags),
    )
    with pytest.raises(InputError, match="no place 1"):
        points(read_mesh(tmp_path / "square.xdmf"), 1)
    with pytest.raises(InputError, match="no node of the mesh"):
        read_mesh(tmp_path / "square.xdmf", facets=tmp_path / "square_facets.xdmf")
    for name in ("square_facets.xdmf", "square_boundaries.xdmf"):
        shutil.copy(FILES / "pair_facets.xdmf", tmp_path / name)
    with pytest.warns(UserWarning, match="none is read.*facets="):
        read_mesh(tmp_path / "square.xdmf")


def test_hdf5_with_references_results_and_rival_tags(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["cells"], file["regions"] = SQUARE, [[0, 1, 2], [0, 2, 3]], [[7], [8]]
        file["edges"] = [[0, 1], [2, 3], [0, 2]]
        file["marks"], file["other"] = np.array([1, 2, 2**64 - 1], np.uint64), [2, 1, 1]

    def item(name, size):
        return f'<DataItem Dimensions="{size}" Format="HDF">a.h5:/{name}</DataItem>'

    def grid(name, kind, cells, size):
        return f"""<Grid><Topology TopologyType="{kind}">{item(cells, size)}</Topology>
        <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
        <Attribute Name="{name}" Center="Cell">{item(name, size[0])}</Attribute></Grid>"""

    (tmp_path / "a.xdmf").write_text(
        f"""<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
        <Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
        <Grid Name="mesh"><Topology TopologyType="Triangle">{item("cells", "2 3")}</Topology>
        <Geometry GeometryType="XY">{item("x", "4 2")}</Geometry></Grid>
        {grid("regions", "Triangle", "cells", "2 3")}{grid("marks", "PolyLine", "edges", "3 2")}
        {grid("other", "PolyLine", "edges", "3 2")}
        <Grid GridType="Collection" CollectionType="Temporal"><Grid><xi:include xpointer="."/>
        <Time Value="0"/><Attribute Name="u" Center="Node">{item("x", "4 2")}</Attribute></Grid>
        </Grid></Domain></Xdmf>"""
    )
    with pytest.raises(InputError, match="'marks', 'other'.*tags='marks'"):
        read_mesh(tmp_path / "a.xdmf")
    check_square(read_mesh(tmp_path / "a.xdmf", tags="marks"))
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match="a.h5"):
        read_mesh(tmp_path / "a.xdmf")


@pytest.mark.parametrize("style", ["sorted", "early", "collection", "inside"])
def test_facets_of_dolfins_tetrahedra(tmp_path, style):
    cube = fd.UnitCubeMesh(3, 3, 3)
    x = cube.coordinates.dat.data_ro
    cells = np.sort(cube.coordinates.cell_node_map().values).tolist()
    faces = [[tuple(n for n in cell if n != other) for other in cell] for cell in cells]
    mesh = "".join(
        ['<mesh celltype="tetrahedron" dim="3"><vertices>']
        + [f'<vertex index="{i}" x="{a}" y="{b}" z="{c}"/>' for i, (a, b, c) in enumerate(x)]
        + ["</vertices><cells>"]
        + [
            f'<tetrahedron index="{i}" v0="{d}" v1="{b}" v2="{c}" v3="{a}"/>'
            for i, (a, b, c, d) in enumerate(cells)
        ]
        + ["</cells>"]
    )

    def tag(face):
        return 5 * (x[face, 2] == 1).all()

    if style in ("sorted", "early"):
        order = list(dict.fromkeys(face for own in faces for face in own))
        assert sorted(order) == sorted({f for cell in cells for f in combinations(cell, 3)})
        order = sorted(order) if style == "sorted" else order
        values = "".join(f'<entity index="{i}" value="{tag(f)}"/>' for i, f in enumerate(order))
        tags = f'<mesh_function type="uint" dim="2">{values}</mesh_function>'
    else:
        values = "".join(
            f'<value cell_index="{i}" local_entity="{k}" value="5"/>'
            for i, own in enumerate(faces)
            for k, face in enumerate(own)
            if tag(face)
        )
        tags = f'<mesh_value_collection type="uint" dim="2">{values}</mesh_value_collection>'
    if style == "inside":
        mesh += f"<domains>{tags}</domains>"
    else:
        (tmp_path / "cube_facet_region.xml").write_text(f"<dolfin>{tags}</dolfin>")
    (tmp_path / "cube.xml.gz").write_bytes(
        gzip.compress(f"<dolfin>{mesh}</mesh></dolfin>".encode())
    )
    if style == "early":
        with pytest.warns(UserWarning, match="early DOLFIN"):
            read = read_mesh(tmp_path / "cube.xml.gz")
    else:
        read = read_mesh(tmp_path / "cube.xml.gz")
    assert measures(read, 5) == [0, 1, 0] and {z for *_, z in points(read, 5)} == {1}


def test_the_tags_of_another_dolfin_mesh(tmp_path):
    for end in (".xml", "_facet_region.xml", "_physical_region.xml"):
        shutil.copy(FILES / f"dolfin{end}", tmp_path / f"a{end}")
        shutil.copy(FILES / f"dolfin{end}", tmp_path / f"a_fine{end}")
    stale = tmp_path / "a_fine_facet_region.xml"
    stale.write_text(stale.read_text().replace('<entity index="4" value="2"/>', ""))
    check_square(read_mesh(tmp_path / "a.xml"))
    with pytest.raises(InputError, match="has 4 values, but the mesh has 5"):
        read_mesh(tmp_path / "a_fine.xml")


def test_vtu_whole_and_in_pieces(tmp_path):
    assert fd.assemble(1 * fd.dx(read_mesh(FILES / "dolfinx_version.vtu"))) == pytest.approx(1)
    text = (FILES / "dolfinx_version.vtu").read_text()
    (tmp_path / "short.vtu").write_text(text.replace("0 1 2 0 2 3", "0 1 2"))
    with pytest.raises(InputError, match="cannot read"):
        read_mesh(tmp_path / "short.vtu")

    for rank, nodes in enumerate([[0, 1, 2], [3, 0, 2]]):
        data = {"region": [[7 + rank]], "vtkGhostType": [np.zeros(1, np.uint8)]}
        piece = meshio.Mesh(
            np.pad(SQUARE, ((0, 0), (0, 1)))[nodes],
            {"triangle": [[0, 1, 2]]},
            {"vtkOriginalPointIds": nodes},
            data,
        )
        piece.write(tmp_path / f"a_p{rank}.vtu")
    (tmp_path / "a.pvtu").write_text(
        '<VTKFile><Piece Source="a_p0.vtu"/><Piece Source="a_p1.vtu"/></VTKFile>'
    )
    (tmp_path / "a.pvd").write_text('<VTKFile><DataSet timestep="0" file="a.pvtu"/></VTKFile>')
    mesh = read_mesh(tmp_path / "a.pvd")
    assert mesh.num_vertices() == 4 and points(mesh, 7) == [[0, 0], [1, 0], [1, 1]]
