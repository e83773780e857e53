"""Each reason not to believe a run is given, with its place, and its remedy silences it."""

import json
import warnings
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import ufl
from bodies import bar_mesh, brittle, torn_bar

import firefrac as ff
from firefrac.checks.scene import Scene

WORLD = fd.COMM_WORLD


def doubts(scheme, until, **options):
    """The warnings of a run by their kind, which must be the ones that Python was given."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        history = ff.run(scheme, until, progress=False, **options)
    given = [entry for entry in told if entry.category is ff.ResultWarning]
    assert [entry.message for entry in given] == history.warnings
    assert all(entry.filename == __file__ for entry in given)
    return {warning.kind: warning for warning in history.warnings}, history


def plain(length=0.15, Gc=1e-3):
    return brittle(ff.AT1(Gc=Gc, length=length), "none", viscous=False)


def graded_bar(coarsest):
    """Its cells are 0.04 wide below y = 0.2, and up to `coarsest` above."""
    mesh = fd.RectangleMesh(25, 10, 1, 0.4)
    x, y = mesh.coordinates.dat.data.T
    x[:] = 0.5 + (x - 0.5) * np.interp(y, [0.2, 0.4], [1, coarsest / 0.04])
    x[:] = np.where(abs(x - 0.5) > 0.49, 0.5 + np.sign(x - 0.5) * np.maximum(abs(x - 0.5), 0.5), x)
    return torn_bar(
        plain(0.08), mesh, extra=[ff.Precrack((0.5, 0), (0.5, 0.12)), ff.Intact([1, 2])]
    )


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_coarse_cells_are_marked_and_kept(shared_tmp_path):
    folder = shared_tmp_path / "run${x}"
    found, _ = doubts(ff.QuasiStatic(graded_bar(0.2), dt=0.5), 8.0, output=folder, frames=1)
    assert list(found) == ["coarse cells"]
    warning = found["coarse cells"]
    assert abs(warning.place[0] - 0.5) < 0.25 and warning.place[1] > 0.25
    assert f"t = {warning.time:g}" in str(warning) and "Refine" in str(warning)

    (saved,) = json.loads((folder / "warnings.json").read_text())
    assert saved["message"] == str(warning)
    assert ff.load_results(folder).history.warnings[0].place == warning.place
    red, _, blue, _ = plt.imread(folder / "crack.png").transpose(2, 0, 1)
    assert ((blue > 0.65) & (red < 0.2))[: -len(red) // 4].sum() > 100, "a ring above the legend"
    WORLD.barrier()

    again, _ = doubts(ff.QuasiStatic(graded_bar(0.2), dt=0.5), 9.0, output=folder, resume=True)
    assert [str(w) for w in again.values()] == [str(warning)]
    sound = ff.QuasiStatic(graded_bar(0.04), dt=0.5)
    found, history = doubts(sound, 8.0, output=folder, overwrite=True, frames=1)
    assert not found and history["fracture"][-1] > 4e-4
    assert not (folder / "warnings.json").exists()


@pytest.mark.parallel(2)
def test_the_checks_judge_by_the_energy_of_the_whole_body():
    problem = torn_bar(ff.Material(ff.Isotropic(3.0, 0.0)), extra=(), thickness=0.2)
    scene = Scene(problem, problem.fields(), fd.Function(problem.grid.displacements))
    assert scene.stiffness == pytest.approx(3.0 / 2 * 0.5 * 0.2)


def test_an_own_loop_is_warned_once_and_an_error_filter_loses_nothing(tmp_path):
    scheme = ff.QuasiStatic(graded_bar(0.2), dt=0.5)
    with pytest.warns(ff.ResultWarning, match="too coarse") as told:
        for _ in range(20):
            scheme.step()
    assert len(told) == 1
    with warnings.catch_warnings(action="error"), pytest.raises(ff.ResultWarning):
        ff.run(ff.QuasiStatic(graded_bar(0.2), 0.5), 8.0, output=tmp_path, frames=1, progress=False)
    assert ff.load_results(tmp_path).history["time"][-1] == 8


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_crushing():
    """A beam that is pushed, or pulled, at one node; and the same with that spot kept whole."""

    def near(x, reach=1e-9):
        return lambda p: np.hypot(p[0] - x, p[1] - 0.5) < reach

    for sign, guard in ((-1, []), (1, []), (-1, [ff.Intact(near(0.5, 0.3))])):
        conditions = [
            ff.Displacement(3, x=0, y=0),
            ff.Displacement(near(0.5), y=lambda t, sign=sign: sign * 0.03 * t),
            *guard,
        ]
        found, _ = doubts(ff.QuasiStatic(ff.Problem(bar_mesh(), plain(), conditions), 0.1), 1.2)
        assert ("crushing" in found) != bool(guard)
        assert guard or found["crushing"].place == pytest.approx((0.5, 0.5), abs=0.1)


@pytest.mark.slow
def test_the_l_panel_of_the_manual_crushes_under_its_load(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "warnings.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    with pytest.warns(ff.ResultWarning, match="crushed .* Displacement.'load_point'"):
        exec(page.split("```python")[1].split("```")[0], {"ff": ff})
    (warning,) = ff.load_results("panel").history.warnings
    assert warning.place == pytest.approx((470, 250), abs=12)


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_collapse(shared_tmp_path):
    def scheme(*end):
        conditions = [ff.Displacement(1, x=0, y=0), *end, ff.Precrack((0.54, 0.2), (0.54, 0.3))]
        return ff.QuasiStatic(ff.Problem(bar_mesh(), plain(), conditions), dt=0.02)

    force = {"force": ff.Reaction(1, "x")}
    held = [
        ff.Displacement(2, x=lambda t: 0.06 * t),
        ff.BodyForce(y=-1e-4),
        ff.Displacement(2, y=0),
    ]
    found, history = doubts(scheme(*held), 2.0, probes=force)
    assert not found and history.stopped is None and history["fracture"][-1] > 5e-4
    strongest = -history["force"].min()

    loaded = scheme(ff.Traction(2, x=lambda t: 2 * strongest * t))
    found, history = doubts(loaded, 2.0, probes=force, output=shared_tmp_path, frames=1)
    assert history.stopped == "collapse" and "prescribe a displacement" in str(found["collapse"])
    assert 0.8 * strongest < -history["force"][-1] <= strongest
    assert loaded.state.time == history["time"][-1] == ff.load_results(shared_tmp_path).times[-1]
    assert np.abs(loaded.state.displacement.dat.data_ro).max() < 0.1
    with pytest.raises(ff.ConvergenceError, match="collapses"):
        loaded.step()


def test_collapse_with_a_split_and_above_the_plastic_limit():
    """A bar carries √(3 E Gc/(8ℓ)) = 0.05 under AT1, and √(3/2) σ_Y = 0.061 if it flows."""
    cracking = ff.Material(ff.Isotropic(1.0, 0.0), ff.AT1(Gc=1e-3, length=0.15), ff.Spectral())
    flowing = ff.Material(ff.Isotropic(1.0, 0.3), plasticity=ff.Plasticity(deviatoric_yield=0.05))
    pulled = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Traction(2, x=lambda t: t)]
    for material, last in ((cracking, 0.049), (flowing, 0.056)):
        problem = ff.Problem(bar_mesh(), material, pulled, plane="stress")
        found, history = doubts(ff.QuasiStatic(problem, dt=0.007), 0.1)
        assert list(found) == ["collapse"] and history["time"][-1] == pytest.approx(last)


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_loose_piece():
    thin = plain(length=0.085)
    cuts = [ff.Precrack((x, 0), (x, 0.5)) for x in (0.29, 0.79)]
    found, _ = doubts(ff.QuasiStatic(torn_bar(thin, extra=cuts), dt=0.1), 0.2)
    assert found["loose piece"].place == pytest.approx((0.54, 0.25), abs=0.02)
    assert not doubts(ff.QuasiStatic(torn_bar(thin, extra=cuts[:1]), dt=0.1), 0.2)[0]

    sliding = [ff.Displacement(1, x=0, y=0), ff.Displacement(2, x=0), cuts[1]]
    for load, kinds in (
        (ff.BodyForce(x=1e-4), []),
        (ff.BodyForce(x=1e-4, y=1e-9), ["loose piece"]),
    ):
        scheme = ff.QuasiStatic(ff.Problem(bar_mesh(), thin, [*sliding, load]), dt=0.1)
        assert list(doubts(scheme, 0.2)[0]) == kinds


@pytest.mark.slow
def test_numerical_energy():
    problem = torn_bar(brittle())
    found, history = doubts(ff.Monolithic(problem, dt=0.5), 3.0)
    share = history["numerical"][-1] / (history["fracture"][-1] - history["fracture"][0])
    assert f"{share:.0%} of the fracture energy" in str(found["numerical energy"])
    assert not doubts(ff.Monolithic(problem, dt=0.01), 3.0)[0]
    assert not doubts(ff.Staggered(problem, dt=0.1), 3.0)[0]


@pytest.mark.slow_except("nprocs=1")
@pytest.mark.parallel([1, 2])
def test_a_bare_slit_tip_of_the_plain_model():
    """A long strip of height H at the strain e has G = E H e²/2, if ν = 0."""
    mesh = ff.specimens.notched_plate(5, 1, 2, size=0.2, fine=0.03, band=0.3)
    material = ff.Material(ff.Isotropic(1.0, 0.0), ff.AT1(Gc=1e-3, length=0.06))

    def strip(release, *extra):
        lift = ff.Displacement(
            "top", x=0, y=lambda t: (2e-3 * release) ** 0.5 * ufl.min_value(t, 2 - t)
        )
        conditions = [ff.Displacement("bottom", x=0, y=0), lift, *extra]
        problem = ff.Problem(mesh, material, conditions, corrections=False)
        assert ("tip is bare" in problem.report()) != bool(extra)
        scheme = ff.QuasiStatic(problem, dt=0.5, tolerance=1e-3)
        found, history = doubts(scheme, 1.5, probes={"length": ff.CrackLength()})
        return found, history["length"][-1] - history["length"][0]

    found, growth = strip(1.5)
    assert growth < 0.1 and list(found) == ["slit tip"]
    warning = found["slit tip"]
    assert warning.place == pytest.approx((2, 0.5)) and warning.time == 1
    assert float(str(warning).split("reached ")[1].split()[0]) == pytest.approx(1.5, rel=0.05)
    assert not strip(1.0)[0]
    found, growth = strip(1.5, ff.Precrack("notch"))
    assert growth > 1 and "slit tip" not in found


def test_a_bare_slit_front_in_a_thin_solid(tmp_path):
    plate = ff.specimens.notched_plate(4, 1, 1.6, size=0.25, fine=0.04, band=0.2)
    xy = plate.coordinates.dat.data_ro
    n, corners = len(xy), np.sort(plate.coordinates.cell_node_map().values, axis=1)
    prisms = np.hstack([corners + layer * n for layer in range(3)])
    tetrahedra = np.vstack([prisms[:, first : first + 4] for first in range(6)])
    points = np.vstack([np.column_stack([xy, np.full(n, z)]) for z in (0, 0.04, 0.08)])
    meshio.write(tmp_path / "solid.vtu", meshio.Mesh(points, [("tetra", tetrahedra)]))
    supports = [
        ff.Displacement(lambda x: x[1] < 1e-9, x=0, y=0, z=0),
        ff.Displacement(lambda x: x[1] > 1 - 1e-9, x=0, y=lambda t: 3e-3**0.5 * t, z=0),
    ]
    material = ff.Material(ff.Isotropic(1.0, 0.0), ff.AT1(Gc=1e-3, length=0.06))
    problem = ff.Problem(
        ff.read_mesh(tmp_path / "solid.vtu"), material, supports, corrections=False
    )
    warning = doubts(ff.QuasiStatic(problem, dt=1, tolerance=1e-3), 1)[0]["slit tip"]
    assert float(str(warning).split("reached ")[1].split()[0]) == pytest.approx(1.5, rel=0.05)
