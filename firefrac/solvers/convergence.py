"""The one test of convergence. Whatever has proposed a solution, this accepts or rejects it.

It compares the true residual with the loads and the reactions:

- A field in balance, such as the displacement, is judged twice: by its forces, and by the motions
  that these cause at their nodes. The second keeps a stiff part from hiding a soft one.
- The resultant of the displacement's residual must vanish too. Rounding leaves large forces in a
  stiff or slender body, but they cancel, and an error that is spread over many nodes does not.
- The damage is judged node by node, against the force that resists a uniform change of it. The
  Jacobian's diagonal is (ℓ/h)² times that, and would let a smooth error pass.

An iterate enters only through its own reactions, and through its rounding errors up to a ceiling.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from firefrac.assembly.fields import read, total
from firefrac.solvers.system import System

#: The residual that rounding the unknowns leaves, relative to |diag(J) x|.
ROUNDING = 1e-15
#: No force in any units. An unloaded body would else be solved until the squares underflow.
NOTHING = 1e-100
#: The tolerance that solvers aim for, unless a default says otherwise.
AIM = 1e-12
#: A solution is accepted at this multiple of the aim, but never beyond that tolerance.
MARGIN, LOOSEST = 100.0, 1e-6
#: Once Newton's method has stalled, also at this tolerance and this multiple of the rounding.
STALLED, NOISE = 1e-8, 1e3
#: The least tolerance for the resultant.
RESULTANT = 1e-9
#: Loads along other axes count towards that by this share, since a slender body magnifies them.
ACROSS = 1e-3
#: Reactions that miss the loads by this share of the `REMEMBERED` ones need no correction.
FAINT = 1e-10
#: However large the unknowns grow, rounding excuses no more than this share of the forces.
CEILING = 1e-2
#: A body that has broken through has no forces left. This share of its largest then stands in.
REMEMBERED = 1e-2


class Stiffness(Protocol):
    """What the test needs of a Jacobian at some recent point, on this rank's rows."""

    @property
    def diagonal(self) -> np.ndarray:
        """|diag(J)|."""

    @property
    def sums(self) -> np.ndarray:
        """|J·1| within each field: the force that a uniform change of that field takes."""


class Strictness(NamedTuple):
    """How strict a test is: a `tolerance`, a multiple of the rounding, and `REMEMBERED` or 0."""

    tolerance: float
    noise: float = 1.0
    memory: float = 0.0

    def accepted(self) -> "Strictness":
        return Strictness(min(MARGIN * self.tolerance, LOOSEST), 1.0, REMEMBERED)

    def stalled(self) -> "Strictness":
        return Strictness(max(self.accepted().tolerance, STALLED), NOISE, REMEMBERED)


#: What a rough solve must reach after the loads or the supports have moved. A reduction of their
#: first residual may leave a soft part far too strained, and the damage from that can stay.
ROUGHLY = Strictness(1e-3, NOISE, REMEMBERED)


class Excess(NamedTuple):
    #: The residual over what is allowed. The test is passed if that is at most 1.
    excess: float
    #: A norm of the residual that will pass, and one above which hardly any can.
    low: float
    high: float


