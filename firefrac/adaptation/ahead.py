"""Where to refine, so that the next remeshing is far off and few cells are wasted."""

from collections.abc import Callable

import numpy as np

from firefrac.adaptation.lookout import HIDDEN, Survey
from firefrac.assembly.fields import read
from firefrac.meshes.bisection import Criterion, Refinement, sizes
from firefrac.meshes.levels import Level, gathered
from firefrac.nearest import search_tree
from firefrac.problem.problem import Problem

#: Cells that are within this share of a limit are refined with those that have passed it.
NEARLY = 0.7
#: All lengths are in ℓ. A cell above this size says little about where in it the damage is.
VAGUE = 2.0
#: By dimension, the margin around all damage, and around the cells that have called for more.
MARGIN, ROOM = {2: 0.5, 3: 0.0}, {2: 2.5, 3: 0.75}
#: A crack's direction is taken from this much of it, and by dimension followed at most this far.
BEHIND, AHEAD = 6.0, {2: 30.0, 3: 6.0}
#: The slope at which the zone ahead widens.
SPREAD = 0.08
#: A node with this damage is part of a crack.
CRACKED = 0.6


def refined(level: Level, problem: Problem, survey: Survey) -> Refinement:
    """Collective."""
    mesh, n, lengths = level.mesh, problem.dimension, survey.lengths
    corners = level.refinement.points[level.refinement.cells[level.numbers]]
    centres, vague = corners.mean(axis=1), survey.coarse & (survey.sizes > VAGUE * lengths)
    with np.errstate(divide="ignore"):
        own = np.where(survey.hiding(NEARLY), HIDDEN * lengths / (3 * survey.drive), np.inf)
    own = np.where(survey.damaging(NEARLY), np.where(vague, survey.sizes / 6, 0.0), own)
    targets = np.empty(len(level.refinement.cells))
    targets[gathered(mesh, level.numbers)] = gathered(mesh, np.maximum(own, survey.wanted))

    hot = survey.damaging() & ~vague & np.isfinite(survey.wanted)
    radii = np.where(survey.coarse, ROOM[n], MARGIN[n]) * lengths
    rows = np.column_stack([centres, radii, survey.wanted])
    front = np.column_stack([centres, lengths, survey.wanted])[hot & (survey.damage < CRACKED / 2)]
    damage = survey.nodal[: len(given := read(problem.bounds.lower))]
    cracked = np.column_stack([problem.grid.vertices[: len(given)], given])[damage > CRACKED]
    ahead = _ahead(gathered(mesh, front), gathered(mesh, cracked))
    within = in_balls(np.concatenate([gathered(mesh, rows[hot]), ahead]))
    return level.refinement.refined(
        lambda corners, origins: _exceeds(corners, targets[origins]) | within(corners, origins)
    )


def _exceeds(corners: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    return sizes(corners) > size * (1 + 1e-7)


def too_large(size: float, where: Callable[[np.ndarray], np.ndarray]) -> Criterion:
    """Cells above a size, among those whose corners `where` marks."""

    def criterion(corners: np.ndarray, _: np.ndarray) -> np.ndarray:
        marks = _exceeds(corners, size)
        marks[marks] = where(corners[marks])
        return marks

    return criterion


def enclosing(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the radius of a ball around each cell."""
    centres = corners.mean(axis=1)
    return centres, np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1, initial=0.0)


def in_balls(balls: np.ndarray) -> Criterion:
    """Each row has a centre, a radius, and the size for the cells that reach into that ball."""
    if not len(balls):
        return lambda corners, _: np.zeros(len(corners), dtype=bool)
    centres, (radii, wanted) = balls[:, :-2], balls[:, -2:].T
    # With this further coordinate, the nearest centre is that of the ball that a point is deepest in.
    tree = search_tree(np.column_stack([centres, np.sqrt(radii.max() ** 2 - radii**2)]))

    def criterion(corners: np.ndarray, _: np.ndarray) -> np.ndarray:
        marks = _exceeds(corners, wanted.min())
        middles, reach = enclosing(corners[marks])
        _, k = tree.query(np.column_stack([middles, 0 * reach]), eps=0.05)
        near = np.linalg.norm(middles - centres[k], axis=1) < radii[k] + 0.7 * reach
        marks[marks] = near & _exceeds(corners[marks], wanted[k])
        return marks

    return criterion


def _ahead(front: np.ndarray, cracked: np.ndarray) -> np.ndarray:
    """Balls along the way on which each loaded tip is heading.

    A row of `front` has a point at which damage is starting, its ℓ and its size. A row of `cracked`
    has a node, and whether it is on a pre-crack. A tip is a cracked node with all others behind it.
    """
    n, balls = front.shape[1] - 2, [front[:0]]
    if not (len(front) and len(cracked)):
        return balls[0]
    cracked = cracked[np.lexsort(cracked.T)]
    nodes, grown = cracked[:, :n], cracked[cracked[:, n] == 0, :n]
    tree = search_tree(nodes)
    distances, nearest = tree.query(front[:, :n])
    order = np.flatnonzero(distances < 2 * BEHIND * front[:, n])
    order = order[np.lexsort([-distances[order], nearest[order]])]
    for k in order[np.unique(nearest[order], return_index=True)[1]]:
        tip, (length, size) = nodes[nearest[k]], front[k, n:]
        lead = tip - nodes[tree.query_ball_point(tip, BEHIND * length)].mean(axis=0)
        if np.linalg.norm(lead) < 0.3 * BEHIND * length:
            continue
        direction = lead / np.linalg.norm(lead)
        near = grown[np.linalg.norm(grown - tip, axis=1) < AHEAD[n] * length]
        trail = ((tip - near) @ direction).max(initial=0.0)
        way = np.arange(0.0, min(ROOM[n] * length + 3 * trail, AHEAD[n] * length), length)
        radii = np.clip(distances[k], 1.5 * length, 4 * length) + SPREAD * way
        balls.append(np.column_stack([tip + way[:, None] * direction, radii, 0 * way + size]))
    return np.concatenate(balls)
