"""A bare slit tip that holds a crack back.

A phase-field crack grows at the toughness Gc once it has its zone of damage. A slit has none, and
making one takes up to about 1.6 Gc. So a slit can stay put under a load that would drive a crack.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firefrac.assembly.fields import read, total, write
from firefrac.assembly.vectors import Assembly, assembled, assembly
from firefrac.checks.scene import Finding, Scene
from firefrac.exchange import gathered
from firefrac.materials import tensors
from firefrac.materials.calculus import StrainDensity
from firefrac.materials.cracks import PhaseField
from firefrac.materials.elasticity import StoredEnergy
from firefrac.materials.model import Model
from firefrac.materials.parameters import Expr, is_zero
from firefrac.problem.discretisation import gauss
from firefrac.problem.slits import Tips

#: A tip is loaded once it has this damage, and a node is broken at this.
LOADED, BROKEN = 0.1, 0.9
#: The energy release rate must exceed the mesh's toughness by this factor.
MARGIN = 1.1
#: The radius of the J-integral's domain, in ℓ or cells.
RADIUS = 4.0
#: How many of the most damaged tips are judged.
MOST_TIPS = 8


class Slits:
    """Keeps the state in which the tips were loaded most, and judges it at the end of the run."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._grid = scene, scene.grid
        self._held = fd.Function(scene.grid.displacements), fd.Function(scene.grid.scalars)
        self._most = 0.0
        #: The time of that state.
        self.time = 0.0

    def take_over(self, other: "Slits", prolongation: Any) -> None:
        """Go on from a coarser mesh."""
        self._most, self.time = other._most, other.time
        for old, new in zip(other._held, self._held, strict=True):
            how = prolongation.values(old.function_space(), new.function_space())
            write(new, how.apply(read(old)))

    @property
    def _tips(self) -> Tips:
        return self._scene.problem.tips

    def watch(self, time: float) -> None:
        if not self._tips.count:
            return
        fields, tips = self._scene.fields, self._tips.nodes
        damage = self._scene.damage[tips]
        growth = (damage - self._scene.start[tips])[damage < 1 - 1e-3]
        if (most := total(self._scene.comm, growth[growth > LOADED].sum())[0]) > 1.001 * self._most:
            self._most, self.time = most, time
            for held, live in zip(self._held, (fields.displacement, fields.damage), strict=True):
                write(held, read(live))

    def judge(self) -> Finding | None:
        if not self._most:
            return None
        scene, tips = self._scene, self._tips
        growth = read(self._held[1])[tips.nodes] - scene.start[tips.nodes]
        rows = zip(
            growth.tolist(),
            self._grid.vertices[tips.nodes].tolist(),
            tips.directions.tolist(),
            strict=True,
        )
        own = sorted((row for row in rows if row[0] > LOADED), reverse=True)[:MOST_TIPS]
        loaded = scene.comm.allreduce(own)
        for _, place, direction in sorted(loaded, reverse=True)[:MOST_TIPS]:
            if finding := self._judge(np.array(place), np.array(direction)):
                return finding
        return None

    def _judge(self, place: np.ndarray, direction: np.ndarray) -> Finding | None:
        scene, grid = self._scene, self._grid
        distances = np.linalg.norm(grid.vertices - place, axis=1)
        cells = scene.cells_at(distances == 0)
        rows = np.column_stack([grid.sizes, scene.lengths, *self._toughness])[cells]
        size, length, Gc, c_w = gathered(scene.comm, rows).mean(axis=0)
        radius = RADIUS * max(size, length)
        ahead = ((grid.vertices - place) @ direction > -size) & (distances > max(size, length / 2))
        if np.isnan(Gc) or grid.count(ahead & (distances < radius) & (scene.damage > BROKEN)):
            return None
        if not self._opens(scene.cells_at(distances < radius / 2)):
            return None
        release = self._release(distances, direction, radius)
        toughness = 1 if scene.problem.corrections else 1 + size / (c_w * length)
        release /= 2 * np.pi * place[0] if grid.revolution else 1
        if not release > MARGIN * toughness * Gc:
            return None
        return Finding(
            f"The bare tip of a slit holds a crack back. Its energy release rate has reached "
            f"{release / Gc:.2f} Gc, and a crack grows on this mesh at {toughness:.2f} Gc, but a "
            "slit has no damage to grow from",
            "Refine the mesh at the tip to h ≤ ℓ/2."
            if scene.problem.corrections
            else "Leave out corrections=False, or put a Precrack along the slit.",
            place.tolist(),
        )

    @cached_property
    def _toughness(self) -> np.ndarray:
        """Gc and c_w in each cell; NaN where a crack takes more than Gc says."""
        table = np.full((2, len(self._scene.nodes)), np.nan)
        for region in self._scene.problem.regions:
            if _is_brittle(region.model):
                crack: Any = region.model.crack
                table[0, region.cells], table[1, region.cells] = region.values(crack.Gc), crack.c_w
        return table

    def _opens(self, cells: np.ndarray) -> bool:
        """Whether the tip is stretched. Shear and compression release energy that no crack gets."""
        strains, volumes = self._scene.strains(cells, self._held[0]), self._grid.volumes[cells]
        measures = np.trace(strains, axis1=1, axis2=2), np.linalg.norm(strains, axis=(1, 2))
        trace, norm = total(self._scene.comm, [volumes @ measure for measure in measures])
        return bool(trace > 0.5 * norm)

    def _release(self, distances: np.ndarray, direction: np.ndarray, radius: float) -> float:
        """The J-integral, for each area of new crack. Other boundaries stay where they are."""
        shift, integral = self._integral
        normals = self._tips.normals
        weights = np.clip(2 - 2 * distances[: len(normals)] / radius, 0, 1)
        weights[np.abs(normals @ direction) > 0.3] = 0
        write(shift, np.outer(weights, direction).ravel())
        return integral()[0][0] / (_new_area(shift) if self._grid.dimension == 3 else 1)

    @cached_property
    def _integral(self) -> tuple[fd.Function, Assembly]:
        shift = fd.Function(fd.VectorFunctionSpace(self._grid.mesh, "CG", 1))
        u, d = self._held

        def eshelby(model: Model) -> Expr:
            gradient, stretch = model.gradient(u), model.gradient(shift)
            strain = model.elasticity.strain(gradient)
            change = model.elasticity.strain_change(gradient, gradient * stretch)
            density = StrainDensity(lambda e: model.elastic_energy(e, d), model.rank)
            work = tensors.contract(density.gradient(strain), change)
            return self._grid.girth() * (work - model.elastic_energy(strain, d) * ufl.tr(stretch))

        forms = [r.integrand(eshelby(r.model)) * r.measure() for r in self._scene.problem.regions]
        return shift, assembly(sum(forms, ufl.Form([])))


def _new_area(shift: fd.Function) -> float:
    """The rate at which a shift of the points widens a slit: half of what the boundary gains."""
    n = ufl.FacetNormal(shift.function_space().mesh())
    stretch = ufl.div(shift) - ufl.dot(n, ufl.grad(shift) * n)
    area = assembled(stretch * ufl.ds(metadata=gauss(2))) / 2
    return area if area > 0 else np.inf


def _is_brittle(model: Model) -> bool:
    crack = model.crack
    return (
        isinstance(crack, PhaseField)
        and is_zero(crack.threshold)
        and is_zero(crack.viscosity)
        and crack.gradient_exponent == 2
        and crack.is_isotropic
        and not (crack.dissipation or model.has_own_drive)
        and model.material.plasticity is None
        and not model.material.transports
        and not isinstance(model.elasticity, StoredEnergy)
    )
