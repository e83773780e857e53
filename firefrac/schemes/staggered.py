"""The paper's staggered scheme (section 4.2), which conserves energy exactly."""

from dataclasses import replace

from firefrac.program.stages import Stage
from firefrac.schemes import axial, defaults
from firefrac.schemes.damage import DamageRule
from firefrac.schemes.inertia import Inertia, MidpointScheme, kinetic_energy
from firefrac.schemes.mechanics import Mechanics


class Staggered(MidpointScheme):
    """The midpoint rule for the motion at the old damage, then the damage at the new strain.

    1. Δu/τ = v̄ and ρΔv/τ - div(D(d₀) e(v̄) + σ°) = f
    2. ∂ζ(Δd/τ) + ∂°E/∂d ∋ 0, with d₀ ≤ d ≤ 1

    The circle marks a discrete gradient, so the energy equality holds for any energy and any step.
    `numerical` is the work of the bound d ≤ 1, and what damage out of equilibrium loses at once.
    """

    _conserves = True

    def _stages(self) -> list[Stage]:
        step = self._step
        inertia = Inertia(step)
        mechanics = Mechanics(step, step.old.damage, conserving=True)
        damage = DamageRule(step)

        felt = (step.new.displacement + step.old.displacement) / 2, step.old.damage
        force = inertia.force + mechanics.force()
        motion = step.displacement(force, felt, inertia.balance, inertia.guess)
        motion = replace(motion, confined=mechanics.confined(), reacting=step.supported_cells)
        solvers = defaults.displacement(
            self.problem, mechanics, self._step_size(0.0), bool(step.contact)
        )
        solve = step.solve("displacement", [motion, *mechanics.flow_equations()], solvers)
        dissipation = mechanics.dissipation() | damage.dissipation()
        energies = kinetic_energy(step) | step.energies() | dissipation
        return [
            *inertia.predict(),
            *axial.balanced(step, mechanics, solve),
            *step.inversion,
            *mechanics.flow(),
            *axial.lost_work(step, mechanics),
            *step.surroundings.assembled(*felt),
            *inertia.finish(),
            *damage.stages(),
            *step.surroundings.booked("mean"),
            *self._evolution.stages(mechanics, dissipation.values(), energies),
            step.ledger.jump(damage.jumped),
        ]
