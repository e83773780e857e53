"""Race this checkout against a git revision. Single rows vary by about 5% from run to run."""

import subprocess
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

from harness import SCHEMES, Row, cold, launch
from turns import ROOT, in_turns

#: For each group, its cases in `turns.py` with their arguments and their ranks.
RACES = {
    "explicit": {
        "Explicit branching, AT1": ("branching", ["Explicit", "AT1"], 1),
        "Explicit branching, AT2": ("branching", ["Explicit", "AT2"], 1),
    },
    "staggered": {"Staggered branching, AT1": ("branching", ["Staggered", "AT1"], 1)},
    "monolithic": {"Monolithic branching, AT1": ("stretch", ["Monolithic", "AT1", 100], 1)},
    "quasistatic": {"Quasi-static notched tension": ("tension", [], 1)},
    "beam": {"Slanted beam": ("beam", [7], 1)},
    **{group: {} for group in ("plates", "cubes", "start", "adjoint")},
}
for name, steps in zip(SCHEMES, (100, 25), strict=True):
    RACES["plates"] |= {
        f"A small square, {name}": ("block", [name, 2, 30, 3000], 1),
        f"A large square, {name}": ("block", [name, 2, 549, steps], 1),
        f"The same on two ranks, {name}": ("block", [name, 2, 549, steps], 2),
    }
    RACES["cubes"][f"A cube, {name}"] = "block", [name, 3, 31, steps], 1
    RACES["start"][f"Set-up, {name}"] = "start", [name], 1
    RACES["adjoint"][f"A gradient, {name}"] = "adjoint", [name, 10 * steps], 1
GROUPS = (*RACES, "compiling")


def package_of(revision: str) -> bytes:
    """As a tar archive. Git says what is wrong with a revision that it does not know."""
    command = ["git", "archive", "--end-of-options", revision, "firefrac"]
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout


def against(package: bytes, group: str) -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=package, check=True)
        paths = ROOT, folder
        for label, case in RACES.get(group, {}).items():
            job = launch("turns.py", *case)
            for part, seconds in in_turns(job, job, paths=paths).items():
                yield _row(f"{label}: {part}", *seconds)
        for name in ("Staggered", "QuasiStatic") * (group == "compiling"):
            first_steps = partial(cold, "first_steps", name, script="rivals.py")
            seconds = (first_steps(PYTHONPATH=str(path))["seconds"] for path in paths)
            yield _row(f"Compiling a 3D spectral model, {name}", *seconds)


def _row(label: str, ours: float, theirs: float) -> Row:
    text = f"{ours / theirs - 1:+.1%}: {ours:.3g} against {theirs:.3g} s"
    return label, text, "≤ +5%", ours <= 1.05 * theirs
