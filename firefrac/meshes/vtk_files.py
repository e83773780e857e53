"""Read VTK's unstructured grids, whole or in the pieces of a parallel run."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from firefrac.errors import InputError
from firefrac.meshes.meshio_files import convert, load
from firefrac.meshes.raw import Block, RawMesh, remark
from firefrac.meshes.tagging import Array, tagged_groups
from firefrac.text import decode, detect_encoding

#: VTK's cell types: linear, quadratic and Lagrange. Each has its corners first.
_TYPES = {
    "vertex": (1,),
    "line": (3, 21, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (12, 25, 29, 72),
    "wedge": (13, 26, 73),
    "pyramid": (14, 27),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}


def read_vtk(file: Path, tags: Sequence[str], encoding: str | None) -> RawMesh:
    """Read a .vtk, .vtu or .pvtu file, or the first time of a .pvd file."""
    if file.suffix.lower() == ".pvd":
        file = _listed(file, "DataSet", "file")[0]
    if file.suffix.lower() == ".pvtu":
        return _joined(file, [_grid(piece) for piece in _listed(file, "Piece", "Source")], tags)
    try:
        mesh = load(file)
    except InputError as error:
        # meshio knows neither DOLFINx's version 2.2 of .vtu, nor Gmsh's binary .vtk.
        try:
            grid = _grid(file)
        except InputError:
            raise error from None
        return _joined(file, [grid], tags)
    if file.suffix.lower() == ".vtk":
        stated = re.search(rb"CELL_TYPES +(\d+)", file.read_bytes())
        if stated and int(stated[1]) > sum(map(len, mesh.cells)):
            raise InputError(
                "It has fewer cells than it states, so it is cut short. Copy it again."
            )
    return convert(mesh, tags)


def _listed(index: Path, element: str, attribute: str) -> list[Path]:
    items = ElementTree.parse(index).iter(element)
    if not (files := [index.parent / item.attrib[attribute] for item in items]):
        raise InputError(f"{index.name} lists no files. Write the mesh again.")
    return files


def _grid(file: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    legacy = file.suffix.lower() == ".vtk"
    reader = (vtkUnstructuredGridReader if legacy else vtkXMLUnstructuredGridReader)()
    reader.SetFileName(str(file))
    with file.open("rb") as stream:
        if detect_encoding(stream.read(20)):
            reader.SetInputString(decode(file.read_bytes()))
            reader.ReadFromInputStringOn()
    # VTK only prints what goes wrong, and carries on.
    window, verbosity = vtkOutputWindow.GetInstance(), vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(messages := vtkStringOutputWindow())
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(verbosity)
    if re.search("ERROR|Error", messages.GetOutput()) or reader.GetErrorCode():
        raise InputError(f"VTK cannot read {file.name}. Check that it is there and complete.")
    return reader.GetOutput()


def _joined(file: Path, grids: list[Any], tags: Sequence[str]) -> RawMesh:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    grids = [grid for grid in grids if grid.GetNumberOfCells()]
    if not grids:
        raise InputError("It has no cells, or is cut short. Write the mesh again.")
    points = [vtk_to_numpy(grid.GetPoints().GetData()).astype(float) for grid in grids]
    everything = np.concatenate(points)
    same = np.arange(len(everything))
    if len(grids) > 1:
        numbers = [grid.GetPointData().GetArray("vtkOriginalPointIds") for grid in grids]
        if any(array is None for array in numbers):
            remark(file, "its pieces are joined by the positions of nodes, which closes any slit.")
            keys = everything
        else:
            keys = np.concatenate([vtk_to_numpy(array) for array in numbers])
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        everything, same = everything[first], same.ravel()

    blocks, arrays = [], []
    for grid, start in zip(grids, np.cumsum([0, *map(len, points)]), strict=False):
        cells, data = grid.GetCells(), grid.GetCellData()
        nodes, offsets = map(vtk_to_numpy, (cells.GetConnectivityArray(), cells.GetOffsetsArray()))
        types = np.fromiter(map(grid.GetCellType, range(len(offsets) - 1)), dtype=int)
        kinds = np.column_stack([types, np.diff(offsets)])
        for number, size in np.unique(kinds, axis=0):
            if number not in _SHAPES:
                raise InputError(
                    f"It has cells of VTK's type {number}. Mesh it with triangles, "
                    "quadrilaterals, tetrahedra or hexahedra."
                )
            rows = np.flatnonzero((kinds == (number, size)).all(axis=1))
            own = start + nodes[offsets[rows, None] + np.arange(size)]
            blocks.append(Block(_SHAPES[number], same[own]))
            for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
                arrays.append(Array(array.GetName(), blocks[-1], vtk_to_numpy(array)[rows]))
    return RawMesh(everything, blocks, tagged_groups(arrays, tags, {}))
