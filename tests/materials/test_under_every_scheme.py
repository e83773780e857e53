"""Criteria, splits, hardening and the paper's variants under each scheme, and on two ranks."""

import numpy as np
import pytest
import ufl
from bodies import (
    SCHEMES,
    bar_mesh,
    brittle,
    imbalance,
    pulled,
    run,
    scalar,
    scheme_for,
    taped,
    taylor_rate,
    torn_bar,
)
from mpi4py import MPI

import firefrac as ff

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")


def at1(**keywords):
    return {"crack": ff.AT1(1e-3, 0.15, **keywords)}


def cohesive(*arguments, **keywords):
    return {"crack": ff.Cohesive(1e-3, 0.15, *arguments, **keywords)}


#: The parts of a material, with a parameter x near 1.
PARTS = {
    "Rankine": lambda x: cohesive(0.03 * x, criterion=ff.Rankine()) | {"split": "Spectral"},
    "DruckerPrager": lambda x: (
        cohesive(0.03, ff.Bilinear(share=0.6 * x), criterion=ff.DruckerPrager(0.2 * x))
        | {"split": "none"}
    ),
    "StarConvex": lambda x: {"split": ff.StarConvex(0.8 * x)},
    "NoTension": lambda x: {"split": ff.NoTension(), "elasticity": ff.Isotropic(1.0, 0.25 * x)},
    "anisotropy": lambda x: at1(anisotropy=[[x, 0.4], [0.4, 2.0]]) | {"split": "none"},
    "hardening": lambda x: {
        "plasticity": ff.IsotropicHardening(
            lambda p: 0.03 * x - 0.01 * ufl.exp(-30 * p), drive=0.6 * x
        )
    },
    "dissipation": lambda x: at1(dissipation=lambda r, _: 1e-3 * x * (ufl.sqrt(1 + r**2) + r**2)),
    "viscosity": lambda x: {
        "split": ff.ModeSensitive(lambda d: (1 - d) ** 2, lambda d: 1 - 0.9 * d),
        "viscosity": ff.KelvinVoigt(0.1 * x, by_mode=True),
    },
    "averages": lambda x: at1(
        threshold=ff.CoupledCriterion(0, 5e-4, 2e-3, 0.2, shear_energy=x / 500)
    ),
    "barrier": lambda x: {"elasticity": ff.NeoHookean(x, 0.25, barrier=4)},
    "gradient": lambda x: {"second_gradient": ff.StressGradient(0.01 * x)},
}
#: Explicit refuses all viscosity.
CASES = [(k, name) for k in PARTS for name in SCHEMES if (k, name) != ("viscosity", "Explicit")]


def torn(kind, name, mesh, x, speed=0.03):
    material, degree = brittle(viscous=False, **PARTS[kind](x)), 1 + (kind == "gradient")
    problem = torn_bar(material, mesh, lambda t: speed * t, degree=degree)
    dt = 0.025 if name == "Staggered" else 0.1
    return scheme_for(name, problem, 0.008 if (degree, name) == (2, "Explicit") else dt)


def functional(kind, name, mesh):
    controls = [scalar(mesh, 1.0)]
    speed = -0.05 if kind == "StarConvex" else 0.03  # γ acts in compression
    return taped(lambda x: pulled(torn(kind, name, mesh, x, speed), 1.6), controls), controls


@pytest.mark.slow_except("hardening-Explicit", "averages-Explicit", "gradient-Explicit")
@pytest.mark.parametrize("kind, name", CASES)
def test_a_bar_breaks_with_a_closed_ledger(kind, name):
    mesh = bar_mesh()
    history = run(torn(kind, name, mesh, scalar(mesh, 1.0)), 5.0)
    assert imbalance(history) < 1e-9 and history["fracture"][-1] > 1.5 * history["fracture"][0]
    assert ("dissipated_drive" in list(history)) == (
        kind in ("Rankine", "DruckerPrager", "hardening")
    )
    if kind == "hardening":
        assert history["dissipated_plastic"][-1] > -history["dissipated_drive"][-1] > 0
    if name == "Staggered":
        assert abs(history["numerical"][-1]) < 0.02 * history["work"][-1]


#: A stage's derivatives do not depend on the material, so each part takes two of the schemes.
PAIRS = [("Staggered", "Monolithic"), ("Explicit", "QuasiStatic")]


@pytest.mark.slow_except("anisotropy-Explicit")
@pytest.mark.parametrize(
    "kind, name", [(k, name) for n, k in enumerate(PARTS) for name in PAIRS[(n + 1) % 2]]
)
def test_the_gradient_is_exact(kind, name):
    assert taylor_rate(*functional(kind, name, bar_mesh())) >= 1.9


@pytest.mark.slow_except("viscosity-Staggered")
@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind, name", [(k, SCHEMES[(n + 1) % 4]) for n, k in enumerate(PARTS)])
def test_two_ranks_give_the_value_and_the_gradient_of_one(kind, name):
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        reduced, controls = functional(kind, name, bar_mesh(comm=comm))
        results.append([float(reduced.functional), float(reduced.derivative()[0].dat.data_ro[0])])
    assert np.abs(results).min() > 1e-6
    assert results[0] == pytest.approx(results[1], rel=1e-5)
