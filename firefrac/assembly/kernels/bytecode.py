"""A plan as instructions for `interpreter.c`, which needs no compiler run of its own.

It does the compiled loop's operations in the same order, so the two agree to the last bit.
"""

import ctypes
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from firefrac.assembly.compiler import address, c_function, flags
from firefrac.assembly.kernels.emit import MASKS, TEMPLATES, prelude
from firefrac.assembly.kernels.graph import BASIS, Nodes
from firefrac.assembly.kernels.plan import Outputs, Plan, blocks_of, roots

_MOVES = ("literal", "uniform", "store", "repeat", "load")
_OPERATIONS = TEMPLATES | MASKS
_CODES = {name: code for code, name in enumerate((*_MOVES, *_OPERATIONS))}
_STORE, _REPEAT = _CODES["store"], _CODES["repeat"]
#: The doubles in a value and in a register, at most.
_VALUE, _REGISTER = 8, 64

#: A node to compute, or an instruction that makes none; and the nodes that it needs.
_Step = tuple[int | Nodes, Nodes]


@dataclass(frozen=True)
class Bytecode:
    """The first four are the arguments of that name in C."""

    layout: np.ndarray
    program: np.ndarray
    places: np.ndarray
    numbers: np.ndarray
    registers: int
    is_long: bool
    #: The instructions that a cell takes at most.
    steps: int


def encode(plan: Plan) -> Bytecode:
    encoder = _Encoder(plan)
    layout = [*encoder.body(plan.short), *encoder.body(plan.full)]
    layout += [plan.zeros is not None, len(plan.zeros or [])]
    return Bytecode(
        np.array(layout, np.int32),
        np.array(encoder.program, np.int32),
        np.array(encoder.places, np.int32),
        np.array(encoder.numbers),
        encoder.registers,
        plan.is_long,
        encoder.steps,
    )


class _Encoder:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._graph = plan, plan.graph
        self.program: list[Nodes] = []
        self.places = list(map(plan.place, plan.zeros or []))
        self.numbers: list[float] = []
        self.registers = self.steps = 0

    def body(self, outputs: Outputs) -> Nodes:
        """Add a body, and tell where its instructions and the places of its results are."""
        graph, first, first_place = self._graph, len(self.program), len(self.places)
        steps: list[_Step] = [
            (n, graph.operands(n))
            for n in graph.schedule(roots(outputs))
            if graph.levels[n] < BASIS
        ]
        self.steps = len(steps)
        for tensor, target in outputs:
            slot = len(self.places) - first_place
            nodes, passes = self._add_places(tensor, target)
            inner = [n for n in graph.schedule(nodes) if graph.levels[n] == BASIS]
            loop: list[_Step] = [(n, graph.operands(n)) for n in inner]
            loop += [((_STORE, slot + k, 0, len(nodes)), (n,)) for k, n in enumerate(nodes)]
            outer = {n for _, needed in loop for n in needed}.difference(inner)
            steps += [*loop, ((_REPEAT, 0, passes, len(loop)), tuple(outer))]
            self.steps += passes * len(loop)
        last_place = len(self.places)
        self._allocate(steps, last_place - first_place)
        return first, len(self.program), first_place, last_place

    def _add_places(self, tensor: Any, target: Any) -> tuple[list[int], int]:
        """Returns the nodes that one pass gives, and the number of passes."""
        if target.table is None:
            self.places.append((target.data, -1, 0, 0, 0, 0))
            return [tensor.nodes.item()], 1
        size, blocks = blocks_of(self._graph, tensor, target)
        passes, width = target.nodes[-1] if tensor.rolled else 1, self._plan.widths[target.table]
        self.places += [
            (target.data, target.table, width, column + j, size, component)
            for j in range(passes)
            for column, parts in blocks.items()
            for component in parts
        ]
        return [n for parts in blocks.values() for n in parts.values()], passes

    def _allocate(self, steps: list[_Step], count: int) -> None:
        """Give each node a register beyond the first `count`, until its last use."""
        last = {n: k for k, (_, needed) in enumerate(steps) for n in needed}
        held: dict[int, int] = {}
        free: list[int] = []
        for k, (step, needed) in enumerate(steps):
            sources = [held[n] for n in needed]
            free += [held[n] for n in set(needed) if last[n] == k]
            if isinstance(step, int):
                held[step], count = (free.pop(), count) if free else (count, count + 1)
                name, operands = self._instruction(step, sources)
                self.program.append((_CODES[name], held[step], *operands, 0, 0)[:5])
            else:
                code, to, a, b = step
                self.program.append((code, to, sources[0] if code == _STORE else a, b, 0))
        self.registers = max(self.registers, count)

    def _instruction(self, node: int, sources: list[int]) -> tuple[str, list[int]]:
        name, *given = self._graph.ops[node]
        if name in ("literal", "table"):
            start = len(self.numbers)
            self.numbers += given[0] if name == "table" else given
            return "literal", [start, name == "table"]
        if name == "load":
            self.places.append(self._plan.place(node))
            return name, [len(self.places) - 1]
        return name, given if name == "uniform" else sources


class Interpreter:
    """Is called like a compiled loop. Building one is collective."""

    def __init__(self, code: Bytecode, arguments: int, comm: Any) -> None:
        self._function = c_function(_source(code.is_long), "interpret", comm, flags(comm))
        memory = np.zeros((code.registers + 1) * _REGISTER + arguments * _VALUE)
        aligned = memory[-memory.ctypes.data // memory.itemsize % _VALUE :]
        sums = aligned[code.registers * _REGISTER :]
        self._arrays = code.layout, code.program, code.places, code.numbers, aligned, sums
        self._addresses = list(map(address, self._arrays))

    def __call__(self, count: ctypes.c_long, cells: ctypes.c_void_p, arguments: Any) -> None:
        self._function(count, cells, arguments, *self._addresses)


@cache
def _source(is_long: bool) -> str:
    cases = []
    for name, template in _OPERATIONS.items():
        kinds = {"select": "mvv", "~": "mmm", "&": "mmm", "|": "mmm"}.get(name, "vvv")
        operands = (f"r[i.{field}][g].{kind}" for field, kind in zip("abc", kinds, strict=True))
        statement = f"r[i.to][g].{'m' if name in MASKS else 'v'} = {template.format(*operands)};"
        cases.append(f"case {_CODES[name]}: FOR_GROUPS {statement} break;")
    return "\n".join([
        prelude(is_long),
        f"enum {{ {', '.join(_MOVES).upper()} }};",
        f"#define OPERATIONS {' '.join(cases)}",
        files(__package__).joinpath("interpreter.c").read_text(encoding="utf-8"),
    ])  # fmt: skip
