"""Concrete beams of one mix: fit some, and predict the others."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from calibration import BEAM_DATA
from page import Check, Section

import firefrac as ff

LENGTH = 2.5
#: The 100 mm beam's one trace: openings in mm, and loads in N.
LARGE = np.array([[0.01, 0.029, 0.055, 0.075], [2931, 4496, 3766, 3022]])
UNKNOWNS = {
    "E": ff.Unknown(37e3, 20e3, 60e3),
    "Gc": ff.Unknown(0.075, 0.03, 0.3),
    "strength": ff.Unknown(3.7, 1.5, 8.0),
    "share": ff.Unknown(0.6, 0.15, 0.95),
}
UNITS = {"E": ("E [GPa]", 1e-3), "Gc": ("Gc [J/m²]", 1e3), "strength": ("Strength [MPa]", 1)}
UNITS["share"] = ("`share`", 1)
REACTION = ff.Reaction("load", "y")
MOUTH, GAUGE = ff.Opening("mouth_left", "mouth_right", "x"), ff.Opening((52.5, 0), (122.5, 0), "x")


def load(state: Any) -> float:
    return -REACTION(state)


def specimen(height: float, notch: float) -> Any:
    return ff.specimens.notched_beam(
        3.5 * height, height, notch, span=2.5 * height, notch_width=2 * bool(notch), size=6.0,
        fine=1.0, band=(4 if notch else 8) * LENGTH,
    )  # fmt: skip


def beam(mesh: Any, E: Any, Gc: Any, strength: Any, share: Any, *, past: float) -> ff.QuasiStatic:
    """Time is the deflection in mm. The steps grow once it is `past` the peak."""
    crack = ff.Cohesive(Gc, LENGTH, strength, ff.Bilinear(share=share), criterion=ff.Rankine())
    middle = mesh.coordinates.dat.data_ro[:, 0].max() / 2
    supports = [
        ff.Displacement("support_left", x=0, y=0),
        ff.Displacement("support_right", y=0),
        ff.Displacement("load", y=lambda t: -t),
        ff.Intact(lambda x: abs(x[0] - middle) > 0.45 * middle),
    ]
    concrete = ff.Material(ff.Isotropic(E, 0.2), crack)
    problem = ff.Problem(mesh, concrete, supports, plane="stress", thickness=50)
    return ff.QuasiStatic(problem, lambda t: max(2e-3, 0.3 * (t - past)), tolerance=1e-5)


def _band(path: Path, probe: Any, name: str, floor: float = 0.0) -> tuple[ff.MeasuredCurve, Any]:
    """About 500 points up to an opening of 0.2 mm, and the span of the peak loads."""
    table = np.array([*ff.read_curve(path)])
    x, low, high = table[:, table[0] < 0.2][:, :: (table[0] < 0.2).sum() // 499]
    error = np.maximum((high - low) / 2, floor * (high + low) / 2)
    curve = ff.MeasuredCurve(x, (high + low) / 2, load, against=probe, error=error, name=name)
    return curve, table[1:].max(axis=1)


def _rows(*fits: Any) -> str:
    def cell(fit: Any, name: str, factor: float) -> str:
        best, error, low, high = factor * np.array(
            [fit.values[name], fit.errors[name], *fit.ranges[name]]
        )
        span = f"{low:.3g} to {high:.3g}" + " (unconfirmed)" * (name in fit.unconfirmed)
        return f"{best:.3g} ± {error:.2g} | {span}"

    return "\n".join(
        f"| {label} | " + " | ".join(cell(fit, name, factor) for fit in fits) + " |"
        for name, (label, factor) in UNITS.items()
    )


def _peak(prediction: Any) -> str:
    return "{:.0f} N, band {:.0f} to {:.0f}".format(prediction.peak, *prediction.peak_range)


def case(output: Path, images: Path) -> Section:
    notched = Path(os.environ.get("FIREFRAC_BEAM_DATA", BEAM_DATA))
    whole = notched.with_name("gregoire2013_unnotched.csv")
    title = "## Predicting concrete beams\n\n"
    if not (notched.is_file() and whole.is_file()):
        return Section(
            [], f"{title}This case was not run, because the measurements were not found."
        )
    small, large = partial(beam, past=0.026), partial(beam, past=0.06)
    first, _ = _band(notched, MOUTH, "half-notched beam: load [N]")
    second, peaks = _band(whole, GAUGE, "unnotched beam: load [N]", floor=0.05)
    tests = [
        ff.Experiment(small, specimen(50, notch), curve, until=0.14)
        for notch, curve in ((25, first), (0, second))
    ]
    one = ff.calibrate(tests[0], UNKNOWNS, output=output / "one", overwrite=True)
    unnotched = one.predict(small, tests[1].mesh, load, against=GAUGE, until=0.14)
    unnotched.plot(output / "unnotched.png", data=second)
    both = ff.calibrate(tests, UNKNOWNS, output=output / "both", overwrite=True)
    third = both.predict(large, specimen(100, 20), load, against=MOUTH, until=0.12)
    trace = ff.MeasuredCurve(*LARGE, load, against=MOUTH, name="load [N]")
    third.plot(images / "beams.png", data=trace)

    covers = unnotched.peak_range[0] <= peaks.mean() <= unnotched.peak_range[1]
    covers &= all(warning.kind != "imbalance" for warning in unnotched.warnings)
    off, along = third.peak / LARGE[1].max() - 1, np.interp(LARGE[0], third.x, third.y)
    measured, target = "{:.0f} to {:.0f} N".format(*peaks), "covers it, with closed ledgers"
    checks = [
        Check("Unnotched peak, from one beam", _peak(unnotched), measured, target, covers),
        Check(
            "100 mm beam's peak, from two", f"{_peak(third)} ({off:+.1%})", "4496 N", "±5%",
            abs(off) <= 0.05,
        ),
    ]  # fmt: skip
    text = f"""{title}\
Grégoire, Rojas-Solano and Pijaudier-Cabot (2013) broke beams of one concrete, all 50 mm thick. The
model is `Cohesive` with `Rankine` and `Bilinear` softening, the default split, ν = 0.2,
plane stress, ℓ = {LENGTH} mm and cells of 1 mm. It is fitted to the half-notched beam of 50 mm, and
predicts the same beam without a notch.
Then it is fitted to both, and predicts a beam of 100 mm with a notch of
20 mm, which took no part in any choice. The error of a load is half the measured band; for the
unnotched beams, whose few curves cross, it is at least 5% of the load.

| Parameter | From one beam | Its range | From both | Its range |
|---|---|---|---|---|
{_rows(one, both)}

The misfits are {one.misfit:.2f} and {both.misfit:.2f} times the error. Fitted to both, the small
beams peak at {" and ".join(f"{c.simulated[1].max():.0f}" for c in both.comparisons)} N; most
of their points lie far beyond the peak. At openings of \
{", ".join(f"{x:g}" for x in LARGE[0])} mm
the predicted load of the large beam is off by \
{", ".join(f"{e:+.1%}" for e in along / LARGE[1] - 1)}.
That is one trace, and the peaks of the small beams scatter by ±9%.

![The predicted load of the large beam against its opening](images/beams.png)

The unnotched band is from [PeriPy](https://github.com/mhobbs18/PeriPy) (MIT licence), and is read
from beside the half-notched one. The four loads of the large beam are quoted from
[FRACMATH](https://github.com/Jaykumar9033/FRACMATH).
"""
    return Section(checks, text)
