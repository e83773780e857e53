"""A crack on a mesh takes the Gc that was given, and starts where it was drawn."""

import firedrake as fd
import numpy as np
import pytest
from bodies import imbalance, run

import firefrac as ff

SOLID = ff.Isotropic(1.0, 0.3)
CRACKS = {"AT1": ff.AT1(1.0, 1.0), "Cohesive": ff.Cohesive(1.0, 1.0, strength=0.53)}


def toughness(crack="AT1", half=False, h=0.5, corrections=True, **cells):
    """G = E e² H/(2(1 - ν²)) between clamps, at any length of the crack."""
    y = np.append(np.arange(0, 3, h), [3, 4, 5.5, 8])
    y = y if half else np.append(-y[:0:-1], y)
    mesh = fd.TensorRectangleMesh(np.arange(0, 50.1, h), y, **cells)
    stretch = (0.91 / 8) ** 0.5 * fd.SpatialCoordinate(mesh)[1]
    conditions = [ff.Displacement(4 if half else [3, 4], x=0, y=stretch)]
    if half:
        conditions.append(ff.Displacement(lambda x: (x[1] < 1e-9) & (x[0] > 15.99), y=0))
    else:
        conditions.append(ff.Precrack((0, 0.01), (16, 0.01)))
    material = ff.Material(SOLID, CRACKS[crack])
    problem = ff.Problem(mesh, material, conditions, plane="stress", corrections=corrections)
    history = run(ff.PathFollowing(problem, 1.03 / (1 + half), tolerance=1e-4), 12 / (1 + half))
    assert imbalance(history) < 1e-3
    return (history["load_factor"][6:] ** 2).mean()


@pytest.mark.slow_except("nprocs=1-triangles", "nprocs=2-half")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "case",
    [{}, {"quadrilateral": True}, {"half": True}, {"crack": "Cohesive"}, {"h": 0.25}],
    ids=["triangles", "quadrilaterals", "half", "Cohesive", "finer"],
)
def test_a_running_crack_takes_its_gc(case):
    assert toughness(**case) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_plain_model_pays_for_its_cells():
    assert toughness(corrections=False) == pytest.approx(1 + 3 * 0.5 / 8, abs=0.02)


def cracked_strip(a, slit, more, solid=SOLID, plane="stress"):
    """In tension, with a/W = ½, K is 2.826 σ√(πa)."""
    mesh = ff.specimens.notched_plate(2 * a, 8 * a, a * slit, size=a / 3)
    held = [ff.Displacement("bottom_right", x=0, y=0), ff.Displacement("top_right", x=0)]
    problem = ff.Problem(
        mesh, ff.Material(solid, CRACKS["AT1"]), [*held, *more], plane=plane, adapt=ff.Adaptive()
    )
    history = run(ff.PathFollowing(problem, 0.06, tolerance=1e-4), 0.48, tip=ff.CrackTip())
    return history["load_factor"].max() * 2.826 * (np.pi * a) ** 0.5, history["tip"][0]


@pytest.mark.slow_except("slit")
@pytest.mark.parametrize("kind", ["slit", "Precrack", "both"])
def test_a_crack_starts_at_the_handbooks_load(kind):
    drawn = {"Precrack": [ff.Precrack((0, 160), (40, 160))], "both": [ff.Precrack("notch")]}
    loads = [ff.Traction("top", y=1), ff.Traction("bottom", y=-1), *drawn.get(kind, [])]
    load, tip = cracked_strip(40, kind != "Precrack", loads)
    assert load == pytest.approx(1, abs=0.03)
    assert kind == "slit" or tip == pytest.approx(40, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.0, 0.36, 0.44])
def test_so_it_does_in_plane_strain_at_any_poissons_ratio(nu):
    loads = [ff.Traction("top", y=1), ff.Traction("bottom", y=-1)]
    load, _ = cracked_strip(40, True, loads, ff.Isotropic(1 - nu**2, nu), "strain")
    assert load == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("drawn", [0, 8], ids=["slit", "Precrack"])
