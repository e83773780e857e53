"""An adaptive problem on each of its meshes. Everything here is collective."""

from pyadjoint import no_annotations

from firefrac.adaptation import ahead, forecast, opening
from firefrac.adaptation.carrier import Carrier
from firefrac.adaptation.lookout import Survey
from firefrac.adaptation.prolongation import Prolongation
from firefrac.meshes.levels import Family, Level
from firefrac.problem.adaptive import Refined
from firefrac.problem.problem import Problem


@no_annotations
def opened(problem: Problem) -> Problem:
    """The problem on the mesh that a scheme starts with, which is never the user's own."""
    if isinstance(problem.adapt, Refined):
        return problem
    first = Family(problem.mesh, plain=not problem.corrections).first
    return _restated(problem, forecast.refined(first, opening.for_conditions(problem)))


@no_annotations
def on_level(problem: Problem, level: Level) -> Problem:
    """A problem that has been `opened`, on another refinement of its first mesh."""
    assert isinstance(problem.adapt, Refined)
    return _restated(problem.adapt.first, level)


@no_annotations
def refined_for(problem: Problem, survey: Survey) -> Problem:
    return on_level(problem, forecast.refined(level_of(problem), ahead.for_survey(problem, survey)))


def level_of(problem: Problem) -> Level:
    assert isinstance(problem.adapt, Refined)
    return problem.adapt.carrier.level


def prolongation(old: Problem, new: Problem) -> Prolongation:
    return Prolongation(level_of(old), level_of(new))


def _restated(first: Problem, level: Level) -> Problem:
    assert first.adapt is not None
    return first.restated(level.mesh, Refined(first.adapt.size, first, Carrier(level)))
