"""Each rank's peak memory in a large job. `python ranks.py NAME ARGUMENTS` prints it as JSON.

Every result lists, for some moments of the process, each rank's highest resident size so far in MB.
"""

import json
import resource
import sys
from pathlib import Path

import cases
import firedrake as fd

import firefrac as ff

WORLD = fd.COMM_WORLD
#: Cells along a side of the mesh before it is refined, by dimension.
COARSE = {2: 125, 3: 13}
STEP = 3e-8


def _peaks() -> list[int]:
    return WORLD.allgather(round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6))


def _scheme(dimension: int, times: int, peaks: dict) -> ff.Explicit:
    """A pre-stretched square or cube of glass, whose crack runs from the first step on."""
    peaks["imports"] = _peaks()
    h = cases.GLASS["length"] / 2
    side = COARSE[dimension] * 2**times * h
    make = fd.SquareMesh if dimension == 2 else fd.CubeMesh
    mesh = ff.refine_mesh(make(*[COARSE[dimension]] * dimension, side), times)
    peaks["mesh"] = _peaks()
    stretch = [0, 2e-4 * fd.SpatialCoordinate(mesh)[1], 0][:dimension]
    crack = ff.Precrack((0, (side + h) / 2), (side / 2, (side + h) / 2))
    problem = ff.Problem(
        mesh, cases.glass("AT1", ff.VolDev()), [crack], initial_displacement=stretch
    )
    return ff.Explicit(problem, dt=STEP)


def job(dimension: int, times: int, folder: str) -> dict:
    """Two steps without a folder, and two more with its checkpoints, frames and pictures."""
    scheme = _scheme(dimension, times, peaks := {})
    ff.run(scheme, 2 * STEP, progress=False)
    peaks["steps"] = _peaks()
    ff.run(scheme, 4 * STEP, output=folder, overwrite=True, frames=1, progress=False)
    peaks["output"] = _peaks()
    newest = max(Path(folder).glob("checkpoints/step-*"))
    megabytes = sum(path.stat().st_size for path in newest.iterdir()) / 1e6
    return peaks | {"cells": scheme.problem.grid.cells.dim(), "checkpoint": megabytes}


def adaptive(cells: int, folder: str) -> dict:
    """A square with ten cracks and `cells` of 4ℓ along a side at first, until it remeshes."""
    imports, side = _peaks(), 4 * cells * cases.GLASS["length"]
    mesh, heights = fd.SquareMesh(cells, cells, side), [(k + 0.51) * side / 10 for k in range(10)]
    cracks = [ff.Precrack((0, y), (0.9 * side, y)) for y in heights]
    pulls = [ff.Displacement(3, y=0), ff.Displacement(4, y=lambda t: 1e6 * t**2)]
    material = cases.glass("AT1", ff.VolDev())
    scheme = ff.Explicit(ff.Problem(mesh, material, [*cracks, *pulls], adapt=ff.Adaptive()))

    def has_remeshed(history: ff.History) -> bool:
        return history["nodes"][-1] > history["nodes"][0]

    options = {"output": folder, "overwrite": True, "frames": 1, "progress": False}
    assert has_remeshed(ff.run(scheme, 1e-4, stop=has_remeshed, **options))
    return {"imports": imports, "adaptive": _peaks(), "cells": scheme.problem.grid.cells.dim()}


def resume(dimension: int, times: int, folder: str) -> dict:
    """Two more steps of a `job`, which may have had another number of ranks."""
    scheme = _scheme(dimension, times, {})
    ff.run(scheme, 6 * STEP, output=folder, resume=True, frames=1, progress=False)
    return {"resume": _peaks()}


def read(folder: str) -> dict:
    """The mesh that a `job` has stored."""
    ff.read_mesh(next(Path(folder).glob("checkpoints/*/*.h5")))
    return {"read": _peaks()}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print("RESULT", json.dumps(result), flush=True)
