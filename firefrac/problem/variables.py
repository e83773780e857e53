"""The one list of a problem's state variables.

Rollback, the tape, checkpoints, the series, probes and fieldsplit all follow it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firefrac.errors import InputError, brief
from firefrac.materials.calculus import placeholders
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.materials.transport import Diffusant, Heat, Transport
from firefrac.materials.variables import FieldVariable, OwnVariable, own_variables
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.expressions import lifted


@dataclass(frozen=True, eq=False)
class StateVariable:
    name: str
    space: Any
    #: None for zero.
    initial: Expr | None = None
    #: What probes and the series call it, and what they make of its values. None hides it.
    label: str | None = None
    view: Callable[[Expr], Expr] = lambda values: values
    #: Whether the series has it.
    shown: bool = True
    #: The part of a fieldsplit that it belongs to.
    split: str = "0"
    #: Its declaration, unless the schemes have an equation of their own for it.
    own: OwnVariable | None = None
    #: For a temperature or a concentration, the part of some material that declares it.
    transport: Transport | None = None

    @property
    def has_conditions(self) -> bool:
        """Whether it is a scalar field with an equation, which conditions can hold and load."""
        return bool(self.transport) or isinstance(self.own, FieldVariable)

    @property
    def leading(self) -> bool:
        """Whether a step can find it before the motion, which then feels the new value."""
        return self.transport is not None and not self.transport.feedback


class Fields(dict[str, Any]):
    """A value for each state variable, by name or as an attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    @property
    def plastic(self) -> Any:
        """The inelastic state that `Model` describes; None if no model has one."""
        return self.get("plastic")


class Symbols:
    """Stand-ins for the variables at the two ends of a step, and for its `start` and its `size`.

    Materials are written in the `old` ones, so a problem holds no state.
    """

    def __init__(self, variables: Sequence[StateVariable]) -> None:
        self.old, self.new = (
            Fields({v.name: ufl.Coefficient(v.space) for v in variables}) for _ in range(2)
        )
        self.start, self.size = placeholders(2)


def state_variables(
    grid: Discretisation, models: Sequence[Model], initial: Mapping[str, Expr | None]
) -> list[StateVariable]:
    """The mechanical variables, with their `initial` values, and then those of the materials."""
    variables = [
        StateVariable(name, space, initial[name], name, split=split)
        for name, space, split in (
            ("displacement", grid.displacements, "0"),
            ("velocity", grid.displacements, "0"),
            ("damage", grid.scalars, "1"),
        )
    ]
    declared: dict[str, list[OwnVariable]] = {}
    for model in models:
        for variable in own_variables(model.material):
            declared.setdefault(variable.name, []).append(variable)
    carried = _transported(grid, models, initial)
    if twice := [v.name for v in carried if v.name in declared]:
        raise InputError(f"Two regions have different variables called {twice[0]!r}. Rename yours.")
    own = [_own(grid, declarations) for declarations in declared.values()]
    return [*variables, *_inelastic(grid, models), *carried, *own]


def _transported(
    grid: Discretisation, models: Sequence[Model], initial: Mapping[str, Expr | None]
) -> list[StateVariable]:
    variables = []
    for kind in (Heat, Diffusant):
        name, start = kind.field, initial[kind.field]
        parts = [part for model in models if (part := model.material.transports.get(name))]
        if not parts:
            if start is not None:
                raise InputError(f"initial_{name} needs a material with ff.{kind.__name__}.")
            continue
        if 0 < sum(part.feedback for part in parts) < len(models):
            raise InputError(
                "Energy is conserved only if every region takes up its heat, so all need Heat "
                "with feedback=True, or none. An insulator has the conductivity 0."
            )
        if start is None:
            references = [p.reference for p in parts]
            if len({r if isinstance(r, Real) else repr(r) for r in references}) > 1:
                raise InputError(f"The regions' reference {name}s differ. Give initial_{name}.")
            start = grid.carry(ufl.as_ufl(lifted(references[0])))
        start = None if isinstance(start, ufl.classes.Zero) else start
        variables.append(
            StateVariable(name, grid.scalars, start, name, split=name, transport=parts[0])
        )
    return variables


def _inelastic(grid: Discretisation, models: Sequence[Model]) -> list[StateVariable]:
    count = max(len(model.plastic_basis) for model in models) + max(m.lags for m in models)
    if not count:
        return []
    if models[0].plastic_gradient:
        space = fd.VectorFunctionSpace(grid.mesh, "CG", 1, dim=count)
    else:
        space = grid.point_space((count,))
    for model in models:
        if model.plastic_basis:
            return [StateVariable("plastic", space, None, "plastic_strain", model.plastic_strain)]
    return [StateVariable("plastic", space, shown=False)]


def _own(grid: Discretisation, declarations: Sequence[OwnVariable]) -> StateVariable:
    """Regions share a variable by its name, and may each have their own rule for it."""
    first, n = declarations[0], grid.dimension
    if len({(isinstance(v, FieldVariable), repr(v.initial)) for v in declarations}) > 1:
        raise InputError(
            f"Regions share the variable {first.name!r}, so they must declare it as the same kind "
            "and with the same `initial`, which may vary in space."
        )
    try:
        given = first.initial.tolist() if isinstance(first.initial, np.ndarray) else first.initial
        initial = ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    except (TypeError, ValueError, AttributeError):
        initial = None
    is_field = isinstance(first, FieldVariable)
    shapes = [(), (n,), (n, n), *[(3, 3)] * bool(grid.revolution)]
    if initial is None or initial.ufl_shape not in shapes[: 1 if is_field else None]:
        others = "" if is_field else f", or a vector or a matrix of size {n}"
        raise InputError(
            f"{first}: initial must be a number, a scalar UFL expression or Function{others}, "
            f"but is {brief(str(first.initial))}."
        )
    initial = grid.carry(initial)
    if any(domain is not grid.mesh for domain in ufl.domain.extract_domains(initial)):
        raise InputError(f"{first}: initial lives on another mesh. Interpolate it onto this one.")
    return StateVariable(
        first.name,
        grid.scalars if is_field else grid.point_space(initial.ufl_shape),
        None if isinstance(initial, ufl.classes.Zero) else lifted(initial),
        first.name,
        shown=any(v.shown for v in declarations),
        split=first.name,
        own=first,
    )
