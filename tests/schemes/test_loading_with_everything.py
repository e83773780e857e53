"""Each way of loading, with gradients, on two ranks, resumed, and on an adaptive mesh."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import NOTCH, SCHEMES, bar_mesh, brittle, imbalance, run, scalar, taped, taylor_rate
from firedrake.adjoint import set_working_tape
from mpi4py import MPI

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")

HELD, BOTH = ff.Displacement(1, x=0, y=0), ff.Displacement([1, 2], x=0, y=0)
FLAW = ff.Precrack((0.54, 0.11), (0.54, 0.39))
GAUGE = ff.Opening((0.3, 0), (0.8, 0), "x")


def roller(motion, x):
    return ff.Contact(4, y=motion, radius=1, centre=(0.52, 1.5), gap=0.004 * x)


def rate(x):
    return lambda t: x * t


#: The conditions, with a parameter x near 1. The crack has grown by t = 2.
RIGS = {
    "pressure": lambda x: [HELD, NOTCH, ff.Pressure(2, rate(-0.03 * x)), ff.Spring(2, x=1)],
    "spring": lambda x: [HELD, NOTCH, ff.Spring(2, x=3 * x, y=1, anchor={"x": rate(0.03 * x)})],
    "dashpot": lambda x: [ff.Absorbing(1), NOTCH, ff.Velocity(2, x=rate(0.03 * x))],
    "fluid": lambda x: [BOTH, FLAW, ff.CrackPressure(rate(0.023 * x)), ff.Spring([3, 4], y=9)],
    "volume": lambda x: [BOTH, FLAW, ff.CrackPressure(volume=rate(0.003 * x))],
    "roller": lambda x: [BOTH, NOTCH, roller(rate(-0.04 * x), x)],
    "grip": lambda x: [HELD, NOTCH, ff.Displacement(2, x=rate(0.03 * x), y=0)],
}
#: For `PathFollowing`: the reference loads, the control, and the final time.
PATHS = {
    "gauge": (lambda x: [HELD, NOTCH, ff.Traction(2, x=1, y=0.01 * x)], GAUGE, 0.06),
    "growth": (lambda x: [HELD, NOTCH, ff.Displacement(2, x=1, y=0.1 * x)], None, 0.2),
    "pushed": (lambda x: [BOTH, NOTCH, roller(-1, x)], lambda state: 2 * GAUGE(state), 0.04),
    "pumped": (
        lambda x: [BOTH, FLAW, ff.CrackPressure(1), ff.Spring([3, 4], y=x)],
        ff.CrackVolume(),
        0.006,
    ),
}
CASES = [(kind, name) for kind in ("pressure", "spring", "fluid", "roller") for name in SCHEMES]
CASES += [("dashpot", name) for name in SCHEMES[:3]] + [("volume", "QuasiStatic")]
CASES += [(kind, "PathFollowing") for kind in PATHS] + [("grip", "automatic")]


def scheme(kind, name, mesh, x=1.0, y=1.0, length=0.15, **keywords):
    """With its final time. y is a factor on Gc and on ℓ."""
    material = brittle(ff.AT1(1e-3 * y**2 * length / 0.15, length * y), viscous=False)
    if name == "PathFollowing":
        conditions, control, until = PATHS[kind]
        problem = ff.Problem(mesh, material, conditions(x), **keywords)
        return ff.PathFollowing(problem, until / 10, control), until
    problem = ff.Problem(mesh, material, RIGS[kind](x), **keywords)
    if name == "automatic":
        return ff.QuasiStatic(problem, max_dt=0.25), 2.0
    steps = {"Explicit": None if keywords else 0.04, "QuasiStatic": 0.2}
    return getattr(ff, name)(problem, steps.get(name, 0.1)), 2.0


def functional(kind, name, mesh, **keywords):
    def forward(x):
        (stepper, until), total = scheme(kind, name, mesh, x, x, **keywords), 0.0
        force = (
            GAUGE
            if kind == "dashpot"
            else ff.Reaction(
                4 if kind in ("roller", "pushed") else 1,
                "y" if kind in ("roller", "pushed") else "x",
            )
        )
        for state in stepper.steps(until):
            total += 100 * force(state) ** 2 + state.load_factor**2
            total += state.crack_pressure if kind == "volume" else 0.0
        return total + 300 * (
            state.energy("fracture") + state.energy("work") + state.energy("dissipated")
        )

    controls = [scalar(mesh, 1.0)]
    return taped(forward, controls), controls


@pytest.mark.slow_except("spring-Explicit", "dashpot-Monolithic", "volume-QuasiStatic")
@pytest.mark.parametrize("kind, name", CASES)
def test_the_ledger_closes_and_a_resumed_run_is_the_same(kind, name, tmp_path):
    whole, until = scheme(kind, name, bar_mesh())
    history = run(whole, until)
    assert imbalance(history) < 1e-8 and history["fracture"][-1] > 1.03 * history["fracture"][0]
    for stop in (lambda h: h.rows > history.rows // 2, None):
        part = scheme(kind, name, bar_mesh())[0]
        resumed = ff.run(
            part, until, output=tmp_path, resume=True, stop=stop, frames=1, progress=False
        )
        assert resumed.stopped == (stop and "condition")
    for column in set(history) - {"newton_iterations", "krylov_iterations", "alternations"}:
        assert resumed[column] == pytest.approx(history[column], rel=1e-6, abs=1e-11), column
    with pytest.raises(ff.InputError, match="another model"):
        ff.run(scheme(kind, name, bar_mesh(), 1.01)[0], until, output=tmp_path, resume=True)


@pytest.mark.slow_except("pumped-PathFollowing")
@pytest.mark.parametrize("kind, name", CASES)
def test_the_gradient_is_exact_and_the_tangent_agrees(kind, name):
    reduced, controls = functional(kind, name, bar_mesh())
    assert taylor_rate(reduced, controls) >= 1.9
    with set_working_tape(reduced.tape):
        slope = float(reduced.derivative()[0].dat.data_ro[0])
        assert float(
            reduced.tlm([scalar(controls[0].function_space().mesh(), 1.0)])
        ) == pytest.approx(slope, rel=1e-6)


ONE_OF_EACH = [("pressure", "Monolithic"), ("spring", "Staggered"), ("dashpot", "Explicit")]
ONE_OF_EACH += [("fluid", "Explicit"), ("roller", "Explicit"), ("roller", "Monolithic")]
ONE_OF_EACH += CASES[-6:]


@pytest.mark.slow_except("spring-Staggered")
@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind, name", ONE_OF_EACH)
def test_two_ranks_give_the_value_and_the_gradient_of_one(kind, name):
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        reduced, _ = functional(kind, name, bar_mesh(comm=comm))
        results.append([float(reduced.functional), float(reduced.derivative()[0].dat.data_ro[0])])
    assert np.abs(results).min() > 1e-6
    assert results[0] == pytest.approx(results[1], rel=1e-5)


@pytest.mark.slow_except("dashpot-Explicit")
@pytest.mark.parametrize("kind, name", ONE_OF_EACH)
def test_an_adaptive_mesh_gives_the_work_of_a_fine_one(kind, name):
    # The fluid's crack starts among fine cells, and needs room and time to leave them.
    (height, longer), histories = (1, 1.6) if kind == "fluid" else (0.5, 1), []
    for n, adapt in ((8, ff.Adaptive()), (32, None)):
        mesh = fd.RectangleMesh(n, int(n * height), 1, height)
        stepper, until = scheme(kind, name, mesh, length=1 / 16, adapt=adapt)
        histories.append(run(stepper, longer * until))
    assert len(set(histories[0]["nodes"])) > 1 and imbalance(histories[0]) < 1e-7
    assert histories[0]["work"][-1] == pytest.approx(histories[1]["work"][-1], rel=0.1)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind, name", [("roller", "Explicit"), ("growth", "PathFollowing")])
def test_an_adaptive_run_on_two_ranks_resumes(kind, name, shared_tmp_path):
    def go(**options):
        mesh = fd.RectangleMesh(8, 4, 1, 0.5)
        stepper = scheme(kind, name, mesh, length=1 / 16, adapt=ff.Adaptive())
        return ff.run(*stepper, frames=1, progress=False, **options)

    whole = go()
    go(output=shared_tmp_path, stop=lambda h: h.rows > whole.rows // 2)
    resumed = go(output=shared_tmp_path, resume=True)
    for column in ("time", "work", "fracture", "nodes"):
        assert resumed[column] == pytest.approx(whole[column], rel=1e-6), column


@pytest.mark.slow
@pytest.mark.parametrize("kind, name", [*ONE_OF_EACH[:3], ("pumped", "PathFollowing")])
def test_the_general_path_gives_the_same(kind, name, monkeypatch):
    fast = run(*scheme(kind, name, bar_mesh()))
    monkeypatch.setenv("FIREFRAC_GENERAL_PATH", "1")
    assert run(*scheme(kind, name, bar_mesh()))["work"] == pytest.approx(fast["work"], rel=1e-6)


@pytest.mark.slow_except("pushed-PathFollowing")
@pytest.mark.parametrize("kind, name", [("roller", "Monolithic"), ("pushed", "PathFollowing")])
def test_a_fieldsplit_copes_with_a_tool(kind, name, monkeypatch):
    def slope():
        return float(functional(kind, name, bar_mesh())[0].derivative()[0].dat.data_ro[0])

    usual, split = slope(), {"coupled": ff.fieldsplit()}
    monkeypatch.setattr(ff, name, partial(getattr(ff, name), options=split))
    assert slope() == pytest.approx(usual, rel=1e-5)


@pytest.mark.slow
def test_cycles_of_a_roller_are_skipped():
    material = brittle(ff.AT2(1e-3, 0.15, fatigue=ff.Fatigue(1e-2)), viscous=False)
    problem = ff.Problem(bar_mesh(), material, [BOTH, NOTCH, roller(ff.Periodic(0, -0.02), 1)])
    plain, jumped = (run(kind(problem, 0.5), 150.5) for kind in (ff.QuasiStatic, ff.CycleJumps))
    assert jumped["skipped_cycles"].sum() > 50 and imbalance(jumped) < 1e-8
    assert jumped["fracture"][-1] == pytest.approx(plain["fracture"][-1], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind, name", [("roller", "Staggered"), *CASES[-6:-2]])
def test_the_gradient_passes_through_a_remeshing(kind, name):
    mesh = fd.RectangleMesh(8, 4, 1, 0.5)
    assert (
        taylor_rate(*functional(kind, name, mesh, length=1 / 16, adapt=ff.Adaptive(1 / 32))) >= 1.9
    )


@pytest.mark.parametrize("name", ["Staggered", "Explicit"])
def test_what_dashpots_absorb_does_not_heat_the_body(name):
    heat = ff.Heat(1.0, 1.0, reference=1.0, feedback=True)
    material = ff.Material(ff.Isotropic(1.0, 0.2), density=1.0, heat=heat)
    conditions = [ff.Absorbing(1), ff.Traction(2, x=lambda t: 0.1 * ufl.sin(t))]
    history = run(getattr(ff, name)(ff.Problem(bar_mesh(), material, conditions), 0.04), 2.0)
    assert history["dissipated"][-1] > 1e-3 and np.abs(history["heat_gained"]).max() < 1e-12
