"""Fatigue: a bar against its closed form, and cycle jumps against the run through every cycle."""

from pathlib import Path
from typing import Any

import firedrake as fd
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


def case(output: Path, images: Path) -> Section:
    checks = []
    for s in (0.5, 0.25, 0.1):
        exact = (2 / s - 1) / s**2
        counts = [_survived(scheme, s) for scheme in (ff.QuasiStatic, ff.CycleJumps)]
        met = all(abs(count / exact - 1) <= 0.02 for count in counts)
        measured = "{}; with jumps {}".format(*counts)
        checks.append(Check(f"Cycles to damage, s = {s}", measured, f"{exact:.0f}", "±2%", met))

    def demo(name: str, *options: str, images: Path | None = None) -> Any:
        return run_demo("fatigue", output / name, "--coarse", *options, images=images)

    demo("jumps", "--quick")  # compiles
    jumps = demo("jumps", images=images)
    long = demo("long", "--threshold", str(100 * jumps.args.threshold))
    every = demo("every", "--every-cycle")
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

An AT1 bar without a split is strained from zero to s times its critical strain,
in eight steps a cycle. With α_T
equal to the critical elastic energy, its damage starts after (2/s − 1)/s² cycles.

`demos/fatigue.py --coarse` cycles a compact specimen under a force until it breaks: AT1 with
ℓ = {jumps.length} mm, fixed cells of ℓ/2 on the path so that every cycle can be computed,
{jumps.mesh.num_vertices():,} nodes and two steps a cycle. `CycleJumps` at its default `error`
computes {computed[0]:.0f} of the cycles, and `--every-cycle` all of them. The times include the
output and leave out compilation. Their ratio grows with the life.
With a hundred times the threshold, the life is {long.life:,.0f} cycles, of which
{computed[1]:.0f} are computed, in {long.seconds:.0f} s. The material's numbers are not fitted to an
alloy, so the Paris exponent is the model's own.

![The crack, its length and the Paris curve](images/fatigue.png)
"""
    return Section(checks, text)
