"""What must hold whatever the model, on drawn cases.

`make test` takes the `QUICK` seed, and `make validate` a wide range. FIREFRAC_SEEDS=7,100:120 takes
those. The properties of a case are one test, since they share the kernels that it compiles.
"""

import os
from dataclasses import replace

import numpy as np
import pytest
import ufl
from bodies import make_all_large, peak, run
from draws import DEFAULT_SPLIT, PLAIN, SIDES, View, draw, seeds

import firefrac as ff
from firefrac.assembly.kernels import loop

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning", "ignore:The mesh cannot")

WIDE = os.environ.get("FIREFRAC_SEEDS")
#: Cheap to compile.
QUICK = [40]
ENERGIES = ("kinetic", "elastic", "fracture", "dissipated", "work", "numerical")


def assert_same(history, reference, unit=1.0, tolerance=1e-7):
    size = max(np.abs(reference[name]).max() for name in ENERGIES)
    for name in ENERGIES:
        assert history[name] / unit == pytest.approx(reference[name], abs=tolerance * size), name


def nodal(state):
    return state.displacement.dat.data_ro, state.problem.grid.positions


def on_any_cells(case):
    """The corrections read the shape of the cells, so two meshes agree exactly only without."""
    return replace(case, corrections=False)


def patch_test(case, reference, folder):
    """A uniform strain rate on the boundary stays uniform inside, and stores what the box does."""
    case, n = on_any_cells(case), case.dimension
    rate = 0.02 * np.array([[1.0, 0.4, -0.2], [0.1, -0.3, 0.3], [0.2, -0.1, 0.5]])[:n, :n]
    histories = []
    for each in dict.fromkeys([case, replace(case, distorted=False)]):
        mesh = each.mesh()
        speed = ufl.as_matrix(rate.tolist()) * ufl.SpatialCoordinate(mesh)
        skin = ff.Displacement("skin", *(lambda t, v=v: v * t for v in speed))
        scheme = each.stepper(each.problem(mesh, [skin], initial_velocity=speed))
        histories.append(run(scheme, 1.2))
        u, x = nodal(scheme.state)
        assert u == pytest.approx(1.2 * x @ rate.T, abs=1e-9)
        assert np.ptp(scheme.state.damage.dat.data_ro) < 1e-7
    for name in ("elastic", "fracture", "dissipated"):
        size = histories[0]["elastic"][-1]
        assert histories[0][name] == pytest.approx(histories[-1][name], abs=1e-7 * size), name


def total_mass_and_load(case, reference, folder):
    n, g = case.dimension, np.array([2e-3, -5e-3, 1e-3])[: case.dimension]
    if case.scheme == "QuasiStatic":
        loads = [ff.BodyForce(None, *g), ff.Traction("x1", *(-g / 4))]
        problem = case.problem(case.mesh(), [ff.Displacement("x0", *[0] * n), *loads])
        state = case.stepper(problem).step()
        reactions = [ff.Reaction("x0", axis)(state) for axis in "xyz"[:n]]
        assert reactions == pytest.approx(-g * (case.volume - SIDES[1:n].prod() / 4), rel=1e-8)
        return
    problem = case.problem(case.mesh(), [ff.BodyForce(None, *(3 * g))], density=3.0)
    scheme = case.stepper(problem)
    history = run(scheme, 0.5)
    assert scheme.state.velocity.dat.data_ro - g / 2 == pytest.approx(0, abs=1e-11)
    assert history["work"][-1] == pytest.approx(3 * case.volume * g @ g / 8, rel=1e-8)


def rest_stays_rest(case, reference, folder):
    """Unloaded, with a pre-crack; and held in equilibrium under a load that does no harm."""
    mesh, n = case.mesh(), case.dimension
    held = ff.Displacement("x0", *[0] * n)
    notch = [ff.Precrack("notch")] * (case.crack != "none")
    scheme = case.stepper(case.problem(mesh, [held, *notch]))
    before = scheme.state.damage.dat.data_ro.copy()
    history = run(scheme, 0.3)
    assert np.abs(nodal(scheme.state)[0]).max() < 1e-15 and not history.warnings
    assert scheme.state.damage.dat.data_ro == pytest.approx(before, abs=1e-8)

    if case.crack != "AT2" and case.flow != "creep" and case.transport != "diffusant":
        weight = ff.BodyForce(None, *[1e-3, -5e-4, 2e-4][:n])
        scheme = case.stepper(case.problem(mesh, [held, weight], prestress=True))
        before = nodal(scheme.state)[0].copy()
        run(scheme, 0.3)
        assert nodal(scheme.state)[0] == pytest.approx(before, abs=1e-7 * np.abs(before).max())


