"""The property tests on many seeds."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from page import Check, Section

TESTS = Path(__file__).resolve().parents[1] / "tests"

_TEXT = """
## Properties of drawn cases

`tests/draws.py` draws a material, a scheme, a mesh, a degree, a plane state and a start
from a seed. Each case must pass the patch test, carry its mass and its load, stay at rest when it
is at rest, and close its ledger. It must give the same answer turned, in other units, renumbered,
resumed and on the general path; on an adaptive mesh it must close its ledger and resume too. A slow
dynamic run must agree with a quasi-static one, and plane stress with a thin plate in 3D. A body
of revolution must agree with a solid, and a run that its grip steers with one that it does not. On
springs and under a platen, the ledger must close in any units. The fast paths of large problems
must give its energies to 1e-4.
"""
_HARD_TEXT = """
## Bodies that are hard to solve

`tests/hard_draws.py` draws a cantilever that may be up to 100 times as long as it is high, have a
part that is 1e6 times as stiff and as heavy, have cells down to ℓ/250, be loaded by a force, or be
adaptive. Each is run by PETSc alone with LU, as a small problem, and as a large one. In every
step the reactions must balance the loads and the inertia to 1e-5. Up to a jump of the crack,
the three must agree to 1e-4 in the force, the motion, the damage and the energies. A crack that
runs unstably can end in one of several solutions, such as another place in a uniform bar. A case
in which the three find different ones counts as a miss too.
"""


def _drawn(file: str, seeds: range, text: str, output: Path, images: Path) -> Section:
    (report := output / "report.xml").unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", TESTS / "whole" / file, f"--junitxml={report}"]
    environment = os.environ | {"FIREFRAC_SEEDS": f"{seeds.start}:{seeds.stop}"}
    status = subprocess.run(command, env=environment).returncode
    sound = sum(len(test) == 0 for test in ElementTree.parse(report).iter("testcase"))
    quantity = f"Cases with every property, seeds {seeds[0]} to {seeds[-1]}"
    return Section([Check(quantity, f"{sound} of {len(seeds)}", "", "all", status == 0)], text)


#: Each name has four parts, which can run side by side.
CASES = {
    f"{name}.{k + 1}": partial(_drawn, file, range(k * size, (k + 1) * size), text * (k == 0))
    for name, file, size, text in (
        ("properties", "test_properties.py", 10, _TEXT),
        ("hard_bodies", "test_hard_properties.py", 50, _HARD_TEXT),
    )
    for k in range(4)
}
