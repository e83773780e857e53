"""The tips of slits: vertices at which the boundary turns back on itself."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import read_nodes
from firefrac.assembly.vectors import assembled
from firefrac.problem.discretisation import Discretisation, gauss

#: At a tip, the normals of the two faces cancel to this share. It admits notches of up to 23°.
_SHARPNESS = 0.2


@dataclass(frozen=True)
class Tips:
    """The owned `nodes` at tips or, in 3D, on fronts, and the `directions` in which those point."""

    nodes: np.ndarray
    directions: np.ndarray
    #: The boundary's mean normal at every owned node; zero inside the body.
    normals: np.ndarray
    #: The number of such nodes on all ranks.
    count: int


def find_tips(grid: Discretisation) -> Tips:
    """Collective."""
    mesh, n = grid.mesh, grid.dimension
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=2 * n + 1))
    parts = ufl.as_vector([1, *ufl.FacetNormal(mesh), *ufl.SpatialCoordinate(mesh)])
    sums = read_nodes(assembled(ufl.dot(parts, test) * ufl.ds(metadata=gauss(2))))
    outside = sums[:, 0] > 1e-12 * sums[:, 0].max(initial=0)
    means = np.zeros((len(sums), 2 * n))
    means[outside] = sums[outside, 1:] / sums[outside, :1]
    normals, centres = means[:, :n], means[:, n:]
    nodes = np.flatnonzero(outside & (np.linalg.norm(normals, axis=1) < _SHARPNESS))
    ahead = grid.vertices[nodes] - centres[nodes]
    directions = ahead / (np.linalg.norm(ahead, axis=1, keepdims=True) + 1e-300)
    return Tips(nodes, directions, normals, grid.comm.allreduce(len(nodes)))
