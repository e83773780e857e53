"""C source for a graph: one loop over the cells, four cells to a vector register."""

from collections.abc import Sequence
from dataclasses import dataclass

from firefrac.solvers.kernels.graph import BASIS, CELL, UNIFORM, Graph
from firefrac.solvers.kernels.unroll import FUNCTIONS, ElementTensor

LANES = 4

PRELUDE = """\
#include <math.h>
#include <stdint.h>
typedef double V __attribute__((vector_size(32)));
typedef int64_t M __attribute__((vector_size(32)));
#define B(x) ((V){x, x, x, x})
#define GATHER(p, m, n, size, c) ((V){p[(long)m##_0[n]*size + c], p[(long)m##_1[n]*size + c], \\
                                      p[(long)m##_2[n]*size + c], p[(long)m##_3[n]*size + c]})
#define EACH(f, a) ((V){f(a[0]), f(a[1]), f(a[2]), f(a[3])})
#define EACH2(f, a, b) ((V){f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3])})
#ifdef __AVX__
#define SQRT(a) __builtin_ia32_sqrtpd256(a)
#define SELECT(m, a, b) __builtin_ia32_blendvpd256(b, a, (V)(m))
#else
#define SQRT(a) EACH(sqrt, a)
#define SELECT(m, a, b) ((V)(((m) & (M)(a)) | (~(m) & (M)(b))))
#endif
"""

TEMPLATES = {
    "add": "{0} + {1}",
    "mul": "{0} * {1}",
    "inverse": "1.0 / {0}",
    "select": "SELECT({0}, {1}, {2})",
    "minimum": "SELECT((M)({0} < {1}), {0}, {1})",
    "maximum": "SELECT((M)({0} > {1}), {0}, {1})",
    **{name: f"EACH({name}, {{0}})" for name in FUNCTIONS.values()},
    "sqrt": "SQRT({0})",
    "fabs": "(V)((M){0} & INT64_MAX)",
    "pow": "EACH2(pow, {0}, {1})",
    "atan2": "EACH2(atan2, {0}, {1})",
}
MASKS = {"~": "~{0}"} | {
    name: f"(M)({{0}} {name} {{1}})" for name in ("<", "<=", ">", ">=", "==", "!=", "&", "|")
}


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


def emit(
    graph: Graph,
    outputs: Sequence[tuple[ElementTensor, Target]],
    widths: dict[int, int],
    integer: str,
) -> str:
    """`void loop(long count, const integer *cells, void **arguments)`.

    `cells` is padded to a multiple of the lane count. `widths` gives the row length of each
    argument that is an index table; every other argument is an array of doubles.
    """
    order = graph.schedule([int(n) for tensor, _ in outputs for n in tensor.nodes.flat])
    leaves = [graph.ops[n] for n in order if graph.ops[n][0] in ("load", "uniform")]
    arrays = {op[1] for op in leaves} | {target.data for _, target in outputs}
    sums = [target.data for _, target in outputs if target.table is None]

    lines = [PRELUDE, f"void loop(long count, const {integer} *cells, void **arguments) {{"]
    lines += [f"double *restrict a{k} = arguments[{k}];" for k in sorted(arrays)]
    lines += [f"const {integer} *restrict m{k} = arguments[{k}];" for k in widths]
    lines += [f"V sum{k} = B(0.0);" for k in sums]
    lines += [_statement(graph, n) for n in order if graph.levels[n] <= UNIFORM]
    lines += [f"for (long e = 0; e < count; e += {LANES}) {{"]
    lines += [f"const int lanes = count - e < {LANES} ? count - e : {LANES};"]
    lines += [
        f"const {integer} *m{k}_{lane} = m{k} + (long)cells[e + {lane}]*{width};"
        for k, width in widths.items()
        for lane in range(LANES)
    ]
    lines += [_statement(graph, n) for n in order if graph.levels[n] == CELL]
    for tensor, target in outputs:
        lines += _scatter(graph, tensor, target)
    lines += ["}"]
    lines += [f"a{k}[0] += (sum{k}[0] + sum{k}[1]) + (sum{k}[2] + sum{k}[3]);" for k in sums]
    return "\n".join([*lines, "}", ""])


def _statement(graph: Graph, node: int) -> str:
    name, *operands = graph.ops[node]
    if name == "literal":
        value = f"B({operands[0]!r})".replace("inf", "INFINITY").replace("nan", "NAN")
    elif name == "uniform":
        value = "B(a{}[{}])".format(*operands)
    elif name == "load":
        value = "GATHER(a{}, m{}, {}, {}, {})".format(*operands)
    elif name == "table":
        table = f"static const double c{node}[] = {{{', '.join(map(repr, operands[0]))}}};"
        return f"{table} const V t{node} = B(c{node}[j]);"
    elif name == "mul" and graph.value(operands[0]) == -1:
        value = f"-t{operands[1]}"
    else:
        value = (MASKS.get(name) or TEMPLATES[name]).format(*(f"t{n}" for n in operands))
    return f"const {'M' if name in MASKS else 'V'} t{node} = {value};"


def _scatter(graph: Graph, tensor: ElementTensor, target: Target) -> list[str]:
    nodes = [int(n) for n in tensor.nodes.flat]
    if target.table is None:
        valid = "(M)((M){0, 1, 2, 3} < lanes)"
        return [f"sum{target.data} += SELECT({valid}, t{nodes[0]}, B(0.0));"]

    lines = [f"for (int j = 0; j < {target.nodes[-1]}; j++) {{" if tensor.rolled else "{"]
    lines += [_statement(graph, n) for n in graph.schedule(nodes) if graph.levels[n] == BASIS]

    # A vector is a matrix with one test node of one component.
    (rows, columns), (height, width) = ((1, *sizes)[-2:] for sizes in (target.nodes, target.blocks))
    count = 1 if tensor.rolled else columns
    blocks = {
        f"{a * columns} + {'j' if tensor.rolled else b}": [
            (i * width + k, node)
            for i in range(height)
            for k in range(width)
            if (node := nodes[((a * height + i) * count + b) * width + k]) != graph.zero
        ]
        for a in range(rows)
        for b in range(count)
    }
    # All addresses come first: where speculation is restricted, a load waits for earlier stores.
    for lane in range(LANES):
        row = f"m{target.table}_{lane}"
        lines += [
            f"double *p{n}_{lane} = a{target.data} + (long){row}[{entry}]*{height * width};"
            for n, entry in enumerate(blocks)
        ]
    for lane in range(LANES):
        lines += [f"if (lanes > {lane}) {{"]
        for n, entries in enumerate(blocks.values()):
            lines += [" ".join(f"p{n}_{lane}[{k}] += t{node}[{lane}];" for k, node in entries)]
        lines += ["}"]
    return [*lines, "}"]
