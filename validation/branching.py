"""Dynamic branching: the demo, and what the notch, the mesh and the step each do to it."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from measure import BROKEN, broken_points, first_time, run_demo
from page import Check, Section

import firefrac as ff
from firefrac.nearest import search_tree

#: Cells in the length ℓ. The demo as it stands has the last of these.
REFINEMENTS = (2, 3, 4)
#: Each differs from the demo in one respect.
VARIANTS = {
    "As the demo": [],
    "A mesh that is not mirrored": ["--unsymmetric"],
    "Half the step": ["--step", "0.45"],
}
#: The reference times in µs, and the share by which a time may lie outside them.
START, FORK, ALLOWANCE = (10, 11), (31, 33), 0.15


@dataclass(frozen=True)
class Run:
    """Times are in µs, and the top speed is a share of Rayleigh's."""

    start: float
    griffith: float
    branching: float
    speed: float
    #: The farthest that a broken node is from the mirror image of the crack, in mm.
    lopsided: float
    #: Whether a branch has reached the top or the bottom edge.
    leaves: bool
    #: The fracture energy that the run has added, in J/m.
    energy: float
    nodes: int
    steps: int
    warnings: list[str]

    @classmethod
    def of(cls, demo: Any) -> "Run":
        history, folder, notch = demo.history, demo.args.output, demo.notch[1]
        tip, points = history["tip x"], broken_points(folder)
        positions = [np.fmax(tip[0], notch[0]), *_fork(points, demo.length)]
        start, branching, apart = (1e6 * first_time(history, tip > x) for x in positions)
        speed = max(np.nanmax(demo.speed), _branch_speed(folder, notch, apart * 1e-6))
        return cls(
            start=start,
            griffith=1e6 * _griffith_start(demo, demo.glass.crack.Gc),
            branching=branching,
            speed=float(speed / demo.rayleigh),
            lopsided=1e3 * _lopsidedness(points - notch),
            leaves=bool((abs(points[:, 1] - notch[1]) > notch[1] - demo.h / 2).any()),
            energy=float(history["fracture"][-1] - history["fracture"][0]),
            nodes=demo.mesh.num_vertices(),
            steps=history.rows - 1,
            warnings=[warning.kind for warning in history.warnings],
        )


def _near(time: float, reference: tuple[float, float]) -> bool:
    return (1 - ALLOWANCE) * reference[0] <= time <= (1 + ALLOWANCE) * reference[1]


def case(output: Path, images: Path) -> Section:
    run = Run.of(run_demo("branching", output, "--cells", str(REFINEMENTS[-1]), images=images))
    margin = f"±{ALLOWANCE:.0%}"
    checks = [
        Check("Start", f"{run.start:.1f} µs", "10 to 11 µs", margin, _near(run.start, START)),
        Check(
            "Branching",
            f"{run.branching:.1f} µs",
            "31 to 33 µs",
            margin,
            _near(run.branching, FORK),
        ),
        Check("Top speed / Rayleigh", f"{run.speed:.2f}", "< 0.6", "< 0.6", run.speed < 0.6),
        Check("Lopsidedness", f"{run.lopsided:.2f} mm", "0", "≤ ℓ", run.lopsided <= 0.5),
        Check(
            "A branch reaches a loaded edge",
            "yes" if run.leaves else "no",
            "",
            "no",
            not run.leaves,
        ),
    ]
    return Section(checks, _text(run))


def _text(demo: Run) -> str:
    return f"""
## Branching

`demos/branching.py` loads a plate of 100 × 40 mm with a step of 1 MPa: AT1 with ℓ = 0.5 mm, the
spectral split and `Explicit`. The notch is a slit, and the mesh is mirrored
about it. The checked run has cells of ℓ/{REFINEMENTS[-1]} on the path, {demo.nodes:,} nodes and \
{demo.steps:,} steps.
The reference times are those of other codes, with AT1 or cohesive cracks, and the bound on the
speed is Li's. The Rayleigh speed is 2125 m/s.

| Quantity | Method |
|---|---|
| Start | The first node ahead of the notch is broken, that is, it reaches a damage of {BROKEN} |
| Branching | The tip passes the point where the centre lines of the two final branches meet |
| Top speed | The longest distance that the tip of either branch covers in 4 µs |
| Lopsidedness | The farthest that a broken node lies from the mirror image of the crack |

![The branched crack, and the speed of its leading tip](images/branching.png)

The start has a closed form too. A sharp crack under the two plane waves, of total stress σ and
speed c, has K = 2σ √((1 − 2ν) c t/π)/(1 − ν) at a time t after they arrive. That reaches Gc
at {demo.griffith:.1f} µs.
"""


def variants(output: Path, images: Path) -> Section:
    runs = {}
    for cells in reversed(REFINEMENTS):
        for name, options in VARIANTS.items():
            folder = output / f"{cells}{''.join(options)}"
            runs[name, cells] = Run.of(
                run_demo("branching", folder, "--cells", str(cells), *options)
            )
            print(name, cells, runs[name, cells], flush=True)
            shutil.rmtree(folder / "fields")
    return Section([], _text_of_variants(runs))


def _text_of_variants(runs: dict[tuple[str, int], Run]) -> str:
    demo, unmirrored, halved = (runs[name, REFINEMENTS[-1]] for name in VARIANTS)
    rows = "\n".join(
        f"| {name} | ℓ/{cells} | {run.start:.1f} "
        f"| {'none' if np.isnan(run.branching) else f'{run.branching:.1f}'} | {run.speed:.2f} "
        f"| {run.lopsided:.1f} | {run.energy:.3f} | {'yes' if run.leaves else 'no'} |"
        for name in VARIANTS
        for cells in REFINEMENTS
        for run in [runs[name, cells]]
    )
    return f"""
### What the mesh and the step contribute

Each set-up differs from the demo in one respect. The energy is the fracture energy that the run
adds, and the last column says whether a branch reaches a loaded edge.

| Set-up | Cells | Start [µs] | Branching [µs] | Speed | Lopsided [mm] | Energy [J/m] | Edge |
|---|---|---|---|---|---|---|---|
{rows}

- **The mesh's symmetry sets the pattern.** A branch that gets ahead
  shields the other. Without the mirror the finest crack is lopsided by \
{unmirrored.lopsided:.1f} mm, and on the coarsest mesh
  one branch may stop at once, which leaves the other to run faster. Real plates are not symmetric
  either, so trust the times more than the paths of the branches.
- **The step hardly matters.** Half of it moves the start by \
{abs(halved.start - demo.start):.2f} µs, the branching by
  {abs(halved.branching - demo.branching):.1f} µs and the energy by \
{abs(halved.energy / demo.energy - 1):.1%}.
"""


def _lopsidedness(points: np.ndarray) -> float:
    return float(search_tree(points * (1, -1)).query(points)[0].max())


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
