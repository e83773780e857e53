"""What the equations of a step are written with: old and new fields, the clock, the loads."""

from collections.abc import Collection, Sequence
from functools import cache, partial

import firedrake as fd
import ufl

from firefrac.adaptation.lookout import Lookout
from firefrac.assembly.fields import Field, Number
from firefrac.materials.parameters import Expr
from firefrac.problem.expressions import Slot
from firefrac.problem.loading import Loading
from firefrac.problem.problem import Problem
from firefrac.problem.rigid import near_nullspace
from firefrac.problem.signals import Clock
from firefrac.problem.variables import Fields
from firefrac.program.nodal import Entries
from firefrac.program.stages import Assemble, Stage
from firefrac.program.store import Store
from firefrac.schemes.head_start import HeadStart
from firefrac.schemes.ledger import Ledger
from firefrac.solvers.choices import Choices
from firefrac.solvers.newton import Counts
from firefrac.solvers.options import Options
from firefrac.solvers.solve import BoundedSolve
from firefrac.solvers.system import Equation


class Step:
    """The `new` fields, the `old` ones from before the step, and the `store` that holds both.

    Within a step the materials read the old state, and so does `problem`. `after` is the same
    problem once they read the new one. `lumped` says whether the scheme lumps the mass.
    In a step that computes the start, the materials read that: all but the variables that come
    `later`.
    """

    def __init__(
        self,
        problem: Problem,
        new: Fields,
        loading: Loading,
        clock: Clock,
        choices: Choices,
        lumped: bool = False,
        later: Collection[str] | None = None,
        inertia: bool = True,
    ) -> None:
        self.grid, self.loading, self.store = problem.grid, loading, Store()
        self.new = new
        self.old = Fields({name: self.store.add(name, f, public=True) for name, f in new.items()})
        read = self.old if later is None else new | {name: self.old.get(name) for name in later}
        self.problem, self.after = problem.at(read), problem.at(new)
        #: Whether the two differ.
        self.reads_state = any(region.reads for region in problem.regions)
        self.variables = {variable.name: variable for variable in problem.variables}
        self.clock, self.tau, self.choices, self.lumped = clock, clock.step, choices, lumped
        #: 1 in a step whose damage may start out of equilibrium, and else 0.
        self.abrupt = Slot(0.0)
        self.counts = Counts()
        self.entries = Entries(problem.mesh.comm)
        self.ledger = Ledger(self.entries, self.store, remeshes=problem.adapt is not None)
        self.head_start = HeadStart(clock, problem.mesh.comm)
        #: The step's last stage, on an adaptive mesh.
        self.lookout = None
        if problem.adapt and later is None:
            self.lookout = Lookout(self.after, new, self.old, inertia, self.head_start.note)
        #: The nodal loads, the supports' displacements, and the forces that the supports apply.
        self.load, self.prescribed, self.reaction = self.vector(), self.vector(), self.vector()
        self.reaction.rename("reaction")
        self.store.add("reaction", self.reaction, public=True, force=True)

    def vector(self) -> fd.Function:
        return fd.Function(self.grid.displacements)

    def loads(self, mean: bool) -> list[Stage]:
        """Evaluate the loads, at the step's end or as their mean, and the supports' positions."""
        forces = self.loading.forces(self.clock, mean, self.lumped)
        positions = self.loading.positions(self.clock, self.old.displacement)
        return [Assemble({self.load: forces}, reuse=True), Assemble({self.prescribed: positions})]

    def energies(self) -> dict[Field, ufl.Form]:
        """The stored energies of the new state, for an `Assemble` stage."""
        problem, new, levels = self.after, self.new, self.ledger.new
        forms = {
            levels["elastic"]: problem.elastic_energy(new.displacement, new.damage, new.plastic),
            levels["fracture"]: problem.fracture_energy(new.displacement, new.damage),
        }
        if "potential" in self.store.numbers:
            forms[self.store.numbers["potential"]] = self.potential(new.damage, problem)
        return forms

    def potential(self, damage: Expr, problem: Problem) -> ufl.Form:
        """The energy E whose derivatives are the forces, at the new strain and some damage.

        `numerical` takes E from here and not from the ledger, whose columns it is to test.
        """
        u, plastic = self.new.displacement, self.new.plastic
        return problem.integral(
            lambda m: (
                m.stored_energy(m.elastic_strain(u, plastic), damage, ufl.grad(damage))
                + m.plastic_product(plastic, plastic) / 2
            )
        ) + problem.second_gradient(u / 2, u)

    def keep_potential(self) -> tuple[Number, Number]:
        """Make `energies` give the `potential` too. Returns its new and its old value."""
        new = Number()
        return new, self.store.add("potential", new)

    def displacement(self, force: ufl.Form, balance: fd.Function | None, guess: Field) -> Equation:
        """The displacement with `force` = loads, on its supports. `balance` gets the residual."""
        # A finite-strain energy is rounded relative to a stretch of 1, not to the strain.
        typical = self.grid.extremes(self.grid.sizes)[0] if self.problem.finite else 0.0
        return Equation(
            self.new.displacement,
            force,
            self.old.displacement,
            source=self.load,
            fixed=self.loading.fixed,
            prescribed=self.prescribed,
            reaction=balance,
            guess=guess,
            typical=typical,
            split=self.variables["displacement"].split,
            modes=cache(partial(near_nullspace, self.grid)),
        )

    def solve(
        self, name: str, equations: Sequence[Equation], solvers: tuple[Options, Options]
    ) -> BoundedSolve:
        return BoundedSolve(name, equations, *solvers, self.choices, self.counts)
