"""Heat: closed forms, thermal shock, the warm wake, and a fit of a quench."""

from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from measure import run_demo
from page import Check, Section
from scipy.special import erfc

import firefrac as ff

ROLLERS = [ff.Displacement(1, x=0), ff.Displacement(3, y=0)]
LENGTH, TOUGHNESS = 46e-6, 42.47


def _stretch() -> Check:
    heat = ff.Heat(0.0, 3.6e6, expansion=1.2e-5, reference=293.0, feedback=True)
    steel = ff.Material(ff.Isotropic(210e9, 0.3), density=7850.0, heat=heat)
    pull = ff.Traction(2, x=lambda t: 2e8 * ufl.sin(np.pi / 2 * t / 0.02) ** 2)
    problem = ff.Problem(fd.UnitSquareMesh(2, 2), steel, [*ROLLERS, pull], plane="stress")
    *_, state = ff.Staggered(problem, dt=2e-4).steps(0.02)
    change = ff.PointValue("temperature", (0.5, 0.5))(state) - 293
    exact = -293 * 1.2e-5 * 2e8 / 3.6e6
    met = abs(change / exact - 1) <= 0.01
    return Check("Adiabatic stretch", f"{change:.4f} K", f"{exact:.4f} K", "±1%", met)


def _wave(scheme: type, cells: int, times: np.ndarray) -> np.ndarray:
    """σ(1 - 2ν)/(EαΔT) at ξ = 1. The wave speed and the diffusivity are 1."""
    mesh = fd.RectangleMesh(8 * cells, 1, 8, 1 / cells, quadrilateral=True)
    heat = ff.Heat(2.0, 2.0, expansion=1e-3)
    material = ff.Material(ff.Isotropic(1.0, 0.25), density=1.2, heat=heat)
    conditions = [ff.Displacement([3, 4], y=0), ff.Temperature(1, 10.0)]
    stepper = scheme(ff.Problem(mesh, material, conditions, plane="strain"), dt=0.5 / cells)
    near = ufl.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 1) < 1 / cells, cells**2 / 2, 0)
    stresses = []
    for time in times:
        *_, state = stepper.steps(time)
        stresses.append(fd.assemble(near * state.stress[0, 0] * fd.dx(degree=2)) * 0.5 / 1e-2)
    return np.array(stresses)


def closed_forms(output: Path, images: Path) -> Section:
    times, meshes = np.array([0.5, 1.5, 2.0]), (100, 400, 1600)
    root = np.sqrt(times)
    both = sum(np.exp(times + s) * erfc(1 / (2 * root) + s * root) for s in (1, -1))
    exact = np.exp(times - 1) * (times > 1) - both / 2
    schemes = (ff.Monolithic, ff.Staggered, ff.Explicit)
    waves = {(s.__name__, n): _wave(s, n, times) for s in schemes for n in meshes}
    checks = [_stretch()]
    for time, found, value in zip(times, waves["Monolithic", meshes[-1]], exact, strict=True):
        quantity, met = f"Danilovskaya's stress at τ = {time:g}", abs(found / value - 1) <= 0.01
        checks.append(Check(quantity, f"{found:.4f}", f"{value:.4f}", "±1%", met))
    rows = "\n".join(
        f"| `{name}` | 1/{cells} | " + " | ".join(f"{e:+.4f}" for e in found - exact) + " |"
        for (name, cells), found in waves.items()
    )
    text = f"""
## Heat

**The adiabatic stretch** pulls steel at 293 K to 200 MPa, with feedback and no conduction. It cools
by θασ/c.

**Danilovskaya's wave** runs into a half-space whose free surface is heated by ΔT at once. With the
wave speed V and the diffusivity κ, the depth is ξ = Vx/κ and the time τ = V²t/κ. The table has the
errors of σ(1 − 2ν)/(EαΔT) at ξ = 1, with steps of half a cell. The front passes at τ = 1 as a jump
of size 1. Schemes that lose no energy ring behind a jump, so the summary has `Monolithic`.

| Scheme | Cell | τ = 0.5 | τ = 1.5 | τ = 2 |
|---|---|---|---|---|
{rows}
"""
    return Section(checks, text)


def thermal_shock(output: Path, images: Path) -> Section:
    demo = run_demo("thermal_shock", output / "demo", images=images)
    exact = np.sqrt(3 * TOUGHNESS / (8 * LENGTH * 340e9)) / 8e-6
    drops = [0.99 * exact, 1.01 * exact]
    damaged = [_is_damaged(drop) for drop in drops]
    found = " and ".join(
        f"{'some' if hurt else 'none'} at {drop:.1f} K"
        for hurt, drop in zip(damaged, drops, strict=True)
    )
    near = abs(demo.spacing / 5.5 - 1) <= 0.1
    checks = [
        Check("Damage", found, f"from {exact:.1f} K", "±1%", damaged == [False, True]),
        Check("First spacing", f"{demo.spacing:.1f}ℓ", "5.5ℓ", "±10%", near),
        Check("Depth √(κt) of the cold then", f"{demo.reach:.2f}ℓ", "0.43ℓ"),
    ]
    text = f"""
## Thermal shock

`demos/thermal_shock.py` cools the surface of an alumina plate of {demo.width}ℓ × {demo.depth}ℓ by \
{demo.args.drop:g} K: AT1 with
ℓ = {1e6 * demo.length:g} µm, no split, plane stress, {demo.mesh.num_vertices():,} nodes and \
{len(demo.history["time"]) - 1} steps.
The references are the time at which a uniform layer of damage loses its stability, and the
wavelength with which it does. The run's spacing is the strongest wavelength along the surface, once
the damage there varies by 0.1; that is a little later. Between its rollers the plate holds whole
half waves, so wavelengths near that one differ by {demo.spacing**2 / 2 / demo.width:.2f}ℓ.

A drop below σc/(Eα) does no damage. That is checked on the same plate with a uniform toughness.

![Cracks of graded lengths, and the temperature](images/thermal_shock.png)
"""
    return Section(checks, text)


