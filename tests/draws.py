"""Seeded draws of a material, a scheme, a mesh and a start, for the property tests.

A new feature joins those tests by an entry in one of the tables here.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import firefrac as ff
from firefrac.meshes.plex import build_mesh
from firefrac.meshes.raw import Block, NodeSet, RawMesh

#: The body is this box, and is broken at a strain of about 0.05.
SIDES = np.array([1.0, 0.6, 0.4])
#: The corners of each cell, among the 4 or 8 of a box that are numbered with x fastest.
CELLS = {
    "triangle": [(0, 1, 3), (0, 3, 2)],
    "quad": [(0, 1, 3, 2)],
    "tetra": [(0, a, a + b, 7) for a, b, _ in itertools.permutations((1, 2, 4))],
    "hexahedron": [(0, 1, 3, 2, 4, 5, 7, 6)],
}


@dataclass(frozen=True)
class View:
    """How a case is stated: its units, the turn of its axes, and the seed of its numbering."""

    length: float = 1.0
    stress: float = 1.0
    time: float = 1.0
    turn: tuple[float, float, float] = (0.0, 0.0, 0.0)
    numbering: int | None = None


PLAIN = View()


def _orthotropic(v, k):
    matrix = np.diag([1.4, 0.7, 1.0, 0.3, 0.35, 0.3]) + 0.2 * np.pad(1 - np.eye(3), (0, 3))
    return ff.Anisotropic(matrix * v.stress, angle=k + v.turn[2])


def _toughness(v, k):
    return {"Gc": 2e-3 * k * v.stress * v.length, "length": 0.35 * v.length}


def _rate(v):
    return v.stress * v.time


# Each part is a function of the view and of a number k between 0.8 and 1.25.
ELASTICITIES = {
    "Isotropic": lambda v, k: ff.Isotropic(v.stress, 1.4 * k - 1.3),
    "Anisotropic": _orthotropic,
    "NeoHookean": lambda v, k: ff.NeoHookean(v.stress, 0.25 * k),
}
CRACKS = {
    "none": lambda v, k: None,
    "AT1": lambda v, k: ff.AT1(**_toughness(v, k)),
    "AT2": lambda v, k: ff.AT2(**_toughness(v, k)),
    "Cohesive": lambda v, k: ff.Cohesive(**_toughness(v, k), strength=0.035 * v.stress),
    "cubic": lambda v, k: ff.AT1(**_toughness(v, k), degradation=ff.CubicDegradation(1.5 * k)),
    "healing": lambda v, k: ff.AT1(
        **_toughness(v, k), healing=ff.Healing(0.02 * _rate(v), 1e-4 * v.stress)
    ),
    "mixity": lambda v, k: ff.AT1(
        **_toughness(v, k), threshold=ff.ModeMixity(1e-4 * v.stress, 5e-4 * v.stress)
    ),
    "coupled criterion": lambda v, k: ff.AT1(
        **_toughness(v, k),
        threshold=ff.CoupledCriterion(*v.stress * np.array([1e-5, 5e-4, 2e-3]), 0.3 * v.length),
    ),
    "Rankine": lambda v, k: ff.Cohesive(
        **_toughness(v, k), strength=0.035 * v.stress, softening="bilinear", criterion=ff.Rankine()
    ),
    "DruckerPrager": lambda v, k: ff.Cohesive(
        **_toughness(v, k), strength=0.035 * v.stress, criterion=ff.DruckerPrager(0.3 * v.stress)
    ),
    "dissipation": lambda v, k: ff.AT1(
        **_toughness(v, k), dissipation=lambda r, _: 1e-3 * _rate(v) * r**2 * (1 + r * v.time)
    ),
    "anisotropy": lambda v, k: ff.AT1(**_toughness(v, k)),  # `Case` adds the matrix
    "bulk": lambda v, k: ff.BulkDamage(
        gradient=2e-4 * v.stress * v.length**2,
        threshold=1e-3 * k * v.stress,
        viscosity=3e-3 * _rate(v),
    ),
}
#: These get `embedded`.
SPLITS = {
    "none": lambda embedded: None,
    "VolDev": lambda embedded: ff.VolDev(embedded),
    "Spectral": lambda embedded: ff.Spectral(embedded=embedded),
    "StarConvex": lambda embedded: ff.StarConvex(1.5, embedded=embedded),
    "NoTension": lambda embedded: ff.NoTension(embedded=embedded),
    "ModeSensitive": lambda embedded: ff.ModeSensitive(
        shear=lambda d: 1 - 0.9 * d, embedded=embedded
    ),
}
#: It takes the place of a split in some of the cases that can have it.
DEFAULT_SPLIT = "default"
VISCOSITIES = {
    "none": lambda v, k: None,
    "proportional": lambda v, k: ff.KelvinVoigt(0.05 * k * v.time),
    "own": lambda v, k: ff.KelvinVoigt(0.01 * v.time, 0.02 * _rate(v), 0.06 * k * _rate(v)),
    "by mode": lambda v, k: ff.KelvinVoigt(0.05 * k * v.time, by_mode=True),
}
FLOWS = {
    "none": lambda v, k: None,
    "hardening": lambda v, k: ff.Plasticity(
        deviatoric_yield=0.015 * k * v.stress, hardening=0.5 * v.stress
    ),
    "viscoplastic": lambda v, k: ff.Plasticity(
        deviatoric_yield=0.02 * k * v.stress,
        hardening=0.2 * v.stress,
        viscosity=0.3 * _rate(v),
        degradation=lambda d: 1 - d / 2,
    ),
    "flow curve": lambda v, k: ff.IsotropicHardening(
        ([0, 0.01, 0.2], v.stress * np.array([0.02 * k, 0.03, 0.1])), drive=0.5
    ),
    "creep": lambda v, k: ff.Creep(viscosity=4 * k * _rate(v)),
    "gradient": lambda v, k: ff.Plasticity(
        deviatoric_yield=0.015 * k * v.stress,
        hardening=0.5 * v.stress,
        gradient=2e-3 * v.stress * v.length**2,
    ),
}


def _rise(v, old, new):
    return ufl.max_value(new.energy - old.energy, 0) / (2e-3 * v.stress)


def _weakened(material, factor, variables, which=("elasticity", "crack", "plasticity")):
    """With a toughness, a yield stress and a Young's modulus that fall by `factor(at)`."""
    parts = {}
    for part, name in (("elasticity", "E"), ("crack", "Gc"), ("plasticity", "deviatoric_yield")):
        if isinstance(getattr(material, part), ff.IsotropicHardening):
            continue
        if part in which and (value := getattr(getattr(material, part), name, None)):
            before = value if callable(value) else lambda at, value=value: value
            law = {name: lambda at, before=before: before(at) * factor(at)}
            parts[part] = replace(getattr(material, part), **law)
    return replace(material, variables=[*material.variables, *variables], **parts)


