"""C source for a graph: one loop over the cells, four cells to a vector register."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from firefrac.assembly.kernels.graph import BASIS, CELL, UNIFORM, Graph
from firefrac.assembly.kernels.unroll import FUNCTIONS, ElementTensor

LANES = 4

# The loops are bound by their instruction count, much of which is indexing. So the four cells' node
# numbers i0 to i3 are read once for all fields, and neighbouring components move in pairs.
PRELUDE = """\
#include <math.h>
#include <stdint.h>
typedef double V __attribute__((vector_size(32)));
typedef double H __attribute__((vector_size(16), aligned(8), may_alias));
typedef int64_t M __attribute__((vector_size(32)));
#define B(x) ((V){x, x, x, x})
#define EACH(f, a) ((V){f(a[0]), f(a[1]), f(a[2]), f(a[3])})
#define EACH2(f, a, b) ((V){f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3])})
#define AT(m, w, n) const long i0 = m[n], i1 = m[w + n], i2 = m[2*w + n], i3 = m[3*w + n];
#define GET(p, s, x) x = (V){(p)[i0*s], (p)[i1*s], (p)[i2*s], (p)[i3*s]};
#define ADD(p, s, x) { const V a = (V)(valid & (M)x); \\
  (p)[i0*s] += a[0]; (p)[i1*s] += a[1]; (p)[i2*s] += a[2]; (p)[i3*s] += a[3]; }
#if defined(__AVX__) && !defined(__clang__)
#define SQRT(a) __builtin_ia32_sqrtpd256(a)
#define SELECT(m, a, b) __builtin_ia32_blendvpd256(b, a, (V)(m))
#define PAIR(p, i) (*(H *)(p + i))
#define JOIN(a, b) __builtin_ia32_vinsertf128_pd256(__builtin_ia32_pd256_pd(a), b, 1)
#define GET2(p, s, x, y) { \\
  const V a = JOIN(PAIR(p, i0*s), PAIR(p, i2*s)), b = JOIN(PAIR(p, i1*s), PAIR(p, i3*s)); \\
  x = __builtin_ia32_unpcklpd256(a, b); y = __builtin_ia32_unpckhpd256(a, b); }
#define ADD2(p, s, x, y) { const V c = (V)(valid & (M)x), d = (V)(valid & (M)y); \\
  const V a = __builtin_ia32_unpcklpd256(c, d), b = __builtin_ia32_unpckhpd256(c, d); \\
  PAIR(p, i0*s) += __builtin_ia32_pd_pd256(a); PAIR(p, i1*s) += __builtin_ia32_pd_pd256(b); \\
  PAIR(p, i2*s) += __builtin_ia32_vextractf128_pd256(a, 1); \\
  PAIR(p, i3*s) += __builtin_ia32_vextractf128_pd256(b, 1); }
#else
#define SQRT(a) EACH(sqrt, a)
#define SELECT(m, a, b) ((V)(((m) & (M)(a)) | (~(m) & (M)(b))))
#define GET2(p, s, x, y) GET(p, s, x) GET(p + 1, s, y)
#define ADD2(p, s, x, y) ADD(p, s, x) ADD(p + 1, s, y)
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
    """`void loop(long count, void **arguments)`.

    `widths` gives the row length of each argument that is an index table. Those have one row for
    each cell, padded to a multiple of the lane count. Every other argument is an array of doubles.
    """
    order = graph.schedule([int(n) for tensor, _ in outputs for n in tensor.nodes.flat])
    leaves = [graph.ops[n] for n in order if graph.ops[n][0] in ("load", "uniform")]
    arrays = {op[1] for op in leaves} | {target.data for _, target in outputs}
    sums = [target.data for _, target in outputs if target.table is None]
    loads = [n for n in order if graph.ops[n][0] == "load"]

    lines = [PRELUDE, "void loop(long count, void **arguments) {"]
    lines += [f"double *restrict a{k} = arguments[{k}];" for k in sorted(arrays)]
    lines += [f"V sum{k} = B(0.0);" for k in sums]
    lines += [_statement(graph, n) for n in order if graph.levels[n] <= UNIFORM]
    lines += [f"const {integer} *m{k} = arguments[{k}];" for k in widths]
    advance = "".join(f", m{k} += {LANES * width}" for k, width in widths.items())
    lines += [f"for (; count > 0; count -= {LANES}{advance}) {{"]
    lines += _gather(graph, loads, widths)
    lines += [_statement(graph, n) for n in order if graph.levels[n] == CELL and n not in loads]
    lines += ["const M valid = (M)((M){0, 1, 2, 3} < count);"]
    # Read the node numbers again below; keeping them would spill them.
    lines += [f'__asm__("" : "+r"(m{k}));' for k in widths]
    for tensor, target in outputs:
        lines += _scatter(graph, tensor, target, widths)
    lines += ["}"]
    lines += [f"a{k}[0] += (sum{k}[0] + sum{k}[1]) + (sum{k}[2] + sum{k}[3]);" for k in sums]
    return "\n".join([*lines, "}", ""])


