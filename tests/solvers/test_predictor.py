"""The compiled guess for the damage, against the optimality conditions of its problem."""

from unittest.mock import patch

import firedrake as fd
import numpy as np
import pytest
from bodies import brittle, run, scheme_for, torn_bar

from firefrac.solvers import predictor as module
from firefrac.solvers.predictor import Predictor


def obstacle_problem(mesh, centres=(0.45,)):
    """Bumps that press on both bounds, with their force on a part of the body alone.

    Returns the number of exchanges with the neighbours.
    """
    space, comm = fd.FunctionSpace(mesh, "CG", 1), mesh.comm
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    matrix = fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx).petscmat
    base = matrix.getDiagonal().array.copy()
    radius = np.min([np.linalg.norm(mesh.coordinates.dat.data_ro - c, axis=1) for c in centres], 0)
    force, extra = base * np.where(radius < 0.17, -0.3, 0.05), 0.02 * base
    lower, upper = np.zeros_like(base), np.ones_like(base)
    predictor, calls, callback = Predictor(1e-15, comm), [], module._Callback
    with patch.object(module, "_Callback", lambda f: callback(lambda: calls.append(f) or f())):
        predictor.use(matrix, base)
    for _ in range(2):  # the first must leave nothing behind
        first = predictor.survey(extra=extra, lower=lower, upper=upper, force=force, x=lower)
        x, iterations = predictor.predict(1e-12, 0.0)
    vector, product = matrix.createVecs()
    vector.array[:] = x
    matrix.mult(vector, product)
    residual = force + product.array + extra * x
    assert first == pytest.approx(comm.allreduce((force[force < 0] ** 2).sum()) ** 0.5)
    assert np.abs(np.clip(x - residual / base, 0, 1) - x).max() < 1e-10
    assert min(comm.allreduce(np.sum(kind)) for kind in (x == 0, x == 1, (x > 0) & (x < 1))) > 3
    assert set(np.flatnonzero(x)) <= set(predictor.reached)
    assert comm.allreduce(len(predictor.reached)) < 0.7 * space.dim()
    assert set(comm.allgather(iterations)) == {iterations} != {0}
    return sum(f.__name__ == "ghostUpdate" for f in calls) / 2


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("dimension", [2, 3])
def test_it_finds_the_minimum(dimension):
    obstacle_problem(fd.UnitSquareMesh(40, 40) if dimension == 2 else fd.UnitCubeMesh(22, 22, 22))


@pytest.mark.parallel(2)
def test_it_finds_the_minimum_across_ranks():
    assert obstacle_problem(fd.UnitSquareMesh(40, 40)) > 50


@pytest.mark.parallel(2)
@pytest.mark.parametrize("centres", [[(0.5, 0.5)], [(0.5, 0.5), (3.5, 0.45)]])
def test_a_rank_solves_alone_what_touches_no_other(centres):
    assert obstacle_problem(fd.RectangleMesh(160, 40, 4, 1), centres) <= 14


def test_vinewtonrsls_iterates_only_with_the_users_options_and_agrees():
    def torn(options):
        return run(scheme_for("Explicit", torn_bar(brittle(viscous=False)), options=options), 2.5)

    default, chosen = torn(None), torn({"damage": {"ksp_type": "gmres"}})
    assert default["fracture"][-1] > 1.5 * default["fracture"][0]
    assert 10 * default["newton_iterations"].sum() < chosen["newton_iterations"].sum()
    assert default["fracture"] == pytest.approx(chosen["fracture"], rel=1e-8)
