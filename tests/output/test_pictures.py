"""The pictures that all ranks paint together, against Matplotlib's of the whole mesh."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.ndimage import gaussian_filter, maximum_filter, minimum_filter

import firefrac as ff
from firefrac.output import pictures, plots
from firefrac.output.canvas import Canvas
from firefrac.output.results import Results, save_figure
from firefrac.parallel import Ranks

WORLD = fd.COMM_WORLD
MESHES = {
    "triangles": lambda: fd.UnitSquareMesh(20, 20),
    "quadrilaterals": lambda: fd.UnitSquareMesh(20, 20, quadrilateral=True),
    "periodic": lambda: fd.PeriodicUnitSquareMesh(20, 20, direction="y"),
    "tetrahedra": lambda: fd.UnitCubeMesh(6, 6, 3),
    "hexahedra": lambda: fd.UnitCubeMesh(6, 6, 3, hexahedral=True),
}


def cracked(mesh):
    space, vectors = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1)
    x = fd.Function(vectors).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    damage, u = fd.Function(space, name="damage"), fd.Function(vectors, name="displacement")
    damage.dat.data[:] = np.exp(-(((x[:, 1] - 0.5) / 0.2) ** 2) - (x[:, 0] / 0.7) ** 8)
    u.dat.data[:, 1] = 0.1 * x[:, 0]
    problem = SimpleNamespace(mesh=mesh)
    return SimpleNamespace(problem=problem, damage=damage, displacement=u, time=1.5)


@pytest.mark.slow_except("tetrahedra", "hexahedra")
@pytest.mark.filterwarnings("ignore:constrained_layout")
@pytest.mark.parallel(2)
@pytest.mark.parametrize("cells", MESHES)
def test_the_pictures_are_those_of_the_whole_mesh(shared_tmp_path, cells):
    folder, state = shared_tmp_path, cracked(mesh := MESHES[cells]())
    place = [0.8, 0.8, 0.5][: mesh.geometric_dimension]
    warnings = [ff.ResultWarning("", kind="slit", time=1.0, place=place)]
    fd.VTKFile(str(folder / "fields.pvd")).write(state.damage, state.displacement, time=1.5)
    with Ranks(WORLD) as ranks:
        pictures.draw_crack(state, 2.0, warnings, folder / "crack.png", ranks)
        if simplex := mesh.ufl_cell().is_simplex:
            pictures.draw_mesh(state, 2.0, folder / "mesh.png", ranks)

    results, name = Results(folder, None), ["crack", "mesh"][WORLD.rank]
    if name == "crack":
        figure = results.plot_field(deformed=2.0)
        plots.mark_warnings(figure.axes[0], results.frame(), 2.0, warnings)
        save_figure(figure, folder / "whole-crack.png")
    elif simplex:
        results.plot_mesh(deformed=2.0, path=folder / "whole-mesh.png")
    else:
        return
    # Matplotlib moves lines to whole pixels, and swells faces by one. So each picture must have
    # nothing that is much brighter, or darker, than all that is near it in the other.
    paths = folder / f"{name}.png", folder / f"whole-{name}.png"
    pair = [gaussian_filter(imread(path)[..., :3], (1, 1, 0)) for path in paths]
    for a, b in (pair, pair[::-1]):
        low, high = (extreme(b, (5, 5, 1)) for extreme in (minimum_filter, maximum_filter))
        assert np.count_nonzero((a < low - 0.2) | (a > high + 0.2)) == 0


def test_a_crack_that_is_narrower_than_a_pixel_shows():
    canvas = Canvas(4, 4)
    body = [[x, y, 0, 1, 1, 1] for x, y in [(0, 0), (4, 0), (0, 4)]]
    speck = [[1.01 + x, 1.01 + y, 1, 0, 0, 0] for x, y in [(0, 0), (0.01, 0), (0, 0.01)]]
    canvas.paint(np.array([speck, body]))
    image = canvas.image()
    assert image[1, 1].tolist() == [191, 191, 191, 255] and image[0, 0].tolist() == [255] * 4
    assert image[3, 3, 3] == 0
