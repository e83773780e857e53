"""Handing a mesh's tags down to the parts of its cells, faces, edges and vertices."""

from collections import defaultdict
from typing import Any

import numpy as np

from firefrac.assembly.nodes import cell_entities
from firefrac.exchange import Loan, gathered
from firefrac.meshes.bisection import spanned
from firefrac.problem import tags

#: Each tag of one point of a DMPlex, with its kind.
Combination = tuple[tuple[str, int], ...]


def hand_down(mesh: Any, parts: np.ndarray, plex: Any, vertices: np.ndarray) -> None:
    """Tag a `plex` whose cells are `parts` of a mesh's, and have the points `vertices` in it.

    Collective.
    """
    spans, entities = cell_entities(mesh)
    combinations, of_points = _combinations(mesh)
    inherited = Loan(mesh.comm, len(entities), parts["origin"]).fetch(of_points[entities])
    members = defaultdict(list)
    for columns, marks in zip(spans, inherited.T, strict=True):
        cells = np.flatnonzero((marks > 0) & (parts["kept"] & spanned(columns) > 0))
        if len(columns) == vertices.shape[1]:
            points = cells
        elif len(columns) == 1:
            points = vertices[cells, columns[0]]
        else:
            points = np.array([plex.getFullJoin(row)[0] for row in vertices[cells][:, columns]])
        for mark in np.unique(marks[cells]):
            for tag in combinations[mark]:
                members[tag].append(points[marks[cells] == mark])
    for label in tags.LABELS.values():
        plex.createLabel(label)
    tags.write_names(plex, tags.name_labels(mesh.topology_dm))
    for (kind, number), pieces in sorted(members.items()):
        tags.set_tag(plex, kind, number, np.concatenate(pieces))


def _combinations(mesh: Any) -> tuple[list[Combination], np.ndarray]:
    """A list that all ranks share and that starts with no tags, and each point's place in it."""
    plex, combinations = mesh.topology_dm, list[Combination]([()])
    of_points = np.zeros(plex.getChart()[1], dtype=np.int32)
    for kind in tags.LABELS:
        for tag in (t for t in tags.read_tags(mesh, kind) if t < tags.FIRST_RESERVED_TAG):
            points = tags.tagged_points(plex, kind, tag)
            before = np.unique(gathered(mesh.comm, np.unique(of_points[points])))
            of_points[points] = len(combinations) + np.searchsorted(before, of_points[points])
            combinations += [(*combinations[k], (kind, tag)) for k in before]
    return combinations, of_points
