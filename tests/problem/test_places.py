import firedrake as fd
import numpy as np
import pytest

from firefrac.errors import InputError
from firefrac.problem.places import locate


def measure(mesh, kind, ids):
    """The sum over the ids, so that an entity under two of them counts twice."""
    return sum(fd.assemble(1 * kind(i, domain=mesh)) for i in ids)


def assert_nodes(place, mesh, expected):
    """Compare owned and ghost nodes with a condition on their coordinates."""
    for degree in (1, 2):
        vectors = fd.VectorFunctionSpace(mesh, "Lagrange", degree)
        x = fd.Function(vectors).interpolate(mesh.coordinates).dat.data_ro_with_halos.T
        for space in (vectors, fd.FunctionSpace(mesh, "Lagrange", degree)):
            np.testing.assert_array_equal(place.nodes(space), np.flatnonzero(expected(x)))


def relabelled():
    """Cells 1: x < 1/2, 7: y < 1/4. Facets 8: the bottom for x < 1/2, 9: the line x = 1/2."""
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    cells, facets = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "HDiv Trace", 0)
    marks = [
        (cells, x < 0.5),
        (cells, y < 0.25),
        (facets, fd.And(y < 1e-9, x < 0.5)),
        (facets, abs(x - 0.5) < 1e-9),
    ]
    marks = [fd.Function(space).interpolate(fd.conditional(c, 1, 0)) for space, c in marks]
    return fd.RelabeledMesh(mesh, marks, [1, 7, 8, 9])


@pytest.mark.slow_except("nprocs=2")
@pytest.mark.parallel([1, 2])
def test_tags_overlaps_and_predicates():
    mesh = relabelled()

    left = locate(mesh, 1)
    assert (left.cells, left.exterior_facets, left.interior_facets) == ((), (1,), ())
    assert not left.has_points
    assert_nodes(left, mesh, lambda x: x[0] < 1e-9)

    half = locate(mesh, 1, prefer="cells")
    assert half.exterior_facets == ()
    assert measure(mesh, fd.dx, half.cells) == pytest.approx(0.5)
    assert_nodes(half, mesh, lambda x: x[0] < 0.5 + 1e-9)

    both = locate(mesh, [1, 7], prefer="cells")
    assert measure(mesh, fd.dx, both.cells) == pytest.approx(0.625)
    strip = locate(mesh, 7)
    assert fd.assemble(1 * fd.dx(strip.cells, domain=mesh)) == pytest.approx(0.25)
    # Overlapping places in one form, beside an integral over everything.
    form = (
        1 * fd.dx(domain=mesh)
        + 2 * fd.dx(half.cells, domain=mesh)
        + 4 * fd.dx(strip.cells, domain=mesh)
    )
    assert fd.assemble(form) == pytest.approx(3)

    bottom = locate(mesh, (3, 8, 3))
    assert measure(mesh, fd.ds, bottom.exterior_facets) == pytest.approx(1)
    assert locate(mesh, 3).exterior_facets == bottom.exterior_facets
    assert fd.assemble(1 * fd.ds(8, domain=mesh)) == pytest.approx(0.5)

    line = locate(mesh, 9)
    assert (line.exterior_facets, line.interior_facets) == ((), (9,))
    assert_nodes(line, mesh, lambda x: abs(x[0] - 0.5) < 1e-9)

    mixed = locate(mesh, [2, lambda x: x[1] > 0.9])
    assert mixed.has_points and mixed.exterior_facets == (2,)
    assert_nodes(mixed, mesh, lambda x: (x[0] > 1 - 1e-9) | (x[1] > 0.9))
    ids = (both.cells, bottom.exterior_facets)
    assert mesh.comm.allgather(ids) == [ids] * mesh.comm.size

    for where, message in [
        (99, r"no place 99.*cells 1, 7; facets 1, 2, 3, 4, 8, 9\.$"),
        ("top", "has no names"),
        ("3", "without quotes"),
        ([], "selects nothing"),
        (1.5, "is not a place"),
        (True, "is not a place"),
        (mesh.coordinates[0] < 0.5, "is not a place"),
        (lambda x: x[0] > 2, "selects nothing"),
        (lambda x: x[0] < 1 and x[1] < 1, "join conditions with &"),
        (lambda x: x[0], "n booleans"),
        (lambda x: x[mesh.comm.size + 1 if mesh.comm.rank == 0 else 0] < 1, "IndexError"),
    ]:
        with pytest.raises(InputError, match=message):
            locate(mesh, where)

    for mesh, area in [
        (fd.UnitSquareMesh(3, 3, quadrilateral=True), 4),
        (fd.UnitCubeMesh(2, 2, 2), 6),
    ]:
        boundary = locate(mesh, "on_boundary")
        assert boundary.interior_facets == ()
        assert measure(mesh, fd.ds, boundary.exterior_facets) == pytest.approx(area)
        space = fd.FunctionSpace(mesh, "Lagrange", 2)
        expected = fd.DirichletBC(space, 0, "on_boundary").nodes
        np.testing.assert_array_equal(boundary.nodes(space), expected)


def test_on_boundary_of_a_mesh_without_tags():
    plex = fd.mesh.plex_from_cell_list(2, [[0, 1, 2]], [[0, 0], [3, 0], [0, 4]], fd.COMM_WORLD)
    mesh = fd.Mesh(plex)
    assert fd.assemble(1 * fd.ds(domain=mesh)) == pytest.approx(12)
    assert measure(mesh, fd.ds, locate(mesh, "on_boundary").exterior_facets) == pytest.approx(12)
    with pytest.raises(InputError, match="Known tags: none"):
        locate(mesh, 1)
    with pytest.raises(InputError, match="another mesh"):
        locate(mesh, "on_boundary").nodes(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1))
