"""Generate, cache and run one pass over the cells for several forms."""

import ctypes
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import op2
from pyop2.caching import disk_only_cache, memory_and_disk_cache
from pyop2.configuration import configuration

from firefrac.assembly.compiler import address
from firefrac.assembly.fields import is_mostly_zero, is_uniform, terminals
from firefrac.assembly.kernels.bytecode import Bytecode, encode
from firefrac.assembly.kernels.emit import emit
from firefrac.assembly.kernels.graph import CELL, UNIFORM, Graph
from firefrac.assembly.kernels.plan import Target, plan, roots
from firefrac.assembly.kernels.tiers import Tiers
from firefrac.assembly.kernels.unroll import FACET, ElementTensor, Unsupported, unroll
from firefrac.assembly.nodes import cell_count, cell_nodes

_FOLDER = Path(configuration["cache_dir"]) / "firefrac"


class CellLoop:
    """Adds the integrals of `forms` over `cells` into `arrays`, ghost entries included.

    `blocks[i]` is the table of block positions if `forms[i]` is a matrix. Integrals over exterior
    facets have a cell for each facet, and in `facets` its number there. Raises `Unsupported`.
    """

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        cells: np.ndarray,
        facets: np.ndarray | None,
        arrays: Sequence[np.ndarray],
        blocks: Sequence[np.ndarray | None],
    ) -> None:
        self._mesh = mesh = forms[0].ufl_domain()
        for name in ("halo_valid", "local_to_global_begin", "local_to_global_end"):
            getattr(mesh.coordinates.dat, name)  # fail now, while the general path is still open
        # The tables have a row for each cell of the mesh, or for each facet of the loop.
        self._owners = slice(None) if facets is None else cells
        is_all = facets is not None or len(cells) == cell_count(mesh)
        self._cells = None if is_all else cells.astype(PETSc.IntType)
        self._recent: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=2)
        self._arguments: list[np.ndarray] = []
        self._tables: dict[Any, int] = {}
        self._widths: dict[int, int] = {}
        read = [_inputs(form)[1:] for form in forms]
        sources = {f: self._source(f) for f in dict.fromkeys(f for fs in read for f in fs)}
        if facets is not None:
            sources[FACET] = self._argument(np.arange(6.0)), self._table(facets[:, None]), 1
        targets = list(map(self._target, forms, arrays, blocks))

        described: list[Any] = [
            (form.signature(), [sources[f] for f in fs])
            for form, fs in zip(forms, read, strict=True)
        ]
        sparse = [source[0] for f, source in sources.items() if is_mostly_zero(f)]
        layout = targets, self._widths, sparse
        described.append(sources.get(FACET))
        key = sha256(repr((_generator(), described, layout)).encode()).hexdigest()
        generated = _generate(key, forms, sources, *layout, comm=mesh.comm)
        if isinstance(generated, str):
            raise Unsupported(generated)
        source, bytecode, used = generated
        #: The Functions and Constants that the result depends on.
        self.inputs = [f for fs in read for f in fs[1:] if sources[f][0] in used]
        self._exchanged = [f.dat for f in self.inputs if not is_uniform(f) and mesh.comm.size > 1]

        pointers = [array.ctypes.data for array in self._arguments]
        arguments = (ctypes.c_void_p * len(pointers))(*pointers)
        self._call = ctypes.c_long(len(cells)), address(self._cells), arguments
        #: Tell it of every assembly, with `count`.
        self.tiers = Tiers(source, bytecode, len(pointers), len(cells), _FOLDER, mesh.comm)

    def __call__(self, only: np.ndarray | None = None) -> None:
        """Run over all of the loop's cells, or those that a mask marks which never changes."""
        for dat in self._exchanged:
            if not dat.halo_valid:
                dat.data_ro_with_halos  # noqa: B018 (reading it updates the ghost values)
        if only is None:
            return self.tiers.function(*self._call)
        cells = next((cells for mask, cells in self._recent if mask is only), None)
        if cells is None:
            rows = only[self._owners]
            cells = np.flatnonzero(rows) if self._cells is None else self._cells[rows[self._cells]]
            self._recent.append((only, cells := cells.astype(PETSc.IntType, copy=False)))
        self.tiers.function(ctypes.c_long(len(cells)), address(cells), self._call[2])

    @staticmethod
    def send_ghosts(dat: Any) -> None:
        """Add what loops have put into the ghost entries of a vector to their owners' entries."""
        dat.local_to_global_begin(op2.INC)
        dat.local_to_global_end(op2.INC)

    def _argument(self, array: np.ndarray) -> int:
        self._arguments.append(array)
        return len(self._arguments) - 1

    def _table(self, table: np.ndarray) -> int:
        position = self._argument(np.ascontiguousarray(table, PETSc.IntType))
        self._widths[position] = table.shape[1]
        return position

    def _node_map(self, space: Any) -> int:
        """Spaces with the same scalar element and restriction share their numbering."""
        element = space.ufl_element()
        scalar = element.sub_elements[0] if space.shape else element
        if len(space) > 1 or space.mesh().topology is not self._mesh.topology:
            raise Unsupported("a field in a mixed space or on another mesh")
        if scalar.reference_value_shape or space.component is not None:
            raise Unsupported(f"a field of the element {element}")
        key = (scalar, frozenset(space.boundary_set))
        if key not in self._tables:
            self._tables[key] = self._table(cell_nodes(space, ghosts=True)[self._owners])
        return self._tables[key]

    def _source(self, terminal: Any) -> tuple[int, ...]:
        if is_uniform(terminal):
            return (self._argument(terminal.dat.data_ro),)
        space = terminal.function_space()
        table = self._node_map(space)
        return self._argument(terminal.dat.data_ro_with_halos), table, space.block_size

    def _target(self, form: ufl.Form, array: np.ndarray, blocks: np.ndarray | None) -> Target:
        spaces = [argument.function_space() for argument in form.arguments()]
        if not spaces:
            return Target(self._argument(array))
        table = self._node_map(spaces[0]) if blocks is None else self._table(blocks[self._owners])
        nodes = tuple(int(space.cell_node_map().arity) for space in spaces)
        return Target(self._argument(array), table, nodes, tuple(s.block_size for s in spaces))


