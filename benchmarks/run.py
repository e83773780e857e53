"""Time firefrac beside plain Firedrake or a git revision. Run nothing beside it."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from subprocess import CalledProcessError, run
from tempfile import TemporaryDirectory

import revision
from harness import SCHEMES, Row, cold, launch, measure
from turns import in_turns


def _against_baseline(label: str, target: float, r: dict) -> Row:
    ours, theirs = (1e3 * r[key] / r["steps"] for key in ("firefrac", "baseline"))
    text = (
        f"{theirs / ours:.1f} times: {ours:.3g} against {theirs:.3g} ms a step "
        f"({r['baseline solver']}), {r['nodes']} nodes, {r['steps']} steps, "
        f"fracture energy {r['fracture difference']:+.1%}, "
        f"imbalance {r['imbalance']:.0e}"
    )
    if "with Gauss" in r:
        text += f"; fracture energy {r['with Gauss']:+.1%} with the baseline's quadrature"
    return label, text, f"≥ {target} times", theirs / ours >= target


def explicit() -> Iterator[Row]:
    for crack, target in (("AT1", 10), ("AT2", 6)):
        yield _against_baseline(
            f"Explicit branching, {crack}", target, measure("branching", "Explicit", crack)
        )


def staggered() -> Iterator[Row]:
    yield _against_baseline("Staggered branching, AT1", 5, measure("branching", "Staggered", "AT1"))


def monolithic() -> Iterator[Row]:
    yield _against_baseline("Monolithic branching, AT1", 5, measure("monolithic"))


def quasistatic() -> Iterator[Row]:
    yield _against_baseline("Quasi-static notched tension", 6, measure("tension"))


def beam() -> Iterator[Row]:
    seconds = measure("beam", 12, 3600, script="rivals.py")["seconds"]
    first, later = seconds[:7], seconds[7:]
    yield "Slanted beam, 7 steps", f"{sum(first):.0f} s", "", None
    ratio = max(later) / max(first)
    text = f"{ratio:.1f} times the slowest of those: {', '.join(f'{s:.0f}' for s in later)} s"
    yield "Slanted beam, steps 8 to 12", text, "≤ 3 times", ratio <= 3 and len(later) == 5


def tearing() -> Iterator[Row]:
    r = measure("tearing", script="rivals.py")
    text = f"{r['cuts']} cuts in {r['cut']} of {r['steps']} steps, {r['seconds']:.0f} s"
    yield "Finite-strain tearing", text, "under 5% of the steps", r["cut"] < 0.05 * r["steps"]


def reductions() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        source, counter = Path(__file__).with_name("reductions.c"), f"{folder}/reductions.so"
        run(["mpicc", "-shared", "-fPIC", source, "-o", counter], check=True)
        for name, limit in zip(SCHEMES, (20, 80), strict=True):
            r = measure("reductions", name, script="rivals.py", ranks=2, LD_PRELOAD=counter)
            count = r["reductions"]
            yield f"Reductions in a step, {name}", f"{count:.1f}", f"≤ {limit}", count <= limit


def compiling() -> Iterator[Row]:
    for name in ("Staggered", "QuasiStatic"):
        seconds = cold("first_steps", name, script="rivals.py")["seconds"]
        yield f"Compiling a 3D spectral model, {name}", f"{seconds:.1f} s", "", None


def _race(*cases: list) -> list[float]:
    """The seconds for the steps of two cases of `turns.py`, each a name and its arguments."""
    return in_turns(*(launch("turns.py", name, rest, 1) for name, *rest in cases))["steps"]


def fast_paths() -> Iterator[Row]:
    """Each of the solvers' fast paths on its best case, which takes turns with and without it."""
    explicit, staggered = ["stretch", "Explicit", "AT1", 200], ["stretch", "Staggered", "AT1", 200]
    monolithic = ["stretch", "Monolithic", "AT1", 40]
    for label, (path, case) in {
        "The damage solved around the nodes that move": ("zone", explicit),
        "The compiled guess for the damage": ("predictor", explicit),
        "Newton's method in single precision": ("inexact", staggered),
        "Quasi-Newton steps": ("descent", ["tension", 1]),
        "Their factor in single precision": ("factor", ["tension", 2]),
        "Their small factorisation of broken cells": ("band", ["beam", 9]),
        "Alternation in place of the coupled solve": ("alternation", monolithic),
    }.items():
        ours, plain = _race(case, ["without", path, *case])
        text = f"{1 - ours / plain:.0%} of the time: {ours:.3g} against {plain:.3g} s"
        yield f"{label} saves", text, "≥ 20%", ours <= 0.8 * plain


