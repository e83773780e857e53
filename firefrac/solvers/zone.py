"""A fast path for one bounded scalar field under nodal quadrature, such as damage.

The Jacobian is then a matrix that rarely changes plus a diagonal, so nothing is assembled into a
matrix in the loop. A compiled predictor, and then if need be `vinewtonrsls`, work only on a zone
around the entries that violate their optimality conditions. It grows until its edge stays put.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from firefrac.assembly.derivatives import derive
from firefrac.assembly.fields import Versions, anywhere, read, terminals, total, writable, write
from firefrac.assembly.jacobian import Jacobian
from firefrac.assembly.vectors import NonzeroCells, assembly
from firefrac.errors import ConvergenceError
from firefrac.solvers.convergence import ROUNDING
from firefrac.solvers.newton import Counts, Goal, Newton, aim_of
from firefrac.solvers.options import FAST, Resolved
from firefrac.solvers.preconditioners import FieldRows
from firefrac.solvers.predictor import Predictor, predictor_for
from firefrac.solvers.system import System

#: The fewest and the most rings of neighbours around the moving entries. A zone that is soon outrun
#: is followed by one with more.
MARGINS = 3, 12
#: An entry stays in the zone for this many solves after it last moved.
MEMORY = 15
#: Beyond this share of the body, one zone for all of it costs less than ever new ones.
WHOLE = 0.3
#: The share of the residual that the predictor leaves if the user has chosen the solver.
ROUGH = 1e-3


def zone_for(system: System, options: Resolved, counts: Counts) -> "Zone | None":
    """The fast path if the system has the structure that it needs."""
    equation, *others = system.equations
    space = equation.function.function_space()
    plain = equation.fixed is None and equation.source is None
    if others or equation.smooth is None or not (plain and options.get(FAST, True)):
        return None
    nodal = all(i.metadata().get("nodal") for i in equation.form.integrals())
    if not nodal or space.shape or space.ufl_element().degree() != 1:
        return None
    jacobian = expand_derivatives(derive(equation.form, equation.function, fd.TrialFunction(space)))
    mass, *slopes = (
        map_integrand_dags(_Keep(gradients), jacobian)
        for gradients in ((False, False), (True, True), (True, False), (False, True))
    )
    # The last two are each other's transpose, if they come from an energy.
    stiffness = sum((form for form in slopes if not form.empty()), ufl.Form([]))
    if slopes[0].empty() or slopes[1].empty() != slopes[2].empty():
        return None
    if equation.function in terminals(stiffness):
        return None

    diagonal = ufl.replace(mass, {fd.TrialFunction(space): ufl.as_ufl(1.0)})
    if (predictor := predictor_for(ROUNDING, system.comm)) is None:
        return None
    return Zone(system, stiffness, diagonal, predictor, options, counts)


class _Keep(MultiFunction):
    """Keeps, of the test and the trial function, either the gradient or the value."""

    def __init__(self, gradients: tuple[bool, bool]) -> None:
        super().__init__()
        self._gradients = gradients

    ufl_type = MultiFunction.reuse_if_untouched

    def argument(self, o: Any) -> Any:
        return ufl.zero(*o.ufl_shape) if self._gradients[o.number()] else o

    def grad(self, o: Any) -> Any:
        (f,) = o.ufl_operands
        dropped = isinstance(f, ufl.Argument) and not self._gradients[f.number()]
        return ufl.zero(*o.ufl_shape) if dropped else o

    def conditional(self, o: Any, condition: Any, a: Any, b: Any) -> Any:
        zero = ufl.classes.Zero
        return (
            a if isinstance(a, zero) and isinstance(b, zero) else ufl.conditional(condition, a, b)
        )


class _Diagonal:
    """That of the stiffness, which takes no uniform change, and what the Jacobian has `_extra`."""

    _base: np.ndarray
    _extra: np.ndarray

    @property
    def sums(self) -> np.ndarray:
        return np.abs(self._extra)

    @property
    def diagonal(self) -> np.ndarray:
        return np.abs(self._base + self._extra)


class Zone(_Diagonal):
    def __init__(
        self,
        system: System,
        stiffness: ufl.Form,
        diagonal: ufl.Form,
        predictor: Predictor,
        options: Resolved,
        counts: Counts,
    ) -> None:
        (equation,) = system.equations
        self._field, self._comm, self._split = equation.function, system.comm, equation.split
        self._predictor, self._options, self._counts = predictor, options, counts
        # Options of the user's are meant for `vinewtonrsls`, which must then have work left.
        self._tolerance = ROUGH if options.is_chosen else aim_of(options).tolerance
        self._stiffness = Jacobian({(0, 0): stiffness}, system.numbering, system.fixed)
        self._matrix = self._stiffness.matrix
        #: Whether the equation is linear, so that the predictor can solve it.
        self.is_affine = self._field not in terminals(diagonal)
        self._assembly = assembly(equation.form, *([] if diagonal.empty() else [diagonal]))
        self._versions = Versions(self._assembly.inputs, self._comm)
        self._in, self._out = self._matrix.createVecs()
        self._uneven = 2 + np.sin(np.arange(*self._matrix.getOwnershipRange()))  # nothing cancels
        self._zero = np.zeros(system.numbering.size)
        self._solves, self._built, self._margin = 0, -MEMORY, MARGINS[0]
        self._last_wanted = np.full(system.numbering.size, -MEMORY)
        self._part: _Part | None = None
        self._newton: Newton | None = None

    def _update_stiffness(self) -> None:
        if self._stiffness.assemble():
            self._base = self._matrix.getDiagonal(self._out).array_r.copy()
            self._predictor.use(self._matrix, self._base)
            self._part = None

    def evaluate(self) -> tuple[np.ndarray, np.ndarray]:
        """The residual, and what the Jacobian's diagonal has beyond the stiffness's."""
        self._update_stiffness()
        if self._versions.changed():
            self._force, *extra = self._assembly()
            self._extra = extra[0] if extra else self._zero
        return self._force, self._extra

    def predict(self, goal: Goal) -> Goal | None:
        """Move the field, if its equation is linear. Returns the goal for `improve`, if any."""
        self._solves += 1
        if not (first := self._survey(goal)):
            return None
        if self.is_affine:
            guess, iterations = self._predictor.predict(self._tolerance, 0.3 * goal.reduction)
            self._counts.krylov_iterations += iterations
            part = self._around(self._predictor.reached)
            part.evaluate(values := guess[part.selection], residual := np.empty(len(values)))
            self._take(values, residual)
        return replace(goal, first=first)

    def improve(self, goal: Goal) -> Newton:
        """Go on with `vinewtonrsls`. Returns the solver."""
        self._survey(goal)
        origin, wanted = read(self._field).copy(), self._predictor.reached
        while True:
            rows = (part := self._around(wanted)).selection
            newton = self._newton = self._newton or Newton(part, self._options, True, self._counts)
            solution = newton.solve(read(self._field)[rows], replace(goal, rows=rows))
            if self.is_affine:
                part.evaluate(solution, residual := np.empty(len(solution)))
                self._take(solution, residual)
            else:
                self._move(rows, solution)
            x = read(self._field)
            self._last_wanted[part.rows[solution != origin[rows]]] = self._solves
            wanted = self._edge[x[self._edge] != origin[self._edge]]
            if not (newton.iterations and anywhere(self._comm, wanted.size)):
                return newton

    def _survey(self, goal: Goal) -> float:
        """The norm of the force on the entries that want to move."""
        (force, extra), test = self.evaluate(), goal.test
        arrays = {"lower": test.lower, "upper": test.upper, "x": read(self._field)}
        if not np.isfinite(first := self._predictor.survey(extra=extra, force=force, **arrays)):
            raise ConvergenceError("the residual is not finite")
        return first

    def _around(self, wanted: np.ndarray) -> "_Part":
        """The equations at the present values, on a zone with these entries in its core."""
        self._last_wanted[wanted] = self._solves
        outside = anywhere(self._comm, self._part is None or not self._core[wanted].all())
        if outside or self._solves > self._built + 4 * MEMORY:
            self._enclose()
        assert self._part is not None
        rows, (force, extra) = self._part.selection, self.evaluate()
        self._part.centre(read(self._field)[rows], force[rows], extra[rows])
        return self._part

    def _take(self, values: np.ndarray, residual: np.ndarray) -> None:
        """Move the zone of a linear equation, whose matrix has given the new residual in it.

        If its edge stays put, the residual outside is as it was, and nothing need be assembled.
        """
        assert self._part is not None
        x = writable(self._field)
        edge, x[self._part.selection] = x[self._edge], values
        if not anywhere(self._comm, (x[self._edge] != edge).any()):
            self._force[self._part.selection] = residual
            self._versions.changed()

    def _enclose(self) -> None:
        """Choose the zone, and build its matrix and its solver."""
        inside = self._last_wanted > self._solves - MEMORY
        is_outrun = self._part is not None and 0 < self._solves - self._built < MEMORY
        self._margin = int(np.clip(self._margin + (2 if is_outrun else -1), *MARGINS))
        for _ in range(self._margin):
            self._core, self._in.array[:] = inside, inside * self._uneven
            self._matrix.mult(self._in, self._out)
            inside = inside | (self._out.array_r != 0)
        if total(self._comm, inside.sum())[0] > WHOLE * self._matrix.getSize()[0]:
            inside[:] = self._core[:] = True
        self._edge, self._built = np.flatnonzero(inside & ~self._core), self._solves
        rows = np.flatnonzero(inside)
        if self._part and not anywhere(self._comm, not np.array_equal(rows, self._part.rows)):
            return
        move = None if self.is_affine else self._move
        self._part, self._newton = _Part(self._matrix, rows, self._split, move), None
        PETSc.garbage_cleanup(self._matrix.comm)

    def _move(self, rows: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if anywhere(self._comm, not np.array_equal(read(self._field)[rows], values)):
            writable(self._field)[rows] = values
        force, extra = self.evaluate()
        return force[rows], extra[rows]

    def _diagonal_on(self, rows: np.ndarray) -> np.ndarray:
        """The Jacobian's diagonal at the present values, right only on a mask of `rows`."""
        self._update_stiffness()
        write(self._nonzero.function, rows)
        self._versions.forget()
        return sum(self._assembly(self._nonzero())[1:], self._base)

    @cached_property
    def _nonzero(self) -> NonzeroCells:
        return NonzeroCells(fd.Function(self._field.function_space()))

    @property
    def whole(self) -> "_Whole":
        return _Whole(self._diagonal_on, self._matrix, self._split)


