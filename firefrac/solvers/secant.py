"""The root of a costly function of one number, which may be flat for a long way."""

import math
from collections.abc import Callable

from firefrac.errors import Collapse, ConvergenceError, Unresponsive

#: A value of the unknown, and the function's there.
Point = tuple[float, float]

EVALUATIONS, FAILURES = 80, 8
#: A change by less than this share of the value may be noise, and tells no direction.
FLAT = 1e-3
#: The most that a step grows, for a function that is `rising` and for any other.
GROWTH = {True: 4.0, False: 30.0}


def seek(
    function: Callable[[float], float], start: Point, step: float, goal: float, rising: bool = False
) -> tuple[Point, Point]:
    """The last two points of a search from `start` for a value within ±`goal`.

    It takes the `step` first, and then secant steps. Once the sign has changed they stay in that
    bracket, whose ends it returns if the function jumps. A step in which the function fails is
    shortened. A `rising` function does so from 0 on, and may have a second root below that.
    """
    points, failures = [start], 0
    across: Point | None = None  # the latest point on the other side of the root
    for _ in range(EVALUATIONS):
        x0, f0 = points[-1]
        if rising and across is None:
            step = math.copysign(step, -f0)
            step = -x0 if x0 > 0 > x0 + step else step
        try:
            f = function(x := x0 + step)
        except ConvergenceError as error:
            if isinstance(error, Collapse) or (failures := failures + 1) > FAILURES:
                raise
            step /= 3
            continue
        points.append((x, f))
        across = (x0, f0) if f * f0 < 0 else across
        if abs(f) <= goal:
            return (x0, f0), (x, f)
        if math.isclose(x, (other := across or (x0, f0))[0], rel_tol=1e-14):
            return other, (x, f)
        secant = -f * step / (f - f0) if abs(f - f0) > FLAT * abs(f) else math.inf * step
        if across is None:
            step = math.copysign(min(abs(secant), GROWTH[rising] * abs(step)), secant)
        else:
            room, slow = across[0] - x, len(points) > 2 and abs(f) > abs(points[-3][1]) / 2
            step = secant if 0 < secant / room < 1 and not slow else room / 2
    if across is None and not failures:
        raise Unresponsive
    raise ConvergenceError(f"no factor on the loads met the control in {EVALUATIONS} tries")
