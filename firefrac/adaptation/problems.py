"""An adaptive problem on each of its meshes. Everything here is collective."""

from pyadjoint import no_annotations

from firefrac.adaptation import ahead, opening
from firefrac.adaptation.carrier import Carrier
from firefrac.adaptation.lookout import Survey
from firefrac.adaptation.prolongation import Prolongation
from firefrac.meshes.bisection import Refinement
from firefrac.meshes.levels import Family, Level
from firefrac.problem.adaptive import Refined
from firefrac.problem.problem import Problem


@no_annotations
def opened(problem: Problem) -> Problem:
    """The problem on the mesh that a scheme starts with, which is never the user's own."""
    if isinstance(problem.adapt, Refined):
        return problem
    family = Family(problem.mesh)
    return _restated(problem, family, opening.for_conditions(problem, family.first.refinement))


@no_annotations
def refined(problem: Problem, refinement: Refinement) -> Problem:
    """A problem that has been `opened`, on another refinement of its first mesh."""
    assert isinstance(problem.adapt, Refined)
    return _restated(problem.adapt.first, level_of(problem).family, refinement)


@no_annotations
def refined_for(problem: Problem, survey: Survey) -> Problem:
    return refined(problem, ahead.refined(level_of(problem), problem, survey))


def level_of(problem: Problem) -> Level:
    assert isinstance(problem.adapt, Refined)
    return problem.adapt.carrier.level


def prolongation(old: Problem, new: Problem) -> Prolongation:
    return Prolongation(level_of(old), level_of(new))


def _restated(first: Problem, family: Family, refinement: Refinement) -> Problem:
    assert first.adapt is not None
    level = family.level(refinement)
    return first.restated(level.mesh, Refined(first.adapt.size, first, Carrier(level)))
