"""The rigid motions of a body: multigrid needs them, and supports must hold them."""

import numpy as np
from firedrake.petsc import PETSc

from firefrac.errors import InputError
from firefrac.problem.discretisation import Discretisation


def _frame(grid: Discretisation) -> tuple[np.ndarray, float]:
    """The centre and the size of the bounding box."""
    low, high = grid.box
    return (low + high) / 2, float((high - low).max())


def rigid_motions(grid: Discretisation) -> np.ndarray:
    """One row of owned displacement entries for each translation, and then each rotation.

    A body of revolution has only the translation along its axis.
    """
    if grid.revolution:
        return np.tile([[0.0, 1.0]], len(grid.positions))
    centre, size = _frame(grid)
    n = grid.dimension
    arms = np.zeros((len(grid.positions), 3))
    arms[:, :n] = (grid.positions - centre) / size
    shifts = [np.broadcast_to(axis, arms.shape) for axis in np.eye(3)[:n]]
    turns = [np.cross(axis, arms) for axis in np.eye(3)[2 if n == 2 else 0 :]]
    return np.array([motion[:, :n].ravel() for motion in shifts + turns])


def near_nullspace(grid: Discretisation) -> PETSc.NullSpace:
    motions = rigid_motions(grid)
    orthonormal = np.linalg.solve(
        np.linalg.cholesky(grid.comm.allreduce(motions @ motions.T)), motions
    )
    vectors = [
        PETSc.Vec().createWithArray(motion.copy(), bsize=grid.dimension, comm=grid.comm)
        for motion in orthonormal
    ]
    return PETSc.NullSpace().create(vectors=vectors, comm=vectors[0].comm)


def free_motions(grid: Discretisation, fixed: np.ndarray) -> list[str]:
    """The names of the rigid motions that leave the `fixed` entries in place."""
    held = rigid_motions(grid)[:, fixed]
    gram, n = grid.comm.allreduce(held @ held.T), grid.dimension
    if grid.revolution:
        return [] if gram.any() else ["translation in y"]
    free = [f"translation in {'xyz'[k]}" for k in range(n) if gram[k, k] == 0]
    # A rotation is free if some translation along with it leaves all supports in place.
    shift = -np.linalg.pinv(gram[:n, :n]) @ gram[:n, n:]
    stiffness, turns = np.linalg.eigh(gram[n:, n:] + gram[n:, :n] @ shift)
    centre, size = _frame(grid)
    for turn in turns.T[stiffness <= 1e-12 * max(gram.max(), 1.0)]:
        if n == 2:
            x, y = shift @ turn / turn[0]
            point = centre + size * np.round([-y, x], 9) + 0.0
            free.append(f"rotation about the point ({point[0]:.4g}, {point[1]:.4g})")
        elif np.abs(turn).max() > 1 - 1e-9:
            free.append(f"rotation about {'xyz'[np.abs(turn).argmax()]}")
        else:
            free.append(f"rotation about the axis {np.round(turn, 3).tolist()}")
    return free


def require_supports(grid: Discretisation, fixed: np.ndarray, purpose: str) -> None:
    if free := free_motions(grid, fixed):
        raise InputError(
            f"{purpose} has no inertia, so supports must hold the body, but these rigid motions "
            f"are free: {', '.join(free)}. Add a Displacement that holds them."
        )
