"""What the test of convergence needs to know of the body: its stiffness and its length ℓ."""

import numpy as np

from firefrac.assembly.nodes import mean_over_cells
from firefrac.problem.discretisation import Discretisation
from firefrac.problem.problem import Problem
from firefrac.problem.summary import axial_modulus


def _widths(grid: Discretisation) -> np.ndarray:
    """How thin each cell is."""
    longest = np.ptp(grid.corners, axis=1).max(axis=1)
    return grid.sizes * np.minimum(grid.sizes / longest, 1) ** (grid.dimension - 1)


def _at_nodes(space: object, values: np.ndarray, block_size: int = 1) -> np.ndarray:
    return np.repeat(mean_over_cells(space, values[:, None, None]), block_size)


def intact_stiffness(problem: Problem) -> np.ndarray:
    """For each entry of the displacement, what one cell would add to its diagonal if intact."""
    grid = problem.grid
    values = grid.volumes / _widths(grid) ** 2
    for region in problem.regions:
        modulus = region.thickness * grid.girth() * axial_modulus(region.model)
        values[region.cells] *= region.at(region.initial).values(modulus)
    return _at_nodes(grid.displacements, values, grid.dimension)


def smooth_share(problem: Problem) -> np.ndarray:
    """For each node of the damage, (h/ℓ)² up to 1. Without a length, the body's size stands in."""
    grid = problem.grid
    lengths = np.full(len(grid.volumes), grid.extent)
    for region in problem.regions:
        if (crack := region.model.crack) and crack.scale is not None:
            lengths[region.cells] = region.at(region.initial).values(crack.scale)
    return _at_nodes(grid.scalars, np.minimum(_widths(grid) / lengths, 1) ** 2)
