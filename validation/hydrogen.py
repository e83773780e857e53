"""Hydrogen: the strength of a charged plate, and the concentration around a loaded hole."""

from pathlib import Path

import firedrake as fd
import numpy as np
from measure import run_demo
from page import Check, Section

import firefrac as ff

DRIFT, NU, PULL, FAR = 2000 / (8314 * 300), 0.3, 500.0, 60


def _at_rest(cells: int) -> float:
    """The largest relative error of the concentration in a sealed plate with a hole of radius 1."""
    mesh = fd.RectangleMesh(3 * cells, cells, np.log(FAR), np.pi / 2)
    points = mesh.coordinates.dat.data
    radius, angle = np.exp(points[:, 0]), points[:, 1].copy()
    points[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    iron = ff.Material(ff.Isotropic(210e3, NU), diffusant=ff.Diffusant(0.0127, drift=DRIFT))
    pull = ff.Traction(2, y=PULL * fd.SpatialCoordinate(mesh)[1] / FAR)
    conditions = [ff.Displacement(3, y=0), ff.Displacement(4, x=0), pull]
    problem = ff.Problem(mesh, iron, conditions, initial_concentration=1.0, prestress=True)
    *_, state = ff.QuasiStatic(problem, dt=lambda t: max(t, 100.0)).steps(1e8)
    exact = np.exp(DRIFT * (1 + NU) / 3 * PULL * 2 * np.cos(2 * angle) / radius**2)
    return float(abs(state.concentration.dat.data_ro / exact - 1).max())


def case(output: Path, images: Path) -> Section:
    demo = run_demo("hydrogen", output, images=images)
    shares = {case: peak / demo.peaks[0, demo.fast] for case, peak in demo.peaks.items()}
    checks = []
    for ppm in (0.1, 0.5, 1.0):
        atoms, share = 5.5e-5 * ppm, shares[ppm, demo.fast]
        exact = np.sqrt(1 - 0.89 * atoms / (atoms + np.exp(-30e3 / (8.314 * 300))))
        quantity, met = f"Share of the peak at {ppm:g} ppm", abs(share / exact - 1) <= 0.01
        checks.append(Check(quantity, f"{share:.3f}", f"{exact:.3f}", "±1%", met))
    errors = [_at_rest(cells) for cells in (20, 40, 80, 160)]
    found = ", ".join(f"{error:.1%}" for error in errors)
    checks.append(
        Check("Error of the concentration at rest", found, "0", "≤ 1%", errors[-1] <= 0.01)
    )
    slow = " and ".join(
        f"{share:.3f} at {speed:g} mm/s"
        for (_, speed), share in shares.items()
        if speed < demo.fast
    )
    text = f"""
## Hydrogen

`demos/hydrogen.py` pulls the notched square, charged evenly and sealed: AT2 with
ℓ = {demo.length} mm and {demo.mesh.num_vertices():,} nodes. Under a fast load the hydrogen stays
where it is, so the peak force falls with the root of the toughness. Under a slow one it gathers at
the notch: with 0.1 ppm the share is {slow}.

![The forces, and the hydrogen at the notch](images/hydrogen.png)

Under a held load the concentration comes to rest at a multiple of exp(Vσ_H/RT). The case is a plate
with a hole under {PULL:g} MPa, in plane strain, against Kirsch's stress. The errors are the largest
at any node, with 20, 40, 80 and 160 cells along a quarter of the hole.
"""
    return Section(checks, text)
