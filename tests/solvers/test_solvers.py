"""Solver options, fieldsplit under active bounds, failures, and agreement between rank counts."""

import gc
import warnings
import weakref
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from bodies import IMPATIENT, SCHEMES, bar_mesh, brittle, imbalance, run, scheme_for, torn_bar
from firedrake.petsc import PETSc
from mpi4py import MPI

import firefrac as ff
from firefrac.solvers.options import resolve

PLAIN = {
    "ksp_type": "gmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
    "fieldsplit_1_pc_type": "jacobi",
}
CHOICES = [
    PLAIN,
    {"pc_type": "fieldsplit"},
    ff.fieldsplit(type="additive"),
    ff.fieldsplit(displacement=ff.direct(), damage=ff.jacobi()),
    ff.fieldsplit(displacement=ff.multigrid(), damage=ff.direct(), type="schur"),
]


def torn(name, options=None, comm=MPI.COMM_WORLD, until=2.5):
    problem = torn_bar(brittle(viscous=name != "Explicit"), bar_mesh(comm=comm))
    return run(scheme_for(name, problem, options=options), until, force=ff.Reaction(2, "x"))


def assert_same(history, reference):
    for name in ("force", "fracture", "kinetic", "work"):
        assert history[name] == pytest.approx(
            reference[name], abs=1e-7 * abs(reference[name]).max()
        )


def test_options_merge_in_order():
    nested = ff.fieldsplit(displacement=ff.direct(), damage={"pc": {"type": "sor"}})
    flat = ff.merge(nested, {"fieldsplit_damage_pc_type": "ilu", "ksp_max_it": None})
    assert (flat["fieldsplit_0_pc_type"], flat["fieldsplit_1_pc_type"]) == ("lu", "ilu")
    assert "ksp_max_it" not in flat

    defaults = ff.jacobi() | {"snes_max_it": 1, "snes_rtol": 1, "snes_atol": 1}
    options = {"snes_max_it": 2, "snes_rtol": 2, "damage": {"snes_rtol": 3}, "ksp_max_it": None}
    assert resolve("displacement", defaults, options)["snes_rtol"] == 2
    PETSc.Options()["firefrac_damage_snes_max_it"] = 4
    try:
        merged = resolve("damage", defaults, options)
    finally:
        del PETSc.Options()["firefrac_damage_snes_max_it"]
    assert [merged[f"snes_{key}"] for key in ("atol", "rtol", "max_it")] == [1, 3, "4"]
    assert "ksp_max_it" not in merged


def test_the_command_line_reaches_vinewtonrsls(capfd):
    PETSc.Options()["firefrac_damage_snes_view"] = None
    try:
        torn("Staggered", until=1.5)
    finally:
        del PETSc.Options()["firefrac_damage_snes_view"]
    assert "type: vinewtonrsls" in capfd.readouterr().out


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_fieldsplit_under_active_bounds():
    reference = torn("Monolithic", ff.direct())
    assert reference["fracture"][-1] > 1.5 * reference["fracture"][0]
    for options in CHOICES:
        history = torn("Monolithic", options)
        assert_same(history, reference)
        # The coupled solve did the work, and not a fallback.
        assert history["alternations"].sum() == history["cuts"].sum() == 0
        assert history["krylov_iterations"].sum() > history["newton_iterations"].sum() > 0
    for name in ("Staggered", "QuasiStatic"):
        for options in (PLAIN, ff.multigrid("gmres"), ff.fieldsplit()):
            assert_same(torn(name, options), torn(name))


@pytest.mark.slow
def test_krylov_iterations_barely_grow_with_refinement():
    counts = []
    for cells in (8, 16, 32, 64):
        problem = torn_bar(
            brittle(), fd.RectangleMesh(2 * cells, cells, 1, 0.5), lambda t: 0.01 * t
        )
        history = run(ff.Monolithic(problem, dt=1.0, options=ff.fieldsplit()), 2.0)
        assert history["fracture"][-1] > history["fracture"][0]
        assert history["alternations"].sum() == 0
        counts.append(history["krylov_iterations"].sum() / history["newton_iterations"].sum())
    assert max(counts) < 2 * counts[0], counts


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_ranks_agree():
    for name in SCHEMES:
        assert_same(torn(name), torn(name, comm=MPI.COMM_SELF))


