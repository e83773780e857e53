"""Gradients and fits through a sequence of meshes."""

import firedrake as fd
import numpy as np
import pytest
from bodies import adaptive_bar, pulled, run, scalar, scaled, taped, taylor_rate
from checkpoint_schedules import Revolve
from firedrake.adjoint import get_working_tape, set_working_tape

import firefrac as ff

FORCE = ff.Reaction(2, "x")


def coarse():
    return fd.RectangleMesh(6, 3, 1, 0.5)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:Remeshing has changed")
@pytest.mark.parametrize("name", ["Explicit", "QuasiStatic", "Staggered"])
def test_taylor_rate_for_a_number_and_a_field_of_the_first_mesh(name):
    mesh, sizes = coarse(), []
    E = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    E.interpolate(1 + 0.1 * fd.SpatialCoordinate(mesh)[1])

    def forward(Gc, E):
        problem = adaptive_bar(mesh, Gc, size=1 / 30, parts={"elasticity": ff.Isotropic(E, 0.25)})
        scheme = getattr(ff, name)(problem, dt=0.01 if name == "Explicit" else 0.1)
        sizes.append(scheme.record()["nodes"])
        value = pulled(scheme, 0.9 if name == "Explicit" else 1.2)
        sizes.extend([scheme.record()["nodes"], float(value)])
        return value

    controls = [scalar(mesh, 2.7e-4), E]
    functional = taped(forward, controls)
    assert sizes[0] < sizes[1]
    with set_working_tape(functional.tape):
        assert functional(controls) == pytest.approx(sizes[2], rel=1e-10)
    assert min(taylor_rate(functional, controls, only=k) for k in (0, 1)) >= 1.9


@pytest.mark.slow
def test_a_jump_is_the_same_on_a_tape_and_off_it():
    mesh, rows = coarse(), []

    def forward(Gc):
        scheme = ff.QuasiStatic(adaptive_bar(mesh, Gc), dt=0.5)
        value = pulled(scheme, 1.5)
        rows.append(scheme.record() | {"value": float(value)})
        return value

    controls = [scalar(mesh, 2.7e-4)]
    forward(*controls)
    functional = taped(forward, controls)
    assert rows[1] == pytest.approx(rows[0], rel=1e-10) and rows[0]["jump"] > 0
    with set_working_tape(functional.tape):
        assert functional(controls) == pytest.approx(rows[0]["value"], rel=1e-9)


@pytest.mark.slow
def test_a_checkpoint_schedule_gives_the_same_gradient():
    mesh = coarse()

    def forward(Gc):
        scheme, total = ff.QuasiStatic(adaptive_bar(mesh, Gc, size=1 / 30), dt=0.1), 0.0
        for _ in get_working_tape().timestepper(iter(range(12))):
            total += FORCE(scheme.step()) ** 2
        return total

    slopes = []
    for schedule in (None, Revolve(12, 3)):
        controls = [scalar(mesh, 2.7e-4)]
        functional = taped(forward, controls, schedule)
        with set_working_tape(functional.tape):
            slopes.append(float(functional.derivative()[0].dat.data_ro[0]))
            functional(scaled(controls, 1.03))
            slopes.append(float(functional.derivative()[0].dat.data_ro[0]))
    assert slopes[2:] == pytest.approx(slopes[:2], rel=1e-7) and slopes[0] != slopes[1]


def test_a_replay_that_leaves_the_fine_cells_says_so():
    mesh = coarse()
    controls = [scalar(mesh, 2.7e-4)]
    functional = taped(
        lambda Gc: pulled(ff.QuasiStatic(adaptive_bar(mesh, Gc), 0.2), 0.6), controls
    )
    with set_working_tape(functional.tape), pytest.warns(ff.ResultWarning, match="Tape a new run"):
        functional(scaled(controls, 0.1))


@pytest.mark.slow
def test_a_fit_from_far_off_finds_the_toughness_from_a_curve_and_a_field():
    def model(mesh, Gc):
        return ff.QuasiStatic(adaptive_bar(mesh, Gc, size=1 / 30), dt=0.1)

    scheme, points = model(coarse(), 2.7e-4), np.array([[0.45, 0.1], [0.65, 0.1], [0.7, 0.3]])
    truth = run(scheme, 1.0, force=FORCE)
    values = [[ff.PointValue("displacement", p, k)(scheme.state) for k in "xy"] for p in points]
    data = [
        ff.MeasuredCurve(truth["time"], truth["force"], FORCE),
        ff.MeasuredField(points, values, 1.0),
    ]
    experiment = ff.Experiment(model, coarse(), data, until=1.0)
    fit = ff.calibrate(experiment, {"Gc": ff.Unknown(4e-4, 1e-4, 1e-3)}, progress=False)
    assert fit.values["Gc"] == pytest.approx(2.7e-4, rel=0.01)
