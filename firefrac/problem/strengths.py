"""The stresses that a uniform piece of a material bears, worked out from its own energy."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from firefrac.exchange import gathered
from firefrac.materials import tensors
from firefrac.materials.calculus import placeholders
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr, map_parameters
from firefrac.problem.expressions import is_spatial
from firefrac.problem.numeric import Numeric
from firefrac.problem.regions import Region

#: A load gives the entries of a stress, of which the strength is a multiple.
Load = Mapping[tuple[int, int], float]
LOADS: dict[Any, Load] = {
    "tension": {(0, 0): 1},
    "compression": {(0, 0): -1},
    "shear": {(0, 1): 1},
}
#: Where a material that takes damage from the first load on is searched for its peak.
_DAMAGES = np.arange(1, 48) / 50
_TINY_STEP = 1e-40


def strengths(region: Region, loads: Mapping[Any, Load] = LOADS) -> dict[Any, np.ndarray]:
    """The stress at which damage starts or, if it starts at once, the first peak. Collective.

    Each load has one value for each cell in which a parameter is extreme. It is infinite if the
    load does no damage or has no peak, and NaN if it cannot be found.
    """
    varying: dict[Expr, np.ndarray] = {}

    def stand_in(value: Any) -> Any:
        if not is_spatial(value):
            return value
        (name,) = placeholders(1)
        varying[name] = region.values(value)
        return name

    model = region.model
    material = map_parameters(model.material, stand_in)
    model = Model(
        material,
        model.dimension,
        model.state,
        model.at,
        rings=model.rings,
        correction=model.correction and replace(model.correction, drawn=None),
    )
    varying |= {symbol: region.values(symbol) for symbol in region.reads if not symbol.ufl_shape}
    found = np.full((1, len(loads)), np.nan)
    try:
        piece = _Piece(model, list(loads.values()))
        rows = _extreme_rows(np.array(list(varying.values())), region.grid.comm)
        found = np.array([piece.strengths(dict(zip(varying, row, strict=True))) for row in rows])
    except (NotImplementedError, np.linalg.LinAlgError):
        pass  # a function of the user's that varies in space, or has no stiffness
    return dict(zip(loads, found.T, strict=True))


def _extreme_rows(columns: np.ndarray, comm: Any) -> np.ndarray:
    def extremes(table: np.ndarray) -> np.ndarray:
        rows = [*table.argmin(axis=0), *table.argmax(axis=0)] if len(table) else []
        return table[rows]

    if not len(columns):
        return np.empty((1, 0))
    return np.unique(extremes(gathered(comm, extremes(columns.T))), axis=0)


class _Piece:
    """A point of the material under each of the `loads`. Arrays have a column for each case."""

    def __init__(self, model: Model, loads: list[Load]) -> None:
        n, crack, self._loads = 3 if model.is_generalised else model.rank, model.crack, loads
        assert crack is not None
        self._finite, self._pairs = model.elasticity.finite, tensors.pairs(n)
        self._pairs = self._pairs[:4] if model.dimension == 2 else self._pairs  # it does not twist
        self._z = placeholders(len(self._pairs) + 1)
        entries = dict(zip(self._pairs, self._z, strict=False))
        strain, d = tensors.symmetric(n, lambda *ij: entries.get(ij, 0)), self._z[-1]
        self._elastic = Numeric(model.elastic_energy(strain, d))
        self._driving = Numeric(model.driving_energy(strain, d)) if model.has_own_drive else None
        self._threshold = Numeric(crack.resistance(model.uniform_past(strain, strain, d)))
        self._stored = Numeric(model.uniform_damage_energy(strain, d))

    def strengths(self, parameters: Mapping[Expr, float]) -> np.ndarray:
        self._parameters = parameters
        onsets = self._stresses(np.zeros(1))[:, 0]
        if not (onsets == 0).any():
            return onsets
        return np.where(onsets == 0, list(map(_first_peak, self._stresses(_DAMAGES))), onsets)

    def _at(self, function: Numeric, z: np.ndarray) -> np.ndarray:
        values = function({**self._parameters, **dict(zip(self._z, z, strict=True))})
        return np.broadcast_to(values, z.shape[1:])

    def _slopes(self, function: Numeric, z: np.ndarray) -> np.ndarray:
        """The derivatives with respect to each strain entry, and then to the damage."""
        steps = np.eye(len(z)).reshape(len(z), len(z), *[1] * (z.ndim - 1))
        return np.imag(self._at(function, z[:, None] + 1j * _TINY_STEP * steps)) / _TINY_STEP

    def _stresses(self, damages: np.ndarray) -> np.ndarray:
        """For each load and damage, the stress at which that damage is about to grow.

        Newton's method turns the strain so that its stress is that of the load, and both are then
        scaled as if the energy were quadratic, until the driving force meets the resistance.
        """
        n = len(self._pairs)
        loads = np.array([[load.get(ij, 0) for ij in self._pairs] for load in self._loads])
        direction = np.repeat(loads.T, len(damages), axis=1).astype(float)
        work = direction * [[1 if i == j else 2] for i, j in self._pairs]
        z = np.vstack([1e-4 * direction, np.tile(damages, len(loads))])
        stress = (self._slopes(self._elastic, z)[:n] * direction).sum(axis=0)
        stress = stress / (direction**2).sum(axis=0)
        for iteration in range(60):
            h = 1e-7 * np.abs(z[:n]).max(axis=0)
            slopes = self._slopes(self._elastic, z[:, None] + h * np.eye(n + 1, k=1)[..., None])
            force, drive = slopes[:n, 0], -slopes[n, 0]
            drive = -self._slopes(self._driving, z)[n] if self._driving else drive
            stiffness = ((slopes[:n, 1:] - slopes[:n, :1]) / h).transpose(2, 0, 1)
            turn = np.linalg.solve(stiffness, (stress * work - force).T[..., None])[..., 0].T
            resistance = self._slopes(self._stored, z)[n] + np.real(self._at(self._threshold, z))
            idle = drive <= 1e-9 * (force * z[:n]).sum(axis=0)
            at_once = ~idle & (resistance <= 1e-30 * drive)
            ratio = np.where(idle | at_once, 1, resistance / np.where(idle, 1, drive))
            scale = np.clip(ratio ** (0.5 if iteration < 12 else 0.2), 0.1, 10)
            z[:n], stress = scale * (z[:n] + turn), scale * stress
            settled = (abs(scale - 1) < 1e-6) & (np.abs(turn).max(axis=0) < 10 * h)
            if settled.all():
                break
        if self._finite:  # the force for each reference area
            along = np.where(abs(direction[1]) > abs(direction[0]), z[1], z[0])
            stress = stress * np.sqrt(np.maximum(1 + 2 * along, 0))
        stress = np.where(idle, np.inf, np.where(at_once, 0, stress))
        return np.where(settled, stress, np.nan).reshape(len(loads), -1)


def _first_peak(stresses: np.ndarray) -> float:
    for before, top, after in zip(stresses, stresses[1:], stresses[2:], strict=False):
        if np.isnan(before + top + after):
            return np.nan
        if before <= top > after:  # the vertex of the parabola through the three
            return top + (after - before) ** 2 / (8 * (2 * top - before - after))
    return np.inf
