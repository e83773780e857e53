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
            problem = ff.Problem(mesh, nodal.material, nodal.conditions, quadrature=rule)
            history = ff.run(getattr(ff, name)(problem, dt), cases.BRANCHING_END, progress=False)
            early, late = np.interp([EARLY, np.inf], history["time"], history["fracture"]).tolist()
            energies[size, name, crack, label] = early, late
            print((size, name, crack, label), (early, late), flush=True)
    return section(energies)


def section(energies: Energies) -> Section:
    return Section([Check("", "")], "")
