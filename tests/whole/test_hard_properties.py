"""Every accepted step is a solution, on drawn bodies in which that is hard to tell.

`make test` takes the `QUICK` seeds, and `make validate` a wide range, as for `test_properties.py`.
"""

import os

import firedrake as fd
import numpy as np
import pytest
from bodies import make_all_large, peak, run
from draws import seeds
from hard_draws import draw_beam

import firefrac as ff
from firefrac.schemes import defaults

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning", "ignore:.*mesh cannot")

WIDE = os.environ.get("FIREFRAC_SEEDS")
#: The second breaks through on the large path, and the third moves a very stiff part far.
QUICK = [0, 29, 133]


def history_of(beam, options=None):
    def momentum(state):
        v, dx = state.velocity["xy".index(beam.axis)], fd.dx(state.problem.mesh, degree=2)
        return fd.assemble(v * dx(11) + fd.Constant(beam.contrast) * v * dx(12))

    inside = (0.6 * beam.span, 0.3, 0.5 / beam.rows)[: 3 if beam.cell == "tetra" else 2]
    probes = {
        "root": ff.Reaction(1, beam.axis),
        "motion": ff.PointValue("displacement", inside, beam.axis),
        "d": peak,
        "momentum": momentum,
    }
    probes |= {} if beam.by_force else {"end": ff.Reaction(2, beam.axis)}
    scheme = getattr(ff, beam.scheme)(beam.problem(), beam.dt, options=options)
    return run(scheme, beam.steps * beam.dt, **probes)


def assert_balanced(beam, history):
    """The reactions balance the loads and the inertia. A step that was cut has no single force."""
    if beam.scheme == "Explicit":  # which solves for no displacement
        return
    time, is_static = history["time"], beam.scheme == "QuasiStatic"
    if beam.by_force:
        area = 1 / beam.rows if beam.cell == "tetra" else 1
        felt = time[1:] - (0 if is_static else beam.dt / 2)
        end = area * beam.traction * np.array([float(beam.rise(t)) for t in felt])
    else:
        end = history["end"][1:]
    inertia = 0 if is_static else np.diff(history["momentum"]) / beam.dt
    left = (history["root"][1:] + end - inertia)[is_static | (history["cuts"][1:] == 0)]
    assert np.abs(left).max() < 1e-5 * np.abs(end).max()


def assert_same(beam, history, reference):
    """Up to a jump of the crack, whose path the least error may turn."""
    jumps = np.flatnonzero(reference["jump"] > 0) if beam.scheme == "QuasiStatic" else []
    rows = min([reference.rows, *jumps])
    assert len(jumps) or history.stopped == reference.stopped
    for name in ("root", "motion", "elastic", "fracture", "work", "d"):
        size = 1.0 if name == "d" else np.abs(reference[name]).max()
        assert history[name][:rows] == pytest.approx(reference[name][:rows], abs=1e-4 * size), name


@pytest.mark.slow_except("29", "133")
@pytest.mark.timeout(3000)
@pytest.mark.parametrize("seed", seeds(WIDE) if WIDE else QUICK)
def test_hard_properties(seed):
    print(beam := draw_beam(seed))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(defaults, "EXACT_LIMIT", np.inf)
        by_petsc = history_of(beam, ff.direct() | {"fast_paths": False})
        small = history_of(beam)
        make_all_large(patch)
        large = history_of(beam)
    assert by_petsc.rows > 2
    for history in (by_petsc, small, large):
        assert_balanced(beam, history)
        assert_same(beam, history, by_petsc)
        assert np.abs(history["imbalance"]).max() < 1e-5 * np.abs(history["work"]).max()
