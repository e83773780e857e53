"""Problems with a known answer, on default settings, against the Gc and the strength as given."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import handbook_cracks as cracks
import handbook_solids as solids
from page import Check, Section

#: The name, what gives our value and the handbook's, and the share by which they may differ.
PROBLEMS: list[tuple[str, Callable[[], tuple[float, float]], float]] = [
    ("Compact specimen, W = 100ℓ: peak load", cracks.compact, 0.03),
    ("Edge slit, a = 15ℓ: stress at the start", partial(cracks.edge, 15), 0.03),
    ("Edge slit, a = 60ℓ", partial(cracks.edge, 60), 0.03),
    ("Edge `Precrack`, a = 15ℓ", partial(cracks.edge, 15, slit=False), 0.03),
    ("Edge `Precrack`, a = 60ℓ", partial(cracks.edge, 60, slit=False), 0.03),
    ("Edge slit, a = 60ℓ, `AT2`", partial(cracks.edge, 60, "AT2"), 0.03),
    ("Edge slit, a = 60ℓ, `Cohesive`", partial(cracks.edge, 60, "Cohesive"), 0.03),
    ("Centre crack in a quarter model of quadrilaterals: stress", cracks.centre, 0.03),
    ("Penny crack, a = 30ℓ: stress", cracks.penny, 0.03),
    ("Running crack in a clamped strip: G", partial(cracks.strip, "AT1"), 0.02),
    ("The same with `Cohesive`", partial(cracks.strip, "Cohesive"), 0.02),
    ("Cracked cantilever at a low load: compliance", cracks.cantilever, 0.03),
    ("Hole of 8 chords from a geometry: pull at the first damage", solids.hole, 0.05),
    ("Quench from cells of 8ℓ: cooling at the first damage", solids.quench, 0.05),
    ("Cantilever with inertia from a coarse mesh: deflection", solids.swinging, 0.03),
    ("Bar of `Cohesive` in plane strain: peak stress", solids.bar, 0.02),
    ("Prandtl's punch on 16 × 16 squares: force", solids.punch, 0.1),
    ("Plastic compact specimen: limit load", solids.limit_load, 0.05),
    ("Pure bending at ν = 0.499: deflection", solids.bending, 0.03),
    ("Hydrogen in a bent sheet: ln(c_top/c_bottom)", solids.hydrogen, 0.01),
    ("Two edge `Precrack`s in plane strain, ν = 0.33: stress", cracks.double_edge, 0.03),
    ("Edge slit in bending, plane strain, ν = 0.37: stress", cracks.bent, 0.03),
    ("Plastic hollow sphere: limit pressure", solids.sphere, 0.05),
    ("Spherical cavity of 3 chords: pull at the first damage", solids.cavity, 0.05),
]

TEXT = """
## Handbook problems

The first rows of the table are problems whose answer is in a handbook. None has a numerical setting
beyond `adapt=ff.Adaptive()` and its steps, and each is held against the Gc and the strength that
were given. `validation/handbook_cracks.py` and `validation/handbook_solids.py` have the set-ups and
the formulas. A crack is of `AT1` unless the row says otherwise. The corrections for a slit's tip
were fitted to the compact specimen and to strips like the edge slits here.
"""


def case(output: Path, images: Path) -> Section:
    checks = []
    for name, problem, allowed in PROBLEMS:
        ours, right = problem()
        off = ours / right - 1
        measured, target = f"{ours:.4g} ({off:+.1%})", f"±{allowed:.0%}"
        checks.append(Check(name, measured, f"{right:.4g}", target, abs(off) <= allowed))
        print(checks[-1], flush=True)
    return Section(checks, TEXT)
