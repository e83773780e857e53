"""Gradients through growing damage, unloading and ramped supports."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    IMPATIENT,
    NOTCH,
    SCHEMES,
    bar_mesh,
    brittle,
    pulled,
    ramp,
    scalar,
    scaled,
    scheme_for,
    taped,
    taylor_rate,
    torn_bar,
)
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleMemoryStorageSchedule,
    StorageType,
)
from pyadjoint import Control, annotate_tape, get_working_tape, set_working_tape

import firefrac as ff

KINDS = ["modulus", "length", "toughness field", "support", "body force", "initial damage",
         "density", "initial velocity field"]  # fmt: skip


def model(name, mark_steps=False):
    """The controls, in the order of KINDS, and the functional as a function of them."""
    mesh = bar_mesh()
    x, y = fd.SpatialCoordinate(mesh)
    toughness = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    points = mesh.coordinates.dat.data_ro
    toughness.dat.data[:] = 1e-3 * (1 + 0.1 * points[:, 0] * points[:, 1])
    velocity.dat.data[:, 1] = 0.02 * np.sin(np.pi * points[:, 0])
    E, length, pull, load, seed, density = (scalar(mesh, v) for v in (1, 0.15, 1, 5e-3, 0.2, 1))
    controls = [E, length, toughness, pull, load, seed, density, velocity]

    def forward(E, length, toughness, pull, load, seed, density, velocity):
        material = brittle(
            ff.AT1(Gc=toughness, length=length),
            viscous=name != "Explicit",
            elasticity=ff.Isotropic(E, 0.25),
            density=density,
        )
        problem = torn_bar(
            material,
            mesh,
            lambda t: pull * ramp(t),
            [NOTCH, ff.BodyForce(y=lambda t: load * t)],
            initial_damage=seed * ufl.exp(-20 * (x - 0.3) ** 2),
            initial_velocity=velocity,
        )
        scheme = scheme_for(name, problem)
        force, total, cracks = ff.Reaction(2, "x"), 0.0, []
        for state in scheme.steps(2.4):
            total += 100 * force(state) ** 2 + 10 * state.energy("kinetic")
            cracks.append(scheme.record()["fracture"])
            if mark_steps and annotate_tape() and state.time < 2.4:
                get_working_tape().end_timestep()
        assert cracks[-1] > 1.3 * cracks[0]
        energies = sum(map(state.energy, ("work", "numerical", "dissipated", "elastic")))
        return total + 100 * energies + fd.assemble(state.damage**2 * fd.dx)

    return controls, forward


def slope(functional, controls, direction):
    with set_working_tape(functional.tape):
        return sum(g._ad_dot(h) for g, h in zip(functional.derivative(), direction, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_each_kind_of_control(name):
    controls, forward = model(name)
    functional = taped(forward, controls)
    elsewhere = scaled(controls, 1.03)
    assert functional(elsewhere) == pytest.approx(forward(*elsewhere), rel=1e-10)
    assert functional.tlm(controls) == pytest.approx(
        slope(functional, elsewhere, controls), rel=1e-8
    )
    for k, kind in enumerate(KINDS[:6] if name == "QuasiStatic" else KINDS):
        assert taylor_rate(functional, controls, only=k) >= 1.9, kind


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_in_parallel():
    for name in SCHEMES:
        controls, forward = model(name)
        assert taylor_rate(taped(forward, controls), controls) >= 1.9, name


@pytest.mark.slow_except("<lambda>1")
@pytest.mark.parametrize(
    "schedule",
    [
        lambda: Revolve(24, 3),
        SingleMemoryStorageSchedule,
        lambda: MixedCheckpointSchedule(24, 3, storage=StorageType.RAM),
    ],
)
@pytest.mark.filterwarnings("ignore:Numba")
def test_checkpoint_schedules(schedule):
    controls, forward = model("Staggered", mark_steps=True)
    assert taylor_rate(taped(forward, controls, schedule()), controls) >= 1.9


def test_steps_that_are_cut():
    mesh = bar_mesh()
    controls, cuts = [scalar(mesh, 1.0)], []

    def forward(E):
        material = brittle(elasticity=ff.Isotropic(E, 0.25))
        problem = torn_bar(material, mesh, ramp)
        few = ff.Staggered(problem, dt=0.4, options=IMPATIENT)
        cuts.extend(few.counts["cuts"] for _ in few.steps(2.4))
        return 100 * few.state.energy("fracture")

    functional = taped(forward, controls)
    assert sum(cuts) > 0
    assert taylor_rate(functional, controls) >= 1.9


def test_derivatives_leave_the_users_fields_alone():
    mesh = bar_mesh()
    E = scalar(mesh, 1.0)
    # Built before the tape starts: the first taped step must link the initial state too.
    problem = torn_bar(
        brittle(elasticity=ff.Isotropic(E, 0.25)), mesh, lambda t: 0.02 + ramp(t), prestress=True
    )
    scheme = ff.Staggered(problem, dt=0.1)
    assert not annotate_tape()
    functional = taped(lambda E: pulled(scheme, 1.0), [E])
    before = scheme.state.displacement.dat.data_ro.copy(), scheme.record()
    assert taylor_rate(functional, [E]) >= 1.9
    assert (scheme.state.displacement.dat.data_ro == before[0]).all()
    assert (scheme.record(), float(E)) == (before[1], 1.0)
    fresh = torn_bar(
        brittle(elasticity=ff.Isotropic(1.1, 0.25)), mesh, lambda t: 0.02 + ramp(t), prestress=True
    )
    assert functional(scaled([E], 1.1)) == pytest.approx(
        pulled(ff.Staggered(fresh, dt=0.1), 1.0), rel=1e-10
    )


def test_a_state_in_mid_run_has_its_adjoint_after_a_sweep():
    mesh, states = bar_mesh(), []

    def forward(E, factor=1.0):
        problem = torn_bar(brittle(elasticity=ff.Isotropic(E, 0.25)), mesh, ramp)
        for state in ff.Staggered(problem, dt=0.1).steps(0.6):
            if state.step == 3 and annotate_tape():
                states.append(Control(state.velocity))
            elif state.step == 3:
                state.velocity.dat.data[inside] *= factor
        return state.energy("elastic")

    E, inside = scalar(mesh, 1.0), abs(mesh.coordinates.dat.data_ro[:, 0] - 0.5) < 0.49
    functional = taped(forward, [E])
    with set_working_tape(functional.tape):
        functional.derivative()
    adjoint, velocity = (f.dat.data_ro for f in (states[0].adj_value, states[0].tape_value()))
    difference = (forward(E, 1 + 1e-5) - forward(E, 1 - 1e-5)) / 2e-5
    assert (adjoint * velocity)[inside].sum() == pytest.approx(difference, rel=1e-4)
    assert abs(difference) > 1e-7


def test_a_constant_that_the_loop_changes_is_replayed():
    mesh = bar_mesh()
    controls = [scalar(mesh, 1.0)]

    def forward(E):
        load = fd.Constant(0.0)
        problem = torn_bar(
            brittle(elasticity=ff.Isotropic(E, 0.25)), mesh, 0, [ff.Traction(4, y=load)]
        )
        scheme = ff.Staggered(problem, dt=0.1)
        for k in range(8):
            load.assign(0.003 * k)
            scheme.step()
        return scheme.state.energy("work")

    elsewhere = scaled(controls, 1.1)
    assert taped(forward, controls)(elsewhere) == pytest.approx(forward(*elsewhere), rel=1e-10)
