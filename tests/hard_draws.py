"""Seeded draws of bodies in which a wrong solution is hard to tell from the right one.

Each is a cantilever of height 1, with E = 1 and a strength of 0.01 in its soft part. It may be
slender, have a far stiffer part, have cells far below ℓ, be loaded by a force, or be adaptive.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

import firefrac as ff

STRENGTH = 0.01
#: Where the stiff part is, from the position and the length.
STIFF_PARTS = {
    "cap": lambda x, span: x[0] > 0.75 * span,
    "root": lambda x, span: x[0] < 0.25 * span,
    "layer": lambda x, span: x[1] > 0.75,
}
SPLITS = {"none": None, "VolDev": ff.VolDev(), "Spectral": ff.Spectral()}


@dataclass(frozen=True)
class Beam:
    seed: int
    cell: str
    scheme: str
    crack: str
    split: str
    plastic: bool
    span: int
    #: Cells across the height.
    rows: int
    contrast: float
    stiff_part: str
    #: ℓ/h.
    resolution: float
    by_force: bool
    axis: str
    notched: bool
    adaptive: bool
    #: With inertia, the cells that a wave crosses in a step.
    crossings: float

    def __str__(self):
        return " ".join(f"{name}={value}" for name, value in vars(self).items())

    def mesh(self):
        # Cells of a slender body are longer than they are high.
        columns = self.rows * min(self.span, 20)
        if self.cell == "tetra":
            first = fd.BoxMesh(columns, self.rows, 1, self.span, 1, 1 / self.rows)
        else:
            first = fd.RectangleMesh(
                columns, self.rows, self.span, 1, quadrilateral=self.cell == "quad"
            )
        cells = fd.FunctionSpace(first, "DG", 0)
        is_stiff = STIFF_PARTS[self.stiff_part](fd.SpatialCoordinate(first), self.span)
        marks = [ufl.conditional(is_stiff, *values) for values in ((0.0, 1.0), (1.0, 0.0))]
        return fd.RelabeledMesh(first, [fd.Function(cells).interpolate(m) for m in marks], [11, 12])

    def materials(self):
        length = self.resolution / self.rows
        toughness = 8 / 3 * STRENGTH**2 * length
        crack = {
            "none": None,
            "AT1": ff.AT1(toughness, length),
            "AT2": ff.AT2(3.5 * toughness, length),
            "Cohesive": ff.Cohesive(4 * toughness, length, strength=STRENGTH),
        }[self.crack]
        flow = ff.Plasticity(deviatoric_yield=0.6 * STRENGTH, hardening=0.3)
        soft = ff.Material(
            ff.Isotropic(1.0, 0.3), crack, SPLITS[self.split], density=1.0,
            plasticity=flow if self.plastic else None,
        )  # fmt: skip
        stiff = ff.Material(ff.Isotropic(self.contrast, 0.3), density=self.contrast)
        return {11: soft, 12: stiff}

    @property
    def dt(self):
        if self.scheme == "QuasiStatic":
            return 1.0
        stable = 0.1 if self.adaptive else 0.3
        return (stable if self.scheme == "Explicit" else self.crossings) / self.rows

    @property
    def steps(self):
        return 8 if self.scheme == "QuasiStatic" else max(24, round(4 / self.dt))

    def rise(self, t):
        """Up to 1, and half of the way back."""
        return ufl.sin(0.75 * np.pi * t / (self.steps * self.dt)) ** 2

    @property
    def traction(self):
        """Some share of what a static beam bears, on average over its end."""
        stress = 0.5 * STRENGTH
        if self.scheme != "QuasiStatic" and self.stiff_part == "cap":  # to move its mass
            return STRENGTH * self.contrast * self.span / (self.steps * self.dt) ** 2
        bent = stress / (3 if self.stiff_part != "layer" else 12) / self.span
        return self._layered * (stress if self.axis == "x" else bent)

    @property
    def _layered(self):
        return 0.75 + 0.25 * self.contrast if self.stiff_part == "layer" else 1.0

    @property
    def travel(self):
        """Enough to damage it."""
        reached = self.span if self.scheme == "QuasiStatic" else self.steps * self.dt / 4
        reached = min(reached, self.span)
        return 1.2 * STRENGTH * (reached if self.axis == "x" else max(reached**2, 2 * reached))

    def problem(self):
        mesh, size = self.mesh(), self.traction if self.by_force else self.travel
        if self.by_force and self.stiff_part == "layer":  # each part takes its own share
            is_stiff = STIFF_PARTS["layer"](fd.SpatialCoordinate(mesh), self.span)
            size *= ufl.conditional(is_stiff, self.contrast, 1.0) / self._layered
        kind = ff.Traction if self.by_force else ff.Displacement
        conditions = [
            ff.Displacement(1, *[0] * mesh.geometric_dimension),
            kind(2, **{self.axis: lambda t: size * self.rise(t)}),
        ]
        if self.notched:
            place = 0.4 * self.span + 0.01
            conditions.append(ff.Precrack((place, 0), (place, 0.3)))
        adapt = ff.Adaptive() if self.adaptive else None
        # At this contrast, rounding leaves the forces of quadratic cells out of balance by 1e-4.
        # And an explicit step is drawn for linear ones.
        degree = 1 if self.contrast >= 1e6 or self.scheme == "Explicit" else None
        return ff.Problem(mesh, self.materials(), conditions, degree=degree, adapt=adapt)


def draw_beam(seed):
    chance = np.random.default_rng([seed, 30])

    def pick(*choices):
        return choices[chance.integers(len(choices))]

    cell = pick("triangle", "triangle", "triangle", "triangle", "quad", "tetra")
    scheme = pick(*["QuasiStatic"] * 3, "Staggered", "Monolithic", "Explicit")
    crack = pick("AT1", "AT1", "AT2", "Cohesive", "none")
    span, crossings = pick(2, 20, 100), pick(1.0, 30.0)
    if scheme == "Explicit" or (scheme != "QuasiStatic" and crossings == 1):
        span = 2  # or no wave would reach the root
    adaptive = pick(False, False, True) and cell == "triangle" and crack != "none" and span < 100
    # The finest of the meshes is a large problem in earnest.
    rows = 4 if adaptive or cell == "tetra" else pick(4, 8, 8, 16 if span > 2 else 48)
    resolution = 1 if adaptive else pick(2, 2, 25, 250)
    split = pick(*SPLITS) if crack != "none" and cell == "triangle" else "none"
    may_flow = cell == "triangle" and crack in ("AT1", "none") and split != "Spectral"
    return Beam(
        seed, cell, scheme, crack, split,
        plastic=pick(False, False, False, True) and may_flow,
        span=span,
        rows=rows,
        contrast=pick(1.0, 1e3, 1e6, 1e6),
        stiff_part=pick(*STIFF_PARTS),
        resolution=resolution,
        by_force=pick(False, True),
        axis=pick("x", "y"),
        notched=pick(False, True) and crack != "none" and resolution <= 2,
        adaptive=adaptive,
        crossings=crossings,
    )  # fmt: skip
