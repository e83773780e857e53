"""The rules of a material's own variables, as expressions in the symbols of a step."""

from collections.abc import Sequence

import firedrake as fd
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from firefrac.errors import InputError
from firefrac.materials.local import FullState, evaluated
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.materials.variables import FieldVariable, own_variables
from firefrac.problem.variables import StateVariable, Symbols


def rules(model: Model, variables: Sequence[StateVariable], symbols: Symbols) -> dict[str, Expr]:
    """By name: a history variable's new value, or the integrand of a field's equation."""
    states = (
        FullState(model, symbols.old, symbols.start),
        FullState(model, symbols.new, symbols.start + symbols.size),
    )
    names, found = [variable.name for variable in variables], {}
    for declared in own_variables(model.material):
        position = names.index(declared.name)
        space, is_field = variables[position].space, isinstance(declared, FieldVariable)
        arguments = [*states, symbols.size, *[fd.TestFunction(space)] * is_field]
        name = f"The function (old, new, dt{', test' * is_field}) of {declared}"
        found[declared.name] = rule = evaluated(name, declared.rule, *arguments)
        if rule.ufl_shape != space.value_shape:
            raise InputError(
                f"{name} returns the shape {rule.ufl_shape}, but the variable has the shape "
                f"{space.value_shape} of its `initial` value."
            )
        read = extract_coefficients(rule)
        if early := [key for key in names[position + is_field :] if symbols.new[key] in read]:
            raise InputError(
                f"{name} reads new.{early[0]}, which is not known by then. Read old.{early[0]}; "
                "`new` has only the variables that are listed earlier, and a field itself."
            )
        if is_field and not (
            symbols.new[declared.name] in read and _is_linear(rule, arguments[-1])
        ):
            raise InputError(
                f"{name} must hold new.{declared.name}, and in each term the test function once."
            )
    return found


def _is_linear(integrand: Expr, test: Expr) -> bool:
    try:
        check_integrand_arity(expand_derivatives(integrand), [test])
    except ArityMismatch:
        return False
    return True
