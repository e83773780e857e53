"""Run a demo, and take the measurements that several cases share."""

import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import firefrac as ff

DEMOS = Path(__file__).resolve().parents[1] / "demos"
#: A node with this much damage is broken, as it is for `ff.CrackTip`.
BROKEN = 0.9


def run_demo(name: str, output: Path, *options: str, images: Path | None = None) -> Any:
    """Run a demo at full size, copy its picture to `images`, and return its variables."""
    script, before = str(DEMOS / f"{name}.py"), sys.argv
    sys.argv = [script, "--output", str(output), "--overwrite", *options]
    try:
        variables = runpy.run_path(script, run_name="__main__")
    finally:
        sys.argv = before
    if images:
        shutil.copy(output / f"{name}.png", images)
    return SimpleNamespace(**variables)


def broken_points(output: Path) -> np.ndarray:
    """The positions of the nodes that are broken at the end of a run."""
    frame = ff.load_results(output).frame()
    return np.unique(frame.points[frame["damage"] >= BROKEN], axis=0)


def first_time(history: ff.History, reached: np.ndarray) -> float:
    """The time of the first row that is marked, or NaN."""
    return float(history["time"][reached.argmax()]) if reached.any() else np.nan


def direction(points: np.ndarray, origin: Any, near: float, far: float) -> float:
    """The angle in degrees from `origin` to the mean of the points between two distances."""
    offsets = points - origin
    distances = np.linalg.norm(offsets, axis=1)
    x, y = offsets[(near <= distances) & (distances <= far)].mean(axis=0)
    return float(np.degrees(np.arctan2(y, x)))


def imbalance(history: ff.History) -> float:
    """The ledger's largest imbalance, as a share of the largest work."""
    return float(abs(history["imbalance"]).max() / abs(history["work"]).max())


def size(demo: Any) -> str:
    """The resolution of a run, in words."""
    nodes, steps = demo.mesh.num_vertices(), len(demo.history["time"]) - 1
    return f"cells of ℓ/{demo.length / demo.h:.0f} on the path, {nodes:,} nodes and {steps:,} steps"
