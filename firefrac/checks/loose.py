"""Without inertia, a piece of the body that its supports no longer hold."""

import numpy as np

from firefrac.assembly.fields import read, total
from firefrac.assembly.nodes import global_numbers, node_count
from firefrac.checks.scene import Finding, Scene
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
    count, labels = _connected(links, len(scene.start))
    if comm.size == 1:
        return labels[nodes[:, 0]], count

    # Number the local pieces through, and join each ghost's to its owner's.
    counts, numbers, owned = (
        comm.allgather(count),
        global_numbers(space),
        node_count(space),
    )
    labels = labels + sum(counts[: comm.rank])
    ghosts = np.concatenate(comm.allgather(np.column_stack([numbers, labels])[owned:]))
    first = sum(comm.allgather(owned)[: comm.rank])
    mine = ghosts[(ghosts[:, 0] >= first) & (ghosts[:, 0] < first + owned)]
    joins = comm.allgather(np.column_stack([labels[mine[:, 0] - first], mine[:, 1]]))
    count, joined = _connected(np.concatenate(joins), sum(counts))
    return joined[labels[nodes[:, 0]]], count


def _connected(links: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)
