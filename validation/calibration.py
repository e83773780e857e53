"""The three calibration demos at full size, as a section of the validation page."""

import os
import runpy
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from page import Check, Section

import firefrac  # noqa: F401 (PETSc must start before sys.argv holds a demo's options)

ROOT = Path(__file__).resolve().parents[1]
BEAM_DATA = ROOT.parent / "shared" / "data" / "curves" / "gregoire2013_half_notched.csv"
UNITS = {"E": ("E [GPa]", 1e-3), "Gc": ("Gc [J/m²]", 1e3), "strength": ("Strength [MPa]", 1)}
CREDIT = (
    "The beams were measured by Grégoire, Rojas-Solano and Pijaudier-Cabot (2013). The band is "
    "`examples/data/half_notched_beam.csv` of [pypd](https://github.com/mark-hobbs/pypd) (MIT "
    "licence), and is not distributed with firefrac."
)


def case(output: Path, images: Path) -> Section:
    parts = [part(output, images) for part in (_synthetic, _inclusion, _beam)]
    text = "\n".join(["## Calibration\n", *(part.text for part in parts)])
    return Section([check for part in parts for check in part.checks], text)


def _demo(name: str, folder: Path, *options: str) -> dict[str, Any]:
    """Run a demo, and return its variables."""
    script, before = str(ROOT / "demos" / f"{name}.py"), sys.argv
    sys.argv = [script, "--output", str(folder), "--overwrite", *options]
    try:
        return runpy.run_path(script, run_name="__main__")
    finally:
        sys.argv = before


def _value(fit: Any, name: str) -> str:
    factor = UNITS[name][1]
    return f"{factor * fit.values[name]:.4g} ± {factor * fit.errors[name]:.2g}"


def _ending(fit: Any) -> str:
    return f'stopped as "{fit.stopped}" after {len(fit.history)} runs'


def _synthetic(output: Path, images: Path) -> Section:
    demo = _demo("calibrate_synthetic", output / "calibrate_synthetic")
    control = _demo("calibrate_synthetic", output / "calibrate_same_mesh", "--same-mesh")["fit"]
    shutil.copyfile(output / "calibrate_synthetic" / "fit.png", images / "calibrate_synthetic.png")
    fit, truth = demo["fit"], demo["truth"]
    misses = {name: fit.values[name] / truth[name] - 1 for name in truth}
    rows = "\n".join(
        f"| {label} | {factor * truth[name]:g} | {factor * demo['unknowns'][name].start:g} "
        f"| {_value(fit, name)} | {misses[name]:+.1%} "
        f"| {control.values[name] / truth[name] - 1:+.2%} |"
        for name, (label, factor) in UNITS.items()
    )
    text = f"""### Known parameters

`demos/calibrate_synthetic.py` fits a notched plate with a cohesive crack to a force curve and one
frame of displacements. Both have noise of 1% of their largest value. The cells are
ℓ/{demo["length"] / demo["cell"]:.0f} in the fit and \
ℓ/{demo["length"] / demo["cell"] * demo["refinement"]:.0f} for the data, with equal load steps.
The last column repeats the fit with data from the fitted mesh (`--same-mesh`), which leaves the
noise and removes the mesh bias.

| Parameter | True | Start | Fitted | Off by | Same mesh |
|---|---|---|---|---|---|
{rows}

The fit {_ending(fit)}, with a misfit of {fit.misfit:.2f} times the noise.

![The fitted force and displacements against the data](images/calibrate_synthetic.png)
"""
    worst = max(map(abs, misses.values()))
    check = Check("Largest error of a parameter", f"{worst:.1%}", "0", "≤ 5%", worst <= 0.05)
    return Section([check], text)


def _inclusion(output: Path, images: Path) -> Section:
    demo = _demo("locate_inclusion", output / "locate_inclusion")
    shutil.copyfile(output / "locate_inclusion" / "fit.png", images / "locate_inclusion.png")
    fit, (x, y) = demo["fit"], demo["middle"]
    text = f"""### A weak inclusion

`demos/locate_inclusion.py` fits the toughness at {demo["Gc"].function_space().dim()} nodes of a \
2 × 1 plate, from a uniform start and
with total variation. The data are {len(demo["times"])} frames of a stress pulse at \
{len(demo["points"])} points, with 1% noise, from
cells of half the size. The inclusion is taken to be where the toughness has lost over half as much
as at its lowest.

| | Centre | Radius | Lowest toughness |
|---|---|---|---|
| True | {demo["centre"]} | {demo["radius"]} | {demo["share"]:.0%} |
| Found | ({x:.3f}, {y:.3f}) | {np.sqrt(demo["area"] / np.pi):.3f} \
| {demo["lowest"] / demo["toughness"]:.0%} |

The fit {_ending(fit)}, with a misfit of {fit.misfit:.2f} times the noise.

![The fitted displacements against the data, and the fitted toughness](images/locate_inclusion.png)
"""
    return Section([], text)


def _beam(output: Path, images: Path) -> Section:
    given = os.environ.get("FIREFRAC_BEAM_DATA")
    if not given and not BEAM_DATA.is_file():
        text = f"""### A measured concrete beam

This case was not run, because the measurements were not found. Set `FIREFRAC_BEAM_DATA` to their
path. {CREDIT}
"""
        return Section([], text)
    demo = _demo("calibrate_beam", output / "calibrate_beam", "--data", given or str(BEAM_DATA))
    fit, x, position = demo["fit"], demo["x"], demo["position"]
    _draw_position(x, position, images / "calibrate_beam.png")
    rows = "\n".join(
        f"| {label} | {factor * demo['unknowns'][name].start:g} | {_value(fit, name)} |"
        for name, (label, factor) in UNITS.items()
    )
    outside = x[np.abs(position) > 1]
    where = (
        f"It is outside only below an opening of {outside.max():.3f} mm." if len(outside) else ""
    )
    text = f"""### A measured concrete beam

`demos/calibrate_beam.py --data FILE` fits a half-notched beam of 175 × 50 × 50 mm to the middle of
the measured band of load against crack-mouth opening. The model has Cornelissen softening, the
spectral split, plane stress, ℓ = {demo["length"]:g} mm, cells of {demo["fine"]:g} mm on the \
crack's path and {demo["steps"]} load steps.
ν = 0.2 and a notch width of 2 mm are assumed. The standard errors take the band's half width as
the error of a load.

| Parameter | Start | Fitted |
|---|---|---|
{rows}

The fit {_ending(fit)}. Its peak load is {fit.comparisons[0].simulated[1].max():.0f} N, against a \
measured {demo["lowest"].max():.0f} to {demo["highest"].max():.0f} N.
The curve is inside the band over {demo["inside"]:.1%} of the openings up to {x.max():.2f} mm.
{where}

![The position of the fitted load within the measured band](images/calibrate_beam.png)

{CREDIT}
"""
    inside = demo["inside"]
    check = Check("Beam's curve inside the band", f"{inside:.1%}", "", "≥ 90%", inside >= 0.9)
    return Section([check], text)


def _draw_position(x: np.ndarray, position: np.ndarray, path: Path) -> None:
    """The band's own curves may not be distributed, so it is drawn as the strip from -1 to 1."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.add_subplot()
    axes.axhspan(-1, 1, color="0.88", label="measured band")
    axes.plot(x, position, color="C3", label="fitted load")
    axes.set(xlabel="crack-mouth opening [mm]", ylabel="half widths from the middle")
    axes.legend()
    figure.savefig(path, dpi=130)