def the_ledger_closes(case, reference, folder):
    assert np.abs(reference["imbalance"]).max() < 1e-8 * reference["work"].max()
    signed = reference["dissipated_drive"] if "dissipated_drive" in list(reference) else 0
    assert (np.diff(reference["dissipated"] - signed) > -1e-12 * reference["work"].max()).all()
    if case.crack != "none" and case.flow == "none":
        assert reference["d"].max() > 0.02, "the case should be loaded until it takes damage"


def in_view(case, view, until=2.0, **options):
    scheme = case.stepper(case.pulled(view), 0.1 * view.time)
    return ff.run(scheme, until * view.time, probes={"d": peak}, progress=False, **options)


def turned(case, reference, folder):
    any_axis = case.dimension == 3 and case.elasticity != "Anisotropic"
    if case.corrections:  # they judge the mesh's disorder along some fixed directions
        reference = in_view(case := on_any_cells(case), PLAIN)
    assert_same(in_view(case, View(turn=(0.5 * any_axis, -0.8 * any_axis, 2.1))), reference)


def in_other_units(case, reference, folder):
    for view in (View(1e-4, 2e11, 3e-8), View(2e3, 1e-3, 5e4)):
        assert_same(in_view(case, view), reference, view.stress * view.length**case.dimension)


def renumbered(case, reference, folder):
    assert_same(in_view(case, View(numbering=case.seed)), reference)


def resumed(case, reference, folder):
    in_view(case, PLAIN, 1.2, output=folder, frames=1)
    assert_same(in_view(case, PLAIN, output=folder, frames=1, resume=True), reference)


def adapted(case, reference, folder):
    """With nothing to refine it is the same run. With smaller cells it closes, and resumes."""
    if case.cell not in ("triangle", "tetra") or case.crack == "none":
        return

    def go(size, until=2.0, **options):
        problem = case.pulled(adapt=ff.Adaptive(size))
        scheme = ff.Explicit(problem, 0.1 / 16) if options and explicit else case.stepper(problem)
        return ff.run(scheme, until, probes={"d": peak}, progress=False, frames=1, **options)

    explicit, size = case.scheme == "Explicit", 0.17 if case.dimension == 2 else 0.22
    assert_same(go(10.0), reference)
    whole = go(size, output=folder / "whole")
    the_ledger_closes(case, whole, folder)
    assert whole["nodes"][-1] > case.mesh().num_vertices() or reference["d"].max() < 0.15
    go(size, 1.6, output=folder / "parts")
    assert_same(go(size, output=folder / "parts", resume=True), whole)


def slowly_as_without_inertia(case, reference, folder):
    """Short of the load at which a crack would jump, and from rest."""
    if case.scheme == "QuasiStatic":
        return
    case = replace(case, start="rest")
    problem = case.pulled(density=1e-4, reach=0.03)
    static = run(ff.QuasiStatic(problem, dt=0.01), 2.0)
    dt = None if case.scheme == "Explicit" else 0.01
    history = run(getattr(ff, case.scheme)(problem, dt=dt), 2.0)
    for name in ("elastic", "fracture", "dissipated", "work"):
        assert history[name][-1] == pytest.approx(static[name][-1], abs=0.02 * static["work"][-1])


def as_a_thin_plate(case, reference, folder):
    """A strain that turns from tension through shear to compression, with free faces."""
    if case.plane != "stress":
        return
    case = replace(on_any_cells(case), split=case.split.replace(DEFAULT_SPLIT, "none"))
    case = replace(case, embedded=True, scheme="QuasiStatic", distorted=False, degree=1)
    if case.variant == "StressGradient":  # it needs degree 2, and a uniform strain has none of it
        case = replace(case, variant="none")
    if case.crack == "mixity":  # its mode is by definition that of the mesh's dimension
        case = replace(case, crack="AT1")
    if case.transport == "feedback":  # a solid's thickness follows the temperature a step later
        case = replace(case, transport="heat")
    histories = []
    for each, counts in ((case, (1, 1)), (replace(case, cell="tetra"), (1, 1, 1))):
        mesh = each.mesh(counts=counts)
        x, y = (ufl.SpatialCoordinate(mesh)[k] for k in (0, 1))
        skin = ff.Displacement(
            "skin",
            x=lambda t: 0.022 * t * (ufl.cos(1.5 * t) * x + ufl.sin(2 * t) * y),  # noqa: B023
            y=lambda t: 0.012 * t * ufl.cos(2 * t) * y,  # noqa: B023
        )
        lying = [ff.Displacement("z0", z=0)] * (each.dimension == 3)
        problem = each.problem(mesh, [skin, *lying], thickness=SIDES[2])
        histories.append(run(each.stepper(problem), 2.0))
    assert_same(*histories)


