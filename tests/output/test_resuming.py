"""What may be resumed: the runs of earlier releases, and no other model."""

import json
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import released_runs
import stored_runs
import ufl
from bodies import bar_mesh, brittle
from released_runs import HALF, UNTIL
from stored_runs import GAUGE

import firefrac as ff

STORED = Path(__file__).parents[1] / "data"


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(STORED / "runs-format-1.tar.xz", tmp_path)
    return tmp_path


def test_a_released_run_resumes_as_if_unbroken(released):
    results = ff.load_results(released / "explicit")
    assert results.history.warnings == [] and results.frame()["damage"].max() == 1
    history = released_runs.advance("explicit", UNTIL, output=released / "explicit", resume=True)
    unbroken = released_runs.advance("explicit", UNTIL)
    assert history["fracture"][-1] > results.history["fracture"][-1]
    assert np.abs(history["imbalance"]).max() < 1e-12 * history["work"][-1]
    # Its threshold lagged a step behind, which is all that has changed for it.
    assert history["force"] == pytest.approx(unbroken["force"], abs=0.01 * unbroken["force"].max())


@pytest.mark.slow_except("plastic_sheet", "viscous_sheet")
@pytest.mark.parametrize("name", ["plastic_sheet", "viscous_sheet", "plastic_hexahedra"])
def test_a_released_inelastic_state_is_migrated(released, name):
    folder = released / name
    before = ff.load_results(folder)
    rows, scheme = before.history.rows, released_runs.RUNS[name]()
    saved = before.functions().get("plastic")
    options = {"output": folder, "resume": True, "probes": {"force": ff.Reaction(2, "x")}}
    with pytest.warns(UserWarning, match="goes on with the right one"):
        ff.run(scheme, HALF, progress=False, **options)
    state, plastic = scheme.state, scheme.snapshot()[0]["plastic"]
    if name == "plastic_hexahedra":  # its energy has another quadrature now
        square = fd.assemble(saved**2 * fd.dx(degree=2))
        assert fd.assemble(plastic**2 * scheme.problem.dx) == pytest.approx(square) and square > 0
    else:
        energy = fd.assemble(
            scheme.problem.elastic_energy(state.displacement, state.damage, plastic)
        )
        assert energy == pytest.approx(before.history["elastic"][-1], rel=1e-10)

    history = ff.run(scheme, UNTIL, progress=False, **options)
    assert history["time"][-1] == UNTIL and (history["work"][:rows] == before.history["work"]).all()
    assert np.ptp(history["imbalance"][rows:]) < 1e-10 * history["work"][-1]


def test_a_released_calibration_resumes(released):
    fit = released_runs.calibration(released / "calibration", resume=True)
    assert fit.values["E"] == pytest.approx(3.0, rel=1e-3)
    assert fit.history[2] == pytest.approx(min(fit.history[:2]))


SAMPLES = ["runs-format-1-late", "runs-format-2", "runs-format-3"]


def unpacked(sample, folder):
    if fd.COMM_WORLD.rank == 0:
        shutil.unpack_archive(STORED / f"{sample}.tar.xz", folder)
    fd.COMM_WORLD.barrier()
    return folder


@pytest.mark.slow_except("explicit-runs-format-2", "adaptive-runs-format-1-late")
@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_stored_run_opens_and_goes_on_in_the_present_format(tmp_path, sample, name):
    check_stored_run(unpacked(sample, tmp_path) / name)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_stored_run_goes_on_on_two_ranks(shared_tmp_path, sample, name):
    check_stored_run(unpacked(sample, shared_tmp_path) / name)


def check_stored_run(folder):
    name = folder.name
    before, options = ff.load_results(folder), {"output": folder, "resume": True}
    saved, frame, rows = before.functions(), before.frame(), before.history.rows
    stored_runs.advance(scheme := stored_runs.RUNS[name](), stored_runs.HALF, **options)
    for field in ("displacement", "damage"):
        live = getattr(scheme.state, field)
        assert fd.norm(live) == pytest.approx(fd.norm(saved[field]), rel=1e-12)
        assert max(live.comm.allgather(live.dat.data_ro.max())) == frame[field].max()

    history = stored_runs.advance(stored_runs.RUNS[name](), stored_runs.UNTIL, **options)
    unbroken = stored_runs.advance(stored_runs.RUNS[name](), stored_runs.UNTIL)
    assert (history["work"][:rows] == before.history["work"]).all()
    share = 1e-2 if name == "adaptive" else 1e-4  # its first half was refined by other rules
    for column in ("work", "elastic", "fracture", "dissipated"):
        assert history[column] == pytest.approx(unbroken[column], abs=share * unbroken["work"][-1])
    manifest = json.loads(max(folder.glob("checkpoints/*/manifest.json")).read_text())
    assert manifest["format_version"] == 3 and manifest["time"] == stored_runs.UNTIL
    assert list(ff.load_results(folder).functions()) == list(saved)
    stored_runs.advance(stored_runs.RUNS[name](), 1.05 * stored_runs.UNTIL, **options)
    assert not list(folder.glob("checkpoints/nodes-*"))