def _statement(graph: Graph, node: int) -> str:
    name, *operands = graph.ops[node]
    if name == "literal":
        value = f"B({operands[0]!r})".replace("inf", "INFINITY").replace("nan", "NAN")
    elif name == "uniform":
        value = "B(a{}[{}])".format(*operands)
    elif name == "table":
        table = f"static const double c{node}[] = {{{', '.join(map(repr, operands[0]))}}};"
        return f"{table} const V t{node} = B(c{node}[j]);"
    elif name == "mul" and graph.value(operands[0]) == -1:
        value = f"-t{operands[1]}"
    else:
        value = (MASKS.get(name) or TEMPLATES[name]).format(*(f"t{n}" for n in operands))
    return f"const {'M' if name in MASKS else 'V'} t{node} = {value};"


def _moves(macro: str, data: int, size: int, components: dict[int, int]) -> Iterator[str]:
    """Move the nodes `components` to or from one block of an array, two at a time if possible."""
    left = dict(sorted(components.items()))
    while left:
        first = next(iter(left))
        names = [f"t{left.pop(k)}" for k in (first, first + 1) if k in left]
        yield f"{macro}{'2' * (len(names) - 1)}(a{data} + {first}, {size}, {', '.join(names)})"


def _gather(graph: Graph, loads: Sequence[int], widths: dict[int, int]) -> list[str]:
    groups: dict[tuple[int, int], dict[tuple[int, int], dict[int, int]]] = {}
    for load in loads:
        _, data, table, node, size, component = graph.ops[load]
        groups.setdefault((table, node), {}).setdefault((data, size), {})[component] = load
    lines = [f"V t{load};" for load in loads]
    for (table, node), arrays in groups.items():
        moves = [m for array, parts in arrays.items() for m in _moves("GET", *array, parts)]
        lines += [f"{{ AT(m{table}, {widths[table]}, {node}) {' '.join(moves)} }}"]
    return lines


def _scatter(
    graph: Graph, tensor: ElementTensor, target: Target, widths: dict[int, int]
) -> list[str]:
    nodes = [int(n) for n in tensor.nodes.flat]
    if target.table is None:
        return [f"sum{target.data} += (V)(valid & (M)t{nodes[0]});"]

    lines = [f"for (int j = 0; j < {target.nodes[-1]}; j++) {{" if tensor.rolled else "{"]
    lines += [_statement(graph, n) for n in graph.schedule(nodes) if graph.levels[n] == BASIS]
    # A vector is a matrix with one test node of one component.
    (rows, columns), (height, width) = ((1, *sizes)[-2:] for sizes in (target.nodes, target.blocks))
    blocks = tensor.nodes.reshape(rows, height, -1, width).swapaxes(1, 2)
    for a, b in np.ndindex(blocks.shape[:2]):
        parts = {k: int(n) for k, n in enumerate(blocks[a, b].flat) if n != graph.zero}
        entry = f"{a * columns} + {'j' if tensor.rolled else b}"
        moves = " ".join(_moves("ADD", target.data, height * width, parts))
        lines += [f"{{ AT(m{target.table}, {widths[target.table]}, {entry}) {moves} }}"]
    return [*lines, "}"]
