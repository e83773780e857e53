"""Dashpots and rigid tools in an explicit step, where neither may shorten the stable step."""

from typing import Any

import firedrake as fd
import sympy
import ufl

from firefrac.assembly.fields import Field
from firefrac.errors import InputError
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.step import Step


class ExplicitSurroundings:
    """The dashpots' force is -Cv₋ - D(v - v₋), where the diagonal D is at least their matrix C.

    A tool cuts the half-step velocity v₋ short, by a `push` at the step's start. The velocity of
    a node that touches it is then shown as the tool's, which is more than v by `shown`.
    """

    def __init__(self, step: Step) -> None:
        self._step, self._contact, grid = step, step.contact, step.grid
        self._dashpots = step.surroundings.agents.get("dashpots")
        self.shown = self.shown_before = self.push = sympy.Integer(0)
        if self._contact:
            self._shown, self._push = step.vector(), step.vector()
            before = step.store.add("_shown_velocity", self._shown)
            self.shown, self.shown_before, self.push = step.entries(self._shown, before, self._push)
        if self._dashpots:
            if grid.degree > 1 and (grid.dimension == 3 or grid.revolution):
                raise InputError(
                    "Explicit lumps the dashpots of Absorbing, which leaves some nodes of "
                    "quadratic elements without any in a solid. Use degree=1, or ff.Staggered."
                )
            self._diagonal = step.vector()
            step.store.add("_lumped_dashpots", self._diagonal, force=True)

    def levels(self) -> dict[Field, ufl.Form]:
        """What follows from the fields alone."""
        step, new, rig = self._step, self._step.new, self._step.loading
        forms = step.surroundings.forms(new.displacement, new.damage, new.velocity)
        if dashpots := rig.dashpots:
            w, axes = fd.TestFunction(step.grid.displacements), range(step.grid.dimension)
            sums = sum(abs(dashpots.impedance[i, j]) * w[i] for i in axes for j in axes)
            forms[self._diagonal] = dashpots.integral(sums)
        return forms

    def resting(self, kick: sympy.Expr) -> list[Stage]:
        """Find `shown` from the fields alone, given what half a step adds to a free node's v."""
        contact = self._contact
        return [self._step.entries.assign({self._shown: contact.pushing(-kick)})] if contact else []

    def clipped(self, u: sympy.Expr) -> sympy.Expr:
        return self._contact.clipped(u) if self._contact else u

    def pushing(self, mass: sympy.Expr, half: sympy.Expr) -> list[Stage]:
        """Find the tools' `push`, from the velocity that the nodes would have had without it."""
        if not self._contact:
            return []
        step = self._step
        u, u0, tau = step.entries(step.new.displacement, step.old.displacement, step.tau)
        force = mass * ((u - u0) / tau - half) / tau
        return [step.entries.assign({self._push: self._contact.taken(force)})]

    def forces(self, mass: sympy.Expr, others: sympy.Expr) -> list[Stage]:
        """Find the surroundings' forces, given the sum of the `others` on each node."""
        step, surroundings = self._step, self._step.surroundings
        forms = surroundings.forms(step.new.displacement, step.new.damage)
        if not self._dashpots:
            return [Assemble(forms)] if forms else []
        forms[lagging := step.vector()] = forms.pop(self._dashpots.new)
        drag, diagonal, tau, fixed = step.entries(
            lagging, self._diagonal, step.tau, step.loading.fixed_mask
        )
        share = (1 - fixed) * diagonal * tau / (2 * mass)
        force = (drag - share * (others + surroundings.force("springs", "fluid"))) / (1 + share)
        return [Assemble(forms), step.entries.assign({self._dashpots.new: force})]

    def results(self, v: Any, reaction: Any, mean: Any) -> dict[Field, sympy.Expr]:
        """The velocity and the reaction with the tools' parts.

        Their push acts on the `mean` of the half-step velocities before and after it.
        """
        step, contact = self._step, self._contact
        if not contact:
            return {step.new.velocity: v, step.reaction: reaction}
        return {
            step.new.velocity: contact.velocity(v),
            self._shown: contact.velocity(v) - v,
            step.reaction: reaction + self.push,
            **contact.booked(contact.work(self.push), self.push * step.entries(step.tau)[0] * mean),
        }