class Convergence:
    """The test for one `system`, whose unknowns are divided by a `scale`. All is collective."""

    def __init__(self, system: System, scale: Any = 1.0) -> None:
        self._system, self._scale, self.comm = system, scale, system.comm
        equations, slices = system.equations, system.numbering.slices
        smooth = [equation.smooth() for equation in equations if equation.smooth]
        self.smooth = np.concatenate(smooth) if smooth else None
        balanced = slices[: len(equations) - len(smooth)]
        #: The rows of the fields in balance, if there are any. Those of the damage follow.
        self.rows = slice(0, balanced[-1].stop) if balanced else None
        self.forces = forces = equations[0].forces
        #: The rows whose diagonal is a stiffness. Nothing is known of the others'.
        self.stiff = slices[0] if forces or equations[0].conserving else slice(0, 0)
        self._unit = scale[self.stiff] if np.ndim(scale) else scale
        self.least = forces.intact() * self._unit**2 if forces else 0.0
        self.directions = system.numbering.spaces[0].block_size if forces else 0
        self.fixed = system.fixed_rows
        typical = system.pack([equation.typical for equation in equations], 0.0) / scale
        self._typical = typical[self.rows].max(initial=0.0)
        #: The largest sizes that the known forces have had, and those forces until they are added.
        self.largest = np.zeros(3)
        self.unseen: np.ndarray | None = None
        self._known: np.ndarray | None = None
        #: Whether rounding has left the reactions of the latest iterate visibly out of balance.
        self.is_blurred = False

    def start_step(self) -> None:
        """Note the forces that are known before a step, whose unknowns are at their guess."""
        self._known = self._known_forces()

    def _known_forces(self) -> np.ndarray | None:
        """Those of the last step, and those that the form holds: inertia, or an expansion."""
        if self.rows is None:
            return None
        system, forces = self._system, self.forces
        start = (system.pack([e.start for e in system.equations], 0.0) / self._scale)[self.rows]
        #: A size that the unknowns' rounding errors have even where they are zero.
        self.typical = max(self._typical, _largest(start))
        if forces is None or forces.has_inertia:
            known = self._out_of_balance()
        elif forces.expands:
            guess = system.values().copy()
            system.assign(np.zeros_like(guess), afresh=True)
            known = self._out_of_balance()
            system.assign(guess, afresh=True)
        else:
            known = np.zeros(self.rows.stop)
        for force in forces.earlier if forces else ():
            known[self.stiff] += np.abs(read(force)) * self._unit
        self.unseen = known if forces else None
        return known

    def _out_of_balance(self) -> np.ndarray:
        residual = np.abs(self._system.residual())
        if np.ndim(self._scale):
            residual *= self._scale
        # A support that has moved strains the cells beside it by far more than the solution will.
        residual[self.forces.near_supports if self.forces else self.fixed] = 0.0
        return residual[self.rows]

    def start_solve(self, lower: Any, upper: Any) -> None:
        """Take up the present loads, and the bounds or None."""
        self.lower, self.upper = lower, upper
        #: The most that rounding may excuse, once the first iterate has been seen.
        self.ceiling: float | None = None
        known: Any = self._known_forces() if self._known is None else self._known
        self.loads = known
        if self.forces and (source := self._system.equations[0].source) is not None:
            self.loads = known.copy()
            self.loads[self.stiff] += np.abs(read(source)) * self._unit

    def measure(
        self, x: np.ndarray, residual: np.ndarray, stiffness: Stiffness, rows: Any = slice(None)
    ) -> "Imbalance":
        """The `residual` at `x` holds the reactions too. A damage's may be that of some `rows`."""
        return Imbalance(
            None if self.rows is None else _Forces(self, x, residual, stiffness),
            None if self.smooth is None else _Resistance(self, x, residual, stiffness, rows),
        )


def _largest(values: np.ndarray) -> float:
    return max(values.max(initial=0.0), -values.min(initial=0.0))


class Imbalance:
    """What is left of the equations at one point."""

    def __init__(self, forces: "_Forces | None", damage: "_Resistance | None") -> None:
        self._damage, self._parts = damage, [part for part in (forces, damage) if part]
        #: Whether rounding errors have grown so far that they would hide a residual.
        self.has_run_away = forces is not None and forces.has_run_away

    @property
    def norm(self) -> float:
        """That of the residual on the free entries."""
        return sum(part.square for part in self._parts) ** 0.5

    @property
    def damage_error(self) -> float:
        """The largest change of the damage that the residual asks for, were it uniform."""
        return self._damage.error() if self._damage else 0.0

    def judged(self, level: Strictness) -> Excess:
        excesses, lows, highs = zip(*(part.judged(level) for part in self._parts), strict=True)
        return Excess(np.max(excesses), min(lows), max(highs))

    def passes(self, level: Strictness) -> bool:
        return bool(self.judged(level).excess <= 1) and not self.has_run_away


