"""What the rules and the parameters do between the states at which a step looks at them.

A rule may act only in a narrow window of a temperature or a stress. Such quantities are taken to
move on a straight line through the step, and interval arithmetic shows where to search. Only values
that are found count, so a loose bound never shortens a step.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from firefrac.assembly.vectors import Assembly, assembly
from firefrac.materials.calculus import placeholders
from firefrac.materials.parameters import Expr
from firefrac.problem.intervals import ON_INTERVALS, exact, straight
from firefrac.problem.regions import Region
from firefrac.schemes.step import Step

#: A function of more quantities than this is a quantity itself.
QUANTITIES = 2
#: A step is halved so many times in a search, which keeps so many of the pieces.
DEPTH, KEPT = 24, 1024
#: The rules are tried at so many places of a step at most.
PLACES = 3
#: A function is abrupt if it changes so many times more in one half of a step than in the other.
ABRUPT = 8.0
#: The state in which the user's own densities are searched.
DAMAGE, STRAIN = 0.3, (0.011, 0.007, 0.005, 0.003, 0.002, 0.004)


class Windows:
    """For the parameters, and the rules of the variables with some `names`. Collective."""

    def __init__(self, step: Step, names: Collection[str], accuracy: float) -> None:
        self._step, self._names, self._accuracy = step, names, accuracy

    @cached_property
    def _functions(self) -> list["StateFunctions"]:
        found = []
        for region in self._step.problem.regions:
            rules = [rule for name, rule in region.rules.items() if name in self._names]
            values = [ufl.as_ufl(value) for _, value, _ in region.limits if region.reads]
            values += _own_densities(region, values) if region.reads else []
            found.append(StateFunctions(self._step, region, rules, values))
        return [each for each in found if each.in_rules or each.parameters]

    @property
    def may_be_in_rules(self) -> bool:
        return any(each.in_rules for each in self._functions)

    @np.errstate(all="ignore")
    def search(self) -> tuple[list[float], bool]:
        """In the step that has just been taken: the shares of it at which a rule may do what its
        halves do not show, and whether a parameter has left its course and come back."""
        places: list[float | None] = []
        is_passed = False
        for each in self._functions:
            each.sample()
            for node in each.in_rules:
                places += [each.excursion(node, (0, 0.5, 1), 1e-9), each.edge(node)]
            is_passed |= any(each.excursion(p, (0, 1), self._accuracy) for p in each.parameters)
        if not self._functions:
            return [], False
        ranks = self._step.grid.comm.allgather((places, is_passed))
        shares = (s for row in zip(*(rank[0] for rank in ranks), strict=True) for s in row if s)
        return list(dict.fromkeys(shares))[:PLACES], any(rank[1] for rank in ranks)


def _own_densities(region: Region, parameters: Sequence[Expr]) -> list[Expr]:
    """Those in which a function of the user's reads the state, under tension and compression."""
    z, densities = region.densities(region.model.size)
    (hidden,) = placeholders(1)
    without = {value: hidden for value in parameters if value.ufl_operands}
    return [
        ufl.replace(density, {x: ufl.as_ufl(v) for x, v in zip(z, state, strict=True)})
        for density in map(ufl.as_ufl, densities.values())
        if any(s in region.reads for s in extract_coefficients(ufl.replace(density, without)))
        for state in ((DAMAGE, 0, 0, 0, *(sign * e for e in STRAIN)) for sign in (1, -1))
    ]