class _Part(_Diagonal):
    """The equations on some rows. Without `move` they are affine, and need no assembly."""

    scale = 1.0

    def __init__(
        self, stiffness: PETSc.Mat, rows: np.ndarray, split: str, move: Callable[..., Any] | None
    ) -> None:
        self.rows = rows
        #: The same as an index, which makes no copies if they are all rows.
        self.selection: Any = slice(None) if len(rows) == stiffness.getLocalSize()[0] else rows
        self._move = move
        numbers = (rows + stiffness.getOwnershipRange()[0]).astype(PETSc.IntType)
        indices = PETSc.IS().createGeneral(numbers, comm=stiffness.comm)
        self.matrix = stiffness.createSubMatrix(indices, indices)
        self.splits = [FieldRows(split, 0, len(rows))]
        self._in, self._out = self.matrix.createVecs()
        self._base = self.matrix.getDiagonal(self._out).array_r.copy()
        #: What the matrix holds on its diagonal beyond that.
        self._held: np.ndarray | float = 0.0

    def centre(self, x: np.ndarray, force: np.ndarray, extra: np.ndarray) -> None:
        """Take the equations as linear about `x`, with `extra` on the stiffness's diagonal."""
        self._x, self._force, self._extra = x, force, extra

    def with_reactions(self, residual: np.ndarray) -> np.ndarray:
        return residual

    def evaluate(self, x: np.ndarray, out: np.ndarray, is_new: bool = False) -> None:
        if self._move is not None:
            out[:] = self._move(self.rows, x)[0]
            return
        step = np.subtract(x, self._x, out=self._in.array)
        self.matrix.mult(self._in, self._out)
        np.add(self._force + (self._extra - self._held) * step, self._out.array_r, out=out)

    def linearise(self, x: np.ndarray, force: bool = False) -> None:
        if self._move is not None:
            self.centre(x, *self._move(self.rows, x))
        self._in.array[:], self._held = self._base + self._extra, self._extra.copy()
        self.matrix.setDiagonal(self._in)


class _Whole:
    """The full Jacobian, for derivatives."""

    scale = 1.0

    def __init__(self, evaluate: Callable[..., Any], stiffness: PETSc.Mat, split: str) -> None:
        self._evaluate, self._stiffness = evaluate, stiffness
        self.matrix = stiffness.duplicate()
        self.splits = [FieldRows(split, 0, stiffness.getLocalSize()[0])]
        self._diagonal = stiffness.createVecLeft()
        self._state = None

    def update(self, rows: np.ndarray) -> None:
        self._diagonal.array[:] = self._evaluate(rows)
        if self._state != self._stiffness.stateGet():
            self._stiffness.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._state = self._stiffness.stateGet()
        self.matrix.setDiagonal(self._diagonal)
