import firedrake as fd
import numpy as np
import pytest

from firefrac import specimens
from firefrac.errors import InputError
from firefrac.problem import tags
from firefrac.problem.places import locate


def check(mesh, area, lengths, named_points):
    assert fd.assemble(1 * fd.dx(locate(mesh, "body").cells, domain=mesh)) == pytest.approx(
        area, rel=1e-3
    )
    for name, length in lengths.items():
        found = fd.assemble(1 * fd.ds(locate(mesh, name).exterior_facets, domain=mesh))
        assert found == pytest.approx(length, rel=2e-3 if "hole" in name else 1e-9), name
    x = mesh.coordinates.dat.data_ro
    for name, point in named_points.items():
        own = nodes(mesh, name)
        found = np.concatenate(mesh.comm.allgather(x[own[own < len(x)]]))
        np.testing.assert_allclose(found, [point], atol=1e-9, err_msg=name)


def nodes(mesh, where):
    return locate(mesh, where).nodes(mesh.coordinates.function_space())


def edge_lengths(mesh, inside):
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    corners = corners[inside(*corners.mean(axis=1).T)]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


@pytest.mark.parallel([1, 2])
def test_plate_has_a_real_slit():
    mesh = specimens.notched_plate(100, 80, 50, y=25, size=10, fine=2)
    lengths = {"top": 100, "bottom": 100, "right": 80, "left": 80, "notch": 100}
    lengths |= {"left_lower": 25, "left_upper": 55, "on_boundary": 460}
    check(mesh, 8000, lengths, {"tip": (50, 25), "mouth_upper": (0, 25), "mouth_lower": (0, 25)})
    for side, other in (("upper", "lower"), ("lower", "upper")):
        assert set(nodes(mesh, f"mouth_{side}")) <= set(nodes(mesh, f"left_{side}"))
        assert not set(nodes(mesh, f"mouth_{side}")) & set(nodes(mesh, f"left_{other}"))
    with pytest.raises(InputError, match="notch is 120.*less than the width"):
        specimens.notched_plate(100, 80, 120, size=10)


def test_refinement_and_units():
    def plate(unit):
        wedge = unit * np.array([(45, 20), (100, 38), (100, 2)])
        box = unit * np.array([0, 30, 20, 40])
        return specimens.notched_plate(
            100 * unit, 40 * unit, 50 * unit, size=4 * unit, fine=unit, refine=[wedge, box]
        )

    mesh = plate(1.0)
    in_wedge = edge_lengths(mesh, lambda x, y: abs(y - 20) < (x - 45) * 18 / 55)
    assert in_wedge.mean() == pytest.approx(1, rel=0.1) and in_wedge.max() < 1.5
    assert edge_lengths(mesh, lambda x, y: (x < 20) & (y > 30)).mean() == pytest.approx(1, rel=0.1)
    assert edge_lengths(mesh, lambda x, y: (x < 25) & (y < 10)).mean() > 3
    in_metres = plate(1e-3).coordinates.dat.data_ro
    np.testing.assert_allclose(1e3 * in_metres, mesh.coordinates.dat.data_ro, atol=1e-9)


def test_plate_without_a_notch_refined_along_a_path():
    mesh = specimens.notched_plate(1, 1, 0, size=0.2, fine=0.02, path=[(0, 0), (1, 1)], band=0.1)
    check(mesh, 1, {"on_boundary": 4}, {"top_right": (1, 1)})
    on_path = edge_lengths(mesh, lambda x, y: abs(x - y) < 0.07)
    assert on_path.mean() == pytest.approx(0.02, rel=0.1)
    assert edge_lengths(mesh, lambda x, y: abs(x - y) > 0.7).mean() > 0.1


