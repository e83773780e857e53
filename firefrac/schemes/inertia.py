"""Inertia by the midpoint rule, which the staggered and the monolithic scheme share."""

import firedrake as fd
import ufl

from firefrac.assembly.fields import Field
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes.contact import Bounds
from firefrac.schemes.scheme import Scheme
from firefrac.schemes.step import Step


class Inertia:
    """ρΔv/τ = 2ρ(u - ũ)/τ², where ũ = u₀ + τv₀ is the displacement in free flight.

    On a support, Δu/τ = v̄ would make the velocity alternate for ever after a kink. It takes the
    support's true velocity instead, and the work of the support allows for the difference.
    """

    def __init__(self, step: Step) -> None:
        self._step = step
        self.flight, self.balance = step.vector(), step.vector()
        #: Where the solve starts.
        self.guess = step.vector() if step.contact else self.flight
        self._speed, self._slip = step.vector(), step.vector()
        w = fd.TestFunction(step.grid.displacements)
        self.force = step.problem.mass_product(
            2 / step.tau**2 * (step.new.displacement - self.flight), w
        )

    def predict(self) -> list[Stage]:
        step, old = self._step, self._step.old
        u0, v0, tau = step.entries(old.displacement, old.velocity, step.tau)
        fixed, g, speed = step.entries(step.loading.fixed_mask, step.prescribed, self._speed)
        flight = (1 - fixed) * (u0 + tau * v0) + fixed * (g - tau * (speed - v0) / 2)
        slip = fixed * ((speed + v0) / 2 - (g - u0) / tau)
        values = {self.flight: flight, self._slip: slip}
        values |= {self.guess: step.contact.following(flight)} if step.contact else {}
        return [
            *step.loads(mean=True),
            Assemble({self._speed: step.loading.velocities(step.clock)}),
            step.entries.assign(values),
        ]

    def finish(self) -> list[Stage]:
        """The new velocity, the reactions, and the work of loads and supports."""
        step, new, old = self._step, self._step.new, self._step.old
        u, u0, v0, tau = step.entries(new.displacement, old.displacement, old.velocity, step.tau)
        fixed, speed = step.entries(step.loading.fixed_mask, self._speed)
        flight, balance, load = step.entries(self.flight, self.balance, step.load)
        # What the midpoint rule gives, before any tool stops the nodes that touch it.
        velocity, reaction = (
            (step.vector(), step.vector()) if step.contact else (new.velocity, step.reaction)
        )
        update = {
            velocity: (1 - fixed) * (v0 + 2 * (u - flight) / tau) + fixed * speed,
            reaction: fixed * balance + step.surroundings.force("springs"),
            step.ledger.add("work"): (load + fixed * balance) * (u - u0),
        }
        stages: list[Stage] = [step.entries.assign(update)]
        if step.loading.has_supports:
            impulse = step.problem.mass_product(velocity - old.velocity, self._slip)
            stages.append(Assemble({step.ledger.add("work"): step.loading.near_supports(impulse)}))
        return stages + (self._stopped(step.contact, velocity, reaction) if step.contact else [])

    def _stopped(self, contact: Bounds, velocity: Field, reaction: Field) -> list[Stage]:
        """Give the nodes that touch a tool its velocity, by an impulse that is in its force."""
        step, new, impulse = self._step, self._step.new, self._step.vector()
        u, u0, v, tau = step.entries(
            new.displacement, step.old.displacement, new.velocity, step.tau
        )
        free, others, balance, kick = step.entries(velocity, reaction, self.balance, impulse)
        w = fd.TestFunction(step.grid.displacements)
        momentum = step.problem.mass_product(new.velocity - velocity, w)
        force, stopping = contact.taken(balance), contact.taken(kick)
        work, received = (
            contact.work(balance) + stopping * v,
            force * (u - u0) + kick * (v + free) / 2,
        )
        return [
            step.entries.assign({new.velocity: contact.velocity(free)}),
            Assemble({impulse: step.loading.near_supports(momentum, step.loading.near_tools)}),
            step.entries.assign(
                {step.reaction: others + force + stopping / tau} | contact.booked(work, received)
            ),
        ]


class MidpointScheme(Scheme):
    """A scheme whose kinetic energy is ½∫ρ|v|²."""

    _means_loads = True

    def _levels(self, forms: dict[Field, ufl.Form]) -> list[Stage]:
        step, new = self._step, self._step.new
        outside = step.surroundings.forms(new.displacement, new.damage, new.velocity)
        return [Assemble(forms | kinetic_energy(step) | outside)]


def kinetic_energy(step: Step) -> dict[Field, ufl.Form]:
    v = step.new.velocity
    return {step.ledger.new["kinetic"]: step.problem.mass_product(v / 2, v)}
