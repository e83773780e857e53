"""`Explicit` stays stable under an energy of the user's that stiffens."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import ufl
from bodies import SOLID, bar_mesh, run, scalar, taped, taylor_rate, torn_bar

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("error::firefrac.ResultWarning")


def quartic(e, d=0, K=1e3):
    return ufl.inner(e, e) / 2 + K * (e[0, 0] + e[0, 1]) ** 4


def stiffer_in_tension(e, d):
    return ufl.inner(e, e) / 2 + 4 * ufl.max_value(ufl.tr(e), 0) ** 2


def quartic_split(e, elasticity, plane):
    return elasticity.linear_energy(e, plane), 1e3 * ufl.tr(e) ** 4


MATERIALS = {
    "quartic": ff.Material(ff.StoredEnergy(quartic), density=1.0),
    "kinked": ff.Material(ff.StoredEnergy(stiffer_in_tension), density=1.0),
    "split": ff.Material(SOLID, ff.AT1(1e3, 0.15), quartic_split, density=1.0),
}


def slowly(t):
    return 0.05 * ufl.sin(np.pi * t / 20) ** 2


@pytest.mark.slow_except("quartic")
@pytest.mark.parametrize("name", MATERIALS)
def test_a_slow_pull_gives_the_static_energy(name):
    problem = torn_bar(MATERIALS[name], pull=slowly, extra=())
    history, static = run(ff.Explicit(problem), 10), run(ff.QuasiStatic(problem, 2.5), 10)
    assert history["elastic"][-1] == pytest.approx(static["elastic"][-1], rel=0.01)
    assert abs(history["kinetic"][-1]) < 0.01 * history["elastic"][-1]


def test_the_limit_against_plain_firedrake_and_a_step_beyond_it():
    scheme = ff.Explicit(problem := torn_bar(MATERIALS["quartic"], pull=slowly, extra=()))
    first = scheme.dt
    run(scheme, 10)
    u, space = scheme.state.displacement, scheme.state.displacement.function_space()
    force = fd.derivative(quartic(ufl.sym(ufl.grad(u))) * fd.dx, u)
    inertia = ufl.dot(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
    K, M = (fd.assemble(form).M.values for form in (fd.derivative(force, u), inertia))
    limit = 2 / scipy.linalg.eigvalsh(K, np.diag(M.sum(axis=1)))[-1] ** 0.5
    assert scheme.stability_limit == pytest.approx(limit, rel=1e-3)
    assert 0.5 * limit < scheme.dt < limit < first / 2
    scheme.step(0.99 * limit)
    with pytest.raises(ff.InputError, match="is unstable"):
        run(ff.Explicit(problem, dt=first), 10)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_resumed_run_keeps_its_short_step(shared_tmp_path):
    def pulled(**options):
        problem = torn_bar(MATERIALS["quartic"], pull=lambda t: slowly(10 * t), extra=())
        return ff.run(ff.Explicit(problem), 2, progress=False, **options)

    pulled(output=shared_tmp_path, stop=lambda history: history["time"][-1] > 1.5)
    resumed = pulled(output=shared_tmp_path, resume=True)
    assert resumed["time"] == pytest.approx(pulled()["time"], rel=1e-9)


def test_gradient_through_steps_that_shrink():
    mesh = bar_mesh()
    K = scalar(mesh, 1e3)

    def forward(K):
        material = ff.Material(ff.StoredEnergy(lambda e, d: quartic(e, d, K)), density=1.0)
        *_, state = ff.Explicit(torn_bar(material, mesh, extra=())).steps(0.6)
        return 1e3 * state.energy("elastic")

    assert taylor_rate(taped(forward, [K]), [K]) >= 1.9