@pytest.mark.parametrize("gap", [0, 2])
def test_beam(gap):
    mesh = specimens.notched_beam(175, 50, 25, span=125, size=10, fine=2, notch_width=gap, pad=4)
    named = {"support_left": (25, 0), "support_right": (150, 0), "load_point": (87.5, 50)}
    named |= {"mouth_left": (87.5 - gap / 2, 0), "mouth_right": (87.5 + gap / 2, 0)}
    lengths = {"load": 4, "pad_left": 4, "top": 175, "bottom": 175 - gap, "notch": 50 + gap}
    check(mesh, 175 * 50 - 25 * gap, lengths, named)
    cells = mesh.coordinates.cell_node_map().values
    around = cells[(cells == nodes(mesh, "mouth_left")).any(axis=1)]
    assert (mesh.coordinates.dat.data_ro[around, 0].mean(axis=1) < 87.5).all()


@pytest.mark.parametrize("notch, gap", [(0, 0), (20, 0), (20, 2)])
def test_beam_with_an_offset_notch_or_none(notch, gap):
    shape = {"span": 125, "size": 10, "fine": 2, "notch_width": gap}
    mesh = specimens.notched_beam(175, 50, notch, notch_offset=-30, **shape)
    lengths = {"bottom": 175 - gap} | ({"notch": 2 * notch + gap} if notch else {})
    check(mesh, 175 * 50 - notch * gap, lengths, {"tip": (57.5, notch), "load_point": (87.5, 50)})
    with pytest.raises(InputError, match="between the supports' patches"):
        specimens.notched_beam(175, 50, notch, notch_offset=61, **shape)


def test_compact_tension():
    mesh = specimens.compact_tension(40, 18, size=4, fine=1)
    lengths = {"notch": 56, "hole_upper": 10 * np.pi, "hole_lower": 10 * np.pi, "left": 48}
    named = {"pin_upper": (0, 16), "pin_lower": (0, -16), "tip": (18, 0), "mouth_upper": (-10, 0)}
    check(mesh, 50 * 48 - 50 * np.pi, lengths, named)


def test_l_panel():
    mesh = specimens.l_panel(500, size=50, fine=10)
    check(mesh, 187500, {"bottom": 250, "load": 30}, {"load_point": (470, 250)})
    assert edge_lengths(mesh, lambda x, y: (x < 250) & (abs(y - 275) < 25)).max() < 15


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"size": -1}, "size is -1"),
        ({"fine": 2}, "must not exceed size"),
        ({"size": 1e-5}, "unit of its other lengths"),
        ({"y": 1}, "less than the height"),
        ({"path": [(0, 0)]}, "two or more"),
        ({"refine": (0, 0, 1, 1)}, "list of boxes"),
        ({"refine": [[(0, 0), (1, 0), (0.2, 0.2), (0, 1)]]}, "convex"),
    ],
)
def test_impossible_specimens(keywords, message):
    with pytest.raises(InputError, match=message):
        specimens.notched_plate(1, 1, 0.5, **{"size": 0.1} | keywords)


def test_a_symmetric_plate_is_its_own_mirror_image_with_the_usual_names():
    meshes = [
        specimens.notched_plate(2, 1, 0.7, size=0.2, fine=0.05, symmetric=symmetric)
        for symmetric in (False, True)
    ]
    usual, names = (set(tags.read_names(mesh.topology_dm)) for mesh in meshes)
    assert names == usual
    mesh = meshes[1]
    x = mesh.coordinates.dat.data_ro
    assert sorted(np.round(x, 9).tolist()) == sorted(np.round(x * (1, -1) + (0, 1), 9).tolist())
    lengths = {"notch": 1.4, "top": 2, "bottom": 2, "left_lower": 0.5, "on_boundary": 7.4}
    for name, length in lengths.items():
        facets = locate(mesh, name).exterior_facets
        assert fd.assemble(1 * fd.ds(facets, domain=mesh)) == pytest.approx(length), name
    assert x[locate(mesh, "bottom_right").nodes(mesh.coordinates.function_space())].tolist() == [
        [2, 0]
    ]
