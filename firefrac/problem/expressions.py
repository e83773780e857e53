"""Work on the UFL expressions that users give as parameters and as the values of conditions."""

from collections import Counter
from hashlib import sha256
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import GeometricQuantity, Power, ScalarValue
from ufl.corealg.traversal import unique_post_traversal

from firefrac.materials.parameters import Expr, is_zero


class Slot(fd.Constant):
    """A Constant whose value has no say in a form's signature.

    UFL orders operands by their repr, which for a plain Constant holds its value.
    """

    def __repr__(self) -> str:
        return f"Slot({self.count():012})"


def lifted(value: Any) -> Expr:
    """The value with a Constant for each number, so that other numbers need no other kernel."""
    if is_zero(value):  # zero stays, and takes its terms out of the kernel
        return value
    expression = ufl.as_ufl(value)
    if isinstance(expression, ScalarValue):
        return Slot(float(expression))
    copies: dict[Expr, Expr] = {}
    for node in unique_post_traversal(expression):
        operands = [copies[operand] for operand in node.ufl_operands]
        if isinstance(node, Power):
            operands[1] = node.ufl_operands[1]
        if isinstance(node, ScalarValue):
            copies[node] = Slot(float(node))
        else:
            copies[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
    return copies[expression]


def uniform_value(expression: Any) -> float | None:
    """The value of an expression that does not vary in space, else None."""
    expression = expand_derivatives(ufl.as_ufl(expression))
    if any(isinstance(node, GeometricQuantity) for node in unique_post_traversal(expression)):
        return None
    functions = extract_coefficients(expression)
    if any(f.ufl_element().family() != "Real" for f in functions):
        return None
    numbers = {f: ufl.as_ufl(float(f.dat.data_ro[0])) for f in functions}
    try:
        return float(ufl.replace(expression, numbers)(()))
    except (ZeroDivisionError, ValueError, TypeError):
        return float("nan")


def digest(expression: Any, name: str) -> dict[str, str | float]:
    """What tells one expression from another, in any process and on any number of ranks."""
    kinds: Counter[str] = Counter()
    numbers = []
    for node in unique_post_traversal(ufl.as_ufl(expression)):
        kinds[type(node).__name__] += 1
        if isinstance(node, ScalarValue):
            numbers.append(float(node))
        elif isinstance(node, fd.Constant):
            numbers += node.values().tolist()
        elif isinstance(node, fd.Function) and node.ufl_element().family() == "Real":
            numbers.append(float(node.dat.data_ro[0]))
        elif isinstance(node, fd.Function):
            numbers.append(node.comm.allreduce(float(np.abs(node.dat.data_ro).sum())))
    form = sha256(repr(sorted(kinds)).encode()).hexdigest()[:12]
    if len(numbers) == 1 and len(kinds) == 1:
        return {name: numbers[0]}
    return {f"{name} (formula)": form} | {
        f"{name} (number {k + 1})": number for k, number in enumerate(sorted(set(numbers)))
    }
