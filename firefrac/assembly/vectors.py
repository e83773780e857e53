"""Assemble forms again and again cheaply: fused cell loops where possible, else Firedrake."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firefrac.assembly.coupling import couplings, is_coupling
from firefrac.assembly.fast import attempt
from firefrac.assembly.fields import Field, read, read_local, terminals, total, write
from firefrac.assembly.nodes import boundary_facets, cell_count, incidence, tagged_cells

if TYPE_CHECKING:
    from firefrac.assembly.kernels.loop import CellLoop


def fuse(
    forms: Sequence[ufl.Form],
    arrays: Sequence[np.ndarray],
    blocks: Sequence[np.ndarray | None],
) -> tuple[list["CellLoop"], list[ufl.Form]]:
    """One loop for each set of cells or facets, and what is left of each form for Firedrake.

    Couplings are in neither.
    """
    groups: dict[Any, dict[int, list[ufl.Integral]]] = defaultdict(lambda: defaultdict(list))
    left: list[list[ufl.Integral]] = [[] for _ in forms]
    for k, form in enumerate(forms):
        for integral in form.integrals():
            if is_coupling(integral):
                continue
            if _has_loop(integral):
                where = (
                    integral.ufl_domain(),
                    integral.integral_type(),
                    integral.subdomain_id(),
                    id(integral.subdomain_data()),
                )
                groups[where][k].append(integral)
            else:
                left[k].append(integral)

    loops = []
    for (mesh, *_), group in groups.items():
        targets = [arrays[k] for k in group], [blocks[k] for k in group]
        build = partial(_cell_loop, list(group.values()), *targets)
        if (loop := attempt("assembly", mesh.comm, build)) is not None:
            loops.append(loop)
        else:
            for k, integrals in group.items():
                left[k] += integrals
    return loops, [expand_derivatives(ufl.Form(i)) if i else ufl.Form([]) for i in left]


def _has_loop(integral: ufl.Integral) -> bool:
    """TSFC reorders the points on a hexahedron's face at run time, which a loop cannot do."""
    kind, cell = integral.integral_type(), integral.ufl_domain().ufl_cell()
    return kind == "cell" or (kind == "exterior_facet" and cell != ufl.hexahedron)


def _cell_loop(integrals: Sequence[list[ufl.Integral]], *targets: Any) -> "CellLoop":
    from firefrac.assembly.kernels.loop import CellLoop

    forms = [ufl.Form(list(map(_everywhere, parts))) for parts in integrals]
    return CellLoop(forms, *_places(integrals[0][0]), *targets)


def _everywhere(integral: ufl.Integral) -> ufl.Integral:
    kind, mesh, rule = integral.integral_type(), integral.ufl_domain(), integral.metadata()
    return ufl.Integral(integral.integrand(), kind, mesh, "everywhere", rule, None)


def _places(integral: ufl.Integral) -> tuple[np.ndarray, np.ndarray | None]:
    """The owned cells of an integral; and if it is over facets, which one of each."""
    mesh, tags = integral.ufl_domain(), integral.subdomain_id()
    if integral.integral_type() != "cell":
        return boundary_facets(mesh, tags)
    if integral.subdomain_data() is not None:
        cells = integral.subdomain_data().indices
        return np.unique(cells[cells < cell_count(mesh)]), None
    return np.arange(cell_count(mesh)) if tags == "everywhere" else tagged_cells(mesh, tags), None


