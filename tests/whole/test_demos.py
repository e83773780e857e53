"""Every demo runs with --quick, and shows what its text says."""

import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from bodies import imbalance
from pyadjoint import Tape, set_working_tape

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("error::firefrac.ResultWarning")

ROOT = Path(__file__).resolve().parents[2]
DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("*.py"))


def run_demo(name, folder, monkeypatch):
    options = ["--same-mesh"] * (name == "calibrate_synthetic")  # coarse cells would bias its Gc
    monkeypatch.setattr(sys, "argv", [f"{name}.py", "--quick", "--output", str(folder), *options])
    with set_working_tape(Tape()):
        variables = runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    return SimpleNamespace(**variables)


def broken(folder):
    frame = ff.load_results(folder).frame()
    return frame.points[frame["damage"] > 0.9].T


def adaptive_branching(demo, folder):
    """The crack forks in fine cells, and away from it the plate keeps its first cells."""
    x, y = broken(folder)
    assert np.ptp(y[x > 0.095]) > 6 * demo.length > np.ptp(y[abs(x - 0.055) < 0.002])
    frame = ff.load_results(folder).frame()
    corners = frame.points[frame.cells]
    sizes = np.sqrt(abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))) / demo.length
    assert sizes[frame["damage"][frame.cells].max(axis=1) > 0.15].max() < 0.5001
    first, far = demo.mesh.coordinates.dat.data_ro, frame.points[frame.points[:, 0] < 0.01]
    assert set(map(tuple, far)) == set(map(tuple, first[first[:, 0] < 0.01])) and len(far) > 10
    assert imbalance(demo.history) < 1e-10


def beam_on_rollers(demo, folder):
    """The gauge keeps the time, and the upper roller does all the work."""
    history = demo.history
    assert history["opening"] == pytest.approx(history["time"]) and history.stopped == "condition"
    work = np.trapezoid(history["load"], history["load_factor"])
    assert history["work"][-1] == pytest.approx(work) and 0.8 < work / (0.09 * 25 * 50) < 1.3


def branching(demo, folder):
    """One crack leaves the notch, and two reach the far edge, well below the Rayleigh speed."""
    x, y = broken(folder)
    assert np.ptp(y[abs(x - 0.055) < 0.002]) < 2 * demo.length
    ends = y[x > 0.099] - 0.02
    assert ends.min() < -0.005 and ends.max() > 0.005 and abs(ends).min() > 0.005
    assert 0.3 < np.nanmax(demo.speed) / demo.rayleigh < 0.7


def calibrate_beam(demo, folder):
    assert demo.inside > 0.9
    assert demo.fit.values == pytest.approx({"E": 35e3, "Gc": 0.09, "strength": 3.3}, rel=0.05)


def calibrate_synthetic(demo, folder):
    assert demo.fit.values == pytest.approx(demo.truth, rel=0.05)


def compare_schemes(demo, folder):
    """Monolithic loses and Explicit gains, both less with a shorter step, and all come closer."""
    lost, fracture = (
        {key: history[column][-1] for key, history in demo.histories.items()}
        for column in ("numerical", "fracture")
    )
    long, short = demo.steps
    assert lost["Monolithic", long] > lost["Monolithic", short] > 0
    assert lost["Explicit", long] < lost["Explicit", short] < 0
    assert abs(lost["Staggered", long]) < 0.01 * lost["Monolithic", short]
    spreads = [np.ptp([v for (_, dt), v in fracture.items() if dt == step]) for step in demo.steps]
    assert spreads[1] < spreads[0]


def crack_3d(demo, folder):
    assert demo.history["front"][-1] == pytest.approx(demo.width)
    if demo.mesh.comm.rank == 0:
        assert demo.slants[0] == pytest.approx(30, abs=3) and abs(demo.slants[-1]) < 15


