"""Parameters, loads and meshes: however they are stated, and when they change."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import bar_mesh, brittle, run, scalar, taped, taylor_rate, torn_bar
from draws import Case
from pyadjoint import set_working_tape

import firefrac as ff

ROD = ff.Material(ff.Isotropic(1.0, 0.0), density=1.0)


def force(mesh, elasticity, **keywords):
    problem = torn_bar(ff.Material(elasticity), mesh, 1.0, (), **keywords)
    return ff.Reaction(2, "x")(ff.QuasiStatic(problem, dt=1.0).step())


@pytest.mark.slow_except("nprocs=2")
@pytest.mark.parallel([1, 2])
def test_soft_layer():
    """Two cells of a hundredth of the stiffness, in series with fourteen others."""
    mesh = fd.RectangleMesh(16, 2, 1, 1)
    x = fd.SpatialCoordinate(mesh)[0]
    level = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate((x - 0.5) * (10 / 16 - x))
    soft = ufl.conditional(ufl.And(x > 0.5, x < 10 / 16), 0.01, 1.0)
    for elasticity in (
        ff.Isotropic(soft, 0.0),
        ff.Isotropic(0.505 - 0.495 * ufl.sign(level), 0.0),
        ff.StoredEnergy(lambda e, d: soft * ufl.inner(e, e) / 2),
    ):
        assert force(mesh, elasticity) == pytest.approx(16 / 214, rel=1e-9)


def test_a_layer_has_its_mass_and_its_weight():
    mesh = bar_mesh()
    x = fd.SpatialCoordinate(mesh)[0]
    density = ufl.conditional(ufl.And(x >= 0.5, x <= 7 / 12), 13.0, 1.0)
    material = ff.Material(ff.Isotropic(1.0, 0.0), density=density)
    scheme = ff.Staggered(ff.Problem(mesh, material, [ff.BodyForce(y=-density)]), dt=0.5)
    assert run(scheme, 1.0)["kinetic"][-1] == pytest.approx(0.5 * (11 + 13) / 12 / 2)
    assert scheme.state.velocity.dat.data_ro[:, 1] == pytest.approx(-1)


def test_hexahedra():
    shape = {"cell": "hexahedron", "distorted": True, "seed": 0}
    mesh = Case(**dict.fromkeys(Case.__annotations__) | shape).mesh()
    rollers = [ff.Displacement(f"{axis}0", **{axis: 0}) for axis in "xyz"]
    material = ff.Material(ff.Isotropic(1000.0, 0.25))
    problem = ff.Problem(mesh, material, [*rollers, ff.Displacement("x1", x=1e-3)])
    state = ff.QuasiStatic(problem, dt=1.0).step()
    assert ff.Reaction("x1", "x")(state) == pytest.approx(0.6 * 0.4, rel=1e-9)


def test_free_fall():
    problem = ff.Problem(bar_mesh(), ROD, [ff.BodyForce(y=-1.0)], degree=2)
    scheme = ff.Explicit(problem, dt=0.01)
    run(scheme, 0.2)
    assert scheme.state.velocity.dat.data_ro[:, 1] == pytest.approx(-0.2, rel=1e-10)


@pytest.mark.parallel([1, 2])
def test_moved_mesh():
    mesh = bar_mesh()
    problem = torn_bar(ROD, mesh, lambda t: 0.01 * t, ())
    early = ff.QuasiStatic(problem, dt=1.0)
    kept = mesh.coordinates.dat.data
    early.step()
    kept[:, 0] *= 2
    mesh.coordinates.dat.data[:] *= 1
    for _ in range(2):
        with pytest.raises(ff.InputError, match="mesh has moved"):
            early.step()
    assert early.state.time == 1
    history = run(ff.QuasiStatic(problem, dt=1.0), 2.0, force=ff.Reaction(2, "x"))
    assert history["force"][-1] == pytest.approx(0.02 / 2 * 0.5)

    by_position = ff.Problem(mesh, ROD, [ff.Displacement(lambda p: p[0] > 1.99, x=0, y=0)])
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(ff.InputError, match="would now select other nodes"):
        ff.QuasiStatic(by_position, dt=1.0)


def test_stale_parameter():
    def final(make, change):
        mesh = bar_mesh()
        holder, Gc = make(fd.FunctionSpace(mesh, "CG", 1))
        holder.assign(1e-3)
        view = holder.subfunctions[-1].dat.data
        scheme = ff.Staggered(torn_bar(brittle(ff.AT1(Gc=Gc, length=0.15)), mesh), dt=0.1)
        run(scheme, 1.2)
        change(holder, view)
        run(scheme, 1.6)
        return scheme.state.damage.dat.data_ro

    def plain(space):
        return (f := fd.Function(space)), f

    def mixed(space):
        return (w := fd.Function(space * space)), fd.split(w)[1]

    def assign(holder, view):
        holder.assign(5e-4)

    expected = final(plain, assign)
    assert abs(expected - final(plain, lambda *_: None)).max() > 0.1
    assert final(mixed, assign) == pytest.approx(expected, abs=1e-9)
    assert final(plain, lambda holder, view: view.fill(5e-4)) == pytest.approx(expected, abs=1e-9)
    with pytest.raises(ff.InputError, match="Gc must be positive"):
        final(plain, lambda holder, view: holder.assign(-1e-3))


@pytest.mark.parallel([1, 2])
def test_a_parameter_in_a_restricted_space():
    mesh = bar_mesh()
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[0]
    whole, restricted = (
        force(mesh, ff.Isotropic(fd.Function(each).interpolate(1 + 9 * x), 0.0))
        for each in (space, fd.RestrictedFunctionSpace(space, boundary_set=[1]))
    )
    assert restricted == pytest.approx(whole, rel=1e-10)
    assert whole == pytest.approx(0.5 * 9 / np.log(10), rel=0.02)


def test_gradient_with_respect_to_a_mixed_function():
    mesh = bar_mesh()
    space = fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(space * space).assign(2.0)
    functional = taped(lambda w: force(mesh, ff.Isotropic(fd.split(w)[1], 0.0)) ** 2, [w])
    with set_working_tape(functional.tape):
        slopes = functional.derivative()[0].dat.data_ro
    assert [part.sum() for part in slopes] == pytest.approx([0, 1])  # of (E/2)²


def test_a_replay_refuses_a_parameter_out_of_range():
    mesh = bar_mesh()
    E = scalar(mesh, 1.0)
    functional = taped(lambda E: force(mesh, ff.Isotropic(E, 0.0)) ** 2, [E])
    with pytest.raises(ff.InputError, match="E must be positive"):
        functional([scalar(mesh, -1.0)])
    assert taylor_rate(functional, [E]) >= 1.9


def test_a_long_value_is_cut_between_words():
    words = [f"{'a' * length}{k}" for k, length in enumerate(range(3, 30))]
    with pytest.raises(ff.InputError) as caught:
        ff.Staggered(" ".join(words), dt=1)
    shown = str(caught.value).split("not '")[1].split(" …")[0].split()
    assert 3 < len(shown) < len(words) and shown == words[: len(shown)]
