"""Springs, dashpots and a fluid in a crack, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import NOTCH, SCHEMES, SOLID, bar_mesh, brittle, imbalance, run, scheme_for

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")

ROD = ff.Material(ff.Isotropic(1.0, 0.0), density=1.0)


def test_a_spring_and_a_bar_stretch_in_series():
    rig = ff.Spring(2, x=3.0, anchor={"x": lambda t: 0.1 * t})
    problem = ff.Problem(bar_mesh(), ROD, [ff.Displacement(1, x=0, y=0), rig], thickness=2)
    history = run(ff.QuasiStatic(problem, 0.5), 1.0, force=ff.Reaction(2, "x"))
    force = 0.1 / (1 + 1 / 3)
    assert history["force"] == pytest.approx([0, force / 2, force])
    assert history["spring_work"][-1] == pytest.approx(force**2 / 2)
    assert history["work"][-1] == pytest.approx(force**2 / 2) and imbalance(history) < 1e-12


def test_springs_alone_hold_a_body_and_its_pre_stress():
    conditions = [ff.Spring(3, x=2.0, y=4.0), ff.BodyForce(y=-1.0)]
    for name in SCHEMES:
        scheme = scheme_for(name, ff.Problem(bar_mesh(), ROD, conditions, prestress=True))
        history = run(scheme, 0.4, force=ff.Reaction(3, "y"))
        assert history["force"] == pytest.approx(0.5)
        assert ff.PointValue("displacement", 3, "y")(scheme.state) == pytest.approx(
            -1 / 8, rel=1e-3
        )


@pytest.mark.parametrize("name", SCHEMES[:3])
def test_a_rod_on_a_spring_swings_at_its_frequency(name):
    k = 0.8603335890  # k tan k = 1
    mesh = fd.RectangleMesh(30, 1, 1, 1 / 30, quadrilateral=True)
    mode = ufl.cos(k * fd.SpatialCoordinate(mesh)[0])
    problem = ff.Problem(mesh, ROD, [ff.Spring(2, x=1.0)], initial_velocity=(mode, 0))
    scheme = scheme_for(name, problem, 0.01 if name == "Monolithic" else 0.02)
    history = run(scheme, 3.0, u=ff.PointValue("displacement", 1, "x"))
    limit = 0.01 if name == "Monolithic" else 0.001
    assert np.abs(k * history["u"] - np.sin(k * history["time"])).max() < limit
    assert imbalance(history) < 1e-10


def test_a_stiff_spring_shortens_the_explicit_step():
    conditions = [ff.Spring(2, x=1e4), ff.Traction(1, x=0.1)]
    history = run(ff.Explicit(ff.Problem(bar_mesh(), ROD, conditions)), 3.0)
    assert history["time"][1] < 0.005 and history["kinetic"].max() < history["work"].max() * 1.01


def strip(angle=0.0):
    mesh = fd.RectangleMesh(200, 2, 1, 0.01, quadrilateral=True)
    c, s = np.cos(angle), np.sin(angle)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[c, s], [-s, c]]
    return mesh


WAVES = [
    (n, *w)
    for n in ("Explicit", "Staggered")
    for w in (("x", "strain"), ("x", "stress"), ("y", "strain"))
]


@pytest.mark.slow_except("Explicit-y-strain")
@pytest.mark.parametrize("name, axis, plane", WAVES)
def test_a_matched_dashpot_swallows_a_pulse(name, axis, plane):
    """Of pressure along x, and of shear along y."""
    material = ff.Material(ff.Isotropic(2.0, 0.3), density=3.0)
    pulse = {axis: lambda t: ufl.sin(np.pi * ufl.min_value(t / 0.4, 1)) ** 2}
    guide = ff.Displacement([3, 4], **{"y" if axis == "x" else "x": 0})
    conditions = [guide, ff.Traction(1, **pulse), ff.Absorbing(2)]
    problem = ff.Problem(strip(), material, conditions, plane=plane)
    scheme = ff.Explicit(problem) if name == "Explicit" else ff.Staggered(problem, 0.005)
    history = run(scheme, 1.8 if axis == "x" else 2.6)
    work = history["work"][-1]
    assert history["kinetic"][-1] + history["elastic"][-1] < 1e-3 * work
    assert history["dissipated_absorbed"][-1] == pytest.approx(work, rel=2e-3)
    assert imbalance(history) < 1e-10


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", SCHEMES[:3])
def test_a_slanted_boundary_swallows_it_too(name):
    conditions = [
        ff.Pressure(1, lambda t: ufl.sin(np.pi * ufl.min_value(t / 0.4, 1)) ** 2),
        ff.Absorbing(2),
    ]
    problem = ff.Problem(strip(0.6), ROD, conditions)
    history = run(
        ff.Explicit(problem) if name == "Explicit" else scheme_for(name, problem, 0.005), 1.7
    )
    assert history["kinetic"][-1] + history["elastic"][-1] < 1e-3 * history["work"][-1]
    assert imbalance(history) < 1e-10


@pytest.mark.slow_except("triangles")
@pytest.mark.parametrize("kind", ["triangles", "quadratic", "axial", "tetrahedra"])
def test_dashpots_all_around_are_stable_at_the_explicit_limit(kind):
    mesh = fd.UnitCubeMesh(4, 4, 4) if kind == "tetrahedra" else fd.UnitSquareMesh(8, 8)
    if kind != "axial":
        mesh.coordinates.dat.data[:, 0] += 0.4 * mesh.coordinates.dat.data_ro[:, 1]
    x = fd.SpatialCoordinate(mesh)
    problem = ff.Problem(
        mesh, ff.Material(ff.Isotropic(1.0, 0.4), density=1.0), [ff.Absorbing("on_boundary")],
        initial_velocity=[ufl.sin(9 * x[0] + 7 * c) for c in x], degree=1 + (kind == "quadratic"),
        plane="axisymmetric" if kind == "axial" else "strain",
    )  # fmt: skip
    history = run(ff.Explicit(problem, dt=0.98 * ff.Explicit(problem).stability_limit), 30.0)
    assert history["kinetic"][-1] + history["elastic"][-1] < 0.05 * history["kinetic"][0]


def cracked(fluid, *more, cells=(24, 12), **keywords):
    """A clamped plate with a crack in its middle."""
    conditions = [ff.Displacement("on_boundary", x=0, y=0), ff.Precrack((0.8, 0.52), (1.2, 0.52))]
    mesh = fd.RectangleMesh(*cells, 2, 1)
    return ff.Problem(mesh, brittle(viscous=False), [*(more or conditions), fluid], **keywords)


@pytest.mark.slow_except("Explicit")
@pytest.mark.parametrize("name", SCHEMES)
def test_the_work_of_a_fluid_is_its_pressure_times_its_volume(name):
    problem = cracked(ff.CrackPressure(lambda t: 0.01 * t), thickness=2)
    history = run(scheme_for(name, problem, 0.05), 5.0, volume=ff.CrackVolume())
    work = np.trapezoid(0.01 * history["time"], history["volume"])
    assert history["fracture"][-1] > 1.02 * history["fracture"][0] and imbalance(history) < 1e-9
    assert history["crack_pressure_work"][-1] == pytest.approx(work, rel=0.02)
    assert history["work"][-1] == pytest.approx(history["crack_pressure_work"][-1])


def test_a_crack_through_a_bar_presses_both_halves():
    """Its volume is then pL/E for each area, whatever its width."""
    conditions = [ff.Displacement([1, 2], x=0, y=0), ff.Precrack((0.54, 0), (0.54, 0.5))]
    material = ff.Material(ROD.elasticity, ff.AT1(1.0, 0.01), density=1.0)
    fluid = ff.CrackPressure(volume=lambda t: 1e-3 * t)
    problem = ff.Problem(fd.RectangleMesh(200, 50, 1, 0.5), material, [*conditions, fluid])
    history = run(
        scheme := ff.QuasiStatic(problem, 1.0),
        2.0,
        force=ff.Reaction(1, "x"),
        volume=ff.CrackVolume(),
    )
    assert history["volume"] == pytest.approx([0, 1e-3, 2e-3], rel=1e-10)
    assert history["force"] == pytest.approx(0.5 * history["crack_pressure"], rel=1e-5)
    assert scheme.state.crack_pressure == pytest.approx(2e-3 / 0.5, rel=0.04)


def test_a_crack_without_volume_has_the_pressure_that_confines_it():
    fluid = ff.CrackPressure(volume=([0, 3, 4, 5], [0, 0, 1e-4, 0]))
    held = ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Pressure([2, 4], 0.01)
    conditions = [*held, ff.Precrack((0.8, 0.5), (1.2, 0.5)), fluid]
    material = ff.Material(ff.Isotropic(1.0, 0.0), ff.AT1(1.0, 0.02), ff.VolDev())
    mesh = fd.TensorRectangleMesh(np.linspace(0, 2, 101), np.linspace(0, 1, 101))
    history = run(ff.QuasiStatic(ff.Problem(mesh, material, conditions), 1.0), 7.0)
    pressure = history["crack_pressure"][1:]
    assert np.delete(pressure, 3) == pytest.approx(pressure[0]) and pressure[3] > pressure[0]
    assert pressure[0] == pytest.approx(0.01, rel=0.15) and not history["cuts"].any()


def test_a_fluid_does_not_crack_a_face_that_has_moved():
    """A rigid shift of the plate changes nothing."""
    results = []
    for shift in (0.0, 0.5):
        held = ff.Displacement("on_boundary", x=shift, y=0), ff.Precrack((0.8, 0.52), (1.2, 0.52))
        results.append(run(ff.QuasiStatic(cracked(ff.CrackPressure(0.02), *held), 1.0), 1.0))
    assert results[1]["fracture"] == pytest.approx(results[0]["fracture"], rel=1e-8)


def test_a_pressure_that_bursts_the_body_ends_the_run():
    held = ff.Displacement(3, x=0, y=0), ff.Precrack((0.8, 0.52), (1.2, 0.52))
    history = run(ff.QuasiStatic(cracked(ff.CrackPressure(lambda t: 0.01 * t), *held), 0.5), 9.0)
    assert history.stopped == "collapse" and 1 < history["time"][-1] < 5


def test_conditions_that_cannot_hold_together_are_refused():
    mesh, held = bar_mesh(), ff.Displacement(1, x=0, y=0)
    rubber, volume = ff.Material(ff.NeoHookean(1.0, 0.3)), ff.CrackPressure(volume=1e-3)

    def scheme(*conditions, material=None, name="QuasiStatic", **keywords):
        problem = ff.Problem(mesh, material or brittle(), [held, *conditions], **keywords)
        return getattr(ff, name)(problem, 1.0)

    for message, attempt in {
        "either settles the other": lambda: ff.CrackPressure(1.0, volume=1.0),
        "the volume settles": lambda: scheme(volume, ff.CrackPressure(1.0)),
        "needs a material with a crack": lambda: scheme(volume, material=ROD),
        "waves would make ring": lambda: scheme(NOTCH, volume, name="Staggered"),
        "each is a control": lambda: scheme(NOTCH, volume, name="PathFollowing"),
        "pre-stress cannot": lambda: scheme(volume, prestress=True),
        "there are no waves": lambda: scheme(ff.Absorbing(2)),
        "reflects every wave": lambda: scheme(ff.Absorbing(1)),
        "needs the density": lambda: scheme(ff.Absorbing(2), material=ff.Material(SOLID)),
        "follow the moving surface": lambda: scheme(ff.Pressure(2, 1.0), material=rubber),
        "needs a normal": lambda: scheme(ff.Pressure(lambda x: x[0] > 0.9, 1.0)),
        "zero or positive": lambda: scheme(ff.Spring(2, x=-1.0)),
        "is a stiffness": lambda: scheme(ff.Spring(2, x=lambda t: t)),
        "anchor must be a dict": lambda: ff.Spring(2, x=1.0, anchor={"y": 1.0}),
    }.items():
        with pytest.raises(ff.InputError, match=message):
            attempt()


def test_a_volume_needs_a_crack_to_go_into():
    problem = cracked(ff.CrackPressure(volume=1e-3), ff.Displacement("on_boundary", x=0, y=0))
    with pytest.raises(ff.InputError, match="does not respond"):
        ff.QuasiStatic(problem, 1.0).step()