def test_a_sheared_crack_kinks_and_runs_as_the_hoop_stress_says(drawn):
    """Williams's field of mode II. Erdogan and Sih have K_II = 0.866 K_Ic."""
    box, path = (96, 90, 109, 103), [(99 - drawn, 100), (100, 100)]
    mesh = ff.specimens.notched_plate(
        200, 200, 100 - drawn, size=15, fine=0.4, band=1, path=path, refine=[box]
    )
    field = fd.Function(mesh.coordinates.function_space())
    points, cells = mesh.coordinates.dat.data_ro - 100, field.cell_node_map().values
    side = np.zeros(len(points))  # of the slit
    np.add.at(side, cells, points[cells, 1].mean(axis=1, keepdims=True))
    angle = np.arctan2(points[:, 1] + 1e-9 * np.sign(side), points[:, 0])
    size = 1.3 * np.sqrt(np.hypot(*points.T) / (2 * np.pi * 0.91))
    field.dat.data[:, 0] = size * np.sin(angle / 2) * (3.8 + np.cos(angle))
    field.dat.data[:, 1] = size * np.cos(angle / 2) * (0.2 - np.cos(angle))
    conditions = [ff.Displacement(["top", "bottom", "left", "right"], x=field[0], y=field[1])]
    conditions += [ff.Precrack((92, 100), (100, 100))] if drawn else []
    problem = ff.Problem(mesh, ff.Material(SOLID, CRACKS["AT1"]), conditions)
    tip = ff.CrackTip("y", direction=(0, -1))
    history = run(ff.PathFollowing(problem, 0.5, tolerance=1e-4), 7, tip=tip)
    assert history["load_factor"][-5:].mean() == pytest.approx(0.866, rel=0.04)
    assert history["tip"][-1] < 96


@pytest.mark.slow
def test_a_fluid_reaches_the_tip_of_a_slit():
    """A pressure on the faces of a crack gives the K of that tension far away."""
    load, _ = cracked_strip(40, True, [ff.Precrack("notch"), ff.CrackPressure(1)])
    assert load == pytest.approx(1, abs=0.06)


def ligament(x):
    return (x[1] < 1e-9) & (x[0] > 5.99)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["from a slit", "kinked", "through nodes", "half", "solid"])
def test_a_precrack_across_a_body_leaves_no_node_that_holds(kind):
    """The intact body would carry about 1e-4."""
    mesh, ends = fd.RectangleMesh(40, 40, 20, 20, diagonal="crossed"), [(0, 5), (20, 15)]
    if kind in ("from a slit", "kinked"):
        mesh = ff.specimens.notched_plate(20, 20, 6, size=0.5)
        ends = [(6, 10), (20, 10 + 6 * (kind == "kinked"))]
    elif kind == "solid":
        mesh, ends = fd.BoxMesh(16, 12, 4, 8, 6, 2), [(0, 1), (8, 5)]
    top, still = "top" if ends[0][0] else 4, [0] * mesh.geometric_dimension
    held = ff.Displacement(lambda x: x[1] < 1e-9, *still)
    if kind == "half":
        held, ends = ff.Displacement(ligament, y=0), [(6, 0), (20, 0)]
    conditions = [held, ff.Displacement(top, 0, 1e-4, *still[2:]), ff.Precrack(*ends)]
    problem = ff.Problem(mesh, ff.Material(SOLID, CRACKS["AT1"], split=None), conditions)
    assert abs(ff.Reaction(top, "y")(ff.QuasiStatic(problem, 1.0).step())) < 1e-9


def test_a_single_row_of_nodes_carries_no_load():
    conditions = [
        ff.Displacement(1, x=0, y=0),
        ff.Displacement(2, x=0.01, y=0),
        ff.Precrack(lambda x: abs(x[0] - 5) < 1e-9),
    ]
    problem = ff.Problem(
        fd.RectangleMesh(20, 8, 10, 4), ff.Material(SOLID, CRACKS["AT1"]), conditions
    )
    assert abs(ff.Reaction(2, "x")(ff.QuasiStatic(problem, 1.0).step())) < 1e-6 * 0.004