@cache
def _generator() -> str:
    """Changes whenever the same form could give other code."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.*")))
    return f"{sha256(sources).hexdigest()} {version('firedrake')} {PETSc.IntType}"


def _inputs(form: ufl.Form) -> list[Any]:
    return [FACET, form.ufl_domain().coordinates, *terminals(form)]


@disk_only_cache(
    hashkey=lambda form: (_generator(), form.signature()),
    get_comm=lambda _: MPI.COMM_SELF,
    cachedir=str(_FOLDER),
)
def _unrolled(form: ufl.Form) -> tuple[Graph, ElementTensor | None] | str:
    """Loops share most of their forms, so each has a graph of its own, which reads `_inputs`."""
    graph, positions = Graph(), {terminal: k for k, terminal in enumerate(_inputs(form))}

    def load(terminal: Any, entry: int) -> int:
        level = CELL if terminal is FACET or not is_uniform(terminal) else UNIFORM
        return graph.leaf(level, "input", positions[terminal], entry)

    try:
        return graph, unroll(form, graph, load)
    except Unsupported as error:
        return str(error)


@memory_and_disk_cache(
    hashkey=lambda key, *_, **__: key,
    get_comm=lambda *_, comm: comm,
    cachedir=str(_FOLDER),
)
def _generate(
    key: str,
    forms: Sequence[ufl.Form],
    sources: dict[Any, tuple[int, ...]],
    targets: Sequence[Target],
    widths: dict[int, int],
    sparse: Sequence[int],
    *,
    comm: Any,
) -> tuple[str, Bytecode, set[int]] | str:
    """The loop in C and in bytecode, and the arguments that it reads; or why there is none."""
    graph = Graph()

    def load(inputs: list[Any], k: int, entry: int) -> int:
        data, *located = sources[inputs[k]]
        if not located:
            return graph.leaf(UNIFORM, "uniform", data, entry)
        table, size = located
        return graph.leaf(CELL, "load", data, table, entry // size, size, entry % size)

    outputs = []
    for form, target in zip(forms, targets, strict=True):
        if isinstance(own := _unrolled(form), str):
            return own
        if (tensor := own[1]) is not None:
            nodes = graph.adopt(own[0], tensor.nodes.ravel().tolist(), partial(load, _inputs(form)))
            outputs.append((replace(tensor, nodes=np.reshape(nodes, tensor.nodes.shape)), target))
    order = graph.schedule(roots(outputs))
    used = {graph.ops[n][1] for n in order if graph.ops[n][0] in ("load", "uniform")}
    planned = plan(graph, outputs, widths, sparse)
    return emit(planned), encode(planned), used
