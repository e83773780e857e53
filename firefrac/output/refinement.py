"""The refinement of an adaptive run's mesh, as a checkpoint keeps it: the edges that were cut.

Everything here is collective.
"""

from pathlib import Path
from typing import Any

import numpy as np

from firefrac.adaptation import problems
from firefrac.errors import InputError
from firefrac.exchange import dealt, places
from firefrac.meshes.levels import Level
from firefrac.output.checksums import joint_checksum
from firefrac.problem.problem import Problem


def table(problem: Problem) -> np.ndarray:
    """This rank's share of the edges, each as its two ends and its middle."""
    return problems.level_of(problem).cuts.rows()


def entries(problem: Problem) -> dict[str, int]:
    """What the manifest must hold besides."""
    return (
        {"first_mesh": _checksum(problems.level_of(problem).family.first)} if problem.adapt else {}
    )


def on_saved_mesh(
    folder: Path, fields: Any, manifest: dict[str, Any], scheme: Any, remedy: str
) -> Any:
    """The scheme itself if it is on the mesh of a checkpoint's `fields`, or else a twin that is."""
    was_adaptive, is_adaptive = "first_mesh" in manifest, scheme.problem.adapt is not None
    if was_adaptive != is_adaptive:
        raise InputError(
            f"{folder} was written by a run {'with' if was_adaptive else 'without'} `adapt`. "
            f"Resume with the original Problem. {remedy}"
        )
    if not is_adaptive:
        return scheme
    first = (level := problems.level_of(scheme.problem)).family.first
    if manifest["first_mesh"] != _checksum(first):
        raise InputError(
            f"{folder} was written by a run that started from another mesh. "
            f"Resume with the original mesh. {remedy}"
        )
    cuts = first.cuts.with_rows(fields.cuts(first.cuts.count))
    if cuts.same_as(level.cuts):
        return scheme
    return scheme.restarted(problems.on_level(scheme.problem, first.finer(cuts)))


def _checksum(first: Level) -> int:
    """Tells whether a list of edges belongs to this first mesh."""
    comm, cells = first.mesh.comm, np.sort(first.vertices, axis=1)
    cells = dealt(comm, cells, *places(comm, cells[:, ::-1]))
    return joint_checksum(cells.astype("<i8").tobytes(), comm)
