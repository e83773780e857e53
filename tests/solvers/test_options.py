"""Solver options mean what they mean in Firedrake: each is honoured, or refused with the reason."""

import re

import firedrake as fd
import pytest
from bodies import brittle, make_all_large, run, scalar, scheme_for, taped, torn_bar

import firefrac as ff
from firefrac.solvers import options as presets
from firefrac.solvers.descent import Descent
from firefrac.solvers.inexact import Inexact
from firefrac.solvers.newton import Newton
from firefrac.solvers.zone import Zone

pytestmark = pytest.mark.filterwarnings("error:(PETSc has not read|The solver option)")


def torn(options, name="Staggered", until=1.5):
    problem = torn_bar(brittle(viscous=name != "QuasiStatic"))
    return run(scheme_for(name, problem, options=options), until, force=ff.Reaction(2, "x"))


def iterations(options):
    return torn({"displacement": options})["newton_iterations"].sum()


def test_none_sets_a_flag_and_false_turns_a_monitor_off(capfd):
    torn({"snes_monitor": None, "ksp_converged_reason": None, "damage": ff.direct()})
    told = capfd.readouterr().out
    assert "SNES Function norm" in told and "CONVERGED_ITS" in told  # the latter from LU
    torn({"snes_monitor": None, "displacement": {"snes_monitor": False}}, until=0.2)
    without = capfd.readouterr().out.count(" 0 SNES")
    torn({"snes_monitor": None}, until=0.2)
    assert capfd.readouterr().out.count(" 0 SNES") == without + 2


def test_none_takes_back_a_value():
    merged = ff.merge(ff.jacobi(), {"ksp_max_it": None, "ksp_type": None, "ksp_monitor": None})
    assert "ksp_max_it" not in merged and "ksp_type" not in merged and "ksp_monitor" in merged


def test_a_setting_outlives_a_later_preconditioner_unless_it_came_with_another():
    options = {"ksp_rtol": 0.5, "damage": {"pc_type": "sor"}}
    assert presets.resolve("damage", ff.jacobi(), options)["ksp_rtol"] == 0.5
    assert presets.resolve("damage", ff.jacobi(), options | ff.multigrid())["ksp_rtol"] < 0.5


@pytest.mark.parametrize("name", ["Staggered", "Monolithic", "Explicit", "QuasiStatic"])
@pytest.mark.parametrize("kind", ["newtonls", "vinewtonssls", "ksponly"])
def test_a_solver_that_cannot_keep_the_bounds_is_refused_at_once(name, kind):
    with pytest.raises(ff.InputError, match=f"'{kind}'.*bounds.*vinewtonrsls"):
        scheme_for(name, torn_bar(brittle(viscous=False), extra=()), options={"snes_type": kind})


@pytest.mark.parametrize("kind", ["newtonls", "newtontr", "vinewtonrsls"])
def test_a_solve_without_bounds_takes_any_solver(kind, capfd):
    history = torn({"displacement": {"snes_type": kind, "snes_view": None}})
    assert f"type: {kind}" in capfd.readouterr().out
    assert history["force"] == pytest.approx(torn(None)["force"], rel=1e-7)


def test_another_kind_of_matrix_is_refused():
    for options in ({"mat_type": "matfree"}, {"coupled": {"pmat_type": "nest"}}):
        with pytest.raises(ff.InputError, match='mat_type.*"aij"'):
            torn(options)
    with pytest.raises(ff.InputError, match="Firedrake's Python preconditioners"):
        torn({"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"})
    assert torn({"mat_type": "aij"}, until=0.2).rows == 3


@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning", "ignore:Your solver options")
@pytest.mark.parametrize(
    "looser",
    [{"snes_rtol": 1e-2}, {"snes_atol": 1e-5}, {"snes_stol": 1e-2}, {"snes_type": "ksponly"}],
)
def test_each_of_petscs_tolerances_ends_a_solve(looser):
    assert iterations(looser) < 0.7 * iterations({"snes_stol": 0.0})


def test_snes_rtol_is_relative_to_the_first_residual(capfd):
    with pytest.warns(UserWarning, match="no solution") as told:
        torn({"displacement": {"snes_rtol": 0.3, "ksp_rtol": 0.7, "snes_monitor": None}}, until=0.3)
    assert sum("no solution" in str(warning.message) for warning in told) == 1
    for solve in capfd.readouterr().out.split(" 0 SNES")[1:]:
        first, *between, last = map(float, re.findall(r"Function norm (\S+)", solve))
        assert last <= 0.3 * first < min([first, *between])


