"""The factor and the Jacobian in single precision, against PETSc and Firedrake in double."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import NOTCH, brittle, imbalance, run, torn_bar
from firedrake.petsc import PETSc

import firefrac as ff
from firefrac.assembly.blocks import Blocks
from firefrac.assembly.jacobian import Jacobian, Numbering
from firefrac.assembly.patch import Confined, Patch
from firefrac.schemes import defaults, step
from firefrac.solvers.cholesky import Cholesky
from firefrac.solvers.inexact import Inexact

needs_cholmod = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("cholmod"), reason="no CHOLMOD")


def factorised(matrix):
    pc = PETSc.PC().createPython(Cholesky(fd.COMM_SELF), fd.COMM_SELF)
    pc.setOperators(matrix)
    return pc


def sparse(dense):
    return PETSc.Mat().createDense(dense.shape, array=dense, comm=fd.COMM_SELF).convert("aij")


@needs_cholmod
@pytest.mark.parametrize("size", [1, 2, 3, 8, 61, 300])
@pytest.mark.parametrize("unit", [1.0, 1e-60])
def test_the_factor_solves(size, unit):
    rng = np.random.default_rng(size)
    links = rng.normal(size=(size, size)) * (rng.random((size, size)) < 2 / size)
    matrix = sparse(unit * (links @ links.T + np.eye(size)))
    pc, (exact, found) = factorised(matrix), matrix.createVecs()
    exact.array[:] = rng.normal(size=size)
    for _ in range(2):  # the second time with other values
        pc.apply(matrix * exact, found)
        assert found.array == pytest.approx(exact.array, abs=1e-5)
        matrix.shift(5 * unit)


@needs_cholmod
def test_an_indefinite_matrix_gives_no_numbers_until_it_is_mended():
    matrix = sparse(np.array([[1.0, 2.0], [2.0, 1.0]]))
    pc, (force, found) = factorised(matrix), matrix.createVecs()
    force.set(1.0)
    pc.apply(force, found)
    assert np.isnan(found.array).all()
    matrix.shift(2.0)
    pc.apply(force, found)
    assert found.array == pytest.approx([0.2, 0.2])


def compare_products(mesh, degree=1):
    """An unsymmetric matrix with springs, whose marker outgrows its patch. Its factor changes."""
    space, scalars = fd.VectorFunctionSpace(mesh, "CG", degree), fd.FunctionSpace(mesh, "CG", 1)
    u, v, marker = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(scalars)
    factor, x, numbering = fd.Constant(1.0), fd.Function(space), Numbering([space])
    density = (1 + marker) * ufl.inner(ufl.grad(u), ufl.grad(v)) + factor * u[0].dx(0) * v[1]
    density += marker * x[0] ** 2 * ufl.dot(u, v)  # whose ghosts are out of date in each update
    form = density * fd.dx(degree=2) + 50 * (1 + marker) * u[1] * v[1] * fd.ds(3, degree=2)
    fixed = np.zeros(numbering.size, dtype=bool)
    blocks = Blocks(Jacobian({(0, 0): form}, numbering, fixed), Confined(marker, [x]), fixed)
    rng = np.random.default_rng(mesh.comm.rank)
    along = mesh.coordinates.dat.data_ro[:, 0]
    for front, value in ((0.05, 1.0), (0.08, 1.0), (0.25, 1.0), (0.25, 30.0), (0.9, 30.0)):
        marker.dat.data[:] = front * (along < front)
        if value != float(factor):
            factor.assign(value)
            assert blocks.nonlinear is None
        x.dat.data[:] = rng.normal(size=x.dat.data.shape)
        diagonal, matrix = blocks.update(), fd.assemble(form, mat_type="aij").petscmat
        assert diagonal == pytest.approx(matrix.getDiagonal().array, rel=1e-6)
        blocks.x[:] = x.dat.data_ro.ravel()
        with x.dat.vec_ro as vector:
            product = matrix * vector
            assert blocks.multiply() == pytest.approx(product.dot(vector), rel=1e-6)
        assert blocks.y == pytest.approx(product.array, abs=1e-6 * product.norm(3))
        assert (blocks.nonlinear is None) == (front > 0.5)


@pytest.mark.slow_except("2-1")
@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_blocks_multiply_as_the_matrix_does(dimension, degree):
    mesh = fd.UnitSquareMesh(40, 3) if dimension == 2 else fd.UnitCubeMesh(40, 2, 2)
    compare_products(mesh, degree)


@pytest.mark.parallel(2)
def test_blocks_on_two_ranks_of_which_one_renews_its_patch():
    compare_products(fd.UnitSquareMesh(40, 6))


def inexact_solves(monkeypatch):
    """From now on every problem is large. Returns the list of what those solves have told."""
    monkeypatch.setattr(defaults, "EXACT_LIMIT", 0)
    told, solve = [], Inexact.propose
    monkeypatch.setattr(Inexact, "propose", lambda *given: told.append(solve(*given)) or told[-1])
    return told


def torn(material=None, mesh=None, dt=0.1, name="Staggered", options=None, **keywords):
    problem = torn_bar(material or brittle(), mesh and mesh(), lambda t: 0.06 * t, **keywords)
    history = run(getattr(ff, name)(problem, dt, options), 3.0, force=ff.Reaction(2, "x"))
    assert history["fracture"][-1] > 1.5 * history["fracture"][0]
    assert imbalance(history) < 1e-8
    return np.array([history[k] / abs(history[k]).max() for k in ("force", "fracture", "work")])


def compare_runs(monkeypatch, patches=False, **keywords):
    exact, told = torn(**keywords), inexact_solves(monkeypatch)
    if patches:
        monkeypatch.setattr(step, "SHORT_CUTS", 0)
    assert torn(**keywords) == pytest.approx(exact, abs=1e-6)
    assert len(told) >= 30 and np.mean(told) > 0.9


def test_steps_of_changing_size_find_the_same_crack(monkeypatch):
    compare_runs(monkeypatch, dt=lambda t: 0.1 if t < 0.95 or t > 1.5 else 0.02)


def long_mesh(**keywords):
    return lambda: fd.RectangleMesh(48, 6, 4, 0.5, **keywords)


VARIANTS = {
    "spectral": {"material": brittle(split="Spectral", viscous=False)},
    "changing steps": {"dt": lambda t: 0.08 - 0.02 * t},
    "linear": {"material": brittle(split="none")},
    "AT2": {"material": brittle("AT2")},
    "plastic": {
        "material": brittle(plasticity=ff.Plasticity(deviatoric_yield=0.03, hardening=0.5))
    },
    "quadratic": {"degree": 2, "dt": 0.05},
    "quadrilaterals": {"mesh": long_mesh(quadrilateral=True), "plane": "stress"},
    "solid": {"mesh": lambda: fd.BoxMesh(32, 4, 2, 4, 0.5, 0.25)},
    "monolithic and linear": {"material": brittle(split="none"), "name": "Monolithic"},
}


@pytest.mark.slow_except("plastic")
@pytest.mark.parametrize("variant", VARIANTS)
def test_other_bodies_find_the_same_crack(variant, monkeypatch):
    compare_runs(monkeypatch, patches=True, **{"mesh": long_mesh()} | VARIANTS[variant])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["expansion", "feedback", "softening"])
def test_intact_cells_keep_their_jacobian_unless_heat_softens_them(kind, monkeypatch):
    heat = ff.Heat(1.0, 1.0, expansion=0.02, reference=1.0, feedback=kind == "feedback")
    softening = {"elasticity": ff.Isotropic(lambda at: 1.2 - 0.2 * at.temperature, 0.3)}
    material = brittle(heat=heat, **(softening if kind == "softening" else {}))
    warm_end = ff.Temperature(1, lambda t: 1 + 0.3 * t)
    renewed, follow = [], Patch.follow
    monkeypatch.setattr(Patch, "follow", lambda p: renewed.append(follow(p)) or renewed[-1])
    body = {"material": material, "mesh": long_mesh(), "plane": "strain"}
    compare_runs(monkeypatch, True, extra=(NOTCH, warm_end), **body)
    assert sum(renewed) >= 25 if kind == "softening" else 0 < sum(renewed) <= 10


@pytest.mark.parallel(2)
def test_two_ranks_find_the_same_crack(monkeypatch):
    compare_runs(monkeypatch, patches=True, mesh=long_mesh())


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_except("nprocs=1")
def test_springs_and_dashpots_find_the_same_crack(monkeypatch):
    extra = NOTCH, ff.Spring(3, y=30.0), ff.Absorbing(4)
    compare_runs(monkeypatch, patches=True, mesh=long_mesh(), extra=extra)


def test_petsc_takes_over_from_a_failure_and_for_the_users_options(monkeypatch):
    exact, told = torn(), inexact_solves(monkeypatch)
    assert torn(options={"displacement": {"snes_rtol": 1e-12}}) == pytest.approx(exact, abs=1e-9)
    assert not told
    multiply, calls = Blocks.multiply, iter(range(10**6))

    def faulty(self):
        product = multiply(self)
        if next(calls) % 50 == 7:
            self.y[:] = np.nan
        return product

    monkeypatch.setattr(Blocks, "multiply", faulty)
    assert torn() == pytest.approx(exact, abs=1e-6)
    assert set(told) == {True, False}
