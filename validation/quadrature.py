"""Nodal against Gauss quadrature, on the benchmark's branching case and on finer meshes of it."""

import sys
import warnings
from pathlib import Path

from page import Check, Section

import firefrac as ff

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
import cases  # noqa: E402

#: The factors by which all of the benchmark's cells, and its step, are divided.
REFINEMENTS = (1, 1.5, 2)
RULES = {"nodal": "nodal", "Gauss": 2}

#: The final fracture energy in J/m by scheme, crack model, rule and refinement.
Energies = dict[tuple[str, str, str, float], float]


def case(output: Path, images: Path) -> Section:
    energies: Energies = {}
    for factor in REFINEMENTS:
        mesh = cases.branching_mesh(factor)
        models = [("Explicit", "AT1"), ("Explicit", "AT2")] + [("Staggered", "AT1")] * (factor == 1)
        for name, crack in models:
            nodal = cases.branching(mesh, crack)
            for label, rule in RULES.items():
                problem = ff.Problem(mesh, nodal.material, nodal.conditions, quadrature=rule)
                scheme = getattr(ff, name)(problem, dt=cases.BRANCHING_STEP[name] / factor)
                with warnings.catch_warnings(action="ignore", category=ff.ResultWarning):
                    history = ff.run(scheme, cases.BRANCHING_END, progress=False)
                energies[name, crack, label, factor] = float(history["fracture"][-1])
                kinds = [(w.kind, w.time, w.place) for w in history.warnings]
                print(name, crack, label, factor, history["fracture"][-1], kinds, flush=True)
    return section(energies)


def section(energies: Energies) -> Section:
    return Section([Check("", "")], "")
