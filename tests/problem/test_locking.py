"""The default element is not too stiff where the material keeps its volume."""

import firedrake as fd
import pytest
from bodies import SOLID, run

import firefrac as ff

METAL = ff.Material(ff.Isotropic(1000.0, 0.3), plasticity=ff.Plasticity(uniaxial_yield=1.0))


@pytest.mark.parametrize(
    "material, plane, degree",
    [
        (ff.Material(SOLID), "strain", 1),
        (METAL, "stress", 1),
        (METAL, "strain", 2),
        (METAL, "axisymmetric", 2),
        (ff.Material(SOLID, plasticity=ff.Creep(viscosity=1.0)), "strain", 2),
        (ff.Material(ff.Isotropic(1.0, 0.45)), "strain", 2),
        (ff.Material(ff.NeoHookean(1.0, 0.45)), "strain", 2),
        (ff.Material(SOLID, diffusant=ff.Diffusant(1.0, drift=1.0)), "stress", 2),
    ],
)
def test_the_degree_follows_the_material(material, plane, degree):
    assert ff.Problem(fd.UnitSquareMesh(1, 1), material, plane=plane).grid.degree == degree


def test_rubber_bends_as_it_should():
    mesh, nu = fd.RectangleMesh(10, 2, 10, 1), 0.499
    conditions = [
        ff.Displacement(1, x=0),
        ff.Displacement(lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.5) < 1e-9), y=0),
        ff.Traction(2, x=1e-3 * (1 - 2 * fd.SpatialCoordinate(mesh)[1])),
    ]
    problem = ff.Problem(mesh, ff.Material(ff.Isotropic(1.0, nu)), conditions)
    tip = ff.PointValue("displacement", (10, 0.5), "y")(ff.QuasiStatic(problem, 1.0).step())
    assert tip == pytest.approx(0.1 * (1 - nu**2), rel=1e-6)


def punched(width):
    def punch(x):
        return (x[1] > 2 - 1e-9) & (x[0] < width + 1e-9)

    conditions = [
        ff.Displacement([1, 2], x=0),
        ff.Displacement(3, x=0, y=0),
        ff.Displacement(punch, y=lambda t: -t),
    ]
    scheme = ff.QuasiStatic(ff.Problem(fd.RectangleMesh(16, 16, 2, 2), METAL, conditions), 0.005)
    return run(scheme, 0.1, force=ff.Reaction(3, "y"))


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_punch_has_prandtls_load_and_a_point_is_seen_to_plough():
    history = punched(0.5)
    assert history["force"][-1] == pytest.approx(0.5 * (2 + 3.14159) / 3**0.5, rel=0.1)
    assert not history.warnings
    with pytest.warns(ff.ResultWarning, match="ploughs"):
        (warning,) = punched(0.0).warnings
    assert warning.place == pytest.approx((0, 2), abs=0.15)


def test_a_bar_yields_at_its_uniaxial_yield_stress():
    grips = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Displacement(2, x=lambda t: t)]
    problem = ff.Problem(fd.UnitSquareMesh(1, 1), METAL, grips, plane="stress")
    history = run(ff.QuasiStatic(problem, 0.002), 0.004, force=ff.Reaction(2, "x"))
    assert history["force"][-1] == pytest.approx(1)
