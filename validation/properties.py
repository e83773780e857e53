"""The wide draw of the property tests."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from page import Check, Section

TESTS = Path(__file__).resolve().parents[1] / "tests" / "whole" / "test_properties.py"
SEEDS = "0:40"


def case(output: Path, images: Path) -> Section:
    seeds, report = os.environ.get("FIREFRAC_SEEDS", SEEDS), output / "report.xml"
    report.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", str(TESTS), f"--junitxml={report}"]
    status = subprocess.run(command, env=os.environ | {"FIREFRAC_SEEDS": seeds}).returncode
    tests = list(ElementTree.parse(report).iter("testcase"))
    sound = sum(len(test) == 0 for test in tests)
    check = Check("Cases with every property", f"{sound} of {len(tests)}", "", "all", status == 0)
    text = f"""
## Properties of drawn cases

`tests/draws.py` draws a material, a scheme, a mesh, a degree, a plane state and a start
from a seed. Each case must pass the patch test, carry its mass and its load, stay at rest when it
is at rest, and close its ledger. It must give the same answer turned, in other units, renumbered,
resumed and on the general path. A slow dynamic run must agree with a quasi-static one, and plane
stress with a thin plate in 3D. The seeds are those of `FIREFRAC_SEEDS={seeds}`.
"""
    return Section([check], text)