def _fatigue(v, material):
    if not isinstance(material.crack, ff.PhaseField):
        return material
    return replace(material, crack=replace(material.crack, fatigue=ff.Fatigue(6e-4 * v.stress)))


def _history(v, material):
    wear = ff.HistoryVariable("wear", lambda old, new, dt: old.wear + _rise(v, old, new))
    return _weakened(material, lambda at: 0.8 + 0.2 / (1 + at.wear), [wear])


def _field(v, material):
    def equation(old, new, dt, test):
        spread = 0.02 * v.length**2 * dt / v.time * ufl.dot(ufl.grad(new.wear), ufl.grad(test))
        return (new.wear - old.wear - _rise(v, old, new)) * test + spread

    wear = ff.FieldVariable("wear", equation)
    return _weakened(material, lambda at: 0.8 + 0.2 / (1 + at.wear), [wear])


#: What makes the parameters functions of the state. Each changes the material, for a view.
LAWS = {
    "none": lambda v, material: material,
    "fatigue": _fatigue,
    "history": _history,
    "field": _field,
    "damage": lambda v, material: _weakened(material, lambda at: 1 - at.damage / 10, []),
}


def _heat(v, material, expands, feedback=False):
    heat = ff.Heat(
        0.1 * v.stress * v.length**2 / v.time, v.stress, 0.03 * expands, 1.0, feedback,
        degradation=lambda d: 1 - 0.9 * d,
    )  # fmt: skip
    warm = replace(material, heat=heat)
    return _weakened(warm, lambda at: 1.1 - at.temperature / 10, [], ("crack", "plasticity"))


def _diffusant(v, material, expands):
    diffusant = ff.Diffusant(
        0.1 * v.length**2 / v.time, drift=5 * expands / v.stress, swelling=0.01 * expands,
        reference=1.0,
    )  # fmt: skip
    charged = replace(material, diffusant=diffusant)
    return _weakened(charged, lambda at: 2 / (1 + at.concentration), [], ("crack",))


def _bath(v):
    return [ff.Convection("y1", 0.3 * v.stress * v.length / v.time, 0.8)]


#: What spreads through the body: its change of the material, and its conditions under a pull.
TRANSPORTS = {
    "none": (lambda v, material, expands: material, lambda v: []),
    "heat": (_heat, _bath),
    "feedback": (lambda v, material, expands: _heat(v, material, expands, True), _bath),
    "diffusant": (_diffusant, lambda v: [ff.Concentration("y1", 1.2)]),
}


def _averages(v, material):
    threshold = replace(material.crack.threshold, shear_energy=3e-3 * v.stress)
    return replace(material, crack=replace(material.crack, threshold=threshold))


