"""Refinement follows the curves of a geometry, and the fields that load a body."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import SOLID, imbalance, run
from scipy.special import erfc

import firefrac as ff

RING = """SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 4};
Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};
Transfinite Curve{1} = 9; Transfinite Curve{2} = 17;
Physical Curve("hole") = {1}; Physical Curve("rim") = {2}; Physical Surface("body") = {1};
"""
BALL = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = 0.7;\n'


def meshed(text, folder):
    if fd.COMM_WORLD.rank == 0:
        (folder / "body.geo").write_text(text)
    fd.COMM_WORLD.barrier()
    return ff.read_mesh(folder / "body.geo")


def volume(mesh):
    return fd.assemble(fd.Constant(1.0) * fd.dx(mesh))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("text, exact", [(RING, 15 * np.pi), (BALL, 4 / 3 * np.pi)], ids="23")
def test_a_mesh_is_refined_onto_its_curves(text, exact, shared_tmp_path):
    mesh = meshed(text, shared_tmp_path)
    lacking = exact - volume(mesh)
    assert volume(ff.refine_mesh(mesh, 2, straight=True)) == pytest.approx(volume(mesh))
    for finer in (ff.refine_mesh(mesh, 2), ff.refine_mesh(ff.refine_mesh(mesh))):
        assert exact - volume(finer) == pytest.approx(lacking / 16, rel=0.3)


def pressed(mesh, **keywords):
    material = ff.Material(SOLID, ff.AT1(8 / 3 * 0.2, 0.2), split=None)  # of the strength 1
    conditions = [ff.Spring("rim", x=1e-5, y=1e-5), ff.Pressure("rim", lambda t: -t)]
    problem = ff.Problem(
        mesh, material, conditions, plane="stress", adapt=ff.Adaptive(), **keywords
    )
    return ff.QuasiStatic(problem, 0.11)


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_an_adaptive_hole_becomes_round_and_resumes(shared_tmp_path):
    """Lamé's hoop stress at the hole is 32/15 of the pull."""
    mesh, options = meshed(RING, shared_tmp_path), {"output": shared_tmp_path / "run", "frames": 1}
    ff.run(pressed(mesh), 0.22, progress=False, **options)
    history = ff.run(scheme := pressed(mesh), 0.44, progress=False, resume=True, **options)
    assert history["fracture"][-1] == 0 and imbalance(history) < 1e-8
    radius = np.hypot(*scheme.problem.grid.vertices.T)
    assert radius.min() == pytest.approx(1, abs=1e-3)
    assert run(scheme, 0.5)["fracture"][-1] > 0


@pytest.mark.slow
def test_a_polygon_that_may_stand_for_a_curve_gets_a_warning(tmp_path):
    polygon = ff.refine_mesh(meshed(RING, tmp_path), straight=True)
    with pytest.warns(ff.ResultWarning, match="blunt corner"):
        run(pressed(polygon), 0.44)


def test_a_run_on_straight_edges_is_told_how_to_resume(tmp_path):
    def go(until, **keywords):
        mesh = ff.refine_mesh(meshed(RING, tmp_path), **keywords)
        conditions = [ff.Displacement("rim", x=0, y=0), ff.Pressure("hole", 0.01)]
        scheme = ff.QuasiStatic(ff.Problem(mesh, ff.Material(SOLID), conditions), 1.0)
        return ff.run(scheme, until, output=tmp_path / "run", resume=True, progress=False)

    go(1, straight=True)
    with pytest.raises(ff.InputError, match=r"refine_mesh\(straight=True\)"):
        go(2)
    assert go(2, straight=True).rows == 3


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_the_cells_follow_a_quench():
    """Half the cooling that would start a crack has gone 2ℓ deep, in first cells of 8ℓ."""
    material = ff.Material(SOLID, ff.AT1(8 / 3, 1.0), heat=ff.Heat(1.0, 1.0, expansion=1.0))
    conditions = [ff.Displacement([1, 2], x=0), ff.Displacement(3, y=0), ff.Temperature(4, -0.5)]
    mesh = fd.RectangleMesh(1, 4, 8, 32)
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    *_, state = ff.QuasiStatic(problem, 0.05).steps(1.0)
    found = [ff.PointValue("temperature", (4, 32 - depth))(state) for depth in (1, 2, 3)]
    assert found == pytest.approx(-0.5 * erfc(np.array([1, 2, 3]) / 2), abs=0.015)


