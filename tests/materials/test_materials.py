"""Energy densities and their derivatives at single points, against NumPy."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import LAME, SHEAR, SOLID, run, strained, stresses
from scipy.spatial.transform import Rotation

import firefrac as ff
from firefrac.assembly.vectors import assembly
from firefrac.materials import tensors
from firefrac.materials.calculus import Density, StrainDensity
from firefrac.materials.principal import eigenvalue_squares


def pointwise(function, *samples):
    """Evaluate a UFL function of symmetric tensors at many of them, one to a cell."""
    count, n, _ = samples[0].shape
    mesh = fd.IntervalMesh(count, count)
    arguments = []
    for sample in samples:
        field = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=(n, n)))
        field.dat.data.flat = sample
        arguments.append(field)
    value = function(*arguments)
    test = fd.TestFunction(fd.TensorFunctionSpace(mesh, "DG", 0, shape=value.ufl_shape))
    return assembly(ufl.inner(value, test) * fd.dx(degree=0))()[0].reshape(count, *value.ufl_shape)


def random_strains(n, count, seed):
    strains = np.random.default_rng(seed).normal(size=(count, n, n))
    return strains + strains.transpose(0, 2, 1)


def awkward_strains(n):
    """Zero, uniaxial, equibiaxial, hydrostatic and nearly so, along the axes and turned."""
    values = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 1, 1), (1, -0.3, -0.3), (1, 1, -2), (1, -1, 0),
              (1, 1e-9, -1e-9), (1, 1 + 1e-9, 1)]  # fmt: skip
    plain = np.array([sign * np.diag(v[:n]) for v in values for sign in (1.0, -1.0)])
    turn = Rotation.from_rotvec([0.3 * (n - 2), 0.5 * (n - 2), 0.7]).as_matrix()[:n, :n]
    return np.concatenate([plain, turn @ plain @ turn.T])


def positive_part(strains):
    values, vectors = np.linalg.eigh(strains)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.transpose(0, 2, 1)


@pytest.mark.parametrize("n", [2, 3])
def test_spectral_stress_and_tangent(n):
    strains = np.concatenate([random_strains(n, 200, 0), awkward_strains(n)])
    directions = random_strains(n, len(strains), 1)

    def parts(strain, direction):
        densities = [StrainDensity(lambda e, k=k: eigenvalue_squares(e)[k] / 2, n) for k in (0, 1)]
        plus, minus = (density.gradient(strain) for density in densities)
        return ufl.as_tensor(
            [plus, minus, *(ufl.derivative(s, strain, direction) for s in (plus, minus))]
        )

    plus, minus, plus_slope, minus_slope = pointwise(parts, strains, directions).transpose(
        1, 0, 2, 3
    )
    assert plus == pytest.approx(positive_part(strains), abs=1e-13)
    assert minus == pytest.approx(strains - positive_part(strains), abs=1e-13)
    # At a kink any one-sided tangent will do, but the two parts must add up to the intact one.
    assert plus_slope + minus_slope == pytest.approx(directions, abs=1e-6)
    smooth = np.abs(np.linalg.eigvalsh(strains)).min(axis=1) > 1e-3
    difference = (
        positive_part(strains + 1e-6 * directions) - positive_part(strains - 1e-6 * directions)
    ) / 2e-6
    assert plus_slope[smooth] == pytest.approx(difference[smooth], abs=1e-6)


def test_discrete_gradient_gives_the_change_of_any_energy():
    def energy(e):
        kinked = 2 * tensors.signed_squares(tensors.trace(e))[0] + eigenvalue_squares(e)[1]
        return kinked + ufl.inner(e, e) ** 2 / 7 + ufl.cosh(e[0, 1])

    def defect(new, old):
        stress = StrainDensity(energy, 2).discrete_gradient(new, old)
        return ufl.as_vector(
            [ufl.inner(stress, new - old) - energy(new) + energy(old), energy(old)]
        )

    old = np.concatenate([random_strains(2, 500, 2), awkward_strains(2)])
    sizes = 10.0 ** np.random.default_rng(3).integers(-16, 1, len(old))
    defects, energies = pointwise(
        defect, old + sizes[:, None, None] * random_strains(2, len(old), 4), old
    ).T
    assert np.abs(defects / energies).max() < 1e-12


def test_secant_of_a_steep_degradation_is_accurate_for_any_step():
    def secant(new, old):
        density = Density(lambda z: 1 / (1 + 500 * z[0]), [1], unit=True)
        return ufl.as_vector(density.discrete_gradient([new[0, 0]], [old[0, 0]]))

    old = np.repeat([0, 1e-3, 0.5], 17)
    new = old + np.tile(np.append(0.4 * 10.0 ** -np.arange(16), 0), 3)
    values = pointwise(secant, new[:, None, None], old[:, None, None])[:, 0]
    assert values == pytest.approx(-500 / ((1 + 500 * new) * (1 + 500 * old)), rel=1e-9)


@pytest.mark.parametrize(
    ("split", "plane", "bulk"),
    [
        (ff.VolDev(), "strain", LAME + 2 * SHEAR / 3),
        (ff.VolDev(embedded=False), "strain", LAME + SHEAR),
        (ff.VolDev(), "stress", 1 / (2 * (1 - 0.25))),
    ],
)
def test_what_a_broken_solid_keeps_in_compression(split, plane, bulk):
    material = ff.Material(SOLID, ff.AT1(Gc=1.0, length=1.0), split)
    problem = strained(material, xx=lambda t: -0.01 * t, plane=plane, initial_damage=1.0)
    history = run(ff.QuasiStatic(problem, dt=1.0), 1.0, **stresses())
    assert [history["xx"][-1], history["yy"][-1]] == pytest.approx([-0.01 * bulk] * 2, rel=1e-6)


@pytest.mark.slow_except("stress")
@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_anisotropic_stiffness(plane):
    root = np.random.default_rng(5).normal(size=(6, 6))
    C = root @ root.T + np.eye(6)
    rows = np.ix_([0, 1, 5], [0, 1, 5])
    reduced = C[rows] if plane == "strain" else np.linalg.inv(np.linalg.inv(C)[rows])
    c, s = np.cos(0.4), np.sin(0.4)
    turn = np.array(
        [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
    )
    problem = strained(ff.Material(ff.Anisotropic(C, angle=0.4)), 0.01, -0.02, 0.015, plane=plane)
    history = run(ff.QuasiStatic(problem, dt=1.0), 1.0, **stresses())
    expected = turn.T @ reduced @ turn @ [0.01, -0.02, 0.03]
    assert [history[name][-1] for name in ("xx", "yy", "xy")] == pytest.approx(expected, rel=1e-9)
