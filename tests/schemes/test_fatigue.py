"""Fatigue, periodic conditions and cycle jumps."""

from contextlib import nullcontext
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from bodies import (
    SOLID,
    bar_mesh,
    peak,
    run,
    scalar,
    strained,
    taped,
    taylor_rate,
    torn_bar,
)
from mpi4py import MPI

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("error::firefrac.ResultWarning", "ignore:The mesh cannot")

#: With E = 1 these give w₁ = 3Gc/(8ℓ) = 0.01, and so the critical strain √w₁ = 0.1.
GC, LENGTH, W1 = 0.08 / 3, 1.0, 0.01


def bar(s, cycle=None, crack=ff.AT1, fatigue=None, mesh=None, length=LENGTH, **keywords):
    """Strained from 0 to s times the critical strain in each cycle."""
    crack = crack(GC, length, fatigue=fatigue or ff.Fatigue(W1 / 2), **keywords)
    grips = [
        ff.Displacement(1, x=0),
        ff.Displacement(3, y=0),
        ff.Displacement(2, x=cycle or ff.Periodic(0, 0.1 * s)),
    ]
    material = ff.Material(ff.Isotropic(1.0, 0.3), crack, None)
    return ff.Problem(mesh or fd.UnitSquareMesh(1, 1), material, grips, plane="stress")


def cycles_survived(scheme, most):
    """The whole cycles before the one in which the damage starts."""
    return next(int(s.time - 1e-6) for s in scheme.steps(most) if peak(s) > 1e-9)


@pytest.mark.slow_except("0.5-12")
@pytest.mark.parametrize(("s", "count"), [(0.5, 12), (0.25, 112)])
def test_the_bar_starts_to_damage_after_the_cycles_of_the_closed_form(s, count):
    assert cycles_survived(ff.QuasiStatic(bar(s), dt=1 / 8), 2 * count) == count


@pytest.mark.slow_except("0.25")
@pytest.mark.parametrize("s", [0.5, 0.25, 0.1, 0.0125])
def test_cycle_jumps_find_the_same_start_up_to_a_million_cycles(s):
    count, scheme = (2 / s - 1) / s**2, ff.CycleJumps(bar(s), dt=1 / 8)
    assert cycles_survived(scheme, 2 * count) == pytest.approx(count, rel=0.02)
    assert scheme.state.step < 60


def test_the_damage_and_the_ledger_follow_the_closed_form_when_the_undegraded_energy_counts():
    """Then ᾱ = N s² α_T, and 1 - d = f/s². The fall of f frees ∫ w₁ d df."""
    s, cycles, fatigue = 0.1, 4000, ff.Fatigue(W1 / 2, degraded=False)
    scheme = ff.CycleJumps(bar(s, fatigue=fatigue), dt=0.25, error=0.001)
    history = run(scheme, cycles, d=peak, total=ff.PointValue("fatigue", (0.5, 0.5)))
    f = (2 / (cycles * s**2 + 1)) ** 2
    assert history["total"][-1] == pytest.approx(cycles * s**2 * W1 / 2, rel=1e-6)
    assert history["d"][-1] == pytest.approx(1 - f / s**2, rel=1e-3)
    assert history["fracture"][-1] == pytest.approx(f * W1 * (1 - f / s**2), rel=1e-3)
    freed = W1 * s**2 / 2 * (1 - f / s**2) ** 2
    assert history["dissipated_fatigue"][-1] == pytest.approx(freed, rel=0.05)
    assert abs(history["imbalance"]).max() < 1e-10 * freed
    assert history["skipped_cycles"].sum() > 0.9 * cycles


