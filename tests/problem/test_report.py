"""The strengths in the report before a run, against closed forms and against runs."""

import re

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import brittle, run, torn_bar

import firefrac as ff

NU = 0.3
SOLID = ff.Isotropic(1.0, NU)
#: Its σ_c = √(3 E Gc/(8ℓ)) is 1.
UNIT = ff.AT1(Gc=8 / 3, length=1.0)


def strengths(material, mesh=None, **keywords):
    report = ff.Problem(mesh or fd.UnitCubeMesh(1, 1, 1), material, **keywords).report()
    found = re.search("strength (.*) in tension, (.*) in compression, (.*) in shear", report)
    return [float(text) if re.fullmatch(r"[\d.e+-]+", text) else text for text in found.groups()]


def test_strengths_of_the_splits():
    """Li's thesis has 1.074, 1.077 and 2.687 for these."""
    shear = (2 * (1 + NU)) ** -0.5
    spectral = [((1 + NU) / ((1 - NU) * (1 + 2 * NU))) ** 0.5, ((1 + NU) / 2) ** 0.5 / NU]
    for split, expected in [
        (None, [1, 1, shear]),
        (ff.VolDev(), [1, 3**0.5 * shear, shear]),
        (ff.Spectral(), [*spectral, 2**0.5 * shear]),
    ]:
        assert strengths(ff.Material(SOLID, UNIT, split)) == pytest.approx(expected, rel=5e-4)
    assert strengths(ff.Material(ff.Isotropic(1.0, 0.0), UNIT, ff.Spectral()))[1] == "unlimited"


def test_strengths_of_other_models():
    square = fd.UnitSquareMesh(2, 2)
    at2 = ff.Material(SOLID, ff.AT2(Gc=3.0, length=1.0), None)
    assert strengths(at2, square, plane="stress")[0] == pytest.approx(9 / 16, rel=5e-4)
    assert strengths(at2, square)[0] == pytest.approx(9 / 16 / (1 - NU**2) ** 0.5, rel=5e-4)
    bulk = ff.Material(SOLID, ff.BulkDamage(gradient=1.0, threshold=2.0), None)
    assert strengths(bulk)[0] == pytest.approx(2.0)
    own = ff.StoredEnergy(lambda e, d: (1 - d) ** 2 * 2 * ufl.inner(e, e))
    assert strengths(ff.Material(own, UNIT), square)[0] == pytest.approx(2.0)
    layers = ufl.conditional(fd.SpatialCoordinate(square)[0] < 0.5, 1.0, 4.0)
    layered = ff.Material(ff.Isotropic(layers, 0.0), UNIT)
    assert strengths(layered, square)[0] == "1 to 2"


@pytest.mark.slow
def test_a_cohesive_bar_softens_at_the_reported_strength():
    crack = ff.Cohesive(Gc=10.0, length=1.0, strength=1.0)
    material = ff.Material(ff.Isotropic(1.0, 0.35), crack, ff.Spectral())
    mesh = fd.UnitSquareMesh(1, 1)
    rollers = [ff.Displacement(1, x=0), ff.Displacement(3, y=0), ff.Displacement(2, x=lambda t: t)]
    for plane in ("stress", "strain"):
        scheme = ff.QuasiStatic(ff.Problem(mesh, material, rollers, plane=plane), dt=0.004)
        reported = strengths(material, mesh, plane=plane)[0]
        assert reported == pytest.approx(1, rel=1e-3)
        found = np.max(run(scheme, 1.2, stress=ff.Reaction(2, "x"))["stress"])
        assert found == pytest.approx(reported, rel=0.003)


def test_resolution_and_wave_speed():
    assert "h/ℓ = 0.5556, wave speed 1.095" in torn_bar(brittle()).report()
    with pytest.warns(UserWarning, match="cannot resolve"):
        torn_bar(brittle(ff.AT1(Gc=1e-3, length=0.02)))