@pytest.mark.slow_except("nprocs=1-runs-format-2", "nprocs=2-runs-format-1-late")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_stored_calibration_of_a_field_resumes(shared_tmp_path, sample):
    folder = unpacked(sample, shared_tmp_path) / "calibration"
    fit = stored_runs.calibration(folder, resume=True)
    (rows,) = folder.glob("progress-*")
    assert len(list(rows.iterdir())) == fd.COMM_WORLD.size and fit.stopped == "converged"
    assert fit.values["E"].dat.data_ro.mean() == pytest.approx(3.0, rel=0.02)
    assert fit.history[2] == pytest.approx(min(fit.history[:2]))


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_another_control_or_other_dead_loads_are_refused(shared_tmp_path):
    if fd.COMM_WORLD.rank == 0:
        stored_runs.follow(shared_tmp_path, 0.01, comm=fd.COMM_SELF)
    fd.COMM_WORLD.barrier()
    # The body is stretched evenly, so the last of these reads the same in the saved state.
    beside = ff.PointValue("displacement", (1, 0.75), "x")
    for control in (lambda s: 2 * GAUGE(s), lambda s: GAUGE(s) + 1, lambda s: beside(s)):
        with pytest.raises(ff.InputError, match="it differs in the control"):
            stored_runs.follow(shared_tmp_path, 0.02, control)
    with pytest.raises(ff.InputError, match="it differs in the loads that are not dead"):
        stored_runs.follow(shared_tmp_path, 0.02, order=-1)
    assert stored_runs.follow(shared_tmp_path, 0.02, GAUGE).rows == 5


def test_a_stored_run_of_format_2_resumes_under_its_own_control_alone(tmp_path):
    folder = unpacked("path-format-2", tmp_path) / "path"
    with pytest.raises(ff.InputError, match="reads 0.02 in the saved state, where it was 0.01"):
        stored_runs.follow(folder, 0.02, lambda s: 2 * GAUGE(s))
    history = stored_runs.follow(folder, 0.02)
    assert history["load_factor"] == pytest.approx(stored_runs.follow(None, 0.02)["load_factor"])


def model(comm=fd.COMM_WORLD, **changes):
    settings = {"table": 0.03, "blob": 0.25, "field": 0.25, "notch": 0.54, "sign": 1, "side": 3}
    settings |= {"pulse": 0.1, "speed": 1e-3, "intact": 3, "probe": 2}
    table, blob, field, notch, sign, side, pulse, speed, intact, probe = (
        settings | changes
    ).values()
    mesh = bar_mesh(comm=comm)
    x, y = fd.SpatialCoordinate(mesh)

    def inclusion(at):
        return ufl.conditional((x - at) ** 2 + (y - 0.25) ** 2 < 0.1**2, 0.5, 1.0)

    weak = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1e-3 * inclusion(field))
    load = fd.Function(weak.function_space()).assign(sign * 1e-3)
    conditions = [
        ff.Displacement(side, x=0, y=0),
        ff.Displacement([1, 2], y=[(0, 0), (1, table), (2, 2 * table)]),
        ff.Precrack((notch, 0.2), (notch, 0.3)),
        ff.Intact(intact),
        ff.BodyForce(y=load, x=lambda t: ufl.conditional(abs(t - pulse) < 0.05, 1e-3, 0)),
    ]
    material = brittle(ff.AT1(Gc=weak, length=0.15), "none", False, density=inclusion(blob))
    problem = ff.Problem(mesh, material, conditions, initial_velocity=(speed, 0))
    return ff.Explicit(problem, dt=0.025), {"force": ff.Reaction(probe, "y")}


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_resume_other_model(shared_tmp_path):
    def advance(until, **changes):
        scheme, probes = model(**changes)
        options = {"output": shared_tmp_path, "resume": True, "frames": 1, "progress": False}
        return ff.run(scheme, until, probes=probes, **options)

    if fd.COMM_WORLD.rank == 0:
        advance(0.3, comm=fd.COMM_SELF)
    fd.COMM_WORLD.barrier()
    for changes, named in [
        ({"table": -0.03}, "the supports' motion, the tables"),
        ({"blob": 0.75}, "Material: density"),
        ({"field": 0.75}, "AT1: Gc"),
        ({"notch": 0.29}, "the pre-cracks"),
        ({"sign": -1}, "the loads"),
        ({"side": 4}, "the supports' places"),
        ({"pulse": 0.2}, "the loads"),
        ({"speed": -1e-3}, "the initial velocity"),
        ({"intact": 4}, "the intact places"),
        ({"probe": 1}, "the probe 'force'"),
    ]:
        with pytest.raises(ff.InputError, match=f"another model: it differs in {named}"):
            advance(0.4, **changes)
    assert advance(0.4).rows == 17
