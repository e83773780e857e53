"""The wide draw of the property tests, and the other tests that take too long."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from page import Check, Section

TESTS = Path(__file__).resolve().parents[1] / "tests"
SEEDS = "0:40"


def _passed(quantity: str, output: Path, *arguments: str, seeds: str = "") -> Check:
    report = output / "report.xml"
    report.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", *arguments, f"--junitxml={report}"]
    status = subprocess.run(command, env=os.environ | {"FIREFRAC_SEEDS": seeds}).returncode
    tests = list(ElementTree.parse(report).iter("testcase"))
    sound = sum(len(test) == 0 for test in tests)
    return Check(quantity, f"{sound} of {len(tests)}", "", "all", status == 0)


def long_tests(output: Path, images: Path) -> Section:
    text = (
        "## Long tests\n\nThe tests with the mark `long` take too long to compile for `make test`."
    )
    return Section([_passed("Tests that pass", output, str(TESTS), "-m", "long")], text)


def case(output: Path, images: Path) -> Section:
    seeds, tests = os.environ.get("FIREFRAC_SEEDS", SEEDS), TESTS / "whole" / "test_properties.py"
    check = _passed("Cases with every property", output, str(tests), seeds=seeds)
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
    return Section([check], text)
