"""How much a variable may err in one of the steps that choose their own size."""

from collections.abc import Callable, Mapping

import numpy as np

from firefrac.assembly.fields import Number, read, write
from firefrac.problem.variables import StateVariable
from firefrac.schemes.doubling import Errors, StepDoubling
from firefrac.schemes.step import Step


class ErrorBudget:
    """Shares the `accuracy` of a variable out among the steps, whose errors add up.

    A step may err by that share of its own change, so that the sum is that share of the whole.
    Where the variable hardly changes it may err by a few times accuracy² of its scale, since about
    1/accuracy steps add to an error. Diffusion is allowed more, as far as it forgets an error
    before the variable's rate has changed.
    """

    #: That factor for a temperature or a concentration, and for the user's variables.
    DIFFUSING, OWN = 10.0, 2.0
    #: That for a temperature or a concentration that keeps its errors.
    KEEPING = 3.0
    #: A step is noisy if the geometric mean of its error, and of what a slight shake of the state
    #: does, is this share of its change. A rate that jumps has the error, but ignores the shake.
    NOISY = 0.2
    #: Values are rounding errors if they limit so many steps, and every so many of those is noisy.
    NOISY_STEPS, SHAKEN = 20, 5
    #: This share of a change that lies ahead counts as its scale, so early errors add little.
    AHEAD = 0.1

    def __init__(
        self,
        step: Step,
        variable: StateVariable,
        accuracy: float,
        stored: Callable[..., list[Number]],
    ) -> None:
        """`stored` makes numbers with some names, which are part of the state."""
        self._name, self._accuracy, self.is_field = variable.name, accuracy, variable.has_conditions
        self._allowance = (self.DIFFUSING if variable.transport else self.OWN) * accuracy**2
        self._diffuses = bool(variable.transport)
        self._values = step.new[variable.name]
        names = (f"{variable.name}_{kind}" for kind in ("scale", "lowest", "highest", "noisy"))
        self._scale, self._lowest, self._highest, self._noisy = stored(*names)
        self._grid, self._old = step.grid, step.old[variable.name]

    def excess(self, errors: Mapping[str, Errors], scales: dict[Number, float]) -> float:
        """Its scale is the range that its values surely have, which it notes in `scales`."""
        self._errors = found = errors[self._name]
        low, high = self._grid.extremes(np.append(read(self._values), read(self._old)))
        if float(self._lowest) < float(self._highest):
            low, high = min(low, float(self._lowest)), max(high, float(self._highest))
        scale = scales[self._scale] = max(float(self._scale), high - low - found.end)
        self._range, self._excess = (low, high), 0.0
        scale = max(scale, 1e-6 * (found.size or found.end))
        if scale:
            each = found.end / max(self._accuracy * found.change, 1e-12 * scale)
            end = min(each**2, found.end / (self._allowed(found) * scale))
            self._excess = max(end, found.middle / (self._accuracy * scale))
        return self._excess

    def _allowed(self, found: Errors) -> float:
        if not (self._diffuses and found.end):
            return self._allowance
        # The share of the error that a step forgets, over that by which it changes the rate.
        ratio = (1 - found.left / found.end) * found.change / (2 * found.end)
        share = min(max(ratio, 0.0), 1.0) ** 2
        return share * self._allowance + (1 - share) * self.KEEPING * self._accuracy**2

    def outgrows(self, share: float) -> bool:
        """Whether it limits a step, which is this share of one in which its range would double."""
        is_growing = self._errors.change > share * np.ptp(self._range)
        return bool(is_growing) and self._excess > 0.25 and not self._diffuses

    def expect(self, changes: Mapping[str, float], scales: dict[Number, float]) -> None:
        if not self._diffuses and (scale := self.AHEAD * changes[self._name]) > float(self._scale):
            scales[self._scale] = scale
            if scale > 2 * float(self._scale):
                scales[self._noisy] = 0.0

    def accept(self, doubling: StepDoubling) -> None:
        """No step resolves rounding errors, so their scale is raised until they do not count."""
        write(self._lowest, self._range[0])
        write(self._highest, self._range[1])
        if self._excess <= 0.25:
            return
        count, found = float(self._noisy) + 1, self._errors
        if count % self.SHAKEN == 0:
            noise = doubling.noise(self._name)
            if (found.end * noise) ** 0.5 <= self.NOISY * found.change:
                count = 0.0
            elif count >= self.NOISY_STEPS:
                write(self._scale, max(100 * np.ptp(self._range), noise) / self._allowance)
                count = 0.0
        write(self._noisy, count)
