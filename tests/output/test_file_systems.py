"""Runs on the file systems of clusters, which are played here, and two jobs in one folder."""

import builtins
import errno
import fcntl
import os
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import firedrake as fd
import pytest
import released_runs
from slit_plate import DT, assert_same_history, run, tearing

import firefrac as ff
from firefrac.output import lock

WORLD = fd.COMM_WORLD


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.slow_except("5")
@pytest.mark.parametrize("number", [errno.EINVAL, errno.EBADF, errno.EIO])
def test_a_folder_need_not_sync_but_a_failure_to_is_an_error(tmp_path, monkeypatch, number):
    def fsync(descriptor, real=os.fsync):
        (failing(number) if stat.S_ISDIR(os.fstat(descriptor).st_mode) else real)(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    if number == errno.EIO:
        with pytest.raises(OSError, match="Input/output error"):
            run(tearing(), tmp_path, DT)
    else:
        run(tearing(), tmp_path, DT)
        assert ff.load_results(tmp_path).functions()["damage"].dat.data_ro.any()
        released_runs.calibration(tmp_path / "fit", max_runs=1)


@pytest.mark.slow_except("no locks")
@pytest.mark.parametrize(
    "flock", [failing(errno.ENOSYS), lambda *_: None], ids=["no locks", "locks of one node"]
)
def test_two_jobs_cannot_share_a_folder(tmp_path, monkeypatch, flock):
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, flock)
    refused = []

    def others(state):
        for job in (run, released_runs.calibration) if state.step == 1 else ():
            with pytest.raises(ff.InputError, match=f"Another run.*process {os.getpid()}") as error:
                job(*[tearing()] * (job is run), tmp_path, overwrite=True)
            refused.append(error)

    run(tearing(), tmp_path, 2 * DT, watch=others)
    assert len(refused) == 2 and not (tmp_path / lock.FILE).exists()


def test_the_lock_of_a_dead_job_on_another_node_runs_out(tmp_path, monkeypatch):
    file, held = tmp_path / lock.FILE, lock.Lock(tmp_path)
    for age, lease in [(2 * lock.LEASE, lock.LEASE), (0, 2 * lock.BEAT)]:
        file.write_text("elsewhere 1 job")
        os.utime(file, (time.time() - age,) * 2)
        monkeypatch.setattr(lock, "LEASE", lease)
        held.acquire()
        assert str(os.getpid()) in file.read_text()
        held.release()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_job_that_runs_no_python_keeps_its_lock_until_it_is_killed(tmp_path):
    script = (
        "import pathlib, sys, firefrac.output.lock as lock\n"
        "(held := lock.Lock(pathlib.Path(sys.argv[1]))).acquire(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as job:
        try:
            job.stdout.readline()
            job.send_signal(signal.SIGSTOP)
            with pytest.raises(ff.InputError, match=f"process {job.pid}"):
                lock.Lock(tmp_path).acquire()
        finally:
            job.kill()
    while (tmp_path / lock.FILE).exists():
        time.sleep(0.05)


def test_a_job_that_has_lost_its_folder_writes_no_more(tmp_path):
    found = {}

    def take_over(state):
        if state.step == 2:
            (tmp_path / lock.FILE).unlink()
            (tmp_path / lock.FILE).write_text("elsewhere 1 job")
            found.update(
                {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
            )

    with pytest.raises(ff.InputError, match="Another job has taken"):
        run(tearing(), tmp_path, watch=take_over, checkpoint_every=0)
    assert found == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_node_that_remembers_what_names_stood_for(shared_tmp_path, monkeypatch):
    """As an NFS client, the second rank finds a folder by its old name after it was renamed."""
    parent, known = shared_tmp_path / "checkpoints", {}

    def cached(path, *arguments, real=open, **keywords):
        if isinstance(path, Path) and path.parent.parent == parent:
            if path.parent not in known or os.fstat(known[path.parent]).st_nlink == 0:
                known[path.parent] = os.open(path.parent, os.O_RDONLY)
            keywords["opener"] = lambda _, flags: os.open(
                path.name, flags, dir_fd=known[path.parent]
            )
        return real(path, *arguments, **keywords)

    with monkeypatch.context() as patch:
        if WORLD.rank == 1:
            patch.setattr(builtins, "open", cached)
        run(tearing(), shared_tmp_path, 3 * DT, checkpoint_every=0, frames=1)
    assert len(known) >= 4 * WORLD.rank
    seen = []
    history = run(
        tearing(), shared_tmp_path, 4 * DT, resume=True, watch=lambda s: seen.append(s.step)
    )
    assert seen == [4]
    assert_same_history(history, run(tearing(), None, 4 * DT))


def test_a_checkpoint_is_read_back_before_an_older_one_goes(tmp_path, monkeypatch):
    def lose_a_write(descriptor, real=os.fsync):
        real(descriptor)
        for path in tmp_path.glob("checkpoints/partial-*/rank-0.bin"):
            path.write_bytes(bytes(path.stat().st_size))

    def watch(state):
        if state.step == 3:
            monkeypatch.setattr(os, "fsync", lose_a_write)

    with pytest.raises(OSError, match="rank-0.bin is cut short or altered.*are intact"):
        run(tearing(), tmp_path, watch=watch, checkpoint_every=0)
    assert sorted(os.listdir(tmp_path / "checkpoints"))[1:] == ["step-000000001", "step-000000002"]
