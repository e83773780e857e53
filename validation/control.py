"""Runs that a gauge or the crack steers, and steps that choose themselves."""

from pathlib import Path

import firedrake as fd
import numpy as np
import ufl
from matplotlib.figure import Figure
from measure import run_demo
from page import Check, Section

import firefrac as ff


def _bar(cells: int, gauge: ff.Opening | None) -> tuple[np.ndarray, np.ndarray]:
    """Its stretch and its stress, until that has fallen to 5% of the strength 0.1."""
    mesh = fd.RectangleMesh(cells, 1, 1, 1 / cells, quadrilateral=True)
    flaw = 0.001 * ufl.exp(-(((fd.SpatialCoordinate(mesh)[0] - 0.5) / 0.02) ** 2))
    material = ff.Material(ff.Isotropic(1.0, 0.0), ff.Cohesive(1e-3, 0.025, 0.1 * (1 - flaw)))
    problem = ff.Problem(mesh, material, [ff.Displacement(1, x=0, y=0), ff.Traction(2, x=1)])
    until = 0.021 if gauge else 1 / cells
    history = ff.run(
        ff.PathFollowing(problem, until / 60, gauge),
        until,
        probes={"stretch": ff.PointValue("displacement", 2, "x")},
        stop=lambda h: h["load_factor"][-1] < 0.005 < h["load_factor"].max(),
        progress=False,
    )
    return history["stretch"][:-1], history["load_factor"][:-1]


def snap_back(output: Path, images: Path) -> Section:
    checks, axes = [], Figure(figsize=(5.5, 4), layout="constrained").add_subplot()
    axes.plot([0, 0.1, 0.02], [0, 0.1, 0], "k--", label="closed form")
    for name, gauge in {"a gauge": ff.Opening((0.44, 0), (0.56, 0), "x"), "growth": None}.items():
        errors = []
        for cells in (400, 1600):
            stretch, stress = _bar(cells, gauge)
            exact = stress + 0.02 * (1 - stress / 0.1)
            errors.append(np.abs(stretch / exact - 1)[stress.argmax() + 1 :].max())
        axes.plot(stretch, stress, ".", label=f"steered by {name}")
        found = " and ".join(f"{error:.2%}" for error in errors)
        checks.append(Check(f"Error in U, steered by {name}", found, "", "2%", errors[-1] < 0.02))
    axes.set(xlabel="stretch U", ylabel="stress σ")
    axes.legend()
    axes.figure.savefig(images / "snap_back.png", dpi=90)
    text = """
## Snap-back of a cohesive bar

A force pulls a bar with linear softening that is five times as long as 2EGc/f_t², from where it
snaps back. After the peak its stretch is U = σL/E + (2Gc/f_t)(1 − σ/f_t). The errors are the
largest down to 5% of the peak, with cells of ℓ/10 and of ℓ/40. They are largest at the end, where
the opening gathers in one cell.

![The bar's curve, on the finer mesh](images/snap_back.png)
"""
    return Section(checks, text)


