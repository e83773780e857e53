"""Steps that pass over the peaks or the troughs of a periodic condition."""

import math
from collections.abc import Sequence

from firefrac.checks.scene import Finding
from firefrac.problem.periodic import Periodic

#: The share of a cycle's range that may be missed. Fatigue goes with its fourth power or more.
MISSED = 0.005


def missed_peak(waves: Sequence[Periodic], start: float, end: float) -> Finding | None:
    """Judge the step between two times."""
    for wave in waves:
        half = wave.period / 2
        first, last = math.floor(start / half + 1e-6) + 1, math.ceil(end / half - 1e-6) - 1
        if first > last:
            continue
        gap = min(abs(wave.height(time)[0] - first % 2) for time in (start, end))
        if first < last or gap > MISSED * (1 + 1e-6):
            return Finding(
                f"The steps pass over the turning points of a Periodic condition with the period "
                f"{wave.period:g}, so the body does not feel its whole range",
                "Take a dt that divides half the period. Staggered and Monolithic take a force at "
                "the middle of each step, and need 24 steps for a sine and 200 for a triangle.",
            )
    return None
