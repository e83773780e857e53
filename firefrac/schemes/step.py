"""What the equations of a step are written with: old and new fields, the clock, the loads."""

import weakref
from collections.abc import Collection, Sequence
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
import sympy
import ufl

from firefrac.adaptation.lookout import Lookout
from firefrac.assembly.fields import Field, Number
from firefrac.materials.cracks import AT2
from firefrac.materials.parameters import Expr
from firefrac.problem.loading import Among, everything
from firefrac.problem.problem import Problem
from firefrac.problem.rig import Given, Rig
from firefrac.problem.rigid import free_motions, near_nullspace
from firefrac.problem.signals import Clock
from firefrac.problem.variables import Fields
from firefrac.program.nodal import Entries
from firefrac.program.stages import Assemble, Stage
from firefrac.program.store import Store
from firefrac.schemes import scales
from firefrac.schemes.axial import Axial
from firefrac.schemes.contact import Bounds
from firefrac.schemes.head_start import HeadStart
from firefrac.schemes.inversion import Inversion
from firefrac.schemes.ledger import Ledger
from firefrac.schemes.surroundings import Surroundings
from firefrac.solvers.choices import Choices
from firefrac.solvers.newton import Counts
from firefrac.solvers.options import Options
from firefrac.solvers.solve import BoundedSolve
from firefrac.solvers.system import Equation, Forces

#: From this many nodes on, fast paths for intact cells repay the time to compile them.
SHORT_CUTS = 4000


