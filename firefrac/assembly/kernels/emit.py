"""C source for a plan: one loop over the cells, several cells to a vector register."""

from collections.abc import Iterator, Sequence
from importlib.resources import files

import numpy as np

from firefrac.assembly.compiler import with_index
from firefrac.assembly.kernels.graph import BASIS, CELL, UNIFORM, Graph
from firefrac.assembly.kernels.plan import Outputs, Plan, Target, blocks_of, roots
from firefrac.assembly.kernels.unroll import FUNCTIONS, ElementTensor

#: A processor overlaps the passes of a short loop only. So a body is cut into stages of this many
#: operations, each for a batch of cells; unless it is so long that what they hand on costs more.
STAGE, MOST_STAGED = 45, 200

TEMPLATES = {
    "add": "{0} + {1}",
    "mul": "{0} * {1}",
    "fma": "FMA({0}, {1}, {2})",
    "inverse": "1.0 / {0}",
    "select": "SELECT({0}, {1}, {2})",
    "minimum": "SELECT(COMPARE({0}, <, LT, {1}), {0}, {1})",
    "maximum": "SELECT(COMPARE({0}, >, GT, {1}), {0}, {1})",
    **{name: f"EACH({name}, {{0}})" for name in FUNCTIONS.values()},
    "sqrt": "SQRT({0})",
    "fabs": "ABS({0})",
    "pow": "EACH2(pow, {0}, {1})",
    "atan2": "EACH2(atan2, {0}, {1})",
}
_COMPARISONS = {"<": "LT", "<=": "LE", ">": "GT", ">=": "GE", "==": "EQ", "!=": "NE"}
MASKS = {"~": "~{0}", "&": "{0} & {1}", "|": "{0} | {1}"} | {
    sign: f"COMPARE({{0}}, {sign}, {name}, {{1}})" for sign, name in _COMPARISONS.items()
}


def prelude(is_long: bool) -> str:
    macros = files(__package__).joinpath("lanes.h").read_text(encoding="utf-8")
    return with_index("#define IS_LONG\n" * is_long + macros)


def emit(plan: Plan) -> str:
    """`void loop(long count, const Index *cells, void **arguments)`; NULL is the first cells."""
    graph, widths = plan.graph, plan.widths
    order = graph.schedule([*roots([*plan.full, *plan.short]), *(plan.zeros or [])])
    leaves = [graph.ops[n] for n in order if graph.ops[n][0] in ("load", "uniform")]
    arrays = {op[1] for op in leaves} | {target.data for _, target in plan.full}
    sums = [target.data for _, target in plan.full if target.table is None]

    lines = [prelude(plan.is_long), "void loop(long count, const Index *cells, void **arguments) {"]
    lines += [f"double *restrict a{k} = arguments[{k}];" for k in sorted(arrays)]
    lines += [f"const Index *restrict m{k} = arguments[{k}];" for k in widths]
    lines += [f"V sum{k} = B(0.0);" for k in sums]
    lines += [_statement(graph, n) for n in order if graph.levels[n] <= UNIFORM]
    entry = "((I *)a{})[(long)m{}[c*{} + {}]*{} + {}]"
    bits = [entry.format(*plan.place(n)) for n in plan.zeros or []]
    # Sorting a chunk's cells first costs far less than a branch for every few of them.
    lines += ["CHUNKS {", f"SORT({' | '.join(bits) or 1})"]
    for k, body in enumerate([plan.short, plan.full]):
        lines += _body(graph, body, widths, k) if body else []
    lines += ["}"]
    lines += [f"a{k}[0] += TOTAL(sum{k});" for k in sums]
    return "\n".join([*lines, "}", ""])


def _body(graph: Graph, outputs: Outputs, widths: dict[int, int], which: int) -> list[str]:
    """The loop over one of a chunk's two lists of cells."""
    order = [n for n in graph.schedule(roots(outputs)) if graph.levels[n] == CELL]
    loads = [n for n in order if graph.ops[n][0] == "load"]
    steps = [n for n in order if graph.ops[n][0] != "load"]
    gather = _gather(graph, loads, widths)
    # Read the node numbers again for this; keeping them would spill them.
    scatter = ['__asm__("" : "+r"(at));', "VALID"]
    scatter += [line for output in outputs for line in _scatter(graph, *output, widths)]
    work = sum(1 + (graph.ops[n][0] == "fma") for n in steps)
    if not STAGE < work <= MOST_STAGED or any(tensor.rolled for tensor, _ in outputs):
        body = [*gather, *(_statement(graph, n) for n in steps), *scatter]
        return [f"BATCHES({which}) GROUPS {{ CELLS({which})", *body, "}"]

    stages = [part.tolist() for part in np.array_split(steps, -(-work // STAGE))]
    made = [{*loads, *stages[0]}, *map(set, stages[1:]), set()]
    needed = [{k for n in stage for k in graph.operands(n)} for stage in stages]
    needed.append(set(roots(outputs)))
    taken = [sorted(need.intersection(order) - own) for need, own in zip(needed, made, strict=True)]
    kept = {n: "M" if graph.ops[n][0] in MASKS else "V" for nodes in taken for n in nodes}
    bodies = [[_statement(graph, n) for n in stage] for stage in stages]
    bodies = [gather + bodies[0], *bodies[1:], scatter]
    lines = [f"BATCHES({which}) {{", *(f"{kind} b{n}[BATCH];" for n, kind in kept.items())]
    for before, body, own in zip(taken, bodies, made, strict=True):
        lines += [f"GROUPS {{ CELLS({which})"]
        lines += [f"const {kept[n]} t{n} = b{n}[g];" for n in before]
        lines += [*body, *(f"b{n}[g] = t{n};" for n in kept if n in own), "}"]
    return [*lines, "}"]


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
    groups: dict[int, dict[int, dict[tuple[int, int], dict[int, int]]]] = {}
    for load in loads:
        _, data, table, node, size, component = graph.ops[load]
        arrays = groups.setdefault(table, {}).setdefault(node, {})
        arrays.setdefault((data, size), {})[component] = load
    lines = [f"V t{load};" for load in loads]
    for table, nodes in groups.items():
        lines += [f"{{ ROWS(m{table}, {widths[table]})"]
        for node, arrays in nodes.items():
            moves = [m for array, parts in arrays.items() for m in _moves("GET", *array, parts)]
            lines += [f"{{ AT({node}) {' '.join(moves)} }}"]
        lines += ["}"]
    return lines


def _scatter(
    graph: Graph, tensor: ElementTensor, target: Target, widths: dict[int, int]
) -> list[str]:
    nodes = [int(n) for n in tensor.nodes.flat]
    if target.table is None:
        return [f"sum{target.data} += KEEP(t{nodes[0]});"]

    lines = [f"{{ ROWS(m{target.table}, {widths[target.table]})"]
    lines += [f"for (int j = 0; j < {target.nodes[-1]}; j++) {{" if tensor.rolled else "{"]
    lines += [_statement(graph, n) for n in graph.schedule(nodes) if graph.levels[n] == BASIS]
    size, blocks = blocks_of(graph, tensor, target)
    for column, parts in blocks.items():
        moves = " ".join(_moves("ADD", target.data, size, parts))
        lines += [f"{{ AT({column}{' + j' * tensor.rolled}) {moves} }}"]
    return [*lines, "} }"]
