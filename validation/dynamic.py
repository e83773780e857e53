"""The cases with inertia."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from measure import BROKEN, DEMOS, broken_points, direction, first_time, imbalance, run_demo, size
from page import Check, Section

import firefrac as ff


def branching(output: Path, images: Path) -> Section:
    demo = run_demo("branching", output / "slit", images=images)
    control = run_demo("branching", output / "precrack", "--precrack")
    found, other = _Branching.of(demo), _Branching.of(control)
    checks = [
        Check("Start", f"{found.start:.1f} µs", "10 to 11 µs"),
        Check(
            "Branching",
            f"{found.branching:.1f} µs",
            "31 to 33 µs",
            "it branches",
            bool(np.isfinite(found.branching)),
        ),
        Check("Top speed / Rayleigh", f"{found.speed:.2f}", "< 0.6", "< 0.6", found.speed < 0.6),
        Check("Start, from a pre-crack", f"{other.start:.1f} µs", "10 to 11 µs"),
        Check("Branching, from a pre-crack", f"{other.branching:.1f} µs", "31 to 33 µs"),
        Check("Top speed / Rayleigh, from a pre-crack", f"{other.speed:.2f}", "< 0.6"),
    ]
    ff.load_results(control.args.output).plot_field(path=images / "branching_precrack.png")
    toughness = demo.glass.crack.Gc * (1 + 3 * demo.h / (8 * demo.length))
    text = f"""
## Branching

`demos/branching.py` loads a plate of 100 × 40 mm with a step of 1 MPa: AT1 with
ℓ = {demo.length * 1e3:g} mm, the spectral split, `Explicit`,
{size(demo)}.
The notch is a slit. The reference times are those of other codes, with AT1 or cohesive cracks, and
the bound on the speed is Li's. The Rayleigh speed is {demo.rayleigh:.0f} m/s.

| Quantity | Method |
|---|---|
| Start | The first node ahead of the notch reaches a damage of {BROKEN} |
| Branching | The tip passes the point where the centre lines of the two final branches meet |
| Top speed | The longest distance that the tip of either branch covers in 4 µs |

![The branched crack, and the speed of its leading tip](images/branching.png)

**The start is later than the reference**, because a slit has no damage zone at its tip, and forming
one takes more than Gc (see the first peak in surfing). A sharp crack under the two plane waves,
of total stress σ and speed c, has K = 2σ √((1 − 2ν) c t/π)/(1 − ν) at a time t after they arrive.
That reaches the toughness of this mesh at {_griffith_start(demo, toughness) * 1e6:.1f} µs.
A control run with `--precrack`, whose notch is a row of broken cells, starts close to that time.

**The branching is a little later than the reference.** Its time depends on the definition by about
as much: the crack widens for some microseconds before it forks, and the branches are ℓ apart only
at {found.apart:.1f} µs. It is also sensitive to the notch and to the mesh, which is not symmetric.
In the control run one of the first two branches stops at once. That crack forks for good only at
the second peak of its speed, where it **exceeds 0.6 of the Rayleigh speed**. The targets apply to
the slit alone.

![The crack of the control run](images/branching_precrack.png)
"""
    return Section(checks, text)


@dataclass(frozen=True)
class _Branching:
    """Times in µs, and the top speed as a share of Rayleigh's."""

    start: float
    branching: float
    apart: float
    speed: float

    @classmethod
    def of(cls, demo: Any) -> "_Branching":
        history, folder, notch = demo.history, demo.args.output, demo.notch[1]
        tip = history["tip x"]
        positions = [np.fmax(tip[0], notch[0]), *_fork(broken_points(folder), demo.length)]
        start, branching, apart = (1e6 * first_time(history, tip > x) for x in positions)
        speed = max(np.nanmax(demo.speed), _branch_speed(folder, notch, apart * 1e-6))
        return cls(start, branching, apart, speed / demo.rayleigh)


def _griffith_start(demo: Any, toughness: float) -> float:
    """When a sharp, semi-infinite crack between the two step waves reaches a toughness."""
    E, nu, stress = demo.E, demo.nu, 2 * demo.conditions[0].y
    c = np.sqrt(E * (1 - nu) / ((1 + nu) * (1 - 2 * nu) * demo.density))
    K = np.sqrt(E * toughness / (1 - nu**2))
    return demo.notch[1][1] / c + np.pi * (K * (1 - nu) / (2 * stress)) ** 2 / ((1 - 2 * nu) * c)


def _fork(points: np.ndarray, length: float) -> tuple[float, float]:
    """The x at which the centre lines of two branches meet, and that at which they are ℓ apart.

    The lines are fitted to the first stretch of 10ℓ along which every section has such a gap.
    """
    x, y = points.T
    stretch: list[tuple[float, float]] = []
    for at in np.arange(x.min(), x.max(), length / 4):
        section = np.sort(y[abs(x - at) <= length / 2])
        gaps = np.diff(section)
        if gaps.max(initial=0) <= length:
            stretch = []
            continue
        lower, upper = np.split(section, [gaps.argmax() + 1])
        stretch.append((at, upper.mean() - lower.mean()))
        if at - stretch[0][0] >= 10 * length:
            slope, intercept = np.polyfit(*np.transpose(stretch), 1)
            return -intercept / slope, stretch[0][0]
    return np.nan, np.nan


def _branch_speed(output: Path, notch: Any, apart: float) -> float:
    """The top speed of both branches from frame to frame, from the time when they are `apart`.

    The demo follows the leading tip only. Here a tip is the farthest broken node on its side.
    """
    results = ff.load_results(output)
    times = results.times[results.times >= apart]
    tips = np.full((len(times), 2, 2), np.nan)
    for index, frame in enumerate(map(results.frame, times)):
        points = frame.points[frame["damage"] >= BROKEN] - notch
        for side, sign in enumerate((1, -1)):
            ahead = points[(points[:, 0] > 0) & (sign * points[:, 1] >= 0)]
            if len(ahead):
                tips[index, side] = ahead[np.linalg.norm(ahead, axis=1).argmax()]
    distances = np.linalg.norm(np.diff(tips, axis=0), axis=2)
    return float(np.nanmax(distances / np.diff(times)[:, None], initial=0))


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
The fine zone is a fan that is wider than the target on both sides. Outside it the cells grow to
{demo.far / demo.length:.0f}ℓ, so the run says nothing about secondary cracks there.

The angles are those of lines from the slit's tip: the mean one to the end of the crack,
{reach * 1e3:.0f} mm away, and the first one to the crack 10 mm away. The crack has started when a
node above the slit is broken. The reference for that time is the range of three other codes.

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
