"""Reading checkpoints of format 1, which hold the mesh and all fields in one Firedrake file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from firefrac.meshes.checkpoint_files import opened
from firefrac.output import migrations, transfer
from firefrac.parallel import Ranks, share
from firefrac.problem.problem import Problem

_FIELDS, _EDGES = "fields.h5", "refinement.npy"


class FirstFormat:
    """The fields of a checkpoint. Every method is collective."""

    def __init__(self, folder: Path, manifest: dict[str, Any], ranks: Ranks) -> None:
        self._folder, self._manifest, self._comm = folder, manifest, ranks.comm
        self._loaded: tuple[Any, dict[str, fd.Function]] | None = None

    def files(self) -> dict[Path, int]:
        """The checksum of each file that a resumed run reads."""
        checksums = self._manifest["checksums"]
        return {self._folder / name: checksums[name] for name in (_FIELDS, *checksums)}

    def functions(self) -> dict[str, fd.Function]:
        return self._load(self._manifest["nodal"])[1]

    def vertices(self) -> tuple[str, Any]:
        """The mesh's size in words, and some of its vertices' keys on each rank."""
        mesh, _ = self._everything()
        return transfer.size_of(mesh), transfer.node_keys(fd.FunctionSpace(mesh, "CG", 1))

    def cuts(self, first_vertices: int) -> np.ndarray:
        """This rank's share of the edges that an adaptive run has cut, with their middles."""
        edges = np.load(self._folder / _EDGES, mmap_mode="r")
        ((_, start, end),) = share([len(edges)], self._comm) or [(0, 0, 0)]
        return np.column_stack([edges[start:end], first_vertices + np.arange(start, end)])

    def tables(
        self, functions: dict[str, fd.Function], problem: Problem
    ) -> Iterator[transfer.Table]:
        """The saved values of a problem's functions."""
        (mesh, saved), manifest = self._everything(), self._manifest
        for name, function in functions.items():
            width, nodal = function.function_space().block_size, name in manifest["nodal"]
            table = migrations.converted(name, manifest, saved.get(name), mesh, problem)
            yield [name], *(table or migrations.table(saved[name], nodal, width))

    def _everything(self) -> tuple[Any, dict[str, fd.Function]]:
        self._loaded = self._loaded or self._load(list(self._manifest["fields"]))
        return self._loaded

    def _load(self, names: list[str]) -> tuple[Any, dict[str, fd.Function]]:
        with opened(self._folder / _FIELDS, "r", self._comm) as file:
            mesh = file.load_mesh(self._manifest["mesh"])
            return mesh, {name: file.load_function(mesh, name) for name in names}
