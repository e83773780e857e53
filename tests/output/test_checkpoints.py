"""Stopping, being killed, and resuming."""

import errno
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import slit_plate
from slit_plate import (
    DT,
    assert_complete,
    assert_same_history,
    bottom,
    run,
    slit_mesh,
    tearing,
    top,
)

import firefrac as ff
from firefrac.exchange import look_up
from firefrac.output import mesh_file, transfer
from firefrac.output.checksums import checksums
from firefrac.parallel import Ranks, share

WORLD = fd.COMM_WORLD
STORED = Path(__file__).parents[1] / "data" / "run-format-1"


def uninterrupted(comm=WORLD):
    return run(tearing(slit_mesh(comm)), None)


@pytest.fixture(scope="module")
def expected():
    history = uninterrupted()
    assert history["force"][-1] < 0.5 * history["force"].max(), "the plate should tear"
    return history


@pytest.fixture(scope="module")
def stopped_folder(tmp_path_factory):
    """A run that Ctrl-C stopped in step 10, between two frames."""
    folder = tmp_path_factory.mktemp("stopped")
    with pytest.raises(KeyboardInterrupt):
        run(tearing(), folder, watch=lambda s: s.step == 10 and signal.raise_signal(signal.SIGINT))
    return folder


@pytest.fixture
def stopped(stopped_folder, tmp_path):
    return Path(shutil.copytree(stopped_folder, tmp_path / "moved"))


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_ctrl_c_saves_and_the_run_resumes_from_that_step(stopped, expected):
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    results = ff.load_results(stopped)
    assert results.history["time"][-1] == results.times[-1] == 10 * DT
    assert (stopped / "crack.png").exists()

    seen = []
    history = run(tearing(), stopped, resume=True, watch=lambda state: seen.append(state.step))
    assert seen[0] == 11 and history.stopped is None
    assert_same_history(history, expected)
    assert_complete(stopped, expected)

    assert run(tearing(), stopped, resume=True) == history  # nothing is left to do
    assert_complete(stopped, expected)


def test_a_truncated_checkpoint_gives_way_to_the_one_before(stopped, expected):
    older, newer = sorted(stopped.glob("checkpoints/step-*/rank-0.bin"))
    os.truncate(newer, newer.stat().st_size // 2)
    whole = older.read_bytes()
    older.write_bytes(whole[:-100] + bytes([whole[-100] ^ 1]) + whole[-99:])
    before = files(stopped)
    with pytest.raises(ff.InputError, match="no usable checkpoint.*cut short or altered"):
        run(tearing(), stopped, resume=True)
    assert files(stopped) == before

    older.write_bytes(whole)
    with pytest.warns(UserWarning, match="step-000000010 is damaged"):
        run(tearing(), stopped, resume=True)
    assert_complete(stopped, expected)


@pytest.mark.filterwarnings("ignore:.*is damaged")
def test_no_damaged_file_costs_both_checkpoints(tmp_path, expected):
    run(tearing(), whole := tmp_path / "whole", 3 * DT, checkpoint_every=0, frames=1)
    contents = files(whole / "checkpoints")
    assert len(contents) == 10
    for k, (path, content) in enumerate(contents.items()):
        folder, seen = shutil.copytree(whole, tmp_path / str(k)), []
        altered = content.replace(b'"work": ', b'"work": 1') if b"work" in content else content[:-9]
        (folder / path.relative_to(whole)).write_bytes(altered)
        assert ff.load_results(folder).functions()["damage"].dat.data_ro.any()

        def watch(state, seen=seen):
            seen.append(state.step)
            raise ZeroDivisionError(state.energy("work"))  # which spares the pictures

        with pytest.raises(ZeroDivisionError) as raised:
            run(tearing(), folder, resume=True, watch=watch)
        assert seen == [3 if path.parent.name.endswith("3") else 4]
        assert raised.value.args[0] == pytest.approx(expected["work"][seen[0]])


def test_resuming_something_else_is_refused_and_changes_nothing(stopped):
    before = files(stopped)
    for scheme, options, message in [
        (tearing(slit_mesh(n=8)), {}, "another mesh: it had 52 vertices"),
        (tearing(slit_mesh(width=1.001)), {}, "another mesh.*placed"),
        (tearing(Gc=0.021), {}, "another model"),
        (tearing(scheme=ff.Monolithic), {}, "another model.*Staggered.*Monolithic"),
        (tearing(), {"until": 1.0}, "already reached t = 1.25"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            run(scheme, stopped, resume=True, **options)
        assert scheme.state.time == 0 and not scheme.state.displacement.dat.data_ro.any()
    with pytest.raises(ff.InputError, match=r"columns \['count', 'force', 'mouth'\]"):
        ff.run(tearing(), 3.0, output=stopped, resume=True)
    assert files(stopped) == before

    manifest = max(stopped.glob("checkpoints/*/manifest.json"))
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 4}))
    with pytest.raises(ff.InputError, match="format version 4"):
        run(tearing(), stopped, resume=True)


