"""A small plate with a slit that tears, for the tests of runs and checkpoints.

As a script it resumes that run in the folder it is given, and prints a line for each step.
"""

import os
import sys
import time
import xml.etree.ElementTree as ET

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

import firefrac as ff

DT, UNTIL, FRAMES = 0.125, 3.0, 8


def slit_mesh(comm=fd.COMM_WORLD, n=6, width=1.0):
    """A square with doubled nodes along the left half of y = 1/2."""
    points = [(width * i / n, j / n) for j in range(n + 1) for i in range(n + 1)]
    twins = {n // 2 * (n + 1) + i: len(points) + i for i in range(n // 2)}
    points += [points[node] for node in twins]
    cells = []
    for j in range(n):
        for i in range(n):
            a, b, c, d = (j * (n + 1) + i + k for k in (0, 1, n + 2, n + 1))
            if j == n // 2:
                a, b = twins.get(a, a), twins.get(b, b)
            cells += [(a, b, c), (a, c, d)]
    return fd.Mesh(plex_from_cell_list(2, cells, points, comm), comm=comm)


def top(x):
    return x[1] > 1 - 1e-9


def bottom(x):
    return x[1] < 1e-9


def tearing(mesh=None, Gc=0.02, scheme=ff.Staggered, dt=DT, split=..., **keywords):
    material = ff.Material(
        elasticity=ff.Isotropic(E=1.0, nu=0.25),
        crack=ff.AT2(Gc=Gc, length=0.5),
        split=split,
        density=0.5,
    )
    conditions = [
        ff.Displacement(bottom, x=0, y=0),
        ff.Displacement(top, x=0, y=lambda t: 0.08 * t**2),
    ]
    return scheme(ff.Problem(mesh or slit_mesh(), material, conditions, **keywords), dt=dt)


def run(scheme, folder, until=UNTIL, watch=lambda state: None, **options):
    """Run with the usual probes. `watch` sees the state after every step."""

    def watched(state):
        watch(state)
        return state.step

    probes = {
        "force": ff.Reaction(top, "y"),
        "mouth": ff.Opening((0, 0.49), (0, 0.51), "y"),
        "count": watched,
    }
    options = {"frames": FRAMES, "progress": False} | options
    return ff.run(scheme, until, output=folder, probes=probes, **options)


def assert_same_history(history, expected):
    names = ["time", "kinetic", "elastic", "fracture", "work", "force", "mouth", "count"]
    for name in names:
        scale = np.abs(expected[name]).max()
        np.testing.assert_allclose(history[name], expected[name], atol=1e-8 * scale, err_msg=name)
    assert np.abs(history["imbalance"]).max() <= 1e-10 * history["work"].max()


def assert_complete(folder, expected):
    """The folder holds the rows of the uninterrupted run, and each of its frames once."""
    results = ff.load_results(folder)
    assert_same_history(results.history, expected)
    np.testing.assert_allclose(results.times, np.linspace(0, UNTIL, FRAMES + 1))
    listed = {entry.get("file") for entry in ET.parse(folder / "fields.pvd").iter("DataSet")}
    pieces = {
        f"fields/{piece.get('Source')}"
        for name in listed
        if name.endswith(".pvtu")
        for piece in ET.parse(folder / name).iter("Piece")
    }
    assert {f"fields/{path.name}" for path in (folder / "fields").iterdir()} == listed | pieces
    for time_ in results.times:
        frame = results.frame(time_)
        assert len(frame.cells) == 72
        np.testing.assert_allclose(frame["displacement"][top(frame.points.T), 1], 0.08 * time_**2)


if __name__ == "__main__":

    def announce(state):
        if fd.COMM_WORLD.rank == 0:
            print("step", state.step, *processes, flush=True)
        if state.time > UNTIL - 2.5 * DT:
            time.sleep(60)  # so that the test's signal always finds the run unfinished

    processes = fd.COMM_WORLD.allgather(os.getpid())
    run(tearing(), sys.argv[1], watch=announce, resume=True, checkpoint_every=0)
