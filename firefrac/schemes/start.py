"""The initial fields: given values, relaxed pre-cracks and the static pre-stress."""

from dataclasses import replace

import sympy

from firefrac.problem.rigid import require_supports
from firefrac.program.stages import Assemble, Stage
from firefrac.schemes import axial, defaults
from firefrac.schemes.damage import DamageRule
from firefrac.schemes.mechanics import Mechanics
from firefrac.schemes.step import Step


def initial_stages(step: Step) -> list[Stage]:
    """The stages that fill the new fields of a scheme's `step`."""
    problem, grid, fields, clock = step.problem, step.grid, step.new, step.clock
    stages: list[Stage] = []
    forms = {
        fields[v.name]: grid.sampled(v.initial, v.space)
        for v in problem.variables
        if v.initial is not None and v.name != "damage"  # which is relaxed
    }
    if forms:
        stages.append(Assemble(forms))
    if problem.bounds.has_precrack or problem.initial_damage is not None:
        choices, later = step.choices, ["displacement", "plastic"]
        stages += _relaxed_damage(
            Step(problem, fields, problem.loading, clock, choices, later=later)
        )
    if problem.preloading is not None:
        early, choices = problem.preloading, step.choices
        loaded = Step(problem, fields, early, clock, choices, step.lumped, ["plastic"])
        if early is problem.loading:
            loaded.factor, loaded.live = step.factor, step.live
        loaded.axial = step.axial
        stages += _prestress(loaded)
    return stages


def _relaxed_damage(step: Step) -> list[Stage]:
    """Let the damage spread to its profile in the unstrained body."""
    problem, grid, old = step.problem, step.grid, step.old
    given = grid.constant_field(grid.scalars)
    stages: list[Stage] = []
    if problem.initial_damage is not None:
        given.immutable = False
        stages.append(Assemble({given: grid.sampled(problem.initial_damage, grid.scalars)}))
    value, lower, upper = step.entries(given, problem.bounds.lower, problem.bounds.upper)
    # Sampling rounds, and a node that is meant to be broken must be at its bound.
    clipped = sympy.Piecewise((upper, value > upper - 1e-14), (lower, value < lower), (value, True))
    stages.append(step.entries.assign({old.damage: clipped}))
    rule = DamageRule(step, static=True)
    equations = rule.equations(
        lambda model: model.elastic_part(model.gradient(old.displacement), old.plastic, free=0)
    )
    return [*stages, *rule.prepare(), step.solve("damage", equations, defaults.damage(problem))]


def _prestress(step: Step) -> list[Stage]:
    """Elastic equilibrium at the initial damage."""
    require_supports(step.grid, step.loading.supported, "The pre-stress")
    mechanics = Mechanics(step, step.new.damage, conserving=False, static=True, settled=True)
    equation = step.displacement(
        mechanics.force(), (step.new.displacement, step.new.damage), None, None
    )
    equation = replace(equation, kinks=None if mechanics.linear else step.new.damage)
    solvers = defaults.displacement(step.problem, mechanics, None, bool(step.contact))
    return [
        *step.loads(mean=False),
        *axial.balanced(step, mechanics, step.solve("displacement", [equation], solvers)),
        *step.inversion,
        *mechanics.flow(),
    ]
