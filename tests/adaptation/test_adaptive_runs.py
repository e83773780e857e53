"""Runs on a mesh that follows the crack, against the same runs on a uniform fine one."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from bodies import (
    NOTCH,
    SCHEMES,
    SOLID,
    adaptive_bar,
    brittle,
    imbalance,
    run,
    scalar,
    torn_bar,
)

import firefrac as ff
from firefrac.assembly.nodes import on_cells

FORCE, H = ff.Reaction(2, "x"), 1 / 48


def stepper(name, problem):
    return ff.Explicit(problem) if name == "Explicit" else getattr(ff, name)(problem, dt=0.04)


def assert_resolved(state, size=H):
    damaged = on_cells(state.damage).max(axis=1) > 0.15
    assert state.problem.grid.extremes(state.problem.grid.sizes[damaged])[1] <= size * (1 + 1e-6)


def remeshings(history):
    return np.count_nonzero(np.diff(history["nodes"]))


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", SCHEMES)
def test_every_scheme_agrees_with_the_uniform_mesh_and_closes_its_ledger(name):
    def pull(t):  # a sudden start would send a wave that the first mesh cannot hold
        return 0.012 * t**2

    scheme = stepper(name, adaptive_bar(pull=pull, size=H))
    state, history = scheme.state, run(scheme, 2.4, force=FORCE, length=ff.CrackLength())
    fine = adaptive_bar(fd.RectangleMesh(48, 24, 1, 0.5), adapt=None, pull=pull)
    uniform = run(stepper(name, fine), 2.4, force=FORCE, length=ff.CrackLength())

    assert state is scheme.state and state.problem is scheme.problem
    assert_resolved(state)
    assert remeshings(history) and history["nodes"][0] < 0.3 * 49 * 25
    assert history["work"].max() == pytest.approx(uniform["work"].max(), rel=0.05)
    assert history["length"][-1] == pytest.approx(uniform["length"][-1], rel=0.1)
    assert imbalance(history) < 1e-8 and history["remeshing"][-1] != 0
    assert abs(history["remeshing"]).max() < 0.01 * history["fracture"][-1]
    held = sum(history[k] for k in ("kinetic", "elastic", "fracture", "numerical", "remeshing"))
    assert held - held[0] == pytest.approx(history["work"], abs=1e-8 * held.max())


def test_a_first_mesh_that_is_too_coarse_for_the_waves_is_warned_of():
    with pytest.warns(ff.ResultWarning, match="Remeshing has changed the energy by"):
        run(ff.Explicit(adaptive_bar(fd.RectangleMesh(3, 2, 1, 0.5), pull=lambda t: 0.06 * t)), 1.0)


def test_damage_never_falls_at_any_point_and_a_jump_ends_in_fine_cells():
    scheme, seen, growths = stepper("QuasiStatic", adaptive_bar()), {}, []
    for state in scheme.steps(2.0):
        now = dict(
            zip(map(tuple, state.problem.grid.vertices), state.damage.dat.data_ro, strict=True)
        )
        assert all(now[point] >= value for point, value in seen.items())
        assert min(now.values()) >= 0 and max(now.values()) == 1
        assert_resolved(state)
        growths.append((len(now) - len(seen), state.energy("fracture")))
        seen = now
    added, energies = np.transpose(growths)
    jump = np.diff(energies).argmax() + 1
    assert added[jump] > 0 and energies[jump] > 1.5 * energies[jump - 1]


def test_a_bar_without_a_notch_breaks_at_its_strength():
    """No damage may start in a coarse cell, however long the step."""
    problem = adaptive_bar(extra=[], parts={"elasticity": ff.Isotropic(1.0, 0.0)})
    scheme, strength = ff.QuasiStatic(problem, dt=1.0), np.sqrt(3 * 2.7e-4 * 24 / 8)
    scheme.step(0.3 * strength / 0.03)
    assert scheme.record()["nodes"] == 28
    state = scheme.step(0.69 * strength / 0.03)
    assert FORCE(state) == pytest.approx(0.99 * strength * 0.5, rel=1e-6)
    assert state.problem.grid.sizes.max() <= H * (1 + 1e-6) and not state.damage.dat.data_ro.any()


def test_a_beam_is_refined_until_it_bends_as_it_should_but_not_while_it_is_unloaded():
    """Pure bending of a beam with ν = 0 takes the moment EIκ, and stores EIκ²L/2."""
    mesh = fd.RectangleMesh(6, 3, 1, 0.5)
    y = fd.SpatialCoordinate(mesh)[1] - 0.25
    ends = [
        ff.Displacement(1, x=lambda t: t, y=0),
        ff.Displacement(2, x=lambda t: t + 0.01 * y * fd.max_value(t - 1, 0)),
    ]
    material = brittle(ff.AT1(2.7e-4, 0.01), viscous=False, elasticity=ff.Isotropic(1.0, 0.0))
    history = run(ff.QuasiStatic(ff.Problem(mesh, material, ends, adapt=ff.Adaptive()), 1.0), 2.0)
    coarse = run(ff.QuasiStatic(ff.Problem(mesh, brittle(None, None, False), ends), 1.0), 2.0)
    exact = 0.5**3 / 12 * 0.01**2 / 2
    assert history["nodes"][1] == 28 and history["nodes"][2] < 0.5 * 200 * 100
    assert history["elastic"][-1] == pytest.approx(exact, rel=0.003)
    assert coarse["elastic"][-1] > 1.1 * exact


@pytest.mark.slow
def test_one_long_step_on_a_stiff_first_mesh_does_not_break_a_beam_too_early():
    mesh = fd.RectangleMesh(24, 3, 4, 0.5)
    y = fd.SpatialCoordinate(mesh)[1] - 0.25
    ends = [ff.Displacement(1, x=0, y=0), ff.Displacement(2, x=lambda t: -t * y)]
    notch = ff.Precrack((2.04, 0), (2.04, 0.12))
    material = brittle(ff.AT1(2.7e-4, 1 / 24), None, False)
    problem = ff.Problem(mesh, material, [*ends, notch], adapt=ff.Adaptive())
    slow = run(ff.QuasiStatic(problem, dt=lambda t: 0.1 if t < 0.39 else 0.01), 0.46)
    last = np.diff(slow["fracture"]).argmax()
    assert slow["fracture"][last + 1] > 1.5 * slow["fracture"][last]
    state = ff.QuasiStatic(problem, dt=0.98 * slow["time"][last]).step()
    assert state.energy("fracture") < slow["fracture"][last]


def test_expressions_and_functions_of_the_first_mesh_are_carried_and_followed():
    mesh = fd.RectangleMesh(6, 3, 1, 0.5)
    x, y = fd.SpatialCoordinate(mesh)
    E = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 3))
    reach = scalar(mesh, 0.03)
    material = brittle(
        ff.AT1(lambda at: 2.7e-4 * (1 + x), 1 / 24), viscous=False, elasticity=ff.Isotropic(E, 0.0)
    )
    problem = torn_bar(
        material,
        mesh,
        lambda t: reach * x * t,
        [],
        thickness=2 * x + 1 - x - x,
        adapt=ff.Adaptive(),
    )
    scheme = ff.QuasiStatic(problem, dt=0.5)
    stored = fd.inner(scheme.state.stress, fd.grad(scheme.state.displacement)) / 2 * problem.dx
    early = scheme.state.displacement
    history = run(scheme, 1.0, force=FORCE, stored=lambda s: fd.assemble(s.carry(stored)))
    assert remeshings(history) and np.isnan(early.dat.data_ro).all()
    assert history["force"] == pytest.approx(0.5 * 1.5 * 0.03 * history["time"])  # two springs
    assert history["stored"] == pytest.approx(history["elastic"])
    E.assign(E / 2)
    reach.assign(0.01)
    assert FORCE(scheme.step()) == pytest.approx(0.5 * 0.75 * 0.01 * 1.5)
    assert problem.mesh is mesh and fd.assemble(scheme.state.carry(y * fd.dx)) == pytest.approx(
        1 / 8
    )


@pytest.mark.slow
def test_the_model_stays_when_the_variables_of_its_functions_move_on():
    def lowest(x):
        return x[1] < edge

    schemes, table = [], np.array([[0.0, 0.0], [1.0, 0.0]])
    for rate, edge in ((0.03, 1e-9), (0.01, 0.2)):  # noqa: B007
        floor = ff.Displacement(lambda x: lowest(x), y=table)
        soft = {"elasticity": ff.Isotropic(lambda at: rate / 0.03, 0.25)}  # noqa: B023
        problem = adaptive_bar(pull=lambda t: rate * t, extra=[NOTCH, floor], parts=soft)  # noqa: B023
        schemes.append(stepper("QuasiStatic", problem))
    table[1, 1] = 1.0
    floor = ff.Displacement(lambda x: x[1] < 1e-9, y=0)
    plain = run(stepper("QuasiStatic", adaptive_bar(extra=[NOTCH, floor])), 1.0)
    assert remeshings(plain) and run(schemes[0], 1.0)["work"] == pytest.approx(plain["work"])


def test_a_form_that_is_not_carried_is_refused():
    scheme = stepper("QuasiStatic", adaptive_bar())
    form, view = scheme.state.damage * fd.dx, scheme.state.displacement.sub(1)
    with pytest.raises(ff.InputError, match=r"'stale' gives NaN after a remeshing.*state.carry"):
        run(scheme, 2.0, stale=lambda state: fd.assemble(form))
    with pytest.raises(ff.InputError, match="view of a state's field"):
        scheme.state.carry(view * fd.dx)
    with pytest.raises(ff.InputError, match="not a Measure"):
        scheme.state.carry(fd.dx)


def test_a_patch_between_the_nodes_is_found_and_keeps_its_nodes():
    def patch(x):
        return (x[1] > 0.499) & (abs(x[0] - 0.25) < 0.03)

    problem = adaptive_bar(extra=[NOTCH, ff.Displacement(patch, y=0)])
    counts = [state.supported.sum() for state in stepper("QuasiStatic", problem).steps(0.08)]
    state = stepper("QuasiStatic", problem).state
    assert patch(state.problem.grid.vertices.T).sum() >= 2 and len(set(counts)) == 1


def test_an_initial_crack_between_the_nodes_is_found():
    mesh = fd.RectangleMesh(6, 3, 1, 0.5)
    x = fd.SpatialCoordinate(mesh)[0]
    band = fd.conditional(abs(x - 0.417) < 0.015, 1.0, 0.0)
    state = stepper("QuasiStatic", adaptive_bar(mesh, extra=[], initial_damage=band)).state
    assert_resolved(state)
    assert 0.5 < ff.CrackLength()(state) < 0.7


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("quadrature", ["nodal", 2])
def test_a_history_variable_is_carried(quadrature):
    """Its closed form is the time plus its initial value."""
    age = ff.HistoryVariable("age", lambda old, new, dt: old.age + dt, initial=2.0)
    scheme = stepper("QuasiStatic", adaptive_bar(parts={"variables": [age]}, quadrature=quadrature))
    assert remeshings(run(scheme, 1.6))
    assert scheme.state.age.dat.data_ro == pytest.approx(3.6)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["QuasiStatic", "Explicit"])
def test_a_run_resumes_on_its_mesh_and_on_another_number_of_ranks(name, shared_tmp_path):
    def go(comm, until, **options):
        scheme = stepper(name, adaptive_bar(fd.RectangleMesh(6, 3, 1, 0.5, comm=comm)))
        early = scheme.state.damage * fd.dx
        probes = {"force": FORCE, "damage": lambda state: fd.assemble(state.carry(early))}
        return ff.run(scheme, until, probes=probes, frames=2, progress=False, **options)

    world, folder = fd.COMM_WORLD, shared_tmp_path / "run"
    scheme = stepper(name, adaptive_bar())
    whole = run(scheme, 2.0, force=FORCE)
    middle = whole["time"][np.flatnonzero(np.diff(whole["nodes"]))[0] + 2]
    if world.rank == 0:
        go(fd.COMM_SELF, middle, output=folder)
    world.barrier()
    resumed = go(world, 2.0, output=folder, resume=True)
    assert np.array_equal(resumed["nodes"], whole["nodes"]) and remeshings(whole) > 1
    for column in ("force", "fracture", "work", "remeshing"):
        assert resumed[column] == pytest.approx(whole[column], abs=1e-6 * abs(whole[column]).max())

    assert resumed["damage"][-1] == pytest.approx(fd.assemble(scheme.state.damage * fd.dx))

    results = ff.load_results(folder)
    assert results.functions()["damage"].function_space().dim() == whole["nodes"][-1]
    assert len(results.frame(0).cells) < len(results.frame().cells)
    assert (folder / "mesh.png").stat().st_size > 10_000


def test_another_mesh_size_or_kind_of_run_is_not_resumed(tmp_path):
    ff.run(stepper("QuasiStatic", adaptive_bar()), 1.2, output=tmp_path, frames=1, progress=False)
    others = {
        "adaptive size was default": adaptive_bar(size=0.02),
        "started from another mesh": adaptive_bar(fd.RectangleMesh(5, 3, 1, 0.5)),
        "by a run with `adapt`": torn_bar(brittle(viscous=False)),
    }
    for message, problem in others.items():
        scheme = stepper("QuasiStatic", problem)
        mesh = scheme.problem.mesh
        with pytest.raises(ff.InputError, match=message):
            ff.run(scheme, 2.0, output=tmp_path, resume=True, progress=False)
        assert scheme.problem.mesh is mesh


def test_earlier_meshes_are_freed():
    scheme = stepper("QuasiStatic", adaptive_bar(size=H))
    meshes = [weakref.ref(scheme.problem.mesh.topology)]
    for state in scheme.steps(2.0):
        FORCE(state), ff.CrackLength()(state)
        meshes.append(weakref.ref(state.problem.mesh.topology))
    assert len(set(map(id, meshes))) > 2
    gc.collect(), gc.collect()  # the first frees what the weak dictionaries then let go of
    assert {mesh() for mesh in meshes} == {None, scheme.problem.mesh.topology}


def test_refusals():
    with pytest.raises(ff.InputError, match="triangles and tetrahedra.*quadrilateral"):
        adaptive_bar(fd.RectangleMesh(6, 3, 1, 0.5, quadrilateral=True))
    with pytest.raises(ff.InputError, match="not periodic"):
        adaptive_bar(fd.PeriodicRectangleMesh(6, 3, 1, 0.5, direction="y"))
    with pytest.raises(ff.InputError, match="no material has a crack"):
        torn_bar(ff.Material(SOLID), extra=[], adapt=ff.Adaptive(0.1))
    with pytest.raises(ff.InputError, match="Give a `size`"):
        torn_bar(brittle(ff.BulkDamage(gradient=1e-4)), adapt=ff.Adaptive())
    with pytest.raises(ff.InputError, match=r"ff.Adaptive\(size=h\)"):
        adaptive_bar(adapt=True)
    for size in (0, -1.0, np.nan, "fine", True):
        with pytest.raises(ff.InputError, match="size must be a positive number"):
            ff.Adaptive(size)
    with pytest.warns(UserWarning, match="h/ℓ is 2.4"):
        adaptive_bar(size=0.1)
    rim = ff.Displacement(lambda x: abs(np.hypot(*x) - 1) < 1e-9, x=0, y=0)
    with pytest.raises(ff.InputError, match="not between them"):
        ff.QuasiStatic(ff.Problem(fd.UnitDiskMesh(1), brittle(), [rim], adapt=ff.Adaptive()), 1.0)

    scheme = stepper("QuasiStatic", adaptive_bar())
    numbers = scheme.snapshot()[1]
    run(scheme, 1.6)
    with pytest.raises(ff.InputError, match="refined since that snapshot"):
        scheme.restore(numbers)
