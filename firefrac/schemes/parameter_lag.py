"""A step's error from parameters that keep the value of its start, as a share of the force."""

import math
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import read, total
from firefrac.assembly.vectors import Assembly, assembly
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr
from firefrac.materials.plasticity import IsotropicHardening
from firefrac.materials.tensors import TINY
from firefrac.problem.regions import Region
from firefrac.schemes.coupled import Coupled
from firefrac.schemes.step import Step

#: A driving force counts in full from this share of the crack's energy density on.
SLIGHT = 0.1
#: The flow rule reads this variable at the step's end, so it does not lag there.
_HARDENING = "equivalent_plastic_strain"


class ParameterLag:
    """Compares the new state under the parameters that the step has felt and under the next ones.

    A parameter that has no effect yet, as the toughness of an intact body, makes no error.
    """

    def __init__(self, step: Step, coupled: Coupled) -> None:
        self._step, self._coupled = step, coupled

    def in_stress(self) -> tuple[float, float]:
        """By how much the energy density differs over the body, and the energy that it is of."""
        if self._energies is None:
            return 0.0, 0.0
        difference, energy = self._energies()
        return float(difference[0]), float(energy[0])

    def in_strength(self) -> float:
        """By how much the stress is now above the strength, where it is."""
        if self._forces is None:
            return 0.0
        step = self._step
        residual, drive = self._forces()
        moves = (residual < 0) & (read(step.new.damage) < read(step.problem.bounds.upper))
        excess, drive = -residual[moves], np.maximum(drive, -residual)[moves]
        weighted, weight = total(step.grid.comm, [excess @ (excess / drive), excess.sum()])
        return 1 - math.sqrt(max(1 - weighted / weight, 0.0)) if weight else 0.0

    def in_hardening(self) -> float:
        """The area between the yield stress's curve and its straight line, over the body."""
        return float(self._hardening()[0][0]) if self._hardening else 0.0

    @cached_property
    def _hardening(self) -> Assembly | None:
        step = self._step

        def area(model: Model) -> Expr:
            if not isinstance(model.material.plasticity, IsotropicHardening):
                return 0
            change = model.flow(step.new.plastic - step.old.plastic)
            size, shares = ufl.sqrt(ufl.dot(change, change) + TINY), (0.25, 0.5, 0.75)
            first, last, *inner = (
                model.yield_limit(step.old.damage, share * size) for share in (0, 1, *shares)
            )
            gaps = (y - first - s * (last - first) for s, y in zip(shares, inner, strict=True))
            return sum(map(abs, gaps)) * size / 4

        return None if (form := step.problem.integral(area)).empty() else assembly(form)

    def _lags(self, region: Region, expression: Expr) -> set[str]:
        step = self._step
        names = step.problem.read_by(expression) if region.reads else []
        return {name for name in names if step.felt[name] is not step.new[name]}

    def _energy(self, model: Model, plastic: Expr) -> Expr:
        step, new, old = self._step, self._step.new, self._step.old
        strain = model.elastic_strain(new.displacement, plastic)
        change = strain - model.elastic_strain(old.displacement, old.plastic)
        viscous = model.viscous_potential(change / step.tau, old.damage) * step.tau
        return model.elastic_energy(strain, new.damage) + viscous

    def _bend(self, region: Region) -> ufl.Form:
        """A parameter that is a step ahead has no lag, but it may leave its straight line."""
        step, model, new = self._step, region.model, self._step.new
        leading = (v.name for v in step.problem.variables if v.leading)
        if not (names := [name for name in leading if region.densities_read(name)]):
            return ufl.Form([])
        strain = region.resolved(model.elastic_strain(new.displacement, new.plastic))
        energy, symbols = model.elastic_energy(strain, new.damage), step.problem.symbols.old
        first, middle = (
            ufl.replace(energy, {symbols[name]: state[name] for name in names})
            for state in (step.old, step.middle)
        )
        return region.integral(abs(middle - (first + energy) / 2))

    @cached_property
    def _energies(self) -> Assembly | None:
        step, new = self._step, self._step.new
        if not step.reads_state:
            return None
        frozen = step.problem.at(new | {_HARDENING: step.old.get(_HARDENING)})
        difference = whole = ufl.Form([])
        for felt, after, hardened in zip(
            step.problem.regions, frozen.regions, step.after.regions, strict=True
        ):
            model = felt.model
            held = self._energy(model, new.plastic)
            flowing = self._energy(model, self._coupled.mechanics.plastic(model))
            pairs = [(flowing, after)] * bool(self._lags(felt, flowing) - {_HARDENING})
            pairs += [(held, hardened)] * (_HARDENING in self._lags(felt, held))
            for energy, region in pairs:
                difference += felt.integral(abs(region.resolved(energy) - energy))
            difference += self._bend(felt)
            # A body that expands freely has no energy of its own to compare with.
            free = model.expansion.without(ufl.zero(model.size, model.size), model.free_strain)
            expansion = model.elastic_energy(free, new.damage) if model.expansion.parts else 0
            whole += hardened.integral(held + expansion)
        return None if difference.empty() else assembly(difference, whole)

    @cached_property
    def _forces(self) -> Assembly | None:
        step, new, rule = self._step, self._step.new, self._coupled.damage
        if not (step.reads_state and step.problem.has_damage):
            return None

        def strain(model: Model) -> Expr:
            return model.elastic_strain(new.displacement, new.plastic)

        symbols = step.problem.symbols.old
        used = rule.residual(step.problem.at(symbols), strain).coefficients()
        if all(step.felt[k] is new[k] for k, symbol in symbols.items() if symbol in used):
            return None

        def drive(model: Model) -> Expr:
            if model.crack is None:
                return 0
            d = ufl.variable(new.damage)
            broken = model.uniform_damage_energy(strain(model), ufl.as_ufl(1.0))
            slope = ufl.diff(model.driving_energy(strain(model), d), d)
            return (abs(slope) + SLIGHT * broken) * fd.TestFunction(step.grid.scalars)

        return assembly(rule.residual(step.after, strain), step.after.integral(drive))
