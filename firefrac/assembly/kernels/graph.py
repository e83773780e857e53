"""Straight-line scalar arithmetic with constant folding and shared subexpressions."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any

# How often a value changes: never, per call, per cell, per basis function of a rolled loop.
LITERAL, UNIFORM, CELL, BASIS = range(4)
LEAVES = ("literal", "uniform", "load", "table", "input")

Nodes = tuple[int, ...]


class Graph:
    """A list of operations `(name, *operands)`; a node is a position in that list."""

    def __init__(self) -> None:
        self.ops: list[tuple[Any, ...]] = []
        self.levels: list[int] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._factored: dict[tuple[Nodes, Nodes], int | None] = {}
        self.zero = self.literal(0.0)
        self.one = self.literal(1.0)

    def leaf(self, level: int, *op: Any) -> int:
        return self._node(op, op, level)

    def literal(self, value: float) -> int:
        return self.leaf(LITERAL, "literal", float(value) + 0.0)

    def apply(self, name: str, *operands: int) -> int:
        op = (name, *operands)
        key = (name, *sorted(operands)) if name in ("add", "mul") else op
        return self._node(op, key, max(UNIFORM, *(self.levels[n] for n in operands)))

    def _node(self, op: tuple[Any, ...], key: tuple[Any, ...], level: int) -> int:
        node = self._known.setdefault(key, len(self.ops))
        if node == len(self.ops):
            self.ops.append(op)
            self.levels.append(level)
        return node

    def value(self, node: int) -> float | None:
        return self.ops[node][1] if self.levels[node] == LITERAL else None

    def operands(self, node: int) -> Nodes:
        op = self.ops[node]
        return () if op[0] in LEAVES else op[1:]

    def add(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return b if a == self.zero else a
        if self.levels[a] == self.levels[b] == LITERAL:
            return self.literal(self.ops[a][1] + self.ops[b][1])
        return self.apply("add", a, b)

    def sum(self, nodes: Sequence[int]) -> int:
        return reduce(self.add, nodes, self.zero)

    def mul(self, a: int, b: int) -> int:
        """A product keeps its slower factor first, so that slow factors gather outside the loop."""
        if self.levels[a] > self.levels[b]:
            a, b = b, a
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return b if a == self.one else a
        if self.levels[b] == LITERAL:
            return self.literal(self.ops[a][1] * self.ops[b][1])
        if self.ops[b][0] == "mul":
            _, factor, rest = self.ops[b]
            if max(self.levels[a], self.levels[factor]) < min(self.levels[rest], CELL):
                return self.mul(self.mul(a, factor), rest)
        return self.apply("mul", a, b)

    def inverse(self, a: int) -> int:
        if value := self.value(a):
            return self.literal(1 / value)
        if self.ops[a][0] == "mul" and self.levels[self.ops[a][1]] < min(self.levels[a], CELL):
            return self.mul(self.inverse(self.ops[a][1]), self.inverse(self.ops[a][2]))
        return self.apply("inverse", a)

    def power(self, a: int, b: int) -> int:
        exponent = self.value(b)
        if exponent is None or abs(exponent) > 16 or (2 * exponent) % 1:
            return self.apply("pow", a, b)
        whole, half = divmod(abs(exponent), 1)
        factors = [a] * int(whole) + ([self.apply("sqrt", a)] if half else [])
        product = reduce(self.mul, factors, self.one)
        return product if exponent >= 0 else self.inverse(product)

    def select(self, condition: int, a: int, b: int) -> int:
        return a if a == b else self.apply("select", condition, a, b)

    def quadrature(self, terms: Sequence[int]) -> int:
        """The sum of one term per quadrature point, with what the points share taken out."""
        return self._weighted((self.one,) * len(terms), tuple(terms))

    def _weighted(self, weights: Nodes, nodes: Nodes) -> int:
        factored = self._factor(weights, nodes)
        if factored is not None:
            return factored
        if len(set(weights)) == 1:
            return self.mul(weights[0], self.sum(nodes))
        return self.sum([self.mul(w, n) for w, n in zip(weights, nodes, strict=True)])

    def _factor(self, weights: Nodes, nodes: Nodes) -> int | None:
        """The weighted sum where factoring saves work, else None."""
        key = (weights, nodes)
        if key not in self._factored:
            self._factored[key] = self._try_factor(weights, nodes)
        return self._factored[key]

    def _try_factor(self, weights: Nodes, nodes: Nodes) -> int | None:
        if len(set(nodes)) == 1:
            return self.mul(self.sum(weights), nodes[0]) if self.levels[nodes[0]] >= CELL else None
        names = {self.ops[n][0] for n in nodes}
        if names not in ({"add"}, {"mul"}):
            return None
        left, right = (tuple(self.ops[n][k] for n in nodes) for k in (1, 2))
        if names == {"add"}:
            if self._factor(weights, left) is None and self._factor(weights, right) is None:
                return None
            return self.add(self._weighted(weights, left), self._weighted(weights, right))
        for side, other in ((left, right), (right, left)):
            scales, shared = zip(*map(self._split_literal, side), strict=True)
            if len(set(shared)) == 1:
                scaled = tuple(map(self.mul, weights, scales))
                if self.levels[shared[0]] >= CELL or self._factor(scaled, other) is not None:
                    return self.mul(shared[0], self._weighted(scaled, other))
        return None

    def _split_literal(self, node: int) -> tuple[int, int]:
        op = self.ops[node]
        if op[0] == "literal":
            return node, self.one
        if op[0] == "mul" and self.levels[op[1]] == LITERAL:
            return op[1], op[2]
        return self.one, node

    def adopt(self, other: "Graph", roots: Sequence[int], load: Callable[..., int]) -> list[int]:
        """The roots of another graph in this one, with what `load` gives for each "input"."""
        new: dict[int, int] = {}
        for node in other.schedule(roots):
            name, *given = other.ops[node]
            if name == "input":
                new[node] = load(*given)
            elif name in LEAVES:
                new[node] = self.leaf(other.levels[node], name, *given)
            else:
                new[node] = self.apply(name, *(new[n] for n in given))
        return [new[root] for root in roots]

    def without(self, zeros: Collection[int], roots: Sequence[int]) -> dict[int, int]:
        """What each node that the roots need becomes if some leaves are zero."""
        rules: dict[str, Callable[..., int]] = {
            "add": self.add, "mul": self.mul, "inverse": self.inverse, "select": self.select
        }  # fmt: skip
        new = dict.fromkeys(zeros, self.zero)
        for node in self.schedule(roots):
            name, operands = self.ops[node][0], tuple(new[n] for n in self.operands(node))
            if operands == self.operands(node):
                new.setdefault(node, node)
            else:
                new[node] = rules.get(name, partial(self.apply, name))(*operands)
        return new

    def contracted(self, roots: Sequence[int]) -> dict[int, int]:
        """What each node becomes if a product that only one sum needs is fused into it, as "fma".

        That changes the rounding, so it is decided here and not by a compiler.
        """
        order = self.schedule(roots)
        uses = Counter([*roots, *(k for n in order for k in self.operands(n))])
        new: dict[int, int] = {}

        def factors(node: int, level: int) -> Nodes:
            name, *operands = self.ops[node]
            if name != "mul" or uses[node] > 1 or self.levels[node] != level:
                return ()
            a, b = operands
            if self.value(a) != -1:
                return new[a], new[b]
            inner = factors(b, level)
            return inner and (self.apply("mul", a, inner[0]), inner[1])

        for node in order:
            name, operands = self.ops[node][0], self.operands(node)
            for term, rest in (operands[::-1], operands) if name == "add" else ():
                if product := factors(term, self.levels[node]):
                    new[node] = self.apply("fma", *product, new[rest])
                    break
            else:
                new[node] = self.apply(name, *map(new.__getitem__, operands)) if operands else node
        return new

    def schedule(self, roots: Sequence[int]) -> list[int]:
        """Every node that the roots need, operands first."""
        order, seen = [], set()
        stack = [(root, False) for root in reversed(roots)]
        while stack:
            node, ready = stack.pop()
            if ready:
                order.append(node)
            elif node not in seen:
                seen.add(node)
                stack.append((node, True))
                stack.extend((n, False) for n in reversed(self.operands(node)))
        return order
