"""History variables and fields of the user's own, and parameters that read them."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import (
    SOLID,
    bar_mesh,
    imbalance,
    run,
    scalar,
    strained,
    taped,
    taylor_rate,
    torn_bar,
)
from mpi4py import MPI

import firefrac as ff

AGE = ff.HistoryVariable("age", lambda old, new, dt: old.age + dt)
PLAIN = ff.AT1(Gc=1e-3, length=0.15)


def rusting(mesh, rate=2000.0, Gc=1e-3):
    """The material of demos/history_variable.py, in a bar that is held short of breaking."""
    rust = ff.HistoryVariable("rust", lambda old, new, dt: old.rust + dt * (rate * new.energy) ** 3)
    crack = ff.AT1(Gc=lambda at: Gc * (0.2 + 0.8 / (1 + at.rust**2)), length=0.15)
    return ff.QuasiStatic(
        torn_bar(ff.Material(SOLID, crack, None, variables=[rust]), mesh, 0.03), dt=0.25
    )


RUST = {"rust": ff.PointValue("rust", (0.55, 0.3)), "force": ff.Reaction(2, "x")}


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_resume_and_differentiate_what_one_rank_computes(shared_tmp_path):
    alone = run(rusting(bar_mesh(comm=MPI.COMM_SELF)), 3.0, **RUST)
    assert alone["force"][-1] < 0.9 * alone["force"][1] and imbalance(alone) < 1e-9
    assert alone["dissipated_rust"][-1] > 0.1 * alone["fracture"][0]
    for until in (1.5, 3.0):
        options = {"output": shared_tmp_path, "resume": True, "frames": 2, "progress": False}
        history = ff.run(rusting(bar_mesh()), until, probes=RUST, **options)
    for name in (*RUST, "fracture", "dissipated_rust"):
        assert history[name] == pytest.approx(alone[name], rel=1e-7, abs=1e-12), name
    results = ff.load_results(shared_tmp_path)
    assert results.frame()["rust"].max() > history["rust"][-1] > 0 == results.frame(0)["rust"].max()
    with pytest.raises(ff.InputError, match="the rule of rust"):
        ff.run(rusting(bar_mesh(), rate=2010.0), 4.0, probes=RUST, **options)

    def forward(rate, Gc):
        *_, state = rusting(mesh, rate, Gc).steps(2.0)
        return RUST["rust"](state) + 1e2 * RUST["force"](state) + 1e3 * state.energy("dissipated")

    mesh = bar_mesh()
    controls = [scalar(mesh, 2000.0), scalar(mesh, 1e-3)]
    functional = taped(forward, controls)
    assert min(taylor_rate(functional, controls, only) for only in (0, 1)) >= 1.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
@pytest.mark.parametrize("name", ["Staggered", "Monolithic"])
def test_a_slow_dynamic_run_frees_the_same_energy(name):
    static = rusting(bar_mesh())
    material = replace(static.problem.material, density=1e-4)
    problem = torn_bar(material, static.problem.mesh, 0.03, prestress=True, corrections=False)
    slow, history = (
        run(scheme(problem, dt=0.02), 3.0) for scheme in (ff.QuasiStatic, getattr(ff, name))
    )
    assert history["dissipated_rust"][-1] == pytest.approx(slow["dissipated_rust"][-1], rel=0.02)
    assert abs(history["imbalance"]).max() < 1e-9 * history["dissipated_rust"][-1]


def test_a_failed_step_leaves_the_variables_as_they_were():
    scheme = rusting(bar_mesh())
    before = scheme.step().rust.dat.data_ro.copy()

    def fail():
        assert (scheme.state.rust.dat.data_ro > before).any()
        raise ff.ConvergenceError("the last stage fails")

    scheme._advance.stages[-1].forward, scheme.max_cuts = fail, 1
    with pytest.raises(ff.ConvergenceError):
        scheme.step()
    assert before.any() and np.array_equal(scheme.state.rust.dat.data_ro, before)


def test_a_softening_modulus_frees_the_energy_of_the_closed_form(tmp_path):
    """At a held strain e, with E = exp(-t). A matrix variable integrates the stress over time."""
    impulse = ff.HistoryVariable(
        "impulse", lambda old, new, dt: old.impulse + dt * new.stress, initial=np.eye(2)
    )
    elasticity = ff.Isotropic(E=lambda at: ufl.exp(-at.age), nu=0.0)
    material = ff.Material(elasticity, variables=[replace(AGE, shown=False), impulse])
    problem = strained(material, xx=0.1, xy=0.05, prestress=True, quadrature=2)
    probes = {"xy": ff.PointValue("impulse", (0.3, 0.6), "xy"), "age": ff.PointValue("age", 1)}
    scheme = ff.QuasiStatic(problem, dt=0.25)
    history = ff.run(scheme, 1.0, probes=probes, output=tmp_path, frames=1, progress=False)
    times, energy = history["time"], (0.1**2 + 2 * 0.05**2) / 2
    assert history["age"] == pytest.approx(times)
    assert history["elastic"] == pytest.approx(energy * np.exp(-times))
    assert history["dissipated_age"] == pytest.approx(energy * (1 - np.exp(-times)))
    assert history["dissipated"] == pytest.approx(history["dissipated_age"])
    assert "dissipated_impulse" not in history and abs(history["numerical"]).max() < 1e-15
    assert fd.assemble(scheme.state.stress[0, 0] * problem.dx) == pytest.approx(0.1 / np.e)
    lagged = 0.25 * np.exp(-times[:-1]).sum()  # a step has the parameters of its start
    assert history["xy"][-1] == pytest.approx(0.05 * lagged)
    frame = ff.load_results(tmp_path).frame()
    assert (
        frame["impulse"][:, 0, 0] == pytest.approx(1 + 0.1 * lagged) and "age" not in frame.fields
    )


def test_a_prestress_is_in_equilibrium_with_the_parameters_that_it_causes():
    """With E = 1 + 10e, the stress 0.2 has the strain 0.1."""
    material = ff.Material(ff.Isotropic(lambda at: 1 + 10 * at.strain[0, 0], 0.0))
    conditions = [ff.Displacement(1, x=0, y=0), ff.Traction(2, x=0.2)]
    scheme = ff.QuasiStatic(ff.Problem(bar_mesh(), material, conditions, prestress=True), dt=1)
    history = run(scheme, 2.0, end=ff.PointValue("displacement", 2, "x"))
    assert history["end"] == pytest.approx(0.1)
    assert history["dissipated_parameters"] == pytest.approx(0, abs=1e-12)


def test_the_explicit_step_follows_a_modulus_that_grows():
    material = ff.Material(
        ff.Isotropic(lambda at: 1 + 3 * at.age, 0.25), density=1, variables=[AGE]
    )
    scheme = ff.Explicit(torn_bar(material, extra=()))
    first, history = scheme.stability_limit, run(scheme, 1.0)
    assert scheme.stability_limit == pytest.approx(first / 2, rel=0.011)
    assert imbalance(history) < 1e-10 and history["dissipated_age"][-1] < 0


def soaking(mesh, conditions, diffusivity=1.0, options=None, **keywords):
    def fick(old, new, dt, test):
        flux = diffusivity * ufl.grad(new.wet)
        return (new.wet - old.wet) / dt * test + ufl.dot(flux, ufl.grad(test))

    elasticity = ff.Isotropic(E=lambda at: 1 / (1 + at.wet), nu=0.0)
    material = ff.Material(elasticity, variables=[ff.FieldVariable("wet", fick, **keywords)])
    return ff.QuasiStatic(torn_bar(material, mesh, 0.1, conditions), 0.02, options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:PETSc has not read", "error:The solver options")
@pytest.mark.parallel(2)
def test_a_field_diffuses_as_the_closed_form_says_and_has_gradients():
    mesh = fd.RectangleMesh(40, 2, 1, 0.5)
    x = fd.SpatialCoordinate(mesh)[0]
    ends = [ff.FieldValue("wet", 1, 0.5), ff.FieldFlux("wet", 2, 2.0)]
    options = {"wet": ff.fieldsplit(wet=ff.direct()) | {"ksp_rtol": 1e-10}}
    start = 0.5 + 2 * x + ufl.sin(np.pi / 2 * x)
    scheme = soaking(mesh, ends, options=options, initial=start)
    history = run(scheme, 0.2, tip=ff.PointValue("wet", 2))
    decay = (1 + 0.02 * np.pi**2 / 4) ** -np.arange(11.0)  # of the sine, under backward Euler
    assert history["tip"] == pytest.approx(2.5 + decay, abs=2e-4) and imbalance(history) < 1e-10
    scheme.step(1e6)
    force = ff.Reaction(2, "x")(scheme.step())  # springs in series, with 1/E = 1.5 + 2x
    assert force == pytest.approx(0.1 * 0.5 / 2.5, rel=1e-3)

    def forward(diffusivity, bath, flux, first):
        ends = [ff.FieldValue("wet", 1, bath), ff.FieldFlux("wet", 2, flux)]
        *_, state = soaking(mesh, ends, diffusivity, initial=first).steps(0.06)
        return ff.Reaction(2, "x")(state)

    controls = [scalar(mesh, value) for value in (1.0, 0.5, 2.0, 0.1)]
    assert taylor_rate(taped(forward, controls), controls) >= 1.9


def test_a_region_without_the_rule_keeps_the_value():
    mesh = bar_mesh()
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    left.interpolate(ufl.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    right = fd.Function(left.function_space()).interpolate(1 - left)
    mesh = fd.RelabeledMesh(mesh, [left, right], [11, 12])
    rising = ff.FieldVariable("wet", lambda old, new, dt, v: (new.wet - old.wet - 2 * dt) * v)
    materials = {11: ff.Material(SOLID, variables=[AGE, rising]), 12: ff.Material(SOLID)}
    state = ff.QuasiStatic(torn_bar(materials, mesh, extra=()), dt=0.5).step()
    values = [ff.PointValue(name, (x, 0.2))(state) for name in ("age", "wet") for x in (0.2, 0.8)]
    assert values == pytest.approx([0.5, 0, 1, 0])
    with pytest.raises(ff.InputError, match="does not list 'wet'"):
        ff.QuasiStatic(torn_bar(materials, mesh, extra=[ff.FieldFlux("wet", 2, 1.0)]), dt=0.5)


def test_any_function_can_ask_for_the_local_state():
    """At the age 0 each is the same as its plain twin, and at the age 1 as one twice as strong."""

    def energies(k, variables=()):
        def own(strain, damage, at=None):
            return k(at) * ufl.inner(strain, strain)

        stiffness = [[k if variables else k(None), 0, 0], [0, 1, 0], [0, 0, 1]]
        crack = replace(PLAIN, threshold=lambda past: k(past) * past.damage)
        viscosity = ff.KelvinVoigt(bulk=(lambda at: k(at)) if variables else k(None))
        stored = ff.StoredEnergy((lambda e, d, at: own(e, d, at)) if variables else own)
        found = []
        for elasticity in (stored, ff.Anisotropic(stiffness)):
            material = ff.Material(elasticity, crack, None, viscosity, variables=variables)
            digest = ff.problem.fingerprint.fingerprint(strained(material))
            found += [digest[name] for name in ("elastic energy", "viscous potential", "threshold")]
        return found

    for age in (0.0, 1.0):
        given = energies(lambda at: 1 + at.age, [replace(AGE, initial=age)])
        assert given == pytest.approx(energies(lambda at, age=age: 1 + age))


@pytest.mark.parametrize(
    ("E", "update", "message"),
    [
        (lambda at: 1 - at.age, AGE.update, "E is no longer positive.*function of age"),
        (1.0, lambda old, new, dt: ufl.sqrt(0.9 - new.time), "'age' is not finite"),
    ],
)
def test_a_state_that_makes_no_sense_ends_the_run(E, update, message):
    material = ff.Material(ff.Isotropic(E, 0.0), variables=[replace(AGE, update=update)])
    with pytest.raises(ff.ConvergenceError, match=message) as caught:
        run(ff.QuasiStatic(strained(material, xx=0.1), dt=0.4, max_cuts=1), 2.0)
    assert caught.value.history["time"][-1] == 0.8


def history(update, name="a", **keywords):
    return {"variables": [ff.HistoryVariable(name, update, **keywords)]}


def field(equation, name="c"):
    return {"variables": [ff.FieldVariable(name, equation)]}


def crack(Gc):
    return {"crack": replace(PLAIN, Gc=Gc)}


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: history(AGE.update, "damage"), "cannot be the name"),
        (lambda: history(AGE.update, "my age"), "cannot be the name"),
        (lambda: history(3.0), "needs a function"),
        (lambda: history(lambda old, new: 0), r"\(old, new, dt\) of HistoryVariable\('a'\) failed"),
        (lambda: history(lambda old, new, dt: max(old.a, dt)), "ufl.max_value"),
        (lambda: history(lambda old, new, dt: new.a + 1), "Read old.a"),
        (lambda: history(lambda old, new, dt: new.stress), r"shape \(2, 2\)"),
        (lambda: history(AGE.update, initial=[1, 2, 3]), "initial must be"),
        (lambda: history(lambda old, new, dt: dt, "applied"), "Rename your variable"),
        (lambda: {"variables": [AGE, AGE]}, "two variables"),
        (lambda: {"variables": AGE}, "must be a list"),
        (lambda: field(lambda old, new, dt, test: old.c * test), "hold new.c"),
        (lambda: field(lambda old, new, dt, test: new.c * test - 1), "in each term"),
        (lambda: field(lambda old, new, dt, test: new.c * test * fd.dx), "no form"),
        (lambda: crack(lambda x: 1 + x[0]), "SpatialCoordinate"),
        (lambda: field(lambda old, new, dt, test: new.pc * test, "pc"), "options"),
        (lambda: {"density": lambda at: 1}, "mass is conserved"),
        (lambda: crack(lambda at: at.moisture), "no 'moisture'.*Declare it"),
        (lambda: crack(lambda at: at.stress[0, 0]), "Keep it in a HistoryVariable"),
        (lambda: crack(lambda at: at.strain), "must be a scalar"),
        (lambda: crack(lambda at: at.age - 1) | {"variables": [AGE]}, "Gc must be positive"),
    ],
)
def test_mistakes_are_named(parts, message):
    with pytest.raises(ff.InputError, match=message):
        ff.QuasiStatic(strained(ff.Material(SOLID, **parts())), dt=1)


def test_conditions_and_probes_need_their_variable():
    with pytest.raises(ff.InputError, match="names no FieldVariable"):
        torn_bar(ff.Material(SOLID, variables=[AGE]), extra=[ff.FieldValue("age", 1, 0)])
    state = rusting(bar_mesh()).state
    with pytest.raises(ff.InputError, match="no field 'wear'.*'rust'"):
        ff.PointValue("wear", 1)(state)
    with pytest.raises(ff.InputError, match="no component"):
        ff.PointValue("rust", 1, "x")(state)
    taken = {name for name in dir(state) if not name.startswith("_")} - {"rust"}
    assert taken <= ff.materials.variables.RESERVED
