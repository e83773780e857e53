"""The refinement of an adaptive run's mesh, as a checkpoint keeps it: the edges that were cut."""

from pathlib import Path
from typing import Any

import numpy as np

from firefrac.adaptation import problems
from firefrac.errors import InputError
from firefrac.output.files import save_array
from firefrac.problem.problem import Problem

FILE = "refinement.npy"


def save(folder: Path, problem: Problem) -> int:
    """Returns the file's checksum. Not collective."""
    return save_array(folder / FILE, problems.level_of(problem).refinement.edges)


def entries(problem: Problem) -> dict[str, int]:
    """What the manifest must hold besides."""
    return {"first_mesh": problems.level_of(problem).family.checksum} if problem.adapt else {}


def on_saved_mesh(
    folder: Path, shared: Path, manifest: dict[str, Any], scheme: Any, remedy: str
) -> Any:
    """The scheme itself if it is on the checkpoint's mesh, or else a twin of it that is."""
    was_adaptive, is_adaptive = "first_mesh" in manifest, scheme.problem.adapt is not None
    if was_adaptive != is_adaptive:
        raise InputError(
            f"{folder} was written by a run {'with' if was_adaptive else 'without'} `adapt`. "
            f"Resume with the original Problem. {remedy}"
        )
    if not is_adaptive:
        return scheme
    level, edges = problems.level_of(scheme.problem), np.load(shared / FILE)
    if manifest["first_mesh"] != level.family.checksum:
        raise InputError(
            f"{folder} was written by a run that started from another mesh. "
            f"Resume with the original mesh. {remedy}"
        )
    if np.array_equal(edges, level.refinement.edges):
        return scheme
    refinement = level.family.first.refinement.repeated(edges)
    return scheme.restarted(problems.refined(scheme.problem, refinement))