class _Forces:
    def __init__(
        self, test: Convergence, x: np.ndarray, residual: np.ndarray, stiffness: Stiffness
    ) -> None:
        self._test, self._jacobian, rows = test, stiffness, test.rows
        self._x, self._free, loads = x[rows], residual[rows].copy(), test.loads.copy()
        held = test.fixed
        if test.lower is not None:
            below, above = self._x <= test.lower[rows], self._x >= test.upper[rows]
            held = np.union1d(held, np.flatnonzero(np.where(self._free > 0, below, above)))
        loads[held] += np.abs(self._free[held])
        self._free[held] = 0.0

        diagonal = stiffness.diagonal[rows]
        self._stiffness = np.empty_like(diagonal)
        np.maximum(diagonal[test.stiff], test.least + NOTHING, out=self._stiffness[test.stiff])
        if test.stiff.stop < len(diagonal):
            self._stiffness[test.stiff.stop :] = diagonal.max() + NOTHING
        # Rounding errors come from a node's neighbours, so each rank may take its own largest.
        self._size = max(_largest(self._x), test.typical)

        n, motions = test.directions, self._free / self._stiffness
        sums = [self._free @ self._free, motions @ motions, len(loads), self._size**2 * len(loads)]
        sums += [*self._sizes(loads), *self._sizes(test.unseen)]
        sums += [v[test.stiff][k::n].sum() for v in (self._free, loads) for k in range(n)]
        totals = total(test.comm, sums)
        self.square, self._count = totals[0], totals[2]
        #: Along each axis, the resultant of the residual and the sum of the sizes of the loads.
        self._resultant, self._along = np.abs(totals[10:]).reshape(2, n)
        self._loads = np.append(np.sqrt(totals[4:6]), totals[6])
        test.largest = np.maximum(test.largest, [*np.sqrt(totals[7:9]), totals[9]])
        test.unseen = None

        motion, rounding = totals[1] ** 0.5, ROUNDING * totals[3] ** 0.5
        if test.ceiling is None:
            test.ceiling = max(CEILING * motion, NOISE * rounding, NOTHING)
        self.has_run_away = bool(motion > max(test.ceiling, CEILING * self._loads[1]))

    def _sizes(self, forces: np.ndarray | None) -> list[float]:
        """Of the forces squared, of their motions squared, and of the forces."""
        if forces is None:
            return [0.0] * 3
        motions = forces / self._stiffness
        return [forces @ forces, motions @ motions, forces.sum()]

    def judged(self, level: Strictness) -> Excess:
        test, stiffness = self._test, self._stiffness
        force, motion, _ = np.maximum(self._loads, level.memory * test.largest)
        rounding = level.noise * ROUNDING * self._size * self._count**0.5
        allowed = np.minimum(stiffness * (level.tolerance * motion), level.tolerance * force)
        allowed += stiffness * rounding + NOTHING
        inverse = 1 / allowed
        shares = self._free * inverse
        sums = total(test.comm, [shares @ shares, inverse @ inverse, allowed @ allowed])
        excess, low, high = np.sqrt([sums[0], self._count / sums[1], sums[2] / self._count])

        remembered = REMEMBERED * test.largest[2]
        loads = np.maximum(self._along + ACROSS * self._loads[2], level.memory * test.largest[2])
        limits = max(level.tolerance, level.noise * RESULTANT) * loads + NOTHING
        # The sizes of a clamp's forces add up to far more than its reaction, so this is strict.
        is_rounded = self.square**0.5 > max(level.tolerance, RESULTANT) * force
        blur = RESULTANT * loads if is_rounded else limits
        test.is_blurred = bool((self._resultant > np.maximum(blur, FAINT * remembered)).any())
        if (self._resultant > limits).any():
            # Rounding errors cancel, except where a support, a spring or a mass takes them.
            grounded = self._jacobian.sums[test.stiff] * self._x[test.stiff]
            limits += 10 * level.noise * ROUNDING * total(test.comm, grounded @ grounded)[0] ** 0.5
            limits += high / NOISE**2 * (level.noise > 1)
        if (unbalanced := (self._resultant / limits).max(initial=0.0)) > 1:
            return Excess(max(excess, unbalanced), min(low, limits.min() / self._count**0.5), high)
        return Excess(excess, low, high)


class _Resistance:
    def __init__(
        self, test: Convergence, x: np.ndarray, residual: np.ndarray, jacobian: Stiffness, rows: Any
    ) -> None:
        assert test.smooth is not None
        own, self._comm = slice(test.rows.stop if test.rows else 0, None), test.comm
        x, force, lower, upper = x[own], residual[own], test.lower[own][rows], test.upper[own][rows]
        presses = force > 0
        free: Any = np.flatnonzero((presses & (x > lower)) | (~presses & (x < upper)))
        self._free = free = slice(None) if len(free) == len(x) else free
        self._values, self._force = (x, lower, upper), force[free]
        self._diagonal, sums = jacobian.diagonal[own][free], jacobian.sums[own][free]
        self._sums, self._smooth = sums, test.smooth[rows][free]
        self._resistance = np.maximum(sums, self._diagonal * self._smooth)
        self._rounding = 2 * ROUNDING * np.maximum(sums, self._diagonal) + NOTHING

    @property
    def square(self) -> float:
        return total(self._comm, self._force @ self._force)[0]

    def judged(self, level: Strictness) -> Excess:
        allowed = level.tolerance * self._resistance + level.noise * self._rounding
        bounds = -allowed.min(initial=np.inf), allowed.max(initial=0.0)
        excess, low, high = self._highest(np.abs(self._force) / allowed, *bounds)
        return Excess(excess, -low, high)

    def error(self) -> float:
        """Next to a bound, only that part of a force counts which the way there would take."""
        x, lower, upper = (values[self._free] for values in self._values)
        way = np.where(self._force > 0, x - lower, upper - x)
        force = np.minimum(np.abs(self._force), self._diagonal * way) - self._rounding
        # An open crack has a huge drive, and its stiffness goes by the little that d lacks of 1.
        driving = self._sums * (1 - x / np.maximum(upper, NOTHING))
        relative = np.maximum(driving, np.abs(self._diagonal - self._sums) * self._smooth)
        # The damage's own solve would not remove a force that it accepts.
        beyond = (force - MARGIN * AIM * self._resistance) / (relative + NOTHING)
        return self._highest(np.maximum(force / (self._resistance + NOTHING), beyond))[0]

    def _highest(self, shares: np.ndarray, *others: float) -> np.ndarray:
        worst = shares.max(initial=0.0)
        values = np.array([np.inf if np.isnan(worst) else worst, *others])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return values
