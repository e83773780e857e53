"""Writing the ParaView series of a run."""

import re
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.assembly.fields import read, write
from firefrac.output.frames import read_index, write_index
from firefrac.parallel import Ranks
from firefrac.problem.discretisation import is_continuous


def truncate(index: Path, count: int) -> int:
    """Keep at most the first `count` frames of a series, and return how many there are."""
    entries = read_index(index)[:count] if index.exists() else []
    write_index(index, entries)
    index.with_suffix("").mkdir(exist_ok=True)
    for path in index.with_suffix("").glob(f"{index.stem}_*"):
        match = re.fullmatch(rf"{index.stem}_(\d+)(_\d+)?\.p?vtu", path.name)
        if match and int(match[1]) >= len(entries):
            path.unlink()
    return len(entries)


class Series:
    """Appends frames of a state to a series that holds `count` frames."""

    def __init__(self, index: Path, state: Any, count: int, ranks: Ranks) -> None:
        self.count = count
        self._index, self._state, self._ranks = index, state, ranks
        self._open()

    def _open(self) -> None:
        """Prepare for the state's present mesh."""
        state, ranks = self._state, self._ranks
        self._file = ranks.together(lambda: fd.VTKFile(str(self._index), comm=ranks.comm, mode="a"))
        self._problem = problem = state.problem
        grid, dx = problem.grid, problem.dx
        shown = {v.label: getattr(state, v.label) for v in problem.variables if v.shown}
        shown["stress"] = state.stress

        # What jumps between cells or lives on quadrature points is averaged around each vertex.
        self._fields, self._forms = [], {}
        for name, value in shown.items():
            if isinstance(value, fd.Function) and is_continuous(value.function_space()):
                self._fields.append(value)
            else:
                space = grid.shaped(grid.scalars.ufl_element(), value.ufl_shape)
                self._fields.append(average := fd.Function(space, name=name))
                self._forms[average] = fd.inner(value, fd.TestFunction(space)) * dx
        self._volumes = read(fd.assemble(fd.TestFunction(grid.scalars) * dx))

    def write(self) -> None:
        if self._state.problem is not self._problem:
            self._open()
        self._ranks.together(self._write)
        self.count += 1

    def _write(self) -> None:
        for average, form in self._forms.items():
            volumes = np.repeat(self._volumes, average.function_space().block_size)
            write(average, read(fd.assemble(form)) / volumes)
        self._file.write(*self._fields, time=float(self._state.time))
