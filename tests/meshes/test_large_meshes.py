"""Meshes that no rank holds whole: refined once they are distributed, or read in parts."""

import firedrake as fd
import h5py
import numpy as np
import pytest
from slit_plate import run, slit_mesh, tearing
from test_meshes import BLOCK, PLATE, check_plate, measures, points, save

import firefrac as ff

WORLD = fd.COMM_WORLD


def count(mesh, *space):
    return fd.FunctionSpace(mesh, *space).dim()


@pytest.mark.parallel(2)
def test_names_survive_refining_saving_and_reading_in_parts(shared_tmp_path):
    coarse = ff.read_mesh(save(shared_tmp_path, PLATE), name="plate")
    mesh = ff.refine_mesh(coarse, 2)
    assert mesh.cell_set.size == 16 * coarse.cell_set.size
    check_plate(mesh)
    check_plate(coarse)

    with fd.CheckpointFile(str(file := shared_tmp_path / "fine.h5"), "w") as out:
        out.save_mesh(mesh)
    for comm in (WORLD, fd.COMM_SELF):
        check_plate(saved := ff.read_mesh(file, comm=comm))
        assert points(saved) == points(mesh)
    check_plate(ff.refine_mesh(ff.read_mesh(file, reorder=False)))
    assert points(ff.refine_mesh(ff.read_mesh(file, scale=1e-3)), "pin") == [[2e-3, 1e-3]]


def test_a_slit_stays_open_and_a_moved_mesh_stays_moved():
    coarse = slit_mesh()
    coarse.coordinates.dat.data[:, 0] *= 2
    mesh, direct = ff.refine_mesh(coarse), slit_mesh(n=12, width=2.0)
    np.testing.assert_allclose(*(sorted(np.round(points(m), 12).tolist()) for m in (mesh, direct)))
    for measure in (fd.ds, fd.dS):
        assert fd.assemble(1 * measure(mesh)) == pytest.approx(fd.assemble(1 * measure(direct)))


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "extra", ["", "Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};"]
)
def test_solids(shared_tmp_path, extra):
    coarse = ff.read_mesh(save(shared_tmp_path, BLOCK + "Transfinite Curve{:} = 3;" + extra))
    mesh = ff.refine_mesh(coarse)
    assert count(mesh, "CG", 1) == count(coarse, "CG", 2)
    assert measures(mesh, "all") == [2, 0, 0] and measures(mesh, ["end", "ends"]) == [0, 2, 0]
    np.testing.assert_allclose(points(mesh, "edge"), [[k / 2, 0, 0] for k in range(5)], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_run_on_a_refined_mesh_resumes_on_the_mesh_that_it_has_stored(shared_tmp_path):
    run(tearing(ff.refine_mesh(slit_mesh())), shared_tmp_path, until=1.0)
    stored = ff.read_mesh(next(shared_tmp_path.glob("checkpoints/mesh-*/mesh.h5")))
    history = run(tearing(stored), shared_tmp_path, until=1.5, resume=True)
    expected = run(tearing(slit_mesh(n=12)), None, until=1.5)
    assert history["force"] == pytest.approx(expected["force"], rel=1e-7)


def test_what_cannot_be_done_is_refused(tmp_path):
    square = fd.UnitSquareMesh(2, 2)
    curved = fd.Function(fd.VectorFunctionSpace(square, "CG", 2)).assign(1)
    with fd.CheckpointFile(str(tmp_path / "two.h5"), "w") as out:
        out.save_mesh(fd.UnitSquareMesh(1, 1, name="a"))
        out.save_mesh(fd.UnitSquareMesh(2, 1, name="b"))
    h5py.File(tmp_path / "empty.h5", "w").close()
    (tmp_path / "cut.h5").write_bytes((tmp_path / "two.h5").read_bytes()[:5000])
    for mistake, message in [
        (lambda: ff.refine_mesh("plate.msh"), "not a mesh"),
        (lambda: ff.refine_mesh(square, 1.5), "whole number"),
        (lambda: ff.refine_mesh(square, 40), "9.7e.24 cells"),
        (lambda: ff.refine_mesh(fd.UnitIntervalMesh(2)), "Only plane"),
        (lambda: ff.refine_mesh(fd.Mesh(curved)), "curved cells"),
        (lambda: ff.read_mesh(tmp_path / "two.h5"), r"\['a', 'b'\]. Choose one"),
        (lambda: ff.read_mesh(tmp_path / "two.h5", tags="a"), "its own tags"),
        (lambda: ff.read_mesh(tmp_path / "empty.h5"), "no mesh.*xdmf"),
        (lambda: ff.read_mesh(tmp_path / "cut.h5"), "cannot be read as HDF5"),
        (lambda: ff.read_mesh(tmp_path / "absent.h5"), "no such file"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            mistake()
    assert count(ff.read_mesh(tmp_path / "two.h5", name="b"), "DG", 0) == 4
