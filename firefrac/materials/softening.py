"""How the stress across a cohesive crack falls as it opens.

Each law gives the degradation g = s²/(s² + a₁w/2), for w = 2d - d² and a₁ = 4 E Gc/(πℓf_t²). Here
s(d) is the stress over the strength f_t once the middle of the crack has the damage d. Any s that
falls from 1 to 0 has the strength f_t and takes the energy Gc.
"""

from dataclasses import dataclass
from typing import Any

import ufl

from firefrac.errors import InputError
from firefrac.materials.degradation import intact_power
from firefrac.materials.parameters import Checked, Expr, Parameter, Range, within

SHARE = Range(0, 1, False, "above 0 and below 1")
#: (∫√w)^(2/3) is in proportion to d - this d², to 1.5%.
_BEND = 0.1147


@dataclass(frozen=True)
class _Rational:
    """Wu's laws, with his exponent p and his coefficients a₂ and a₃."""

    p: float
    a2: float
    a3: float

    def degradation(self, d: Expr, a1: Expr) -> Expr:
        intact = intact_power(d, self.p)
        return intact / (intact + a1 * d * (1 + self.a2 * d * (1 + self.a3 * d)))


@dataclass(frozen=True)
class Bilinear(Checked):
    """Softening along two straight lines, for :class:`Cohesive`. The defaults are Petersson's.

    They meet at `knee` times the strength. The first, if it went on to zero stress, would take the
    `share` of Gc. The law is met to 1.5% of the strength.
    """

    knee: Parameter = within(SHARE, 1 / 3)
    share: Parameter = within(SHARE, 0.6)

    def degradation(self, d: Expr, a1: Expr) -> Expr:
        square = self._stress(d) ** 2
        return square / (square + a1 * d * (1 - d / 2))

    def _stress(self, d: Expr) -> Expr:
        """The exact s solves √w dd = -(k√(1 - s²) + (1 - k)√⟨knee² - s²⟩₊/knee²) ds; k is `share`.

        It has no closed form. These two pieces have its values and its slopes at their ends.
        """
        knee, k = self.knee, self.share
        first, last = k ** (-2 / 3), 1 / (k + (1 - k) / knee)
        bend = 1 - ufl.sqrt(1 - 4 * _BEND * (1 - knee) * (1 - _BEND * (1 - knee)) / first)
        there = bend / (2 * _BEND)
        middle = ufl.sqrt(there * (2 - there) / (1 - knee**2)) / k

        t, mean = d / there, (1 - knee) / there
        fall = t * (mean * t + first * (1 - t)) / (mean + (first + middle - 2 * mean) * t * (1 - t))
        t, excess = (1 - d) / (1 - there), knee / (1 - there) - last
        sharp = ufl.max_value((middle - last) / excess - 3, 0)
        tail = (1 - there) * t * (last + excess * t**2 / (1 + sharp * (1 - t)))
        return ufl.conditional(ufl.lt(d, there), 1 - (1 - knee) * fall, tail)


_NAMED = {
    "linear": _Rational(2.0, -0.5, 0.0),
    "exponential": _Rational(2.5, 2 ** (5 / 3) - 3, 0.0),
    "cornelissen": _Rational(2.0, 1.3868, 0.6567),
    "bilinear": Bilinear(),
}


def softening_law(given: Any) -> Any:
    if isinstance(given, Bilinear):
        return given
    if str(given).lower() not in _NAMED:
        raise InputError(
            f"Cohesive: unknown softening {given!r}. Use {', '.join(_NAMED)}, or an ff.Bilinear()."
        )
    return _NAMED[given.lower()]
