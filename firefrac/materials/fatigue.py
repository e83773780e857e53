"""Fatigue: a history variable, and a toughness that is a function of it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass

import ufl
from ufl.algorithms import extract_coefficients

from firefrac.errors import InputError
from firefrac.materials.calculus import placeholders
from firefrac.materials.local import FullState, LocalState, evaluated, haste
from firefrac.materials.parameters import Checked, Expr, Parameter, is_function, positive
from firefrac.materials.tensors import TINY
from firefrac.materials.variables import HistoryVariable


def asymptotic(ratio: Expr) -> Expr:
    return (2 / (1 + ufl.max_value(ratio, 1))) ** 2


def _starts_at_one(law: Callable[[Expr], Expr]) -> bool:
    """One that reads a Function is taken on trust."""
    (ratio,) = placeholders(1)
    value = evaluated("Fatigue: law", law, ratio)
    if set(extract_coefficients(value)) - {ratio}:
        return True
    with suppress(ArithmeticError, ValueError):
        return abs(ufl.replace(value, {ratio: ufl.as_ufl(0.0)})(()) - 1) < 1e-6
    return False


@dataclass(frozen=True)
class Fatigue(Checked):
    """Every rise of g(d)ψ⁺ is added to the variable ``fatigue``, ᾱ, which lowers the toughness.

    The crack's energy is multiplied by the `law` of ᾱ/α_T, where α_T is the `threshold`, an energy
    per volume. The default is Carrara's: 1 up to α_T, and (2α_T/(ᾱ + α_T))² beyond. With
    ``degraded=False`` the rises are those of ψ⁺.
    """

    threshold: Parameter = positive()
    _: KW_ONLY
    law: Callable[[Expr], Expr] = asymptotic
    degraded: bool = True
    #: The share of the toughness that is left. It follows from the others, so leave it out.
    factor: Parameter = positive(None)

    def __post_init__(self) -> None:
        if not is_function(self.law):
            raise InputError("Fatigue: law must be a function of the ratio ᾱ/α_T.")
        if self.factor is None and not _starts_at_one(self.law):
            raise InputError(
                "Fatigue: law must be 1 at the ratio 0, since it holds below the threshold too. "
                "Write it in ufl.max_value(ratio, 1)."
            )
        if self.factor is None or is_function(self.factor):
            object.__setattr__(self, "factor", self._factor)
        super().__post_init__()

    @property
    def variables(self) -> list[HistoryVariable]:
        return [HistoryVariable("fatigue", self._accumulated)]

    def _accumulated(self, old: FullState, new: FullState, dt: Expr) -> Expr:
        """A strain that turns round within the step takes the energy down, and up again."""
        start, half, end = (s.undamaged.energy for s in (old, old.towards(new, 0.5), new))
        bend = ufl.max_value(start - 2 * half + end, 1e-12 * abs(start) + TINY)
        vertex = 0.5 + (start - end) / (4 * bend)  # of the parabola through the three
        states = (old, old.towards(new, ufl.min_value(ufl.max_value(vertex, 0), 1)), new)
        drives = ((s if self.degraded else s.undamaged).active_energy for s in states)
        first, middle, last = (ufl.max_value(drive, 0) for drive in drives)
        rise = ufl.max_value(last - ufl.min_value(first, middle), 0)
        return old.fatigue + haste(old, self._factor(old)) * rise

    def _factor(self, at: LocalState) -> Expr:
        threshold = self.threshold(at) if is_function(self.threshold) else self.threshold
        return self.law(at.fatigue / threshold)
