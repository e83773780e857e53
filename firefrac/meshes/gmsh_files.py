"""Read Gmsh's mesh files, and have Gmsh open other files."""

import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from firefrac._installation import HOW_TO_GET_GMSH
from firefrac.errors import InputError
from firefrac.meshes import gmsh_worker
from firefrac.meshes.meshio_files import convert, load
from firefrac.meshes.raw import MAX_ELEMENTS, Block, Group, RawMesh, check_size
from firefrac.text import decode

_SHAPES = {
    "Point": "vertex",
    "Line": "line",
    "Triangle": "triangle",
    "Quadrilateral": "quad",
    "Tetrahedron": "tetra",
    "Pyramid": "pyramid",
    "Prism": "wedge",
    "Hexahedron": "hexahedron",
}
_HEADER = re.compile(rb"\$MeshFormat\s+(\d)\S*\s+([01])")
_NAMES = re.compile(rb"\$PhysicalNames\s(.*?)\$EndPhysicalNames\s*", re.DOTALL)
_NAME = re.compile(r'^\s*(\d)\s+-?(\d+)\s+"(.*)"', re.MULTILINE)
#: How the files of other programs that use the extension start.
_NAMESAKES = {"GiD": rb"(?i)\s*(#.*\n)*MESH\b", "FreeFEM": rb"\s*\d+ +\d+ +\d+\n"}


def read_msh(file: Path, encoding: str | None) -> RawMesh:
    """Read any of Gmsh's formats, ASCII or binary."""
    data = file.read_bytes()
    header = _HEADER.search(data)
    if header is None or header[2] == b"0":
        if data.lstrip().startswith(b"("):
            return convert(load(file, "ansys"))
        text = decode(data, encoding)
        data, encoding = re.sub(r"\s*\n\s*", "\n", text + "\n").encode(), "utf-8"
        header = _HEADER.search(data)
    if header is None and not data.lstrip().startswith(b"$NOD"):
        programs = [name for name, start in _NAMESAKES.items() if re.match(start, data)]
        raise InputError(
            f"It is a mesh of {programs[0]}, whose .msh files are not read. Export it in another "
            "format, such as Abaqus's .inp or Medit's .mesh."
            if programs
            else "It has no $MeshFormat section as Gmsh writes one, and is not of Fluent or "
            "CalculiX either. Give it the extension of its own format, or export it again."
        )
    data = data[header.start() :] if header else data.lstrip()
    if b"$Nodes" not in data and data.rstrip().endswith(b"$EndEntities"):
        raise InputError(
            "It has a geometry but no nodes, so it was saved before meshing. Mesh it in Gmsh and "
            "save it again, or read its .geo file."
        )
    if (b"$EndElements" if header else b"$ENDELM") not in data:
        raise InputError("It ends before $EndElements, so it is cut short. Save or copy it again.")

    # The names are taken out first: neither library reads every encoding or repeated names.
    names = {}
    if section := _NAMES.search(data):
        lines = _NAME.findall(decode(section[1], encoding))
        names = {(int(dim), int(tag)): name for dim, tag, name in lines}
        data = data[: section.start()] + data[section.end() :]
    with TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        # Format 2 tags each element, and Gmsh would spread a tag over the element's whole entity.
        by_element = header and header[1] == b"2" and b"$ParametricNodes" not in data
        raw = convert(load(copy, "gmsh")) if by_element else run_gmsh(copy, "groups")

    groups = [replace(g, name=names.pop((g.dim, g.tag or 0), None)) for g in raw.groups]
    if names and not groups:
        raise InputError(
            "It names physical groups, but no element is in one. Gmsh writes format 2.2 like "
            "that with Mesh.SaveAll = 1. Save without that option, or in format 4.1."
        )
    groups += [Group(dim, tag, name, []) for (dim, tag), name in names.items()]
    return replace(raw, groups=groups, is_of_gmsh=True)


def run_gmsh(file: Path, job: str) -> RawMesh:
    """Have Gmsh open a file, in a process of its own. The jobs are those of `gmsh_worker`."""
    with TemporaryDirectory() as folder:
        target = Path(folder, "mesh.pickle")
        worker = gmsh_worker.__file__
        # -P keeps the modules beside the worker from hiding others of the same name.
        command = list(map(str, (sys.executable, "-P", worker, job, file, target, MAX_ELEMENTS)))
        process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if process.returncode != 0 or not target.exists():
            lines = process.stderr.decode(errors="replace").strip().splitlines()
            cause = " ".join(dict.fromkeys(lines[:2] + lines[-1:])) or (
                "it crashed" if process.returncode else "the script has an Exit command"
            )
            if process.returncode == gmsh_worker.NO_GMSH:
                raise ImportError(f"{cause}. {HOW_TO_GET_GMSH}", name="gmsh")
            if job == "names":
                raise InputError(f"It cannot be read: {cause}. Export it again.")
            raise InputError(f"Gmsh stopped: {cause}. Open the file in Gmsh and correct it.")
        expected, arcs, (numbers, points, elements, physical) = pickle.loads(target.read_bytes())
        # Gmsh lists no group that is empty, but saves its name.
        saved = target.with_suffix(".msh")
        section = _NAMES.search(saved.read_bytes()) if saved.exists() else None
    check_size(expected)
    for dim, tag, name in _NAME.findall(decode(section[1])) if section else []:
        if not any(group[:2] == (int(dim), int(tag)) for group in physical):
            physical.append((int(dim), int(tag), name, []))

    order = np.argsort(numbers)
    numbers, points = numbers[order], points[order]
    blocks = {
        entity: [
            Block(_SHAPES[name.split()[0]], np.searchsorted(numbers, nodes))
            for name, nodes in found
        ]
        for entity, found in elements.items()
    }
    groups = [
        Group(dim, tag, name or None, [b for e in entities for b in blocks.get((dim, abs(e)), [])])
        for dim, tag, name, entities in physical
    ]
    everything = [block for found in blocks.values() for block in found]
    raw = RawMesh(points, everything, groups, is_of_gmsh=file.suffix.lower().startswith(".geo"))
    return replace(raw, arcs=np.concatenate([raw.arcs, *arcs]))
