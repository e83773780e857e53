"""The names under which PETSc's `-log_view` lists firefrac's work."""

from functools import cache

from firedrake.petsc import PETSc


@cache
def log_stage(name: str) -> PETSc.LogStage:
    """A context manager. The time of a stage inside another counts for the inner one alone."""
    return PETSc.Log.Stage(f"firefrac {name}")
