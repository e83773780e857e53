"""Adaptive runs beside those on fixed meshes. It is run as `measurements.py` is.

A time starts with the Problem, so it has all refinement and none of Gmsh's work.
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np
from measurements import resident_memory, timed
from scipy.spatial.distance import directed_hausdorff

import firefrac as ff
from firefrac.assembly.fields import read
from firefrac.schemes.scheme import Scheme

LENGTH = 0.015
NOTCH = (0.05, 0.025)
FAN = [(0.0485, 0.024), (0.0515, 0.024), (0.095, 0.1), (0.065, 0.1)]
IMPACT_END = 90e-6


def _run(make: Callable[[], Scheme], until: float, **probes: Callable) -> tuple[dict, np.ndarray]:
    """The figures of a run, and its broken nodes."""
    spent, remesh = [], Scheme._remesh
    Scheme._remesh = lambda *given: spent.append(timed(lambda: remesh(*given)))
    start = time.perf_counter()
    scheme = make()
    history = ff.run(scheme, until, probes=probes, progress=False)
    result = {"seconds": time.perf_counter() - start, "nodes": scheme.problem.grid.scalars.dim()}
    Scheme._remesh = remesh
    result |= {"remeshings": len(spent), "remeshing seconds": sum(spent)}
    if "remeshing" in history:
        result["remeshing"] = np.abs(np.diff(history["remeshing"])).sum() / history["fracture"][-1]
    if "force" in history:
        result["peak"] = history["force"].max()
    return result, scheme.problem.grid.vertices[read(scheme.state.damage) >= 0.9]


def _plate(load: str, mesh: object, adapt: ff.Adaptive | None) -> Scheme:
    """As in the demos of notched tension and shear."""
    elasticity, crack = ff.Isotropic(E=210e3, nu=0.3), ff.AT2(Gc=2.7, length=LENGTH)
    held = ff.Displacement("bottom", x=0, y=0)
    plain = {"adapt": adapt, "corrections": False}
    if load == "tension":
        grips = [held, ff.Displacement("top", x=0, y=lambda t: t)]
        problem = ff.Problem(mesh, ff.Material(elasticity, crack, None), grips, **plain)
        # The uniform mesh's default. A small mesh has a stricter one.
        return ff.QuasiStatic(problem, dt=lambda t: 5e-4 if t < 0.0049 else 2e-5, tolerance=1e-6)
    sides = ff.Displacement(["left", "right"], y=0)
    grips = [sides, held, ff.Displacement("top", x=lambda t: t, y=0)]
    problem = ff.Problem(mesh, ff.Material(elasticity, crack, ff.Spectral()), grips, **plain)

    def step(time: float) -> float:  # one of the demo's steps would add 2% to the force
        return 1e-3 if time < 0.0079 else 4e-5 if time < 0.00899 else 2e-4

    return ff.QuasiStatic(problem, dt=step, tolerance=1e-5)


def notched(load: str) -> dict:
    """From cells of 4ℓ to ℓ/4, and on cells of ℓ/4. `gap` is how far the cracks are apart, in ℓ."""
    h, (until, axis) = LENGTH / 4, {"tension": (0.0065, "y"), "shear": (0.015, "x")}[load]
    coarse, fine = (ff.specimens.notched_plate(1, 1, 0.5, size=size) for size in (4 * LENGTH, h))
    force = ff.Reaction("top", axis)
    _run(lambda: _plate(load, coarse, ff.Adaptive(LENGTH)), until, force=force)  # compiles
    ours, a = _run(lambda: _plate(load, coarse, ff.Adaptive(h)), until, force=force)
    theirs, b = _run(lambda: _plate(load, fine, None), until, force=force)
    gap = max(directed_hausdorff(a, b)[0], directed_hausdorff(b, a)[0]) / LENGTH
    return {"adaptive": ours, "uniform": theirs, "gap": gap}


def remeshings(count: int) -> dict:
    """The most resident memory in the first and the last third of many remeshings in place."""
    scheme = _plate("tension", ff.specimens.notched_plate(1, 1, 0.5, size=0.015), ff.Adaptive())
    memory = []
    for _ in range(count):
        scheme._remesh(scheme._step.lookout.survey())
        scheme._leftovers.add(scheme.record()["nodes"])
        scheme.step(1e-5)
        memory.append(resident_memory())
    return {"early": max(memory[: count // 3]), "late": max(memory[-count // 3 :])}


def _impact(mesh: object, adapt: ff.Adaptive | None, length: float = 2e-4) -> Scheme:
    crack = ff.AT1(Gc=22.13e3, length=length)
    steel = ff.Material(ff.Isotropic(E=190e9, nu=0.3), crack, ff.Spectral(), density=8000)
    conditions = [
        ff.Velocity("left_lower", x=[(0, 0), (1e-6, 16.5)]),
        ff.Displacement("bottom", y=0),
    ]
    return ff.Explicit(ff.Problem(mesh, steel, conditions, adapt=adapt, corrections=False))


def kalthoff(kind: str) -> dict:
    """As in the demo. The uniform mesh is timed over 100 cheap steps before the crack."""

    def plate(**sizes: object) -> object:
        return ff.specimens.notched_plate(0.1, 0.1, NOTCH[0], y=NOTCH[1], **sizes)

    _run(lambda: _impact(plate(size=8e-3), ff.Adaptive(), length=2e-3), 50e-6)  # compiles
    if kind == "uniform":
        scheme = _impact(plate(size=1e-4), None)
        timed(scheme.step, 5)
        seconds = timed(scheme.step, 100) / 100 * IMPACT_END / scheme.dt
        return {"seconds": seconds, "nodes": scheme.problem.grid.scalars.dim()}
    mesh = plate(size=1e-3, fine=1e-4, refine=[FAN]) if kind == "fan" else plate(size=1e-3)
    adapt = None if kind == "fan" else ff.Adaptive(1e-4)
    result, broken = _run(lambda: _impact(mesh, adapt), IMPACT_END)
    arms = broken[broken[:, 1] > NOTCH[1]] - NOTCH
    reach = np.linalg.norm(arms, axis=1)
    x, y = arms[reach > reach.max() - 1e-3].mean(axis=0)
    return result | {"angle": np.degrees(np.arctan2(y, x))}


if __name__ == "__main__":
    print("RESULT", json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))), flush=True)
