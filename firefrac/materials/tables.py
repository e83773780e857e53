"""Tables and matrices of numbers, as users write them."""

from typing import Any

import numpy as np

from firefrac.errors import InputError


def readings(table: Any) -> list[np.ndarray]:
    """The ways to read a table as two columns of at least two points, the likelier one first.

    A tuple or a curve is read as columns first, a list or an array as rows first.
    """
    try:
        array = np.array([table[0], table[1]] if hasattr(table, "names") else table, dtype=float)
    except (TypeError, ValueError, IndexError, KeyError):
        return []
    ways = (array.T, array) if isinstance(table, list | np.ndarray) else (array, array.T)
    return [way for way in ways if way.ndim == 2 and len(way) == 2 and way.shape[1] >= 2]


def check_definite(rows: list[list[Any]], name: str) -> None:
    """Refuse a square matrix of numbers unless it is symmetric and positive definite."""
    if any(callable(entry) for row in rows for entry in row):
        return
    matrix = np.array(rows, dtype=float)
    symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=1e-9 * np.abs(matrix).max())
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(f"{name} must be symmetric and positive definite.")
