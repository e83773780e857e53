"""A request that cannot fit in memory is refused before it is spent."""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from bodies import SOLID, adaptive_bar, bar_mesh, brittle, run, torn_bar

import firefrac as ff
from firefrac.adaptation import forecast
from firefrac.adaptation.criteria import in_balls
from firefrac.meshes.levels import Family
from firefrac.problem import memory


def cycled():
    crack = ff.AT2(1e-3, 0.15, fatigue=ff.Fatigue(1.0))
    return torn_bar(brittle(crack, viscous=False), pull=ff.Periodic(0, 0.01))


def adapted(length, size=None, slit=False):
    mesh = ff.specimens.notched_plate(1, 1, 0.5, size=0.3) if slit else bar_mesh()
    held = [
        ff.Displacement("on_boundary", x=0, y=0),
        *[ff.Precrack((0, 0.2), (0.5, 0.2))] * (not slit),
    ]
    material = ff.Material(SOLID, ff.AT1(1e-3, length))
    return ff.QuasiStatic(ff.Problem(mesh, material, held, adapt=ff.Adaptive(size)), dt=1)


REQUESTS = {
    "adaptive mesh would have .*GB": lambda: adapted(0.05, 1e-6),
    "adaptive mesh would have .*e.1. cells": lambda: adapted(1e-10),
    "about .*e.2. cells": lambda: adapted(0.05, 1e-11, slit=True),
    "cannot tell apart": lambda: adapted(1e-20, slit=True),
    "1e.10 steps of each cycle": lambda: ff.CycleJumps(cycled(), dt=1e-10),
    "l_panel would have": lambda: ff.specimens.l_panel(1, size=1e-200),
    "points in each cell": lambda: ff.Problem(bar_mesh(3), ff.Material(SOLID), quadrature=10**4),
    "GB of memory": lambda: ff.refine_mesh(bar_mesh(), 11),
}


@pytest.mark.parametrize("message", REQUESTS)
def test_a_huge_request_is_refused_at_once(message, monkeypatch):
    monkeypatch.setattr(memory, "on_this_machine", lambda: 1e10)
    with pytest.raises(ff.InputError, match=message):
        REQUESTS[message]()


@pytest.mark.slow_except("nprocs=1-2")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_forecast_is_below_the_cells_that_come(dimension):
    level = Family(bar_mesh(dimension)).first
    ball = [0.4, 0.2, 0.1][:dimension] + [0.1, {2: 1.5e-3, 3: 0.01}[dimension]]
    criterion = in_balls(level.mesh.comm, np.array([ball]))
    tracemalloc.start()
    expected = forecast.expected_cells(level, criterion)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    cells = fd.FunctionSpace(level.refined(criterion).mesh, "DG", 0).dim()
    assert cells > 2e4 and 0.4 * cells < expected < 1.05 * cells and peak < 3e6


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_run_that_outgrows_the_memory_is_saved_and_goes_on_with_more(
    shared_tmp_path, monkeypatch
):
    def go(**keywords):
        return ff.run(scheme, 1.5, output=shared_tmp_path, frames=1, progress=False, **keywords)

    scheme = ff.QuasiStatic(adaptive_bar(), dt=0.25)
    room = 1.1 * forecast.BYTES_PER_CELL * scheme.problem.grid.cells.dim()
    with monkeypatch.context() as patch, pytest.raises(ff.InputError, match="GB.* is kept"):
        patch.setattr(memory, "available", lambda comm: room)
        go()
    assert ff.load_results(shared_tmp_path).history["time"][-1] == scheme.state.time < 1.5
    scheme = ff.QuasiStatic(adaptive_bar(), dt=0.25)
    whole = run(ff.QuasiStatic(adaptive_bar(), dt=0.25), 1.5)
    # The jump that was broken off is searched for afresh, and may end in a nearby minimum.
    assert go(resume=True)["fracture"] == pytest.approx(whole["fracture"], rel=1e-3)


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/jobs/7/step\n", "jobs/7/memory.max"),
        ("5:cpu,cpuacct:/\n4:memory:/jobs/7\n", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_job_counts(groups, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    for name, text in {"cgroup": groups, "memory.max": "max\n", file: "80000000\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "LIMITS", tmp_path)
    with pytest.raises(ff.InputError, match="there are 0.08 GB"):
        ff.specimens.notched_plate(1, 1, 0.5, size=0.002)
    mesh = fd.UnitSquareMesh(150, 150)
    ff.Problem(mesh, ff.Material(SOLID))
    with pytest.raises(ff.InputError, match="degree=2"):
        ff.Problem(mesh, ff.Material(SOLID), degree=2)
