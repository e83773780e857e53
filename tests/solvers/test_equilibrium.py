"""Every accepted step is a solution where that is hard to tell, by statics and closed forms."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from bodies import brittle, make_all_large, peak, run, scheme_for, torn_bar
from hard_draws import Beam

import firefrac as ff
from firefrac.solvers.alternation import Anderson
from firefrac.solvers.descent import Descent
from firefrac.solvers.inexact import Inexact
from firefrac.solvers.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")

SQUAT = Beam(
    0, "triangle", "QuasiStatic", "AT1", "none", plastic=False, span=2, rows=8, contrast=1e6,
    stiff_part="cap", resolution=2, by_force=False, axis="x", notched=False, adaptive=False,
    crossings=1.0,
)  # fmt: skip


def test_a_large_cracked_cantilever_carries_its_load():
    material = ff.Material(ff.Isotropic(1e5, 0.3), ff.AT1(Gc=1.0, length=0.1), split=ff.Spectral())
    notch, load = ff.Precrack((2.02, 0), (2.02, 0.3)), ff.Traction(2, y=lambda t: t)
    conditions = [ff.Displacement(1, x=0, y=0), load, notch]
    problem = ff.Problem(fd.RectangleMesh(400, 20, 20, 1), material, conditions, plane="stress")
    tip = ff.PointValue("displacement", (20, 0.5), "y")
    history = run(ff.QuasiStatic(problem, dt=0.25), 0.5, force=ff.Reaction(1, "y"), tip=tip)
    assert history["force"] == pytest.approx(-history["time"], abs=1e-6)
    # The notch can only add to the deflection 4 P L³/E of the intact beam.
    assert 1 < history["tip"][-1] / (4 * 0.5 * 20**3 / 1e5) < 1.5


@pytest.mark.parametrize("cells", [10, 250])
@pytest.mark.parametrize("large", [False, True])
def test_damage_keeps_up_on_cells_far_below_its_length(cells, large, monkeypatch):
    """A uniform AT2 bar with Gc = 4 E ℓ has the stress e/(1 + e²/4)² before its peak."""
    if large:
        make_all_large(monkeypatch)
    h = 0.1 / cells
    material = ff.Material(ff.Isotropic(1.0, 0.0), ff.AT2(Gc=0.4, length=0.1))
    pull = ff.Displacement(2, x=lambda t: 200 * h * t)
    grips = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), pull]
    problem = ff.Problem(fd.RectangleMesh(200, 2, 200 * h, 2 * h), material, grips, plane="stress")
    history = run(ff.QuasiStatic(problem, dt=0.02), 0.6, force=ff.Reaction(2, "x"))
    e = history["time"]
    assert history["force"] / (2 * h) == pytest.approx(e / (1 + e**2 / 4) ** 2, rel=1e-4)


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_heavy_stiff_part_hides_no_residual(monkeypatch):
    beam = replace(SQUAT, scheme="Staggered", by_force=True, notched=True, split="Spectral")

    def force(options):
        scheme = ff.Staggered(beam.problem(), beam.dt, options)
        return run(scheme, beam.steps * beam.dt, force=ff.Reaction(1, "x"))["force"]

    exact = force(ff.direct() | {"fast_paths": False})
    make_all_large(monkeypatch)
    assert force(None) == pytest.approx(exact, abs=1e-5 * np.abs(exact).max())


def test_a_stiff_grip_leaves_no_damage_as_the_load_turns_back(monkeypatch):
    """The guess for that step is far off in the grip, which hides that the rest is overstrained."""
    make_all_large(monkeypatch)
    beam = replace(SQUAT, crack="Cohesive", span=20, rows=4, resolution=250)
    history = run(ff.QuasiStatic(beam.problem(), 1.0), 8.0, d=peak)
    assert 0.01 < history["d"][5] == history["d"][-1] < 0.1


@pytest.mark.parallel([1, 2])
def test_the_reaction_of_a_stiff_grip_on_a_slender_beam_is_not_lost_in_rounding():
    beam = replace(SQUAT, crack="none", span=100, axis="y")
    forces = {"root": ff.Reaction(1, "y"), "grip": ff.Reaction(2, "y")}
    history = run(ff.QuasiStatic(beam.problem(), 1.0), 3.0, **forces)
    assert history["grip"][1:] == pytest.approx(-history["root"][1:], rel=1e-5)


@pytest.mark.slow_except("Inexact")
@pytest.mark.parametrize("path", [Descent, Inexact, Predictor])
def test_a_wrong_proposal_is_not_accepted(path, monkeypatch):
    def force():
        problem = torn_bar(brittle(viscous=path is not Descent))
        name = "QuasiStatic" if path is Descent else "Staggered"
        return run(scheme_for(name, problem), 1.5, force=ff.Reaction(2, "x"))["force"]

    exact, calls, predict = force(), [], Predictor.predict
    make_all_large(monkeypatch)

    def slightly_off(self, *given):
        guess, iterations = predict(self, *given)
        calls.append(self)
        return guess + 1e-3 * (self._arrays["x"] - guess), iterations

    if path is Predictor:
        monkeypatch.setattr(path, "predict", slightly_off)
    else:
        monkeypatch.setattr(path, "propose", lambda *_: calls.append(path) or True)
    assert force() == pytest.approx(exact, abs=1e-5 * exact.max())
    assert calls


def test_alternation_ends_in_rounding_errors_but_not_in_larger_ones(monkeypatch):
    """Such errors arise where a body breaks between soft springs, and its halves move far."""
    rng, mix = np.random.default_rng(0), Anderson.next

    def torn(noise):
        def blurred(self, x, step):
            return mix(self, x, step) + noise * x * (1 - x) * rng.uniform(-1, 1, x.shape)

        monkeypatch.setattr(Anderson, "next", blurred)
        problem = torn_bar(brittle(viscous=False))
        return run(ff.QuasiStatic(problem, 1.0, max_cuts=0, max_iterations=400), 2.0)

    exact, blurred = torn(0.0), torn(1e-9)
    assert exact["fracture"][-1] > 1.1 * exact["fracture"][0]
    assert blurred["fracture"] == pytest.approx(exact["fracture"], rel=1e-7)
    assert blurred["alternations"].max() > 100 > exact["alternations"].max()
    with pytest.raises(ff.ConvergenceError, match="alternate minimisation left a residual"):
        torn(1e-6)
