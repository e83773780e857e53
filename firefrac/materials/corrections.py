"""What gives a crack on a mesh the toughness that was asked for, and starts it on time.

Linear elements break a whole cell, so a crack has a flat core of the cell's width h. That costs
h/(c_w ℓ) of Gc besides. Scaling the damage's gradient by s = 1 - h/(c_w ℓ) takes as much from the
crack's flanks. The local term stays, and with it the strength.

Where the cells vary, the flanks lie in other cells than the core. With s∇d + βd∇s in place of s∇d,
the flanks store the energy of the field s^β d, which depends on s at the core alone.

At the tip of a slit, a crack must also make the damage that a running one has behind it, and so
starts late on any mesh. Around such a tip s is lower by that excess.

Fatigue starts a crack in a band that is much narrower than ℓ, and cells average the energy's peak
there away. Around the tips that were drawn, the material therefore tires faster in wider cells.
"""

from dataclasses import dataclass, replace
from typing import Any

import ufl

from firefrac.materials import anisotropy
from firefrac.materials.parameters import Expr

#: The correction fades out in cells of this many lengths ℓ, which cannot hold a crack anyway.
_FADING = 2.0
#: The radius, in ℓ, of the zone in which a crack forms at the tip of a slit.
_TIP_ZONE = 1.75
#: The least share of s that the constraint leaves there.
_LEAST_KEPT = 0.5
#: The radius, in ℓ, within which a fatigue crack starts.
_TIRING_ZONE = 1.5
#: The material there tires faster by up to a (h/ℓ)^p. These are a and p at a bare tip, and at the
#: end of a pre-crack. They make the lives of cracked plates those of the limit h → 0.
_TIRING = (40.0, 1.5), (18.0, 2.0)
#: It has half of that once this share of its toughness is left.
_HALFWAY = 0.06


@dataclass(frozen=True)
class Profile:
    """What the corrections need to know of the shape of the damage across a crack."""

    #: β, which is ∫√w/√w at the core.
    core_weight: float
    #: In one dimension, the core costs (1 + `second_order` h/ℓ) h/(c_w ℓ).
    second_order: float
    #: The share by which s is lower at the tip of a slit, on a very fine mesh.
    relief: Expr
    #: How many lengths ℓ the elastic tip of a running crack lies ahead of its broken cells.
    overhang: float
    #: How much that relief follows the constraint at the tip, as a share of what `AT1`'s does.
    sensitivity: Expr

    def constrained(self, ratio: Expr, degree: int) -> "Profile":
        """For the Poisson's `ratio` within the plane, which is ν/(1 - ν) in plane strain.

        As it rises, the strain energy moves from ahead of a tip to its sides. Linear elements
        grow stiffer besides.
        """
        bend = 0.57 if degree == 1 else 0.46
        kept = ufl.max_value(1.12 - (0.2 + bend * ufl.max_value(ratio, 0)) * ratio, _LEAST_KEPT)
        return replace(self, relief=1 - (1 - self.relief) * (1 - self.sensitivity * (1 - kept)))


@dataclass(frozen=True)
class Correction:
    """The values of one cell. A crack with the normal n has a core of the width n·Hn."""

    #: H, its divergence and its largest eigenvalue.
    widths: Expr
    divergence: Expr
    widest: Expr
    #: The cell's mean width.
    size: Expr
    #: One over the distance from the nearest bare tip.
    nearness: Expr
    #: The same for the stretches in which pre-cracks end.
    nearness_of_ends: Expr
    #: How much later a crack starts in such cells than in very fine ones, for each h/ℓ.
    delay: Expr
    #: 1 in the cells that touch a pre-crack; None if the body has none.
    drawn: Expr | None
    #: That of the displacement.
    degree: int

    def _fading(self, length: Expr) -> Expr:
        return 1 / (1 + (self.widest / (_FADING * length)) ** 6)

    def haste(self, crack: Any, left: Expr) -> Expr:
        """The factor on what tires the material, for the peak at a tip that the cells miss.

        That peak narrows with the share of the toughness that is `left`.
        """
        length, nearness = crack.narrowest, (self.nearness, self.nearness_of_ends)
        near = [(_TIRING_ZONE * length * x) ** 3 for x in nearness]
        rates = [rate * (self.size / length) ** power for rate, power in _TIRING]
        missed = sum(rate * x / (1 + x) for rate, x in zip(rates, near, strict=True))
        return 1 + self._fading(length) * missed * _HALFWAY / (_HALFWAY + left)

    def gradient(self, crack: Any, profile: Profile, damage: Expr, gradient: Expr) -> Expr:
        """What stands for ∇d in the energy of a `crack`."""
        length, axes = crack.narrowest, range(len(gradient))
        fading, ratio = self._fading(length), self.size / length
        share = fading * (1 + profile.second_order * ratio) / (crack.c_w * crack.scale)
        core = [
            sum(self.widths[i, j] * gradient[j] for j in axes)
            + profile.core_weight * damage * self.divergence[i]
            for i in axes
        ]
        if crack.anisotropy is not None:
            core = anisotropy.inverse_root(crack.anisotropy) * ufl.as_vector(core)
        near = (_TIP_ZONE * length * self.nearness) ** 6
        relief = profile.relief + self.delay * ratio
        kept = 1 - fading * relief * near / (1 + near)
        return ufl.as_vector([kept * gradient[i] - share * core[i] for i in axes])
