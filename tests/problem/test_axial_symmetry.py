"""Bodies of revolution, against closed forms and against the same bodies in 3D."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    SCHEMES,
    SOLID,
    brittle,
    imbalance,
    peak,
    run,
    scalar,
    scheme_for,
    taped,
    taylor_rate,
)
from mpi4py import MPI

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")

AXIAL = {"plane": "axisymmetric"}
#: Quadrilaterals, the degree and the quadrature.
ELEMENTS = [(False, 1, "nodal"), (True, 1, "nodal"), (False, 2, "nodal"), (True, 2, "nodal")]
ELEMENTS += [(False, 1, 3)]


def cylinder(quadrilateral=False, cells=(4, 5), comm=MPI.COMM_WORLD):
    """Of radius ½ and height 1, with its inner nodes moved."""
    mesh = fd.RectangleMesh(*cells, 0.5, 1, quadrilateral=quadrilateral, comm=comm)
    x = mesh.coordinates.dat.data
    x += 0.03 * np.sin(2 * np.pi * x[:, :1]) * np.sin(2 * np.pi * x[:, 1:]) * [1, -0.7]
    return mesh


def shell(quadrilateral, cells):
    """The upper half of the section of a hollow sphere. Its side 3 is the equator."""
    mesh = fd.RectangleMesh(*cells, 1, 1, quadrilateral=quadrilateral)
    x = mesh.coordinates.dat.data
    radius, angle = 9 + 2 * x[:, 0], np.pi / 2 * x[:, 1]
    x[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return mesh


@pytest.mark.slow_except("False-1-3")
@pytest.mark.parametrize("quadrilateral, degree, rule", ELEMENTS)
def test_a_uniform_stress_is_exact(quadrilateral, degree, rule):
    conditions = [ff.Displacement(3, y=0), ff.Traction(4, y=0.3), ff.Pressure(2, 0.2)]
    problem = ff.Problem(
        cylinder(quadrilateral),
        ff.Material(SOLID),
        conditions,
        degree=degree,
        quadrature=rule,
        **AXIAL,
    )
    state = ff.QuasiStatic(problem, 1.0).step()
    strains = [-0.2 - 0.25 * (0.3 - 0.2), 0.3 + 0.25 * 0.4]
    assert state.displacement.dat.data_ro == pytest.approx(
        problem.grid.positions * strains, abs=1e-11
    )
    assert ff.Reaction(3, "y")(state) == pytest.approx(-0.3 * np.pi / 4)
    assert state.energy("elastic") == pytest.approx(np.dot([-0.4, 0.3], strains) / 2 * np.pi / 4)
    assert fd.assemble(state.stress[2, 2] * fd.ds(1)) == pytest.approx(-0.2)


@pytest.mark.parametrize("quadrilateral, degree, rule", ELEMENTS[:3])
def test_a_hollow_sphere_under_pressure(quadrilateral, degree, rule):
    mesh = shell(quadrilateral, (24 // degree**2, 160))
    conditions = [ff.Displacement(3, y=0), ff.Pressure(2, 10)]
    material = ff.Material(ff.Isotropic(1e5, 0.3))
    problem = ff.Problem(mesh, material, conditions, degree=degree, **AXIAL)
    u, x = ff.QuasiStatic(problem, 1.0).step().displacement.dat.data_ro, problem.grid.positions
    r = np.linalg.norm(x, axis=1, keepdims=True)
    exact = -10 * 11**3 / (11**3 - 9**3) / 1e5 * (0.4 * r + 1.3 * 9**3 / (2 * r**2))
    assert np.abs((u - exact * x / r) / exact).max() < 0.002


@pytest.mark.slow_except("False-1-nodal-Explicit")
@pytest.mark.parametrize("name", SCHEMES[:3])
@pytest.mark.parametrize("quadrilateral, degree, rule", ELEMENTS)
def test_a_free_body_falls_as_a_whole(quadrilateral, degree, rule, name):
    problem = ff.Problem(
        cylinder(quadrilateral), ff.Material(SOLID, density=2.0), [ff.BodyForce(y=-2.0)],
        degree=degree, quadrature=rule, **AXIAL,
    )  # fmt: skip
    history = run(scheme := scheme_for(name, problem, 0.005), 0.1)
    assert np.abs(scheme.state.velocity.dat.data_ro - [0, -0.1]).max() < 1e-9
    assert history["work"][-1] == pytest.approx(2 * np.pi / 4 * 0.1**2 / 2)


@pytest.mark.parametrize("name", ["Staggered", "Explicit"])
def test_a_long_cylinder_breathes_at_its_frequency(name):
    from scipy.optimize import brentq
    from scipy.special import j0, j1

    k = brentq(lambda z: z * j0(z) - 0.8 / 1.2 * j1(z), 1, 3)  # σ_rr = 0 at r = 1
    mesh, period = fd.RectangleMesh(40, 2, 1, 0.05), 2 * np.pi / (k * 1.2**0.5)
    mode = ufl.as_vector([ufl.bessel_J(1, k * fd.SpatialCoordinate(mesh)[0]), 0])
    start = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mode)
    problem = ff.Problem(
        mesh, ff.Material(SOLID, density=1.0), [ff.Displacement([3, 4], y=0)],
        initial_velocity=start, **AXIAL,
    )  # fmt: skip
    scheme = ff.Explicit(problem) if name == "Explicit" else ff.Staggered(problem, 0.01)
    history = run(scheme, period, u=ff.PointValue("displacement", (1, 0.025), "x"))
    exact = np.sin(2 * np.pi * history["time"] / period) * j1(k) * period / (2 * np.pi)
    assert np.abs(history["u"] - exact).max() < 0.005 * exact.max()


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_rod_cools_and_is_stressed_as_bessels_series_says(quadrilateral):
    from scipy.special import j1, jn_zeros

    material = ff.Material(SOLID, heat=ff.Heat(1.0, 1.0, expansion=0.01))
    conditions = [ff.Displacement([3, 4], y=0), ff.Temperature(2, 0)]
    mesh = fd.RectangleMesh(40, 2, 1, 0.05, quadrilateral=quadrilateral)
    problem = ff.Problem(mesh, material, conditions, initial_temperature=1.0, **AXIAL)
    history = run(
        ff.QuasiStatic(problem, 5e-4), 0.1,
        core=ff.PointValue("temperature", (0, 0.025)),
        u=ff.PointValue("displacement", (1, 0.025), "x"),
    )  # fmt: skip
    zeros = jn_zeros(0, 20)
    decays = np.exp(-0.1 * zeros**2)
    mean = np.sum(4 / zeros**2 * decays)
    assert history["core"][-1] == pytest.approx(np.sum(2 * decays / (zeros * j1(zeros))), rel=0.003)
    assert history["u"][-1] == pytest.approx(1.25 * 0.01 * mean, rel=0.005)
    assert history["heat_supplied"][-1] == pytest.approx(np.pi * 0.05 * (mean - 1), rel=0.005)


STIFFNESS = np.diag([1.5, 1.1, 0.9, 0.3, 0.3, 0.4]) + 0.2 * np.pad(np.ones((3, 3)), (0, 3))
PARTS = {
    "Spectral": {"split": "Spectral"},
    "NoTension": {"split": ff.NoTension()},
    "StarConvex": {"split": ff.StarConvex(0.5), "crack": "AT2"},
    "criterion": {"crack": ff.Cohesive(1e-3, 0.15, 0.02, criterion=ff.DruckerPrager(0.2))},
    "anisotropic": {"elasticity": ff.Anisotropic(STIFFNESS), "split": "none", "crack": "AT2"},
    "hardening": {"plasticity": ff.IsotropicHardening(lambda p: 0.03 + 0.4 * p, drive=1.0)},
    "creep": {"plasticity": ff.Creep(viscosity=2.0), "viscosity": ff.KelvinVoigt(0.1)},
    "plastic gradient": {
        "plasticity": ff.Plasticity(deviatoric_yield=0.01, hardening=0.1, gradient=1e-3)
    },
    "fatigue": {"crack": ff.AT2(1e-3, 0.15, fatigue=ff.Fatigue(2e-4))},
    "feedback": {"heat": ff.Heat(1.0, 1.0, expansion=0.01, reference=300, feedback=True)},
    "swelling": {"diffusant": ff.Diffusant(1.0, swelling=0.01, drift=1.0, reference=1.0)},
    "finite": {"elasticity": ff.NeoHookean(1.0, 0.25), "crack": "AT2"},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTS)
@pytest.mark.filterwarnings("ignore:The mesh cannot resolve")
def test_a_uniform_strain_gives_what_it_gives_in_3d(kind):
    """With equal strains across the axis, as they must be on it."""
    parts, results = PARTS[kind], []
    if kind == "anisotropic":  # the same along the radius and around it
        parts = parts | {"elasticity": ff.Anisotropic(STIFFNESS + np.diag([0, 0, 0.6, 0, 0, 0]))}
    for mesh, area, keywords in (
        (cylinder(cells=(1, 1)), np.pi / 4, AXIAL),
        (fd.UnitCubeMesh(1, 1, 1), 1, {}),
    ):
        x = fd.SpatialCoordinate(mesh)
        rates = [-0.012, 0.03, -0.012][: len(x)]
        values = {"xyz"[k]: lambda t, k=k, x=x, r=r: r * t * x[k] for k, r in enumerate(rates)}
        grip = [ff.Displacement("on_boundary", **values)]
        material = brittle(viscous=False, **parts)
        problem = ff.Problem(mesh, material, grip, degree=1, corrections=False, **keywords)
        history = run(ff.QuasiStatic(problem, 0.25), 3.0, d=peak)
        totals = [history[name] / area for name in ("work", "elastic", "fracture", "dissipated")]
        results.append(np.array([*totals, 1e-3 * history["d"]]))
    assert results[1][-1, -1] > 1e-6 or kind in ("creep", "plastic gradient")
    assert results[0] == pytest.approx(results[1], rel=1e-6, abs=1e-12)


@pytest.mark.slow_except("term0")
@pytest.mark.parametrize("term", [ff.SecondGradient(0.1), ff.StressGradient(0.1)])
def test_a_second_gradient_has_the_terms_around_the_axis(term):
    """The energy of u = (r y, r² + y²) over the section, and that of the same field in 3D."""
    mesh, material = cylinder(), ff.Material(SOLID, second_gradient=term)
    r, y = fd.SpatialCoordinate(mesh)
    problem = ff.Problem(mesh, material, degree=2, **AXIAL)
    u = fd.Function(problem.grid.displacements).interpolate(ufl.as_vector([r * y, r**2 + y**2]))
    cube = ff.Problem(fd.UnitCubeMesh(1, 1, 1), material, degree=2)
    x, y, z = fd.SpatialCoordinate(cube.mesh)
    w = fd.Function(cube.grid.displacements)
    w.interpolate(ufl.as_vector([x * y, x**2 + z**2 + y**2, z * y]))
    density = fd.assemble(cube.second_gradient(w, w))
    assert fd.assemble(problem.second_gradient(u, u)) == pytest.approx(density * np.pi / 4)


def test_a_plastic_gradient_has_the_terms_around_the_axis():
    """π = r (e_r ⊗ e_y + e_y ⊗ e_r) is linear in 3D, where |∇π|² = 4."""
    material = ff.Material(SOLID, plasticity=ff.Plasticity(deviatoric_yield=0.01, gradient=1.0))
    problem = ff.Problem(cylinder(), material, quadrature=4, degree=2, **AXIAL)
    plastic, r = problem.fields().plastic, fd.SpatialCoordinate(problem.mesh)[0]
    plastic.interpolate(ufl.as_vector([0, 0, 2**0.5 * r]))
    product = problem.integral(lambda model: model.plastic_product(plastic, plastic))
    assert fd.assemble(product) == pytest.approx(4 * np.pi / 4)


def round_bar(name, mesh, Gc=1e-3, **keywords):
    grips = [ff.Displacement(3, y=0), ff.Displacement(4, y=lambda t: 0.03 * t)]
    notch = ff.Precrack((0.5, 0.54), (0.38, 0.54))
    material = brittle(ff.AT1(Gc, 0.15), viscous=False)
    return scheme_for(
        name,
        ff.Problem(mesh, material, [*grips, notch], **AXIAL, **keywords),
        0.015 if name == "Explicit" else 0.1,
    )


@pytest.mark.slow_except("adaptive-Explicit")
@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals", "adaptive"])
def test_a_notched_bar_breaks_over_its_section(kind, name):
    mesh = cylinder(kind == "quadrilaterals", (3, 5) if kind == "adaptive" else (6, 12))
    scheme = round_bar(name, mesh, adapt=ff.Adaptive() if kind == "adaptive" else None)
    if name == "Explicit":
        scheme = ff.Explicit(scheme.problem)
    history = run(scheme, 5.0, area=ff.CrackLength())
    assert imbalance(history) < 1e-8 and ff.PointValue("damage", (0, 0.54))(scheme.state) > 0.6
    assert history["fracture"][-1] == pytest.approx(1e-3 * history["area"][-1])
    assert 0.75 < history["area"][-1] / (np.pi / 4) < 1.5


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", SCHEMES)
def test_gradients_are_exact_and_the_same_on_two_ranks(name):
    def forward(Gc):
        scheme, force = round_bar(name, Gc.function_space().mesh(), Gc), ff.Reaction(4, "y")
        return sum(1e3 * force(state) ** 2 for state in scheme.steps(1.8))

    slopes = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        controls = [scalar(cylinder(cells=(6, 12), comm=comm), 1e-3)]
        slopes.append(float((reduced := taped(forward, controls)).derivative()[0].dat.data_ro[0]))
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-5) and taylor_rate(reduced, controls) > 1.9


def test_the_report_has_the_strength_of_a_rod():
    problem = ff.Problem(cylinder(cells=(5, 10)), brittle(split="none"), **AXIAL)
    assert f"strength {(3 * 1e-3 / (8 * 0.15)) ** 0.5:.4g} in tension" in problem.report()


def test_what_cannot_be_a_body_of_revolution_is_refused():
    mesh, plain = cylinder(cells=(5, 10)), ff.Material(SOLID)
    whole = fd.RectangleMesh(2, 2, 1, 1, originX=-1)
    long_range = ff.Material(SOLID, second_gradient=ff.NonlocalGradient(1.0, 0.3, 0.3))
    for message, arguments, keywords in [
        ("x is the radius", (whole, plain), {}),
        ("needs a 2D mesh", (fd.UnitCubeMesh(1, 1, 1), plain), {}),
        ("no thickness", (mesh, plain), {"thickness": 2}),
        ("6 by 6", (mesh, ff.Material(ff.Anisotropic(np.eye(3)))), {}),
        ("hoop strain", (mesh, brittle(split=ff.VolDev(embedded=False))), {}),
        ("cannot hold together", (mesh, plain, [ff.Displacement(4, x=0.1)]), {}),
        ("lies on the axis", (mesh, plain, [ff.Pressure(1, 0.1)]), {}),
        ("all around the axis", (mesh, long_range), {"degree": 2}),
    ]:
        with pytest.raises(ff.InputError, match=message):
            ff.Problem(*arguments, **keywords, **AXIAL)
    with pytest.raises(ff.InputError, match="free: translation in y"):
        ff.QuasiStatic(ff.Problem(mesh, plain, **AXIAL), 1.0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_abaqus_section_needs_a_warning_only_as_a_plane_body():
    mesh = ff.read_mesh(Path(__file__).parents[1] / "data/files/axisymmetric.inp")
    ff.Problem(mesh, ff.Material(SOLID), **AXIAL)
    with pytest.warns(UserWarning, match='give plane="axisymmetric"'):
        ff.Problem(mesh, ff.Material(SOLID))
