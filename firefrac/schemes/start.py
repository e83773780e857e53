"""The initial fields: given values, relaxed pre-cracks and the static pre-stress."""

import sympy

from firefrac.problem.problem import Fields, Problem
from firefrac.problem.rigid import require_supports
from firefrac.problem.signals import Clock
from firefrac.schemes import defaults
from firefrac.schemes.damage import DamageRule
from firefrac.schemes.inversion import inversion_guard
from firefrac.schemes.mechanics import Mechanics
from firefrac.schemes.step import Step
from firefrac.solvers.options import Options
from firefrac.solvers.stages import Assemble, Stage


def initial_stages(
    problem: Problem, fields: Fields, clock: Clock, options: Options | None
) -> list[Stage]:
    grid = problem.grid
    stages: list[Stage] = []
    given = {
        fields.displacement: problem.initial_displacement,
        fields.velocity: problem.initial_velocity,
    }
    forms = {f: grid.sampled(v, grid.displacements) for f, v in given.items() if v is not None}
    if forms:
        stages.append(Assemble(forms))
    if problem.bounds.has_precrack or problem.initial_damage is not None:
        stages += _relaxed_damage(Step(problem, fields, problem.loading, clock, None))
    if problem.preloading is not None:
        stages += _prestress(Step(problem, fields, problem.preloading, clock, options))
    return stages


def _relaxed_damage(step: Step) -> list[Stage]:
    """Let the damage spread to its profile in the unstrained body.

    The midpoint rule would overshoot by a factor of two from a start out of equilibrium.
    """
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
    rule = DamageRule(step, conserving=False, static=True)
    unknowns = rule.unknowns(lambda model: model.elastic_strain(old.displacement, old.plastic))
    return [*stages, *rule.prepare(), step.solve("damage", unknowns, defaults.damage(problem))]


def _prestress(step: Step) -> list[Stage]:
    """Elastic equilibrium at the initial damage."""
    require_supports(step.grid, step.loading.fixed, "The pre-stress")
    mechanics = Mechanics(step, step.new.damage, conserving=False, static=True)
    unknown = step.displacement(mechanics.force(), None, None)
    solvers = defaults.displacement(step.problem, mechanics, None)
    return [
        *step.loads(mean=False),
        step.solve("displacement", [unknown], solvers),
        *inversion_guard(step),
    ]
