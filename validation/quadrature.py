"""Nodal against Gauss quadrature, on the benchmark's branching case and on finer meshes of it."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from page import Check, Section

import firefrac as ff

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
import cases  # noqa: E402

RULES = {"nodal": "nodal", "Gauss": 2}
#: The factors by which the benchmark's cells are divided, and the cells in ℓ of a mirrored mesh.
FACTORS, CELLS = (1, 1.5), (2, 3, 4)
#: A time before the crack branches.
EARLY = 30e-6

#: The fracture energy in J/m at that time and at the end, by mesh, scheme, crack model and rule.
Energies = dict[tuple[str, str, str, str], tuple[float, float]]

_TEXT = """
## Nodal and Gauss quadrature

This is the branching plate of the [benchmark](performance.md) in the [plain model](corrections.md),
with the default nodal quadrature and with `quadrature=2` (Gauss).
The figures are fracture energies in J/m, before the crack branches at 30 µs, and at the end.

| Mesh | Model | Nodal against Gauss, 30 µs | Nodal, end | Gauss, end | Nodal against Gauss, end |
|---|---|---|---|---|---|
{rows}

The refined answer is taken as the mean of two straight lines in the cell size, one for each rule,
through the results on the mirrored meshes and on to cells of size zero.

| Model | Limits, nodal and Gauss | Error of nodal at ℓ/4 | Error of Gauss at ℓ/4 |
|---|---|---|---|
{refined}

**Gauss is nearer the refined answer, by a small part of the error that the two share.** That error
comes from the cell size, so finer cells gain more than the dearer rule does.

The large differences on the benchmark's mesh are not errors of either rule. That mesh is not
mirrored, and the runs agree until the crack forks. Then a slight disturbance decides which branch
leads and how long the other grows, and the difference changes from mesh to mesh. Some of those
runs also warn that damage has spread into coarse cells.
"""


def _mirrored(cells: int) -> Any:
    fan = [(0.048, 0.016), (0.08, 0), (0.1, 0), (0.1, 0.04), (0.08, 0.04), (0.048, 0.024)]
    h = cases.GLASS["length"] / cells
    return ff.specimens.notched_plate(
        0.1, 0.04, 0.05, size=4 * h, fine=h, refine=[fan], symmetric=True
    )


def _runs() -> Iterator[tuple[str, Any, str, str, float | None]]:
    """Each run's mesh with its name, its scheme, its crack model and its step."""
    for cells in CELLS:
        mesh = _mirrored(cells)
        yield from ((f"ℓ/{cells}", mesh, "Explicit", crack, None) for crack in ("AT1", "AT2"))
    for factor in FACTORS:
        mesh = cases.branching_mesh(factor)
        for name, crack in (("Explicit", "AT2"), ("Staggered", "AT1")):
            yield f"×{factor:g}", mesh, name, crack, cases.BRANCHING_STEP[name] / factor


def case(output: Path, images: Path) -> Section:
    energies: Energies = {}
    for size, mesh, name, crack, dt in _runs():
        nodal = cases.branching(mesh, crack)
        for label, rule in RULES.items():
            problem = cases.plain(nodal, quadrature=rule)
            history = ff.run(getattr(ff, name)(problem, dt), cases.BRANCHING_END, progress=False)
            early, late = np.interp([EARLY, np.inf], history["time"], history["fracture"]).tolist()
            energies[size, name, crack, label] = early, late
            print((size, name, crack, label), (early, late), flush=True)
    return section(energies)


def section(energies: Energies) -> Section:
    checks, refined = [], []
    for crack in ("AT1", "AT2"):
        table = np.array(
            [[energies[f"ℓ/{n}", "Explicit", crack, rule][1] for rule in RULES] for n in CELLS]
        )
        limits = np.polyfit(1 / np.array(CELLS), table, 1)[1]
        nodal, gauss = table[-1] / limits.mean() - 1
        refined.append(
            f"| {crack} | {limits[0]:.3f}, {limits[1]:.3f} | {nodal:+.1%} | {gauss:+.1%} |"
        )
        apart = np.abs(table[:, 0] / table[:, 1] - 1).max()
        checks.append(Check(f"Nodal against Gauss, {crack}", f"within {apart:.1%}"))
    rows = []
    for size, name, crack in dict.fromkeys(key[:3] for key in energies):
        nodal, gauss = (np.array(energies[size, name, crack, rule]) for rule in RULES)
        early, late = nodal / gauss - 1
        mesh = f"Mirrored, {size}" if "ℓ" in size else f"Benchmark's, refined {size}"
        rows.append(
            f"| {mesh} | `{name}`, {crack} | {early:+.1%} | {nodal[1]:.3f} | {gauss[1]:.3f} "
            f"| {late:+.1%} |"
        )
    return Section(checks, _TEXT.format(rows="\n".join(rows), refined="\n".join(refined)))
