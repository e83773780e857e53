"""Inertia by the midpoint rule, which the staggered and the monolithic scheme share."""

import firedrake as fd
import ufl

from firefrac.assembly.fields import Field
from firefrac.program.stages import Assemble, Stage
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
        return [
            *step.loads(mean=True),
            Assemble({self._speed: step.loading.velocities(step.clock)}),
            step.entries.assign({self.flight: flight, self._slip: slip}),
        ]

    def finish(self) -> list[Stage]:
        """The new velocity, the reactions, and the work of loads and supports."""
        step, new, old = self._step, self._step.new, self._step.old
        u, u0, v0, tau = step.entries(new.displacement, old.displacement, old.velocity, step.tau)
        fixed, speed = step.entries(step.loading.fixed_mask, self._speed)
        flight, balance, load = step.entries(self.flight, self.balance, step.load)
        update = {
            new.velocity: (1 - fixed) * (v0 + 2 * (u - flight) / tau) + fixed * speed,
            step.reaction: fixed * balance,
            step.ledger.add("work"): (load + fixed * balance) * (u - u0),
        }
        stages: list[Stage] = [step.entries.assign(update)]
        if step.loading.has_supports:
            impulse = step.problem.mass_product(new.velocity - old.velocity, self._slip)
            stages.append(Assemble({step.ledger.add("work"): step.loading.near_supports(impulse)}))
        return stages


class MidpointScheme(Scheme):
    """A scheme whose kinetic energy is ½∫ρ|v|²."""

    _means_loads = True

    def _levels(self, forms: dict[Field, ufl.Form]) -> list[Stage]:
        return [Assemble(forms | kinetic_energy(self._step))]


def kinetic_energy(step: Step) -> dict[Field, ufl.Form]:
    v = step.new.velocity
    return {step.ledger.new["kinetic"]: step.problem.mass_product(v / 2, v)}
