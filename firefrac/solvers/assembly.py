"""Assemble forms again and again cheaply: fused cell loops where possible, else Firedrake."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.assemble import get_assembler
from pyop2 import op2
from ufl.algorithms import expand_derivatives

from firefrac.solvers.coupling import couplings, is_coupling
from firefrac.solvers.fields import Field, terminals, total
from firefrac.solvers.kernels.loop import CellLoop
from firefrac.solvers.kernels.unroll import Unsupported


def fast_paths() -> bool:
    """`FIREFRAC_GENERAL_PATH=1` leaves all assembly to Firedrake and all solves at full size."""
    return os.environ.get("FIREFRAC_GENERAL_PATH", "0") in ("", "0")


def fuse(
    forms: Sequence[ufl.Form],
    arrays: Sequence[np.ndarray],
    blocks: Sequence[np.ndarray | None],
) -> tuple[list[CellLoop], list[ufl.Form]]:
    """One loop for each set of cells, and what is left of each form for Firedrake to assemble.

    Couplings are in neither.
    """
    groups: dict[Any, dict[int, list[ufl.Integral]]] = defaultdict(lambda: defaultdict(list))
    left: list[list[ufl.Integral]] = [[] for _ in forms]
    for k, form in enumerate(forms):
        for integral in form.integrals():
            if is_coupling(integral):
                continue
            if integral.integral_type() == "cell" and fast_paths():
                where = (
                    integral.ufl_domain(),
                    integral.subdomain_id(),
                    id(integral.subdomain_data()),
                )
                groups[where][k].append(integral)
            else:
                left[k].append(integral)

    loops = []
    for group in groups.values():
        everywhere = [ufl.Form(list(map(_everywhere, integrals))) for integrals in group.values()]
        cells = _cells(next(iter(group.values()))[0])
        try:
            loops.append(
                CellLoop(everywhere, cells, [arrays[k] for k in group], [blocks[k] for k in group])
            )
        except Unsupported:
            for k, integrals in group.items():
                left[k] += integrals
    return loops, [expand_derivatives(ufl.Form(i)) if i else ufl.Form([]) for i in left]


def _everywhere(integral: ufl.Integral) -> ufl.Integral:
    mesh, rule = integral.ufl_domain(), integral.metadata()
    return ufl.Integral(integral.integrand(), "cell", mesh, "everywhere", rule, None)


def _cells(integral: ufl.Integral) -> np.ndarray:
    mesh, tags = integral.ufl_domain(), integral.subdomain_id()
    owned = mesh.cell_set.size
    if integral.subdomain_data() is not None:
        cells = integral.subdomain_data().indices
    elif tags == "everywhere":
        return np.arange(owned)
    else:
        cells = np.concatenate([mesh.cell_subset(tag).indices for tag in np.ravel(tags).tolist()])
    return np.unique(cells[cells < owned])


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
        read = [f for loop in self._loops for f in loop.inputs]
        for result, form in zip(self._results, forms, strict=True):
            for coupling in couplings(form):
                self._general.append((result, coupling))
                read += coupling.inputs
        #: What the results depend on.
        self.inputs: list[Field] = list(
            dict.fromkeys(read + [f for g in left for f in terminals(g)])
        )

    def __call__(self, only: np.ndarray | None = None) -> list[np.ndarray]:
        """`only` may mark the owned cells outside which all integrands vanish."""
        for array in self._arrays:
            array.fill(0.0)
        for loop in self._loops:
            loop(only)
        if self._comm.size > 1 and self._loops:
            for dat in self._dats:
                dat.local_to_global_begin(op2.INC)
                dat.local_to_global_end(op2.INC)
            if self._scalars.size:
                self._scalars[:] = total(self._comm, self._scalars)
        for result, assemble in self._general:
            result += assemble()
        return self._results


def _general(form: ufl.Form) -> Callable[[], Any]:
    assembler = get_assembler(form)
    if not form.arguments():
        return assembler.assemble
    tensor = assembler.allocate()
    return lambda: assembler.assemble(tensor=tensor).dat.data_ro.reshape(-1)


def incidence(space: Any) -> scipy.sparse.csr_array:
    """Which local nodes each owned cell has."""
    nodes = space.cell_node_map().values
    entries = (
        np.ones(nodes.size, dtype=bool),
        nodes.ravel(),
        np.arange(len(nodes) + 1) * nodes.shape[1],
    )
    return scipy.sparse.csr_array(entries, shape=(len(nodes), space.node_set.total_size))


class Support:
    """Marks the owned cells on which a scalar Function is not zero; None if they are many."""

    def __init__(self, function: fd.Function) -> None:
        self.function = function
        self._cells = incidence(function.function_space()).T.tocsr()

    def __call__(self) -> np.ndarray | None:
        nodes = np.flatnonzero(self.function.dat.data_ro_with_halos != 0)
        if 5 * len(nodes) > self._cells.shape[0]:
            return None
        marks = np.zeros(self._cells.shape[1], dtype=bool)
        marks[self._cells[nodes].indices] = True
        return marks


def test_space(form: ufl.Form) -> Any:
    arguments = form.arguments()
    return arguments[0].function_space() if arguments else None


def assembly(*forms: ufl.Form) -> Assembly:
    """An `Assembly` of forms that are not empty."""
    return Assembly(forms, [test_space(form) for form in forms], forms[0].ufl_domain().comm)
