"""The time loop: its history, its output folder, and what happens when something fails."""

import csv
import os
import subprocess
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from slit_plate import DT, run, tearing, top

import firefrac as ff

WORLD = fd.COMM_WORLD


def test_the_history_is_that_of_the_users_own_loop(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    force = ff.Reaction(top, "y")
    scheme = tearing()
    history = ff.run(scheme, 0.55, probes={"force": force})
    rows = [(s.time, s.energy("elastic"), force(s)) for s in tearing().steps(0.55)]

    np.testing.assert_allclose(history["time"], [0, 0.125, 0.25, 0.375, 0.5, 0.55])
    found = np.column_stack([history[name][1:] for name in ("time", "elastic", "force")])
    np.testing.assert_allclose(found, rows, rtol=1e-12)
    ledger = {"kinetic", "elastic", "fracture", "dissipated", "work", "numerical", "imbalance"}
    assert ledger < set(history)
    with pytest.raises(KeyError, match="no column 'froce'.*'force'"):
        history["froce"]
    printed = capsys.readouterr()
    assert scheme.problem.report() in printed.out and "100%" in printed.err
    assert not list(tmp_path.iterdir())

    later = ff.run(scheme, 0.8, progress=False)
    assert later["time"][0] == 0.55 and later["work"][0] == history["work"][-1]
    assert capsys.readouterr() == ("", "")


def test_a_result_is_replaced_only_when_asked_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run(tearing(), tmp_path, until=1.0)
    before = (tmp_path / "history.csv").read_bytes()
    with pytest.raises(ff.InputError, match="already holds a result.*resume.*overwrite"):
        run(tearing(), tmp_path)
    with pytest.raises(ff.InputError, match="no place"):
        probes = {"force": ff.Reaction("lid", "y")}
        ff.run(tearing(), 1.0, output=tmp_path, probes=probes, overwrite=True)
    with pytest.raises(ff.InputError, match="cannot be the output folder"):
        run(tearing(), tmp_path / "notes.txt")
    assert (tmp_path / "history.csv").read_bytes() == before

    def second_run(state):
        if state.step == 1:
            with pytest.raises(ff.InputError, match="Another run is writing"):
                run(tearing(), tmp_path, overwrite=True)

    run(tearing(), tmp_path, until=2 * DT, overwrite=True, watch=second_run)
    assert list(ff.load_results(tmp_path).times) == [0, DT, 2 * DT]
    assert len(list((tmp_path / "fields").iterdir())) == 3
    assert sorted(os.listdir(tmp_path / "checkpoints")) == [
        *(f"{kind}-000000000" for kind in ("mesh", "step")),
        "step-000000002",
    ]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_names_stay_plain_text(tmp_path):
    names = ['load, "top"; kN', "=1+1", "'-x", " @A1", "<a&b>", "two\nlines", "$\\oops$", "_é"]
    folder = tmp_path / "a <b> & 'c'"
    probes = {name: lambda state, k=k: k + state.time for k, name in enumerate(names)}
    history = ff.run(tearing(), DT, output=folder, probes=probes, progress=False)

    with open(folder / "history.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[-8:] == [names[0], "'=1+1", "''-x", "' @A1", *names[4:]]
    assert [float(cell) for cell in rows[1][-8:]] == [k + DT for k in range(8)]
    assert ff.load_results(folder).history == history
    assert len(list(ET.parse(folder / "fields.pvd").iter("DataSet"))) == 2


def test_unusable_arguments_are_refused_before_anything_is_written(tmp_path):
    scheme = tearing()
    for options, message in [
        ({"until": -1}, "`until` must be a finite number of at least 0"),
        ({"until": np.nan}, "`until`"),
        ({"until": np.inf}, "`until`"),
        ({"until": "1"}, "`until`"),
        ({"frames": 0}, "`frames`"),
        ({"wall_time": -1}, "`wall_time`"),
        ({"resume": True, "overwrite": True}, "Choose one"),
        ({"resume": True, "output": None}, "needs the `output`"),
        ({"probes": [ff.CrackLength()]}, "is a dict"),
        ({"probes": {"work": ff.CrackLength()}}, "column 'work' already"),
        ({"probes": {"a": 3}}, "function of the state"),
        ({"probes": {"a": lambda state: None}}, "'a' returned a NoneType"),
        ({"probes": {"a": lambda state: [1, 2]}}, "'a' returned a list"),
        ({"probes": {"a": lambda state: state.damage * fd.dx}}, "assemble a form"),
        ({"probes": {"a": lambda state: state.damage}}, "'a' returned a Function"),
        ({"scheme": scheme.problem}, "takes a scheme"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            ff.run(**{"scheme": scheme, "until": 1.0, "output": tmp_path} | options)
    assert scheme.state.time == 0 and not list(tmp_path.iterdir())


def test_a_failed_step_saves_the_last_good_state(tmp_path):
    space = fd.FunctionSpace((mesh := fd.UnitSquareMesh(2, 2)), "R", 0)
    load = fd.Function(space).assign(1e-3)
    material = ff.Material(elasticity=ff.Isotropic(E=1.0, nu=0.25), density=1.0)
    scheme = ff.Staggered(ff.Problem(mesh, material, [ff.Traction(2, x=load)]), dt=DT)

    def spoil(state):
        if state.step == 3:
            load.assign(np.nan)
        return 0

    with pytest.raises(ff.ConvergenceError) as raised:
        ff.run(scheme, 1.0, output=tmp_path, probes={"spoil": spoil}, frames=1)
    results = ff.load_results(tmp_path)
    assert results.history == raised.value.history and results.history.rows == 4
    assert list(results.times) == [0, 3 * DT]
    saved = results.functions()["displacement"]
    assert (
        fd.norm(saved) == pytest.approx(fd.norm(scheme.state.displacement)) and fd.norm(saved) > 0
    )


def test_output_and_probes_stay_off_the_tape(tmp_path):
    def taped(advance):
        with pyadjoint.set_working_tape() as tape:
            pyadjoint.continue_annotation()
            try:
                advance(tearing())
            finally:
                pyadjoint.pause_annotation()
        return len(tape.get_blocks())

    own_loop = taped(lambda scheme: list(scheme.steps(3 * DT)))
    assert taped(lambda scheme: run(scheme, tmp_path, until=3 * DT)) == own_loop > 0


@pytest.mark.parallel(2)
def test_an_error_on_one_rank_is_raised_on_all(shared_tmp_path):
    class Unpicklable(Exception):
        pass

    def fail(error, step):
        def watch(state):
            if state.step == step and WORLD.rank == 1:
                raise error

        return watch

    with pytest.raises(ZeroDivisionError, match="only here") as raised:
        run(tearing(), shared_tmp_path, watch=fail(ZeroDivisionError("only here"), 3))
    assert "the probe 'count' at t = 0.375" in raised.value.__notes__[0]
    WORLD.barrier()
    assert ff.load_results(shared_tmp_path).history.rows == 3
    with pytest.raises((Unpicklable, RuntimeError), match="odd"):
        run(tearing(), None, watch=fail(Unpicklable("odd"), 0))
    with pytest.raises(ff.InputError, match="already holds a result"):
        run(tearing(), shared_tmp_path)

    def block_a_piece(state):
        if state.step == 1 and WORLD.rank == 0:
            (shared_tmp_path / "fields" / "fields_1_1.vtu").mkdir()

    with pytest.raises(OSError, match="cannot be written"):
        run(tearing(), shared_tmp_path, overwrite=True, watch=block_a_piece)


@pytest.mark.launches_mpi
def test_a_rank_that_fails_while_the_others_wait_ends_the_job():
    script = """
import firedrake as fd, firefrac.parallel, slit_plate
firefrac.parallel.PATIENCE = 0.5

def watch(state):
    if fd.COMM_WORLD.rank == 1:
        raise KeyError("lost on one rank")
    fd.assemble(state.damage * fd.dx)

try:
    slit_plate.run(slit_plate.tearing(), None, watch=watch)
except Exception:
    fd.COMM_WORLD.barrier()
"""
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode != 0
    assert "lost on one rank" in done.stderr and "Rank 1 failed" in done.stderr