def defaults() -> Iterator[Row]:
    """Each case takes turns with the same in the plain model."""
    for label, case in {
        "Explicit branching, AT1": ["branching", "Explicit", "AT1"],
        "Explicit branching, AT2": ["branching", "Explicit", "AT2"],
        "Staggered branching, AT1": ["branching", "Staggered", "AT1"],
        "Monolithic branching, AT1": ["stretch", "Monolithic", "AT1", 120],
        "Quasi-static notched tension": ["tension", 2],
        "The same with split=None": ["tension", 2, False],
    }.items():
        ours, plain = _race(case, ["plainly", *case])
        text = f"{ours / plain:.2f} times the plain model: {ours:.3g} against {plain:.3g} s"
        yield f"{label}, on defaults", text, "", None


def heat() -> Iterator[Row]:
    kinds = {
        "the conductivity of glass": (1.0, False),
        "a conductivity that crosses a cell in each step": (2.5e6, False),
        "feedback": (1.0, True),
    }
    for label, arguments in kinds.items():
        r = measure("heat", *arguments)
        text = (
            f"{r['heated'] / r['plain'] - 1:+.0%}: {1e3 * r['heated']:.3g} against "
            f"{1e3 * r['plain']:.3g} ms a step, fracture energy {r['fracture difference']:+.1%}"
        )
        text += f", energy conserved to {r['lost']:.0e}" * arguments[1]
        yield f"Staggered branching with {label}", text, "≤ +40%", r["heated"] <= 1.4 * r["plain"]


def _growth(name: str, dimension: int, cells: tuple[int, int], steps: int) -> tuple[Row, dict]:
    small, large = (measure("block", name, dimension, n, steps) for n in cells)
    factor = large["unknowns"] / small["unknowns"]
    time, memory = (large[key] / small[key] * 10 / factor for key in ("step", "memory"))
    text = (
        f"{time:.1f} times the time, {memory:.1f} times the memory: "
        f"{small['step'] * 1e3:.3g} to {large['step'] * 1e3:.0f} ms a step, "
        f"{small['unknowns']} to {large['unknowns']} unknowns"
    )
    label = f"Ten times the unknowns, {name}, {dimension}D"
    return (label, text, "≤ 13, ≤ 11", time <= 13 and memory <= 11), large


def plates() -> Iterator[Row]:
    for name in SCHEMES:
        row, large = _growth(name, 2, (173, 549), 20)
        yield row
        jobs = (launch("turns.py", "block", [name, 2, 549, 100], count) for count in (1, 2))
        one, two = in_turns(*jobs)["steps"]
        text = f"{one / two:.2f} times: {10 * two:.3g} against {10 * one:.3g} ms a step"
        yield f"Two ranks, {name}, {large['nodes']} nodes", text, "≥ 1.7 times", one >= 1.7 * two
    one, two = (measure("bandwidth", ranks=count)["rate"] for count in (1, 2))
    text = f"{two / one:.2f} times: {two:.0f} against {one:.0f} GB/s"
    yield "Two ranks that only read their memory", text, "", None


def cubes() -> Iterator[Row]:
    for name, limit in zip(SCHEMES, (2, 8), strict=True):
        row, large = _growth(name, 3, (31, 69), 5)
        yield row
        label, memory = f"A million unknowns in 3D, {name}", large["memory"]
        text = f"{memory:.1f} GB, of which Firedrake and its mesh take {large['mesh']:.1f}"
        yield label, text, f"≤ {limit} GB", memory <= limit


def endurance() -> Iterator[Row]:
    for name in SCHEMES:
        r = measure("endurance", name, 20_000)
        text = f"{1e3 * r['early']:.0f} MB after 2000 steps, {1e3 * r['late']:.0f} MB at the end"
        yield f"20,000 steps, {name}", text, "flat, within 2%", r["late"] <= 1.02 * r["early"]


