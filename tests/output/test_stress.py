"""The series has the stress across the plane."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import LAME, SHEAR, SOLID, strained

import firefrac as ff

STRAIN = np.array([[0.02, 0.005, 0], [0.005, -0.03, 0], [0, 0, 0]])
STIFFNESS = np.eye(6) + 0.1 * np.cos(np.outer(range(6), range(6)))


def frame(folder, material, damage=0.0, **keywords):
    (xx, xy, _), (_, yy, _), _ = STRAIN
    keywords |= {"initial_damage": damage} if damage else {}
    entries = (lambda t, e=e: e * t for e in (xx, yy, xy))
    problem = strained(material, *entries, **keywords)
    ff.run(ff.QuasiStatic(problem, dt=1.0), 1.0, output=folder, frames=1, progress=False)
    return ff.load_results(folder).frame()


def hooke(e):
    return LAME * np.trace(e) * np.eye(3) + 2 * SHEAR * e


def deviator(e):
    return e - np.trace(e) / 3 * np.eye(3)


def anisotropic(e):
    voigt = STIFFNESS @ [e[0, 0], e[1, 1], 0, 0, 0, 2 * e[0, 1]]
    return voigt[[[0, 5, 4], [5, 1, 3], [4, 3, 2]]]


def neo_hookean(e):
    F = np.eye(3) + e
    J, K = np.linalg.det(F), LAME + 2 * SHEAR / 3
    return SHEAR * J ** (-5 / 3) * deviator(F @ F.T) + K / 2 * (J - 1 / J) * np.eye(3)


def own_energy(e, _):
    return LAME / 2 * ufl.tr(e) ** 2 + SHEAR * ufl.inner(e, e)


def yielded(e):
    stress = hooke(e)
    return stress - deviator(stress) * (1 - 0.01 / np.linalg.norm(deviator(stress)))


CASES = {
    "Isotropic": (ff.Material(SOLID), hooke),
    "Anisotropic": (ff.Material(ff.Anisotropic(STIFFNESS)), anisotropic),
    "NeoHookean": (ff.Material(ff.NeoHookean(1.0, 0.25)), neo_hookean),
    "StoredEnergy": (ff.Material(ff.StoredEnergy(own_energy)), hooke),
    "Plasticity": (ff.Material(SOLID, plasticity=ff.Plasticity(deviatoric_yield=0.01)), yielded),
}


@pytest.mark.slow_except("Isotropic")
@pytest.mark.parametrize("name", CASES)
def test_plane_strain(tmp_path, name):
    material, law = CASES[name]
    stress = frame(tmp_path, material)["stress"]
    np.testing.assert_allclose(stress, np.broadcast_to(law(STRAIN), stress.shape), atol=1e-9)


@pytest.mark.slow_except("False")
@pytest.mark.parametrize("embedded", [None, False])
def test_a_damaged_body_keeps_its_pressure(tmp_path, embedded):
    crack = ff.AT1(Gc=10.0, length=1.0, residual_stiffness=0.0)
    stress = frame(tmp_path, ff.Material(SOLID, crack, ff.VolDev(embedded)), 0.5)["stress"]
    expected = hooke(STRAIN) - 0.75 * deviator(hooke(STRAIN))
    across = expected[2, 2] if embedded is None else SOLID.nu * (stress[:, 0, 0] + stress[:, 1, 1])
    np.testing.assert_allclose(stress[:, 2, 2], across, rtol=1e-7)


def test_plane_stress_has_none_and_a_plane_law_leaves_it_open(tmp_path):
    assert not frame(tmp_path / "a", ff.Material(SOLID), plane="stress")["stress"][:, 2].any()
    stress = frame(tmp_path, ff.Material(ff.Anisotropic(STIFFNESS[:3, :3])))["stress"]
    assert np.isnan(stress[:, 2, 2]).all() and np.isfinite(stress[:, :2]).all()
    results = ff.load_results(tmp_path)
    assert results.plot_field("stress").axes[0].collections[0].get_array().min() > 0
    with pytest.raises(ff.InputError, match="does not define the component 'zz'"):
        results.plot_field("stress", "zz")


@pytest.mark.parallel([1, 2])
def test_the_stress_is_not_averaged_across_two_materials(shared_tmp_path):
    mesh = fd.UnitSquareMesh(4, 4)
    E = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, 1.0, 3.0)
    grips = [ff.Displacement(1, x=0, y=0), ff.Displacement(2, x=0.01)]
    scheme = ff.QuasiStatic(ff.Problem(mesh, ff.Material(ff.Isotropic(E, 0.0)), grips), 1.0)
    ff.run(scheme, 1.0, output=shared_tmp_path, progress=False)
    stress = ff.load_results(shared_tmp_path).frame()["stress"][:, 0, 0]
    assert set(stress.round(8)) == {0.01, 0.03}
