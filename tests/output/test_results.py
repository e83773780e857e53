"""The ParaView series and the pictures, read back."""

import firedrake as fd
import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.image import imread
from PIL import Image
from slit_plate import run, tearing

import firefrac as ff
from firefrac.output import plots
from firefrac.output.frames import Frame
from firefrac.probes import force_pairs

WORLD = fd.COMM_WORLD


def check_uniform_stretch(folder, mesh, **options):
    n = mesh.geometric_dimension
    material = ff.Material(elasticity=ff.Isotropic(E=2.0, nu=0.0))
    held = ff.Displacement(1, **dict.fromkeys("xyz"[:n], 0))
    problem = ff.Problem(mesh, material, [held, ff.Displacement(2, x=lambda t: t / 100)], **options)
    ff.run(ff.QuasiStatic(problem, dt=0.25), 1.0, output=folder, frames=2, progress=False)

    results = ff.load_results(folder)
    assert list(results.times) == [0, 0.5, 1]
    frame = results.frame(0.6)
    assert frame.time == 0.5 and len(frame.cells) == fd.FunctionSpace(mesh, "DG", 0).dim()
    np.testing.assert_allclose(frame["displacement"], frame.points * np.eye(n)[0] / 200, atol=1e-10)
    stress = np.broadcast_to(np.diag([0.01, 0, 0]), frame["stress"].shape)
    np.testing.assert_allclose(frame["stress"], stress, atol=1e-9)
    assert fd.norm(results.functions()["displacement"]) == pytest.approx(0.01 / np.sqrt(3))
    return results


def dark_columns(figure):
    """The x coordinates at which the middle row of a damage plot is nearly black."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    x = np.linspace(0.02, 0.98, 49)
    at = figure.axes[0].transData.transform(np.column_stack([x, np.full_like(x, 0.5)])).astype(int)
    return x[pixels[at[:, 1], at[:, 0]].max(axis=1) < 40]


def check_picture_of_a_crack(folder):
    scheme = tearing(mesh := fd.UnitSquareMesh(10, 10))
    x, y = fd.SpatialCoordinate(mesh)
    cracked = fd.And(abs(y - 0.5) < 0.11, abs(x - 0.6) < 0.31)
    scheme.state.damage.interpolate(fd.conditional(cracked, 1, 0))
    ff.run(scheme, 0.0, output=folder, progress=False)
    dark = dark_columns(ff.load_results(folder).plot_field("damage"))
    np.testing.assert_allclose(dark, np.linspace(0.3, 0.9, 31))
    assert (imread(folder / "crack.png")[..., :3].max(axis=2) < 0.1).mean() > 0.03


@pytest.mark.slow_except("True-1")
@pytest.mark.parametrize("quadrilateral, degree", [(True, 1), (False, 2)])
def test_the_series_holds_the_stress(tmp_path, quadrilateral, degree):
    mesh = fd.UnitSquareMesh(3, 2, quadrilateral=quadrilateral)
    results = check_uniform_stretch(tmp_path, mesh, degree=degree)
    axes = results.plot_field("displacement", "x", deformed=50).axes[0]
    assert axes.dataLim.x1 == pytest.approx(1.5)
    assert axes.collections[0].get_array().max() == pytest.approx(0.01)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_series_and_pictures_cover_all_ranks(shared_tmp_path):
    check_picture_of_a_crack(shared_tmp_path / "crack")
    results = check_uniform_stretch(shared_tmp_path / "cube", fd.UnitCubeMesh(2, 2, 2))
    figure = results.plot_field("stress", "xx", path=shared_tmp_path / "stress.png")
    assert len(figure.axes[0].collections[0].get_paths()) == 6 * 8  # no faces between the ranks


@pytest.mark.parametrize("top, faces", [(0.0, 0), (0.2, 6), (1.0, 6)])
def test_a_solid_shows_its_most_damaged_cells(top, faces):
    """Of a row of three cubes, the middle one."""
    mesh = fd.BoxMesh(3, 1, 1, 3, 1, 1, hexahedral=True)
    points = mesh.coordinates.dat.data_ro
    cells = mesh.coordinates.cell_node_map().values[:, [0, 1, 3, 2, 4, 5, 7, 6]]
    damage = top * (abs(points[:, 0] - 1.5) < 1) * np.where(points[:, 0] < 1.5, 1, 0.9)
    frame = Frame(0.0, points, cells, {"damage": damage, "displacement": 0 * points})
    axes = plots.new_axes(frame)
    plots.draw_field(axes, frame, "damage", None, 0, plots.colours("damage", 0, 1, True))
    axes.figure.draw_without_rendering()
    drawn = [c for c in axes.collections if isinstance(c, PolyCollection)]
    assert sum(len(c.get_paths()) for c in drawn) == faces


def test_each_force_is_drawn_against_its_displacement():
    probes = {
        "P": ff.Reaction("top", "y"),
        "u": ff.PointValue("displacement", "top", "x"),
        "v": ff.PointValue("displacement", "top", "y"),
        "speed": ff.PointValue("velocity", "top", "y"),
        "Side load": lambda state: 0,
    }
    assert force_pairs(probes) == [("P", "v"), ("Side load", "u"), ("Side load", "v")]
    assert force_pairs({"P": probes["P"], "speed": probes["speed"]}) == []


def test_curves_an_animation_and_mistakes(tmp_path):
    history = run(tearing(), tmp_path, frames=3)
    results = ff.load_results(tmp_path)
    (line,) = results.plot_curves("force", against="mouth").axes[0].lines
    assert np.array_equal(line.get_xydata().T, [history["mouth"], history["force"]])
    drawn = [line.get_ydata() for axes in results.plot_ledger().axes for line in axes.lines]
    assert np.array_equal(drawn[0], history["work"])
    assert np.array_equal(drawn[-1], history["imbalance"])
    for name in ("crack.png", "ledger.png", "probes.png", "force_displacement.png"):
        assert imread(tmp_path / name).std() > 0.05

    results.animate(tmp_path / "film.gif", "stress", "yy", deformed=1)
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 4

    for mistake, message in [
        (lambda: results.plot_field("strain"), "no field 'strain'.*'stress'"),
        (lambda: results.plot_field("velocity", "z"), r"Choose from \['x', 'y'\]"),
        (lambda: results.plot_curves("load"), "no column 'load'"),
        (lambda: ff.load_results(tmp_path / "fields"), "no history.csv"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            mistake()

    # A killed run may leave half a row and half a frame.
    with open(tmp_path / "history.csv", "a") as file:
        file.write("3.125,0.0")
    assert ff.load_results(tmp_path).history == history
    last = tmp_path / "fields" / "fields_3.vtu"
    last.write_bytes(last.read_bytes()[:3000])
    with pytest.raises(ff.InputError, match="missing or damaged"):
        results.frame()
