"""Rigid tools, as bounds on the displacement."""

from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from firefrac.assembly.fields import Field, Number, read
from firefrac.errors import InputError
from firefrac.program.stages import Stage

if TYPE_CHECKING:
    from firefrac.schemes.step import Step

#: The bound of an entry that has none.
FAR = 1e100
#: A node touches within this share of its bound, which a new mesh rounds differently.
_ROUNDING = 1e-13


class Bounds:
    """The fields `lower` and `upper`, and formulas for what happens at them, entry by entry.

    A tool's work is its force times its own motion. What the body does not get of that, since a
    node closes its gap within a step or is stopped, is `contact_loss`: a part of `numerical`.
    """

    def __init__(self, step: "Step") -> None:
        self._step, rig, grid = step, step.loading, step.grid
        self.lower, self.upper = step.vector(), step.vector()
        self._reach = [step.given[side] for side in (0, 1)]
        self._before = [step.store.add(f"_tools_{k}", f) for k, f in enumerate(self._reach)]
        masks = [grid.constant_field(grid.displacements, m) for m in rig.within_reach]
        (fixed,) = step.entries(rig.fixed_mask)
        self._masks = [mask * (1 - fixed) for mask in step.entries(*masks)]
        self._loss = step.ledger.declare("contact_loss", numerical=1.0, imbalance=1.0)

    def placed(self) -> Stage:
        lower, upper = (
            sympy.Piecewise((reach, mask > 0), (far, True))
            for reach, mask, far in zip(
                self._step.entries(*self._reach), self._masks, (-FAR, FAR), strict=True
            )
        )
        return self._step.entries.assign({self.lower: lower, self.upper: upper})

    def checked(self) -> Stage:
        return _Room(self._step, *self._reach)

    def clipped(self, u: sympy.Expr) -> sympy.Expr:
        lower, upper = self._step.entries(self.lower, self.upper)
        return sympy.Piecewise((lower, u < lower), (upper, u > upper), (u, True))

    def where_touching(self, below: Any, above: Any, otherwise: Any, old: bool = False) -> Any:
        """By whether the displacement is at its lower bound, at its upper one, or at none."""
        fields, reach = (self._step.old, self._before) if old else (self._step.new, self._reach)
        u, lower, upper = self._step.entries(fields.displacement, *reach)
        return sympy.Piecewise(
            (below, (self._masks[0] > 0) & (u <= lower + _ROUNDING * abs(lower))),
            (above, (self._masks[1] > 0) & (u >= upper - _ROUNDING * abs(upper))),
            (otherwise, True),
        )

    def taken(self, force: sympy.Expr) -> sympy.Expr:
        return self.where_touching(force, force, 0)

    def pushing(self, force: sympy.Expr) -> sympy.Expr:
        """The same where it does not pull."""
        up, down = (sympy.Piecewise((force, k * force > 0), (0, True)) for k in (1, -1))
        return self.where_touching(up, down, 0)

    def following(self, guess: sympy.Expr) -> sympy.Expr:
        """A guess in which the nodes that touched a tool still do."""
        lower, upper = self._step.entries(*self._reach)
        return self.where_touching(lower, upper, guess, old=True)

    @property
    def _moves(self) -> list[sympy.Expr]:
        new, old = self._step.entries(*self._reach), self._step.entries(*self._before)
        return [a - b for a, b in zip(new, old, strict=True)]

    def velocity(self, free: sympy.Expr) -> sympy.Expr:
        """That of the tool where it is touched. The node's own would swing from step to step."""
        (tau,), (below, above) = self._step.entries(self._step.tau), self._moves
        return self.where_touching(below / tau, above / tau, free)

    def work(self, force: sympy.Expr) -> sympy.Expr:
        below, above = self._moves
        return self.where_touching(force * below, force * above, 0)

    def without_inertia(self, residual: sympy.Expr) -> list[Stage]:
        """Correct a trapezoidal sum of the work that has taken the nodes' motion for the tools'.

        Tools that touch at only one end of the step have moved freely for a part of it, so there
        the nodes' motion is the better measure.
        """
        step, pushed = self._step, self._step.vector()
        before = step.store.add("_tools", pushed, force=True)
        u, u0, force, force0 = step.entries(
            step.new.displacement, step.old.displacement, pushed, before
        )
        known: dict[Field, Any] = {pushed: self.taken(residual)}
        lacking = sympy.Integer(0)
        for side, move in zip((1, 0), self._moves, strict=True):
            now, then = (self.where_touching(side, 1 - side, 0, old) for old in (False, True))
            known |= (counts := {Number(): now, Number(): then})
            throughout = sympy.And(*(count > 0 for count in step.entries(*counts)))
            share = (now * force + then * force0) * (move - (u - u0)) / 2
            lacking += sympy.Piecewise((share, throughout), (0, True))
        booked = self.booked(lacking, sympy.Integer(0))
        return [step.entries.assign(known), step.entries.assign(booked)]

    def booked(self, work: sympy.Expr, received: sympy.Expr) -> dict[Field, sympy.Expr]:
        ledger = self._step.ledger
        return {ledger.add("work"): work, ledger.add(self._loss): work - received}


class _Room(Stage):
    """Refuses tools that leave a node no room, or that a support drives it into."""

    def __init__(self, step: "Step", lower: Field, upper: Field) -> None:
        self._grid, self._clock, fixed = step.grid, step.clock, step.loading.fixed
        below, above = (marks.ravel()[: len(fixed)] for marks in step.loading.within_reach)
        pairs = [(lower, upper, below & above)]
        pairs += [(lower, step.prescribed, below & fixed), (step.prescribed, upper, above & fixed)]
        self._pairs = [(a, b, np.flatnonzero(at)) for a, b, at in pairs if step.grid.count(at)]

    def forward(self) -> None:
        grid = self._grid
        for low, high, rows in self._pairs:
            slack = 1e-12 * np.abs(grid.box).max()
            faults = rows[read(low)[rows] > read(high)[rows] + slack] // grid.dimension
            if places := grid.comm.allreduce(grid.positions[faults[:1]].tolist()):
                raise InputError(
                    f"A Contact cannot hold together with a support or another Contact at "
                    f"t = {float(self._clock.end):g}: they leave no room for the node at "
                    f"({', '.join(f'{x:.4g}' for x in min(places))}). Move one of them."
                )
