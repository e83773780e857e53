"""The imbalance moves when a column's formula is broken, and when a solve has not converged."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from bodies import SCHEMES, bar_mesh, brittle, imbalance, run, scheme_for, torn_bar

import firefrac as ff
from firefrac.program.stages import Stage
from firefrac.schemes.damage import DamageRule
from firefrac.schemes.mechanics import Mechanics

#: The columns that are integrals, the method that writes each, and which of its forms it is.
FORMS = {
    "elastic": (ff.Problem, "elastic_energy", None),
    "fracture": (ff.Problem, "fracture_energy", None),
    "dissipated_viscous": (Mechanics, "dissipation", 0),
    "dissipated_plastic": (Mechanics, "dissipation", 1),
    "dissipated_damage": (DamageRule, "dissipation", 0),
}


def scaled_method(method, position, factor):
    def scaled(*arguments):
        forms = method(*arguments)
        if position is None:
            return factor * forms
        target, form = list(forms.items())[position]
        return forms | {target: form if form.empty() else factor * form}

    return scaled


class Doubling(Stage):
    def __init__(self, numbers):
        self.numbers = numbers

    def forward(self):
        for number in self.numbers:
            number.array *= 2


def double_at_the_source(scheme, column):
    """Whatever later stages make of the column, they see the broken one."""
    ledger, program = scheme._step.ledger, scheme._advance
    targets = ledger._increments.get(column) or [ledger.new[column]]
    program.stages = [
        each
        for stage in program.stages
        for each in (stage, Doubling([n for n in targets if n in stage.outputs]))
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
@pytest.mark.parametrize("name", SCHEMES)
def test_each_broken_column_shows(name, monkeypatch):
    factors = {column: fd.Constant(1.0) for column in FORMS}
    for column, (owner, method, position) in FORMS.items():
        broken = scaled_method(getattr(owner, method), position, factors[column])
        monkeypatch.setattr(owner, method, broken)
    crack = ff.AT1(Gc=1e-3, length=0.15, threshold=2e-4)
    flow = ff.Plasticity(deviatoric_yield=0.015, hardening=0.5)
    material, mesh = brittle(crack, "none", name != "Explicit", plasticity=flow), bar_mesh()
    stretch = (0.03 * fd.SpatialCoordinate(mesh)[0], 0)
    problem = torn_bar(
        material, mesh, lambda t: 0.03 * (1 + t), initial_displacement=stretch, degree=1
    )

    sound = run(scheme_for(name, problem), 1.0)
    assert imbalance(sound) < 1e-10
    absent = {"Explicit": "dissipated_viscous", "QuasiStatic": "kinetic"}.get(name)
    for column in [*FORMS, "kinetic", "work", "numerical"]:
        factors.get(column, fd.Constant(0)).assign(2.0)
        scheme = scheme_for(name, problem)
        if column not in FORMS:
            double_at_the_source(scheme, column)
        history = run(scheme, 1.0)
        factors.get(column, fd.Constant(0)).assign(1.0)
        # All of the error shows, so nothing has absorbed any of it.
        error = sound[column][-1] - sound[column][0] * (column in FORMS)
        assert (abs(error) > 1e-4 * sound["work"][-1]) == (column != absent), column
        expected = -error if column == "work" else error
        assert history["imbalance"][-1] == pytest.approx(expected, rel=1e-6, abs=1e-13), column


def test_loose_tolerance():
    problem = torn_bar(brittle(viscous=False))
    with pytest.warns(ff.ResultWarning, match="imbalance.*tolerance"):
        loose = run(ff.QuasiStatic(problem, 0.05, tolerance=0.3), 2.5)
    tighter = [run(ff.QuasiStatic(problem, 0.05, tolerance=t), 2.5) for t in (1e-4, 1e-8)]
    assert imbalance(loose) > 100 * imbalance(tighter[0]) > 1e4 * imbalance(tighter[1])


@pytest.mark.filterwarnings("ignore::firefrac.ResultWarning")
@pytest.mark.parametrize("name", SCHEMES[:3])
def test_unconverged_damage_shows_with_inertia(name):
    rough = {"snes_rtol": 0.3, "ksp_rtol": 0.3, "ksp_type": "cg", "pc_type": "jacobi"}
    options = {"damage": rough, "coupled": rough | {"ksp_type": "gmres"}}
    problem = torn_bar(brittle("Cohesive", viscous=name != "Explicit"))
    assert imbalance(run(scheme_for(name, problem, options=options), 2.0)) > 1e-5


def test_monolithic_numerical_column_has_its_closed_form():
    """For a quadratic energy, ∂E·Δu - ΔE is the energy of Δu."""
    scheme = ff.Monolithic(torn_bar(brittle(None, None, viscous=False), extra=()), dt=0.1)
    u, expected = scheme.state.displacement, 0
    before = u.copy(deepcopy=True)
    change = ufl.sym(ufl.grad(u - before))
    for _ in scheme.steps(0.5):
        expected += fd.assemble((0.2 * ufl.tr(change) ** 2 + 0.4 * change**2) * fd.dx)
        before.assign(u)
    assert scheme.record()["numerical"] == pytest.approx(expected, rel=1e-10)
    assert np.isclose(scheme.record()["jump"], 0)
