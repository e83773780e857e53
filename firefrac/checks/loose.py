"""Without inertia, a piece of the body that its supports no longer hold."""

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import read, read_local, total, write
from firefrac.assembly.nodes import node_count
from firefrac.checks.scene import Finding, Scene
from firefrac.exchange import gathered
from firefrac.problem.rigid import rigid_motions

#: A cell whose nodes all have this damage carries nothing.
BROKEN = 0.95
#: Only the largest pieces are judged.
MOST_PIECES = 50


def loose_piece(scene: Scene, steered: bool) -> Finding | None:
    """A piece that has no support at all, or that a load pushes where its supports let it go.

    If the loads are `steered`, they are what the crack still bears, and their piece is not loose.
    """
    grid, comm = scene.grid, scene.comm
    lowest = scene.damage[scene.nodes].min(axis=1)
    whole = np.flatnonzero(lowest < BROKEN)
    labels, count = _pieces(scene, whole)
    sound = total(comm, np.bincount(labels, grid.volumes[whole] * (lowest[whole] < 0.5), count))
    if np.count_nonzero(sound) < 2 and not total(comm, len(lowest) - len(whole))[0]:
        return None
    motions, load, fixed = rigid_motions(grid), read(scene.load), scene.problem.loading.supported
    for piece in np.argsort(-sound)[: min(np.count_nonzero(sound), MOST_PIECES)]:
        cells = whole[labels == piece]
        entries = np.repeat(grid.nodes_of(grid.displacements, cells), grid.dimension)[: len(load)]
        held, forces = motions[:, entries & fixed], load * entries
        stiffness, modes = np.linalg.eigh(total(comm, held @ held.T))
        *pushes, size = total(comm, [*(motions @ forces), np.abs(forces).sum()])
        free = modes[:, stiffness <= 1e-12 * max(stiffness.max(), 1.0)]
        if (steered and size) or (stiffness.any() and np.linalg.norm(pushes @ free) <= 1e-6 * size):
            continue
        *moment, volume = total(
            comm, [*(grid.volumes[cells] @ scene.centres(cells)), grid.volumes[cells].sum()]
        )
        return Finding(
            "A piece of the body has come loose from its supports. Without inertia, only the "
            "residual stiffness says where it is",
            "Support each piece, end the run earlier, or use a dynamic scheme.",
            np.divide(moment, volume).tolist(),
        )
    return None


def _pieces(scene: Scene, cells: np.ndarray) -> tuple[np.ndarray, int]:
    """For some cells, the number of the piece that each is in; and the number of pieces."""
    space, comm, nodes = scene.grid.scalars, scene.comm, scene.nodes[cells]
    links = np.column_stack([np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()])
    _, labels = _connected(links, len(scene.start))
    # Name each local piece by a number that no other rank has, and join a ghost's to its owner's.
    labels = labels.astype(np.int64) + (comm.exscan(len(labels)) or 0)
    write(owners := fd.Function(space), labels[: node_count(space)])
    pairs = np.column_stack([labels, read_local(owners).astype(labels.dtype)])
    used = np.zeros(len(labels), dtype=bool)
    used[nodes] = True
    ghosts = pairs[node_count(space) :][used[node_count(space) :]]
    own = np.unique(labels[nodes[:, 0]])[:, None].repeat(2, axis=1)
    joins = gathered(comm, np.vstack([own, np.unique(ghosts, axis=0)]))
    names, links = np.unique(joins, return_inverse=True)
    count, joined = _connected(links.reshape(-1, 2), len(names))
    return joined[np.searchsorted(names, labels[nodes[:, 0]])], count


def _connected(links: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)
