"""Fatigue: a bar against its closed form, and cycle jumps against the run through every cycle."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from measure import run_demo
from page import Check, Section

import firefrac as ff


def _survived(scheme: type, s: float) -> int:
    """The whole cycles before the one in which a bar with w₁ = 0.01 starts to take damage."""
    crack = ff.AT1(Gc=0.08 / 3, length=1.0, fatigue=ff.Fatigue(0.005))
    pull = ff.Displacement(2, x=ff.Periodic(0, 0.1 * s))
    grips = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), pull]
    material = ff.Material(ff.Isotropic(1.0, 0.3), crack, split=None)
    problem = ff.Problem(fd.UnitSquareMesh(1, 1), material, grips, plane="stress")
    states = scheme(problem, dt=1 / 8).steps(1e7)
    return next(int(state.time - 1e-6) for state in states if state.damage.dat.data_ro.max() > 1e-9)


def _life(cells: float | None, drawn: float) -> float:
    """With fixed `cells` of some size or adaptive ones, and a pre-crack of the length `drawn`."""
    W, a = 40.0, 18.0
    band = {"fine": cells, "band": 2.0} if cells else {}
    mesh = ff.specimens.compact_tension(W, a - drawn, size=2.5, **band)
    shape = 2.45 / 0.55**1.5 * np.polyval([-5.6, 14.72, -13.32, 4.64, 0.886], a / W)
    conditions: list[Any] = [
        ff.Traction("pin_upper", y=ff.Periodic(0, (W / 20) ** 0.5 / shape)),
        ff.Displacement("pin_upper", x=0),
        ff.Displacement("pin_lower", x=0, y=0),
        ff.Intact(lambda x: abs(x[1]) > 4),
        *([ff.Precrack((a - drawn, 0), (a, 0))] if drawn else []),
    ]
    material = ff.Material(ff.Isotropic(1.0, 0.33), ff.AT1(1.0, 1.0, fatigue=ff.Fatigue(3.0)))
    adapt = None if cells else ff.Adaptive()
    problem = ff.Problem(mesh, material, conditions, plane="stress", adapt=adapt)
    history = ff.run(
        ff.CycleJumps(problem, dt=0.5),
        1e6,
        probes={"tip": ff.CrackTip()},
        stop=lambda h: h["tip"][-1] > a + 6,
        progress=False,
    )
    tips, first = np.unique(np.nan_to_num(history["tip"]), return_index=True)
    return np.interp(a + 6, tips, history["time"][first])


def _on_coarse_cells() -> Iterator[Check]:
    for name, drawn in ("slit", 0.0), ("`Precrack`", 4.0):
        fine = _life(1 / 8, drawn)
        for mesh, cells in ("cells of ℓ/2", 1 / 2), ("adaptive", None):
            life = _life(cells, drawn)
            label, found = f"Cycles to grow 6ℓ, {name}, {mesh}", f"{life / fine - 1:+.1%}"
            met = abs(life / fine - 1) <= 0.1
            yield Check(label, f"{life:,.0f} ({found})", f"{fine:,.0f} at ℓ/8", "±10%", met)


def case(output: Path, images: Path) -> Section:
    checks = []
    for s in (0.5, 0.25, 0.1):
        exact = (2 / s - 1) / s**2
        counts = [_survived(scheme, s) for scheme in (ff.QuasiStatic, ff.CycleJumps)]
        met = all(abs(count / exact - 1) <= 0.02 for count in counts)
        measured = "{}; with jumps {}".format(*counts)
        checks.append(Check(f"Cycles to damage, s = {s}", measured, f"{exact:.0f}", "±2%", met))
    checks += _on_coarse_cells()

    run_demo("fatigue", output / "jumps", "--quick")  # compiles
    jumps = run_demo("fatigue", output / "jumps", images=images)
    long = run_demo("fatigue", output / "long", "--threshold", str(100 * jumps.args.threshold))
    every = run_demo("fatigue", output / "every", "--every-cycle")
    off, gain = jumps.life / every.life - 1, every.seconds / jumps.seconds
    life, reference = f"{jumps.life:,.0f} cycles ({off:+.2%})", f"{every.life:,.0f}, every cycle"
    times = f"{jumps.seconds:.0f} s, {gain:.0f} times as fast", f"{every.seconds:.0f} s"
    checks += [
        Check("Life of the compact specimen", life, reference, "±3%", abs(off) <= 0.03),
        Check("Time with jumps", *times, "≥ 20 times", gain >= 20),
        Check("Paris exponent", f"{jumps.exponent:.2f}", f"{every.exponent:.2f}, every cycle"),
    ]
    computed = [run.life - run.history["skipped_cycles"].sum() for run in (jumps, long)]
    text = f"""
## Fatigue

An AT1 bar without a split is strained from zero to s times its critical strain, in eight steps a
cycle. With α_T equal to the critical elastic energy, its damage starts after (2/s − 1)/s² cycles.

The lives on coarse cells are those of a compact specimen with W = 40ℓ and a slit of 0.45W, under a
force at which G is a twentieth of Gc, and the same with a `Precrack` for its last 4ℓ. Each is
held against fixed cells of ℓ/8. The correction for the cells was fitted to edge-cracked strips and
to this specimen.

`demos/fatigue.py` cycles a compact specimen under a force until it breaks: AT1 with
ℓ = {jumps.length} mm, cells of ℓ/{jumps.length / jumps.h:.0f} on the path,
{jumps.mesh.num_vertices():,} nodes and two steps a cycle. `CycleJumps` at its default `error`
computes {computed[0]:.0f} of the cycles, and `--every-cycle` all of them. The times include the
output and leave out compilation. Their ratio grows with the life.
With a hundred times the threshold, the life is {long.life:,.0f} cycles, of which
{computed[1]:.0f} are computed, in {long.seconds:.0f} s. The material's numbers are not fitted to an
alloy, so the Paris exponent is the model's own.

![The crack, its length and the Paris curve](images/fatigue.png)
"""
    return Section(checks, text)