class Step:
    """The `new` fields, the `old` ones from before the step, and the `store` that holds both.

    Within a step the materials read the old state, except for the variables that are `leading`.
    Those values are `felt`, and `problem` reads them. `before` and `after` are the same problem at
    the old and the new state, and `midway` has the `middle` temperature and concentration. A
    `conserving` step needs those for its motion, so there a temperature with feedback stays old.
    `lumped` says whether the scheme lumps the mass. In a step that computes the start, the
    materials read that: all but the variables that come `later`.
    """

    def __init__(
        self,
        problem: Problem,
        new: Fields,
        loading: Rig,
        clock: Clock,
        choices: Choices,
        lumped: bool = False,
        later: Collection[str] | None = None,
        inertia: bool = True,
        conserving: bool = False,
    ) -> None:
        self.grid, self.loading, self.store = problem.grid, loading, Store()
        self.new = new
        self.old = Fields({name: self.store.add(name, f, public=True) for name, f in new.items()})
        spreads = all(isinstance(model.crack, AT2) for model in problem.models)
        if self.grid.scalars.dim() > SHORT_CUTS and not spreads:
            new.damage.mostly_zero = self.old.damage.mostly_zero = True
        old, carried = self.old, [v for v in problem.variables if v.transport]
        self.felt = old | {v.name: new[v.name] for v in carried if v.leading}
        if later is not None:
            self.felt = new | {name: old.get(name) for name in later}
        self._centred = [v.name for v in carried if v.leading or not conserving]
        self.middle = old | {name: (old[name] + new[name]) / 2 for name in self._centred}
        self.before, self.problem, self.midway, self.after = map(
            problem.at, (old, self.felt, self.middle, new)
        )
        #: Whether those differ.
        self.reads_state = any(region.reads for region in problem.regions)
        self.variables = {variable.name: variable for variable in problem.variables}
        self.clock, self.tau, self.choices, self.lumped = clock, clock.step, choices, lumped
        self.counts, self._has_inertia = Counts(), inertia and later is None
        self.entries = Entries(problem.mesh.comm)
        is_generalised = problem.plane == "generalised"
        self.axial = Axial(problem, self.store, self.entries) if is_generalised else None
        self.ledger = Ledger(self.entries, self.store, remeshes=problem.adapt is not None)
        #: Whether a variable takes up the dissipation, and the part of that which is at the nodes.
        self.heats = not all(variable.leading for variable in carried)
        self.nodal_dissipation: list[fd.Function] = []
        self.head_start = HeadStart(clock, problem.mesh.comm)
        #: The step's last stage, on an adaptive mesh.
        self.lookout = None
        if problem.adapt and later is None:
            self.lookout = Lookout(
                self.after, new, self.old, clock if inertia else None, self.head_start.note
            )
        #: The nodal loads, the supports' displacements, and the forces that the supports apply.
        self.load, self.prescribed, self.reaction = self.vector(), self.vector(), self.vector()
        self.reaction.rename("reaction")
        self.store.add("reaction", self.reaction, public=True, force=True)
        #: The further fields that the conditions prescribe, as `Rig.given` names them.
        self.given = {key: fd.Function(space) for key, (space, _) in loading.given.items()}
        #: An unknown factor on the conditions that are `live`, once a scheme has asked for one.
        self.factor: Field = None
        self.live: Among = everything
        self.surroundings = Surroundings(weakref.proxy(self), moves=later is None)
        #: At finite strain, the stage that refuses inverted cells.
        self.inversion = [Inversion(problem, new.displacement)] if problem.finite else []
        self.contact = Bounds(weakref.proxy(self)) if loading.tools else None

    @property
    def is_steered(self) -> bool:
        """Whether a control finds a factor on the user's loads."""
        return self.factor is not None and not self.loading.volume

    @property
    def may_level_off(self) -> bool:
        """Whether a control's factor may stay the same while the body flows."""
        return self.factor is not None and any(m.material.plasticity for m in self.problem.models)

    @cached_property
    def supported_cells(self) -> np.ndarray:
        """Those from which the supports, the springs and the tools take their forces."""
        return self.grid.cells_at(self.loading.supported)

    def vector(self) -> fd.Function:
        return fd.Function(self.grid.displacements)

    def loads(self, mean: bool) -> list[Stage]:
        """Evaluate the loads, at the step's end or as their mean, and the supports' positions."""
        known, following = self.conditions(mean)
        return [*known, *following, *([self.contact.checked()] if self.contact else [])]

    def conditions(
        self, mean: bool, only: Collection[Field] | None = None
    ) -> tuple[list[Stage], list[Stage]]:
        """The same in two parts: the second reads the `factor`. `only` may name some fields."""
        rig, clock, before = self.loading, self.clock, self.old.displacement
        forms: dict[Field, Given] = {
            self.load: lambda clock, mean, among: rig.forces(clock, mean, self.lumped, among),
            self.prescribed: lambda clock, _, among: rig.positions(clock, before, among),
            **{self.given[key]: form for key, (_, form) in rig.given.items()},
        }
        known: list[Stage] = []
        following: list[Stage] = []
        for target, form in forms.items():
            if only is not None and target not in only:
                continue
            reuse = target is self.load or target is self.given.get("pressure")
            if self.factor is None or (scaled := form(clock, mean, self.live)).empty():
                known.append(Assemble({target: form(clock, mean, everything)}, reuse))
                continue
            dead, live = (fd.Function(target.function_space()) for _ in range(2))
            rest = form(clock, mean, lambda condition: not self.live(condition))
            known.append(Assemble({dead: rest, live: scaled}, reuse))
            a, b, factor = self.entries(dead, live, self.factor)
            following.append(self.entries.assign({target: a + factor * b}))
        if self.contact and (only is None or self.given[0] in only):
            following.append(self.contact.placed())
        return known, following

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

    def potential(self, damage: Expr, problem: Problem, fields: Fields | None = None) -> ufl.Form:
        """The energy E whose derivatives are the forces, at the strain of the new `fields`.

        `numerical` takes E from here and not from the ledger, whose columns it is to test.
        """
        u, plastic = (fields or self.new).displacement, (fields or self.new).plastic
        return problem.integral(
            lambda m: (
                m.stored_energy(m.elastic_strain(u, plastic), damage, ufl.grad(damage))
                + m.plastic_product(plastic, plastic) / 2
            )
        ) + problem.second_gradient(u / 2, u)

    def potential_change(self, damage: Expr) -> tuple[dict[Field, ufl.Form], sympy.Expr]:
        """ΔE up to the new strain and some damage, `midway`, and the forms that it needs.

        It makes `energies` give the `potential` too, which often saves those.
        """
        forms, reached = {}, Number()
        start = self.store.add("potential", reached)
        if self.reads_state or damage is not self.new.damage:
            forms[reached := Number()] = self.potential(damage, self.midway)
        if self.reads_state and self._centred:
            forms[start := Number()] = self.potential(self.old.damage, self.midway, self.old)
        new, old = self.entries(reached, start)
        return forms, new - old

    def displacement(
        self, force: ufl.Form, felt: tuple[Expr, Expr], balance: fd.Function | None, guess: Field
    ) -> Equation:
        """The displacement with `force` = loads, on its supports. `balance` gets the residual.

        The surroundings add their forces at the u and d that are `felt`.
        """
        # A finite-strain energy is rounded relative to a stretch of 1, not to the strain.
        # Likewise for an expansion, which may leave the body at rest under a great stress.
        expands = any(model.expansion.parts for model in self.problem.models)
        strain = 1.0 if self.problem.finite else 0.01 * expands
        typical = strain and strain * self.grid.extremes(self.grid.sizes)[0]
        rig, contact = self.loading, self.contact
        floats = contact and free_motions(self.grid, rig.anchored)
        grid, problem = self.grid, self.problem
        near = grid.nodes_of(grid.displacements, self.supported_cells)
        agents = [a.new for a in self.surroundings.agents.values() if a.moves == "displacement"]
        forces = Forces(
            partial(scales.intact_stiffness, problem) if problem.has_damage else lambda: 0.0,
            np.flatnonzero(np.repeat(near, grid.dimension)[: len(rig.fixed)]),
            [self.reaction, *agents],
            self._has_inertia,
            expands,
        )
        return Equation(
            self.new.displacement,
            force + self.surroundings.resistance("displacement", *felt),
            self.old.displacement,
            source=self.load,
            lower=contact and contact.lower,
            upper=contact and contact.upper,
            loose=rig.supported & ~rig.anchored if floats else None,
            forces=forces,
            fixed=rig.fixed,
            prescribed=self.prescribed,
            reaction=balance,
            guess=guess,
            typical=typical,
            split=self.variables["displacement"].split,
            modes=cache(partial(near_nullspace, self.grid)),
            restrain=self.inversion[0].restrain if self.inversion else None,
        )

    def solve(
        self, name: str, equations: Sequence[Equation], solvers: tuple[Options, Options]
    ) -> BoundedSolve:
        return BoundedSolve(name, equations, *solvers, self.choices, self.counts)
