"""Searching among points."""

from typing import Any

import numpy as np


def search_tree(points: np.ndarray) -> Any:
    """A SciPy KDTree.

    A balanced one splits equal coordinates at the next number up. Firedrake's kernels make the
    processor round the one above zero to zero, and SciPy then recurses until it crashes.
    """
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False)
