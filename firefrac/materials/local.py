"""The state at a point, as the user's functions see it."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from firefrac.errors import InputError, brief
from firefrac.materials import tensors
from firefrac.materials.parameters import Checked, Expr, Part, Range, is_function, parameters
from firefrac.materials.variables import is_free_name

#: What to add to an error that a function of the user's has raised.
_ADVICE = {
    "^TypeError.*(Local|Full)State": "Its argument is a local state, whose attributes it should "
    "read. A position comes from ufl.SpatialCoordinate, and the time from a HistoryVariable.",
    "^AttributeError: '(_Placeholder|Coefficient)'": "It gets the damage. For the local state, "
    "add a further argument named `at`.",
    "bool|float|numerical value|real number": "It gets UFL expressions, so use ufl.exp, "
    "ufl.max_value and ufl.conditional in place of Python's.",
}
#: How to get the fields that parts of a material declare.
HINTS = {
    "temperature": "Give the material heat=ff.Heat(...).",
    "concentration": "Give the material diffusant=ff.Diffusant(...).",
}


class LocalState:
    """What a parameter may depend on. Your own variables are attributes too, by their names."""

    def __init__(self, model: Any, values: Mapping[str, Expr]) -> None:
        self._model, self._values = model, dict(values)
        for name, gradient in (("displacement", model.gradient), ("damage", ufl.grad)):
            if f"∇{name}" not in values:
                self._values[f"∇{name}"] = gradient(values[name])

    @property
    def displacement(self) -> Expr:
        """The displacement vector."""
        return self._values["displacement"]

    @property
    def damage(self) -> Expr:
        """0 where intact, 1 where broken."""
        return self._values["damage"]

    @property
    def strain(self) -> Expr:
        """The total strain; Green's at finite strain. In plane strain or stress it is 2 by 2."""
        return self._model.elasticity.strain(self._values["∇displacement"])

    @property
    def plastic_strain(self) -> Expr:
        """Zero in a material that does not flow. Else 3 by 3, unless the flow is plane."""
        if not self._model.plastic_basis:
            return ufl.zero(self._model.rank, self._model.rank)
        return self._model.plastic_strain(self._values["plastic"])

    @property
    def elastic_strain(self) -> Expr:
        """The strain less plastic flow and expansion, of the same size."""
        return tensors.resized(self._elastic_part, self._model.rank)

    @property
    def _elastic_part(self) -> Expr:
        gradient, plastic = self._values["∇displacement"], self._values.get("plastic")
        return self._model.elastic_part(gradient, plastic, self._free_strain)

    @property
    def _free_strain(self) -> Expr:
        return self._model.expansion.strain(self)

    def __getattr__(self, name: str) -> Expr:
        if name.startswith("_"):
            raise AttributeError(name)
        own = [key for key in self._values if is_free_name(key)]
        if name in own:
            return self._values[name]
        known = [key for key in dir(type(self)) if not key.startswith("_")]
        hint = HINTS.get(name, "Declare it in Material(variables=[...]).")
        if hasattr(FullState, name):
            hint = "A parameter cannot read it. Keep it in a HistoryVariable, and read that."
        raise AttributeError(
            f"the local state has no {name!r}, only {', '.join(known + own)}. {hint}"
        )


class FullState(LocalState):
    """What the rule of a variable may depend on: the local state, and what follows from it."""

    def __init__(self, model: Any, values: Mapping[str, Expr], time: Expr) -> None:
        super().__init__(model, values)
        self._time = time
        if "free strain" not in values:
            self._values["free strain"] = super()._free_strain

    @property
    def _free_strain(self) -> Expr:
        return self._values["free strain"]

    @property
    def time(self) -> Expr:
        """The time at this end of the step."""
        return self._time

    @property
    def stress(self) -> Expr:
        """Cauchy's elastic stress, of the size of the strain."""
        names = ("∇displacement", "damage", "∇damage", "plastic", "free strain")
        return self._model.stress(*map(self._values.get, names))

    @property
    def energy(self) -> Expr:
        """The elastic energy density."""
        return self._model.elastic_energy(self._elastic_part, self.damage)

    @property
    def active_energy(self) -> Expr:
        """g(d)ψ⁺: the part of that which full damage would take away."""
        return self._model.active_energy(self._elastic_part, self.damage)

    @property
    def undamaged(self) -> "FullState":
        """The same state without its damage, as in ``new.undamaged.stress``."""
        intact = {"damage": ufl.as_ufl(0.0), "∇damage": ufl.zero(self._model.dimension)}
        return FullState(self._model, self._values | intact, self._time)

    def towards(self, other: "FullState", share: Expr) -> "FullState":
        """The state at some share of the straight way to another."""
        values = {k: a + share * (other._values[k] - a) for k, a in self._values.items()}
        return FullState(self._model, values, self.time + share * (other.time - self.time))


