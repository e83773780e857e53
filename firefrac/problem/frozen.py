"""Copies of the user's functions that go on seeing their variables as they are now.

An adaptive problem is stated again on each mesh. By then the `rate` in `lambda t: rate * t` may
have another value, as in a loop over cases, and the model would change in the middle of a run.
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import fields, is_dataclass
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

_LIBRARIES = ("firefrac", "firedrake", "ufl", "numpy", "scipy")


def frozen(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of functions, dataclasses, containers and arrays. Other objects stay themselves."""
    copies = {} if copies is None else copies
    if id(value) in copies:
        return copies[id(value)]
    copies[id(value)] = value  # what a container that holds itself gets
    again, result = partial(frozen, copies=copies), value
    if isinstance(value, np.ndarray):
        result = value.copy()
    elif type(value) in (list, tuple):
        result = type(value)(map(again, value))
    elif type(value) is dict:
        result = {key: again(entry) for key, entry in value.items()}
    elif type(value) is partial:
        result = partial(again(value.func), *again(value.args), **again(value.keywords))
    elif is_dataclass(value) and not isinstance(value, type):
        result = copy(value)
        for name in (item.name for item in fields(value) if hasattr(value, item.name)):
            object.__setattr__(result, name, again(getattr(value, name)))
    elif isinstance(value, FunctionType) and str(value.__module__).split(".")[0] not in _LIBRARIES:
        result = _function(value, copies)
    copies[id(value)] = result
    return result


def _function(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    """It keeps only the global names that it uses, and follows only its own module's functions."""
    space, cells = function.__globals__, function.__closure__ or ()
    names = {
        k: space[k] for k in ("__builtins__", "__name__", *_names(function.__code__)) if k in space
    }
    own_cells = tuple(CellType() for _ in cells)
    result = FunctionType(function.__code__, names, function.__name__, None, own_cells)
    copies[id(function)] = result
    for name, value in names.items():
        if not name.startswith("__") and getattr(value, "__globals__", space) is space:
            names[name] = frozen(value, copies)
    for own, cell in zip(own_cells, cells, strict=True):
        with suppress(ValueError):  # it is still empty
            own.cell_contents = frozen(cell.cell_contents, copies)
    result.__defaults__ = frozen(function.__defaults__, copies)
    result.__kwdefaults__ = frozen(function.__kwdefaults__, copies)
    vars(result).update(vars(function))
    return result


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
