"""A true collapse is found soon and leaves the mesh alone, and a crack that arrests is none."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import NOTCH, bar_mesh, brittle, run, scalar, taped, taylor_rate
from pyadjoint import set_working_tape

import firefrac as ff
from firefrac.adaptation import problems
from firefrac.solvers.system import System

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")

#: The notched bar's crack starts at a traction of about 0.013.
PULL = ff.Traction(2, x=lambda t: 0.007 * t)


def loaded(Gc=2.7e-4, mesh=None, split="none", adapt=True):
    """`Gc` may be a function of x and y. The plain model has equal cells on both meshes."""
    mesh = mesh or (fd.RectangleMesh(6, 3, 1, 0.5) if adapt else fd.RectangleMesh(48, 24, 1, 0.5))
    Gc = Gc(*fd.SpatialCoordinate(mesh)) if type(Gc) is type(loaded) else Gc
    material = brittle(ff.AT1(Gc, 1 / 24), split, viscous=False)
    conditions = [ff.Displacement(1, x=0, y=0), PULL, NOTCH]
    adapt = ff.Adaptive() if adapt else None
    return ff.Problem(mesh, material, conditions, adapt=adapt, corrections=False)


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or function(*given))
    return calls


def test_a_collapse_refines_nothing(monkeypatch):
    scheme = ff.QuasiStatic(loaded(), dt=1.0)
    nodes = run(scheme, 1.0)["nodes"][-1]
    remeshings = counted(monkeypatch, problems, "refined_for")
    assert run(scheme, 3.0).stopped == "collapse" and not remeshings
    assert scheme.state.damage.function_space().dim() == nodes


def test_under_a_split_it_takes_no_more_iterations_than_a_few_steps(monkeypatch):
    """Newton's method goes in circles on a body that is all but broken."""
    scheme = ff.QuasiStatic(loaded(split="Spectral", adapt=False), dt=1.6)
    residuals = counted(monkeypatch, System, "forces")
    scheme.step()
    ordinary = len(residuals)
    with pytest.raises(ff.ConvergenceError, match="collapses"):
        scheme.step(0.4)
    assert len(residuals) < 10 * ordinary


@pytest.mark.slow
def test_automatic_steps_find_the_load_of_a_fine_mesh():
    ends = [run(ff.QuasiStatic(loaded(adapt=adapt), accuracy=0.02), 3.0) for adapt in (True, False)]
    assert [history.stopped for history in ends] == ["collapse"] * 2
    assert ends[0]["time"][-1] == pytest.approx(ends[1]["time"][-1], rel=0.05)
    assert ends[0]["nodes"][-1] < 49 * 25 / 2


def beyond(x, y):
    return ufl.conditional(y > 0.25, 0.1, 2.7e-4)


def bridged(x, y):
    """A weak seam, with a bridge between two rows of the coarse cells' nodes."""
    is_weak = ufl.And(abs(x - 0.54) < 0.25, abs(y - 0.396) > 0.019)
    return ufl.conditional(is_weak, 2.7e-4, 10.0)


