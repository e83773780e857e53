"""Run one measurement in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

SCHEMES = ("Explicit", "Staggered")

#: What was measured, its value as text, its target as text, and whether the target is met.
Row = tuple[str, str, str, bool | None]


def launch(script: str, name: str, arguments: object, ranks: int) -> tuple[list[str], dict]:
    command = [sys.executable, str(Path(__file__).with_name(script)), name, json.dumps(arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment["FIREFRAC_ALWAYS_COMPILE"] = "1"  # so a short warm-up leaves nothing to compile
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
        environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    return command, environment


def measure(
    name: str, *arguments: object, ranks: int = 1, script: str = "measurements.py", **variables: str
) -> dict:
    command, environment = launch(script, name, arguments, ranks)
    environment |= variables
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.rpartition("RESULT")[2].splitlines()[0])


def cold(name: str, *arguments: object, **more: Any) -> dict:
    """A measurement with default settings and an empty cache of kernels."""
    with TemporaryDirectory() as cache:
        more |= {v: f"{cache}/{v}" for v in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")}
        return measure(name, *arguments, FIREFRAC_ALWAYS_COMPILE="0", **more)
