"""The stored energy that changes because the materials read another state, and nothing moves."""

from collections import defaultdict
from collections.abc import Mapping

import ufl

from firefrac.assembly.fields import Field
from firefrac.materials.parameters import Expr
from firefrac.materials.transport import Heat
from firefrac.problem.variables import Fields
from firefrac.schemes.mechanics import Mechanics
from firefrac.schemes.step import Step


class Transfers:
    """Each variable has its own column, and the mechanical ones that parameters read share one.

    A temperature or a concentration does work, like a load. What the others free is dissipated.
    """

    def __init__(self, step: Step) -> None:
        self._step, ledger, variables = step, step.ledger, step.problem.variables
        stored = self._read_by_stored_energy() if step.reads_state else set()
        mechanical = [v.name for v in variables if not (v.own or v.transport)]
        #: The variables of each column, in the order in which they move on.
        self._groups = {
            ledger.declare_work(v.transport.work): [v.name] for v in variables if v.transport
        }
        self._works = set(self._groups)
        groups = {"parameters": mechanical} | {v.name: [v.name] for v in variables if v.own}
        for kind, names in groups.items():
            if stored.intersection(names):
                self._groups[ledger.declare_dissipation(kind)] = names
        self._groups = {k: names for k, names in self._groups.items() if stored.intersection(names)}

    def _read_by_stored_energy(self) -> set[str]:
        step, names = self._step, self._step.problem.symbols.old
        form = step.potential(step.new.damage, step.problem.at(names))
        return {name for name, symbol in names.items() if symbol in form.coefficients()}

    def falls(self, motion: Mechanics | None = None) -> dict[str, ufl.Form]:
        """By column, the stored energy before its variables move on less that after it.

        They go to their middle values before the `motion`, then to those that the damage felt,
        and after that to the new ones.
        """
        step, forms = self._step, defaultdict[str, ufl.Form](lambda: ufl.Form([]))
        state = dict(step.old)
        moved = Fields(step.new | {"damage": motion.damage} if motion else step.new)
        for fields, values in ((step.old, step.middle), (moved, step.felt), (step.new, step.new)):
            for column, names in self._groups.items():
                if changes := {k: values[k] for k in names if values[k] is not state[k]}:
                    forms[column] += self._energy(fields, state)
                    state |= changes
                    forms[column] -= self._energy(fields, state)
        if motion and not (work := motion.adiabatic_work()).empty():
            forms[Heat.work] += work
        return dict(forms)

    def _energy(self, fields: Fields, state: Mapping[str, Expr]) -> ufl.Form:
        return self._step.potential(fields.damage, self._step.problem.at(state), fields)

    def booked(self, falls: Mapping[str, ufl.Form]) -> dict[Field, ufl.Form]:
        """The same for an `Assemble` stage."""
        add = self._step.ledger.add
        return {add(k): -fall if k in self._works else fall for k, fall in falls.items()}
