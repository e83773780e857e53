"""Shorten the explicit scheme's own step when it starts to gain energy.

Leapfrog keeps the energy of a linear body. Where a crack opens and closes the stiffness jumps, and
each jump leaves a small error. Near the stability limit those add up to a steady gain, which falls
with a high power of the step.
"""

from firefrac.schemes.ledger import DISSIPATION, Ledger

#: The step is halved once more for each of these shares of the largest energy that it has drifted.
#: The first is small, since the drift feeds fast modes, whose energy a change of step disturbs.
ALLOWANCES = (0.002, 0.02, 0.04)
_COLUMNS = ("numerical", "fracture", *DISSIPATION)


class Drift:
    """`numbers` is its state."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.numbers = {"gain": 0.0, "largest_energy": 0.0, "halvings": 0.0, "halved_at": 0.0}

    @property
    def factor(self) -> float:
        return 0.5 ** self.numbers["halvings"]

    def update(self, resized: bool) -> None:
        """Take up the last step. If it was `resized`, its error is that of the new size."""
        new, old, numbers = self._ledger.new, self._ledger.old, self.numbers
        lost, *spent = (float(new[k]) - float(old[k]) for k in _COLUMNS)
        # While damage grows or the body flows, `numerical` is their error, which ends with them.
        if abs(lost) > sum(map(abs, spent)) and not resized:
            numbers["gain"] -= lost
        energy = float(new["kinetic"]) + float(new["elastic"])
        largest = numbers["largest_energy"] = max(numbers["largest_energy"], energy)
        drift, halvings = abs(numbers["gain"]), int(numbers["halvings"])
        if halvings < len(ALLOWANCES) and drift > ALLOWANCES[halvings] * largest > 0:
            numbers["halvings"], numbers["halved_at"] = halvings + 1, largest
        elif halvings and largest > 4 * numbers["halved_at"]:  # the body has since been loaded
            numbers["halvings"], numbers["halved_at"] = halvings - 1, largest
