"""Fatigue: a history variable, and a toughness that is a function of it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import ufl

from firefrac.errors import InputError
from firefrac.materials.local import FullState, LocalState
from firefrac.materials.parameters import Checked, Expr, Parameter, is_function, positive
from firefrac.materials.variables import HistoryVariable


def asymptotic(ratio: Expr) -> Expr:
    return (2 / (1 + ufl.max_value(ratio, 1))) ** 2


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
        if self.factor is None or is_function(self.factor):
            object.__setattr__(self, "factor", self._factor)
        super().__post_init__()

    @property
    def variables(self) -> list[HistoryVariable]:
        return [HistoryVariable("fatigue", self._accumulated)]

    def _accumulated(self, old: FullState, new: FullState, dt: Expr) -> Expr:
        before, after = ((s if self.degraded else s.undamaged).active_energy for s in (old, new))
        return old.fatigue + ufl.max_value(after - before, 0)

    def _factor(self, at: LocalState) -> Expr:
        threshold = self.threshold(at) if is_function(self.threshold) else self.threshold
        return self.law(at.fatigue / threshold)