@pytest.mark.slow_except("VolDev")
@pytest.mark.parametrize("split", ["Spectral", "VolDev"])
def test_a_squeezed_plate_tires_as_the_solid_does(split):
    """With λ = G = 0.4, equal strains -e in the plane thicken it by 2e/3."""
    crack = ff.AT1(GC, LENGTH, fatigue=ff.Fatigue(W1))
    material = ff.Material(SOLID, crack, getattr(ff, split)(embedded=True))
    problem = strained(material, lambda t: -0.01 * t, lambda t: -0.01 * t, plane="stress")
    total = ff.PointValue("fatigue", (0.5, 0.5))(ff.QuasiStatic(problem, 1.0).step())
    squares = (2 / 3) ** 2 if split == "Spectral" else 2 / 3 * (5 / 3) ** 2
    assert total == pytest.approx(0.4 * squares * 0.01**2, rel=1e-6)


@pytest.mark.parametrize(("low", "dt"), [(-1, 1 / 2), (-1, 1 / 6), (-0.5, 1 / 4), (0.5, 1 / 2)])
def test_a_strain_that_changes_its_sign_within_a_step_counts_in_full(low, dt):
    *_, state = ff.QuasiStatic(bar(None, ff.Periodic(0.02 * low, 0.02)), dt=dt).steps(3.5)
    each_cycle = 1 - low * abs(low)
    total = ff.PointValue("fatigue", (0.5, 0.5))(state)
    assert total == pytest.approx(0.02**2 / 2 * (1 + 3 * each_cycle), rel=1e-7)


@pytest.mark.slow
def test_calibrate_finds_the_threshold_from_the_peak_forces():
    def model(mesh, threshold):
        return ff.CycleJumps(
            bar(0.25, fatigue=ff.Fatigue(threshold, degraded=False), mesh=mesh), 0.25
        )

    cycles = np.arange(140, 301, 40)
    f = (2 / (cycles * 0.25**2 + 1)) ** 2
    forces = 0.025 * (f / 0.25**2) ** 2
    data = ff.MeasuredCurve(cycles - 0.5, forces, probe=ff.Reaction(2, "x"), error=2e-4)
    experiment = ff.Experiment(model, fd.UnitSquareMesh(1, 1), data, until=300)
    unknown = {"threshold": ff.Unknown(0.004, 0.001, 0.02)}
    fit = ff.calibrate(experiment, unknown, progress=False)
    assert fit.values["threshold"] == pytest.approx(W1 / 2, rel=0.01)


def test_fatigue_lowers_a_cohesive_strength_by_the_root_of_the_law():
    """With f = 1/(1 + r), for a strength f_t at the strain 0.1: s² = f after 1/s⁴ - 1/s² cycles."""
    fatigue = ff.Fatigue(W1 / 2, law=lambda ratio: 1 / (1 + ratio))
    problem = bar(0.5, crack=ff.Cohesive, fatigue=fatigue, length=LENGTH / 2, strength=0.1)
    assert cycles_survived(ff.QuasiStatic(problem, dt=1 / 8), 30) == 12


def cracking(mesh, threshold=0.006, reach=0.02):
    crack = ff.AT1(Gc=1e-3, length=0.15, fatigue=ff.Fatigue(threshold))
    cycle = ff.Periodic(reach / 2, reach, period=2.0)
    # In the plain model the force falls without plateaus, so that it tells the cycle.
    return torn_bar(ff.Material(SOLID, crack, None), mesh, cycle, corrections=False)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_cycle_jumps_grow_a_crack_resume_and_have_gradients(shared_tmp_path):
    probes = {"force": ff.Reaction(2, "x")}
    every = run(ff.QuasiStatic(cracking(bar_mesh(comm=MPI.COMM_SELF)), dt=1.0), 301, **probes)
    assert every["force"][-1] < 0.9 * every["force"][1]

    def jumps(until, **options):
        scheme = ff.CycleJumps(cracking(bar_mesh()), dt=1.0)
        return ff.run(scheme, until, probes=probes, progress=False, frames=1, **options)

    whole = jumps(301)
    assert whole["skipped_cycles"].sum() > 100
    falling = whole["force"][1:] < 0.95 * whole["force"][1]
    lives = np.interp(-whole["force"][1:][falling], -every["force"][1::2], every["time"][1::2])
    assert whole["time"][1:][falling] == pytest.approx(lives, rel=0.03) and len(lives) > 5
    jumps(whole["time"][-3], output=shared_tmp_path)
    assert jumps(301, output=shared_tmp_path, resume=True)["force"] == pytest.approx(whole["force"])

    def forward(threshold, reach):
        *_, state = ff.CycleJumps(cracking(mesh, threshold, reach), dt=1.0, error=0.05).steps(201)
        return probes["force"](state)

    mesh = bar_mesh()
    controls = [scalar(mesh, 0.006), scalar(mesh, 0.02)]
    functional = taped(forward, controls)
    assert taylor_rate(functional, controls) >= 1.9
    # Far from where the steps were chosen, a replay divides those that have become too long.
    faster = run(ff.QuasiStatic(cracking(bar_mesh(), 0.003), dt=1.0), 201, **probes)["force"][-1]
    assert functional([scalar(mesh, 0.003), controls[1]]) == pytest.approx(faster, rel=0.03)


