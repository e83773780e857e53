"""How a mesh carries its tags and names, and the subdomain ids that integrate over them.

Everything lives in labels of the DMPlex, so it follows the mesh through distribution,
refinement, relabelling and checkpoints. Tags are the values of PETSc's four standard labels.
A name is a label whose own name holds the kind, the tag and the text; its points mean nothing.
"""

import unicodedata
from collections import defaultdict
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from firedrake.petsc import PETSc

from firefrac.assembly.nodes import admit_facet_tag

LABELS = {
    "cells": "Cell Sets",
    "facets": "Face Sets",
    "edges": "Edge Sets",
    "points": "Vertex Sets",
}
#: Tags from here on stand for names that have no id in their file, and are hidden from the user.
FIRST_HIDDEN_TAG = 1_900_000_000
#: The name of the facets and the points that make up one set of nodes, and share its id.
NODE_SET = ""
#: Tags from here on are made by :func:`subdomain_ids`, and are hidden too.
FIRST_RESERVED_TAG = 2_000_000_000
#: The attribute by which a mesh remembers that its file had axisymmetric elements.
AXISYMMETRIC = "_firefrac_axisymmetric"

_NAME_PREFIX = "firefrac_name"


def normalise(name: str) -> str:
    """Return the one spelling of a name whose accents can be encoded in two ways."""
    return unicodedata.normalize("NFC", name)


def name_label(kind: str, tag: int, name: str) -> str:
    """Return the name of the label that records ``name`` for a tag."""
    return f"{_NAME_PREFIX}:{kind}:{tag}:{quote(normalise(name), safe='')}"


def name_labels(plex: Any) -> list[str]:
    labels = (plex.getLabelName(i) for i in range(plex.getNumLabels()))
    return sorted(label for label in labels if label.startswith(_NAME_PREFIX + ":"))


def write_names(plex: Any, labels: list[str]) -> None:
    """Add the labels of names to a DMPlex that is still on the first rank. Collective."""
    for label in labels:
        plex.createLabel(label)
        if plex.comm.rank == 0:
            plex.setLabelValue(label, 0, 1)  # A checkpoint leaves out an empty label.


def read_names(plex: Any) -> dict[str, list[tuple[str, int]]]:
    """Return the (kind, tag) pairs that each name stands for."""
    names = defaultdict(list)
    for label in name_labels(plex):
        _, kind, tag, name = label.split(":")
        names[unquote(name)].append((kind, int(tag)))
    return dict(names)


def read_tags(mesh: Any, kind: str) -> list[int]:
    """Return the tags of one kind that occur on any rank, reserved ones included. Collective."""
    plex, label = mesh.topology_dm, LABELS[kind]
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set().union(*mesh.comm.allgather(local)))


def tagged_points(plex: Any, kind: str, tag: int) -> np.ndarray:
    """Return the local DMPlex points that have a tag."""
    label = LABELS[kind]
    if not plex.hasLabel(label) or plex.getStratumSize(label, tag) == 0:
        return np.empty(0, dtype=PETSc.IntType)
    points = plex.getStratumIS(label, tag).indices
    if kind in ("cells", "facets"):
        # Firedrake copies a facet's tag to its edges and vertices.
        start, end = plex.getHeightStratum(0 if kind == "cells" else 1)
        points = points[(start <= points) & (points < end)]
    return np.sort(points)


def set_tag(plex: Any, kind: str, tag: int, points: np.ndarray) -> None:
    """Give a new tag to local DMPlex points, which keep the tags they have."""
    if len(points):
        plex.getLabel(LABELS[kind]).setStratumIS(tag, _index_set(points))


def closure(plex: Any, points: np.ndarray) -> np.ndarray:
    """Return the points with their faces, edges and vertices, ghosts included. Collective."""
    label = PETSc.DMLabel().create("closure", comm=PETSc.COMM_SELF)
    if len(points):
        label.setStratumIS(1, _index_set(points))
    plex.labelComplete(label)
    found = label.getStratumIS(1).indices.copy() if label.getStratumSize(1) else points[:0]
    label.destroy()
    return found


def subdomain_ids(mesh: Any, kind: str, domain: np.ndarray, chosen: np.ndarray) -> tuple[int, ...]:
    """Return ids that cover each chosen point of a measure's domain once. Collective.

    The points are divided by the combination of tags that they have. A part that coincides
    with a tag goes by that tag, and any other gets a reserved tag. So two ids that this function
    returns for one measure never overlap, even if they come from different calls.
    """
    plex, comm = mesh.topology_dm, mesh.comm
    chosen = np.intersect1d(chosen, domain)
    if not any(comm.allgather(len(chosen))):
        return ()
    in_domain = np.zeros(plex.getChart()[1], dtype=bool)
    in_domain[domain] = True

    tags = read_tags(mesh, kind)
    combination: dict[int, tuple[int, ...]] = dict.fromkeys(chosen.tolist(), ())
    tags_covering = defaultdict(set)
    for tag in tags:
        points = tagged_points(plex, kind, tag)
        members = tuple(points[in_domain[points]].tolist())
        tags_covering[members].add(tag)
        if tag < FIRST_RESERVED_TAG:
            for point in combination.keys() & members:
                combination[point] += (tag,)
    parts = defaultdict(list)
    for point, key in combination.items():
        parts[key].append(point)

    keys = sorted(set().union(*comm.allgather(list(parts))))
    candidates = comm.allgather([tags_covering[tuple(parts[key])] for key in keys])
    free = max([FIRST_RESERVED_TAG - 1, *tags]) + 1
    ids = []
    for key, on_each_rank in zip(keys, zip(*candidates, strict=True), strict=True):
        if existing := set.intersection(*on_each_rank):
            ids.append(min(existing))
        else:
            _add_subdomain(mesh, kind, free, np.array(parts[key]))
            ids.append(free)
            free += 1
    return tuple(sorted(ids))


def _add_subdomain(mesh: Any, kind: str, tag: int, points: np.ndarray) -> None:
    plex = mesh.topology_dm
    if not plex.hasLabel(LABELS[kind]):
        plex.createLabel(LABELS[kind])
    if kind == "facets":
        points = closure(plex, points)
        admit_facet_tag(mesh, tag)
    set_tag(plex, kind, tag, points)


def _index_set(points: np.ndarray) -> Any:
    return PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
