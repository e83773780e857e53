"""From a UFL integral, through TSFC's tensor algebra (GEM), to scalar graph nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import gem
import numpy as np
import ufl
from tsfc.driver import TSFCIntegralDataInfo, preprocess_parameters
from tsfc.kernel_interface.firedrake_loopy import KernelBuilder
from tsfc.ufl_utils import compute_form_data

from firefrac.assembly.kernels.graph import BASIS, Graph

#: Beyond this many operations in a form, compiling it costs more than Firedrake's looped kernel.
MAX_OPERATIONS = 150_000
#: The loop over the last argument's basis is unrolled if it then has fewer operations than this.
MAX_UNROLLED = 2500

_SAME_IN_C = ("sqrt", "exp", "erf", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos",
              "atan", "atan2")  # fmt: skip
FUNCTIONS = {"abs": "fabs", "ln": "log"} | {name: name for name in _SAME_IN_C}
OPERATORS = {
    gem.MinValue: "minimum",
    gem.MaxValue: "maximum",
    gem.LogicalAnd: "&",
    gem.LogicalOr: "|",
    gem.LogicalNot: "~",
}

FACET = "facet_0"

Position = int | tuple[int, ...]  # a tuple holds an index's value in each pass of a rolled loop
Loader = Callable[[Any, int], int]


class Unsupported(Exception):
    """The integral is left to Firedrake's assembler."""


@dataclass(frozen=True)
class ElementTensor:
    """`nodes[test dof, trial dof]`; if `rolled`, the last axis is one node's components."""

    nodes: np.ndarray
    rolled: bool = False


def unroll(form: ufl.Form, graph: Graph, load: Loader) -> ElementTensor | None:
    """The element tensor of a form over all cells or all exterior facets; None if it is zero.

    `load(terminal, i)` gives the node for entry `i` of a terminal's values on the cell. The
    terminal `FACET` stands for the number that the facet has in its cell.
    """
    # The passes left out take most of UFL's time, and the graph has no use for them.
    estimate = any("quadrature_degree" not in i.metadata() for i in form.integrals())
    data = compute_form_data(
        form,
        do_estimate_degrees=estimate,
        do_cancel_jacobian_products=False,
        do_apply_restrictions=False,
    )
    if not data.integral_data:
        return None
    builder, terminals = _builder(data)
    context = builder.create_context()
    integrands = []
    for integral in data.integral_data[0].integrals:
        parameters = preprocess_parameters(None) | integral.metadata()
        (expression,) = builder.compile_integrand(integral.integrand(), parameters, context)
        integrands.append((expression, parameters["quadrature_rule"].point_set.indices))

    unroller = _Unroller(graph, lambda name, i: load(terminals[name], i))
    axes = [_assignments(indices) for indices in builder.argument_multiindices]
    if axes:
        indices = builder.argument_multiindices[-1]
        basis = indices[: len(indices) - len(form.arguments()[-1].ufl_shape)]
        passes = _assignments(basis)
        loop = {index: tuple(p[index] for p in passes) for index in basis}
        components = [loop | c for c in _assignments(indices[len(basis) :])]
        nodes = unroller.tensor(integrands, [*axes[:-1], components])
        body = sum(graph.levels[n] == BASIS for n in graph.schedule(nodes.ravel().tolist()))
        if body * len(passes) > MAX_UNROLLED:
            return ElementTensor(nodes, rolled=True)
    nodes = unroller.tensor(integrands, axes)
    return None if (nodes == graph.zero).all() else ElementTensor(nodes)


def _assignments(indices: Sequence[gem.Index]) -> list[dict[gem.Index, Any]]:
    values = product(*(range(index.extent) for index in indices))
    return [dict(zip(indices, value, strict=True)) for value in values]


def _builder(data: Any) -> tuple[KernelBuilder, dict[str, Any]]:
    """TSFC's kernel builder, and the UFL terminal behind each of its variable names."""
    (integral_data,) = data.integral_data
    mesh, kind = integral_data.domain, integral_data.integral_type
    originals = data.reduced_coefficients
    info = TSFCIntegralDataInfo(
        domain=mesh,
        integral_type=kind,
        subdomain_id=integral_data.subdomain_id,
        domain_number=0,
        domain_integral_type_map={mesh: kind},
        arguments=data.preprocessed_form.arguments(),
        coefficients=[data.function_replace_map[f] for f in originals],
        coefficient_split={},
        coefficient_numbers=list(range(len(originals))),
    )
    builder = KernelBuilder(info, np.dtype(float))
    builder.set_entity_numbers([mesh])
    builder.set_entity_orientations([mesh])
    builder.set_coordinates([mesh])
    builder.set_cell_orientations([mesh])
    builder.set_cell_sizes([mesh])
    builder.set_coefficients()
    builder.set_constants(data.constants)
    terminals = {"coords_0": mesh.coordinates, FACET: FACET}
    terminals |= {f"w_{k}": f for k, f in enumerate(originals)}
    terminals |= {f"c_{k}": c for k, c in enumerate(data.constants)}
    return builder, terminals