@pytest.mark.slow_except("beyond-none")
@pytest.mark.parametrize(
    ("Gc", "split"), [(beyond, "none"), (beyond, "Spectral"), (bridged, "none")]
)
def test_a_crack_that_jumps_and_arrests_is_refined_and_found(Gc, split):
    adaptive, fine = (
        run(ff.QuasiStatic(loaded(Gc, split=split, adapt=adapt), dt=1.0, tolerance=1e-5), 2.0)
        for adapt in (True, False)
    )
    assert adaptive.stopped is None and fine.stopped is None
    assert fine["fracture"][-1] > 1.5 * fine["fracture"][-2]
    assert adaptive["elastic"][-1] == pytest.approx(fine["elastic"][-1], rel=0.15)
    assert "coarse cells" not in [warning.kind for warning in adaptive.warnings]


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_collapse_takes_its_remeshings_back_and_the_run_can_go_on(shared_tmp_path, monkeypatch):
    """The first mesh does not resolve the slightly tougher half, so the step refines at first."""

    def scheme():
        return ff.QuasiStatic(loaded(lambda x, y: ufl.conditional(y > 0.3, 4e-4, 2.7e-4)), dt=2.0)

    broken, whole = scheme(), scheme()
    first = broken.step(1.0).damage
    remeshings = counted(monkeypatch, problems, "refined_for")
    history = ff.run(broken, 3.0, output=shared_tmp_path, frames=1, progress=False)
    assert history.stopped == "collapse" and remeshings
    assert broken.state.damage is first and np.isfinite(first.dat.data_ro).all()
    whole.step(1.0)
    assert broken.step(0.1).energy("elastic") == pytest.approx(whole.step(0.1).energy("elastic"))
    resumed = scheme()
    history = ff.run(resumed, 1.1, output=shared_tmp_path, resume=True, progress=False)
    assert history["elastic"][-1] == pytest.approx(whole.state.energy("elastic"))


def test_gradients_hold_after_a_collapse_that_was_taken_back():
    mesh = fd.RectangleMesh(6, 3, 1, 0.5)

    def forward(Gc):
        problem = loaded(lambda x, y: Gc * ufl.conditional(y > 0.3, 1.5, 1), mesh)
        scheme = ff.QuasiStatic(problem, dt=1.0)
        scheme.step()
        with pytest.raises(ff.ConvergenceError, match="collapses"):
            scheme.step(2.0)
        return scheme.step(0.6).energy("elastic")

    controls = [scalar(mesh, 2.7e-4)]
    functional = taped(forward, controls)
    with set_working_tape(functional.tape):
        assert taylor_rate(functional, controls) >= 1.9


def flowing(flow, **parts):
    """A bar in uniaxial stress. Its traction is the time."""
    material = ff.Material(ff.Isotropic(1000.0, 0.3), plasticity=flow, **parts)
    pulled = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Traction(2, x=lambda t: t)]
    return ff.Problem(bar_mesh(), material, pulled, plane="stress")


@pytest.mark.parallel([1, 2])
def test_a_load_above_the_limit_takes_few_residuals(monkeypatch):
    limit = 0.5 * 1.5**0.5
    scheme = ff.QuasiStatic(flowing(ff.Plasticity(deviatoric_yield=0.5)), dt=0.999 * limit)
    scheme.step()
    residuals = counted(monkeypatch, System, "forces")
    for overload in (1.001, 1.5):
        residuals.clear()
        with pytest.raises(ff.ConvergenceError, match="above its limit load"):
            scheme.step((overload - 0.999) * limit)
        assert 0 < len(residuals) < 100


def test_a_table_bears_its_last_stress_and_a_slight_hardening_bears_any():
    scheme = ff.QuasiStatic(flowing(ff.IsotropicHardening(([0, 0.1, 0.5], [1, 1, 1.2]))), dt=0.17)
    history = run(scheme, 2.0)
    assert history.stopped == "collapse" and history["time"][-1] == pytest.approx(1.19)
    scheme = ff.QuasiStatic(flowing(ff.IsotropicHardening(lambda p: 1 + 0.1 * p)), dt=0.6)
    assert run(scheme, 1.2).stopped is None
    assert ff.PointValue("displacement", (1, 0), "x")(scheme.state) == pytest.approx(2, rel=1e-3)


def test_a_yield_stress_that_follows_the_state_gets_its_shorter_steps():
    """It rises with the time, but lags by a step, so that only a whole step is above the limit."""
    age = ff.HistoryVariable("age", lambda old, new, dt: old.age + dt)
    flow = ff.Plasticity(deviatoric_yield=lambda at: 0.5 + 2 * at.age)
    history = run(ff.QuasiStatic(flowing(flow, variables=[age]), dt=1.0), 1.0)
    assert history.stopped is None and history["cuts"][-1] == 1