class Assembly:
    """Scalars and vectors, computed together.

    A call returns one flat array of owned values for each form, valid until the next call.
    `spaces` gives each form's test space, or None for a scalar, since a form may be empty.
    """

    def __init__(self, forms: Sequence[ufl.Form], spaces: Sequence[Any], comm: Any) -> None:
        self._comm = comm
        self._scalars = np.zeros(sum(space is None for space in spaces))
        slots = iter(self._scalars.reshape(-1, 1))
        self._dats = [fd.Cofunction(space.dual()).dat for space in spaces if space is not None]
        dats = iter(self._dats)
        self._arrays, self._results = [], []
        for space in spaces:
            if space is None:
                self._arrays.append(next(slots))
                self._results.append(self._arrays[-1])
            else:
                dat = next(dats)
                self._arrays.append(dat.data_wo_with_halos.reshape(-1))
                self._results.append(self._arrays[-1][: dat.data_ro.size])

        self._loops, left = fuse(forms, self._arrays, [None] * len(forms))
        self._general = [
            (result, _general(form))
            for result, form in zip(self._results, left, strict=True)
            if not form.empty()
        ]
        inputs = [f for loop in self._loops for f in loop.inputs]
        for result, form in zip(self._results, forms, strict=True):
            for coupling in couplings(form):
                self._general.append((result, coupling))
                inputs += coupling.inputs
        #: What the results depend on.
        self.inputs: list[Field] = list(
            dict.fromkeys(inputs + [f for g in left for f in terminals(g)])
        )

    def __call__(self, only: np.ndarray | None = None) -> list[np.ndarray]:
        """`only` may mark the owned cells outside which all integrands vanish."""
        for array in self._arrays:
            array.fill(0.0)
        for loop in self._loops:
            loop(only)
            loop.tiers.count()
        if self._comm.size > 1 and self._loops:
            for dat in self._dats:
                self._loops[0].send_ghosts(dat)
            if self._scalars.size:
                self._scalars[:] = total(self._comm, self._scalars)
        for result, assemble in self._general:
            result += assemble()
        return self._results


def assembler(form: ufl.Form, **options: Any) -> Callable[..., Any]:
    """Firedrake's `assemble` for one form, with its set-up kept from call to call if possible."""

    def build() -> Callable[..., Any]:
        from firedrake.assemble import get_assembler

        return get_assembler(form, **options).assemble

    plain = partial(fd.assemble, form, annotate=False, **options)
    return attempt("repeated assembly", form.ufl_domains()[0].comm, build) or plain


def _general(form: ufl.Form) -> Callable[[], Any]:
    assemble = assembler(form)
    if not form.arguments():
        return assemble
    tensor = fd.Cofunction(test_space(form).dual())
    return lambda: read(assemble(tensor=tensor))


class NonzeroCells:
    """Marks the owned cells on which a scalar Function is not zero; None if they are many."""

    def __init__(self, function: fd.Function) -> None:
        self.function = function
        self._cells = incidence(function.function_space()).T.tocsr()

    def __call__(self) -> np.ndarray | None:
        nodes = np.flatnonzero(read_local(self.function) != 0)
        if 5 * len(nodes) > self._cells.shape[0]:
            return None
        marks = np.zeros(self._cells.shape[1], dtype=bool)
        starts, ends = self._cells.indptr[nodes], self._cells.indptr[nodes + 1]
        shifts = np.repeat(ends - np.cumsum(ends - starts), ends - starts)
        marks[self._cells.indices[np.arange(len(shifts)) + shifts]] = True
        return marks


def spread(form: ufl.Form, test: Any) -> ufl.Form:
    """The vector form that shares a scalar one out among the nodes. Couplings have no place."""
    return ufl.Form([
        i.reconstruct(i.integrand() * (ufl.avg(test) if "interior" in i.integral_type() else test))
        for i in form.integrals()
        if not is_coupling(i)
    ])  # fmt: skip


def test_space(form: ufl.Form) -> Any:
    arguments = form.arguments()
    return arguments[0].function_space() if arguments else None


def assembled(form: ufl.Form) -> Any:
    """For a form that is needed once: its number, or a Function that holds its vector."""
    (values,) = assembly(form)()
    if (space := test_space(form)) is None:
        return values.item()
    write(function := fd.Function(space), values)
    return function


def assembly(*forms: ufl.Form) -> Assembly:
    """An `Assembly` of forms that are not empty."""
    return Assembly(forms, [test_space(form) for form in forms], forms[0].ufl_domain().comm)
