"""The matrix of the nonlocal second-gradient energy, for a ∇F that is constant on each cell."""

import os
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from FIAT import create_quadrature, ufc_simplex
from firedrake.petsc import PETSc
from firedrake.utils import IntType
from mpi4py import MPI
from scipy.spatial import KDTree

from firefrac.errors import InputError
from firefrac.problem.discretisation import Discretisation, gauss

#: Peak bytes for each pair of cells, with the Jacobians that hold it.
BYTES_PER_PAIR = 1500
#: Gauss degrees in 2D and 3D, for cells that touch, that are near or at the horizon, and the rest.
DEGREES = {2: (18, 6, 2), 3: (8, 5, 2)}
_BATCH = 200_000


class KernelMatrix:
    """`matrix` is N, with ½uᵀNu = ¼ Σ w(K, K′) |∇F(K) - ∇F(K′)|² and w the kernel's integral."""

    def __init__(self, grid: Discretisation, order: float, horizon: float | None) -> None:
        coordinates, n = grid.mesh.coordinates, grid.dimension
        if not grid.simplex or coordinates.ufl_element().degree() != 1:
            raise InputError("NonlocalGradient needs straight triangles or tetrahedra.")
        own = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
        parts = grid.comm.allgather(own)
        first = sum(len(part) for part in parts[: grid.comm.rank])
        weights = _weights(grid, np.concatenate(parts), first, order, horizon or np.inf)

        totals = scipy.sparse.diags_array(weights.sum(axis=1), offsets=first, shape=weights.shape)
        graph = scipy.sparse.csr_array(totals - weights)
        csr = (graph.indptr.astype(IntType), graph.indices.astype(IntType), graph.data)
        laplacian = PETSc.Mat().createAIJ([(len(own), None)] * 2, csr=csr, comm=grid.comm)
        u, mean = fd.TrialFunction(grid.displacements), fd.TestFunction(grid.cells)
        measure = ufl.dx(metadata=gauss(1))
        self.matrix: Any = None
        for index in np.ndindex(n, n, n):
            form = ufl.grad(ufl.grad(u))[index] * mean / ufl.CellVolume(grid.mesh) * measure
            term = laplacian.ptap(fd.assemble(form, mat_type="aij").petscmat)
            if self.matrix is None:
                self.matrix = term.duplicate(copy=True)
            else:
                self.matrix.axpy(1.0, term)
            term.destroy()

    def ufl_id(self) -> int:
        return id(self)


def _weights(
    grid: Discretisation, cells: np.ndarray, first: int, order: float, horizon: float
) -> scipy.sparse.csr_array:
    """w between this rank's cells, which start at `first`, and all cells."""
    count = grid.mesh.cell_set.size
    centres = cells.mean(axis=1)
    radii = np.linalg.norm(cells - centres[:, None], axis=2).max(axis=1)
    reach = min(horizon + 2 * radii.max(), 2 * np.linalg.norm(np.ptp(cells, axis=(0, 1))))
    everyone, mine = KDTree(centres), KDTree(centres[first : first + count])
    _require_memory(grid, int(mine.count_neighbors(everyone, reach)))

    pairs = mine.sparse_distance_matrix(everyone, reach, output_type="ndarray")
    span = radii[pairs["i"] + first] + radii[pairs["j"]]
    keep = (pairs["i"] + first != pairs["j"]) & (pairs["v"] < horizon + span)
    rows, columns, distance, span = pairs["i"][keep], pairs["j"][keep], pairs["v"][keep], span[keep]
    near = (distance < 2 * span) | (distance > horizon - span)
    values = np.empty(len(rows))
    touching = distance < 1.001 * span
    classes = (touching, near & ~touching, ~near)
    for chosen, degree in zip(classes, DEGREES[grid.dimension], strict=True):
        a, b = rows[chosen] + first, columns[chosen]
        values[chosen] = pair_integrals(cells, a, b, order, horizon, degree)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(count, len(cells)))


def _require_memory(grid: Discretisation, pairs: int) -> None:
    machine = grid.comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = machine.allreduce(pairs) * BYTES_PER_PAIR
    machine.Free()
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    needed, installed = max(grid.comm.allgather((needed, installed)), key=lambda m: m[0] / m[1])
    if needed > installed:
        raise InputError(
            f"The nonlocal kernel couples {grid.comm.allreduce(pairs):.3g} pairs of cells, which "
            f"needs about {needed / 1e9:.0f} GB on a machine that has {installed / 1e9:.0f} GB. "
            "Shorten the horizon, coarsen the mesh, or use the local ff.SecondGradient."
        )


def pair_integrals(
    cells: np.ndarray, a: np.ndarray, b: np.ndarray, order: float, horizon: float, degree: int
) -> np.ndarray:
    """∬ |x - y|^(-n-2γ) within the horizon, over the simplices `cells[a]` and `cells[b]`.

    The kernel is singular where cells touch. But the double integral is one over straight lines,
    and along a line it has a closed form. So at each pair of Gauss points the kernel is replaced
    by its mean over the two chords of their line, which is bounded and has the same integral.
    """
    n = cells.shape[2]
    rule = create_quadrature(ufc_simplex(n), degree)
    points = np.column_stack([1 - rule.get_points().sum(axis=1), rule.get_points()])
    affine = np.concatenate([np.ones((*cells.shape[:2], 1)), cells - cells[:, :1]], axis=2)
    gradients, sizes = np.linalg.inv(affine)[:, 1:], np.abs(np.linalg.det(affine))
    weights = np.outer(rule.get_weights(), rule.get_weights())

    def primitive(r: np.ndarray) -> np.ndarray:  # twice integrated: r^(n-1) times the kernel
        inside = np.clip(r, 0, horizon)
        beyond = horizon ** (-2 * order) * (np.maximum(r, 0) - inside)
        return -(inside ** (1 - 2 * order) / (1 - 2 * order) + beyond) / (2 * order)

    results = np.empty(len(a))
    size = max(1, _BATCH // weights.size)
    for start in range(0, len(a), size):
        i, j = a[start : start + size], b[start : start + size]
        line = (points @ cells[j])[:, None] - (points @ cells[i])[:, :, None]
        distance = np.linalg.norm(line, axis=3)
        direction = line / distance[..., None]
        a0, a1 = _chord(points[:, None], direction @ gradients[i][:, None])
        b0, b1 = _chord(points[None], direction @ gradients[j][:, None]) + distance
        gaps = np.array([b1 - a0, b0 - a1, b1 - a1, b0 - a0])
        signs = np.array([1, 1, -1, -1])
        kernel = np.tensordot(signs, primitive(gaps), 1)
        volume = np.tensordot(signs, np.maximum(gaps, 0) ** (n + 1), 1) / (n * (n + 1))
        results[start : start + size] = (
            sizes[i] * sizes[j] * (kernel / volume * weights).sum((1, 2))
        )
    return results


def _chord(barycentric: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """How far back and forward a line from a point stays inside its simplex."""
    rates = slopes / barycentric
    return np.array([-1 / rates.max(axis=-1), -1 / rates.min(axis=-1)])
