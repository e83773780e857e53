"""Bisection, and the names, slits and fields that go with it onto the new mesh."""

import firedrake as fd
import numpy as np
import pytest
from draws import View, draw

import firefrac as ff
from firefrac.adaptation.criteria import in_balls
from firefrac.adaptation.prolongation import Prolongation
from firefrac.assembly.fields import read, write
from firefrac.exchange import gathered
from firefrac.meshes.bisection import sizes
from firefrac.meshes.levels import Family
from firefrac.problem.places import locate


def box(cell, numbering=None):
    case = draw(0)
    case = type(case)(**vars(case) | {"cell": cell, "distorted": True})
    return case.mesh(View(numbering=numbering))


def around(level, *centre, size=0.04):
    """Only the last rank knows of the ball."""
    comm = level.mesh.comm
    return level.refined(
        in_balls(comm, np.array([[*centre, 0.1, size]])[: comm.rank + 1 == comm.size])
    )


def twice(family):
    n = family.first.mesh.geometric_dimension
    once = around(family.first, *[0.3, 0.05, 0.0][:n])
    return once, around(once, *[0.45, 0.1, 0.1][:n])


def whole(level):
    """The cells of all ranks, each as its vertices' numbers and positions in order."""
    order = np.argsort(level.vertices, axis=1)[..., None]
    rows = np.take_along_axis(np.dstack([level.vertices, level.corners]), order, axis=1)
    return sorted(gathered(level.mesh.comm, rows).tolist())


def notch_points(mesh):
    nodes = locate(mesh, "notch").nodes(mesh.coordinates.function_space())
    own = mesh.coordinates.dat.data_ro_with_halos[nodes].tolist()
    return sorted(set(map(tuple, mesh.comm.allreduce(own))))


def measure(mesh, where):
    place = locate(mesh, where)
    return fd.assemble(fd.Constant(1) * fd.ds(place.exterior_facets, domain=mesh))


@pytest.mark.slow_except("nprocs=2-triangle")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["triangle", "tetra"])
def test_a_refinement_is_conforming_local_and_keeps_its_names(cell):
    family = Family(box(cell))
    first, (_, fine) = family.first.mesh, twice(family)
    corners, n = gathered(first.comm, fine.corners), first.geometric_dimension
    near = np.linalg.norm(corners.mean(axis=1) - [0.45, 0.1, 0.1][:n], axis=1) < 0.1
    assert 0.02 < sizes(corners)[near].max() <= 0.04 and sizes(corners).max() > 0.15
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    assert (longest / sizes(corners)).max() < 4

    mesh = fine.mesh
    # A hanging node would leave faces inside the body without a neighbour.
    for where in ("on_boundary", "skin", "y0", "x1"):
        assert measure(mesh, where) == pytest.approx(measure(first, where), rel=1e-12)
    (before, after) = (notch_points(each) for each in (first, mesh))
    assert set(before) <= set(after) and (len(after) > len(before)) == (n == 3)
    assert np.ptp(after, axis=0) == pytest.approx(np.ptp(before, axis=0))
    owned = mesh.comm.allgather(mesh.cell_set.size)
    assert max(owned) < 1.1 * min(owned)


@pytest.mark.parametrize("cell", ["triangle", "tetra"])
def test_the_cut_edges_say_everything_whatever_the_numbering(cell):
    family, other = Family(box(cell)), Family(box(cell, numbering=3))
    fine = twice(family)[1]
    for same in (twice(other)[1], other.first.finer(other.first.cuts.with_rows(fine.cuts.rows()))):
        assert whole(same) == whole(fine)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make", [fd.UnitSquareMesh, fd.UnitCubeMesh])
def test_many_ranks_make_the_mesh_of_one(make):
    counts = [2] * (2 if make is fd.UnitSquareMesh else 3)
    shared, alone = (twice(Family(make(*counts, comm=c)))[1] for c in (fd.COMM_WORLD, fd.COMM_SELF))
    assert whole(shared) == whole(alone)
    # The refinement lies in one corner, and yet each rank gets a share of the work and the record.
    for part in (shared.cuts.rows(), shared.family.first.parts(shared.cuts)):
        counts = fd.COMM_WORLD.allgather(len(part))
        assert max(counts) < 1.7 * np.mean(counts)


@pytest.mark.slow_except("nprocs=2-element0")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", [("CG", 1), ("CG", 2), ("DG", 0), ("DG", 1)])
def test_any_field_stays_the_same_field_on_both_faces_of_a_slit(element):
    family = Family(ff.specimens.notched_plate(1, 0.2, 0.5, size=0.1))
    old, new = twice(family)
    f, g = (fd.Function(fd.FunctionSpace(level.mesh, *element)) for level in (old, new))
    chance = np.random.default_rng(old.mesh.comm.rank)
    write(f, chance.uniform(size=len(read(f))))
    how = Prolongation(old, new).values(f.function_space(), g.function_space())
    write(g, how.apply(read(f)))

    def integrals(h):
        mesh = h.function_space().mesh()
        x, faces = fd.SpatialCoordinate(mesh), locate(mesh, "notch").exterior_facets
        jump = h * fd.FacetNormal(mesh)[1] * fd.ds(faces, degree=4)
        return [fd.assemble(x[0] * h**2 * fd.dx(degree=5)), fd.assemble(jump)]

    assert integrals(g) == pytest.approx(integrals(f), rel=1e-11)
    weights, total = chance.uniform(size=len(read(g))), old.mesh.comm.allreduce
    assert total(how.transpose(weights) @ read(f)) == pytest.approx(total(weights @ read(g)))
    if element == ("CG", 1):
        assert (how.apply(np.ones_like(read(f))) == 1).all()


def test_a_ball_whose_square_rounds_either_way():
    """NumPy squares an array by multiplying, and a scalar by the C library's `pow`."""
    radii = np.random.default_rng(0).random(20_000)
    odd = [radius for radius, square in zip(radii, radii**2, strict=True) if radius**2 < square]
    corners = np.array([[[0.0, 0.0], [1e-3, 0.0], [0.0, 1e-3]]])
    for radius in [*odd[:5], 0.5]:
        criterion = in_balls(fd.COMM_SELF, np.array([[0.0, 0.0, radius, 1e-4]]))
        assert criterion(corners, np.arange(1)).all()