#: What only some cases can take: which those are, and its change of the material.
VARIANTS = {
    "none": (lambda case: True, lambda v, material: material),
    "averages": (
        lambda case: case.crack == "coupled criterion" and case.elasticity == "Isotropic",
        _averages,
    ),
    "barrier": (
        lambda case: case.elasticity == "NeoHookean",
        lambda v, material: replace(material, elasticity=replace(material.elasticity, barrier=4)),
    ),
    "StressGradient": (
        lambda case: case.degree == 2 and case.elasticity != "NeoHookean",
        lambda v, material: replace(material, second_gradient=ff.StressGradient(0.02 * v.length)),
    ),
}
STARTS = ("rest", "precrack", "prestress", "moving", "damaged")


@dataclass(frozen=True)
class Case:
    seed: int
    cell: str
    distorted: bool
    degree: int
    quadrature: str | int
    plane: str
    scheme: str
    elasticity: str
    crack: str
    split: str
    embedded: bool | None
    viscosity: str
    flow: str
    start: str
    law: str
    transport: str
    variant: str = "none"
    corrections: bool = True

    def __str__(self):
        return " ".join(str(value) for value in vars(self).values())

    @property
    def dimension(self):
        return 2 if self.cell in ("triangle", "quad") else 3

    @property
    def volume(self):
        return SIDES[: self.dimension].prod()

    def material(self, view=PLAIN, density=1.0):
        k = iter(1.25 ** np.random.default_rng([self.seed, 1]).uniform(-1, 1, 4))
        material = ff.Material(
            ELASTICITIES[self.elasticity](view, next(k)),
            CRACKS[self.crack](view, next(k)),
            ... if self.split == DEFAULT_SPLIT else SPLITS[self.split](self.embedded),
            VISCOSITIES[self.viscosity](view, next(k)),
            density * view.stress * (view.time / view.length) ** 2,
            FLOWS[self.flow](view, next(k)),
        )
        if self.crack == "anisotropy":
            axes = self.axes(view)
            matrix = axes @ np.diag([1.0, 2.0, 1.5][: self.dimension]) @ axes.T
            material = replace(material, crack=replace(material.crack, anisotropy=matrix))
        material = VARIANTS[self.variant][1](view, material)
        flat = self.dimension == 2 and self.plane == "strain" and self.embedded is False
        expands = self.elasticity != "NeoHookean" and not (flat and self.split != "none")
        return TRANSPORTS[self.transport][0](view, LAWS[self.law](view, material), expands)

    def axes(self, view):
        """The matrix that takes a vector of the case to one of the view."""
        return Rotation.from_rotvec(view.turn).as_matrix()[: self.dimension, : self.dimension]

    def mesh(self, view=PLAIN, counts=None, comm=MPI.COMM_WORLD):
        """The box, with the places "x0", "x1", "y0" and so on, "skin", and "notch" on "y0"."""
        n = self.dimension
        counts = np.array(counts or ((5, 3) if n == 2 else (4, 2, 2)))
        index = np.indices(counts[::-1] + 1).reshape(n, -1)[::-1].T
        strides = np.cumprod([1, *(counts + 1)[:-1]])
        corners = np.indices((2,) * n).reshape(n, -1)[::-1].T @ strides
        firsts = index[(index < counts).all(axis=1)] @ strides
        cells = (firsts[:, None, None] + corners[CELLS[self.cell]]).reshape(
            -1, len(CELLS[self.cell][0])
        )
        jitter = np.random.default_rng([self.seed, 2]).uniform(-0.2, 0.2, index.shape)
        inner = (index > 0) & (index < counts)
        points = (index + self.distorted * jitter * inner) / counts * SIDES[:n]
        places = {f"{'xyz'[k]}{s}": index[:, k] == s * counts[k] for k in range(n) for s in (0, 1)}
        places["skin"] = ~inner.all(axis=1)
        places["notch"] = (index[:, 0] == 2) & (index[:, 1] == 0)

        order = np.arange(len(points))
        if view.numbering is not None:
            chance = np.random.default_rng(view.numbering)
            order, cells = chance.permutation(order), chance.permutation(cells)
            if self.cell in ("triangle", "quad"):
                cells = np.array([np.roll(cell, chance.integers(4)) for cell in cells])
        raw = RawMesh(
            (view.length * points @ self.axes(view).T)[order],
            [Block(self.cell, np.argsort(order)[cells])],
            [],
            [NodeSet(None, name, np.flatnonzero(marks[order])) for name, marks in places.items()],
        )
        return build_mesh(lambda: raw, "the drawn box", comm)

    def problem(self, mesh, conditions, view=PLAIN, density=1.0, **keywords):
        settings = {"plane": self.plane, "degree": self.degree, "quadrature": self.quadrature}
        settings["corrections"] = self.corrections
        return ff.Problem(mesh, self.material(view, density), conditions, **settings | keywords)

    def stepper(self, problem, dt=0.1):
        """The scheme. An explicit one cuts `dt` into a number of steps that no view changes."""
        return getattr(ff, self.scheme)(problem, dt=dt / (8 if self.scheme == "Explicit" else 1))

    def pulled(self, view=PLAIN, mesh=None, density=1.0, reach=0.07, **keywords):
        """The box between two grips, which have strained it by `reach` at the time 2."""
        mesh, n, turn = mesh or self.mesh(view), self.dimension, self.axes(view)
        pull = (view.length * turn @ np.array([1.0, 0.3, -0.2])[:n]).tolist()
        weight = (view.stress / view.length * turn @ np.array([1e-3, -4e-3, 2e-3])[:n]).tolist()
        early = 0.4 * reach * (self.start == "prestress")

        def rise(t):
            return ufl.sin(np.pi / 4 / view.time * t) ** 2

        def travel(size):
            return lambda t: (
                size * (early + (reach - early) * rise(t)) if early else size * reach * rise(t)
            )

        conditions = [
            ff.Displacement("x0", *[0] * n),
            ff.Displacement("x1", *map(travel, pull)),
            ff.BodyForce(None, *(lambda t, f=f: f * rise(t) for f in weight)),
            *TRANSPORTS[self.transport][1](view),
        ]
        along = ufl.dot(ufl.SpatialCoordinate(mesh), ufl.as_vector(turn[:, 0] / view.length))
        bump, start = 4 * along * (1 - along), {}
        if self.start == "precrack":
            conditions.append(ff.Precrack("notch"))
        elif self.start == "damaged":
            start["initial_damage"] = 0.3 * bump**2
        elif self.start == "moving":
            start["initial_velocity"] = [0.01 / view.time * size * bump for size in pull]
        return self.problem(
            mesh, conditions, view, density, prestress=bool(early), **start | keywords
        )


