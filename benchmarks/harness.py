"""Run one measurement in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

SCHEMES = ("Explicit", "Staggered")

#: What was measured, its value as text, its target as text, and whether the target is met.
Row = tuple[str, str, str, bool | None]


def launch(script: str, name: str, arguments: object, ranks: int) -> tuple[list[str], dict]:
    command = [sys.executable, str(Path(__file__).with_name(script)), name, json.dumps(arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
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
