"""The last part of every scheme's step: the materials' own variables, at the new u and d."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import Field, anywhere, read
from firefrac.assembly.vectors import assembly
from firefrac.errors import ConvergenceError, InputError
from firefrac.materials.parameters import Expr, parameters
from firefrac.materials.variables import FieldVariable
from firefrac.problem.regions import Region
from firefrac.problem.variables import StateVariable
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes import defaults
from firefrac.schemes.step import Step
from firefrac.solvers.system import Equation


class Evolution:
    """Each variable follows its rule, and the parameters then move on to the new state.

    At fixed u and d that changes the stored energy. The fall that each variable causes has its own
    column, and the fall through parameters that read the mechanical state has one together.
    """

    def __init__(self, step: Step) -> None:
        self._step, problem = step, step.problem
        self.variables = [variable for variable in problem.variables if variable.own]
        self._groups = {"parameters": [v.name for v in problem.variables if not v.own]}
        self._groups |= {variable.name: [variable.name] for variable in self.variables}
        stored = self._read_by_stored_energy() if step.reads_state else set()
        self._columns = {
            kind: step.ledger.declare_dissipation(kind)
            for kind, names in self._groups.items()
            if stored.intersection(names)
        }

    def _read_by_stored_energy(self) -> set[str]:
        step, names = self._step, self._step.problem.symbols.old
        form = step.potential(step.new.damage, step.problem.at(names))
        return {name for name, symbol in names.items() if symbol in form.coefficients()}

    def stages(self) -> list[Stage]:
        stages: list[Stage] = []
        for variable in self.variables:
            is_field = isinstance(variable.own, FieldVariable)
            stages += self._solved(variable) if is_field else [self._updated(variable)]
        ledger = self._step.ledger
        falls = {ledger.add(column): form for column, form in self.releases().items()}
        return [*stages, *self.guard, *[Assemble(falls)] * bool(falls)]

    def releases(self) -> dict[str, ufl.Form]:
        """By column, the stored energy before a variable moves on less that after it."""
        step, state, forms = self._step, dict(self._step.old), {}
        for kind, column in self._columns.items():
            before = step.potential(step.new.damage, step.problem.at(state))
            state |= {name: step.new[name] for name in self._groups[kind]}
            forms[column] = before - step.potential(step.new.damage, step.problem.at(state))
        return forms

    @cached_property
    def guard(self) -> list[Stage]:
        """Refuses variables that are not finite, and parameters that have left their range."""
        step = self._step
        return [_Guard(step, self.variables)] if self.variables or step.reads_state else []

    def _rule(self, region: Region, name: str) -> Expr:
        step, symbols = self._step, self._step.problem.symbols
        values = {symbol: step.new[key] for key, symbol in symbols.new.items()}
        values |= {symbols.start: step.clock.start, symbols.size: step.tau}
        return ufl.replace(region.rules[name], values)

    def _updated(self, variable: StateVariable) -> Stage:
        """A region without a rule keeps the value."""
        step, name = self._step, variable.name
        test, form = step.grid.sampler(variable.space), ufl.Form([])
        for region in step.problem.regions:
            value = self._rule(region, name) if name in region.rules else step.old[name]
            if not isinstance(value, ufl.classes.Zero):
                form += ufl.inner(region.integrand(value), test) * region.measure()
        if form.empty():
            return step.entries.assign({step.new[name]: 0})
        return Assemble({step.new[name]: form})

    def _solved(self, variable: StateVariable) -> list[Stage]:
        """The nodes that no region with an equation touches keep their value."""
        step, grid, name, space = self._step, self._step.grid, variable.name, variable.space
        new, old, loading = step.new[name], step.old[name], step.problem.field_loadings[name]
        regions = [region for region in step.problem.regions if name in region.rules]
        form = sum((r.integral(self._rule(r, name)) for r in regions), ufl.Form([]))
        void = ~grid.nodes_of(space, np.any([region.cells for region in regions], axis=0))
        if grid.count(void):
            for condition, place in loading.contacts:
                if grid.count(void[place.nodes(space)]):
                    raise InputError(
                        f"{condition} reaches a region whose material does not list {name!r}. "
                        "Name only the part of the boundary that has the field."
                    )
            held = grid.constant_field(space, void) * (new - old)
            form += held * fd.TestFunction(space) * grid.nodal_measure(space)
        flux, prescribed = fd.Function(space), fd.Function(space)
        equation = Equation(
            new, form, old, source=flux, fixed=loading.fixed, prescribed=prescribed,
            split=variable.split,
        )  # fmt: skip
        return [
            Assemble({flux: loading.forces(step.clock, mean=True)}, reuse=True),
            Assemble({prescribed: loading.positions(step.clock, old)}),
            step.solve(name, [equation], defaults.own_field(step.problem)),
        ]


class _Guard(Stage):
    def __init__(self, step: Step, variables: list[StateVariable]) -> None:
        self._comm = step.grid.comm
        self._fields: dict[str, Field] = {v.name: step.new[v.name] for v in variables}
        faults = {
            f"{region.label}{name} is no longer {allowed.description} everywhere, as a function "
            f"of {' and '.join(read)}": region.integral(allowed.excludes(value))
            for region in step.after.regions
            for name, value, allowed in parameters(region.model.material)
            if (read := step.problem.read_by(value))
        }
        self._faults, self._volumes = list(faults), assembly(*faults.values()) if faults else list

    def forward(self) -> None:
        for name, field in self._fields.items():
            if anywhere(self._comm, not np.isfinite(read(field)).all()):
                raise ConvergenceError(f"the variable {name!r} is not finite; check its rule")
        for fault, volume in zip(self._faults, self._volumes(), strict=True):
            if volume[0] > 0:
                raise ConvergenceError(fault)
