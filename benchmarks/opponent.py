"""The groups of the benchmark whose opponent is the release."""

import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from harness import SCHEMES, Row, launch, measure
from release import RELEASE, ROOT, race, released


def _rivals(name: str, *arguments: object, cold: bool = False, **more: Any) -> Iterator[dict]:
    """A measurement of this checkout, and then of the release; with an empty cache if `cold`."""
    with released() as folder:
        for path in (str(ROOT), folder):
            with TemporaryDirectory() as cache:
                caches = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR") * cold
                more |= {variable: f"{cache}/{variable}" for variable in caches}
                yield measure(name, *arguments, script="rivals.py", PYTHONPATH=path, **more)


def beam() -> Iterator[Row]:
    seconds = measure("beam", 12, 3600, script="rivals.py")["seconds"]
    first, later = seconds[:7], seconds[7:]
    yield "Slanted beam, 7 steps", f"{sum(first):.0f} s", "", None
    ratio = max(later) / max(first)
    text = f"{ratio:.1f} times the slowest of those: {', '.join(f'{s:.0f}' for s in later)} s"
    yield "Slanted beam, steps 8 to 12", text, "≤ 3 times", ratio <= 3 and len(later) == 5


def tearing() -> Iterator[Row]:
    results = list(_rivals("tearing"))
    text = "; the release: ".join(
        f"{r['cuts']} cuts in {r['cut']} of {r['steps']} steps, {r['seconds']:.0f} s"
        for r in results
    )
    share = results[0]["cut"] / results[0]["steps"]
    yield "Finite-strain tearing", text, "under 5% of the steps", share < 0.05


def reductions() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        source, counter = Path(__file__).with_name("reductions.c"), f"{folder}/reductions.so"
        subprocess.run(["mpicc", "-shared", "-fPIC", source, "-o", counter], check=True)
        for name, limit in zip(SCHEMES, (20, 80), strict=True):
            both = _rivals("reductions", name, ranks=2, LD_PRELOAD=counter)
            ours, theirs = (r["reductions"] for r in both)
            text = f"{ours:.1f} against the release's {theirs:.0f}"
            yield f"Global reductions in a step, {name}", text, f"≤ {limit}", ours <= limit


def compiling() -> Iterator[Row]:
    for name in ("Staggered", "QuasiStatic"):
        ours, theirs = (r["seconds"] for r in _rivals("first_steps", name, cold=True))
        text = f"{ours / theirs:.2f} of the release's time: {ours:.1f} against {theirs:.1f} s"
        yield f"Compiling a 3D spectral model, {name}", text, "≤ 1.05", ours <= 1.05 * theirs


def release() -> Iterator[Row]:
    races = {
        "Explicit branching, AT1": ("branching", ["Explicit", "AT1"], 1),
        "Explicit branching, AT2": ("branching", ["Explicit", "AT2"], 1),
        "Staggered branching, AT1": ("branching", ["Staggered", "AT1"], 1),
        "Monolithic branching, AT1": ("stretch", ["Monolithic", "AT1", 100], 1),
        "Quasi-static notched tension": ("tension", [], 1),
        "Slanted beam": ("beam", [7], 1),
    }
    for name, steps in zip(SCHEMES, (100, 25), strict=True):
        races |= {
            f"A small square, {name}": ("block", [name, 2, 30, 3000], 1),
            f"A large square, {name}": ("block", [name, 2, 549, steps], 1),
            f"The same on two ranks, {name}": ("block", [name, 2, 549, steps], 2),
            f"A cube, {name}": ("block", [name, 3, 31, steps], 1),
            f"Set-up, {name}": ("start", [name], 1),
            f"A gradient, {name}": ("adjoint", [name, 10 * steps], 1),
        }
    with released() as folder:
        for label, case in races.items():
            for part, (ours, theirs) in race(folder, *launch("release.py", *case)).items():
                text = f"{ours / theirs - 1:+.1%}: {ours:.3g} against {theirs:.3g} s"
                yield f"{label}: {part} against {RELEASE}", text, "≤ +5%", ours <= 1.05 * theirs
