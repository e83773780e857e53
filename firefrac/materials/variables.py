"""State variables of the user's own, as they are declared."""

import keyword
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass
from typing import Any

from firefrac.errors import InputError
from firefrac.materials.parameters import Expr, is_function

#: What a state, a local state and the ledger's kinds of dissipation are called already.
RESERVED = frozenset({
    "active_energy", "at", "average_energy", "average_shear_energy", "carry",
    "crack_pressure", "damage", "displacement", "drive", "elastic_strain", "energy", "load_factor",
    "overshoot", "parameters", "plastic", "plastic_strain", "problem", "reaction", "step", "strain",
    "stress", "supported", "time", "towards", "undamaged", "velocity", "viscous", "weigh",
})  # fmt: skip


def is_free_name(name: Any) -> bool:
    """Whether a variable could have this name."""
    word = isinstance(name, str) and name.isidentifier() and name.isascii()
    return word and not (name in RESERVED or name.startswith("_") or keyword.iskeyword(name))


@dataclass(frozen=True, eq=False)
class OwnVariable:
    """What :class:`HistoryVariable` and :class:`FieldVariable` share."""

    #: A word, under which states, local states, probes and files have the variable.
    name: str
    _: KW_ONLY
    #: The value at the start: a number, a UFL expression or a Function.
    initial: Any = 0.0
    #: Whether it is written to the ParaView series. Checkpoints always hold it.
    shown: bool = True

    def __post_init__(self) -> None:
        if not is_free_name(self.name):
            raise InputError(
                f"{self.name!r} cannot be the name of a variable. Take one word, as for a Python "
                f"variable, and none of {', '.join(sorted(RESERVED))}."
            )
        if not is_function(self.rule):
            raise InputError(f"{self} needs a function as its second argument, not {self.rule!r}.")

    @property
    def rule(self) -> Callable[..., Expr]:
        raise NotImplementedError

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


@dataclass(frozen=True, eq=False)
class HistoryVariable(OwnVariable):
    """A value at each quadrature point, which ``update(old, new, dt)`` gives after every step.

    `old` and `new` are the local states at the two ends of the step. The variable is a scalar, or
    a vector or a matrix in the mesh's dimension if its `initial` value is.
    """

    update: Callable[..., Expr]

    @property
    def rule(self) -> Callable[..., Expr]:
        return self.update


@dataclass(frozen=True, eq=False)
class FieldVariable(OwnVariable):
    """A continuous scalar with the weak form ∫ ``equation(old, new, dt, test)`` = its fluxes.

    It is solved for after every step, and is the unknown in `new`.
    """

    equation: Callable[..., Expr]

    @property
    def rule(self) -> Callable[..., Expr]:
        return self.equation


def own_variables(part: Any) -> list[OwnVariable]:
    """The `variables` of a material's parts, and then its own."""
    if not is_dataclass(part) or isinstance(part, type):
        return []
    inner = [v for item in fields(part) for v in own_variables(getattr(part, item.name))]
    listed = getattr(part, "variables", ())
    listed = listed if isinstance(listed, list | tuple) else ()
    return inner + [variable for variable in listed if isinstance(variable, OwnVariable)]