def ductile_fracture(demo, folder):
    """It follows the flow curve, thins in a neck, and tears near Hill's angle."""
    even = (demo.strain > 0.01) & (demo.strain < 0.07)
    plastic = demo.strain[even] - demo.stress[even] / 70e3
    assert demo.stress[even] == pytest.approx(350 - 100 * np.exp(-25 * plastic), rel=0.02)
    assert demo.thinning.max() > 2 * np.median(demo.thinning)
    assert demo.stress[-1] < 0.2 * demo.stress.max() and demo.angle == pytest.approx(54.7, abs=7)
    assert imbalance(demo.history) < 1e-4


def fatigue(demo, folder):
    """The crack runs straight and ever faster, by a power of ΔK, and most cycles are skipped."""
    assert [warning.kind for warning in demo.history.warnings] == ["collapse"]
    assert abs(broken(folder)[1]).max() < demo.length
    assert len(demo.rates) >= 3 and (np.diff(demo.rates) > 0).all()
    assert demo.rates == pytest.approx(np.exp(demo.offset) * demo.ranges**demo.exponent, rel=0.2)
    assert demo.history["skipped_cycles"].sum() > 0.95 * demo.life


def finite_strain_tearing(demo, folder):
    """The notch has blunted at the peak of the force, and then runs through."""
    frame = ff.load_results(folder).frame(demo.peak)
    mouth = frame["displacement"][np.linalg.norm(frame.points - (0, 0.25), axis=1) < 1e-9, 1]
    assert np.ptp(mouth) > 0.25 * 0.5  # of the height
    assert broken(folder)[0].max() == pytest.approx(1.2)
    assert abs(demo.history["force"][-1]) < 0.3 * demo.history["force"].max()
    assert imbalance(demo.history) <= 1e-10


def fracture_modes(demo, folder):
    took = {key: h["fracture"][-1] + h["dissipated"][-1] for key, h in demo.histories.items()}
    plain, sensitive = (took[kind, "II"] / took[kind, "I"] for kind in demo.thresholds)
    assert plain == pytest.approx(1, abs=0.15) and sensitive > 1.1 * plain


def healing(demo, folder):
    force, length = demo.history["force"], demo.history["crack length"]
    assert length[demo.first].max() > 0.5 and length[np.isclose(demo.history["time"], 10)] < 0.01
    assert force[~demo.first].max() == pytest.approx(force[demo.first].max(), rel=0.01)


def history_variable(demo, folder):
    """The grip does no more work after the first step, and yet the crack goes on."""
    history = demo.history
    assert np.ptp(history["work"][1:]) < 1e-12 and imbalance(history) < 1e-9
    assert history["tip"][1] < 0.5 and history["tip"][-1] > 0.6 and len(set(history["tip"])) > 5
    assert history["dissipated_rust"][-1] > 0


def hydrogen(demo, folder):
    """Loaded fast, the peak goes with the root of the toughness. Loaded slowly, it is lower."""
    shares = np.array(list(demo.peaks.values())) / demo.peaks[0, demo.fast]
    assert shares[1:4] == pytest.approx([0.757, 0.519, 0.444], rel=0.01)
    assert shares[5] < shares[4] <= shares[1] and shares[5] < 0.98 * shares[1]


def kalthoff_winkler(demo, folder):
    assert np.degrees(np.arctan2(demo.y[-1], demo.x[-1])) == pytest.approx(70, abs=7)
    assert np.hypot(demo.x[-1], demo.y[-1]) > 0.05


def locate_inclusion(demo, folder):
    assert np.linalg.norm(np.subtract(demo.middle, demo.centre)) < demo.radius / 2
    assert demo.lowest < 0.75 * demo.toughness


def notched_shear(demo, folder):
    x, y = broken(folder)
    assert y.max() < 0.5 + 2 * demo.length and y.min() < 0.05
    assert x[y.argmin()] > 0.7


