"""Probes against fields and forces that are known in closed form."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from slit_plate import slit_mesh, tearing, top

import firefrac as ff


def stretched(mesh, E=2.0, **options):
    """A block with nu = 0, stretched along x by 1% in two static steps."""
    held = dict.fromkeys("xyz"[: mesh.geometric_dimension], 0)
    material = ff.Material(elasticity=ff.Isotropic(E=E, nu=0.0))
    conditions = [ff.Displacement(1, **held), ff.Displacement(2, x=lambda t: 0.02 * t)]
    scheme = ff.QuasiStatic(ff.Problem(mesh, material, conditions, **options), dt=0.5)
    return list(scheme.steps(1.0))[-1]


def check_reactions():
    plate = stretched(fd.RectangleMesh(4, 3, 2.0, 3.0), thickness=0.5)
    right = ff.Reaction(2, "x")
    assert right(plate) == pytest.approx(2.0 * 0.01 * 3.0 * 0.5)
    assert ff.Reaction(1, "x")(plate) == pytest.approx(-right(plate))
    assert ff.Reaction([1, 2], "x")(plate) == pytest.approx(0, abs=1e-10)
    stiffer = stretched(fd.RectangleMesh(5, 2, 2.0, 3.0), E=4.0, thickness=0.5)
    assert right(stiffer) == pytest.approx(2 * right(plate))
    with pytest.raises(ff.InputError, match="always be zero"):
        ff.Reaction(2, "y")(plate)
    with pytest.raises(ff.InputError, match=r"components \['x', 'y'\]"):
        ff.Reaction(2, "z")(plate)


def check_point_values():
    material = ff.Material(elasticity=ff.Isotropic(E=1.0, nu=0.0), density=1.0)
    for mesh, degree in [
        (fd.UnitSquareMesh(3, 4), 2),
        (fd.UnitSquareMesh(3, 4, quadrilateral=True), 1),
        (fd.UnitCubeMesh(2, 2, 2), 1),
    ]:
        n, x = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
        state = ff.Staggered(ff.Problem(mesh, material, [], degree=degree), dt=1.0).state
        state.velocity.interpolate(fd.as_vector([x[0]] + [x[0] ** degree - 2 * x[1]] * (n - 1)))
        for point in [(0.37, 0.81, 0.2), (0, 0, 0), (1, 0.5, 0.5), (1 / 3, 0.25, 1)]:
            value = ff.PointValue("velocity", point[:n], "y")(state)
            assert value == pytest.approx(point[0] ** degree - 2 * point[1], abs=1e-12)
        assert ff.PointValue("velocity", 2, "x")(state) == pytest.approx(1.0)
    for point, message in [((1.3, 0.5, 0.5), "outside the mesh"), ((0.5, 0.5), "3 finite")]:
        with pytest.raises(ff.InputError, match=message):
            ff.PointValue("velocity", point, "x")(state)


def check_slit_and_crack():
    state = tearing(mesh := slit_mesh(), corrections=False).state
    x, y = fd.SpatialCoordinate(mesh)
    side = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.sign(y - 0.5))
    lips = fd.as_vector([0, side * fd.max_value(0.5 - x, 0)])
    state.displacement.interpolate(lips)
    assert ff.Opening((0.1, 0.499), (0.1, 0.501), "y")(state) == pytest.approx(0.8)
    assert ff.PointValue("displacement", (0.7, 0.5), "y")(state) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ff.InputError, match="lies on a slit"):
        ff.PointValue("displacement", (0.1, 0.5), "y")(state)

    assert np.isnan(ff.CrackTip()(state))
    state.damage.interpolate(x)
    length = 0.5  # of the AT2 model, whose density is (d^2 / l + l |grad d|^2) / 2
    assert ff.CrackLength()(state) == pytest.approx((1 / 3 / length + length) / 2, rel=0.01)
    assert ff.PointValue("damage", (0.3, 0.9))(state) == pytest.approx(0.3)

    state.damage.interpolate(fd.conditional(fd.And(x < 0.7, abs(y - 0.6) < 0.4), 0.95, 0.5))
    state.damage.interpolate(fd.conditional(y > 0.9, 0.5, state.damage))
    assert ff.CrackTip()(state) == pytest.approx(4 / 6)
    assert ff.CrackTip("y")(state) == pytest.approx(np.mean([2 / 6, 3 / 6, 4 / 6, 5 / 6]))
    assert ff.CrackTip("y", direction=(0, -1))(state) == pytest.approx(2 / 6)
    assert ff.CrackTip("y", origin=(0, 0))(state) == pytest.approx(5 / 6)
    assert ff.CrackTip(threshold=0.4)(state) == pytest.approx(1.0)


def check_gradient():
    mesh = slit_mesh()
    probes = [
        ff.Reaction(top, "y"),
        ff.PointValue("damage", (0.6, 0.45)),
        ff.Opening((0, 0.4), (0, 0.6), "y"),
        ff.CrackLength(),
    ]

    def forward(Gc):
        state = list(tearing(mesh, Gc=Gc, dt=0.25).steps(1.5))[-1]
        return [probe(state) for probe in probes]

    def scalar(value):
        return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)

    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            values = forward(Gc := scalar(0.02))
        finally:
            pyadjoint.pause_annotation()
        control = pyadjoint.Control(Gc)
        slopes = [pyadjoint.ReducedFunctional(value, control).derivative() for value in values]
    differences = np.subtract(forward(scalar(0.02 + 1e-6)), forward(scalar(0.02 - 1e-6))) / 2e-6
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose([slope.dat.data_ro[0] for slope in slopes], differences, rtol=1e-4)


CHECKS = [check_reactions, check_point_values, check_slit_and_crack, check_gradient]


@pytest.mark.slow_except("check_reactions")
@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.parallel(2)
def test_on_two_ranks():
    for check in CHECKS:
        check()


def test_impossible_probes_are_refused():
    with pytest.raises(ff.InputError, match="no field 'strain'"):
        ff.PointValue("strain", (0, 0), "x")
    with pytest.raises(ff.InputError, match="scalar"):
        ff.PointValue("damage", (0, 0), "x")
    with pytest.raises(ff.InputError, match="Leave one out"):
        ff.CrackTip(direction=(1, 0), origin=(0, 0))
    with pytest.raises(ff.InputError, match="threshold"):
        ff.CrackTip(threshold=90)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_point_value_in_quadrilaterals_and_hexahedra(dimension):
    solid = dimension == 3
    make = fd.UnitCubeMesh if solid else fd.UnitSquareMesh
    mesh = make(*[2] * dimension, **{"hexahedral" if solid else "quadrilateral": True})
    x, point = fd.SpatialCoordinate(mesh), (0.3, 0.6, 0.85)[:dimension]
    start = [x[0] * x[1] + 2 * x[dimension - 1], 0, 0][:dimension]
    material = ff.Material(ff.Isotropic(1.0, 0.25), density=1.0)
    state = ff.Explicit(ff.Problem(mesh, material, initial_displacement=start)).state
    expected = point[0] * point[1] + 2 * point[-1]
    assert ff.PointValue("displacement", point, "x")(state) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["Explicit", "Staggered"])
def test_a_reaction_holds_the_inertia_of_what_it_moves(name):
    mesh, material = fd.UnitSquareMesh(1, 2), ff.Material(ff.Isotropic(1.0, 0.3), density=3.0)
    grip = ff.Displacement([1, 2], x=lambda t: 0.1 * t**2, y=0)
    scheme = getattr(ff, name)(ff.Problem(mesh, material, [grip]), 0.1)
    *_, state = scheme.steps(0.5)
    assert ff.Reaction([1, 2], "x")(state) == pytest.approx(3.0 * 0.2)
