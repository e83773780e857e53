"""Race two versions of a case, or of firefrac.

Each runs in a process of its own, and they take turns of a fraction of a second, so that a drifting
machine slows both alike. As a script, this is one of the two processes.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

#: The name of a time, and the work that counts towards it. Work without a name is not timed.
Turns = Iterator[tuple[str, Callable[[], object]]]


def in_turns(*two: tuple[list[str], dict], paths: tuple = (ROOT, ROOT)) -> dict[str, list[float]]:
    """For each time that a case names, the seconds of two commands, each with its firefrac."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    seconds: dict[str, list[float]] = {}
    with ExitStack() as stack:
        rivals = [
            stack.enter_context(
                subprocess.Popen(command, env=environment | {"PYTHONPATH": str(path)}, **pipes)
            )
            for (command, environment), path in zip(two, paths, strict=True)
        ]
        order, name = [0, 1], ""
        while name is not None:
            order.reverse()
            for k in order:
                print(file=rivals[k].stdin, flush=True)
                line = next((line for line in rivals[k].stdout if line.startswith("TURN")), None)
                if line is None:
                    raise subprocess.CalledProcessError(rivals[k].wait(), rivals[k].args)
                name, spent = json.loads(line[4:])
                if name:
                    seconds.setdefault(name, [0.0, 0.0])[k] += spent
    return seconds


def _steps(scheme: object, count: int, each: int, name: str = "steps") -> Turns:
    for done in range(0, count, each):
        yield name, lambda done=done: [scheme.step() for _ in range(min(each, count - done))]


def branching(name: str, crack: str) -> Turns:
    problem, dt = cases.branching(cases.branching_mesh(), crack), cases.BRANCHING_STEP[name]
    yield from _steps(getattr(ff, name)(problem, dt=dt), 300, 300, "")  # compiles
    yield from _steps(getattr(ff, name)(problem, dt=dt), round(cases.BRANCHING_END / dt), 20)


def tension(runs: int = 5, has_split: bool = True) -> Turns:
    problem = cases.tension(cases.tension_mesh(), **{} if has_split else {"split": None})
    yield from _steps(ff.QuasiStatic(problem, dt=1e-3), 10, 10, "")
    for _ in range(runs):  # one step is most of a run, so a single run is at the mercy of the drift
        yield from _steps(ff.QuasiStatic(problem, dt=cases.TENSION_STEP), cases.TENSION_STEPS, 1)


def block(name: str, dimension: int, cells: int, steps: int) -> Turns:
    problem, dt = cases.block(cells, dimension)
    scheme = getattr(ff, name)(problem, dt=dt)
    yield from _steps(scheme, 10, 10, "")
    yield from _steps(scheme, steps, max(steps // 100, 1))


def start(name: str) -> Turns:
    mesh = cases.branching_mesh()
    for label in ["", *["start"] * 10]:
        yield label, lambda: getattr(ff, name)(cases.branching(mesh, "AT1"), dt=1e-8).step()


def adjoint(name: str, steps: int) -> Turns:
    mesh = cases.branching_mesh()
    Gc = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=cases.GLASS["Gc"])
    taping.continue_annotation()
    scheme = getattr(ff, name)(cases.branching(mesh, "AT1", Gc=Gc), dt=cases.BRANCHING_STEP[name])
    yield from _steps(scheme, 100, 100, "")
    yield from _steps(scheme, steps - 100, 20, "taped steps")
    functional = taping.ReducedFunctional(scheme.state.energy("fracture"), taping.Control(Gc))
    taping.pause_annotation()
    for label in ["", *["reverse sweep"] * 8]:  # a sweep cannot be divided into short turns
        yield label, functional.derivative


def stretch(name: str, crack: str, steps: int) -> Turns:
    """Branching from the time at which the crack runs, with the state of an explicit run."""
    problem, dt = cases.branching(cases.branching_mesh(), crack), cases.BRANCHING_STEP[name]
    *_, state = ff.Explicit(problem).steps(30e-6)
    scheme = getattr(ff, name)(problem, dt=dt)
    for field in ("displacement", "velocity", "damage"):
        getattr(scheme.state, field).assign(getattr(state, field))
    yield from _steps(scheme, 5, 5, "")
    yield from _steps(scheme, steps, max(steps // 20, 1))


def beam(steps: int) -> Turns:
    problem, _ = cases.slanted_beam()
    yield from _steps(ff.QuasiStatic(problem, dt=0.06), 2, 2, "")
    yield from _steps(ff.QuasiStatic(problem, dt=0.03), steps, 1)


def without(path: str, case: str, *arguments: object) -> Turns:
    """A case with one of the solvers' fast paths turned off."""
    from firefrac.schemes import defaults
    from firefrac.solvers import band, newton, predictor, solve

    owner, name, stand_in = {
        "zone": (solve, "zone_for", lambda *_: None),
        "predictor": (predictor.Predictor, "predict", lambda p, *_: (p._arrays["x"].copy(), 0)),
        "inexact": (solve, "inexact_for", lambda *_: None),
        "descent": (defaults, "alternating", lambda problem, _, solvers, __: solvers),
        "factor": (newton, "cholesky_for", lambda _: None),
        "band": (band.Band, "follow", lambda _: None),
        "alternation": (defaults, "alternates_first", lambda *_: False),
    }[path]
    setattr(owner, name, stand_in)
    return globals()[case](*arguments)


def plainly(case: str, *arguments: object) -> Turns:
    """A case of branching or tension with the plain model."""
    for name in ("branching", "tension"):
        make = getattr(cases, name)
        setattr(cases, name, lambda *a, make=make, **k: cases.plain(make(*a, **k)))
    return globals()[case](*arguments)


def _serve(turns: Turns) -> None:
    """Do a turn for each line of input. Between turns, no rank uses the processor."""
    world = fd.COMM_WORLD
    if world.size == 1 and hasattr(os, "sched_setaffinity"):  # cores differ in speed, too
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    while True:
        if world.rank == 0 and not sys.stdin.readline():
            return world.Abort(1)
        waiting = world.Ibarrier()
        while not waiting.Test():
            time.sleep(1e-3)
        name, work = next(turns, (None, list))
        world.barrier()
        begun = time.perf_counter()
        work()
        world.barrier()
        if world.rank == 0:
            print("TURN", json.dumps([name, time.perf_counter() - begun]), flush=True)
        if name is None:
            return


if __name__ == "__main__":
    import cases
    import firedrake as fd
    import firedrake.adjoint as taping

    import firefrac as ff

    warnings.simplefilter("ignore")
    assert Path(ff.__file__).parents[1] == Path(os.environ["PYTHONPATH"].split(os.pathsep)[0])
    _serve(globals()[sys.argv[1]](*json.loads(sys.argv[2])))
