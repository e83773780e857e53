"""What only large problems get, forced on small ones, which must not change their answers."""

import firedrake as fd
import numpy as np
import pytest
from bodies import (
    SOLID,
    brittle,
    imbalance,
    make_all_large,
    run,
    scalar,
    scheme_for,
    taped,
    taylor_rate,
    torn_bar,
)

import firefrac as ff
from firefrac.assembly.patch import Patch
from firefrac.assembly.vectors import assembly
from firefrac.schemes import step
from firefrac.solvers.band import Band
from firefrac.solvers.bfgs import InverseHessian
from firefrac.solvers.descent import Descent


def as_if_large(monkeypatch):
    """Returns the list of the calls that only large problems make."""
    make_all_large(monkeypatch)
    calls = []

    def noted(method):
        return lambda self, *arguments: calls.append(type(self)) or method(self, *arguments)

    monkeypatch.setattr(Patch, "follow", noted(Patch.follow))
    monkeypatch.setattr(Descent, "propose", noted(Descent.propose))
    monkeypatch.setattr(Band, "linearise", noted(Band.linearise))
    return calls


def long_bar(material, **keywords):
    """Most of it stays intact."""
    return torn_bar(material, fd.RectangleMesh(36, 6, 3, 0.5), lambda t: 0.06 * t, **keywords)


def compare(name, monkeypatch, crack="AT1", **keywords):
    def history(**tight):
        problem = long_bar(brittle(crack, viscous=name == "Staggered"), **keywords)
        return run(scheme_for(name, problem, **tight), 3.0, force=ff.Reaction(2, "x"))

    small, calls = history(), as_if_large(monkeypatch)
    large = history(**({"tolerance": 1e-10} if name == "QuasiStatic" else {}))
    assert small["fracture"][-1] > 1.5 * small["fracture"][0]
    for column in ("force", "fracture", "work"):
        assert large[column] == pytest.approx(small[column], abs=1e-6 * abs(small[column]).max())
    assert imbalance(large) < 1e-8
    assert (Patch in calls, Descent in calls) == (name != "Explicit", name == "QuasiStatic")
    assert (Band in calls) == (name == "QuasiStatic")
    if name == "Monolithic":
        assert large["alternations"].sum() > 10 * small["alternations"].sum()


@pytest.mark.slow_except("Cohesive-keywords1-Monolithic")
@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "Explicit", "QuasiStatic"])
@pytest.mark.parametrize(("crack", "keywords"), [("AT1", {}), ("Cohesive", {"quadrature": 2})])
def test_the_same_answers(name, crack, keywords, monkeypatch):
    compare(name, monkeypatch, crack, **keywords)


@pytest.mark.slow_except("Staggered")
@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "QuasiStatic"])
def test_the_same_answers_on_two_ranks(name, monkeypatch):
    compare(name, monkeypatch)


def test_quasi_newton_steps_find_the_same_crack(monkeypatch):
    def final():
        scheme = scheme_for("QuasiStatic", torn_bar(brittle(viscous=False)), tolerance=1e-9)
        return run(scheme, 2.5)["fracture"]

    small, calls = final(), as_if_large(monkeypatch)
    monkeypatch.setattr(step, "SHORT_CUTS", np.inf)  # which would compile other kernels
    assert final() == pytest.approx(small, rel=1e-6)
    assert Descent in calls and Band in calls
    assert small[-1] > 1.5 * small[0]


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "Explicit", "QuasiStatic"])
def test_gradients(name, monkeypatch):
    as_if_large(monkeypatch)
    mesh = fd.RectangleMesh(12, 6, 1, 0.5)
    Gc = scalar(mesh, 1e-3)
    # The manual asks for the tolerances of small problems in a Taylor test.
    tight = {
        "QuasiStatic": {"tolerance": 1e-12},
        "Staggered": {"options": {"displacement": {"snes_rtol": 1e-12}}},
        "Monolithic": {"options": {"displacement": {"snes_rtol": 1e-12}}},
    }

    def forward(Gc):
        material = ff.Material(SOLID, ff.AT1(Gc, 0.15), split=ff.Spectral(), density=1.0)
        *_, state = scheme_for(name, torn_bar(material, mesh), **tight.get(name, {})).steps(1.5)
        return state.energy("elastic")

    assert taylor_rate(taped(forward, [Gc]), [Gc]) > 1.9


def test_cells_with_a_short_cut_add_up_to_the_whole():
    space = fd.FunctionSpace(fd.UnitSquareMesh(23, 19), "CG", 1)  # over one chunk of cells
    d, u, rng = fd.Function(space), fd.Function(space), np.random.default_rng(0)
    d.mostly_zero = True
    u.dat.data[:] = rng.random(space.dim())
    d.dat.data[:] = rng.random(space.dim()) * (rng.random(space.dim()) < 0.1)
    energy = ((1 - d) ** 2 * u**2 + d * fd.inner(fd.grad(d), fd.grad(u)) ** 2) * fd.dx(degree=2)
    value, vector = assembly(energy, force := fd.derivative(energy, d))()
    assert value[0] == pytest.approx(fd.assemble(energy), rel=1e-12)
    assert vector == pytest.approx(fd.assemble(force).dat.data_ro, abs=1e-11)


def test_the_compact_form_is_bfgs():
    rng, size = np.random.default_rng(0), 20
    stiffness, first = np.diag(np.arange(1.0, size + 1)), np.diag(rng.random(size) + 0.5)
    inverse = InverseHessian(lambda r: first @ r, size, fd.COMM_SELF)
    steps, dense = rng.normal(size=(11, size)), first
    for s in steps:
        inverse.learn(s, stiffness @ s)
    for s in steps[-8:]:
        y = stiffness @ s
        away = np.eye(size) - np.outer(y, s) / (s @ y)
        dense = away.T @ dense @ away + np.outer(s, s) / (s @ y)
    assert inverse(force := rng.normal(size=size)) == pytest.approx(dense @ force)
