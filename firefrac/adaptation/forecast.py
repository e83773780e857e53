"""How many cells a refinement will make, found from a sample of them before any is cut."""

from itertools import combinations

import numpy as np

from firefrac.assembly.fields import total
from firefrac.meshes.bisection import Criterion
from firefrac.meshes.levels import Level
from firefrac.problem import memory

#: The least that a remeshing takes for each new cell, with the scheme that is built on it.
BYTES_PER_CELL = 2000
#: So many cells on each rank stand for all that are to be cut.
SAMPLE = 1000


def refined(level: Level, too_coarse: Criterion) -> Level:
    """The finer level, unless it cannot fit in memory. Collective."""
    cells = expected_cells(level, too_coarse)
    memory.require(
        level.mesh.comm,
        BYTES_PER_CELL * cells,
        f"The adaptive mesh would have about {cells:.1e} cells",
        "Check that the crack's length and the `size` of Adaptive are in the mesh's unit.",
    )
    return level.refined(too_coarse)


def expected_cells(level: Level, too_coarse: Criterion) -> float:
    """Below the true count, since it leaves out the cuts that keep cells conforming."""
    comm, corners = level.mesh.comm, level.corners
    origins, weight, count = np.arange(len(corners)), 1.0, float(len(corners))
    too_coarse = level.judged(too_coarse)
    chance = np.random.default_rng(0)
    while True:
        marked = np.flatnonzero(too_coarse(corners, origins))
        count += weight * len(marked)
        cells, left = total(comm, [count, len(marked)])
        if not left:
            return float(cells)
        if len(marked) > SAMPLE:
            weight *= len(marked) / SAMPLE
            marked = chance.choice(marked, SAMPLE, replace=False)
        shares = 0.5 + level.cuts.scatter * chance.uniform(-1, 1, (len(marked), 1))
        corners, origins = _parts(corners[marked], shares), np.tile(origins[marked], 2)


def _parts(corners: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each cell cut at some share of its longest edge."""
    pairs, rows = np.array(list(combinations(range(corners.shape[1]), 2))), np.arange(len(corners))
    lengths = np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=2)
    a, b = pairs[lengths.argmax(axis=1)].T
    first, second = corners.copy(), corners.copy()
    first[rows, a] = second[rows, b] = shares * corners[rows, a] + (1 - shares) * corners[rows, b]
    return np.concatenate([first, second])