def seeds(text):
    """Those of a text such as "7,100:120"."""
    spans = [[int(end) for end in part.split(":")] for part in text.split(",")]
    return [seed for span in spans for seed in (range(*span) if span[1:] else span)]


def draw(seed):
    """A case whose parts combine."""
    chance = np.random.default_rng([seed, 0])

    def pick(choices, first=1, chance=chance):
        """One of the choices, of which the `first` counts so many times."""
        choices = list(choices)
        return (choices[:1] * (first - 1) + choices)[chance.integers(len(choices) + first - 1)]

    while True:
        case = Case(
            seed=seed,
            cell=pick(CELLS, 2),
            distorted=pick([True, False], 3),
            degree=pick([1, 2], 4),
            quadrature=pick(["nodal", 2], 3),
            plane=pick(["stress", "strain"]),
            scheme=pick(["Staggered", "Monolithic", "Explicit", "QuasiStatic"]),
            elasticity=pick(ELASTICITIES, 5),
            crack=pick(CRACKS),
            split=pick(SPLITS),
            embedded=pick([None, True, False]),
            viscosity=pick(VISCOSITIES, 2),
            flow=pick(FLOWS, 4),
            start=pick(STARTS),
            law=pick(LAWS, 3, np.random.default_rng([seed, 1489])),
            transport=pick(TRANSPORTS, 5, np.random.default_rng([seed, 15])),
        )
        if case.degree == 2:
            case = replace(case, quadrature="nodal")
        if case.dimension == 3:
            case = replace(case, plane="strain")
        if _combines(case):
            fitting = [name for name, (fits, _) in VARIANTS.items() if fits(case)]
            case = replace(case, variant=pick(fitting, 1, np.random.default_rng([seed, 16])))
            return _with_defaults(case, np.random.default_rng([seed, 32]))


def _with_defaults(case, chance):
    """Some cases leave out their split, are of the plain model, or have free ends."""
    if case.viscosity != "by mode" and chance.random() < 0.3:
        case = replace(case, split=DEFAULT_SPLIT, embedded=None)
    can_stretch = (case.dimension, case.plane) == (2, "strain") and case.embedded is not False
    can_stretch &= case.scheme != "Explicit" and case.elasticity != "NeoHookean"
    if can_stretch and case.flow != "gradient" and chance.random() < 0.3:
        case = replace(case, plane="generalised")
    return replace(case, corrections=bool(chance.random() < 0.8))


def _combines(case):
    try:
        case.material()
    except ff.InputError:
        return False
    return not (
        (case.scheme == "Explicit" and case.viscosity != "none")
        or (case.elasticity == "NeoHookean" and case.plane == "stress")
        or (case.crack == "none" and case.start in ("precrack", "damaged"))
        or (case.degree == 2 and case.cell == "hexahedron")  # minutes to compile
    )
