"""Whether a step turns the loading round, so that the last motion is a bad guess of the next.

Going on regardless can shut a crack that stays open, which costs a split many iterations.
"""

import numpy as np

from firefrac.assembly.fields import Field, Number, read, total, write
from firefrac.program.stages import Stage
from firefrac.schemes.step import Step


class Reversal(Stage):
    """`onward` is the share of the last velocity that the step is likely to have.

    If the loads or the supports change against it, an elastic body goes back the way that it came.
    One that flows does not, and starts from where it is.
    """

    def __init__(self, step: Step, applied: Field) -> None:
        """`applied` has the forces at the start of the step."""
        self._step, self.onward = step, Number()
        old = step.old
        self.inputs = [step.load, applied, step.prescribed, old.displacement, old.velocity]
        self.outputs = [self.onward]

    def forward(self) -> None:
        load, applied, prescribed, displacement, velocity = map(read, self.inputs)
        step = self._step
        changes = np.where(step.loading.fixed, prescribed - displacement, load - applied)
        # A tool's force is among those that were applied, and not among the loads.
        parts = [step.loading.fixed, ~step.loading.fixed & (not step.contact)]
        powers = total(step.grid.comm, [changes[part] @ velocity[part] for part in parts])
        back = -1.0 if step.new.plastic is None else 0.0
        write(self.onward, back if min(powers) < 0 else 1.0)
