"""Measurements that use the public names alone, so that any revision can take them too.

`python rivals.py NAME ARGUMENTS` prints one as JSON.
"""

import ctypes
import json
import os
import signal
import sys
import time
import warnings

import cases
import firedrake as fd

import firefrac as ff


def beam(steps: int, patience: int) -> dict:
    """Seconds and force of each step of the slanted beam. After `patience` seconds it gives up."""
    problem, punch = cases.slanted_beam()
    warm_up = ff.QuasiStatic(problem, dt=0.06)
    warm_up.step()  # compiles
    del warm_up
    result: dict = {"seconds": [], "forces": []}

    def give_up(*_: object) -> None:
        print(
            "RESULT", json.dumps(result | {"unfinished": time.perf_counter() - start}), flush=True
        )
        os._exit(0)

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(patience)
    start = time.perf_counter()
    scheme, force = ff.QuasiStatic(problem, dt=0.03), ff.Reaction(punch, "y")
    for _ in range(steps):
        result["forces"].append(-force(scheme.step()))
        result["seconds"].append(-start + (start := time.perf_counter()))
    return result


def tearing() -> dict:
    ff.Staggered(cases.rubber_sheet(), dt=0.025).step()  # compiles
    scheme, start = ff.Staggered(cases.rubber_sheet(), dt=0.025), time.perf_counter()
    cuts = [scheme.counts["cuts"] for _ in scheme.steps(10.0)]
    seconds = time.perf_counter() - start
    return {"steps": len(cuts), "cut": sum(map(bool, cuts)), "cuts": sum(cuts), "seconds": seconds}


def reductions(name: str) -> dict:
    """In a step of branching while the crack runs, as counted by the preloaded `reductions.c`."""
    count = ctypes.c_long.in_dll(ctypes.CDLL(os.environ["LD_PRELOAD"]), "reductions")
    dt = cases.BRANCHING_STEP[name]
    scheme = getattr(ff, name)(cases.branching(cases.branching_mesh(), "AT1"), dt=dt)
    list(scheme.steps(25e-6))
    before = count.value
    for _ in range(200):
        scheme.step()
    return {"reductions": (count.value - before) / 200}


def first_steps(name: str) -> dict:
    """Seconds for a small cube with the spectral split, which with an empty cache is compiling."""
    mesh, start = fd.UnitCubeMesh(3, 3, 3), time.perf_counter()
    crack = ff.AT1(Gc=0.01, length=0.7)
    material = ff.Material(ff.Isotropic(1, 0.2), crack, split=ff.Spectral(), density=1.0)
    supports = [ff.Displacement(1, x=0, y=0, z=0), ff.Displacement(2, x=lambda t: t)]
    scheme = getattr(ff, name)(ff.Problem(mesh, material, supports), dt=0.05)
    list(scheme.steps(0.15))
    return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measured = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if fd.COMM_WORLD.rank == 0:
        print("RESULT", json.dumps(measured), flush=True)
