"""What the equations of a step are written with: old and new fields, the clock, the loads."""

from collections.abc import Sequence
from functools import cache, partial

import firedrake as fd
import ufl

from firefrac.materials.parameters import Expr
from firefrac.problem.expressions import Slot
from firefrac.problem.loading import Loading
from firefrac.problem.problem import Fields, Problem
from firefrac.problem.rigid import near_nullspace
from firefrac.problem.signals import Clock
from firefrac.schemes.ledger import Ledger
from firefrac.solvers.choices import Choices
from firefrac.solvers.fields import Field, Number
from firefrac.solvers.newton import Counts
from firefrac.solvers.nodal import Entries
from firefrac.solvers.options import Options
from firefrac.solvers.solve import BoundedSolve
from firefrac.solvers.stages import Assemble, Stage
from firefrac.solvers.system import Unknown


class Step:
    """`previous` maps each field that lives from step to step to its value a step earlier.

    `lumped` says whether the scheme lumps the mass.
    """

    def __init__(
        self,
        problem: Problem,
        new: Fields,
        loading: Loading,
        clock: Clock,
        choices: Choices,
        lumped: bool = False,
    ) -> None:
        self.problem, self.grid, self.loading = problem, problem.grid, loading
        self.new, self.old = new, problem.fields()
        self.clock, self.tau, self.choices, self.lumped = clock, clock.step, choices, lumped
        #: 1 in a step whose damage may start out of equilibrium, and else 0.
        self.abrupt = Slot(0.0)
        self.counts = Counts()
        self.entries = Entries(problem.mesh.comm)
        self.ledger = Ledger(self.entries)
        #: The nodal loads, the supports' displacements, and the forces that the supports apply.
        self.load, self.prescribed, self.reaction = self.vector(), self.vector(), self.vector()
        self.reaction.rename("reaction")
        self.previous: dict[Field, Field] = {
            getattr(new, name): old for name, old in vars(self.old).items() if old is not None
        }
        self.previous |= {self.ledger.new[name]: old for name, old in self.ledger.old.items()}
        self.previous[self.reaction] = self.vector()
        #: The named part of the state that is neither a public field nor in the ledger.
        self.private: dict[str, Field] = {}

    def vector(self) -> fd.Function:
        return fd.Function(self.grid.displacements)

    def keep(self, name: str, field: Field, old: Field | None = None) -> None:
        """Make a field part of the state; `old` then holds its value from the step before."""
        self.private[name] = field
        if old is not None:
            self.previous[field] = old

    def loads(self, mean: bool) -> list[Stage]:
        """Evaluate the loads, at the step's end or as their mean, and the supports' positions."""
        forces = self.loading.forces(self.clock, mean, self.lumped)
        positions = self.loading.positions(self.clock, self.old.displacement)
        return [Assemble({self.load: forces}, reuse=True), Assemble({self.prescribed: positions})]

    def energies(self) -> dict[Field, ufl.Form]:
        """The stored energies of the new state, for an `Assemble` stage."""
        problem, new, levels = self.problem, self.new, self.ledger.new
        forms = {
            levels["elastic"]: problem.elastic_energy(new.displacement, new.damage, new.plastic),
            levels["fracture"]: problem.fracture_energy(new.displacement, new.damage),
        }
        if "potential" in self.private:
            forms[self.private["potential"]] = self.potential(new.damage)
        return forms

    def potential(self, damage: Expr) -> ufl.Form:
        """The energy E whose derivatives are the forces, at the new strain and some damage.

        `numerical` takes E from here and not from the ledger, whose columns it is to test.
        """
        u, plastic = self.new.displacement, self.new.plastic
        return self.problem.integral(
            lambda m: (
                m.stored_energy(m.elastic_strain(u, plastic), damage, ufl.grad(damage))
                + m.plastic_product(plastic, plastic) / 2
            )
        ) + self.problem.second_gradient(u / 2, u)

    def keep_potential(self) -> tuple[Number, Number]:
        """Make `energies` give the `potential` too. Returns its new and its old value."""
        new, old = Number(), Number()
        self.keep("potential", new, old)
        return new, old

    def displacement(self, force: ufl.Form, balance: fd.Function | None, guess: Field) -> Unknown:
        """The displacement with `force` = loads, on its supports. `balance` gets the residual."""
        # A finite-strain energy is rounded relative to a stretch of 1, not to the strain.
        typical = self.grid.extremes(self.grid.sizes)[0] if self.problem.finite else 0.0
        return Unknown(
            self.new.displacement,
            force,
            self.old.displacement,
            source=self.load,
            fixed=self.loading.fixed,
            prescribed=self.prescribed,
            reaction=balance,
            guess=guess,
            typical=typical,
            modes=cache(partial(near_nullspace, self.grid)),
        )

    def solve(
        self, name: str, unknowns: Sequence[Unknown], solvers: tuple[Options, Options]
    ) -> BoundedSolve:
        return BoundedSolve(name, unknowns, *solvers, self.choices, self.counts)
