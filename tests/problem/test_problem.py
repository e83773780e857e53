"""Conditions, regions, initial states, the time loop, and what bad input is told."""

import math

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import CRACKS, SOLID, bar_mesh, brittle, imbalance, run, scalar, torn_bar

import firefrac as ff

ROD = ff.Material(ff.Isotropic(1.0, 0.0), density=1.0)


def halves():
    """The bar, with the cell tags 10 on its left and 20 on its right."""
    mesh = bar_mesh()
    space, x = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)[0]
    marks = [
        fd.Function(space).interpolate(ufl.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)
    ]
    return fd.RelabeledMesh(mesh, marks, [10, 20])


@pytest.mark.slow_except("nprocs=2")
@pytest.mark.parallel([1, 2])
def test_regions_and_fields_act_as_springs_in_series():
    mesh = halves()
    modulus = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    modulus.interpolate(ufl.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 3))
    by_region = {10: ROD, 20: ff.Material(ff.Isotropic(scalar(mesh, 3.0), 0.0))}
    for material in (by_region, ff.Material(ff.Isotropic(modulus, 0.0))):
        scheme = ff.QuasiStatic(torn_bar(material, mesh, lambda t: t, (), thickness=2), dt=0.01)
        history = run(scheme, 0.02, force=ff.Reaction(2, "x"))
        assert history["force"] == pytest.approx(1.5 * history["time"])
        assert fd.assemble(scheme.state.stress[0, 0] * scheme.problem.dx) == pytest.approx(0.015)


@pytest.mark.parallel([1, 2])
def test_damage_stays_out_of_intact_places_and_unbreakable_regions():
    mesh = halves()
    materials = {10: ff.Material(SOLID, density=1.0), 20: brittle("AT2")}
    scheme = ff.Staggered(torn_bar(materials, mesh, extra=[ff.Intact(2)]), dt=0.1)
    history = run(scheme, 6.0)
    x, d = mesh.coordinates.dat.data_ro[:, 0], scheme.state.damage.dat.data_ro
    assert not d[(x < 0.49) | (x > 0.99)].any()
    assert history["fracture"][-1] > 2.5e-4
    assert imbalance(history) <= 1e-10


@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "Explicit"])
def test_free_fall(name):
    problem = ff.Problem(bar_mesh(), ROD, [ff.BodyForce(y=-2.0)], initial_velocity=(0.5, 0))
    scheme = getattr(ff, name)(problem, dt=0.03)
    assert [state.time for state in scheme.steps(0.1)] == [0.03, 0.06, 0.09, 0.1]
    assert np.allclose(scheme.state.displacement.dat.data_ro, [0.05, -0.01])
    assert np.allclose(scheme.state.velocity.dat.data_ro, [0.5, -0.2])
    assert abs(scheme.record()["imbalance"]) < 1e-14


@pytest.mark.parametrize("name", ["Staggered", "Explicit"])
def test_a_struck_rod_resists_with_its_impedance(name):
    """One motion as a velocity, a formula and a table. It stops at t = 0.5, for good."""
    mesh, forces = fd.RectangleMesh(100, 1, 1, 0.01, quadrilateral=True), []
    for grip in [
        ff.Velocity(2, x=lambda t: ufl.conditional(t < 0.5001, 0.1, 0)),
        ff.Displacement(2, x=lambda t: 0.1 * ufl.min_value(t, 0.5 + 1e-12)),
        ff.Displacement(2, x=[(0, 0), (0.5, 0.05), (9, 0.05)]),
    ]:
        scheme = getattr(ff, name)(ff.Problem(mesh, ROD, [grip]), dt=0.005)
        speed = ff.PointValue("velocity", (1, 0), "x")
        history = run(scheme, 0.8, force=ff.Reaction(2, "x"), speed=speed)
        assert history["speed"][1:] == pytest.approx([0.1] * 100 + [0] * 60, abs=1e-12)
        assert history["force"][30:100].mean() == pytest.approx(0.1 * 0.01, rel=0.01)
        assert imbalance(history) <= 1e-10
        forces.append(history["force"])
    assert np.ptp(forces, axis=0).max() < 1e-12


def test_prestress_is_at_rest_until_it_is_released():
    held, pull = ff.Displacement(1, x=0, y=0), ff.Traction(2, x=0.1)
    resting = run(
        ff.Staggered(ff.Problem(bar_mesh(), ROD, [held, pull], prestress=True), dt=0.1), 1.0
    )
    assert resting["elastic"] == pytest.approx(0.5 * 0.1**2 / 2)
    assert resting["kinetic"].max() < 1e-20
    released = run(
        ff.Staggered(ff.Problem(bar_mesh(), ROD, [held], prestress=[held, pull]), dt=0.1), 1.0
    )
    assert released["kinetic"] + released["elastic"] == pytest.approx(0.5 * 0.1**2 / 2)
    assert released["kinetic"][-1] > 0.9 * released["elastic"][0]


def test_fields_assigned_before_the_first_step_open_the_ledger():
    scheme = ff.Staggered(ff.Problem(bar_mesh(), ROD), dt=0.1)
    scheme.state.velocity.dat.data[:] = [2.0, 0.0]
    history = run(scheme, 0.3)
    assert history["kinetic"] == pytest.approx(1.0)
    assert np.abs(history["imbalance"]).max() < 1e-13


