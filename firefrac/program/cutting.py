"""Take a step that fails as two halves, and so on."""

from collections.abc import Callable

from firefrac.errors import Collapse, ConvergenceError
from firefrac.program.tape import Recorder


class Stuck(Exception):
    """The piece of a step from `time` on, of some `length`, has failed and is not cut again."""

    def __init__(self, cause: ConvergenceError, time: float, length: float) -> None:
        self.cause, self.time, self.length = cause, time, length


def in_pieces(
    recorder: Recorder, take: Callable[[float, float], None], start: float, size: float, depth: int
) -> int:
    """Cover a step with `take(time, length)`, halving up to `depth` times over. Counts the cuts.

    A `take` that fails must leave the state as it was, and so does this.
    """
    pending, cuts, rewind = [(start, size, 0)], 0, None
    try:
        while pending:
            time, length, level = pending.pop()
            try:
                take(time, length)
            except ConvergenceError as error:
                if level >= depth or isinstance(error, Collapse):
                    raise Stuck(error, time, length) from None
                rewind, cuts, half = rewind or recorder.bookmark(), cuts + 1, length / 2
                pending += [(time + half, half, level + 1), (time, half, level + 1)]
    except BaseException:
        if rewind:
            rewind()
        raise
    return cuts
