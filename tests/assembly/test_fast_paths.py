"""The vectorised kernels and the zone solve against Firedrake's own assembly and the full solve."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import bar_mesh, brittle, run, scalar, scheme_for, torn_bar
from pyop2 import compilation

import firefrac as ff
from firefrac.assembly.compiler import c_function, flags
from firefrac.assembly.jacobian import Jacobian, Numbering
from firefrac.assembly.kernels import loop, plan, tiers, unroll
from firefrac.assembly.kernels.bytecode import Interpreter
from firefrac.assembly.vectors import assembly
from firefrac.solvers import zone


@pytest.fixture
def both_ways(monkeypatch):
    """Every pass over the cells is interpreted and compiled, and must give the same bits."""
    passes, build = [], loop.CellLoop.__init__

    class Both:
        def __init__(self, source, code, arguments, cells, folder, comm):
            compiled = c_function(source, "loop", comm, flags(comm))
            self.ways, self.count = (Interpreter(code, arguments, comm), compiled), lambda: None

        def function(self, *call):
            before, results = [array.copy() for array in self.arrays], []
            for way in self.ways:
                for array, values in zip(self.arrays, before, strict=True):
                    array[:] = values
                way(*call)
                results.append(np.concatenate(self.arrays))
            passes.append(np.array_equal(*results, equal_nan=True))

    def watched(self, forms, cells, facets, arrays, blocks):
        build(self, forms, cells, facets, arrays, blocks)
        self.tiers.arrays = arrays

    monkeypatch.setattr(loop, "Tiers", Both)
    monkeypatch.setattr(loop.CellLoop, "__init__", watched)
    yield
    assert passes and all(passes)


def compare_with_firedrake(mesh, degree):
    V, Q = fd.VectorFunctionSpace(mesh, "CG", degree), fd.FunctionSpace(mesh, "CG", 1)
    u, d, rng = fd.Function(V), fd.Function(Q), np.random.default_rng(0)
    u.dat.data[:], d.dat.data[:] = rng.random(u.dat.data.shape), rng.random(d.dat.data.shape)
    k, x, slope = scalar(mesh, 1.5), fd.SpatialCoordinate(mesh), ufl.inner(ufl.grad(u), ufl.grad(u))
    density = (
        ufl.conditional(d > 0.5, ufl.sqrt(1 + slope), k * ufl.exp(-d) * slope)
        + abs(u[0] - x[1]) ** 2.3
    )
    energy = density * fd.dx(degree=2) + fd.Constant(2) * d * u[1] ** 2 * fd.ds(2, degree=2)
    force = fd.derivative(energy, u)
    fused = assembly(energy, force)
    assert len(fused._loops) == 2 and not fused._general
    value, vector = fused()
    assert value[0] == pytest.approx(fd.assemble(energy), rel=1e-12)
    assert vector == pytest.approx(fd.assemble(force).dat.data_ro.ravel(), abs=1e-11)

    numbering, tangent = Numbering([V]), fd.derivative(force, u)
    jacobian = Jacobian({(0, 0): tangent}, numbering, np.zeros(numbering.size, dtype=bool))
    jacobian.assemble()
    expected = fd.assemble(tangent, mat_type="aij").petscmat
    assert (jacobian.matrix - expected).norm() <= 1e-12 * expected.norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "degree"),
    [("triangles", 2), ("quadrilaterals", 1), ("tetrahedra", 1)],
)
def test_kernels(cells, degree, both_ways):
    square = cells != "tetrahedra"
    mesh = (
        fd.UnitSquareMesh(3, 3, quadrilateral=cells[0] == "q")
        if square
        else fd.UnitCubeMesh(1, 1, 1)
    )
    compare_with_firedrake(mesh, degree)


@pytest.mark.parallel(2)
def test_kernels_in_parallel(both_ways):
    compare_with_firedrake(fd.UnitSquareMesh(5, 3), 2)


@pytest.mark.slow_except("as many lanes as there are")
@pytest.mark.parametrize("long", [0, 10**6], ids=["as many lanes as there are", "four lanes"])
def test_each_operation_in_each_width(long, monkeypatch, both_ways):
    monkeypatch.setattr(plan, "LONG", long)
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(7, 3), "CG", 1, dim=3)  # 42 cells
    u = fd.Function(space)
    u.dat.data[:] = np.random.default_rng(0).integers(-2, 3, u.dat.data.shape)
    (a, b, c), terms = u, []
    for k, compare in enumerate((ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne)):
        either = ufl.Or(ufl.Not(compare(a, b)), ufl.And(c > 0, b < 0))
        terms.append(ufl.conditional(either, 2**k, ufl.max_value(a, c) * ufl.min_value(b, c)))
    density = sum(terms) + ufl.sqrt(abs(a)) * ufl.exp(b) + ufl.atan2(c, 3 + long / 1e6 + a)
    rule = fd.dx(scheme="KMV", degree=1)  # at the nodes, so that values can be equal
    forms = density * rule, density * ufl.dot(u, fd.TestFunction(space)) * rule
    value, vector = assembly(*forms)()
    assert value[0] == pytest.approx(fd.assemble(forms[0]), rel=1e-12)
    assert vector == pytest.approx(fd.assemble(forms[1]).dat.data_ro.ravel(), abs=1e-11)


@pytest.mark.slow_except("triangles", "quadrilateral", "tetrahedra")
@pytest.mark.parametrize(
    ("make", "degree"),
    [
        (lambda: fd.UnitSquareMesh(3, 2), 2),
        (lambda: fd.UnitSquareMesh(1, 1, quadrilateral=True), 2),
        (lambda: fd.UnitCubeMesh(1, 1, 1), 1),
        (lambda: fd.UnitCubeMesh(2, 1, 1, hexahedral=True), 1),
    ],
    ids=["triangles", "quadrilateral", "tetrahedra", "hexahedra"],
)
def test_the_boundary_gives_what_the_divergence_theorem_does(make, degree, both_ways):
    mesh = make()
    x = mesh.coordinates.dat.data
    x += 0.2 * np.roll(x, 1, axis=1) * (1 + x)
    V = fd.VectorFunctionSpace(mesh, "CG", degree)
    u, w = fd.Function(V), fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
    u.dat.data[:] = np.random.default_rng(0).random(u.dat.data.shape)
    outward = ufl.dot(w * u, fd.FacetNormal(mesh)) * fd.ds(degree=6)
    (flux,), (inside,) = (assembly(f)() for f in (outward, ufl.div(w * u) * fd.dx(degree=6)))
    assert flux == pytest.approx(inside, abs=1e-13) and np.abs(flux).max() > 0.05


@pytest.mark.parametrize("name", ["Explicit", "Staggered"])
def test_a_crack_grows_the_same_interpreted_and_compiled(name, both_ways):
    mesh = fd.RectangleMesh(26, 11, 1, 0.5)  # more cells than a chunk, and no whole number of lanes
    material = brittle(split="Spectral", viscous=name != "Explicit")
    scheme = getattr(ff, name)(torn_bar(material, mesh), None if name == "Explicit" else 0.1)
    history = run(scheme, 2.5)
    assert history["fracture"][-1] > 1.5 * history["fracture"][0]


@pytest.mark.parallel([1, 2])
def test_a_loop_is_compiled_once_it_has_run_often_and_from_then_on(monkeypatch, shared_tmp_path):
    def is_compiled(integral):
        return not isinstance(integral._loops[0].tiers.function, Interpreter)

    monkeypatch.setattr(loop, "_FOLDER", shared_tmp_path)
    monkeypatch.delenv("FIREFRAC_ALWAYS_COMPILE", raising=False)
    monkeypatch.setattr(tiers, "PATIENCE", 0.02)
    x = fd.SpatialCoordinate(fd.UnitSquareMesh(31, 31))
    form, other = (x[k] ** 2 * fd.dx(degree=2) for k in (0, 1))
    integral = assembly(form)
    results = [(is_compiled(integral), integral()[0][0]) for _ in range(1000)]
    compiled, values = zip(*results, strict=True)
    assert not compiled[5] and compiled[-1]
    assert set(values) == {values[0]} and values[0] == pytest.approx(1 / 3)
    assert is_compiled(assembly(form)) and not is_compiled(assembly(other))
    monkeypatch.setenv("FIREFRAC_ALWAYS_COMPILE", "1")
    assert is_compiled(assembly(other))


@pytest.mark.filterwarnings("ignore:firefrac cannot build")
def test_what_is_too_large_goes_to_firedrake(monkeypatch):
    monkeypatch.setattr(unroll, "MAX_OPERATIONS", 5)
    x = fd.SpatialCoordinate(fd.UnitSquareMesh(2, 2))[0]
    integral = assembly(x**7 * fd.dx(degree=7))
    assert not integral._loops
    assert integral()[0][0] == pytest.approx(1 / 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "crack"),
    [("Explicit", "AT1"), ("Staggered", "Cohesive")],
)
def test_runs_equal_the_general_path(name, crack, monkeypatch):
    def final():
        mesh = fd.RectangleMesh(96, 6, 8, 0.5)  # long, so that the zone is a small part of it
        x = fd.SpatialCoordinate(mesh)[0]
        stretch = (0.035 * ufl.min_value(x, 8 - x), 0)
        material = brittle(crack, viscous=name != "Explicit")
        problem = torn_bar(material, mesh, 0, initial_displacement=stretch)
        scheme = scheme_for(name, problem)
        history = run(scheme, 2.0)
        assert history["fracture"][-1] > 1.5 * history["fracture"][0]
        return np.append(
            scheme.state.damage.dat.data_ro, history["numerical"] / history["elastic"][0]
        )

    shares, enclose = [], zone.Zone._enclose

    def recording(self):
        enclose(self)
        shares.append(len(self._part.rows) / len(self._base))

    monkeypatch.setattr(zone.Zone, "_enclose", recording)
    fast = final()
    assert min(shares) < 0.3, "the zone should have been used, on a small part of the body"
    monkeypatch.setattr(zone.Zone, "__init__", None)
    monkeypatch.setenv("FIREFRAC_GENERAL_PATH", "1")
    monkeypatch.setattr(loop.CellLoop, "__init__", lambda *_: pytest.fail("a fast kernel"))
    assert fast == pytest.approx(final(), abs=1e-8)


def test_other_numbers_compile_nothing(monkeypatch):
    def sources(k):
        codes = []

        def recording(code, *arguments, **keywords):
            codes.append(code)
            return load(code, *arguments, **keywords)

        monkeypatch.setattr(compilation, "load", recording)
        crack = ff.AT1(Gc=1e-3 * k, length=0.15 * k)
        material = brittle(crack, elasticity=ff.Isotropic(1 / k, 0.25 / k), density=k)
        # As gently in both, since a sudden step has a solver of its own.
        problem = torn_bar(material, bar_mesh(), lambda t: 0.03 / k * t)
        run(ff.Staggered(problem, dt=0.1 * k), 0.5 * k)
        return codes

    monkeypatch.setenv("FIREFRAC_ALWAYS_COMPILE", "1")
    load = compilation.load
    first = sources(1.1)
    assert first
    assert first == sources(9.7)
