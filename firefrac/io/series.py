"""Writing the ParaView series of a run."""

import re
from pathlib import Path
from typing import Any

import firedrake as fd

from firefrac.io.frames import read_index, write_index
from firefrac.parallel import Ranks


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
        self._state, self._ranks = state, ranks
        self._file = ranks.together(lambda: fd.VTKFile(str(index), comm=ranks.comm, mode="a"))
        mesh, dx = state.problem.mesh, state.problem.dx

        self._fields = {}
        for name in ("damage", "displacement", "velocity"):
            live = getattr(state, name)
            self._fields[name] = fd.Function(live.function_space(), val=live.dat, name=name)

        # Tensors jump between cells and may live on quadrature points, so each vertex gets their
        # average over the cells around it.
        self._forms = {}
        for name in ("stress", "plastic_strain"):
            if (tensor := getattr(state, name)) is not None:
                space = fd.TensorFunctionSpace(mesh, "CG", 1, shape=tensor.ufl_shape)
                self._fields[name] = fd.Function(space, name=name)
                self._forms[name] = fd.inner(tensor, fd.TestFunction(space)) * dx
        volumes = fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1)) * dx)
        self._volumes = volumes.dat.data_ro[:, None, None]

    def write(self) -> None:
        self._ranks.together(self._write)
        self.count += 1

    def _write(self) -> None:
        for name, form in self._forms.items():
            self._fields[name].dat.data_wo[...] = fd.assemble(form).dat.data_ro / self._volumes
        self._file.write(*self._fields.values(), time=float(self._state.time))
