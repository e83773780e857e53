"""Orders in time and space, and closed-form crack profiles and strengths."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import LAME, SHEAR, SOLID, bar_mesh, brittle, imbalance, run, torn_bar

import firefrac as ff


def rates(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def manufactured_error(cells, steps, shape, **keywords):
    """u = sin(2t + 1) shape(x, y) in a Kelvin-Voigt solid, held on three sides."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=keywords.pop("quadrilateral", False))
    mode = ufl.as_vector(shape(*fd.SpatialCoordinate(mesh)))
    strain = ufl.sym(ufl.grad(mode))
    stress = LAME * ufl.tr(strain) * ufl.Identity(2) + 2 * SHEAR * strain

    def swing(t):
        return ufl.sin(2 * t + 1)

    def stressing(t):
        return swing(t) + 0.1 * 2 * ufl.cos(2 * t + 1)

    def components(value):
        return {axis: lambda t, k=k: value(t)[k] for k, axis in enumerate("xy")}

    conditions = [
        ff.Displacement([1, 3, 4], **components(lambda t: swing(t) * mode)),
        ff.Traction(2, **components(lambda t: stressing(t) * stress[:, 0])),
        ff.BodyForce(**components(lambda t: -6 * swing(t) * mode - stressing(t) * ufl.div(stress))),
    ]
    material = ff.Material(SOLID, viscosity=ff.KelvinVoigt(0.1), density=1.5)
    start = {"initial_displacement": ufl.sin(1) * mode, "initial_velocity": 2 * ufl.cos(1) * mode}
    scheme = ff.Staggered(ff.Problem(mesh, material, conditions, **start, **keywords), dt=1 / steps)
    assert imbalance(run(scheme, 1.0)) <= 1e-10
    error = scheme.state.displacement - ufl.sin(3) * mode
    return fd.assemble(ufl.dot(error, error) * fd.dx(degree=6)) ** 0.5


def wavy(x, y):
    return [ufl.sin(2 * x + y), ufl.cos(x - 2 * y)]


def test_second_order_in_time():
    def parabolic(x, y):  # quadratic elements hold it exactly
        return [x * y + y**2, x**2 - y]

    errors = [manufactured_error(3, steps, parabolic, degree=2) for steps in (10, 20, 40)]
    assert rates(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "order"), [({}, 2), ({"quadrilateral": True}, 2), ({"degree": 2}, 3)]
)
def test_order_in_space(keywords, order):
    meshes = (8, 16, 32) if order == 2 else (3, 6, 12)
    errors = [manufactured_error(cells, 400, wavy, **keywords) for cells in meshes]
    assert rates(errors).min() > order - 0.15


@pytest.mark.parametrize(
    ("crack", "profile"),
    [
        (ff.AT1(Gc=2.0, length=0.1), lambda s: np.maximum(1 - s / 2, 0) ** 2),
        (ff.AT2(Gc=2.0, length=0.1), lambda s: np.cosh(10 - s) / np.cosh(10)),
        (
            ff.Cohesive(Gc=2.0, length=0.1, strength=1.0),
            lambda s: 1 - np.sin(np.minimum(s, np.pi / 2)),
        ),
    ],
)
def test_crack_profiles(crack, profile):
    mesh = fd.RectangleMesh(400, 1, 2, 0.005)
    row = ff.Precrack(lambda x: abs(x[0] - 1) < 1e-9)
    problem = ff.Problem(mesh, brittle(crack), [row], corrections=False)
    scheme = ff.Staggered(problem, dt=0.1)
    history = run(scheme, 0.3)
    distance = abs(mesh.coordinates.dat.data_ro[:, 0] - 1) / 0.1
    assert scheme.state.damage.dat.data_ro == pytest.approx(profile(distance), abs=1e-3)
    assert history["fracture"] == pytest.approx(2.0 * 0.005, rel=1e-3)


@pytest.mark.slow
def test_dynamic_schemes_converge_to_one_solution():
    """With growing damage. Only the monolithic scheme is of first order in the motion."""
    crack = ff.AT2(Gc=1e-3, length=0.15, viscosity=2e-3)
    material = brittle(crack, "none", viscous=False)
    problem = torn_bar(material, pull=lambda t: 0.04 * t**3 / (1 + t**2), extra=())

    def final(name, steps):
        scheme = getattr(ff, name)(problem, dt=1 / steps)
        run(scheme, 1.0)
        return np.append(
            scheme.state.displacement.dat.data_ro / 0.02, scheme.state.damage.dat.data_ro
        )

    # The coupling to the damage is of first order in all three.
    reference = 2 * final("Staggered", 1600) - final("Staggered", 800)
    assert reference[-50:].max() > 0.05
    for name in ("Staggered", "Monolithic", "Explicit"):
        errors = [np.abs(final(name, steps) - reference).max() for steps in (100, 200, 400)]
        assert rates(errors) == pytest.approx(1, abs=0.15), name
        assert errors[-1] < 2e-3