@pytest.mark.parametrize(("shape", "quarter"), [("sine", 0.5 - 0.5**1.5), ("triangle", 0.25)])
def test_a_periodic_support_starts_from_zero_and_moves_at_its_true_speed(shape, quarter):
    material = ff.Material(SOLID, density=1.0)
    cycle = ff.Periodic(-0.01, lambda t: 0.02 + 0 * t, period=4.0, shape=shape)
    probes = {name: ff.PointValue(name, 2, "x") for name in ("displacement", "velocity")}
    history = run(ff.Staggered(torn_bar(material, pull=cycle, extra=()), dt=0.5), 6.0, **probes)
    rise = np.array([quarter, 0.5, 1 - quarter, 1])
    expected = [0, *0.02 * rise, *0.02 - 0.03 * rise, *0.03 * rise - 0.01]
    assert history["displacement"] == pytest.approx(expected, abs=1e-12)
    speed = np.array([0.02, -0.03, 0.03]) / 2 * (np.pi / 2 if shape == "sine" else 1)
    assert history["velocity"][2::4] == pytest.approx(speed, rel=1e-5)


@pytest.mark.parametrize("dt", [1.0, 0.2])
def test_steps_that_miss_the_peaks_get_a_warning(dt):
    with pytest.warns(ff.ResultWarning, match="turning points.*divides half the period"):
        history = run(ff.QuasiStatic(bar(0.5), dt=dt), 3.0)
    assert [warning.kind for warning in history.warnings] == ["missed peaks"]


@pytest.mark.parametrize(("steps", "kinds"), [(8, ["missed peaks"]), (24, [])])
def test_a_midpoint_scheme_needs_more_steps_for_a_force(steps, kinds):
    load = ff.Traction(4, y=ff.Periodic(0, 1e-3))
    problem = torn_bar(ff.Material(SOLID, density=1.0), pull=0, extra=[load])
    scheme = ff.Staggered(problem, dt=1 / steps)
    with pytest.warns(ff.ResultWarning) if kinds else nullcontext():
        history = run(scheme, 2.0)
    assert [warning.kind for warning in history.warnings] == kinds


