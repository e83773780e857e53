"""The ledger closes through full rupture, and its columns are what their formulas say."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    CRACKS,
    LAME,
    SCHEMES,
    SHEAR,
    SOLID,
    SPLITS,
    bar_mesh,
    brittle,
    imbalance,
    run,
    scheme_for,
    torn_bar,
)

import firefrac as ff


def rupture(scheme, until=7.0):
    """Run, and check the damage's bounds at every step, the ledger and the separation."""
    last = [scheme.state.damage.dat.data_ro.copy()]

    def misbehaves(state):
        d = state.damage.dat.data_ro
        bad, last[0] = (d < last[0]).any() or (d > 1).any(), d.copy()
        return state.damage.comm.allreduce(int(bad))

    history = run(scheme, until, bad=misbehaves)
    assert not history["bad"].any()
    assert imbalance(history) <= 1e-10
    section = 0.5 if scheme.problem.dimension == 2 else 0.125
    assert history["fracture"][-1] > 1e-3 * section
    assert history["elastic"][-1] < 0.3 * history["elastic"].max()
    return history


@pytest.mark.slow_except("VolDev-2")
@pytest.mark.parametrize(("split", "dimension"), list(product(SPLITS, [2, 3])))
def test_staggered_rupture(split, dimension):
    for crack in CRACKS:
        history = rupture(
            ff.Staggered(torn_bar(brittle(crack, split), bar_mesh(dimension)), dt=0.1)
        )
        assert history["dissipated"][-1] > 0


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("crack", CRACKS)
def test_staggered_rupture_in_parallel(crack):
    for dimension in (2, 3):
        for split in SPLITS:
            rupture(ff.Staggered(torn_bar(brittle(crack, split), bar_mesh(dimension)), dt=0.1))


@pytest.mark.slow_except("AT1-Explicit")
@pytest.mark.parametrize("name", SCHEMES[1:])
@pytest.mark.parametrize("crack", ["AT1", "Cohesive"])
def test_other_schemes(name, crack):
    rupture(scheme_for(name, torn_bar(brittle(crack, viscous=name != "Explicit"))))


@pytest.mark.slow_except("mesh_keywords1-keywords1")
@pytest.mark.parametrize(
    ("mesh_keywords", "keywords"),
    [({"quadrilateral": True}, {"plane": "stress"}), ({}, {"quadrature": 2}), ({}, {"degree": 2})],
)
def test_other_discretisations(mesh_keywords, keywords):
    rupture(ff.Staggered(torn_bar(brittle(), bar_mesh(**mesh_keywords), **keywords), dt=0.1))


@pytest.mark.slow_except("3")
@pytest.mark.parametrize("seed", range(6))
def test_random_materials_loads_and_steps(seed):
    rng = np.random.default_rng(seed)
    E, density = 10 ** rng.uniform(-3, 9, 2)
    length, nu = rng.uniform(0.1, 0.3), rng.uniform(-0.3, 0.45)
    transit, strain = np.sqrt(density / E), 0.05
    Gc = E * length * strain**2 * rng.uniform(1, 3)
    crack = [ff.AT1, ff.AT2][seed % 2](Gc=Gc, length=length)
    viscosity = ff.KelvinVoigt(transit * 10 ** rng.uniform(-4, -1))
    material = ff.Material(ff.Isotropic(E, nu), crack, ff.Spectral(), viscosity, density)
    mesh = bar_mesh()
    mesh.coordinates.dat.data[:] += rng.uniform(-0.015, 0.015, mesh.coordinates.dat.data.shape)
    table = (transit * np.arange(9.0), strain * np.append(0, rng.uniform(-2, 4, 8)))
    sizes = transit * 10 ** rng.uniform(-1.7, -0.5, 1000)
    scheme = ff.Staggered(torn_bar(material, mesh, table), lambda t: sizes[int(120 * t / transit)])
    history = run(scheme, 8 * transit)
    assert imbalance(history) <= 1e-10
    assert history["fracture"][-1] > 1.5 * history["fracture"][0]
    assert (np.diff(history["dissipated"]) >= 0).all()
    assert (np.diff(history["numerical"]) >= 0).all()


@pytest.mark.slow
def test_loose_tolerance_of_large_problems_does_not_show():
    mesh = fd.RectangleMesh(96, 48, 1, 0.5)
    material = brittle(split="Spectral", crack="AT1")
    history = run(ff.Staggered(torn_bar(material, mesh, lambda t: 0.1 * t), dt=0.01), 2.0)
    assert history["fracture"][-1] > 2 * history["fracture"][0]
    assert imbalance(history) <= 1e-10


def energy_density(u):
    e = ufl.sym(ufl.grad(u))
    return LAME / 2 * ufl.tr(e) ** 2 + SHEAR * ufl.inner(e, e)