@pytest.mark.parametrize("plane", ["stress", "strain", "generalised"])
@pytest.mark.parametrize("split", [..., None, ff.VolDev(), ff.Spectral(), ff.StarConvex(2.0)])
def test_a_cohesive_material_reports_its_strength_under_every_split(split, plane):
    material = ff.Material(ff.Isotropic(1.0, 0.35), ff.Cohesive(1.0, 1.0, strength=0.1), split)
    assert ff.strength_envelope(material, plane).strengths[0] == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("nu", [0.2, 0.3])
def test_the_default_split_spares_compression(nu):
    """In uniaxial stress, C^-½σ has one eigenvalue along the load and two across it."""
    bulk, shear = (1 - 2 * nu) ** 0.5, (1 + nu) ** 0.5
    ratio = (bulk + 2 * shear) / (2**0.5 * (shear - bulk))
    found = ff.strength_envelope(ff.Material(ff.Isotropic(1.0, nu), CRACKS["AT1"]), None).strengths
    assert found[180] / found[0] == pytest.approx(ratio, rel=1e-4) and ratio > 4


@pytest.mark.parametrize("plane", ["stress", None])
def test_below_a_nu_of_a_fifth_the_ratio_of_the_strengths_stays(plane):
    def ratio(nu):
        found = ff.strength_envelope(ff.Material(ff.Isotropic(1.0, nu), CRACKS["AT1"]), plane)
        return found.strengths[180] / found.strengths[0]

    assert ratio(0.1999) == pytest.approx(ratio(0.2), rel=2e-3)
    assert ratio(0.0) == pytest.approx(ratio(0.2), rel=0.25)


@pytest.mark.slow
def test_a_crack_across_the_rows_of_gmsh_takes_its_gc_without_poissons_effect():
    mesh = ff.specimens.notched_plate(120, 30, 36, size=3.0, fine=0.5, band=12)
    grips = [ff.Displacement("top", x=0, y=15**0.5), ff.Displacement("bottom", x=0, y=-(15**0.5))]
    material = ff.Material(ff.Isotropic(1.0, 0.0), CRACKS["AT1"])
    problem = ff.Problem(mesh, material, grips, plane="stress")
    history = run(ff.PathFollowing(problem, 1.5, tolerance=1e-4), 15)
    assert (history["load_factor"][5:] ** 2).mean() == pytest.approx(1, abs=0.02)


def test_the_default_split_of_a_stiffness_matrix_is_that_of_hookes_law():
    lam, G = 0.3 / (1.3 * 0.4), 1 / 2.6
    matrix = np.diag([2 * G] * 3 + [G] * 3) + lam * np.pad(np.ones((3, 3)), (0, 3))
    for plane in ("stress", "strain"):
        ours, hooke = (
            ff.strength_envelope(ff.Material(solid, CRACKS["AT1"]), plane).strengths
            for solid in (ff.Anisotropic(matrix, angle=0.4), SOLID)
        )
        assert 1 / ours == pytest.approx(1 / hooke, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ff.Plasticity(250), "uniaxial_yield=250 .* deviatoric_yield=250 .* 306.186"),
        (lambda: ff.Plasticity(uniaxial_yield=1, deviatoric_yield=1), "one of"),
        (lambda: {"crack": ff.Cohesive(1.0, 1.0, strength=0.6)}, "at most 1/3"),
        (lambda: {"heat": ff.Heat(expansion=1e-5)}, "generalised"),
        (lambda: {"diffusant": ff.Diffusant(1.0, swelling=0.1)}, "generalised"),
    ],
)
def test_what_says_too_little_or_cannot_hold_is_refused(make, words):
    with pytest.raises(ff.InputError, match=words):
        ff.Problem(fd.UnitSquareMesh(2, 2), ff.Material(SOLID, **make()))


def test_bulk_damage_knows_the_length_of_the_same_at1_crack():
    bulk = ff.BulkDamage(gradient=2 * 3 / 8 * 0.25, threshold=3 / 8 / 0.25)
    with pytest.warns(UserWarning, match="cannot resolve .* h/ℓ is 2 "):
        ff.Problem(fd.UnitSquareMesh(2, 2), ff.Material(SOLID, bulk))