def test_snes_force_iteration_and_max_funcs():
    def at_rest(options):
        problem = torn_bar(brittle(), pull=lambda t: 0.03 * t, extra=())
        return run(ff.Staggered(problem, 0.1, {"displacement": options}, max_cuts=0), 0.3)

    with pytest.warns(UserWarning, match="no solution"):
        assert at_rest({"snes_atol": 1.0})["newton_iterations"].sum() == 0
    assert at_rest({"snes_atol": 1.0, "snes_force_iteration": None})["newton_iterations"].sum() == 3
    with pytest.raises(ff.ConvergenceError, match="DIVERGED_FUNCTION_COUNT"):
        at_rest({"snes_max_funcs": 1, "snes_max_it": 20})


def test_snes_lag_preconditioner_decides_when_to_factorise():
    def krylov(lag):
        options = {"displacement": {"snes_lag_preconditioner": lag}}
        history = torn(options, "QuasiStatic", until=2.0)
        return history["krylov_iterations"].sum()

    assert krylov(1) < krylov(-2)
    with pytest.raises(ff.InputError, match="Give one"):
        torn({"snes_lag_preconditioner": 2, "pc_rebuild_after": 5})


def test_a_linear_solve_of_the_heat_stores_what_came_in():
    heat = ff.Heat(50.0, 3.6e6, expansion=1.2e-5, reference=293.0)
    conditions = [ff.Displacement(2, x=0, y=0), ff.HeatFlux(1, 1e5)]
    steel = ff.Material(ff.Isotropic(210e9, 0.3), heat=heat)
    problem = ff.Problem(fd.RectangleMesh(20, 4, 0.1, 0.1), steel, conditions, plane="strain")
    scheme = ff.QuasiStatic(problem, 1e-4, {"temperature": ff.direct() | {"snes_type": "ksponly"}})
    run(scheme, 2e-3)
    stored = 3.6e6 * fd.assemble((scheme.state.temperature - 293) * fd.dx)
    assert stored == pytest.approx(1e5 * 0.1 * 2e-3, rel=1e-8)


def test_options_reach_the_precrack(capfd):
    scheme_for("Staggered", torn_bar(brittle()), options={"damage": {"snes_view": None}})
    assert "type: vinewtonrsls" in capfd.readouterr().out
    with pytest.raises(ff.ConvergenceError, match="initial state.*damage solve"):
        scheme_for("Staggered", torn_bar(brittle()), options={"snes_max_it": 0})


def test_options_reach_the_adjoint(capfd):
    mesh = fd.RectangleMesh(12, 6, 1, 0.5)

    def gradient(options):
        def forward(Gc):
            problem = torn_bar(brittle(ff.AT1(Gc, 0.15)), mesh)
            *_, state = scheme_for("Staggered", problem, options=options).steps(1.2)
            return state.energy("elastic")

        functional = taped(forward, [scalar(mesh, 1e-3)])
        capfd.readouterr()
        return float(functional.derivative()[0].dat.data_ro[0])

    exact = gradient(None)
    chosen = {"ksp_type": "gmres", "ksp_rtol": 1e-3, "ksp_max_it": 777, "ksp_view": None}
    assert gradient({"displacement": chosen}) == pytest.approx(exact, rel=1e-6)
    told = capfd.readouterr().out
    assert "type: gmres" in told and "iterations=777" in told and "relative=0.001" in told


@pytest.mark.slow_except("Staggered")
@pytest.mark.parametrize("name", ["Staggered", "QuasiStatic"])
def test_one_setting_leaves_every_solve_to_petsc(name, monkeypatch):
    exact, kinds, solve = torn(None, name), [], Newton.solve
    make_all_large(monkeypatch)
    for path in (Zone, Inexact, Descent):
        monkeypatch.setattr(path, "__init__", lambda *_: pytest.fail("a fast path"))
    monkeypatch.setattr(Newton, "solve", lambda s, *a: kinds.append(s._snes.type) or solve(s, *a))
    history = torn({"fast_paths": False}, name)
    assert history["force"] == pytest.approx(exact["force"], rel=1e-5)
    assert kinds.count("newtonls") >= 15 and kinds.count("vinewtonrsls") >= 5


def test_options_that_equal_the_defaults_are_options(monkeypatch):
    make_all_large(monkeypatch)
    monkeypatch.setattr(Inexact, "__init__", lambda *_: pytest.fail("a fast path"))
    assert iterations({"ksp_type": "cg", "pc_type": "jacobi"}) > 0
    assert iterations({"ksp_max_it": None}) > 0