class _Unroller:
    """Evaluates GEM expressions symbolically at given values of their free indices."""

    def __init__(self, graph: Graph, load: Callable[[str, int], int]) -> None:
        self.graph = graph
        self.load = load
        self.known: dict[tuple[Any, ...], int] = {}

    def tensor(self, integrands: list[Any], axes: list[list[dict[Any, Any]]]) -> np.ndarray:
        nodes = np.zeros([len(axis) for axis in axes], dtype=int)
        for entry in np.ndindex(nodes.shape):
            at = {i: v for axis, k in zip(axes, entry, strict=True) for i, v in axis[k].items()}
            nodes[entry] = self.graph.sum(
                [
                    self.graph.quadrature([self.scalar(e, at | q) for q in _assignments(points)])
                    for e, points in integrands
                ]
            )
            if len(self.graph.ops) > MAX_OPERATIONS:
                raise Unsupported("the form is too large to unroll")
        return nodes

    def scalar(self, node: Any, at: dict[Any, Position]) -> int:
        key = (id(node), *[at[index] for index in node.free_indices])
        result = self.known.get(key)
        if result is None:
            result = self.known[key] = self._scalar(node, at)
        return result

    def _scalar(self, node: Any, at: dict[Any, Position]) -> int:
        graph, kind = self.graph, type(node)
        if kind is gem.Indexed:
            return self._entry(node.children[0], _positions(node.multiindex, at), at)
        if kind is gem.Product:
            first = self.scalar(node.children[0], at)
            if first == graph.zero:
                return first
            return graph.mul(first, self.scalar(node.children[1], at))
        if kind is gem.IndexSum:
            (term,) = node.children
            return graph.sum([self.scalar(term, at | i) for i in _assignments(node.multiindex)])
        if kind is gem.FlexiblyIndexed:
            return self._coefficient(node, at)
        if kind is gem.Delta:
            return self._table(lambda p: p[0] == p[1], _positions((node.i, node.j), at))
        if kind in (gem.Literal, gem.Zero):
            return graph.literal(node.value)
        return self._operation(node, [self.scalar(child, at) for child in node.children])

    def _operation(self, node: Any, operands: list[int]) -> int:
        graph, kind = self.graph, type(node)
        if kind is gem.Sum:
            return graph.add(*operands)
        if kind is gem.Division:
            return graph.mul(operands[0], graph.inverse(operands[1]))
        if kind is gem.Power:
            return graph.power(*operands)
        if kind is gem.Conditional:
            return graph.select(*operands)
        if kind is gem.Comparison:
            return graph.apply(node.operator, *operands)
        if kind is gem.MathFunction and node.name in FUNCTIONS:
            return graph.apply(FUNCTIONS[node.name], *operands)
        if kind in OPERATORS:
            return graph.apply(OPERATORS[kind], *operands)
        raise Unsupported(kind.__name__)

    def _entry(self, tensor: Any, where: tuple[Position, ...], at: dict[Any, Position]) -> int:
        if unknown := [k for k, p in enumerate(where) if isinstance(p, gem.VariableIndex)]:
            return self._on_any_facet(tensor, where, at, unknown[0])
        if isinstance(tensor, gem.ComponentTensor):
            inner = at | dict(zip(tensor.multiindex, where, strict=True))
            return self.scalar(tensor.children[0], inner)
        if isinstance(tensor, gem.Zero):
            return self.graph.zero
        if isinstance(tensor, gem.Literal | gem.Identity):
            return self._table(tensor.array.__getitem__, where)
        if isinstance(tensor, gem.ListTensor) and not any(isinstance(p, tuple) for p in where):
            return self.scalar(tensor.array[where], at)
        raise Unsupported(type(tensor).__name__)

    def _on_any_facet(self, tensor: Any, where: Any, at: dict[Any, Position], axis: int) -> int:
        """The entry of a tensor whose `axis` is indexed by the facet's number."""
        graph, number = self.graph, self.load(where[axis].expression.children[0].name, 0)
        result, *others = (
            self._entry(tensor, (*where[:axis], k, *where[axis + 1 :]), at)
            for k in range(tensor.shape[axis])
        )
        for k, other in enumerate(others, 1):
            result = graph.select(graph.apply("==", number, graph.literal(k)), other, result)
        return result

    def _table(self, look_up: Callable[[Any], Any], where: tuple[Position, ...]) -> int:
        passes = max((len(p) for p in where if isinstance(p, tuple)), default=1)
        values = tuple(
            float(look_up(tuple(p[k] if isinstance(p, tuple) else p for p in where)))
            for k in range(passes)
        )
        if len(set(values)) == 1:
            return self.graph.literal(values[0])
        return self.graph.leaf(BASIS, "table", values)

    def _coefficient(self, node: Any, at: dict[Any, Position]) -> int:
        ((offset, strided),) = node.dim2idxs
        for index, stride in strided:
            (position,) = _positions([index], at)
            if not isinstance(position, int):
                raise Unsupported("a coefficient indexed by the basis or the facet")
            offset += position * stride
        try:
            return self.load(node.children[0].name, int(offset))
        except KeyError as error:
            raise Unsupported(node.children[0].name) from error


def _positions(indices: Sequence[Any], at: dict[Any, Position]) -> tuple[Any, ...]:
    """An index that is known only at run time stays as it is."""
    return tuple(
        at[i] if isinstance(i, gem.Index) else i if isinstance(i, gem.VariableIndex) else int(i)
        for i in indices
    )