def as_past(model: Any) -> Any:
    """What a threshold gets in the step that starts from a model's local state."""
    at = model.at
    elastic = model.elastic_strain(at.displacement, at._values.get("plastic"))
    return model.uniform_past(model.mechanical_strain(at.displacement), elastic, at.damage)


def haste(state: FullState, left: Expr) -> Expr:
    """How much faster a material with this share of its toughness `left` tires, for its cells."""
    model = state._model
    return model.correction.haste(model.crack, left) if model.correction else 1


def evaluated(name: str, function: Callable[..., Any], *arguments: Any) -> Expr:
    """What a function of the user's returns for local states, as UFL."""
    try:
        value = function(*arguments)
        value = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except Exception as error:
        cause = f"{type(error).__name__}: {brief(str(error), 400)}"
        advice = [text for pattern, text in _ADVICE.items() if re.search(pattern, cause)]
        raise InputError(" ".join([f"{name} failed ({cause}).", *advice[:1]])) from error
    if not isinstance(value, ufl.core.expr.Expr):
        raise InputError(f"{name} must return an expression, and no form. Leave out the `* dx`.")
    return value


def localised(part: Part, at: LocalState) -> Part:
    """A copy of a material whose functions of the local state have been given it.

    A parameter becomes an expression. Any other function gets `at` if it has an argument so named.
    """
    if not is_dataclass(part) or isinstance(part, type):
        return part
    values = {}
    for item in (item for item in fields(part) if item.init):
        value, allowed = getattr(part, item.name), item.metadata.get("range")
        name = f"{type(part).__name__}: {item.name}"
        names = argument_names(value) if is_function(value) else []
        # A viscosity's function gets the damage and a threshold's the past, unless they ask.
        takes = allowed.functions if allowed else "other"
        if is_function(value) and (not takes or (takes, names) == ("damage", ["at"])):
            value = _scalar(name, value, at)
        elif "at" in names[1:]:
            value = partial(localised(value, at), at=at)
        elif item.metadata.get("table") and value is not None:
            value = _table(name, value, at)
        else:
            value = localised(value, at)
        values[item.name] = value
    return replace(part, **values)


def inner_parameters(part: Any, at: LocalState) -> Iterator[tuple[str, Expr, Range]]:
    """The parameters of a parameter, such as a `HydrogenToughness`, which `localised` hides."""
    for item in fields(part) if is_dataclass(part) and not isinstance(part, type) else ():
        value = getattr(part, item.name)
        if isinstance(value, Checked) and is_function(value) and "at" in argument_names(value):
            found = parameters(localised(value, at))
            yield from (row for row in found if isinstance(row[1], ufl.core.expr.Expr))
        yield from inner_parameters(value, at)


def argument_names(function: Any) -> list[str]:
    """Their names. One that has a default is not asked for."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [argument.name for argument in arguments if argument.default is argument.empty]


def _scalar(name: str, function: Callable[..., Any], at: LocalState) -> Expr:
    value = evaluated(f"{name}, as a function of the local state,", function, at)
    if value.ufl_shape:
        raise InputError(f"{name} must be a scalar, but has the shape {value.ufl_shape}.")
    return value


def _table(name: str, rows: Any, at: LocalState) -> Any:
    if isinstance(rows, np.ndarray) and rows.dtype != object:
        return rows
    return [[_scalar(name, x, at) if is_function(x) else x for x in row] for row in rows]
