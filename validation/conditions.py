"""Pressures, contact and dashpots, against closed forms."""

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
- **A rigid ball** of radius 100 is pressed 0.01 deep into a clamped cylinder, whose radius and height
  are 200 times those of the contact. The section has 80 × 80 graded quadrilaterals.
- **A pulse of pressure**, 70 cells long, runs along a strip into an `Absorbing` end. What is left in
  the strip afterwards is given as a share of the pulse's energy.
"""
    return Section([*_sphere(), _hertz(), _echo("Staggered"), _echo("Explicit")], text)


def _volume(length: float, plane: str) -> float:
    """Of a crack with the half length or radius 1, under a pressure too low to drive it."""
    left, pressure = -10 * (plane == "strain"), 0.01
    mesh = fd.RectangleMesh(10 - left, 20, 10, 10, originX=left, originY=-10)
    material = ff.Material(SOLID, ff.AT1(4 * np.pi * pressure**2, length))
    conditions = [
        ff.Displacement([1, 2, 3, 4] if left else [2, 3, 4], x=0, y=0),
        ff.Precrack((max(left, -1), 0), (1, 0)),
        ff.CrackPressure(pressure),
    ]
    problem = ff.Problem(mesh, material, conditions, plane=plane, adapt=ff.Adaptive())
    return ff.CrackVolume()(ff.QuasiStatic(problem, 1.0).step()) / pressure


def crack_volumes(output: Path, images: Path) -> Section:
    checks, rows, lengths = [], [], [1 / 16, 1 / 32, 1 / 64, 1 / 128, 1 / 256]
    for name, plane, factor in (
        ("Sneddon's", "strain", 2 * np.pi),
        ("penny", "axisymmetric", 16 / 3),
    ):
        exact, found = factor * (1 - NU**2), np.array([_volume(each, plane) for each in lengths])
        checks.append(_check(f"V/p, {name} crack", found[-1], exact, 0.03))
        ratios = np.diff(found)[:-1] / np.diff(found)[1:]
        measured = f"{ratios.min():.1f} to {ratios.max():.1f}"
        checks.append(
            Check("Ratio of successive changes", measured, "2", "above 1", ratios.min() > 1)
        )
        rows.append(f"| {name} | " + " | ".join(f"{off:+.1%}" for off in found / exact - 1) + " |")
    table = "\n".join(rows)
    text = f"""
## The volume of a crack under pressure

A crack of half length a holds V = 2πpa²/E′ in plane strain, and a penny-shaped one 16pa³/(3E′), with
E′ = E/(1 − ν²). The body is 20a across and clamped, with AT1 and adaptive cells of ℓ/2. The damage
ahead of the tips lengthens the crack by about ℓ, and the clamps make the volume a little smaller.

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

`demos/pressurised_crack.py` injects a volume V into a crack in a clamped block, 32 times as wide, with
AT1 and adaptive cells of ℓ/4. While it grows, p = (2Gc²E′/(πV))^(1/3), with the mesh's toughness
Gc (1 + 3h/(8ℓ)) in place of Gc. The figures are for 0.4 to 1.2 litres in each metre.

![The crack, and its pressure](images/pressurised_crack.png)
"""
    return Section(checks, text)