def test_explicit_finds_the_stability_limit():
    mesh = bar_mesh()
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, w, dx = fd.TrialFunction(V), fd.TestFunction(V), fd.dx(scheme="lump", degree=1)
    K = fd.assemble(ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(w)) * dx).petscmat[:, :]
    scale = fd.assemble((w[0] + w[1]) * dx).dat.data_ro.ravel() ** -0.5
    limit = 2 / np.sqrt(np.linalg.eigvalsh(scale[:, None] * K * scale)[-1])
    problem = ff.Problem(mesh, ROD)
    assert ff.Explicit(problem).dt == pytest.approx(0.9 * limit, rel=1e-3)
    with pytest.raises(ff.InputError, match="unstable.*Leave dt out"):
        ff.Explicit(problem, dt=1.01 * limit)


def problem(*conditions, material=ROD, mesh=None, **keywords):
    return ff.Problem(mesh or bar_mesh(), material, conditions, **keywords)


def partly_negative():
    mesh = bar_mesh()
    return problem(
        mesh=mesh, material=ff.Material(ff.Isotropic(fd.SpatialCoordinate(mesh)[0] - 0.01, 0.3))
    )


def static(*conditions, **keywords):
    return ff.QuasiStatic(problem(*conditions, **keywords), dt=1)


FLOW, NEO = ff.Plasticity(deviatoric_yield=1.0), ff.NeoHookean(1.0, 0.3)
MISTAKES = {
    "E must be positive": lambda: ff.Isotropic(E=-1, nu=0.3),
    "nu must be above -1 and below 0.5": lambda: ff.Isotropic(E=1, nu=0.5),
    "length must be positive, but is nan": lambda: ff.AT1(Gc=1, length=np.nan),
    "Gc must be a number": lambda: ff.AT2(Gc="3", length=1),
    "E must be positive, but is not in 12 cells": partly_negative,
    "unknown softening": lambda: ff.Cohesive(1, 1, 1, softening="trilinear"),
    "positive definite": lambda: ff.Anisotropic(-np.eye(3)),
    "split is .*Give, for example": lambda: ff.Material(SOLID, split=ff.Spectral),
    "needs isotropy": lambda: ff.Material(ff.Anisotropic(np.eye(3)), split=ff.Spectral()),
    "plastic flow rule needs": lambda: ff.Material(SOLID, split=ff.Spectral(), plasticity=FLOW),
    "small elastic strain": lambda: ff.Material(NEO, plasticity=FLOW),
    "current configuration": lambda: ff.Material(SOLID, ff.AT1(1, 1, configuration="current")),
    "no closed form in plane stress": lambda: problem(material=ff.Material(NEO), plane="stress"),
    "not frame-indifferent": lambda: problem(
        material=ff.Material(ff.Hyperelastic(lambda F, d: ufl.tr(F) ** 2))
    ),
    "degree=2": lambda: problem(
        material=ff.Material(NEO, second_gradient=ff.SecondGradient(1)), degree=1
    ),
    "has no density": lambda: ff.Staggered(problem(material=ff.Material(SOLID)), dt=1),
    "Kelvin-Voigt.*Staggered": lambda: ff.Explicit(problem(material=brittle())),
    "'top'.*1, 2, 3, 4": lambda: problem(ff.Traction("top", y=1)),
    "selects no": lambda: problem(ff.Displacement(lambda p: p[0] > 7, x=0)),
    "crosses no cell": lambda: problem(ff.Precrack((5, 5), (6, 5)), material=brittle()),
    "without a crack model": lambda: problem(ff.Precrack(1)),
    "share nodes": lambda: problem(ff.Precrack(1), ff.Intact(3), material=brittle()),
    "gives no component": lambda: ff.Displacement(1),
    "mesh is 2D": lambda: problem(ff.Traction(1, z=1)),
    "ufl.min_value": lambda: problem(ff.Traction(1, x=lambda t: min(t, 1))),
    "ufl.sin": lambda: problem(ff.Traction(1, x=lambda t: math.sin(t))),
    "must increase.*row 3": lambda: problem(ff.Traction(1, x=([0, 2, 1], [0, 1, 2]))),
    "not a condition": lambda: problem("top"),
    "72 cells have no material": lambda: problem(material={10: ROD}, mesh=halves()),
    "plane is": lambda: problem(plane="flat"),
    "quadrature is": lambda: problem(quadrature=0),
    "between 0 and 1": lambda: problem(
        material=ff.Material(SOLID, CRACKS["AT1"]), initial_damage=1.5
    ),
    "dt must be a positive": lambda: ff.Staggered(problem(), dt=0),
    "until is -1": lambda: ff.Staggered(problem(), dt=1).steps(-1),
    "free: translation in y\\.": lambda: static(ff.Displacement(1, x=0)),
    r"free: rotation about the point \(1, 0\)": lambda: static(
        ff.Displacement(lambda p: p[0] - p[1] > 0.99, x=0, y=0)
    ),
    "translation in z, rotation about x": lambda: static(ff.Displacement(1, x=0), mesh=bar_mesh(3)),
}


@pytest.mark.parallel([1, 2])
def test_mistakes_are_named():
    for message, mistake in MISTAKES.items():
        with pytest.raises(ff.InputError, match=message):
            mistake()