@pytest.mark.slow
def test_columns_against_plain_firedrake():
    crack = ff.AT2(Gc=1e-3, length=0.15, residual_stiffness=0, viscosity=1e-4)
    material = ff.Material(SOLID, crack, None, ff.KelvinVoigt(0.01, shear=1e-3), density=2.0)
    conditions = [ff.Displacement(1, x=0, y=0), ff.Traction(2, x=lambda t: 0.02 * t)]
    problem = ff.Problem(
        bar_mesh(), material, conditions, quadrature=2, thickness=3, corrections=False
    )
    scheme = ff.Staggered(problem, dt=0.25)
    state, dx = scheme.state, fd.dx(degree=2)
    u, v, d = state.displacement, state.velocity, state.damage
    u0, d0, load = u.copy(deepcopy=True), d.copy(deepcopy=True), fd.Constant(0)
    shear = ufl.sym(ufl.grad(u - u0))
    deviator = ufl.inner(shear, shear) - ufl.tr(shear) ** 2 / 3
    lost = 0.02 * (1 - d0) ** 2 * energy_density(u - u0) + 2e-3 * deviator + 1e-4 * (d - d0) ** 2
    dissipated = work = 0
    for _ in scheme.steps(1.5):
        load.assign(0.02 * (state.time - 0.125))
        dissipated += fd.assemble(3 * lost / 0.25 * dx)
        work += fd.assemble(3 * load * (u - u0)[0] * fd.ds(2))
        u0.assign(u), d0.assign(d)
    expected = {
        "kinetic": 3 * fd.assemble(ufl.dot(v, v) * dx),
        "elastic": 3 * fd.assemble((1 - d) ** 2 * energy_density(u) * dx),
        "fracture": fd.assemble(
            3 * 5e-4 * (d**2 / 0.15 + 0.15 * ufl.dot(ufl.grad(d), ufl.grad(d))) * dx
        ),
        "dissipated": dissipated,
        "work": work,
    }
    assert {name: scheme.record()[name] for name in expected} == pytest.approx(expected, rel=1e-11)


def test_explicit_numerical_column_has_its_closed_form():
    problem = torn_bar(brittle("AT2", "none", viscous=False), extra=(), corrections=False)
    scheme = ff.Explicit(problem, dt=0.04)
    u, d = scheme.state.displacement, scheme.state.damage
    u0, d0, expected = u.copy(deepcopy=True), d.copy(deepcopy=True), 0
    power = ((1 - d) ** 2 - (1 - d0) ** 2) * (
        energy_density(u) - energy_density(u0) + energy_density(u - u0)
    )  # Δg C e:Δe
    for _ in scheme.steps(0.8):
        expected += fd.assemble(power / 2 * fd.dx(scheme="lump", degree=1))
        u0.assign(u), d0.assign(d)
    assert expected != 0
    assert scheme.record()["numerical"] == pytest.approx(expected, rel=1e-8)


def test_complete_damage_books_the_work_of_the_upper_bound():
    crack = ff.BulkDamage(gradient=1e-5, threshold=1e-3, residual_stiffness=0)
    material = brittle(crack, "none", viscosity=ff.KelvinVoigt(0.01, 1e-4, 1e-4))
    scheme = ff.Staggered(torn_bar(material, extra=()), dt=0.1)
    history = run(scheme, 4.0)
    assert scheme.state.damage.dat.data_ro.max() == 1
    assert history["numerical"][-1] > 1e-3 * history["work"][-1]
    assert imbalance(history) <= 1e-10


def test_a_jump_has_its_own_column():
    """A long bar stores more than its crack takes, and loses the rest at once."""
    mesh = fd.RectangleMesh(80, 2, 4, 0.1)
    x = fd.SpatialCoordinate(mesh)[0]
    crack = ff.AT1(Gc=1e-3 * (1 - 0.02 * ufl.exp(-(((x - 2) / 0.2) ** 2))), length=0.15)
    material = ff.Material(ff.Isotropic(1.0, 0.0), crack)
    history = run(ff.QuasiStatic(torn_bar(material, mesh, lambda t: t, extra=()), dt=0.002), 0.22)
    released = history["elastic"].max() - history["fracture"][-1]
    assert released > 0.5 * history["elastic"].max()
    assert history["jump"][-1] == pytest.approx(released, rel=0.03)
    assert np.count_nonzero(np.diff(history["jump"])) == 1
    assert imbalance(history) <= 1e-10


def test_stable_growth_is_no_jump():
    material = ff.Material(SOLID, CRACKS["AT2"])
    history = run(ff.QuasiStatic(torn_bar(material, extra=()), dt=0.02), 1.0)
    assert history["fracture"][-1] > 0
    assert abs(history["jump"][-1]) <= abs(history["numerical"]).max() < 1e-3 * history["work"][-1]
