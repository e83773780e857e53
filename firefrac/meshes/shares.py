"""A DMPlex of simplices, of which each rank brings its share."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firefrac.exchange import Delivery
from firefrac.meshes.bisection import signed_sizes


def plex_of_shares(
    comm: MPI.Comm, vertices: np.ndarray, corners: np.ndarray
) -> tuple[Any, np.ndarray]:
    """From each cell's `vertices`, in a numbering that all ranks share. Collective.

    The cells keep their order. Also returns the points of the DMPlex that the vertices have become.
    """
    numbers, first, inverse = np.unique(vertices, return_index=True, return_inverse=True)
    count, dimension = len(vertices), corners.shape[2]
    points = (count + inverse.reshape(vertices.shape)).astype(PETSc.IntType)
    coordinates = corners.reshape(-1, dimension)[first]
    cones = np.sort(points, axis=1)
    inverted = signed_sizes(coordinates[cones - count]) < 0
    cones[inverted, :2] = cones[inverted, 1::-1]

    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(dimension)
    plex.setChart(0, count + len(numbers))
    for cell in range(count):
        plex.setConeSize(cell, dimension + 1)
    plex.setUp()
    for cell, cone in enumerate(cones):
        plex.setCone(cell, cone)
    if comm.size > 1:
        _join(plex, comm, numbers, count)
    plex.symmetrize()
    plex.stratify()
    plex.interpolate()
    _place(plex, coordinates)
    return plex, points


def _join(plex: Any, comm: MPI.Comm, numbers: np.ndarray, offset: int) -> None:
    """Of the ranks that have a vertex, the first owns it."""
    here = np.column_stack([np.full(len(numbers), comm.rank), offset + np.arange(len(numbers))])
    delivery = Delivery(comm, numbers % comm.size)
    _, first, which = np.unique(delivery.send(numbers), return_index=True, return_inverse=True)
    owners = delivery.answer(delivery.send(here)[first[which]]).astype(PETSc.IntType)
    ghosts = owners[:, 0] != comm.rank
    leaves = here[ghosts, 1].astype(PETSc.IntType)
    plex.getPointSF().setGraph(plex.getChart()[1], leaves, owners[ghosts].ravel())


def _place(plex: Any, coordinates: np.ndarray) -> None:
    (start, end), dimension = plex.getDepthStratum(0), coordinates.shape[1]
    plex.setCoordinateDim(dimension)
    section = plex.getCoordinateSection()
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(start, end)
    for vertex in range(start, end):
        section.setDof(vertex, dimension)
        section.setFieldDof(vertex, 0, dimension)
    section.setUp()
    vector = plex.getCoordinateDM().createLocalVec()
    vector.setBlockSize(dimension)
    vector.setName("coordinates")
    vector.array[:] = coordinates.ravel()
    plex.setCoordinatesLocal(vector)
