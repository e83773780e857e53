"""What a cell loop computes, operation by operation, whether it is compiled or interpreted."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firefrac.assembly.kernels.graph import CELL, Graph, Nodes
from firefrac.assembly.kernels.unroll import ElementTensor

#: A second body is made if it has less than this share of the operations.
WORTH = 0.8
#: With fewer operations, moving the data of eight cells costs more than their arithmetic saves.
LONG = 300


@dataclass(frozen=True)
class Target:
    """Where an element tensor is added.

    A vector goes through the cell-to-node map `table`. A matrix is stored as one dense block for
    each pair of nodes, and `table` gives the block for each pair of a cell's nodes.
    """

    data: int
    table: int | None = None
    nodes: tuple[int, ...] = ()
    blocks: tuple[int, ...] = ()


Outputs = Sequence[tuple[ElementTensor, Target]]


@dataclass(frozen=True)
class Plan:
    """Cells on which the loads `zeros` all vanish take the `short` body, and the rest the `full`.

    `widths` gives the row length of each argument that is an index table, with a row for each cell.
    Every other argument is an array of doubles.
    """

    graph: Graph
    short: Outputs
    full: Outputs
    zeros: Sequence[int] | None
    widths: dict[int, int]
    is_long: bool

    def place(self, load: int) -> Nodes:
        """The array, the table, its width and column, the size of a block, and the component."""
        _, data, table, column, size, component = self.graph.ops[load]
        return data, table, self.widths[table], column, size, component


def plan(graph: Graph, outputs: Outputs, widths: dict[int, int], sparse: Collection[int]) -> Plan:
    """`sparse` are the arguments that vanish on most cells."""
    order = graph.schedule(roots(outputs))
    zeros = [n for n in order if graph.ops[n][0] == "load" and graph.ops[n][1] in sparse]
    short = _shortened(graph, outputs, zeros)
    is_long = _work(graph, short or outputs) >= LONG
    first, second = (_mapped(b, graph.contracted(roots(b)).get) for b in (short or [], outputs))
    return Plan(graph, first, second, None if short is None else zeros, widths, is_long)


def roots(outputs: Outputs) -> list[int]:
    return [int(n) for tensor, _ in outputs for n in tensor.nodes.flat]


def blocks_of(
    graph: Graph, tensor: ElementTensor, target: Target
) -> tuple[int, dict[int, dict[int, int]]]:
    """The size of the target's blocks, and for each column of its table what each component gets.

    A rolled tensor adds to the next columns in its further passes.
    """
    # A vector is a matrix with one test node of one component.
    (rows, columns), (height, width) = ((1, *sizes)[-2:] for sizes in (target.nodes, target.blocks))
    blocks = tensor.nodes.reshape(rows, height, -1, width).swapaxes(1, 2)
    return height * width, {
        a * columns + b: {k: int(n) for k, n in enumerate(blocks[a, b].flat) if n != graph.zero}
        for a, b in np.ndindex(blocks.shape[:2])
    }


def _work(graph: Graph, outputs: Outputs) -> int:
    return sum(graph.levels[n] >= CELL for n in graph.schedule(roots(outputs)))


def _mapped(outputs: Outputs, new: Callable[[int], int | None]) -> Outputs:
    return [(replace(t, nodes=np.vectorize(new)(t.nodes)), target) for t, target in outputs]


def _shortened(graph: Graph, outputs: Outputs, zeros: Sequence[int]) -> Outputs | None:
    if not zeros or any(len(target.nodes) > 1 for _, target in outputs):
        return None
    short = _mapped(outputs, graph.without(zeros, roots(outputs)).get)
    short = [output for output in short if (output[0].nodes != graph.zero).any()]
    return short if _work(graph, short) < WORTH * _work(graph, outputs) else None
