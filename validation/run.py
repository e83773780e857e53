"""Run the demos at full size, measure their results, and write docs/validation.md."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import adaptive
import beams
import branching
import calibration
import conditions
import control
import dynamic
import fatigue
import handbook
import heat
import hydrogen
import properties
import quadrature
import quasistatic
import strengths
import toughness
from firedrake import COMM_WORLD
from page import Section, update

ROOT = Path(__file__).resolve().parents[1]

#: Each case takes a folder for its results and one for its pictures.
CASES: dict[str, Callable[[Path, Path], Section]] = {
    "handbook": handbook.case,
    "toughness": toughness.case,
    "notched_tension": quasistatic.notched_tension,
    "notched_shear": quasistatic.notched_shear,
    "surfing": quasistatic.surfing,
    "snap_back": control.snap_back,
    "automatic_steps": control.automatic_steps,
    "round_bar": control.round_bar,
    "rollers": control.rollers,
    "conditions": conditions.closed_forms,
    "crack_volumes": conditions.crack_volumes,
    "growing_crack": conditions.growing_crack,
    "branching": branching.case,
    "branching_variants": branching.variants,
    "quadrature": quadrature.case,
    "kalthoff_winkler": dynamic.kalthoff_winkler,
    "crack_3d": dynamic.crack_3d,
    "adaptive_surfing": adaptive.surfing,
    "adaptive_hole": adaptive.hole,
    "adaptive_beam": adaptive.beam,
    "onsets": strengths.onsets,
    "anisotropy": strengths.anisotropy,
    "fatigue": fatigue.case,
    "heat": heat.closed_forms,
    "thermal_shock": heat.thermal_shock,
    "warm_wake": heat.warm_wake,
    "quench_fit": heat.quench_fit,
    "hydrogen": hydrogen.case,
    "calibration": calibration.case,
    "beams": beams.case,
    **properties.CASES,
}
#: Left out unless they are named, or --large is given.
LARGE = ["branching_variants", "quadrature"]
LARGE += [name for name in properties.CASES if not name.endswith(".1")]
#: These start first when several cases run at a time.
LONGEST = ("properties", "quadrature", "branching_variants", "fatigue", "hard_bodies", "beams")


def whole(name: str) -> str:
    """The name without the number of a part."""
    return name.partition(".")[0]


def named(word: str) -> list[str]:
    """The case of that name, or all its parts."""
    return [name for name in CASES if word in (name, whole(name))]


def run_here(name: str, output: Path, docs: Path) -> list[str]:
    """Returns what the case has missed."""
    (images := docs / "images").mkdir(parents=True, exist_ok=True)
    print(f"\n== {name}", flush=True)
    start = time.monotonic()
    section = CASES[name](output / name, images)
    update(docs / "validation.md", list(CASES), name, section)
    print(*section.checks, sep="\n")
    print(f"It took {time.monotonic() - start:.0f} s.", flush=True)
    return [f"{name}: {c.quantity}" for c in section.checks if c.target and not c.met]


def run_apart(name: str, output: Path, docs: Path) -> list[str]:
    """The same in a process of its own."""
    output.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, __file__, name, f"--output={output}", f"--docs={docs}"]
    # Some cases start two ranks, which must not spin on a core that another case needs.
    sharing = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    sharing["PRTE_MCA_hwloc_default_binding_policy"] = "none"  # its name in Open MPI 5
    start, log = time.monotonic(), output / f"{name}.log"
    with open(log, "w") as file:
        job = subprocess.run(command, stdout=file, stderr=file, env=sharing | os.environ)
    verdict = "FAILED" if job.returncode else "passed"
    print(f"{name} {verdict} after {time.monotonic() - start:.0f} s.", flush=True)
    return [f"{name}: see {log}"] if job.returncode else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choice = f"any of {', '.join(CASES)}; a name without its number runs all its parts"
    parser.add_argument("cases", nargs="*", metavar="CASE", help=choice)
    parser.add_argument("--large", action="store_true", help=f"also run {', '.join(LARGE)}")
    parser.add_argument("--output", type=Path, default=ROOT / "output/validation", help="for runs")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="for the page")
    parser.add_argument("--jobs", type=int, default=1, help="cases to run at the same time")
    args = parser.parse_args()
    if unknown := [name for name in args.cases if not named(name)]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if COMM_WORLD.size > 1:
        parser.error("run this without mpiexec; it starts the parallel case itself")

    names = list(dict.fromkeys(name for word in args.cases for name in named(word)))
    names = names or [name for name in CASES if args.large or name not in LARGE]
    folders = args.output, args.docs
    if args.jobs > 1 and len(names) > 1:
        names.sort(key=lambda name: whole(name) not in LONGEST)
        with ThreadPoolExecutor(args.jobs) as pool:
            misses = list(pool.map(lambda name: run_apart(name, *folders), names))
    else:
        misses = [run_here(name, *folders) for name in names]
    if missed := [line for lines in misses for line in lines]:
        sys.exit("\nMissed:\n" + "\n".join(missed))
    print(f"\nEvery target of these cases is met. See {args.docs / 'validation.md'}.")


if __name__ == "__main__":
    main()
