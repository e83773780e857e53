"""Have Gmsh run a geometry script and mesh it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from firefrac.errors import InputError
from firefrac.meshes.gmsh_files import run_gmsh
from firefrac.meshes.raw import MAX_NESTING, RawMesh
from firefrac.text import decode

#: A comment or a string, which are passed over, a file's name after its command, or an Exit.
_TOKEN = re.compile(
    r'//.*|/\*[\s\S]*?\*/|\b(Include|Merge|ShapeFromFile\s*\()\s*"([^"]+)"|"[^"]*"|\b(Exit)\s*;'
)


def read_geo(file: Path, encoding: str | None) -> RawMesh:
    """Return the mesh that Gmsh would save."""
    with TemporaryDirectory() as folder:
        return run_gmsh(_Copies(Path(folder), encoding).of(file.absolute(), ()), "geometry")


def mesh_script(text: str) -> RawMesh:
    """Mesh a geometry given in Gmsh's language."""
    with TemporaryDirectory() as folder:
        script = Path(folder, "geometry.geo")
        script.write_text(text + "\n", encoding="utf-8")
        return run_gmsh(script, "geometry")


@dataclass
class _Copies:
    """Copies of scripts that Gmsh would misread.

    It reads only UTF-8, drops the end of a last line that has no line break, and ends at an Exit
    before it has handed over the mesh.
    """

    folder: Path
    encoding: str | None
    done: dict[Path, Path] = field(default_factory=dict)

    def of(self, file: Path, parents: tuple[Path, ...]) -> Path:
        """Return the script itself if it and those that it includes are fine, or else a copy."""
        key = file.resolve()
        if key in parents:
            raise InputError(f"{file.name} includes itself. Remove that Include.")
        if len(parents) > MAX_NESTING:
            raise InputError(
                f"{file.name} is included through more than {MAX_NESTING} nested files. Include "
                "the files one after the other instead."
            )
        if key not in self.done:
            self.done[key] = self._copy(file, (*parents, key))
        return self.done[key]

    def _copy(self, file: Path, parents: tuple[Path, ...]) -> Path:
        data = file.read_bytes()
        text = decode(data, self.encoding)
        faults = [text.encode() != data.replace(b"\r\n", b"\n") or not text.endswith("\n")]

        def mend(match: re.Match[str]) -> str:
            if match[3]:
                faults.append(True)
                return "Abort;"
            if not match[1]:
                return match[0]
            other = given = file.parent / match[2]
            if given.is_file() and (match[1] == "Include" or given.suffix.lower() == ".geo"):
                other = self.of(given, parents)
            faults.append(other != given)
            return f'{match[1]} "{other}"'

        text = _TOKEN.sub(mend, text)
        if not any(faults):
            return file
        # A script may also compute the names of files, so the copy gets the same neighbours.
        copy = Path(mkdtemp(dir=self.folder), file.name)
        for neighbour in set(file.parent.iterdir()) - {file}:
            copy.with_name(neighbour.name).symlink_to(neighbour)
        copy.write_text(text + "\n", encoding="utf-8")
        return copy
