"""The cases without inertia."""

from pathlib import Path

import numpy as np
from measure import broken_points, direction, run_demo, size
from page import Check, Section


def notched_tension(output: Path, images: Path) -> Section:
    demo = run_demo("notched_tension", output, images=images)
    history, published = demo.history, 0.701
    top = history["force"].argmax()
    peak, opening = history["force"][top] / 1000, history["time"][top]
    off, lost = peak / published - 1, demo.path["numerical"][-1] / demo.path["work"][-1]
    checks = [
        Check(
            "Peak force", f"{peak:.3f} kN ({off:+.1%})", f"{published} kN", "±3%", abs(off) <= 0.03
        ),
        Check("Displacement at the peak", f"{opening * 1000:.2f} µm", "5.55 µm"),
        Check("Work lost in the jump", f"{history['jump'][-1] / history['work'][-1]:.0%}"),
        Check(
            "`numerical` along the path", f"{lost:+.2%} of the work", "", "±1%", abs(lost) < 0.01
        ),
    ]
    text = f"""
## Notched tension

`demos/notched_tension.py` pulls a square of 1 mm with a slit to its centre: AT2 with
ℓ = {demo.length} mm, `split=None` and `corrections=False`, plane strain, `QuasiStatic`,
{size(demo)}.
The reference is the simulation of Miehe et al. (2010), as tabulated in
[phasefieldx](https://github.com/CastillonMiguel/phasefieldx).

Each step is iterated to equilibrium, so the crack crosses the plate at once after the peak.
`PathFollowing` takes that jump back, in steps of 0.01 mm of crack.

![The crack and the force in notched tension](images/notched_tension.png)
"""
    return Section(checks, text)


def notched_shear(output: Path, images: Path) -> Section:
    demo = run_demo("notched_shear", output, images=images)
    points, tip = broken_points(output), (0.5, 0.5)
    lowest, highest = points[:, 1].min(), points[:, 1].max()
    one_way = lowest < demo.h and highest < tip[1] + 2 * demo.length
    checks = [
        Check(
            "Extent of the crack in y",
            f"{lowest:.2f} to {highest:.2f} mm",
            target="from the slit down to the edge",
            met=one_way,
        ),
        Check("First direction", f"{direction(points, tip, 0.05, 0.1):.0f}°"),
        Check("Peak force", f"{demo.history['force'].max() / 1000:.3f} kN"),
    ]
    text = f"""
## Notched shear

`demos/notched_shear.py` shears the same plate, with the spectral split,
{size(demo)}.
No published number is compared. The case checks that the split keeps the compressed side whole: no
node may break more than 2ℓ above the slit. The first direction is that of the broken nodes from
0.05 to 0.1 mm from the slit's tip.

![The crack and the force in notched shear](images/notched_shear.png)
"""
    return Section(checks, text)


def surfing(output: Path, images: Path) -> Section:
    checks, rows = [], []
    for crack in ("AT1", "AT2"):
        for rule, options in {"nodal": [], "Gauss": ["--gauss"]}.items():
            folder = output / f"{crack}_{rule.lower()}"
            pictures = None if rows else images
            demo = run_demo("surfing", folder, "--crack", crack, *options, images=pictures)
            history = {name: column[demo.steady] for name, column in demo.history.items()}
            toughness = history["J"].mean() / demo.Gc
            released = np.polyfit(history["tip"], history["work"] - history["elastic"], 1)[0]
            pace = np.polyfit(history["time"], history["tip"], 1)[0]
            allowed = {"AT1": 0.02, "AT2": 0.05}[crack]
            target = f"±{allowed:.0%}", abs(toughness - 1) <= allowed
            checks.append(Check(f"G/Gc, {crack}, {rule}", f"{toughness:.3f}", "1", *target))
            rows.append(f"| {crack}, {rule} | {released / demo.Gc:.3f} | {pace:.3f} |")
    table = "\n".join(rows)
    text = f"""
## Surfing

`demos/surfing.py` moves a mode-I field along the boundary of a strip of 2 × 1 mm, with
ℓ = {demo.length} mm, {size(demo)}.
G is the J-integral along the boundary, averaged over the second half of
the run. It is measured with the default nodal quadrature and with `quadrature=2` (Gauss).

The ledger gives a second measure: the slope of the work less the elastic energy against the tip's
position. The pace is the tip's speed over that of the boundary field.

| Model | G/Gc from the ledger | Pace |
|---|---|---|
{table}

![The AT1 crack and its J-integral](images/surfing.png)
"""
    return Section(checks, text)
