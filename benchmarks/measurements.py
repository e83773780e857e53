"""One measurement for each function. `python measurements.py NAME ARGUMENTS...` prints it as JSON.

Each runs in a process of its own, so that peak memory means something.
"""

import time

STARTED = time.perf_counter()

import json
import resource
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import baseline
import cases
import firedrake as fd
import numpy as np
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.petsc import PETSc
from pyadjoint import Tape, set_working_tape, stop_annotating
from pyop2.configuration import configuration

import firefrac as ff
from firefrac.assembly import blocks, jacobian
from firefrac.assembly.kernels import loop
from firefrac.program import nodal
from firefrac.solvers import inexact, newton, predictor

WORLD = fd.COMM_WORLD
STEP = cases.BRANCHING_STEP


def timed(action: Callable[[], object], times: int = 1) -> float:
    WORLD.barrier()
    start = time.perf_counter()
    for _ in range(times):
        action()
    WORLD.barrier()
    return time.perf_counter() - start


def peak_memory() -> float:
    """In GB, summed over the ranks."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9


def resident_memory() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e9


def faster(
    make: Callable[[dict], baseline.Body], scheme: ff.Explicit, times: list[float]
) -> tuple[str, baseline.Body]:
    """The baseline with the linear solver that does better from the scheme's states at `times`."""
    solvers = {"CG": baseline.CG, "CHOLMOD": baseline.CHOLESKY}
    trials, spent = {name: make(solvers[name]) for name in solvers}, dict.fromkeys(solvers, 0.0)
    for until in times:
        *_, state = scheme.steps(until)
        for name, trial in trials.items():
            trial.take_up(state)
            timed(trial.step, 2)  # compiles, and settles
            spent[name] += timed(trial.step, 3)
    name = "CHOLMOD" if spent["CHOLMOD"] < 0.85 * spent["CG"] else "CG"  # less would be noise
    return name, make(solvers[name])


def race(scheme: ff.Staggered, plain: baseline.Body, steps: int, solver: str) -> dict:
    """The two take turns, fifty steps at a time, so that a drifting machine slows both alike."""
    ours, theirs, imbalance = 0.0, 0.0, []

    def step() -> None:
        scheme.step()
        imbalance.append(abs(scheme.record()["imbalance"]))

    for done in range(0, steps, 50):
        ours += timed(step, min(50, steps - done))
        theirs += timed(plain.step, min(50, steps - done))
    row = scheme.record()
    return {
        "nodes": scheme.problem.grid.scalars.dim(),
        "steps": steps,
        "firefrac": ours,
        "baseline": theirs,
        "baseline solver": solver,
        "fracture difference": row["fracture"] / plain.fracture_energy() - 1,
        "imbalance": max(imbalance) / row["work"],
    }


def branching(name: str, crack: str) -> dict:
    mesh, dt = cases.branching_mesh(), STEP[name]
    problem = cases.plain(cases.branching(mesh, crack))
    pilot = ff.Explicit(problem)
    make = partial(getattr(baseline, name), mesh, crack, dt)
    solver, plain = faster(make, pilot, [8e-6, 40e-6])
    warm_up = getattr(ff, name)(problem, dt=dt)
    warm_up.state.displacement.assign(pilot.state.displacement)
    warm_up.step()  # compiles
    steps = round(cases.BRANCHING_END / dt)
    result = race(getattr(ff, name)(problem, dt=dt), plain, steps, solver)
    if abs(result["fracture difference"]) > 0.03:  # is it the quadrature?
        gauss = getattr(ff, name)(cases.plain(problem, quadrature=2), dt=dt)
        timed(gauss.step, steps)
        result["with Gauss"] = gauss.record()["fracture"] / plain.fracture_energy() - 1
    return result


def monolithic() -> dict:
    """Three stretches of AT1 branching, since the baseline would need half an hour for it all."""
    mesh, dt = cases.branching_mesh(), STEP["Monolithic"]
    problem = cases.plain(cases.branching(mesh, "AT1"))
    make = partial(baseline.Monolithic, mesh, "AT1", dt)
    solver, plain = faster(make, ff.Explicit(problem), [30e-6])
    scheme, parts = ff.Monolithic(problem, dt=dt), []
    for until in (20e-6, 40e-6, 60e-6):
        *_, state = scheme.steps(until)
        plain.take_up(state)
        parts.append(race(scheme, plain, 40, {"CG": "GMRES", "CHOLMOD": "UMFPACK"}[solver]))
    sums = {key: sum(part[key] for part in parts) for key in ("steps", "firefrac", "baseline")}
    return max(parts, key=lambda part: abs(part["fracture difference"])) | sums


def tension() -> dict:
    mesh = cases.tension_mesh()
    problem = cases.plain(cases.tension(mesh))
    pilot = ff.QuasiStatic(problem, dt=1e-3)
    solver, plain = faster(partial(baseline.QuasiStatic, mesh, baseline.CHOLESKY), pilot, [4e-3])
    scheme = ff.QuasiStatic(problem, dt=cases.TENSION_STEP)
    return race(scheme, plain, cases.TENSION_STEPS, f"CHOLMOD, {solver}")


