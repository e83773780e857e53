"""The stress at which damage starts, and the toughness of a crack with directions."""

from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl
from matplotlib.figure import Figure
from page import Check, Section
from scipy.optimize import nnls

import firefrac as ff

NU, STRENGTH, RATIO, GAMMA = 0.3, 0.01, 10.0, 2.0
LAME, SHEAR = NU / ((1 + NU) * (1 - 2 * NU)), 1 / (2 * (1 + NU))
HOOKE = LAME + 2 * SHEAR * np.eye(3)
LOADS = {
    "tension": [[1, 0], [0, 0]],
    "compression": [[-1, 0], [0, 0]],
    "shear": [[0, 1], [1, 0]],
    "biaxial tension": [[1, 0], [0, 1]],
}


def _star_convex(stresses: np.ndarray) -> float:
    mean = stresses.mean()
    volume = mean**2 / (LAME + 2 * SHEAR / 3) * (1 if mean > 0 else -GAMMA)
    return np.sqrt(max(volume + ((stresses - mean) ** 2).sum() / (2 * SHEAR), 0))


def _no_tension(stresses: np.ndarray) -> float:
    root = np.linalg.cholesky(HOOKE).T
    opening = nnls(root, root @ np.linalg.solve(HOOKE, stresses))[0]
    return float(np.linalg.norm(root @ opening))


def _drucker_prager(stresses: np.ndarray) -> float:
    von_mises = np.sqrt(1.5 * ((stresses - stresses.mean()) ** 2).sum())
    return ((RATIO - 1) * stresses.sum() + (RATIO + 1) * von_mises) / (2 * RATIO)


def _material(criterion: Callable | None = None, split: Callable | None = None) -> ff.Material:
    """With E = 1, and the same `STRENGTH` without a split."""
    cohesive = ff.Cohesive(1e-3, 2.0, STRENGTH, criterion=criterion)
    crack = cohesive if criterion else ff.AT1(16 / 3 * STRENGTH**2, 2.0)
    return ff.Material(ff.Isotropic(1.0, NU), crack, split)


#: Each material, and the equivalent stress of three principal ones.
MODELS = {
    "`Rankine`": (_material(ff.Rankine()), np.max),
    "`DruckerPrager`": (_material(ff.DruckerPrager(RATIO * STRENGTH)), _drucker_prager),
    "`StarConvex`": (_material(split=ff.StarConvex(GAMMA, embedded=True)), _star_convex),
    "`NoTension`": (_material(split=ff.NoTension(embedded=True)), _no_tension),
}


def _error(material: ff.Material, equivalent: Callable, plane: str | None, load: list) -> float:
    """A body's boundary follows Hooke's strain of the load, in steps of 0.1% of its strength."""
    stress = np.pad(np.array(load, dtype=float), (0, 1))
    stress[2, 2] = NU * stress.trace() * (plane == "strain")
    measure = equivalent(np.linalg.eigvalsh(stress))
    never, n = measure < 1e-7, 2 if plane else 3
    stress *= STRENGTH / (0.05 if never else measure)
    strain = fd.Constant(((1 + NU) * stress - NU * stress.trace() * np.eye(3))[:n, :n])
    mesh = fd.UnitSquareMesh(2, 2) if plane else fd.UnitCubeMesh(1, 1, 1)
    moves = [lambda t, u=u: t * u for u in strain * fd.SpatialCoordinate(mesh)]
    grip = ff.Displacement("on_boundary", *moves)
    problem = ff.Problem(mesh, material, [grip], plane=plane or "strain")
    for state in ff.QuasiStatic(problem, lambda t: 1e-3 if t else 0.9895).steps(1.01):
        if state.damage.dat.data_ro.max() > 0:
            return np.inf if never else abs(state.time - 1)
    return 0.0 if never else np.inf


def onsets(output: Path, images: Path) -> Section:
    checks, axes = [], Figure(figsize=(5.5, 5), layout="constrained").add_subplot()
    for name, (material, equivalent) in MODELS.items():
        cases = [(plane, load) for plane in ("stress", "strain", None) for load in LOADS.values()]
        worst = max(_error(material, equivalent, *case) for case in cases)
        checks.append(Check(f"Onset under {name}", f"within {worst:.2%}", "", "0.5%", worst < 5e-3))
        ff.strength_envelope(material).plot(axes=axes, label=name.strip("`"))
    axes.set(xlim=(-12 * STRENGTH, 2 * STRENGTH), ylim=(-12 * STRENGTH, 2 * STRENGTH))
    axes.figure.savefig(images / "envelopes.png", dpi=90)
    text = f"""
## Strength surfaces

A uniform body is strained, in steps of 0.1%, until it takes damage. The loads are tension,
compression, shear and equal biaxial tension, each in plane stress, plane strain and 3D. The
references are the models' formulas in the principal stresses, with ν = {NU}, f_c = {RATIO:g} f_t
and γ = {GAMMA:g}. Where those give no strength, 20 times the tensile one must do no damage.

![The four envelopes in plane stress, for a strength of {STRENGTH}](images/envelopes.png)
"""
    return Section(checks, text)


def _toughness(matrix: np.ndarray, angle: float) -> float:
    """The work that tears a long bar whose axis has this angle, for each area. Gc and ℓ are 1."""
    axis, cells = np.array([np.cos(angle), np.sin(angle)]), 16
    # The sides lie along A times the axis. A crack then meets them as it would go on without them.
    side = matrix @ axis / (axis @ matrix @ axis)
    mesh = fd.RectangleMesh(16 * cells, 2, 16, 2 / cells, quadrilateral=True)
    points = mesh.coordinates.dat.data
    points[:] = np.outer(points[:, 0], side) + np.outer(points[:, 1], [-axis[1], axis[0]])
    along = ufl.dot(fd.SpatialCoordinate(mesh), fd.Constant(axis))
    flaw = 1 - 0.01 * ufl.exp(-((along - 8) ** 2))
    crack = ff.Cohesive(1.0, 1.0, 0.1 * flaw, anisotropy=fd.Constant(matrix))
    pull = ff.Displacement(2, *(lambda t, a=a: a * t for a in side))
    material = ff.Material(ff.Isotropic(1.0, 0.0), crack)
    problem = ff.Problem(mesh, material, [ff.Displacement(1, x=0, y=0), pull], plane="stress")
    history = ff.run(ff.QuasiStatic(problem, 0.2, tolerance=1e-6), 50.0, progress=False)
    return float(history["work"][-1] / (2 / cells))


def anisotropy(output: Path, images: Path) -> Section:
    matrix, checks = np.diag([1.0, 4.0]), []
    for degrees in (0, 45, 90):
        angle = np.radians(degrees)
        found, exact = _toughness(matrix, angle), np.sqrt(1 + 3 * np.sin(angle) ** 2)
        near, measured = abs(found / exact - 1) <= 0.03, f"{found:.3f} ({found / exact - 1:+.1%})"
        checks.append(Check(f"Work/Gc at {degrees}°", measured, f"{exact:.3f}", "±3%", near))
    text = """
## A toughness with directions

A bar with a cohesive crack and `anisotropy` A = diag(1, 4) is pulled apart, on cells of ℓ/16. The
crack's normal n is at an angle to x, and the work of the grip should be Gc √(n·An) for each area.
The bar runs along An, so that its sides do not bend the crack.
"""
    return Section(checks, text)