def automatic_steps(output: Path, images: Path) -> Section:
    plate = run_demo("notched_tension", output / "plate")
    mesh = ff.specimens.notched_beam(
        175, 50, 25, span=125, notch_width=2, size=6.0, fine=1.0, band=12.5
    )
    crack = ff.Cohesive(Gc=0.09, length=2.5, strength=3.3, softening="cornelissen")
    supports = [
        ff.Displacement("support_left", x=0, y=0),
        ff.Displacement("support_right", y=0),
        ff.Displacement("load", y=lambda t: -0.15 * t),
    ]
    concrete = ff.Material(ff.Isotropic(E=35e3, nu=0.2), crack, split=ff.Spectral())
    beam = ff.Problem(mesh, concrete, supports, plane="stress", thickness=50)
    cases = {
        "notched plate": (plate.problem, 0.0065, ff.Reaction("top", "y"), 85),
        "concrete beam": (beam, 1.0, ff.Reaction("load", "y"), 28),
    }
    checks = []
    for name, (problem, until, force, most) in cases.items():
        history = ff.run(ff.QuasiStatic(problem, tolerance=1e-6), until, probes={"force": force})
        times, found = history["time"], np.abs(history["force"])
        before, _, after = times[found.argmax() - 1 :][:3]
        fine = np.concatenate([np.linspace(0, before, 50), np.linspace(before, after, 101)[1:]])
        scheme = ff.QuasiStatic(problem, tolerance=1e-6)
        reference = np.abs([force(scheme.step(size)) for size in np.diff(fine)])
        off, steps = found.max() / reference.max() - 1, len(times) - 1
        measured, exact = f"{found.max():.1f} N ({off:+.2%})", f"{reference.max():.1f} N"
        checks.append(Check(f"Peak, {name}", measured, exact, "±0.5%", abs(off) <= 0.005))
        checks.append(Check(f"Steps, {name}", str(steps), "", f"{most} at most", steps <= most))
    text = """
## Steps that choose themselves

`QuasiStatic` without `dt` takes the plate of `demos/notched_tension.py`, and the beam of
`demos/calibrate_beam.py` to a deflection of 0.15 mm. Each reference is a run with 100 steps in
place of the two around the peak.
"""
    return Section(checks, text)


def _compliance(ligament: float) -> float:
    """Of the demo's bar with a sharp crack, from half of it, on cells that shrink to the tip."""
    grades = np.linspace(0, 1, 25) ** 4
    x = np.concatenate([ligament * (1 - grades[:0:-1]), ligament + (4 - ligament) * grades])
    held = ff.Displacement(lambda x: (x[1] < 1e-12) & (x[0] < ligament + 1e-12), y=0)
    problem = ff.Problem(
        fd.TensorRectangleMesh(x, 12 * grades), ff.Material(ff.Isotropic(210e3, 0.3)),
        [held, ff.Displacement(4, y=0.5)], plane="axisymmetric", degree=2,
    )  # fmt: skip
    return 1 / ff.Reaction(4, "y")(ff.QuasiStatic(problem, 1.0).step())


def round_bar(output: Path, images: Path) -> Section:
    demo = run_demo("notched_round_bar", output, images=images)
    ligament, force, handbook = (v[::5] for v in (demo.ligament, demo.force, demo.handbook))
    changes = np.array([_compliance(b - 0.01) - _compliance(b + 0.01) for b in ligament])
    sharp = np.sqrt(2 * demo.Gc * 0.02 * 2 * np.pi * ligament / changes)
    checks = [
        Check(f"{name} against a sharp crack's", f"{offs.min():+.1%} to {offs.max():+.1%}")
        for name, offs in (("Force", force / sharp - 1), ("The handbook's", handbook / sharp - 1))
    ]
    text = f"""
## Notched round bar

`demos/notched_round_bar.py` follows a ring-shaped crack towards the axis, with AT1,
ℓ = {demo.length} mm and an adaptive mesh. The reference is the force at which a sharp crack
releases Gc, from the change of an elastic bar's compliance with its depth. The demo
has a handbook's fit to that.
Both take the crack to end 1.5ℓ beyond the last node with a damage of 0.9.

![The crack, the snap-back, and the force as the crack grows](images/notched_round_bar.png)
"""
    return Section(checks, text)


def rollers(output: Path, images: Path) -> Section:
    history = run_demo("beam_on_rollers", output, images=images).history
    work = np.trapezoid(history["load"], history["load_factor"])
    miss = np.abs(history["opening"] - history["time"]).max()
    off = history["work"][-1] / work - 1
    checks = [
        Check("Peak force", f"{history['load'].max():.0f} N"),
        Check("The gauge's largest miss", f"{miss:.0e} mm", "", "1e-9 mm", miss < 1e-9),
        Check("Work against the area under the curve", f"{off:+.0e}", "", "1e-6", abs(off) < 1e-6),
    ]
    text = """
## Beam on rollers

`demos/beam_on_rollers.py` opens the notch of a concrete beam that lies loose between three rigid
rollers. No published number is compared. The curve is the force on the lower rollers against the
travel of the upper one.

![The beam, with displacements 20 times their size, and its curves](images/beam_on_rollers.png)
"""
    return Section(checks, text)