def test_monolithic_falls_back_on_alternate_minimisation():
    history = torn("Monolithic", {"coupled": {"snes_max_it": 0}})
    assert history["alternations"].sum() > 0
    assert_same(history, torn("Monolithic"))
    assert imbalance(history) < 1e-9


def test_a_failed_step_is_cut():
    problem = torn_bar(brittle())
    history = run(ff.Staggered(problem, dt=0.5, options=IMPATIENT), 4.0)
    assert history["cuts"].sum() > 0
    assert history["time"] == pytest.approx(np.arange(9) * 0.5)
    assert imbalance(history) <= 1e-10


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_step_that_cannot_converge_leaves_the_state():
    for name in SCHEMES:
        # A pre-crack's solve would fail first.
        problem = torn_bar(brittle(viscous=name != "Explicit"), extra=())
        scheme = scheme_for(name, problem, options={"snes_max_it": 0}, max_cuts=2)
        with pytest.raises(ff.ConvergenceError, match="DIVERGED_MAX_IT.*is kept"):
            while True:
                scheme.begin()
                row = scheme.record()
                fields = [f.dat.data_ro.copy() for f in scheme.snapshot()[0].values()]
                scheme.step()
        assert scheme.record() == row
        for function, values in zip(scheme.snapshot()[0].values(), fields, strict=True):
            assert (function.dat.data_ro == values).all()


def test_unknown_options_are_named():
    with pytest.raises(ff.InputError, match="nonsense"):
        torn("Staggered", {"pc_type": "nonsense"})
    with pytest.raises(ff.InputError, match="additive"):
        ff.fieldsplit(type="sideways")


def test_misspelt_options():
    for options, message in [
        ({"displacment": ff.direct()}, "'displacment'.*Did you mean 'displacement'"),
        ({"snes_rtoll": 1e-3}, "not read.*'snes_rtoll'"),
        ({"damage": {"pc_jacobi_tpye": "rowsum"}}, "'damage_pc_jacobi_tpye'"),
        ({"coupled": {"snes_max_it": 9}}, "'coupled' are not used"),
        ({"pc_factor_mat_solver_type": "mumps"}, "not read.*'pc_factor_mat_solver_type'"),
        ({"damage": {"kps_rtol": 1e-9}}, "'kps'.*Did you mean 'ksp'"),
    ]:
        with pytest.warns(UserWarning, match=message) as told:
            torn("Staggered", options, until=1.5)
        assert len(told) == 1
    right = {"snes_vi_zero_tolerance": 0.0, "ksp_divtol": 1e9, "damage": {"snes_max_it": 99}}
    with warnings.catch_warnings(action="error"):
        torn("Staggered", ff.merge(ff.fieldsplit(), right), until=1.5)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
@pytest.mark.parallel(2)
def test_sweep_memory():
    mesh, megabytes = fd.RectangleMesh(140, 70, 1, 0.5), []
    for k in range(14):
        material = brittle(elasticity=ff.Isotropic(1 + k / 100, 0.25))
        run(ff.Staggered(torn_bar(material, mesh, extra=()), dt=0.01), 0.02)
        megabytes.append(int(Path("/proc/self/statm").read_text().split()[1]) / 256)
    assert (megabytes[-1] - megabytes[5]) / 8 < 1.5, megabytes


@pytest.mark.parametrize("name", ["Staggered", "Explicit"])
def test_a_finished_scheme_is_freed_without_the_collector(name):
    """Or each scheme of a parameter sweep would pay for a search."""
    gc.disable()
    try:
        scheme = scheme_for(name, torn_bar(brittle(viscous=False)))
        scheme.step()
        alive = weakref.ref(scheme)
        del scheme
        assert alive() is None
    finally:
        gc.enable()
