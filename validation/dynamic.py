"""The impact test, and the twisting crack."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from measure import DEMOS, broken_points, direction, first_time, imbalance, run_demo, size
from page import Check, Section

import firefrac as ff


def kalthoff_winkler(output: Path, images: Path) -> Section:
    demo = run_demo("kalthoff_winkler", output, images=images)
    history, notch = demo.history, demo.notch
    points = broken_points(output)
    points = points[points[:, 1] > notch[1]]
    reach = np.linalg.norm(points - notch, axis=1).max()
    mean, first = (
        direction(points, notch, reach - 1e-3, reach),
        direction(points, notch, 9e-3, 11e-3),
    )
    start = first_time(history, history["tip y"] > notch[1])
    checks = [
        Check(
            "Mean angle",
            f"{mean:.1f}°",
            "about 70° (experiment), 64° (Li)",
            "63° to 75°",
            63 <= mean <= 75,
        ),
        Check("First angle", f"{first:.1f}°", "73° (Li)"),
        Check("Start", f"{start * 1e6:.1f} µs", "23 to 26 µs"),
    ]
    text = f"""
## Kalthoff-Winkler

`demos/kalthoff_winkler.py` strikes the half plate at 16.5 m/s below a slit: AT1 with
ℓ = {demo.length * 1e3:g} mm, the spectral split, `Explicit`,
{size(demo)}.
The fine zone is a fan that is wider than the references' angles. Outside it the cells grow to
{demo.far / demo.length:.0f}ℓ, so the run says nothing about secondary cracks there.

The angles are those of lines from the slit's tip: the mean one to the end of the crack,
{reach * 1e3:.0f} mm away, and the first one to the crack 10 mm away. The crack has started when a
node above the slit is broken. The reference for that time is the range of three other codes.
That node breaks early, and the crack then creeps until it runs, as the picture shows.

![The crack in the Kalthoff-Winkler test, and its growth](images/kalthoff_winkler.png)
"""
    return Section(checks, text)


def crack_3d(output: Path, images: Path) -> Section:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    demo = [sys.executable, str(DEMOS / "crack_3d.py"), "--output", str(output), "--overwrite"]
    # os.environ lacks the variables that MPI_Init has set, under which mpiexec refuses to start.
    subprocess.run([mpiexec, "-n", "2", *demo], check=True, env=dict(os.environ))
    shutil.copy(output / "crack_3d.png", images)

    results, points = ff.load_results(output), broken_points(output)
    nodes = np.unique(results.frame().points, axis=0)
    near, far = (_slant(points, at) for at in (nodes[:, 0].min(), nodes[:, 0].max()))
    missing = imbalance(results.history)
    checks = [
        Check(
            "Slant at the notch and at the far face",
            f"{near:.0f}° and {far:.0f}°",
            target="at least halved",
            met=abs(far) <= abs(near) / 2,
        ),
        Check("Imbalance / work", f"{missing:.0e}", target="≤ 1e-10", met=missing <= 1e-10),
    ]
    text = f"""
## A twisting crack in 3D

`demos/crack_3d.py` pulls a bar with a slanted notch apart, on two ranks: AT1, the
volumetric-deviatoric split, `Explicit`,
{len(nodes):,} nodes and {results.history.rows - 1:,} steps.
No published number is compared. The case checks that the crack crosses the bar and turns to face
the load, and that the ledger closes in parallel. The slant is that of a line fitted to the broken
nodes of a section.

![The broken cells, and the slant of the crack along the bar](images/crack_3d.png)
"""
    return Section(checks, text)


def _slant(points: np.ndarray, x: float) -> float:
    """The angle in degrees of the crack's trace in a section, or NaN if it has none."""
    _, y, z = points[points[:, 0] == x].T
    return float(np.degrees(np.arctan(np.polyfit(y, z, 1)[0]))) if len(set(y)) > 1 else np.nan
