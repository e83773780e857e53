"""Residual forms for several unknown fields, seen as one vector equation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firefrac.assembly.derivatives import derive
from firefrac.assembly.fields import Field, Versions, anywhere, differ, read, total, write
from firefrac.assembly.jacobian import Jacobian, Numbering
from firefrac.assembly.patch import Confined
from firefrac.assembly.vectors import Assembly
from firefrac.solvers.garbage import track
from firefrac.solvers.preconditioners import FieldRows

#: The share by which the Jacobian's diagonal grows at `loose` entries. The residual is untouched.
TETHER = 1e-11


@dataclass(frozen=True, eq=False)
class Forces:
    """Says that an equation is a balance of forces, and which count as loads beside its source."""

    #: Gives the least stiffness of each entry that counts. A node in a crack has next to none.
    intact: Callable[[], np.ndarray | float]
    #: The entries that share a cell with a support, a spring or a tool.
    near_supports: np.ndarray
    #: Hold the reactions and the forces from outside of the last step.
    earlier: Sequence[fd.Function] = ()
    #: Whether the form holds inertia, which takes up the residual at the guess.
    has_inertia: bool = False
    #: Whether it holds an expansion, whose loads are the residual of the undeformed body.
    expands: bool = False


@dataclass(frozen=True, eq=False)
class Equation:
    """A field to solve for, with its equation `form = source` on the entries that are free.

    An entry is not free if it is `fixed`, and then equals `prescribed`, or if it is at a bound.
    """

    function: fd.Function
    form: ufl.Form
    #: The value before the step, which is the default guess.
    start: fd.Function
    #: Nodal forces, already assembled.
    source: fd.Function | None = None
    lower: fd.Function | None = None
    upper: fd.Function | None = None
    #: Entries whose bounds alone hold some motion, so that the Jacobian is singular off them.
    loose: np.ndarray | None = None
    #: A Constant and a form. That share of its Jacobian is added to one that may be singular.
    stiffening: tuple[Field, ufl.Form] | None = None
    fixed: np.ndarray | None = None
    prescribed: fd.Function | None = None
    #: Receives the residual at the solution: the force of the bounds and supports.
    reaction: fd.Function | None = None
    #: Marks the owned cells that give that force, if it is not wanted elsewhere.
    reacting: np.ndarray | None = None
    guess: fd.Function | None = None
    #: The size of the field's rounding errors, in units of machine precision, where it is zero.
    typical: float = 0.0
    #: Its part of a fieldsplit, and the motions that multigrid should keep.
    split: str = "0"
    modes: Callable[[], PETSc.NullSpace] | None = None
    #: Whether it balances an amount, which the solver's tolerance must neither make nor lose.
    conserving: bool = False
    forces: Forces | None = None
    #: For a damage: gives the least share of the diagonal that resists a uniform change.
    smooth: Callable[[], np.ndarray] | None = None
    #: What lets Newton's method keep most of its Jacobian.
    confined: Confined | None = None
    #: A damage, where the equation is far from linear if that is high.
    kinks: fd.Function | None = None
    #: From some values, a step and the free entries: the part of the step that is safe to take.
    restrain: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None


class System:
    """The unknowns side by side in one vector, each divided by a scale.

    The scales give all fields equally large Jacobian entries, so that one norm is fair to all of
    them in any units. The last bounded field, which is the damage, has the scale 1.
    """

    def __init__(self, equations: Sequence[Equation]) -> None:
        self.equations = equations
        spaces = [equation.function.function_space() for equation in equations]
        self.numbering = Numbering(spaces)
        self.comm = self.numbering.comm
        track(self.numbering, self.numbering.size)
        self.fixed = self.pack([e.fixed for e in equations], 0.0).astype(bool)
        self.fixed_rows = np.flatnonzero(self.fixed)
        self._assembly = Assembly([equation.form for equation in equations], spaces, self.comm)
        sources = [equation.source for equation in equations if equation.source is not None]
        self._watch = Versions([*self._assembly.inputs, *sources], self.comm)
        self.inputs: list[Field] = self._assembly.inputs

    def pack(
        self, parts: Sequence[Field | np.ndarray | float | None], default: float
    ) -> np.ndarray:
        """One value or field for each unknown, side by side and not scaled. May be a view."""
        if len(parts) == 1 and isinstance(parts[0], fd.Function):
            return read(parts[0])
        vector = np.empty(self.numbering.size)
        for part, rows in zip(parts, self.numbering.slices, strict=True):
            vector[rows] = default if part is None else read(part) if hasattr(part, "dat") else part
        return vector

    def unpack(self, vector: np.ndarray) -> list[np.ndarray]:
        return [vector[rows] for rows in self.numbering.slices]

    def values(self) -> np.ndarray:
        """The unknowns' present values. May be a view."""
        return self.pack([equation.function for equation in self.equations], 0.0)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return (
            self.pack([equation.lower for equation in self.equations], -1e200),
            self.pack([equation.upper for equation in self.equations], 1e200),
        )

    def assign(self, vector: np.ndarray, afresh: bool = False) -> None:
        """Write the unknowns, unless they hold these values, so that their forces stay valid.

        That takes a reduction, which is spared if the forces are wanted `afresh` anyway.
        """
        if afresh or anywhere(self.comm, differ(vector, self.values())):
            for equation, part in zip(self.equations, self.unpack(vector), strict=True):
                write(equation.function, part)

    def restrained(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The part of a step from `x` that every equation allows."""
        parts = zip(self.equations, *map(self.unpack, (x, step, ~self.fixed)), strict=True)
        return np.concatenate([e.restrain(*p) if e.restrain else p[1] for e, *p in parts])

    def forces(self) -> list[np.ndarray]:
        """Every residual at the present values, on all rows."""
        if self._watch.changed():
            self._forces = self._assembly()
            for equation, force in zip(self.equations, self._forces, strict=True):
                if equation.source is not None:
                    force -= read(equation.source)
        return self._forces

    def residual(self) -> np.ndarray:
        """The same side by side. May be a view."""
        forces = self.forces()
        return forces[0] if len(forces) == 1 else np.concatenate(forces)

    def reactions(self) -> list[np.ndarray]:
        """The same, but right only where the reactions are wanted."""
        equation, *others = self.equations
        if others or equation.reacting is None:
            return self.forces()
        return [self.internal(equation.reacting) - self.pack([equation.source], 0.0)]

    def internal(self, cells: np.ndarray | None) -> np.ndarray:
        """The first equation's form without its source, over the marked cells or over all."""
        self._watch.forget()
        return self._assembly(cells)[0]

    @cached_property
    def jacobian(self) -> Jacobian:
        blocks = {
            (i, j): derive(row.form, column.function, fd.TrialFunction(space))
            for i, row in enumerate(self.equations)
            for j, (column, space) in enumerate(
                zip(self.equations, self.numbering.spaces, strict=True)
            )
        }
        if (first := self.equations[0]).stiffening:
            share, form = first.stiffening
            trial = fd.TrialFunction(self.numbering.spaces[0])
            blocks[0, 0] += derive(share * form, first.function, trial)
        confined = self.equations[0].confined if len(self.equations) == 1 else None
        blocks = {ij: form for ij, form in blocks.items() if not form.empty()}
        return Jacobian(blocks, self.numbering, self.fixed, confined)


class Scaled:
    """A `System` as the `Residual` that Newton's method works on."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.matrix = system.jacobian.matrix
        self.splits = [
            FieldRows(e.split, rows.start, rows.stop, space.block_size, e.modes and e.modes())
            for e, rows, space in zip(
                system.equations, system.numbering.slices, system.numbering.spaces, strict=True
            )
        ]
        if len(self.splits) == 1 and self.splits[0].modes is not None:
            self.matrix.setNearNullSpace(self.splits[0].modes)
        self._diagonal, self._vectors = self.matrix.createVecLeft(), self.matrix.createVecs()
        self._shift = None
        if any(equation.loose is not None for equation in system.equations):
            self._shift = TETHER * system.pack([e.loose for e in system.equations], 0.0)
        self._scale: PETSc.Vec | None = None
        self.scale: np.ndarray | float = 1.0
        self.update(force=True)
        if len(self.splits) > 1:
            self.scale = self._choose_scale()
            self._scale = PETSc.Vec().createWithArray(self.scale, comm=self.matrix.comm)
            self.update(force=True)

    def _choose_scale(self) -> np.ndarray:
        system = self._system
        parts = system.unpack(self.diagonal)
        sums, counts = (total(system.comm, [f(part) for part in parts]) for f in (np.sum, np.size))
        means = np.where(sums > 0, sums / counts, 1.0)
        last = [e.split for e in system.equations if e.lower is not None][-1:]
        bounded = [e.lower is not None and e.split in last for e in system.equations]
        reference = means[bounded.index(True) if any(bounded) else 0]
        return system.pack(list(np.where(bounded, 1.0, np.sqrt(reference / means))), 1.0)

    def evaluate(self, x: np.ndarray, out: np.ndarray, is_new: bool = False) -> None:
        self._place(x, is_new)
        np.concatenate(self._system.forces(), out=out)
        if self._scale is not None:
            out *= self.scale
        rows = self._system.fixed_rows
        self._reactions, out[rows] = out[rows], 0.0

    def with_reactions(self, residual: np.ndarray) -> np.ndarray:
        """What `evaluate` has last given, with the rows that it has cleared."""
        residual = residual.copy()
        residual[self._system.fixed_rows] = self._reactions
        return residual

    @cached_property
    def sums(self) -> np.ndarray:
        """|J·1| within each field."""
        sums = np.empty_like(self.diagonal)
        for rows in self._system.numbering.slices:
            ones = np.zeros_like(sums)
            ones[rows] = 1.0
            sums[rows] = np.abs(self.multiply(ones)[rows])
        return sums

    def multiply(self, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Valid until the next call."""
        given, product = self._vectors
        given.array[:] = vector
        (self.matrix.multTranspose if transpose else self.matrix.mult)(given, product)
        return product.array_r

    def restrained(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self._system.restrained(x * self.scale, step * self.scale) / self.scale

    def linearise(self, x: np.ndarray, force: bool = False) -> None:
        self._place(x)
        self.update(force, rough=not force)

    def update(
        self, force: bool = False, rows: np.ndarray | None = None, rough: bool = False
    ) -> None:
        """Linearise at the present values of the fields, on the `rows` and all others."""
        if self._system.jacobian.assemble(force, rough):
            if self._scale is not None:
                self.matrix.diagonalScale(self._scale, self._scale)
            vars(self).pop("sums", None)
            self.diagonal = np.abs(self.matrix.getDiagonal(self._diagonal).array_r)
            if self._shift is not None:
                self._diagonal.array[:] = self._shift * self.diagonal
                self.matrix.setDiagonal(self._diagonal, PETSc.InsertMode.ADD_VALUES)

    def _place(self, x: np.ndarray, is_new: bool = False) -> None:
        self._system.assign(x if self._scale is None else x * self.scale, afresh=is_new)