def heat(conductivity: float, feedback: bool) -> dict:
    """Staggered branching with heat and without, which take turns of fifty steps."""
    plain, dt = cases.branching(cases.branching_mesh(), "AT1"), STEP["Staggered"]
    problems = {"plain": plain, "heated": cases.heated(plain, conductivity, feedback)}
    for problem in problems.values():
        list(ff.Staggered(problem, dt).steps(12e-6))  # compiles
    schemes = {name: ff.Staggered(problem, dt) for name, problem in problems.items()}
    turns, seconds = round(cases.BRANCHING_END / dt / 50), dict.fromkeys(schemes, 0.0)
    for _ in range(turns):
        for name, scheme in schemes.items():
            seconds[name] += timed(scheme.step, 50) / (50 * turns)
    without, row = (scheme.record() for scheme in schemes.values())
    total = sum(row[name] for name in ("kinetic", "elastic", "fracture", "heat_gained"))
    return seconds | {
        "fracture difference": row["fracture"] / without["fracture"] - 1,
        "lost": abs(total - row["heat_supplied"] - row["work"]) / row["work"],
    }


def block(name: str, dimension: int, cells: int, steps: int) -> dict:
    """Time per step and memory of a body of any size, and its messages."""
    mesh, meshed = cases.block_mesh(cells, dimension), peak_memory()
    problem, dt = cases.block(cells, dimension, mesh)
    scheme = getattr(ff, name)(problem, dt=dt)
    timed(scheme.step, 2)
    before = scheme.record()["fracture"]
    seconds = [timed(scheme.step) for _ in range(steps)]
    return {
        "nodes": problem.grid.scalars.dim(),
        "unknowns": problem.grid.displacements.dim(),
        "step": float(np.median(seconds)),
        "memory": peak_memory(),
        "mesh": meshed,
        "cracking": scheme.record()["fracture"] > before,
    }


def bandwidth() -> dict:
    """GB/s that all ranks together read from memory, which bounds the steps of a large body."""
    values = np.ones(30_000_000)
    seconds = np.median([timed(partial(np.dot, values, values)) for _ in range(100)])
    return {"rate": WORLD.size * values.nbytes / seconds / 1e9}


def messages(name: str) -> dict:
    """Messages to the neighbour in a step, on two ranks, by PETSc's count."""
    problem, dt = cases.block(200, 2)
    scheme = getattr(ff, name)(problem, dt=dt)
    timed(scheme.step, 10)
    PETSc.Log.begin()
    with (event := PETSc.Log.Event("steps")):
        timed(scheme.step, 20)
    return {"exchanges": event.getPerfInfo()["numMessages"] / 20}


def profile(name: str) -> dict:
    """Shares of a step of AT1 branching while the crack runs, and the cell loops' data rate."""
    scheme = getattr(ff, name)(cases.branching(cases.branching_mesh(), "AT1"), dt=STEP[name])
    timed(scheme.step, round(25e-6 / STEP[name]))
    spent: dict[str, float] = {}
    stack, whole = [0.0], np.zeros(2)  # the bytes and the seconds of the loops over all cells

    def watch(owner: type, method: str, label: str) -> None:
        inner = getattr(owner, method)

        def outer(self: object, *arguments: object, **keywords: object) -> object:
            stack.append(0.0)
            start = time.perf_counter()
            result = inner(self, *arguments, **keywords)
            elapsed = time.perf_counter() - start
            spent[label] = spent.get(label, 0.0) + elapsed - stack.pop()
            stack[-1] += elapsed
            if isinstance(self, loop.CellLoop) and all(only is None for only in arguments):
                whole[:] += sum(array.nbytes for array in self._arguments), elapsed
            return result

        setattr(owner, method, outer)

    watch(loop.CellLoop, "__call__", "cell loops")
    watch(jacobian.Jacobian, "assemble", "matrix insertion")
    watch(blocks.Blocks, "update", "matrix insertion")
    watch(newton.Newton, "solve", "Newton and Krylov")
    watch(inexact.Inexact, "propose", "Newton and Krylov")
    watch(predictor.Predictor, "predict", "damage predictor")
    watch(nodal.Nodal, "forward", "nodal updates")
    total = timed(scheme.step, 100)
    shares = {label: seconds / total for label, seconds in spent.items()}
    source, target = np.ones(50_000_000), np.ones(50_000_000)
    copy = min(timed(lambda: np.copyto(target, source)) for _ in range(3))
    return {
        "shares": shares | {"copies and Python": 1 - sum(shares.values())},
        "loop rate": whole[0] / whole[1] / 1e9,
        "copy rate": 2 * source.nbytes / copy / 1e9,
    }