def as_a_solid(case, reference, folder):
    """A body of revolution under a uniform strain does what a box does."""
    if case.dimension == 3 or case.elasticity == "Anisotropic":  # whose axes are turned
        return
    case = replace(
        on_any_cells(case), embedded=None, scheme="QuasiStatic", variant="none", degree=1
    )
    histories = []
    for each, counts, plane in (
        (case, (1, 1), "axisymmetric"),
        (replace(case, cell="tetra"), (1, 1, 1), "strain"),
    ):
        mesh = each.mesh(counts=counts)
        rates = [lambda t: 0.012 * t * ufl.cos(2 * t), lambda t: 0.03 * t * ufl.cos(t / 2)] * 2
        moves = zip(rates, ufl.SpatialCoordinate(mesh), strict=False)
        skin = ff.Displacement("skin", *(lambda t, e=e, x=x: e(t) * x for e, x in moves))
        histories.append(run(each.stepper(each.problem(mesh, [skin], plane=plane)), 2.0))
    assert_same(*histories, np.pi * SIDES[0] / SIDES[2])


def in_a_rig(case, reference, folder):
    """On springs and under a platen, it closes its ledger and is the same in other units."""
    histories = []
    for v in (PLAIN, View(1e-4, 2e11, 3e-8)):
        stiff, small = 5 * v.stress / v.length, case.elasticity != "NeoHookean"
        far = {"x": lambda t, v=v: 0.04 * v.length * t / v.time}
        conditions = [
            ff.Displacement("x0", *[0] * case.dimension),
            ff.Spring("x1", *[stiff] * case.dimension, anchor=far),
            ff.Contact(
                lambda x, v=v: (x[0] > 0.35 * v.length) & (x[1] > 0.599 * v.length),
                y=lambda t, v=v: -0.01 * v.length * t / v.time,
                gap=0.001 * v.length,
            ),
            ff.BodyForce(y=lambda t, v=v: 0.01 * v.stress / v.length * t / v.time),
            *[ff.Pressure("y0", lambda t, v=v: 0.002 * v.stress * t / v.time)] * small,
            *[ff.CrackPressure(0.002 * v.stress)] * (small and case.crack != "none"),
            *[ff.Absorbing("y0")] * (case.scheme != "QuasiStatic" and case.degree == 1),
        ]
        scheme = case.stepper(case.problem(case.mesh(v), conditions, v), 0.05 * v.time)
        histories.append(run(scheme, 1.5 * v.time, platen=ff.Reaction(conditions[2].where, "y")))
    assert np.abs(histories[0]["imbalance"]).max() < 1e-8 * histories[0]["work"].max()
    assert histories[0]["platen"].min() < -1e-4, "the body should reach the platen"
    assert_same(histories[1], histories[0], v.stress * v.length**case.dimension, 1e-6)


def steered_by_its_grip(case, reference, folder):
    """That is the same as to prescribe the grip's motion, in any units."""
    if case.scheme != "QuasiStatic" or case.plane == "generalised":
        return
    histories, n = [], case.dimension
    for v, steered in ((PLAIN, False), (PLAIN, True), (View(1e-4, 2e11, 3e-8), True)):
        speed, grip = 0.03 * v.length / v.time, ff.PointValue("displacement", "x1", "x")
        pull = ff.Displacement("x1", 1 if steered else lambda t, s=speed: s * t, *[0] * (n - 1))
        problem = case.problem(case.mesh(v), [ff.Displacement("x0", *[0] * n), pull], v)
        scheme = case.stepper(problem)
        if steered:
            scheme = ff.PathFollowing(problem, 0.1 * v.time, lambda z, g=grip, s=speed: g(z) / s)
        histories.append(run(scheme, v.time))
        assert_same(histories[-1], histories[0], v.stress * v.length**n, 1e-6)


def as_the_general_path(case, reference, folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FIREFRAC_GENERAL_PATH", "1")
        patch.setattr(loop.CellLoop, "__init__", lambda *_: pytest.fail("a fast kernel"))
        assert_same(in_view(case, PLAIN), reference)


def as_a_large_problem(case, reference, folder):
    """The fast paths of large problems, at their own tolerances."""
    with pytest.MonkeyPatch.context() as patch:
        make_all_large(patch)
        assert_same(in_view(case, PLAIN), reference, tolerance=1e-4)


PROPERTIES = [
    patch_test,
    total_mass_and_load,
    rest_stays_rest,
    the_ledger_closes,
    turned,
    in_other_units,
    renumbered,
    resumed,
    adapted,
    slowly_as_without_inertia,
    as_a_thin_plate,
    as_the_general_path,
    as_a_large_problem,
    *[as_a_solid, in_a_rig, steered_by_its_grip] * bool(WIDE),  # each has kernels of its own
]


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("seed", seeds(WIDE) if WIDE else QUICK)
def test_properties(seed, tmp_path):
    case, faults = draw(seed), []
    reference = in_view(case, PLAIN)
    for check in PROPERTIES:
        try:
            check(case, reference, tmp_path)
        except Exception as error:
            error.add_note(f"It breaks the property {check.__name__}.")
            faults.append(error)
    if faults:
        raise ExceptionGroup(f"The case {case} fails", faults)