@pytest.mark.parametrize(("name", "order"), [("Staggered", 2), ("Explicit", 2), ("Monolithic", 1)])
def test_orders_without_damage(name, order):
    """Against the exact motion of the lowest mode of a lumped chain of springs."""
    mesh = fd.RectangleMesh(8, 1, 1, 0.125, quadrilateral=True)
    shape = ufl.sin(np.pi * fd.SpatialCoordinate(mesh)[0])
    material = ff.Material(ff.Isotropic(1.0, 0.0), density=1.0)
    problem = torn_bar(material, mesh, 0, extra=(), initial_velocity=(shape, 0))
    frequency, errors = 16 * np.sin(np.pi / 16), []
    for steps in (40, 80, 160):
        scheme = getattr(ff, name)(problem, dt=0.7 / steps)
        history = run(scheme, 0.7)
        errors.append(
            abs(scheme.state.displacement.dat.data_ro.max() - np.sin(0.7 * frequency) / frequency)
        )
        assert (abs(history["numerical"][-1]) < 1e-14) == (order == 2)
    assert rates(errors) == pytest.approx(order, abs=0.1)


def uniaxial(crack, mesh, until, steps, E=1.0):
    conditions = [
        ff.Displacement(1, x=0),
        ff.Displacement(3, y=0),
        ff.Displacement(2, x=lambda t: t),
    ]
    material = ff.Material(ff.Isotropic(E, 0.25), crack, None)
    problem = ff.Problem(mesh, material, conditions, plane="stress")
    return run(ff.QuasiStatic(problem, dt=until / steps), until, force=ff.Reaction(2, "x"))


@pytest.mark.slow_except("crack0-0.019364916731037084")
@pytest.mark.parametrize(
    ("crack", "strength"),
    [
        (ff.AT1(Gc=1e-3, length=1.0), np.sqrt(3e-3 / 8)),
        (ff.AT2(Gc=1e-3, length=1.0), 9 / 16 * np.sqrt(1e-3 / 3)),
        (ff.Cohesive(Gc=1e-3, length=0.5, strength=0.02), 0.02),
        (ff.Cohesive(Gc=1e-3, length=0.5, strength=0.02, softening="exponential"), 0.02),
    ],
)
def test_strengths(crack, strength):
    history = uniaxial(crack, fd.UnitSquareMesh(2, 2), 0.025, 400)
    assert history["force"].max() == pytest.approx(strength, rel=0.005)
    assert history["force"][-1] < 0.99 * strength


@pytest.mark.slow
def test_cohesive_softening_does_not_depend_on_the_length():
    """Linear softening: the opening is (2 Gc/f)(1 - σ/f), and the bar stretches by σL/E besides."""
    for length in (0.1, 0.05):
        cells = round(20 / length)
        mesh = fd.RectangleMesh(cells, 1, 1, 1 / cells, quadrilateral=True)
        x = fd.SpatialCoordinate(mesh)[0]
        weak = 0.02 * (1 - 1e-3 * ufl.exp(-(((x - 0.5) / 0.02) ** 2)))
        history = uniaxial(ff.Cohesive(Gc=1e-3, length=length, strength=weak), mesh, 0.07, 140)
        stress, stretch = history["force"] * cells, history["time"]
        expected = np.minimum(stretch, 0.02 * (0.1 - stretch) / (0.1 - 0.02))
        assert stress == pytest.approx(expected, abs=0.02 * 0.02)


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "Explicit", "QuasiStatic"])
def test_metres_and_millimetres(name):
    def forces(metre, kilogram):
        mesh = bar_mesh()
        mesh.coordinates.dat.data[:] *= 0.01 * metre
        crack = ff.AT1(Gc=3.0 * kilogram, length=1.5e-3 * metre)
        elasticity = ff.Isotropic(3e10 * kilogram / metre, 0.2)
        viscosity = None if name == "Explicit" else ff.KelvinVoigt(2e-8)
        material = ff.Material(
            elasticity, crack, ff.VolDev(), viscosity, 2400 * kilogram / metre**3
        )
        notch = ff.Precrack((5.4e-3 * metre, 0), (5.4e-3 * metre, 1.2e-3 * metre))
        problem = torn_bar(
            material, mesh, lambda t: 0.3 * metre * t, [notch], thickness=0.02 * metre
        )
        scheme = getattr(ff, name)(problem, dt=None if name == "Explicit" else 3e-7)
        history = run(scheme, 1.2e-5, force=ff.Reaction(2, "x"))
        assert history["fracture"][-1] > 1.5 * history["fracture"][0]
        return history["force"] / (metre * kilogram)

    si = forces(1.0, 1.0)
    assert forces(1e3, 1e-3) == pytest.approx(si, abs=1e-7 * si.max())
