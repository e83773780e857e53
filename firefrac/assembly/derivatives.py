"""Reverse and forward derivatives of a list of forms with respect to the Functions in them."""

from collections.abc import Collection, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from firefrac.assembly.fields import Field, Values, accumulate, is_uniform, write
from firefrac.assembly.vectors import Assembly, NonzeroCells, test_space


def derive(form: ufl.Form, function: fd.Function, direction: Any) -> ufl.Form:
    """The Gateaux derivative; an empty form if `form` does not hold `function`."""
    integrals = [i for i in form.integrals() if function in extract_coefficients(i)]
    return ufl.derivative(ufl.Form(integrals), function, direction) if integrals else ufl.Form([])


def _joined(forms: Sequence[ufl.Form]) -> ufl.Form:
    return ufl.Form([integral for form in forms for integral in form.integrals()])


class Derivatives:
    """Kernels are built on first use, for each combination of forms and fields asked for."""

    def __init__(self, forms: Sequence[ufl.Form], comm: Any) -> None:
        self._forms = forms
        self._comm = comm
        self._spaces = [test_space(form) for form in forms]
        self._holders: dict[Any, Field] = {}
        self._nonzero: dict[Any, NonzeroCells] = {}
        self._pullbacks: dict[Any, Assembly] = {}
        self._pushforwards: dict[Any, Assembly] = {}

    def pull_back(
        self, weights: Sequence[np.ndarray | None], fields: Sequence[Field], into: Values
    ) -> None:
        """Add the gradient of Σ weights[i]·forms[i] with respect to each field to `into`."""
        active = tuple(k for k, weight in enumerate(weights) if weight is not None)
        if not active or not fields:
            return
        for k, weight in enumerate(weights):
            if weight is not None:
                write(self._holder(k, self._spaces[k]), weight)
        key = (active, tuple(fields))
        if key not in self._pullbacks:
            self._pullbacks[key] = self._pullback(active, fields)
        gradients = self._pullbacks[key](self._touched(active))
        for field, gradient in zip(fields, gradients, strict=True):
            accumulate(into, field, gradient)

    def _touched(self, active: Sequence[int]) -> np.ndarray | None:
        """The cells that a single scalar weight touches, if they are few."""
        space = self._spaces[active[0]]
        if len(active) > 1 or space is None or space.shape:
            return None
        if active not in self._nonzero:
            self._nonzero[active] = NonzeroCells(self._holders[active[0]])
        return self._nonzero[active]()

    def push_forward(self, changes: Values, fields: Collection[Field]) -> list[np.ndarray]:
        """The change of each form that the changes of `fields` cause."""
        for field in fields:
            write(self._holder(field, field.function_space()), changes[field])
        key = tuple(fields)
        if key not in self._pushforwards:
            forms = [
                _joined([derive(form, field, self._holders[field]) for field in fields])
                for form in self._forms
            ]
            self._pushforwards[key] = Assembly(forms, self._spaces, self._comm)
        return [change.copy() for change in self._pushforwards[key]()]

    def _holder(self, key: Any, space: Any) -> Field:
        if key not in self._holders:
            self._holders[key] = fd.Constant(0.0) if space is None else fd.Function(space)
        return self._holders[key]

    def _pullback(self, active: Sequence[int], fields: Sequence[Field]) -> Assembly:
        weighted = _joined([
            self._holders[k] * self._forms[k] if self._spaces[k] is None
            else ufl.action(self._forms[k], self._holders[k])
            for k in active
        ])  # fmt: skip
        forms, spaces = [], []
        for field in fields:
            space = field.function_space()
            # A scalar parameter is varied by 1, which gives a number and needs no test function.
            direction = ufl.as_ufl(1.0) if is_uniform(field) else fd.TestFunction(space)
            forms.append(derive(weighted, field, direction))
            spaces.append(None if is_uniform(field) else space)
        return Assembly(forms, spaces, self._comm)