@pytest.mark.slow_except("for no frame")
@pytest.mark.parametrize("room", [2_000, 100_000], ids=["for no frame", "for no mesh"])
def test_a_disk_without_room_loses_nothing(stopped, expected, room, tmp_path):
    """From step 13 on, the kernel refuses to let any file grow beyond a size."""
    model = {}
    if room == 100_000:  # a run of format 1 has yet to write its mesh
        stopped = Path(shutil.copytree(STORED, tmp_path / "old"))
        model = {"split": None, "corrections": False}
        expected = run(tearing(**model), None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    before = files(stopped / "checkpoints")

    def fill(state):
        if state.step == 13:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    try:
        with pytest.raises(OSError, match="cannot be written.*resume=True") as raised:
            run(tearing(**model), stopped, resume=True, watch=fill)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    assert files(stopped / "checkpoints") == before
    assert_same_history(run(tearing(**model), stopped, resume=True), expected)
    if room == 2_000:
        assert_complete(stopped, expected)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_disk_that_is_full_for_one_rank_is_an_error_on_all(shared_tmp_path):
    limits, parent = resource.getrlimit(resource.RLIMIT_FSIZE), shared_tmp_path / "checkpoints"

    def fill(state):
        if state.step == 2 and WORLD.rank == 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))

    try:
        with pytest.raises(OSError, match="cannot be written.*resume=True") as raised:
            run(tearing(), shared_tmp_path, watch=fill, checkpoint_every=0, frames=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    seen = []
    run(tearing(), shared_tmp_path, 3 * DT, resume=True, watch=lambda s: seen.append(s.step))
    assert seen == [2, 3] and not list(parent.glob("partial*"))


def test_the_mesh_is_written_once_and_again_only_if_it_is_damaged(stopped):
    def names():
        return [path.name[:-9] + str(int(path.name[-9:])) for path in sorted(parent.iterdir())]

    parent = stopped / "checkpoints"
    mesh = parent / "mesh-000000000" / "mesh.h5"
    written = mesh.stat().st_mtime_ns
    run(scheme := tearing(), stopped, 13 * DT, resume=True, checkpoint_every=0)
    assert names() == ["mesh-0", "step-12", "step-13"]
    assert mesh.stat().st_mtime_ns == written
    state = sum(function.dat.data_ro.nbytes for function in scheme.snapshot()[0].values())
    assert (parent / "step-000000013" / "rank-0.bin").stat().st_size == state

    for path in mesh.parent.iterdir():
        os.truncate(path, 1000)
    with pytest.raises(ff.InputError, match="mesh.h5 is cut short.*Resume"):
        ff.load_results(stopped).functions()
    with pytest.warns(UserWarning, match="next checkpoint writes it again"):
        run(scheme := tearing(), stopped, 15 * DT, resume=True, checkpoint_every=0)
    assert names() == ["mesh-14", "step-14", "step-15"]
    damage = ff.load_results(stopped).functions()["damage"]
    assert sorted(damage.dat.data_ro) == sorted(scheme.state.damage.dat.data_ro)


@pytest.mark.parallel(2)
def test_the_ranks_share_the_reading_for_a_checksum(shared_tmp_path):
    contents = [random.Random(size).randbytes(size) for size in (5, 0, 9_000_001, 1000)]
    paths = [shared_tmp_path / str(k) for k in range(len(contents))]
    with Ranks(WORLD) as ranks:
        ranks.on_root(lambda: list(map(Path.write_bytes, paths, contents)))
        assert checksums(paths, ranks) == list(map(zlib.crc32, contents))
    own = sum(end - start for _, start, end in share(list(map(len, contents)), WORLD))
    assert own == 9_001_006 // WORLD.size


@pytest.mark.parallel(2)
@pytest.mark.parametrize("fallocate", [True, False])
def test_room_for_the_mesh_is_found_without_writing(shared_tmp_path, monkeypatch, fallocate):
    """What is asked for is enough, and is less than half as much again."""
    mesh = ff.refine_mesh(fd.UnitCubeMesh(6, 6, 6)) if fallocate else fd.UnitCubeMesh(12, 12, 12)
    with Ranks(WORLD) as ranks:
        mesh_file.save(shared_tmp_path, mesh, ranks)
        size = (shared_tmp_path / "mesh.h5").stat().st_size

        def allocate(_, start, length):
            if start + length > room:
                raise OSError(errno.ENOSPC, "full")

        monkeypatch.setattr(os, "posix_fallocate", allocate)
        if not fallocate:
            monkeypatch.delattr(os, "posix_fallocate")
            monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=room))
        room = size
        with pytest.raises(OSError) as raised:
            mesh_file.save(shared_tmp_path, mesh, ranks)
        assert raised.value.errno == errno.ENOSPC
        room = 1.5 * size
        mesh_file.save(shared_tmp_path, mesh, ranks)


