"""The bounded solve, its pyadjoint block and its options. Nothing here knows any mechanics."""

from firefrac.solvers.functionals import Integral

__all__ = ["Integral"]