def notched_tension(demo, folder):
    history, (x, y) = demo.history, broken(folder)
    assert x.max() == pytest.approx(1) and abs(y - 0.5).max() < demo.length
    assert history["force"][-1] < 0.05 * history["force"].max()
    assert history["jump"][-1] > 0.05 * history["work"][-1]
    path = demo.path
    assert np.diff(path["load_factor"]).min() < 0
    assert abs(path["numerical"][-1]) < 0.01 * path["work"][-1]
    assert history["force"].max() == pytest.approx(path["force"].max(), rel=0.005)


def notched_round_bar(demo, folder):
    """The grip goes back."""
    elongation, top = demo.history["load_factor"], demo.history["force"].argmax()
    assert (np.diff(elongation[top + 1 :]) < 0).all() and demo.history.stopped == "condition"
    assert abs(broken(folder)[1]).max() < demo.length
    assert (abs(demo.force / demo.handbook - 1) < 2 * demo.length / demo.ligament).all()


def pressurised_crack(demo, folder):
    assert demo.error < 0.05 and demo.slope == pytest.approx(-1 / 3, rel=0.05)
    assert np.ptp(broken(folder)[0]) > 4 and demo.pressure.argmax() > 0


def own_model(demo, folder):
    """The matrix has cracked, and the gradient is that of differences."""
    assert broken(folder).shape[1] >= 8 and imbalance(demo.history) <= 1e-10
    assert demo.slope == pytest.approx((demo.above - demo.below) / 2e-7, rel=1e-3)


def rupture_and_wave(demo, folder):
    """Nothing but the steady stretching moves until the crack starts, and then a wave leaves."""
    history = demo.history
    early = history["kinetic"][history["time"] < demo.start / 2]
    assert early == pytest.approx(history["kinetic"][0], rel=0.05)
    assert history["kinetic"].max() > 5 * history["kinetic"][0]
    assert np.nanmax(history["tip"]) == pytest.approx(0.01) and imbalance(history) <= 1e-10


def surfing(demo, folder):
    history = {name: column[demo.steady] for name, column in demo.history.items()}
    assert history["J"].mean() == pytest.approx(demo.Gc, rel=0.07)  # the plain model has 1.23
    assert np.polyfit(history["time"], history["tip"], 1)[0] == pytest.approx(1, abs=0.1)


def thermal_shock(demo, folder):
    """Many cracks start at the surface, and fewer go deep."""
    frame = ff.load_results(folder).frame()
    x, y = frame.points[frame["damage"] > 0.6].T / demo.length

    def count(depth):
        across = np.sort(x[abs(y + depth) < 0.5])
        return len(across) and 1 + np.count_nonzero(np.diff(across) > 2)

    assert count(1) > count(6) > 0 and 4 < demo.spacing < 8


def warm_wake(demo, folder):
    """The steel is warm beside the crack, and cooled where it is only stretched."""
    warmth, hurt = demo.frame["temperature"] - demo.room, demo.frame["damage"] > 0.5
    assert warmth[hurt].mean() > 1 and warmth[~hurt].min() < -0.1
    assert broken(folder)[0].max() > 0.011 and demo.error < 1e-10


@pytest.mark.slow_except("adaptive_branching", "notched_shear", "own_model", "surfing", "warm_wake")
@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path, monkeypatch):
    demo = run_demo(name, tmp_path / name, monkeypatch)
    globals()[name](demo, tmp_path / name)
    assert list((tmp_path / name).glob("*.png"))


@pytest.mark.parallel(2)
def test_the_3d_demo_in_parallel(shared_tmp_path, monkeypatch):
    folder = shared_tmp_path / "crack"
    crack_3d(run_demo("crack_3d", folder, monkeypatch), folder)


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    page = (ROOT / "docs" / "tutorial.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), variables)
    slow, fast = variables["slow"], variables["fast"]
    assert np.diff(slow["jump"]).max() > 0.5 * slow["jump"][-1] > 0
    assert fast["fracture"][-1] > 2.7 * 5
    assert 0 < variables["state"].time < 1e-5
    assert (tmp_path / "stress.png").exists()


def test_the_readme_example_is_short():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert 5 < len(example.splitlines()) <= 20