@pytest.mark.parallel(2)
def test_a_periodic_mesh_resumes_on_other_ranks(shared_tmp_path):
    def periodic(comm):
        return tearing(fd.PeriodicRectangleMesh(6, 6, 1, 1, direction="x", comm=comm))

    options = {"output": shared_tmp_path, "resume": True, "progress": False}
    if WORLD.rank == 0:
        ff.run(periodic(fd.COMM_SELF), 1.0, **options)
    WORLD.barrier()
    history = ff.run(scheme := periodic(WORLD), 1.5, **options)
    unbroken = ff.run(periodic(WORLD), 1.5, progress=False)
    assert history["fracture"] == pytest.approx(unbroken["fracture"], rel=1e-7)
    damage = ff.load_results(shared_tmp_path).functions(fd.COMM_SELF)["damage"]
    assert fd.norm(damage) == pytest.approx(fd.norm(scheme.state.damage))


@pytest.mark.slow
@pytest.mark.launches_mpi
def test_sigkill_at_random_moments_on_changing_ranks(tmp_path, expected):
    chance = random.Random(8)
    for ranks, steps in [(1, 4), (2, 3), (1, 3)]:
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, slit_plate.__file__, str(tmp_path)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            lines = (line.split() for line in job.stdout if line.startswith("step"))
            *_, (_, _, *processes) = (next(lines) for _ in range(steps))
            time.sleep(chance.uniform(0, 0.4))
            for process in processes:
                os.kill(int(process), signal.SIGKILL)
        assert job.returncode != 0

    seen = []
    run(tearing(), tmp_path, resume=True, watch=lambda state: seen.append(state.step))
    assert seen[0] >= 7
    assert_complete(tmp_path, expected)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_stopping_and_resuming_between_one_rank_and_two(shared_tmp_path):
    folder, expected = shared_tmp_path, uninterrupted(fd.COMM_SELF)
    if WORLD.rank == 0:
        history = run(tearing(slit_mesh(fd.COMM_SELF)), folder, resume=True, wall_time=0)
        assert history.stopped == "wall time" and history.rows == 2
    WORLD.barrier()

    def terminate_one_rank(state):
        if state.step == 14 and WORLD.rank == 1:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit) as raised:
        run(tearing(), folder, resume=True, watch=terminate_one_rank)
    assert raised.value.code == 128 + signal.SIGTERM
    assert ff.load_results(folder).history["count"][-1] == 14
    with pytest.raises(ff.InputError, match="another mesh"):
        run(tearing(slit_mesh(width=2)), folder, resume=True)

    if WORLD.rank == 1:
        run(tearing(slit_mesh(fd.COMM_SELF)), folder, resume=True)
    WORLD.barrier()
    assert_complete(folder, expected)

    check_resumes_with_plastic_strain(folder / "ductile", ff.Staggered)

    # Quadratic and quadrature fields that jump across the slit keep their sides.
    def fields(mesh):
        x = fd.SpatialCoordinate(mesh)
        upper = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.sign(x[1] - 0.5))
        value = fd.as_vector([x[0] ** 2 + x[1], upper * fd.max_value(0.5 - x[0], 0)])
        points = fd.FiniteElement("Quadrature", mesh.ufl_cell(), 2, quad_scheme="default")
        quadratic = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        quadratic.project(value, solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-14})
        return quadratic, fd.Function(fd.VectorFunctionSpace(mesh, points)).interpolate(value)

    (u, q), (split_u, split_q) = fields(slit_mesh(fd.COMM_SELF)), fields(slit_mesh())
    for whole, target in ((u, split_u), (q, split_q)):
        table = transfer.node_keys(whole.function_space()), transfer.node_values(whole)
        rows = [part[WORLD.rank :: 2] for part in table]
        found = look_up(WORLD, *rows, transfer.node_keys(target.function_space()))
        np.testing.assert_allclose(found, target.dat.data_ro, atol=1e-10)


