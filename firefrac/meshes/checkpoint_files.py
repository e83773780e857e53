"""Firedrake's checkpoint files, of which every rank reads and writes its own part."""

from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import firedrake as fd


@contextmanager
def opened(path: Path, mode: str, comm: Any) -> Iterator[fd.CheckpointFile]:
    """PETSc takes ${x} in a path for a variable, so such a file is opened from its folder."""
    hidden = "${" in str(path.parent)
    with chdir(path.parent) if hidden else nullcontext():
        file = fd.CheckpointFile(path.name if hidden else str(path), mode, comm=comm)
    with file:
        yield file