def checks(name: str) -> dict:
    """The share of a whole run that goes to the checks behind `ResultWarning`."""
    if name == "QuasiStatic":
        problem, dt = cases.tension(cases.tension_mesh()), cases.TENSION_STEP
        steps = cases.TENSION_STEPS
    else:
        problem, dt = cases.branching(cases.branching_mesh(), "AT1"), STEP[name]
        steps = round(cases.BRANCHING_END / dt)
    scheme, spent = getattr(ff, name)(problem, dt=dt), []
    scheme.step()
    inspect = scheme.inspector.after_step
    scheme.inspector.after_step = lambda *given: spent.append(timed(partial(inspect, *given)))
    seconds = timed(lambda: list(scheme.steps(steps * dt)))
    return {"share": sum(spent) / seconds}


def _cracking(name: str, mesh: fd.MeshGeometry) -> tuple[ff.Staggered, fd.Function]:
    """The branching case after its first step, and its Gc."""
    Gc = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=cases.GLASS["Gc"])
    scheme = getattr(ff, name)(cases.branching(mesh, "AT1", Gc=Gc), dt=STEP[name])
    scheme.step()
    return scheme, Gc


def adjoint(name: str, steps: int) -> dict:
    """A taped and a plain run take turns of 200 steps; then sweeps and plain runs take turns."""
    mesh, taping, forward = cases.branching_mesh(), 0.0, 0.0
    timed(_cracking(name, mesh)[0].step, steps // 2)  # compiles
    plain, _ = _cracking(name, mesh)
    with set_working_tape(Tape()):
        continue_annotation()
        scheme, Gc = _cracking(name, mesh)
        for done in range(1, steps, 200):
            taping += timed(scheme.step, count := min(200, steps - done))
            with stop_annotating():
                forward += timed(plain.step, count)
        functional = ReducedFunctional(scheme.state.energy("fracture"), Control(Gc))
        pause_annotation()
        functional.derivative()  # compiles
        turns = [
            (timed(functional.derivative), timed(_cracking(name, mesh)[0].step, steps - 1))
            for _ in range(3)
        ]
    sweeps, runs = np.sum(turns, axis=0)
    return {"steps": steps, "taping": taping / forward, "reverse": sweeps / runs}


def scheduled(steps: int, snapshots: int) -> dict:
    """Peak memory of a forward run, and of a gradient under a schedule."""
    mesh = cases.branching_mesh()
    timed(_cracking("Explicit", mesh)[0].step, steps - 1)
    forward = peak_memory()
    with set_working_tape(Tape()) as tape:
        tape.enable_checkpointing(Revolve(steps, snapshots))
        continue_annotation()
        scheme, Gc = _cracking("Explicit", mesh)
        for _ in range(steps - 1):
            tape.end_timestep()
            scheme.step()
        J = scheme.state.energy("fracture")
        pause_annotation()
        slope = float(ReducedFunctional(J, Control(Gc)).derivative().dat.data_ro[0])
    return {"forward": forward, "gradient": peak_memory(), "slope": slope}


def endurance(name: str, steps: int) -> dict:
    """Resident memory after a tenth of a long run, and at its end."""
    problem, dt = cases.block(30, 2)
    scheme = getattr(ff, name)(problem, dt=dt)
    timed(scheme.step, steps // 10)
    early = resident_memory()
    timed(scheme.step, steps - steps // 10)
    return {"early": early, "late": resident_memory()}


def start(name: str, Gc: float) -> dict:
    """Seconds from the first import to the end of the first step, and the kernels compiled."""
    cache = Path(configuration["cache_dir"])
    before = set(cache.rglob("*.so"))
    imported = time.perf_counter()
    mesh = cases.branching_mesh()
    meshed = time.perf_counter()
    problem = cases.branching(mesh, "AT1", Gc=Gc, E=1e10 * Gc)
    getattr(ff, name)(problem, dt=1e-8).step()
    end = time.perf_counter()
    return {
        "seconds": end - STARTED,
        "imports": imported - STARTED,
        "mesh": meshed - imported,
        "compiled": len(set(cache.rglob("*.so")) - before),
    }


def table(block: int) -> dict:
    """Seconds and MB for 30 MB of rows, with a heading for each `block`, and loadtxt's without."""
    values = 100 * np.random.default_rng(0).normal(size=(10**6, 3))
    rows = [f"{k / 100:.5f},{u:.5f},{force:.5f}\n" for k, (_, u, force) in enumerate(values)]
    blocks = ("".join(rows[start : start + block]) for start in range(0, len(rows), block))
    with TemporaryDirectory() as folder:
        plain, headed = Path(folder, "plain.csv"), Path(folder, "headed.csv")
        plain.write_text("".join(rows))
        headed.write_text("".join(f"\nAcquisition\nTime,u,F\ns,mm,N\n{text}" for text in blocks))
        del rows
        readers = {
            "firefrac": partial(ff.read_curve, headed),
            "loadtxt": partial(np.loadtxt, plain, delimiter=","),
        }
        # They take turns, since the machine's speed drifts.
        turns = [[timed(read) for read in readers.values()] for _ in range(15)]
        result = {}
        for (name, read), seconds in zip(readers.items(), np.median(turns, axis=0), strict=True):
            tracemalloc.start()
            read()
            result[name] = seconds, tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
    return result


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print("RESULT", json.dumps(result), flush=True)
