"""Forces from outside that depend on the state: of springs, dashpots, and a fluid in the cracks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import firedrake as fd
import sympy
import ufl

from firefrac.materials.parameters import Expr
from firefrac.program.stages import Assemble, Stage

if TYPE_CHECKING:
    from firefrac.schemes.step import Step


@dataclass(frozen=True, eq=False)
class Agent:
    """A force on the variable `moves`, as a `form` of u, d and the velocity, and as two vectors."""

    moves: str
    form: Callable[[Expr, Expr, Expr], ufl.Form]
    new: fd.Function
    old: fd.Function
    #: Where its work is booked, and with which sign.
    column: str
    sign: int


class Surroundings:
    """The `agents` by name. Each method takes the u and d at which a scheme feels them."""

    def __init__(self, step: "Step", moves: bool) -> None:
        """Dashpots act only in a step in which the body `moves`, and not at its start."""
        self._step, rig, ledger = step, step.loading, step.ledger
        self.agents: dict[str, Agent] = {}
        w, q = fd.TestFunction(step.grid.displacements), fd.TestFunction(step.grid.scalars)
        if rig.beds:

            def pull(u: Expr, d: Expr, v: Expr) -> ufl.Form:
                return rig.springs(lambda bed: step.given.get(bed, 0 * u) - u, w, step.clock)

            self._add("springs", "displacement", pull, ledger.declare_part_of_work("spring"))
        if moves and (dashpots := rig.dashpots):

            def drag(u: Expr, d: Expr, v: Expr) -> ufl.Form:
                return dashpots.integral(-ufl.dot(dashpots.impedance * v, w))

            self._add("dashpots", "displacement", drag, ledger.declare_dissipation("absorbed"), -1)
        if rig.pressures:
            p, column = step.given["pressure"], ledger.declare_part_of_work("crack_pressure")

            def push(u: Expr, d: Expr, v: Expr) -> ufl.Form:
                return step.problem.integral(lambda _: -p * ufl.dot(w, ufl.grad(d)))

            # The slope of pV = -∫p u·∇d with d also has a term on the boundary. That is left out,
            # or a fluid that is not there would crack any face that has moved inwards.
            def wedge(u: Expr, d: Expr, v: Expr) -> ufl.Form:
                slope = ufl.dot(u, ufl.grad(p))
                return step.problem.integral(lambda m: (p * ufl.tr(m.gradient(u)) + slope) * q)

            self._add("fluid", "displacement", push, column)
            self._add("fluid_on_damage", "damage", wedge, column)

    def _add(
        self, name: str, moves: str, form: Callable[..., ufl.Form], column: str, sign: int = 1
    ) -> None:
        new = fd.Function(self._step.new[moves].function_space())
        old = self._step.store.add(f"_{name}", new, force=True)
        self.agents[name] = Agent(moves, form, new, old, column, sign)

    def forms(self, u: Expr, d: Expr, velocity: Expr | None = None) -> dict[fd.Function, ufl.Form]:
        """For an `Assemble` stage. The velocity is by default the step's mean."""
        step = self._step
        if velocity is None and self.agents:
            velocity = (step.new.displacement - step.old.displacement) / step.tau
        felt = {"displacement": u, "damage": step.new.displacement}  # the damage moves after it
        return {a.new: a.form(felt[a.moves], d, velocity) for a in self.agents.values()}

    def resistance(self, moves: str, u: Expr, d: Expr) -> ufl.Form:
        """What they add to the equation of a variable."""
        forms = self.forms(u, d)
        return sum((-forms[a.new] for a in self.agents.values() if a.moves == moves), ufl.Form([]))

    def force(self, *names: str, old: bool = False) -> sympy.Expr:
        """The nodal force on the displacement, of some agents or of all."""
        agents = [a for k, a in self.agents.items() if k in (names or self.agents)]
        vectors = [a.old if old else a.new for a in agents if a.moves == "displacement"]
        return sympy.Add(*self._step.entries(*vectors))

    def assembled(self, u: Expr, d: Expr) -> list[Stage]:
        return [Assemble(self.forms(u, d))] if self.agents else []

    def booked(self, felt: str) -> list[Stage]:
        """Book the work of forces that were `felt` as a "mean", at "both ends", or at the "end".

        In the last case it follows the trapezoidal rule too, and the rest is `numerical`. A dashpot
        in an implicit step is always a mean.
        """
        step, stages = self._step, list[Stage]()
        for name, agent in self.agents.items():
            a, a0, x, x0 = step.entries(
                agent.new, agent.old, step.new[agent.moves], step.old[agent.moves]
            )
            is_mean = felt == "mean" or (felt, name) == ("end", "dashpots")
            work = (a if is_mean else (a + a0) / 2) * (x - x0)
            formulas = {step.ledger.add(agent.column): agent.sign * work}
            # Even in an explicit step the damage feels the fluid at the end alone.
            if not is_mean and (felt == "end" or agent.moves == "damage"):
                formulas[step.ledger.add("numerical")] = (a0 - a) * (x - x0) / 2
            stages.append(step.entries.assign(formulas))
        return stages
