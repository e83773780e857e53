"""Shorten the explicit scheme's own step when it starts to gain energy.

Leapfrog keeps the energy of a linear body. Where a crack opens and closes the stiffness jumps, and
each jump leaves a small error. Near the stability limit those add up to a steady gain, which falls
with a high power of the step.
"""

from firefrac.assembly.fields import Number
from firefrac.program.store import Store
from firefrac.schemes.ledger import DISSIPATION, Ledger

#: The step is halved once more for each of these shares of the largest energy that it has drifted.
#: The first is small, since the drift feeds fast modes, whose energy a change of step disturbs.
ALLOWANCES = (0.002, 0.02, 0.04)
#: Its part of the state.
NUMBERS = ("gain", "largest_energy", "halvings", "halved_at")
_COLUMNS = ("numerical", "fracture", *DISSIPATION)


class Drift:
    def __init__(self, ledger: Ledger, store: Store) -> None:
        self._ledger, self._numbers = ledger, [Number() for _ in NUMBERS]
        for name, number in zip(NUMBERS, self._numbers, strict=True):
            store.add(name, number)

    @property
    def factor(self) -> float:
        return 0.5 ** float(self._numbers[2])

    def update(self, resized: bool) -> None:
        """Take up the last step. If it was `resized`, its error is that of the new size."""
        new, old = self._ledger.new, self._ledger.old
        gain, largest, halvings, halved_at = map(float, self._numbers)
        lost, *spent = (float(new[k]) - float(old[k]) for k in _COLUMNS)
        # While damage grows or the body flows, `numerical` is their error, which ends with them.
        if abs(lost) > sum(map(abs, spent)) and not resized:
            gain -= lost
        largest = max(largest, float(new["kinetic"]) + float(new["elastic"]))
        if halvings < len(ALLOWANCES) and abs(gain) > ALLOWANCES[int(halvings)] * largest > 0:
            halvings, halved_at = halvings + 1, largest
        elif halvings and largest > 4 * halved_at:  # the body has since been loaded
            halvings, halved_at = halvings - 1, largest
        for number, value in zip(self._numbers, (gain, largest, halvings, halved_at), strict=True):
            number.array[0] = value
