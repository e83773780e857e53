"""The root of a costly function of one number, which may be flat for a long way."""

import math
from collections.abc import Callable

from firefrac.errors import Collapse, ConvergenceError

#: A value of the unknown, and the function's there.
Point = tuple[float, float]

EVALUATIONS, FAILURES = 80, 8


def seek(
    function: Callable[[float], float], start: Point, step: float, goal: float, growth: float
) -> list[Point]:
    """The points tried from the `start` on, up to one with a value within ±`goal`.

    It takes the `step` first, and then secant steps, each at most `growth` times the last. Once
    the sign has changed they stay in that bracket, and it also ends where that has no more digits.
    A step in which the function fails is shortened.
    """
    points, failures = [start], 0
    across: Point | None = None  # the latest point on the other side of the root
    for _ in range(EVALUATIONS):
        x0, f0 = points[-1]
        try:
            f = function(x := x0 + step)
        except ConvergenceError as error:
            if isinstance(error, Collapse) or (failures := failures + 1) > FAILURES:
                raise
            step /= 3
            continue
        points.append((x, f))
        across = (x0, f0) if f * f0 < 0 else across
        if abs(f) <= goal or math.isclose(x, across[0] if across else x0, rel_tol=1e-14):
            return points
        secant = -f * step / (f - f0) if abs(f - f0) > 1e-12 * abs(f) else math.inf * step
        if across is None:
            step = math.copysign(min(abs(secant), growth * abs(step)), secant)
        else:
            room, slow = across[0] - x, len(points) > 2 and abs(f) > abs(points[-3][1]) / 2
            step = secant if 0 < secant / room < 1 and not slow else room / 2
    raise ConvergenceError(f"no factor on the loads met the control in {EVALUATIONS} tries")
