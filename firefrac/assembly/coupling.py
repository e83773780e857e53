"""Terms that couple distant nodes through a given symmetric matrix N.

They are written as ∫ c a·b over a measure whose `subdomain_data` has the attribute `matrix`, and
mean c aᵀNb. UFL then differentiates them like any other integral.
"""

from itertools import combinations_with_replacement
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firefrac.assembly.fields import Watch, is_uniform, read, terminals


def is_coupling(integral: ufl.Integral) -> bool:
    return hasattr(integral.subdomain_data(), "matrix")


def couplings(form: ufl.Form) -> list["Coupling"]:
    return [Coupling(integral) for integral in form.integrals() if is_coupling(integral)]


class Coupling:
    """One such integral, expanded into terms c aᵀNb of single Functions and arguments."""

    def __init__(self, integral: ufl.Integral) -> None:
        form = ufl.Form([integral])
        self.matrix = integral.subdomain_data().matrix
        self.inputs = terminals(form)
        self._integrand = expand_derivatives(integral.integrand())
        self._arguments = list(form.arguments())
        self._vectors = [f for f in self.inputs if not is_uniform(f)]
        self._scalars = [f for f in self.inputs if is_uniform(f)]
        self._watch = Watch(self._scalars, integral.ufl_domain().comm)
        self._in, self._out = self.matrix.createVecs()

    def factors(self) -> dict[tuple[Any, Any], float]:
        """c for each pair (a, b), read off the quadratic integrand at unit vectors."""
        if self._watch.changed():
            names = [*self._arguments, *self._vectors]
            pairs = [
                (a, b)
                for a, b in combinations_with_replacement(names, 2)
                if [x for x in (a, b) if x in self._arguments] == self._arguments
            ]
            self._factors = {
                (a, b): self._at(a) if a is b else self._at(a, b) - self._at(a) - self._at(b)
                for a, b in pairs
            }
        return self._factors

    def _at(self, *ones: Any) -> float:
        values = {f: ufl.as_ufl(read(f)[0]) for f in self._scalars if isinstance(f, fd.Function)}
        for f in (*self._arguments, *self._vectors):
            values[f] = ufl.as_vector([float(f in ones)] + [0.0] * (f.ufl_shape[0] - 1))
        return float(ufl.replace(self._integrand, values)(()))

    def __call__(self) -> np.ndarray | float:
        """The value of a scalar or a vector term."""
        result: Any = 0.0
        for (a, b), factor in self.factors().items():
            if factor:
                self._in.array[:] = read(b)
                self.matrix.mult(self._in, self._out)
                if self._arguments:
                    result = result + factor * self._out.array_r
                else:
                    self._in.array[:] = read(a)
                    result += factor * self._in.dot(self._out)
        return result
