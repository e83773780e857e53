"""Where to refine, so that the next remeshing is far off and few cells are wasted."""

from collections.abc import Iterator

import numpy as np

from firefrac.adaptation.criteria import exceeds, in_balls
from firefrac.adaptation.lookout import DRIVE, HIDDEN, Survey
from firefrac.assembly.fields import read
from firefrac.exchange import gathered
from firefrac.meshes.bisection import Criterion
from firefrac.nearest import search_tree
from firefrac.problem.problem import Problem

#: Cells that are within this share of a limit are refined with those that have passed it.
NEARLY = 0.7
#: All lengths are in ℓ. A cell above this size says little about where in it the damage is.
VAGUE = 2.0
#: By dimension, the margin around all damage, and around the cells that have called for more.
MARGIN, ROOM = {2: 0.5, 3: 0.0}, {2: 2.5, 3: 0.25}
#: A crack's direction is taken from this much of it, and by dimension followed at most this far.
BEHIND, AHEAD = 6.0, {2: 30.0, 3: 6.0}
#: The zone ahead reaches at most this far to each side at first, and widens at this slope.
WIDTH, SPREAD = 4.0, 0.06
#: A node with this damage is part of a crack.
CRACKED = 0.6
#: A tip's pace is its damage in the step over the fastest tip's. Below this one it stands still.
GROWING = 0.1


def for_survey(problem: Problem, survey: Survey) -> Criterion:
    """Collective."""
    comm, n, lengths = problem.mesh.comm, problem.dimension, survey.lengths
    centres = problem.grid.corners.mean(axis=1)
    vague = survey.coarse & (survey.sizes > VAGUE * lengths)
    with np.errstate(divide="ignore"):
        own = np.where(survey.hiding(NEARLY), HIDDEN * lengths / (3 * survey.uneven), np.inf)
    own = np.where(survey.damaging(NEARLY), np.where(vague, survey.sizes / 6, 0.0), own)
    targets = np.fmin(np.maximum(own, survey.wanted), survey.accurate)
    breakable = np.isfinite(survey.wanted)

    hot = survey.damaging() & ~vague & breakable
    radii = np.where(survey.coarse, ROOM[n], MARGIN[n]) * lengths
    rows = np.column_stack([centres, radii, survey.wanted])
    starting = (survey.drive > DRIVE / 2) & (survey.damage < CRACKED)
    pace = survey.growth / max(problem.grid.extremes(survey.growth[starting])[1], 1e-300)
    front = np.column_stack([centres, lengths, survey.wanted, pace])
    front = gathered(comm, front[hot & starting & (pace >= GROWING)])
    damage = survey.nodal[: len(given := read(problem.bounds.lower))]
    cracked = np.column_stack([problem.grid.vertices[: len(given)], given])[damage > CRACKED]
    slits = problem.grid.vertices[problem.tips.nodes]
    ahead = _ahead(front, *(gathered(comm, _around(front, part)) for part in (cracked, slits)))
    within = in_balls(comm, np.concatenate([rows[hot], ahead[:0] if comm.rank else ahead]))

    def too_coarse(corners: np.ndarray, origins: np.ndarray) -> np.ndarray:
        near = breakable[origins] & within(corners, origins)
        return exceeds(corners, targets[origins]) | near

    return too_coarse


def _around(front: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The rows of `nodes` that are near enough to the front to bear on `_ahead`."""
    n = front.shape[1] - 3
    reach = (WIDTH + max(AHEAD[n] + WIDTH, 2 * BEHIND)) * front[:, n].max(initial=0.0)
    distances, _ = search_tree(front[:, :n]).query(nodes[:, :n], distance_upper_bound=reach)
    return nodes[np.isfinite(distances)]


def _ahead(front: np.ndarray, cracked: np.ndarray, slits: np.ndarray) -> np.ndarray:
    """Balls along the way on which each loaded tip is heading.

    A row of `front` has a point at which damage is starting, its ℓ, its size and its pace. A
    row of `cracked` has a node, and whether it is on a pre-crack. At the tips of `slits` a crack
    has only its tail.
    """
    n, balls = front.shape[1] - 3, [front[:0, :-1]]
    if not (len(front) and len(cracked)):
        return balls[0]
    cracked = cracked[np.lexsort(cracked.T)]
    nodes, grown = cracked[:, :n], cracked[cracked[:, n] == 0, :n]
    fronts = search_tree(front[:, :n])
    distances, nearest = fronts.query(nodes)
    lengths, wanted, _ = front[nearest, n:].T
    free = search_tree(slits).query(nodes)[0] > 2 * lengths
    for k, direction in _tips(nodes, lengths, free & (distances < WIDTH * lengths)):
        tip, length = nodes[k], lengths[k]
        trail = _behind(tip, direction, length, grown).max(initial=0.0)
        # What lies beyond the slit's tip at which it began is another crack's way.
        trail = _behind(tip, direction, length, slits).min(initial=trail)
        zone = front[fronts.query_ball_point(tip, WIDTH * length)]
        reach = min(ROOM[n] * length + 3 * trail, AHEAD[n] * length)
        way = np.arange(0.0, reach * min(2 * zone[:, -1].max(), 1.0), length)
        radii = np.linalg.norm(zone[:, :n] - tip, axis=1).max(initial=2 * length) + SPREAD * way
        balls.append(np.column_stack([tip + way[:, None] * direction, radii, 0 * way + wanted[k]]))
    return np.concatenate(balls)


def _behind(
    tip: np.ndarray, direction: np.ndarray, length: float, points: np.ndarray
) -> np.ndarray:
    """How far back those of some points are that lie on a tip's way; 0 if just ahead of it."""
    back = (tip - points) @ direction
    aside = np.linalg.norm(tip - points - back[:, None] * direction, axis=1)
    is_near = np.maximum(aside, -back) < WIDTH * length
    return np.maximum(back[is_near & (back < AHEAD[len(tip)] * length)], 0.0)


def _tips(
    nodes: np.ndarray, lengths: np.ndarray, loaded: np.ndarray
) -> Iterator[tuple[np.integer, np.ndarray]]:
    """The `loaded` nodes of a crack that lead their neighbours most, each with its direction."""
    tree, places = search_tree(nodes), np.flatnonzero(loaded)

    def centre(k: np.integer, radius: float) -> np.ndarray:
        return nodes[tree.query_ball_point(nodes[k], radius * lengths[k])].mean(axis=0)

    leads = np.zeros(len(nodes))
    for k in places:
        leads[k] = np.linalg.norm(nodes[k] - centre(k, BEHIND)) / (BEHIND * lengths[k])
    left = leads > 0.3
    for k in places[np.argsort(-leads[places].round(9), kind="stable")]:
        if left[k]:
            left[tree.query_ball_point(nodes[k], WIDTH * lengths[k])] = False
            # The node itself may lie at a corner of the band, but both centres are on its axis.
            way = centre(k, BEHIND / 2) - centre(k, 2 * BEHIND)
            if (distance := np.linalg.norm(way)) > 0.7 * lengths[k]:
                yield k, way / distance
