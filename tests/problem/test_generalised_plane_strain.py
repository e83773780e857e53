"""A long body whose ends are free, against closed forms and a slice of a solid."""

import firedrake as fd
import numpy as np
import pytest
from bodies import (
    SOLID,
    brittle,
    imbalance,
    run,
    scalar,
    scheme_for,
    taped,
    taylor_rate,
    torn_bar,
)

import firefrac as ff
from firefrac.output.stress import whole_stress

ROLLERS = [ff.Displacement(1, x=0), ff.Displacement(3, y=0)]


def zz(state, point):
    space = fd.FunctionSpace(state.problem.mesh, "CG", 1)
    return fd.PointEvaluator(space.mesh(), [point]).evaluate(
        fd.project(whole_stress(state)[0][2, 2], space)
    )[0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("prestress", [False, True])
def test_a_free_block_that_is_warmed_evenly_has_no_stress(prestress):
    material = ff.Material(SOLID, ff.AT1(1e-7, 0.5), heat=ff.Heat(expansion=1e-3))
    conditions = [*ROLLERS, ff.Temperature(None, lambda t: 5 + 5 * t)]
    problem = ff.Problem(
        fd.UnitSquareMesh(4, 4), material, conditions, plane="generalised", prestress=prestress,
        initial_temperature=5.0,
    )  # fmt: skip
    u = ff.PointValue("displacement", (1, 1), "x")
    history = run(ff.QuasiStatic(problem, 0.5), 1, u=u, length=ff.CrackLength())
    assert history["u"][1:] == pytest.approx([7.5e-3, 1e-2], rel=1e-9)
    assert history["elastic"][1 - prestress :].max() < 1e-20
    assert history["length"].max() == 0


def test_a_tube_with_a_hot_bore_has_the_stresses_of_timoshenko_and_goodier():
    mesh = fd.RectangleMesh(12, 12, 2, np.pi / 2, originX=1)
    r, angle = mesh.coordinates.dat.data.T.copy()
    mesh.coordinates.dat.data[:] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    x = fd.SpatialCoordinate(mesh)
    material = ff.Material(SOLID, heat=ff.Heat(expansion=1e-3))
    conditions = [
        ff.Displacement(3, y=0),
        ff.Displacement(4, x=0),
        ff.Temperature(None, fd.ln(4 / fd.dot(x, x)) / np.log(4)),
    ]
    problem = ff.Problem(mesh, material, conditions, plane="generalised", degree=2)
    radii = np.array([1.2, 1.8])
    probes = {str(r): lambda state, r=r: zz(state, (0.8 * r, 0.6 * r)) for r in radii}
    history = run(ff.QuasiStatic(problem, 1.0), 1, **probes)
    scale = 1e-3 / (1.5 * np.log(2))
    right = scale * (1 - 2 * np.log(2 / radii) - 2 / 3 * np.log(2))
    assert [history[name][-1] for name in probes] == pytest.approx(right, rel=0.03)


@pytest.mark.parametrize(
    "parts",
    [
        {"plasticity": ff.Plasticity(uniaxial_yield=0.02, hardening=0.1)},
        {"viscosity": ff.KelvinVoigt(shear=0.2)},
        {"crack": ff.AT2(1e-3, 0.5)},
        {"crack": ff.Cohesive(1e-3, 0.3, strength=0.03)},
    ],
    ids=["plastic", "viscous", "AT2", "Cohesive"],
)
def test_a_bar_in_tension_is_that_of_three_dimensions(parts):
    def force(mesh, *more, **keywords):
        conditions = [*ROLLERS, ff.Displacement(2, x=lambda t: 0.033 * t), *more]
        problem = ff.Problem(mesh, ff.Material(SOLID, **parts), conditions, **keywords)
        return run(ff.QuasiStatic(problem, 0.1), 1, force=ff.Reaction(2, "x"))["force"] / 0.1

    plane = force(fd.RectangleMesh(1, 1, 1, 0.1), plane="generalised")
    solid = force(fd.BoxMesh(1, 1, 1, 1, 0.1, 0.1), ff.Displacement(5, z=0)) / 0.1
    assert plane == pytest.approx(solid, rel=2e-3)


@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "QuasiStatic"])
@pytest.mark.parametrize("adapt", [None, ff.Adaptive(size=0.06)], ids=["fixed", "adaptive"])
def test_a_bar_breaks_and_its_ledger_closes(name, adapt):
    problem = torn_bar(brittle(), plane="generalised", adapt=adapt)
    history = run(scheme_for(name, problem, 0.2), 6, force=ff.Reaction(2, "x"))
    assert history["force"][-1] < 0.2 * history["force"].max()
    assert imbalance(history) < 1e-8


def test_a_run_resumes(tmp_path):
    def advance(folder, until):
        scheme = scheme_for("Staggered", torn_bar(brittle(), plane="generalised"), 0.2)
        return ff.run(scheme, until, output=tmp_path / folder, resume=True, progress=False)

    advance("broken", 1)
    assert advance("broken", 2)["elastic"] == pytest.approx(advance("whole", 2)["elastic"], 1e-12)


@pytest.mark.parametrize("name", ["Staggered", "QuasiStatic"])
def test_the_gradient_follows_the_strain_along_the_axis(name):
    mesh = fd.RectangleMesh(12, 6, 1, 0.5)
    nu = scalar(mesh, 0.25)

    def forward(nu):
        material = brittle("AT2", "none", elasticity=ff.Isotropic(1.0, nu))
        scheme = scheme_for(name, torn_bar(material, mesh, plane="generalised"), 0.25)
        *_, state = scheme.steps(1.0)
        return fd.assemble(state.displacement[1] ** 2 * fd.dx)

    assert taylor_rate(taped(forward, [nu]), [nu]) > 1.9


@pytest.mark.parametrize(
    "make, reason",
    [
        (lambda p: ff.Explicit(p(brittle(viscous=False))), "Use ff.Staggered"),
        (lambda p: ff.PathFollowing(p(brittle()), 0.1), "no room for a control"),
        (lambda p: p(ff.Material(ff.NeoHookean(1.0, 0.3))), "small strain"),
        (lambda p: p(brittle(split=ff.VolDev(embedded=False))), "embedded=False"),
    ],
)
def test_what_it_cannot_do_is_refused(make, reason):
    with pytest.raises(ff.InputError, match=reason):
        make(lambda material: torn_bar(material, plane="generalised"))
