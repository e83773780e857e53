"""Pressures, contact and dashpots, against closed forms."""

from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl
from measure import run_demo
from page import Check, Section

import firefrac as ff

NU = 0.3
SOLID = ff.Isotropic(1.0, NU)


def _check(name: str, found: float, exact: float, limit: float) -> Check:
    off = found / exact - 1
    return Check(
        name, f"{found:.4g} ({off:+.2%})", f"{exact:.4g}", f"±{limit:.1%}", abs(off) <= limit
    )


def _sphere() -> list[Check]:
    mesh = fd.RectangleMesh(24, 160, 1, 1)
    x = mesh.coordinates.dat.data
    radius, angle = 9 + 2 * x[:, 0], np.pi / 2 * x[:, 1]
    x[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    material, conditions = (
        ff.Material(ff.Isotropic(1e5, NU)),
        [ff.Displacement(3, y=0), ff.Pressure(2, 10)],
    )
    state = ff.QuasiStatic(ff.Problem(mesh, material, conditions, plane="axisymmetric"), 1.0).step()
    radial, checks = (state.displacement.dat.data_ro * x).sum(axis=1) / radius, []
    for name, r in (("inside", 9), ("outside", 11)):
        exact = (
            -10 * 11**3 / (11**3 - 9**3) / 1e5 * ((1 - 2 * NU) * r + (1 + NU) * 9**3 / (2 * r**2))
        )
        worst = max(radial[np.isclose(radius, r)], key=lambda u, exact=exact: abs(u - exact))
        checks.append(_check(f"Hollow sphere, {name}", worst, exact, 0.002))
    return checks


def _hertz() -> Check:
    mesh = fd.RectangleMesh(80, 80, 1, 1, quadrilateral=True)
    x = mesh.coordinates.dat.data
    x[:] = 200 * np.sinh(7.5 * (x - [0, 1])) / np.sinh(7.5)
    ball = ff.Contact(4, y=lambda t: -t, radius=100, centre=(0, 100))
    conditions = [ff.Displacement([2, 3], x=0, y=0), ball]
    problem = ff.Problem(mesh, ff.Material(SOLID), conditions, plane="axisymmetric")
    force = ff.Reaction([2, 3], "y")(ff.QuasiStatic(problem, 0.01).step())
    return _check("Hertz's force", force, 4 / 3 / (1 - NU**2) * 100**0.5 * 0.01**1.5, 0.02)


def _echo(name: str) -> Check:
    mesh = fd.RectangleMesh(200, 2, 1, 0.01, quadrilateral=True)
    pulse = ff.Pressure(1, lambda t: ufl.sin(np.pi * ufl.min_value(t / 0.3, 1)) ** 2)
    conditions = [ff.Displacement([3, 4], y=0), pulse, ff.Absorbing(2)]
    problem = ff.Problem(mesh, ff.Material(SOLID, density=1.0), conditions)
    history = ff.run(getattr(ff, name)(problem, 0.003), 1.4, progress=False)
    left = (history["kinetic"][-1] + history["elastic"][-1]) / history["work"][-1]
    return Check(
        f"Energy that a dashpot returns, `{name}`", f"{left:.0e}", "0", "1e-3", left < 1e-3
    )


def closed_forms(output: Path, images: Path) -> Section:
    text = """
## Pressure, contact and dashpots

- **A hollow sphere** with the radii 9 and 11 has a pressure of 10 on its outside, with E = 10⁵ and
  ν = 0.3. Half its section has 24 × 160 pairs of linear triangles. The displacement is that of the
  node which is furthest from Lamé's.
- **A rigid ball** of radius 100 is pressed 0.01 deep into a clamped cylinder, whose radius and
  height are 200 times those of the contact. The section has 80 × 80 graded quadrilaterals.
- **A pulse of pressure**, 70 cells long, runs along a strip into an `Absorbing` end. What is left
  in the strip afterwards is given as a share of the pulse's energy.
"""
    return Section([*_sphere(), _hertz(), _echo("Staggered"), _echo("Explicit")], text)


def _graded(length: float, reach: float) -> np.ndarray:
    """Points from 0 to `reach`, whose spacing starts at ℓ/2 and grows by the share √ℓ."""
    scale = length**0.5 / 2
    end = np.arcsinh(reach / scale)
    return scale * np.sinh(np.linspace(0, end, round(end / length**0.5) + 1))


def _volume(length: float, plane: str, reach: float) -> float:
    """Of a crack with the half length or radius 1, under a pressure too low to drive it."""
    x = np.concatenate([1 - _graded(length, 1)[:0:-1], 1 + _graded(length, reach - 1)])
    y = np.concatenate([-_graded(length, reach)[:0:-1], _graded(length, reach)])
    x[0], pressure = 0.0, 0.01
    material = ff.Material(SOLID, ff.AT1(4 * np.pi * pressure**2, length))
    conditions = [
        ff.Displacement(1, x=0),
        ff.Displacement([2, 3, 4], x=0, y=0),
        ff.Precrack((0, 0), (1, 0)),
        ff.CrackPressure(pressure),
    ]
    problem = ff.Problem(fd.TensorRectangleMesh(x, y), material, conditions, plane=plane)
    halves = 2 if plane == "strain" else 1
    return halves * ff.CrackVolume()(ff.QuasiStatic(problem, 1.0).step()) / pressure


def crack_volumes(output: Path, images: Path) -> Section:
    checks, rows, lengths = [], [], 1 / np.array([16, 32, 64, 128, 256])
    cracks = {"Sneddon's": ("strain", 2 * np.pi), "penny": ("axisymmetric", 16 / 3)}
    for (name, (plane, factor)), reach in product(cracks.items(), (10, 100)):
        exact = factor * (1 - NU**2)
        found = np.array([_volume(length, plane, reach) for length in lengths])
        offs, case = found / exact - 1, f"{name} crack in {2 * reach}a"
        checks.append(_check(f"V/p, {case}", found[-1], exact, 0.03))
        rows.append(f"| {case} | " + " | ".join(f"{off:+.1%}" for off in offs) + " |")
        if reach == 100:
            falls = bool((np.diff(np.abs(offs)) < 0).all())
            checks.append(
                Check("Its error falls with ℓ", "yes" if falls else "no", "", "yes", falls)
            )
    table = "\n".join(rows)
    text = f"""
## The volume of a crack under pressure

A crack of half length a holds V = 2πpa²/E′ in plane strain, and a penny-shaped one 16pa³/(3E′),
with E′ = E/(1 − ν²). The body is clamped, and 20a or 200a across. It has AT1 and cells of ℓ/2 at
the tip, which grow by the share √(ℓ/a) from one to the next. The clamps of the smaller body make
the volume smaller.

| a/ℓ | {" | ".join(f"{1 / each:.0f}" for each in lengths)} |
|---|{"---|" * len(lengths)}
{table}
"""
    return Section(checks, text)


def growing_crack(output: Path, images: Path) -> Section:
    demo = run_demo("pressurised_crack", output, images=images)
    checks = [
        Check(
            "Pressure against Griffith's", f"within {demo.error:.1%}", "", "5%", demo.error < 0.05
        ),
        _check("Slope of log p against log V", demo.slope, -1 / 3, 0.05),
    ]
    text = """
## A crack that a fluid drives

`demos/pressurised_crack.py` injects a volume V into a crack in a clamped block, 32 times as wide,
with AT1 on an adaptive mesh. While it grows, p = (2Gc²E′/(πV))^(1/3).
The figures are for 0.4 to 1.2 litres in each metre.

![The crack, and its pressure](images/pressurised_crack.png)
"""
    return Section(checks, text)
