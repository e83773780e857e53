"""Expressions, forms and Functions of a coarser mesh, restated on the present one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, ref

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, get_working_tape, stop_annotating
from ufl.algorithms import extract_type
from ufl.classes import GeometricQuantity
from ufl.domain import extract_unique_domain

from firefrac.adaptation.prolongation import Prolongation
from firefrac.assembly.fields import anywhere, is_immutable, is_uniform, read_nodes, total
from firefrac.errors import InputError
from firefrac.meshes.levels import Level
from firefrac.problem.expressions import unmixed
from firefrac.program.copies import Identity, LinearMap, copy_function


@dataclass
class _Twin:
    """The copy of a Function, with the values and the variable of a tape that it was made from."""

    function: fd.Function
    how: LinearMap
    values: np.ndarray
    taped: Any = None


class Carrier:
    """Call it with an expression or a form. Collective.

    A Function gets a copy, which `follow` keeps up to date.
    """

    def __init__(self, level: Level) -> None:
        self.level, self._mesh = level, level.mesh
        self._prolongations = WeakKeyDictionary[Any, Prolongation]()
        self._twins = WeakKeyDictionary[fd.Function, _Twin]()

    def __call__(self, expression: Any, known: Mapping[Any, Any] | None = None) -> Any:
        """`known` has the Functions whose counterpart is not a copy."""
        if isinstance(expression, ufl.Form):
            return ufl.Form([self._integral(part, known) for part in expression.integrals()])
        if not (isinstance(expression, ufl.core.expr.Expr) and self._foreign(expression)):
            return expression
        known, expression = known or {}, unmixed(expression)
        counterparts = {
            node: known[node] if node in known else self._counterpart(node)
            for node in self._foreign(expression)
        }
        return ufl.replace(expression, counterparts)

    def _integral(self, integral: ufl.Integral, known: Mapping[Any, Any] | None) -> ufl.Integral:
        return integral.reconstruct(integrand=self(integral.integrand(), known), domain=self._mesh)

    def _foreign(self, expression: Any) -> list[Any]:
        """Its terminals that live on another mesh, in an order that all ranks share."""
        nodes = extract_type(expression, (fd.Function, ufl.Argument, GeometricQuantity))
        foreign = [node for node in nodes if extract_unique_domain(node) is not self._mesh]
        return sorted(foreign, key=lambda f: f.count() if isinstance(f, fd.Function) else -1)

    def _counterpart(self, node: Any) -> Any:
        if isinstance(node, fd.Function):
            node = getattr(node, "_firefrac_original", lambda: None)() or node
        mesh = extract_unique_domain(node)
        if self.level.family.level_of(mesh) is None:
            raise InputError(
                f"{node} lives on another mesh than the problem. Interpolate it onto that first."
            )
        if isinstance(node, GeometricQuantity):
            return type(node)(self._mesh)
        if node in self._twins:
            return self._twins[node].function
        old, uniform = node.function_space(), isinstance(node, fd.Function) and is_uniform(node)
        space = fd.FunctionSpace(self._mesh, old.ufl_element())
        if isinstance(node, ufl.Argument):
            return fd.Argument(space, node.number())
        if not anywhere(self._mesh.comm, not np.isnan(read_nodes(node)).all()):
            raise InputError(
                f"The Function {node.name()!r} is all NaN, as a view of a state's field is after a "
                "remeshing. Write `u[1]` in place of `u.sub(1)`, and keep only deep copies."
            )
        how = Identity() if uniform else self.prolongation(mesh).values(old, space)
        twin = _Twin(fd.Function(space, name=node.name()), how, read_nodes(node).copy())
        twin.function._firefrac_original, twin.function.immutable = ref(node), is_immutable(node)
        with stop_annotating():
            copy_function(node, twin.function, how)
        self._twins[node] = twin
        return twin.function

    def prolongation(self, mesh: Any) -> Prolongation:
        """From an earlier mesh."""
        if mesh not in self._prolongations:
            earlier = self.level.family.level_of(mesh)
            assert earlier is not None
            prolongation = Prolongation(earlier, self.level)
            if mesh is not self.level.family.first.mesh:
                return prolongation  # which would keep that mesh alive
            self._prolongations[mesh] = prolongation
        return self._prolongations[mesh]

    def follow(self) -> None:
        """Copy again what the user has changed, and put on the tape what is not on it."""
        twins = [item for item in self._twins.items() if not is_immutable(item[0])]
        if not twins:
            return
        changed = [not np.array_equal(read_nodes(f), t.values, equal_nan=True) for f, t in twins]
        for (source, twin), differs in zip(twins, total(self._mesh.comm, changed), strict=True):
            taped = (get_working_tape(), ref(source.block_variable)) if annotate_tape() else None
            if differs or (taped and taped != twin.taped):
                copy_function(source, twin.function, twin.how)
                twin.values, twin.taped = read_nodes(source).copy(), taped
