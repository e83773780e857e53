"""A replay of a tape gives the warnings of a new run with the same values."""

import warnings

import firedrake as fd
import pytest
from bodies import bar_mesh, brittle, pulled, scalar, taped, torn_bar
from checkpoint_schedules import Revolve
from pyadjoint import get_working_tape, set_working_tape

import firefrac as ff


def told(action, *arguments):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ff.ResultWarning)
        action(*arguments)
    return [(entry.message.kind, entry.message.time, entry.message.place) for entry in found]


def scheme(mesh, length):
    material = brittle(ff.AT1(Gc=1e-3, length=length), "none", viscous=False)
    return ff.QuasiStatic(torn_bar(material, mesh), dt=0.5)


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_length_that_the_cells_cannot_resolve():
    mesh = bar_mesh()
    wide, narrow = [scalar(mesh, 0.15)], [scalar(mesh, 0.04)]

    def forward(length):
        return pulled(scheme(mesh, length), 7.0)

    functional, expected = taped(forward, wide), told(forward, *narrow)
    assert "coarse cells" in [kind for kind, *_ in expected]
    with set_working_tape(functional.tape):
        for _ in range(2):
            assert told(functional, narrow) == expected
        assert not told(functional.derivative) and not told(functional, [scalar(mesh, 0.15)])


def test_under_a_schedule_and_with_a_change_between_two_steps():
    """The change puts energy in, which is no imbalance."""
    mesh = bar_mesh()

    def forward(length):
        E, total = fd.Constant(1.0), 0.0
        material = brittle(ff.AT1(1e-3, length), "none", False, elasticity=ff.Isotropic(E, 0.25))
        stepper = ff.QuasiStatic(torn_bar(material, mesh), dt=0.7)
        for k in get_working_tape().timestepper(iter(range(10))):
            E.assign(1.0 + (k > 1))
            total += stepper.step().energy("fracture")
        return total

    functional = taped(forward, [scalar(mesh, 0.15)], Revolve(10, 2))
    with set_working_tape(functional.tape):
        assert not told(functional.derivative)
        assert [kind for kind, *_ in told(functional, [scalar(mesh, 0.04)])] == ["coarse cells"]
