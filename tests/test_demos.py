"""Every demo runs with --quick."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pyadjoint import Tape, set_working_tape

import firefrac as ff

ROOT = Path(__file__).resolve().parents[1]
DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("*.py"))
#: Demos whose staggered run must show a growing crack, and the folder of that run.
GROWING = {"ductile_fracture": "ductile", "finite_strain_tearing": ".", "own_model": "."}


def run_demo(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [f"{name}.py", "--quick", "--output", str(folder)])
    with set_working_tape(Tape()):
        variables = runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    return variables


@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path, monkeypatch):
    variables = run_demo(name, tmp_path / name, monkeypatch)
    pictures = [plt.imread(path) for path in tmp_path.rglob("*.png")]
    assert pictures and all(np.ptp(picture) > 0 for picture in pictures)
    if name in GROWING:
        results = ff.load_results(tmp_path / name / GROWING[name])
        assert (results.frame()["damage"] > 0.95).sum() >= 8
        history = results.history
        assert np.abs(history["imbalance"]).max() <= 1e-10 * history["work"].max()
    if name == "own_model":
        difference = (variables["above"] - variables["below"]) / 2e-7
        assert variables["slope"] == pytest.approx(difference, rel=1e-3)


@pytest.mark.parallel(2)
def test_the_3d_demo_in_parallel(shared_tmp_path, monkeypatch):
    run_demo("crack_3d", shared_tmp_path / "crack", monkeypatch)
    fracture = ff.load_results(shared_tmp_path / "crack").history["fracture"]
    assert fracture[-1] > fracture[0]


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    page = (ROOT / "docs" / "tutorial.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), variables)
    slow, fast = variables["slow"], variables["fast"]
    assert np.count_nonzero(np.diff(slow["jump"])) == 1
    assert fast["fracture"][-1] > 2.7 * 5
    assert 0 < variables["state"].time < 1e-5
    assert (tmp_path / "stress.png").exists()


def test_the_readme_example_is_short():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert 5 < len(example.splitlines()) <= 20