def start() -> Iterator[Row]:
    for name in SCHEMES:
        measure("start", name, 3.0)
        r = measure("start", name, 3.7)
        text = f"{r['seconds']:.1f} s: imports {r['imports']:.1f} s, meshing {r['mesh']:.1f} s"
        yield f"Start to first step, {name}", text, "≤ 5 s", r["seconds"] <= 5
        yield (
            f"Other parameters, {name}",
            f"{r['compiled']} kernels compiled",
            "none",
            not r["compiled"],
        )


def adjoint() -> Iterator[Row]:
    for name, steps in (("Explicit", 2000), ("Staggered", 640)):
        r = measure("adjoint", name, steps)
        yield f"Taping, {name}", f"{r['taping'] - 1:+.0%}", "≤ +25%", r["taping"] <= 1.25
        text = f"{r['reverse']:.2f} forward runs"
        yield f"Reverse sweep, {name}", text, "≤ 1.5", r["reverse"] <= 1.5
    r = measure("scheduled", 2000, 60)
    ratio = r["gradient"] / r["forward"]
    text = f"{ratio:.2f} times the forward run's {r['forward']:.2f} GB"
    yield "Memory of a 2000-step gradient, Revolve with 60 snapshots", text, "≤ 3 times", ratio <= 3


def checks() -> Iterator[Row]:
    for name in (*SCHEMES, "QuasiStatic"):
        measure("checks", name)  # compiles
        share = measure("checks", name)["share"]
        yield f"Checks of the result, {name}", f"{share:.1%} of a run", "< 2%", share < 0.02


def tables() -> Iterator[Row]:
    for label, block in (("one heading", 10**6), ("a heading every 1024 rows", 1024)):
        ours, theirs = measure("table", block).values()
        time, memory = (a / b for a, b in zip(ours, theirs, strict=True))
        text = f"{ours[0]:.2f} s, {ours[1]:.0f} MB: {time:.1f} and {memory:.1f} times loadtxt's"
        yield f"A table of 30 MB, {label}", text, "≤ 3 times", max(time, memory) <= 3


def profile() -> Iterator[Row]:
    for name in SCHEMES:
        r = measure("profile", name)
        yield f"Time, {name}", ", ".join(f"{k} {v:.0%}" for k, v in r["shares"].items()), "", None
        yield (
            f"Cell loops, {name}",
            f"{r['loop rate']:.1f} GB/s; a plain copy, {r['copy rate']:.0f} GB/s",
            "",
            None,
        )
        r = measure("messages", name, ranks=2)
        text = f"{r['exchanges']:.0f} messages to the neighbour"
        yield f"Communication in a step, {name}", text, "", None


def _speed_up(label: str, ours: dict, theirs: dict, target: float) -> Row:
    ratio = theirs["seconds"] / ours["seconds"]
    text = (
        f"{ratio:.1f} times: {ours['seconds']:.3g} s and {ours['nodes']} nodes at the end against "
        f"{theirs['seconds']:.3g} s and {theirs['nodes']}"
    )
    return label, text, f"≥ {target} times", ratio >= target


def _remeshing(label: str, r: dict) -> Row:
    text = f"{r['remeshing']:.2%} of the fracture energy; {r['remeshings']} remeshings took "
    text += f"{r['remeshing seconds'] / r['seconds']:.0%} of the time"
    return f"{label}: remeshing", text, "< 1%", r["remeshing"] < 0.01


def adaptive_plates() -> Iterator[Row]:
    for load in ("tension", "shear"):
        r, label = measure("notched", load, script="adaptive.py"), f"Adaptive notched {load}"
        ours, theirs = r["adaptive"], r["uniform"]
        off = ours["peak"] / theirs["peak"] - 1
        text = f"{off:+.2%}: {ours['peak']:.1f} against {theirs['peak']:.1f} N"
        yield f"{label}: peak", text, "±1%", abs(off) <= 0.01
        yield f"{label}: distance of the paths", f"{r['gap']:.1f}ℓ", "≤ 2ℓ", r["gap"] <= 2
        yield _speed_up(f"{label} against the uniform mesh", ours, theirs, 8)
        yield _remeshing(label, ours)
    r = measure("remeshings", 60, script="adaptive.py")
    text = f"{1e3 * (r['late'] - r['early']):+.0f} MB of {1e3 * r['early']:.0f}"
    yield "Memory from remeshing 20 to 60", text, "< +5%", r["late"] < 1.05 * r["early"]