def test_what_cannot_be_skipped_is_refused():
    good = bar(0.5)

    def other(*conditions, **parts):
        material = replace(good.material, **parts)
        return ff.Problem(good.mesh, material, [*good.conditions, *conditions])

    field = ff.FieldVariable("c", lambda old, new, dt, test: new.c * test)
    for problem, dt, message in [
        (good, 0.2, "divide half the period"),
        (good, lambda t: 0.5, "a number"),
        (bar(0.5, cycle=lambda t: t), 0.5, "needs ff.Periodic"),
        (bar(0.5, cycle=ff.Periodic(0, lambda t: t)), 0.5, "constant limits"),
        (other(ff.Traction(4, y=ff.Periodic(0, 1, period=2))), 0.5, "one period"),
        (other(ff.Velocity(4, y=1)), 0.5, "does not return"),
        (other(plasticity=ff.Plasticity(deviatoric_yield=1.0)), 0.5, "plastic flow"),
        (other(variables=[field]), 0.5, "FieldVariable"),
        (
            other(variables=[ff.HistoryVariable("t", lambda old, new, dt: new.time)]),
            0.5,
            "the time",
        ),
        (other(crack=ff.AT1(GC, LENGTH)), 0.5, "neither Fatigue"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            ff.CycleJumps(problem, dt)
    for mistake, message in [
        (lambda: ff.CycleJumps(good, 0.5, error=0), "between 0 and 1"),
        (lambda: ff.Periodic(0, 1, period=0), "positive"),
        (lambda: ff.Periodic(0, 1, shape="square"), "triangle"),
        (lambda: ff.Fatigue(-1.0), "threshold must be positive"),
        (lambda: ff.Fatigue(1.0, law=lambda r: (2 / (r + 1)) ** 2), "1 at the ratio 0"),
        (lambda: ff.AT1(GC, LENGTH, fatigue=3.0), "ff.Fatigue"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            mistake()


def cycled_strip(cells, drawn=0.0, threshold=10.0, mesh=None, **options):
    """An edge crack of 10ℓ, with G = Gc/7 at the peak of the force."""
    mesh = mesh or ff.specimens.notched_plate(25, 60, 10 - drawn, size=4, fine=1 / cells, band=2)
    stress = 7**-0.5 / (2.11 * (np.pi * 10) ** 0.5)
    conditions = [
        ff.Traction("top", y=ff.Periodic(stress / 10, stress)),
        ff.Displacement("bottom", y=0),
        ff.Displacement("bottom_right", x=0),
        *([ff.Precrack((10 - drawn, 30), (10, 30))] if drawn else []),
    ]
    material = ff.Material(ff.Isotropic(1.0, 0.3), ff.AT1(1.0, 1.0, fatigue=ff.Fatigue(threshold)))
    return ff.Problem(mesh, material, conditions, plane="stress", **options)


@pytest.mark.slow
@pytest.mark.parametrize("drawn", [0.0, 4.0], ids=["slit", "Precrack"])
def test_a_life_on_coarse_cells_is_that_on_fine_ones(drawn):
    def life(cells, **options):
        problem = cycled_strip(cells, drawn, **options)
        scheme = ff.CycleJumps(problem, dt=0.5, error=0.03, tolerance=1e-4)
        probes, stop = {"tip": ff.CrackTip()}, lambda history: history["tip"][-1] > 13
        return ff.run(scheme, 1e6, probes=probes, stop=stop, progress=False)["time"][-1]

    fine = life(8)
    assert life(2) == pytest.approx(fine, rel=0.1)
    if not drawn:  # a plain pre-crack is longer, which hides its delay
        assert life(2, corrections=False) > 1.5 * fine


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("drawn", [0.0, 4.0], ids=["slit", "Precrack"])
def test_a_tip_tires_alike_on_two_ranks_and_has_gradients(drawn):
    def meshed(comm):
        return ff.specimens.notched_plate(25, 60, 10 - drawn, size=4, fine=0.5, band=2, comm=comm)

    def tired(threshold, mesh):
        *_, state = ff.QuasiStatic(cycled_strip(2, drawn, threshold, mesh), dt=0.5).steps(3.5)
        return fd.assemble(state.fatigue**2 * fd.dx)

    mesh = meshed(MPI.COMM_WORLD)
    assert tired(0.05, mesh) == pytest.approx(tired(0.05, meshed(MPI.COMM_SELF)), rel=1e-4)
    controls = [scalar(mesh, 0.05)]
    assert taylor_rate(taped(lambda value: tired(value, mesh), controls), controls) >= 1.9


def test_a_reversal_does_not_shut_the_crack_on_its_way():
    """Each step has the solution of the last but one, so it needs next to no iteration."""
    history = run(ff.QuasiStatic(cycled_strip(2, drawn=4.0), dt=0.5, tolerance=1e-4), 4)
    assert history["newton_iterations"][5:].max() <= 2
