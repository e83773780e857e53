"""Writing the ParaView series of a run."""

import re
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import read, write
from firefrac.assembly.vectors import assembled, assembly
from firefrac.output.files import head, is_blank
from firefrac.output.frames import read_index, write_index
from firefrac.output.stress import whole_stress
from firefrac.parallel import Ranks
from firefrac.problem.discretisation import is_continuous
from firefrac.problem.expressions import interfaces, is_spatial, sources
from firefrac.problem.problem import Problem
from firefrac.problem.summary import axial_modulus

_ALWAYS = (b"displacement", b"velocity", b"damage", b"stress")


def frame_files(index: Path) -> dict[Path, int]:
    """The files that have the name of a frame or of a rank's piece of one, with its number."""
    name = re.compile(rf"{index.stem}_(\d+)(_\d+)?\.p?vtu")
    paths = index.with_suffix("").glob(f"{index.stem}_*")
    return {path: int(match[1]) for path in paths if (match := name.fullmatch(path.name))}


def own_frames(index: Path) -> dict[Path, int]:
    """Those that the index lists or that hold a run's fields, and what a killed job left of one."""
    count = len(read_index(index)) if index.is_file() else 0

    def is_own(path: Path, number: int) -> bool:
        if number < count or is_blank(path):
            return True
        start = head(path)
        is_begun = b"<?xml".startswith(start[:5]) and b"</PointData>" not in start
        return all(b'Name="%s"' % name in start for name in _ALWAYS) or (
            number == count and is_begun
        )

    return {path: number for path, number in frame_files(index).items() if is_own(path, number)}


def remove_frames(index: Path, first: int) -> None:
    for path, number in own_frames(index).items():
        if number >= first:
            path.unlink()


def truncate(index: Path, count: int) -> int:
    """Keep at most the first `count` frames of a series, and return how many there are."""
    entries = read_index(index)[:count] if index.exists() else []
    remove_frames(index, len(entries))
    write_index(index, entries)
    index.with_suffix("").mkdir(exist_ok=True)
    return len(entries)


def _has_interfaces(problem: Problem) -> bool:
    """Whether it has two materials, as regions or as a stiffness that jumps."""
    region, *others = problem.regions
    modulus = ufl.as_ufl(region.grid.carry(axial_modulus(region.model)))
    fields = [f for f in sources(modulus) if isinstance(f, fd.Function) and is_spatial(f)]
    jumps = not all(is_continuous(f.function_space()) for f in fields)
    return bool(others or jumps or interfaces(modulus, fields))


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
        shown["stress"], gaps = whole_stress(state)

        # What jumps between cells or lives on quadrature points is averaged around each vertex,
        # or only within each cell if the stress jumps between materials.
        element = grid.scalars.ufl_element()
        if _has_interfaces(problem):
            element = fd.FiniteElement(
                "DG" if grid.simplex else "DQ", element.cell, 1, variant="equispaced"
            )
        test = fd.TestFunction(grid.shaped(element, ()))
        self._fields, self._integrals = [], {}
        for name, value in shown.items():
            if isinstance(value, fd.Function) and is_continuous(value.function_space()):
                self._fields.append(value)
            else:
                space = grid.shaped(element, value.ufl_shape)
                self._fields.append(average := fd.Function(space, name=name))
                self._integrals[average] = assembly(fd.inner(value, fd.TestFunction(space)) * dx)
        self._volumes = read(assembled(test * dx))
        #: The vertices at which a material does not say what the stress is across the plane.
        self._unknown = np.zeros(len(self._volumes), dtype=bool)
        if gaps is not None:
            self._unknown = read(assembled(gaps * test * dx)) > 0

    def write(self) -> None:
        if self._state.problem is not self._problem:
            self._open()
        self._ranks.together(self._write)
        self.count += 1

    def _write(self) -> None:
        for average, integrate in self._integrals.items():
            volumes = np.repeat(self._volumes, average.function_space().block_size)
            values = integrate()[0] / volumes
            if average is self._fields[-1]:
                values.reshape(-1, 9)[self._unknown, 8] = np.nan
            write(average, values)
        self._file.write(*self._fields, time=float(self._state.time))