@pytest.mark.slow_except("QuasiStatic")
@pytest.mark.parametrize("name", ["QuasiStatic", "Staggered"])
def test_a_beam_under_a_low_load_has_timoshenkos_compliance(name):
    rise = 3 * 2 * np.pi * 36 * 12**0.5 / 3.516  # three periods
    load = ff.Traction(2, y=lambda t: 1e-7 * ufl.sin(np.pi / 2 * t / rise) ** 2)
    material = ff.Material(SOLID, ff.AT1(1e-3, 0.04), density=1.0)
    problem = ff.Problem(
        fd.RectangleMesh(12, 2, 6, 1), material, [ff.Displacement(1, x=0, y=0), load],
        plane="stress", adapt=ff.Adaptive(),
    )  # fmt: skip
    *_, state = getattr(ff, name)(problem, rise / (150 if name == "Staggered" else 1)).steps(rise)
    tip = ff.PointValue("displacement", (6, 0.5), "y")(state)
    assert tip / 1e-7 == pytest.approx(4 * 6**3 + 1.2 * 2.5 * 6, rel=0.03)


def test_a_body_that_only_moves_is_not_refined():
    material = ff.Material(SOLID, ff.AT1(1e-9, 0.04), heat=ff.Heat(expansion=1e-3))
    conditions = [
        ff.Displacement(1, x=lambda t: t),
        ff.Displacement(3, y=0),
        ff.Temperature(None, lambda t: t),
    ]
    mesh = fd.RectangleMesh(12, 2, 6, 1)
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=ff.Adaptive())
    assert set(run(ff.QuasiStatic(problem, 0.5), 1.0)["nodes"]) == {39}


@pytest.mark.parallel([1, 2])
def test_a_wide_plate_with_a_hole_stays_coarse_where_its_stress_is_even(shared_tmp_path):
    """Far from the hole the drive is a ninth, at which cells of 3ℓ would have 100,000 nodes."""
    script = """
    Point(1) = {20, 0, 0, 6}; Point(2) = {600, 0, 0, 100}; Point(3) = {600, 800, 0, 100};
    Point(4) = {0, 800, 0, 100}; Point(5) = {0, 20, 0, 6}; Point(6) = {0, 0, 0};
    Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Circle(5) = {5, 6, 1};
    Curve Loop(1) = {1:5}; Plane Surface(1) = {1}; Physical Surface("plate") = {1};
    Physical Curve("bottom") = {1}; Physical Curve("top") = {3}; Physical Curve("left") = {4};
    """
    if fd.COMM_WORLD.rank == 0:
        (shared_tmp_path / "plate.geo").write_text(script)
    fd.COMM_WORLD.barrier()
    held = [ff.Displacement("bottom", y=0), ff.Displacement("left", x=0)]
    material = ff.Material(ff.Isotropic(1.0, 0.3), ff.AT1(8 / 3, 1.0))
    mesh, pull = ff.read_mesh(shared_tmp_path / "plate.geo"), ff.Traction("top", y=1)
    problem = ff.Problem(mesh, material, [*held, pull], plane="stress", adapt=ff.Adaptive())
    history = ff.run(ff.PathFollowing(problem, 1e-6), 1e-6, progress=False)
    assert history["load_factor"][-1] == pytest.approx(1 / 3, rel=0.05)
    assert history["nodes"][-1] < 2000
