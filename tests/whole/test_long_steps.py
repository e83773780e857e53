"""A long step shows progress, obeys `wall_time` and signals, and loses nothing if broken off."""

import itertools
import signal
from importlib import import_module

import pytest
from bodies import brittle, torn_bar
from mpi4py import MPI

import firefrac as ff
from firefrac.errors import apart
from firefrac.output import timer
from firefrac.solvers.alternation import Anderson

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")


def go(folder, **options):
    scheme = ff.QuasiStatic(torn_bar(brittle(viscous=False), corrections=False), dt=0.5)
    options = {"output": folder, "resume": True, "frames": 1, "progress": False} | options
    return ff.run(scheme, 2.5, **options)


def slow_down(monkeypatch, after=lambda seconds: None):
    """The clock stands still, but for a second in each alternation."""
    seconds, mix = [0.0], Anderson.next

    def slowly(self, *given):
        seconds[0] += 1
        after(seconds[0])
        return mix(self, *given)

    monkeypatch.setattr(Anderson, "next", slowly)
    for module in (timer, import_module("firefrac.run")):
        monkeypatch.setattr(module, "monotonic", lambda: seconds[0])
    return seconds


@pytest.fixture(scope="module")
def whole():
    history = go(None, resume=False)
    longest = history["alternations"].argmax()
    assert history["alternations"][longest] > 20
    return history, longest, history["alternations"][:longest].sum()


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_the_wall_time_breaks_a_step_off(whole, shared_tmp_path, monkeypatch):
    history, longest, before = whole
    with monkeypatch.context() as patch:
        seconds = slow_down(patch)
        part = go(shared_tmp_path, wall_time=before + 2)
    assert (part.stopped, part.rows) == ("wall time", longest)
    assert seconds[0] <= before + 2 + timer.GRACE
    assert go(shared_tmp_path)["fracture"] == pytest.approx(history["fracture"], rel=1e-8)


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_signal_to_one_rank_breaks_a_step_off(whole, shared_tmp_path, monkeypatch):
    _, longest, before = whole

    def send(seconds):
        if seconds == before + 2 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            signal.raise_signal(signal.SIGTERM)

    slow_down(monkeypatch, send)
    with pytest.raises(SystemExit) as raised:
        go(shared_tmp_path)
    assert raised.value.code == 128 + signal.SIGTERM
    assert ff.load_results(shared_tmp_path).history.rows == longest


def test_the_bar_says_what_a_long_step_does(whole, monkeypatch, capsys):
    slow_down(monkeypatch)
    monkeypatch.setattr("tqdm.std.time", itertools.count(step=10).__next__)
    go(None, resume=False, progress=True)
    assert f"in step {whole[1]}: alternation 20" in capsys.readouterr().err


def test_messages_tell_times_apart():
    assert apart(48000.0, 48000.0, 48000.004) == ["48000", "48000", "48000.004"]
    assert apart(0.1, 0.30000000000000004) == ["0.1", "0.3"]


def test_no_smaller_dt_is_asked_of_steps_that_choose_themselves():
    problem = torn_bar(brittle(viscous=False), extra=())
    for scheme in (ff.QuasiStatic, ff.Explicit):
        with pytest.raises(ff.ConvergenceError, match="a larger max_cuts") as raised:
            ff.run(scheme(problem, options={"snes_max_it": 0}, max_cuts=1), 4.0, progress=False)
        assert "smaller dt" not in str(raised.value)