def ductile(comm, scheme):
    material = ff.Material(
        elasticity=ff.Isotropic(E=1.0, nu=0.25),
        crack=ff.AT2(Gc=0.02, length=0.5),
        plasticity=ff.Plasticity(deviatoric_yield=0.02, hardening=0.1, viscosity=0.01),
        density=0.5,
    )
    pull = [ff.Displacement(bottom, x=0, y=0), ff.Displacement(top, y=lambda t: 0.2 * t**2)]
    return scheme(ff.Problem(slit_mesh(comm), material, pull, degree=1), dt=1 / 32)


def check_resumes_with_plastic_strain(folder, scheme):
    """The first rank starts the run alone, and all ranks complete it."""
    whole = ductile(fd.COMM_SELF, scheme)
    expected = run(whole, None, until=0.75)
    if WORLD.rank == 0:
        run(ductile(fd.COMM_SELF, scheme), folder, until=0.5, frames=1)
    WORLD.barrier()
    history = run(ductile(WORLD, scheme), folder, until=0.75, frames=1, resume=True)

    for name in ("kinetic", "elastic", "fracture", "dissipated", "numerical", "work"):
        np.testing.assert_allclose(history[name], expected[name], atol=1e-8 * expected["work"][-1])
    assert expected["dissipated"][16] > 0.01 * expected["work"][16]
    frame = ff.load_results(folder).frame()
    mean = frame["plastic_strain"][frame.cells, 1, 1].mean()
    assert mean == pytest.approx(fd.assemble(whole.state.plastic_strain[1, 1] * whole.problem.dx))
    assert mean > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [ff.Explicit, ff.QuasiStatic])
def test_schemes_with_state_of_their_own_resume_with_plastic_strain(tmp_path, scheme):
    check_resumes_with_plastic_strain(tmp_path, scheme)


def test_a_stored_run_of_format_version_1_loads_and_resumes(tmp_path):
    folder = Path(shutil.copytree(STORED, tmp_path / "run"))
    results = ff.load_results(folder)
    assert results.history["time"][-1] == 10 * DT
    assert 0.1 < results.functions()["damage"].dat.data_ro.max() < 1
    with pytest.raises(ff.InputError, match=r"corrections=False\) and Material\(split=None"):
        run(tearing(), folder, resume=True)
    plain = {"split": None, "corrections": False}
    assert_same_history(run(tearing(**plain), folder, resume=True), run(tearing(**plain), None))