class StateFunctions:
    """The scalar functions of a few quantities in a region's rules and values, at its points."""

    def __init__(
        self, step: Step, region: Region, rules: Sequence[Expr], values: Sequence[Expr]
    ) -> None:
        self._step, self._region, symbols = step, region, step.problem.symbols
        self._state = {*symbols.old.values(), *symbols.new.values()}
        #: The quantities that each node reads, and the nodes that are computed from those.
        self._reads: dict[Expr, set[Expr]] = {}
        self._computed: set[Expr] = set()
        #: Those of them that are not sums of products, and those that hold a test function.
        self._curved: set[Expr] = set()
        self._tested: set[Expr] = set()
        self.in_rules = [node for node in self._classified(rules) if self._may_hide(node)]
        parts = self._classified(values)
        inner = {o for node in parts if node in self._curved for o in node.ufl_operands}
        self.parameters = [
            n for n in parts if n in self._curved and (n in values or n not in inner)
        ]
        self._leaves: dict[Expr, int] = {}
        seen: set[Expr] = set()
        pending = [*self.in_rules, *self.parameters]
        while pending:
            if (node := pending.pop()) in self._computed:
                pending += [] if node in seen else node.ufl_operands
                seen.add(node)
            elif not isinstance(node, classes.ConstantValue):
                self._leaves.setdefault(node, len(self._leaves))

    def _classified(self, expressions: Sequence[Expr]) -> list[Expr]:
        nodes = list(dict.fromkeys(n for e in expressions for n in unique_post_traversal(e)))
        for node in nodes:
            operands = node.ufl_operands
            reads = set().union(*(self._reads[o] for o in operands))
            if isinstance(node, ufl.Argument) or not self._tested.isdisjoint(operands):
                self._tested.add(node)
            is_few = len(reads) <= QUANTITIES or isinstance(node, classes.Condition)
            is_scalar = type(node) in ON_INTERVALS and (
                isinstance(node, classes.Condition)
                or not any(x.ufl_shape or x.ufl_free_indices for x in (node, *operands[-1:]))
            )
            is_switch = isinstance(node, classes.Conditional) and operands[0] in self._computed
            if reads and is_scalar and (is_few or is_switch) and node not in self._tested:
                self._computed.add(node)
                if self._bends(node) or not self._curved.isdisjoint(operands):
                    self._curved.add(node)
            elif reads or node in self._state:
                reads = {node}
            self._reads[node] = reads
        return nodes

    def _bends(self, node: Expr) -> bool:
        last = node.ufl_operands[-1]
        if isinstance(node, classes.Power):
            return not (isinstance(last, classes.ScalarValue) and float(last) > 0)
        if isinstance(node, classes.Division):
            return bool(self._reads[last])
        return not isinstance(node, classes.Sum | classes.Product | classes.Sqrt | classes.Conj)

    def _may_hide(self, node: Expr) -> bool:
        """A condition counts through its effect, and a size has only a corner."""
        if node not in self._curved or isinstance(node, classes.Condition | classes.Abs):
            return False
        return self._bends(node) or all(o in self._curved for o in node.ufl_operands)

    @cached_property
    def _ends(self) -> Assembly:
        step, region, symbols = self._step, self._region, self._step.problem.symbols
        leaves = ufl.as_vector([
            ufl.conditional(leaf, 1.0, 0.0) if isinstance(leaf, classes.Condition) else leaf
            for leaf in self._leaves
        ])  # fmt: skip
        test, forms = step.grid.sampler(step.grid.point_space(leaves.ufl_shape)), []
        for fields in (step.old, step.new):
            state = {s[name]: fields[name] for s in (symbols.old, symbols.new) for name in s}
            state |= {symbols.start: step.clock.start, symbols.size: step.tau}
            value = region.at(state).integrand(ufl.replace(leaves, state))
            forms.append(ufl.inner(value, test) * region.measure())
        return assembly(*forms)

    def sample(self) -> None:
        """Read the quantities at the step's ends. Collective."""
        self._first, self._last = (
            np.array(end).reshape(-1, len(self._leaves)).T for end in self._ends()
        )
        self._points = np.arange(self._first.shape[1])
        self._known: dict[Any, dict[Expr, Any]] = {}

    def _value(self, node: Expr, points: Any, span: Sequence[Any], known: dict[Expr, Any]) -> Any:
        """At one share of the step, or between two."""
        if node in known:
            return known[node]
        if node in self._computed:
            operands = (self._value(o, points, span, known) for o in node.ufl_operands)
            value = ON_INTERVALS[type(node)](*operands)
        elif node in self._leaves:
            value, last = (end[self._leaves[node], points] for end in (self._first, self._last))
            if self._reads[node]:
                ends = [value + share * (last - value) for share in span]
                value = straight(ends[0], ends[1], last - value) if ends[1:] else ends[0]
        else:
            value = float(node)
        known[node] = value
        return value

    def _everywhere(self, node: Expr, *span: float) -> Any:
        return self._value(node, slice(None), span, self._known.setdefault(span, {}))

    def excursion(self, node: Expr, seen: Sequence[float], least: float) -> float | None:
        """A share at which it is further outside of its values at those `seen` than they are
        apart, and than the share `least` of their size."""
        values = np.array([self._everywhere(node, share) for share in seen])
        low, high = values.min(axis=0), values.max(axis=0)
        margin = np.maximum(high - low, least * np.abs(values).max(axis=0))
        low, high = low - margin, high + margin

        def outside(value: Any, points: np.ndarray) -> np.ndarray:
            lowest, highest = exact(value).value
            return np.nan_to_num(np.maximum(low[points] - lowest, highest - high[points]))

        points, starts, width = self._points, np.zeros(len(self._points)), 1.0
        bounds = outside(self._everywhere(node, 0, 1), points)
        for _ in range(DEPTH):
            kept = np.flatnonzero(bounds > 0)
            if not kept.size:
                break
            if width < 0.1:
                kept = kept[np.argsort(-bounds[kept], kind="stable")[:KEPT]]
            points, starts, width = points[kept], starts[kept], width / 2
            found = outside(self._value(node, points, [starts + width], {}), points)
            if found.max() > 0:
                # Its middle is still met if the quantities move a little off their line.
                best = np.full(31, found.argmax())
                shares = starts[best] + width * np.arange(1, 32) / 16
                found = outside(self._value(node, points[best], [shares], {}), points[best])
                shares = shares[found >= found.max() / 2]
                return float(shares[len(shares) // 2])
            points, starts = np.tile(points, 2), np.append(starts, starts + width)
            bounds = outside(self._value(node, points, [starts, starts + width], {}), points)
        return None

    def edge(self, node: Expr) -> float | None:
        """A share halfway between an abrupt change and the nearer end of the step.

        A rule that reads only the other end gives the same in two halves as in the whole.
        """
        first, middle, last = (self._everywhere(node, share) for share in (0, 0.5, 1))
        early, late = np.abs(middle - first), np.abs(last - middle)
        sizes = np.nan_to_num(np.maximum(early, late) - ABRUPT * np.minimum(early, late))
        points = np.flatnonzero(sizes > 1e-9 * np.abs(middle))
        if not points.size:
            return None
        points = points[np.argsort(-sizes[points], kind="stable")[:KEPT]]
        end = 1.0 * (late > early)[points]
        outer, inner, level = end, np.full(len(points), 0.5), middle[points]
        for _ in range(DEPTH // 2):
            share = (outer + inner) / 2
            is_out = abs(self._value(node, points, [share], {}) - level) > sizes[points] / 2
            outer, inner = np.where(is_out, share, outer), np.where(is_out, inner, share)
        best = np.argmax(sizes[points] * abs(outer - end))
        return float(outer[best] + end[best]) / 2 if outer[best] != end[best] else None
