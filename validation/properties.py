"""The wide draw of the property tests, and the other tests that take too long."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from page import Check, Section

TESTS = Path(__file__).resolve().parents[1] / "tests"
SEEDS = "0:40"
PARTS = 4
#: The exit status of pytest when it has nothing to run.
NO_TESTS = 5


def in_parts(name: str, case: Callable[[int, Path, Path], Section]) -> dict[str, Any]:
    """A case for each part, so that parts can run side by side and each keeps its result."""
    return {f"{name}.{part}": partial(case, part) for part in range(1, PARTS + 1)}


def _run(
    quantity: str, text: str, part: int, output: Path, *arguments: str, seeds: str = ""
) -> Section:
    report = output / "report.xml"
    report.unlink(missing_ok=True)
    options = [f"--part={part}/{PARTS}", f"--junitxml={report}"]
    command = [sys.executable, "-m", "pytest", *arguments, *options]
    status = subprocess.run(command, env=os.environ | {"FIREFRAC_SEEDS": seeds}).returncode
    tests = list(ElementTree.parse(report).iter("testcase"))
    sound = sum(len(test) == 0 for test in tests)
    # With fewer seeds than parts, some parts are empty.
    met = status == 0 or (status == NO_TESTS and bool(seeds))
    check = Check(f"{quantity}, part {part} of {PARTS}", f"{sound} of {len(tests)}", "", "all", met)
    return Section([check], text if part == 1 else "")


def long_tests(part: int, output: Path, images: Path) -> Section:
    text = (
        "## Long tests\n\nThe tests with the mark `long` take too long to compile for `make test`."
    )
    return _run("Tests that pass", text, part, output, str(TESTS), "-m", "long")


def case(part: int, output: Path, images: Path) -> Section:
    seeds, tests = os.environ.get("FIREFRAC_SEEDS", SEEDS), TESTS / "whole" / "test_properties.py"
    text = f"""
## Properties of drawn cases

`tests/draws.py` draws a material, a scheme, a mesh, a degree, a plane state and a start
from a seed. Each case must pass the patch test, carry its mass and its load, stay at rest when it
is at rest, and close its ledger. It must give the same answer turned, in other units, renumbered,
resumed and on the general path; on an adaptive mesh it must close its ledger and resume too. A slow
dynamic run must agree with a quasi-static one, and plane stress with a thin plate in 3D. A body
of revolution must agree with a solid, and a run that its grip steers with one that it does not. On
springs and under a platen, the ledger must close in any units. The seeds
are those of `FIREFRAC_SEEDS={seeds}`.
"""
    return _run("Cases with every property", text, part, output, str(tests), seeds=seeds)
