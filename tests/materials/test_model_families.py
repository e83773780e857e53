"""Every model closes the staggered ledger, has a gradient, and runs on two ranks."""

import pytest
import ufl
from bodies import (
    NOTCH,
    SCHEMES,
    bar_mesh,
    brittle,
    imbalance,
    pulled,
    ramp,
    run,
    scalar,
    scheme_for,
    taped,
    taylor_rate,
    torn_bar,
)
from mpi4py import MPI

import firefrac as ff


def at1(**keywords):
    return ff.AT1(Gc=1e-3, length=0.15, **keywords)


def own_energy(p):
    return ff.StoredEnergy(
        lambda e, d: (
            ((1 - d) ** 2 + 1e-6)
            * (ufl.sqrt(1 + p * ufl.inner(e, e)) * ufl.inner(e, e) + ufl.tr(e) ** 2)
            * 0.3
        )
    )


def own_hyperelastic(p):
    def energy(F, d):
        J = ufl.det(F)
        # F:F - 2J, written so that its rounding errors stay below the Taylor remainders.
        shear = (F[0, 0] - F[1, 1]) ** 2 + (F[0, 1] + F[1, 0]) ** 2
        return (1 - d) ** 2 * p * shear / J + 0.02 * (J - 1 - ufl.ln(J))

    return ff.Hyperelastic(energy)


def bulk(threshold, **keywords):
    return ff.BulkDamage(gradient=2e-5, threshold=threshold, viscosity=2e-3, **keywords)


#: A typical value of one of the model's own parameters, and the parts of its material.
FAMILIES = {
    "bulk": (0.5, lambda p: {
        "crack": bulk(4e-4, stored=lambda d: 1e-3 * d**2),
        "split": ff.ModeSensitive(shear=lambda d: 1 - p * d, regularisation=50.0),
    }),
    "cubic": (1.5, lambda p: {"crack": at1(degradation=ff.CubicDegradation(p))}),
    "exponential": (0.5, lambda p: {"crack": at1(degradation=ff.ExponentialDegradation(p))}),
    "anisotropic": (0.3, lambda p: {
        "elasticity": ff.Anisotropic([[1.4, 0.3, 0], [0.3, 0.6, 0], [0, 0, 0.3]], p), "split": None
    }),
    "own energy": (100.0, lambda p: {"elasticity": own_energy(p), "split": None}),
    "healing": (5e-3, lambda p: {"crack": at1(healing=ff.Healing(p, 1e-4))}),
    "mixity": (5e-4, lambda p: {"crack": at1(threshold=ff.ModeMixity(1e-4, p))}),
    "coupled criterion": (0.2, lambda p: {
        "crack": at1(threshold=ff.CoupledCriterion(1e-5, 1e-3, 2e-3, p))
    }),
    "creep": (5.0, lambda p: {"plasticity": ff.Creep(viscosity=p)}),
    "viscoplastic": (0.015, lambda p: {
        "plasticity": ff.Plasticity(
            deviatoric_yield=p, hardening=0.5, viscosity=0.05, degradation=lambda d: 1 - d / 2
        )
    }),
    "perfectly plastic": (0.03, lambda p: {"plasticity": ff.Plasticity(deviatoric_yield=p)}),
    "plastic gradient": (2e-3, lambda p: {
        "plasticity": ff.Plasticity(deviatoric_yield=0.015, hardening=0.5, gradient=p)
    }),
    "quadratic": (0.45, lambda p: {"elasticity": ff.Isotropic(1.0, p)}),
    "neo-Hookean": (0.25, lambda p: {
        "elasticity": ff.NeoHookean(1.0, p), "crack": at1(configuration="current")
    }),
    "own hyperelastic": (0.6, lambda p: {"elasticity": own_hyperelastic(p), "split": None}),
    "second gradient": (1e-4, lambda p: {"second_gradient": ff.SecondGradient(p)}),
    "nonlocal": (1e-5, lambda p: {"second_gradient": ff.NonlocalGradient(p, horizon=0.1)}),
}  # fmt: skip


def family(name, comm=MPI.COMM_WORLD, viscous=False):
    value, parts = FAMILIES[name]
    mesh = bar_mesh(comm=comm)
    degree = 2 if name in ("quadratic", "second gradient", "nonlocal") else 1
    parameter = scalar(mesh, value)
    material = brittle(viscous=viscous, **parts(parameter))
    return parameter, torn_bar(material, mesh, lambda t: 1.3 * ramp(t), [NOTCH], degree=degree)


@pytest.mark.slow_except("mixity")
@pytest.mark.parametrize(
    "name",
    FAMILIES,
)
def test_ledger_and_gradient(name):
    parameter, problem = family(name, viscous=name == "creep")
    history = run(ff.Staggered(problem, dt=0.1), 4.0)
    assert imbalance(history) <= 1e-10
    broken = history["fracture"] + history["dissipated_damage"]
    assert broken[-1] > 1.2 * broken[0]
    assert (history["dissipated_plastic"][-1] > 0) == (problem.material.plasticity is not None)
    functional = taped(lambda _: pulled(ff.Staggered(problem, dt=0.1), 2.0), [parameter])
    assert taylor_rate(functional, [parameter]) >= 1.9


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("half", [0, 1])
def test_two_ranks_agree_with_one(half):
    for name in list(FAMILIES)[half::2]:
        shared, alone = (
            run(ff.Staggered(family(name, comm, name == "creep")[1], dt=0.1), 2.0)
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        assert imbalance(shared) <= 1e-10, name
        for column in ("elastic", "fracture", "dissipated"):
            assert shared[column] == pytest.approx(alone[column], abs=1e-8 * alone["work"][-1]), (
                name
            )


@pytest.mark.slow_except("plastic gradient-Explicit", "nonlocal-QuasiStatic")
@pytest.mark.parametrize("scheme", SCHEMES[1:])
@pytest.mark.parametrize(
    "name",
    ["viscoplastic", "plastic gradient", "healing", "neo-Hookean", "nonlocal"],
)
def test_other_schemes(name, scheme):
    problem = family(name)[1]
    stepper = ff.Explicit(problem) if scheme == "Explicit" else scheme_for(scheme, problem)
    history = run(stepper, 2.0)
    assert imbalance(history) <= 1e-9
    assert history["fracture"].max() > 1.1 * history["fracture"][0]