def _alumina(Gc: Any, drop: float) -> ff.Material:
    heat = ff.Heat(20.0, 3.5e6, expansion=8e-6, reference=drop)
    return ff.Material(ff.Isotropic(340e9, 0.22), ff.AT1(Gc, LENGTH), split=None, heat=heat)


def _is_damaged(drop: float) -> bool:
    mesh = fd.RectangleMesh(120, 40, 60 * LENGTH, 20 * LENGTH)
    conditions = [*ROLLERS, ff.Displacement(2, x=0), ff.Temperature(4, 0.0)]
    problem = ff.Problem(mesh, _alumina(TOUGHNESS, drop), conditions, plane="stress")
    *_, state = ff.QuasiStatic(problem, dt=lambda t: max(t / 2, 1e-5)).steps(1.0)
    return bool(state.damage.dat.data_ro.max() > 0)


def warm_wake(output: Path, images: Path) -> Section:
    demo = run_demo("warm_wake", output, images=images)
    check = Check(
        "Energy lost, over the work", f"{demo.error:.0e}", "0", "≤ 1e-10", demo.error <= 1e-10
    )
    text = f"""
## The warm wake

`demos/warm_wake.py` tears a plastic, viscous steel plate under `Staggered`, with feedback, on
{demo.mesh.num_vertices():,} nodes. The energy is `kinetic` + `elastic` + `fracture` +
`heat_gained`, against `work`. No column of dissipation enters. The wake is up to
{demo.frame["temperature"].max() - demo.room:.0f} K warmer.

![The crack and its wake](images/warm_wake.png)
"""
    return Section([check], text)


def _quench(mesh: fd.MeshGeometry, h: Any, Gc: Any) -> ff.QuasiStatic:
    x, top = 10.01 * LENGTH, 16 * LENGTH
    crack = ff.Precrack((x, top), (x, top - 3 * LENGTH))
    conditions = [*ROLLERS, ff.Displacement(2, x=0), ff.Convection(4, h, 0.0), crack]
    return ff.QuasiStatic(ff.Problem(mesh, _alumina(Gc, 120.0), conditions, plane="stress"), 2.5e-3)


def quench_fit(output: Path, images: Path) -> Section:
    truth, end = {"h": 8e4, "Gc": TOUGHNESS}, 0.075
    coarse, fine = (fd.RectangleMesh(20 * n, 16 * n, 20 * LENGTH, 16 * LENGTH) for n in (5, 8))
    probes = {
        "thermocouple": ff.PointValue("temperature", (2 * LENGTH, 12 * LENGTH)),
        "force": ff.Reaction(2, "x"),
    }
    history = ff.run(_quench(fine, **truth), end, probes=probes, progress=False)
    chance, data = np.random.default_rng(0), []
    for name, probe in probes.items():
        error = 0.01 * abs(history[name]).max()
        values = chance.normal(history[name], error)
        data.append(ff.MeasuredCurve(history["time"], values, probe, error=error, name=name))
    unknowns = {"h": ff.Unknown(4e4, 1e4, 4e5), "Gc": ff.Unknown(60.0, 20.0, 120.0)}
    fit = ff.calibrate(
        ff.Experiment(_quench, coarse, data, until=end), unknowns, output=output, overwrite=True
    )
    checks = []
    for name, label in (("h", "Heat-transfer coefficient [W/(m² K)]"), ("Gc", "Gc [J/m²]")):
        off = fit.values[name] / truth[name] - 1
        found = f"{fit.values[name]:.5g} ± {fit.errors[name]:.3g} ({off:+.1%})"
        checks.append(Check(label, found, f"{truth[name]:g}", "±5%", abs(off) <= 0.05))
    text = f"""
## A fit of a quench

An alumina plate of 20ℓ × 16ℓ with an edge crack of 3ℓ is held between walls, and that edge is
cooled by convection. `calibrate` gets a temperature and the force on a wall, each with 1% noise,
from cells of ℓ/8. It fits them on cells of ℓ/5, from half the true coefficient and a toughness of
60 J/m². It stopped as "{fit.stopped}" after {len(fit.history)} runs, with a misfit of
{fit.misfit:.2f} times the noise.
"""
    return Section(checks, text)