def adaptive_impact() -> Iterator[Row]:
    ours, fan, uniform = (
        measure("kalthoff", kind, script="adaptive.py") for kind in ("adaptive", "fan", "uniform")
    )
    label, off = "Adaptive Kalthoff-Winkler", ours["angle"] - fan["angle"]
    text = f"{ours['angle']:.1f}° against {fan['angle']:.1f}° in the fan"
    yield f"{label}: angle", text, "±2°", abs(off) <= 2
    yield _speed_up(f"{label} against the uniform mesh", ours, uniform, 10)
    yield _speed_up(f"{label} against the fan", ours, fan, 1)
    yield _remeshing(label, ours)


def ranks() -> Iterator[Row]:
    def job(count: int, name: str, *arguments: object) -> dict:
        return measure(name, *arguments, ranks=count, script="ranks.py")

    os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
    os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    for dimension, times in ((2, 3), (3, 2)):
        with TemporaryDirectory() as folder:
            for count in (1, 2):  # compiles
                job(count, "job", dimension, 1, f"{folder}/small")
            found = {n: job(n, "job", dimension, times, f"{folder}/{n}") for n in (1, 2, 4, 8)}
            for count, other in zip(found, (8, 1, 2, 4), strict=True):
                found[count] |= job(count, "read", f"{folder}/{other}")
                found[count] |= job(count, "resume", dimension, times, f"{folder}/{other}")
        for moment in ("imports", "mesh", "read", "steps", "output", "resume"):
            yield _memory(found, moment, dimension)
    with TemporaryDirectory() as folder:
        for count in (1, 2):  # compiles
            job(count, "adaptive", 40, folder)
        yield _memory({n: job(n, "adaptive", 200, folder) for n in (1, 2, 4, 8)}, "adaptive", 2)


def _memory(found: dict[int, dict], moment: str, dimension: int) -> Row:
    peaks = {count: r[moment] for count, r in found.items()}
    label = f"MB a rank on 1, 2, 4 and 8, {found[1]['cells']} cells in {dimension}D: {moment}"
    text = "; ".join(f"{min(p)} to {max(p)}" for p in peaks.values())
    if moment == "imports":
        return label, text, "", None
    two, eight = (max(peaks[n]) - max(found[n]["imports"]) for n in (2, 8))
    return label, text, "beyond imports, on 8 ≤ 40% of that on 2", eight <= 0.4 * two


_DEFAULT = (explicit, staggered, monolithic, quasistatic, compiling, start, profile)
_DEFAULT += (reductions, tearing, tables)
_LARGE = (beam, plates, cubes, endurance, adaptive_plates, adaptive_impact, ranks, heat, fast_paths)
_LARGE += (adjoint, checks, defaults)
GROUPS = {group.__name__: group for group in (*_DEFAULT, *_LARGE)}
LARGE = [group.__name__ for group in _LARGE]


def _rows(name: str, group: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    """Those of a group, and its time. A measurement that fails ends its own group alone."""
    start = time.monotonic()
    try:
        yield from group()
    except CalledProcessError as error:
        yield f"The group {name}", str(error), "runs to its end", False
    print(f"The group {name} took {time.monotonic() - start:.0f} s.", file=sys.stderr, flush=True)


def _chosen() -> dict[str, Callable[[], Iterator[Row]]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}")
    parser.add_argument("--large", action="store_true", help=f"also run {', '.join(LARGE)}")
    parser.add_argument("--against", metavar="REVISION", help="compare with a git revision")
    args, groups = parser.parse_args(), dict(GROUPS)
    if args.against:
        try:
            package = revision.package_of(args.against)
        except CalledProcessError:
            parser.error(f"git has no firefrac at {args.against!r}")
        groups = {name: partial(revision.against, package, name) for name in revision.GROUPS}
    if unknown := [name for name in args.groups if name not in groups]:
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(groups)}.")
    names = args.groups or [name for name in groups if args.large or name not in LARGE]
    return {name: groups[name] for name in names}


def main() -> int:
    groups, missed = _chosen(), 0
    print("| Case | Measured | Target |\n|---|---|---|", flush=True)
    for name, group in groups.items():
        for label, text, target, met in _rows(name, group):
            missed += met is False
            print(
                f"| {label} | {text} | {target}{', **missed**' if met is False else ''} |",
                flush=True,
            )
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
