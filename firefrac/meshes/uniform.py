"""Refining all cells of a mesh, each rank its own."""

from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firefrac.assembly.fields import read_local, read_nodes, write
from firefrac.assembly.nodes import cell_count, nodes_at, on_cells
from firefrac.errors import InputError, brief
from firefrac.exchange import gathered
from firefrac.meshes.curves import CURVES, WAS_BENT, Bending
from firefrac.problem import memory, tags
from firefrac.problem.discretisation import is_continuous


def refine_mesh(mesh: Any, times: int = 1, *, straight: bool = False) -> Any:
    """Halve every edge of a mesh, some number of times. Collective.

    Each rank refines the cells that it has, so the result may be far too large for one. It keeps
    the tags, the names and the slits. New points of triangles and tetrahedra lie on the true
    outline, if the mesh was read from a geometry or with second-order cells.

    Args:
        mesh: A mesh of straight triangles, quadrilaterals, tetrahedra or hexahedra.
        times: Each time makes four cells of one in a plane, and eight in a solid.
        straight: Leave the new points on the straight edges.
    """
    _check(mesh, times)
    if times == 0:
        return mesh
    plex = _own_cells(mesh)
    for _ in range(times):
        plex.setRefinementUniform(True)
        coarse, plex = plex, plex.refine()
        coarse.destroy()
    plex.setName(mesh.topology_dm.getName())
    plex.setRefineLevel(0)
    options = {"name": mesh.name, "distribution_parameters": {"partition": False}}
    refined = fd.Mesh(plex, comm=mesh.comm, **options)
    setattr(refined, tags.AXISYMMETRIC, getattr(mesh, tags.AXISYMMETRIC, False))
    if not straight and mesh.ufl_cell().is_simplex and len(getattr(mesh, CURVES, ())):
        _bend(mesh, refined)
    return refined


def _bend(first: Any, refined: Any) -> None:
    """Move the nodes that lie in curved cells of the `first` mesh, and pass the curves on."""
    whole = Bending.of_first_mesh(first, on_cells(first.coordinates))
    assert whole is not None
    curved, comm = whole.is_curved, first.comm
    bending = Bending(*(gathered(comm, part[curved]) for part in (whole.corners, whole.bulges)))
    corners = on_cells(refined.coordinates)
    cells, parents = bending.holding(corners.mean(axis=1))
    setattr(refined, CURVES, gathered(comm, bending.curved_edges(corners[cells], parents)))
    points = read_nodes(refined.coordinates).copy()
    nodes, parents = bending.holding(points)
    points[nodes] = bending(points[nodes, None], parents)[:, 0]
    write(refined.coordinates, points.ravel())
    setattr(refined, WAS_BENT, True)


def _own_cells(mesh: Any) -> Any:
    """A copy of the mesh's DMPlex without the ghost cells."""
    from firedrake.mg.mesh import make_unoverlapped_dm

    # The DMPlex does not know whether the user has moved the mesh.
    whole = mesh.topology_dm
    stored, section = whole.getCoordinatesLocal().array, whole.getCoordinateSection()
    vertices, before = np.arange(*whole.getDepthStratum(0)), stored.copy()
    starts = np.array([section.getOffset(vertex) for vertex in vertices], dtype=int)
    points = read_local(mesh.coordinates)[nodes_at(mesh.coordinates.function_space(), vertices)]
    stored[starts[:, None] + np.arange(mesh.geometric_dimension)] = points
    plex = make_unoverlapped_dm(whole)
    stored[:] = before

    # That of a checkpoint file takes no ghosts again until it has been distributed; to where it is.
    comm, count = mesh.comm, cell_count(mesh)
    (partitioner := plex.getPartitioner()).setType("shell")
    sizes = [count * (rank == comm.rank) for rank in range(comm.size)]
    partitioner.setShellPartition(comm.size, sizes, np.arange(count, dtype=PETSc.IntType))
    plex.distribute(overlap=0)
    return plex


def _check(mesh: Any, times: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"{brief(repr(mesh))} is not a mesh. Read a file with ff.read_mesh.")
    if not isinstance(times, Integral) or times < 0:
        raise InputError(f"`times` must be a whole number of at least 0, not {times!r}.")
    space, dimension = mesh.coordinates.function_space(), mesh.topological_dimension
    if mesh.extruded or dimension != mesh.geometric_dimension or dimension not in (2, 3):
        raise InputError("Only plane 2D meshes and solid 3D ones are refined, without extrusion.")
    if not is_continuous(space) or space.ufl_element().degree() != 1:
        raise InputError(
            "A mesh that is periodic or has curved cells would lose its shape. Make it as fine as "
            "you need it, or refine it before you curve it."
        )
    # PETSc numbers all cells, faces, edges and vertices, and would overflow without a word.
    each = {(2, True): 3, (2, False): 4, (3, True): 4.4, (3, False): 8}
    cells = mesh.comm.allreduce(cell_count(mesh)) * 2.0 ** (dimension * min(int(times), 99))
    most = np.iinfo(PETSc.IntType).max / each[dimension, mesh.ufl_cell().is_simplex]
    if cells > most:
        raise InputError(
            f"Refining {times} times gives {cells:.1e} cells, and this PETSc's integers can number "
            f"{most:.1e}. Refine less, or build PETSc with 64-bit indices."
        )
    memory.for_mesh(mesh.comm, cells, f"Refining {times} times gives {cells:.1e} cells")
