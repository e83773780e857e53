"""Probes: functions of the state that return one number, the same on every rank.

Each works out its weights when it first sees a state on a mesh, so that later calls cost
microseconds. All but `CrackTip` are recorded on a pyadjoint tape, and can be part of a functional.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from firefrac.assembly.fields import read, read_nodes, writable
from firefrac.assembly.nodes import basis_at, cell_nodes, global_numbers, node_count
from firefrac.assembly.vectors import assembled
from firefrac.errors import InputError
from firefrac.materials.variables import is_free_name
from firefrac.problem.discretisation import is_continuous
from firefrac.problem.places import Where, locate
from firefrac.program.functionals import Integral

Point = Sequence[float] | Where
#: A probe, ready for one state. It must not hold on to that state.
Reader = Callable[[Any], float]

_FIELDS = ("displacement", "velocity", "damage", "plastic_strain")
#: How far outside its cell a point may lie, in cell sizes, as one on a curved boundary does.
_OUTSIDE = 0.1


@dataclass(frozen=True)
class _Probe:
    _readers: WeakKeyDictionary = field(
        default_factory=WeakKeyDictionary, init=False, repr=False, compare=False
    )

    def __call__(self, state: Any) -> float:
        problem, reader = self._readers.get(state, (None, None))
        if problem is not state.problem:  # as after a remeshing
            with stop_annotating():
                reader = self._prepare(state)
            self._readers[state] = state.problem, reader
        return reader(state)

    def _prepare(self, state: Any) -> Reader:
        raise NotImplementedError


@dataclass(frozen=True)
class Reaction(_Probe):
    """The force that the supports at a place apply to the body, such as ``Reaction("top", "y")``.

    It comes from the residual, with inertia, and in 2D it includes the problem's thickness. Springs
    and the tools of a `Contact` count as supports.
    """

    where: Where
    component: str

    def _prepare(self, state: Any) -> Reader:
        indices = _entries(state.displacement, _owned_nodes(state.displacement, self.where), self)
        indices = indices[state.supported[indices]]
        if not state.problem.mesh.comm.allreduce(len(indices)):
            raise InputError(
                f"{self} would always be zero: no support, Spring or Contact acts on that "
                "component there. Name a supported place and component."
            )
        return _weighted_sum("reaction", indices, np.ones(len(indices)))


@dataclass(frozen=True)
class PointValue(_Probe):
    """A state variable at a point of the undeformed body.

    The `field` is "displacement", "velocity", "damage", "plastic_strain" or a variable of your own.
    The point is a tuple of coordinates or the name of a place. A place with several nodes gives
    their mean. A vector takes a component such as "y", and a matrix one such as "xy". Values at
    quadrature points are first averaged around each vertex, as in the series.
    """

    field: str
    point: Point
    component: str | None = None

    def __post_init__(self) -> None:
        if not (is_free_name(self.field) or self.field in _FIELDS):
            raise InputError(
                f"PointValue has no field {self.field!r}. Choose from {_FIELDS}, or name a "
                "variable of your own."
            )
        if self.field == "damage" and self.component is not None:
            raise InputError("Damage is a scalar. Leave out the component of its PointValue.")

    def _prepare(self, state: Any) -> Reader:
        problem = state.problem
        variables = {v.label: v for v in problem.variables if v.label}
        if self.field not in variables:
            raise InputError(f"The state has no field {self.field!r}, only {list(variables)}.")
        variable, value = variables[self.field], getattr(state, self.field)
        function, index = getattr(state, variable.name), _index(self, value.ufl_shape)
        if value is function and is_continuous(variable.space):
            nodes, weights = _point_weights(function, self.point)
            indices = _entries(function, nodes, self) if index else nodes
            return _weighted_sum(variable.name, indices, weights)

        scalars = problem.grid.scalars
        shares = fd.Function(scalars)
        nodes, weights = _point_weights(shares, self.point)
        volumes = read(assembled(fd.TestFunction(scalars) * problem.dx))
        writable(shares)[nodes] = weights / volumes[nodes]
        test = variable.view(fd.TestFunction(variable.space))
        if isinstance(entry := test[index] if index else test, ufl.classes.Zero):
            return _weighted_sum(variable.name, nodes[:0], weights[:0])
        weights = read(assembled(shares * entry * problem.dx))
        return _weighted_sum(variable.name, np.flatnonzero(weights), weights[weights != 0])


@dataclass(frozen=True)
class Opening(_Probe):
    """A component of the displacement at `second` minus that at `first`, as a clip gauge reads it.

    The points are given as for :class:`PointValue`.
    """

    first: Point
    second: Point
    component: str

    def _prepare(self, state: Any) -> Reader:
        u = state.displacement
        (a, minus), (b, plus) = (_point_weights(u, point) for point in (self.first, self.second))
        nodes, repeats = np.unique(np.concatenate([a, b]), return_inverse=True)
        weights = np.bincount(repeats, np.concatenate([-minus, plus])).astype(float)
        return _weighted_sum("displacement", _entries(u, nodes, self), weights)


@dataclass(frozen=True)
class CrackLength(_Probe):
    """The integral of the crack model's surface density: a length in a plane, else an area."""

    def _prepare(self, state: Any) -> Reader:
        integral = Integral(state.problem.crack_density(state.damage))
        return lambda _: integral()


@dataclass(frozen=True)
class CrackVolume(_Probe):
    """The volume of the open cracks, -∫u·∇d. In 2D it includes the problem's thickness."""

    def _prepare(self, state: Any) -> Reader:
        integral = Integral(state.problem.crack_volume(state.displacement, state.damage))
        return lambda _: integral()


@dataclass(frozen=True)
class CrackTip(_Probe):
    """A coordinate of the foremost node whose damage is at least `threshold`, or NaN if none is.

    Foremost is farthest along `direction`, which is +x by default, or farthest from the point
    `origin`. Nodes that are equally far are averaged. A `Precrack` counts as it was drawn.
    """

    component: str = "x"
    _: KW_ONLY
    direction: Sequence[float] | None = None
    origin: Sequence[float] | None = None
    threshold: float = 0.9

    def __post_init__(self) -> None:
        if self.direction is not None and self.origin is not None:
            raise InputError("CrackTip takes a `direction` or an `origin`. Leave one out.")
        if not 0 < self.threshold <= 1:
            raise InputError(f"CrackTip needs a threshold in (0, 1], not {self.threshold}.")

    def _prepare(self, state: Any) -> Reader:
        mesh, threshold = state.problem.mesh, self.threshold
        comm, dimension = mesh.comm, mesh.geometric_dimension
        x = state.problem.grid.vertices[: read(state.damage).size]
        coordinate = x[:, _index(self, (dimension,))[0]].copy()
        if self.origin is not None:
            reach = np.linalg.norm(x - _vector(self.origin, dimension), axis=1)
        else:
            along = np.eye(dimension)[0] if self.direction is None else self.direction
            reach = x @ _vector(along, dimension)
        scale = max(comm.allgather(np.abs(reach).max(initial=0)))
        if scale == 0:
            raise InputError("The direction of CrackTip is zero. Give one such as (1, 0).")
        reach = np.round(reach / scale, 10)

        drawn = state.problem.bounds.drawn[: len(x)]

        def tip(state: Any) -> float:
            broken = (drawn | (read_nodes(state.damage) >= threshold)).nonzero()[0]
            best, total, count = -np.inf, 0.0, 0
            if len(broken):
                reached = reach[broken]
                best = float(reached[reached.argmax()])
                tips = coordinate[broken[reached == best]].tolist()
                total, count = sum(tips), len(tips)
            if comm.size > 1:
                parts = comm.allgather((best, total, count))
                best = max(parts)[0]
                total, count = (sum(part[k] for part in parts if part[0] == best) for k in (1, 2))
            return total / count if count else np.nan

        return tip


def is_built_in(probe: Any) -> bool:
    return isinstance(probe, _Probe)


def force_pairs(probes: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The name of each force with that of each displacement, along its own axis if there is one.

    A function of the user's own is known by its name.
    """
    forces, moves = {}, {}
    for name, probe in probes.items():
        word = "" if is_built_in(probe) else name.lower()
        axis = getattr(probe, "component", None)
        if isinstance(probe, Reaction) or re.search(r"force|load|reaction", word):
            forces[name] = axis
        elif (
            isinstance(probe, Opening)
            or (isinstance(probe, PointValue) and probe.field == "displacement")
            or re.search(r"displacement|deflection|opening|extension", word)
        ):
            moves[name] = axis
    return [
        (force, move)
        for force, axis in forces.items()
        for move in [name for name in moves if moves[name] == axis] or moves
    ]


def _weighted_sum(name: str, indices: np.ndarray, weights: np.ndarray) -> Reader:
    return lambda state: state.weigh(getattr(state, name), indices, weights)


def _index(probe: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Where a probe's component is in a value of some shape."""
    names = {"".join("xyz"[k] for k in index) or None: index for index in np.ndindex(shape)}
    if probe.component not in list(names):
        wanted = f"one of the components {list(names)}" if shape else "no component, as a scalar"
        raise InputError(f"{probe} needs {wanted}.")
    return names[probe.component]


def _entries(function: Any, nodes: np.ndarray, probe: Any) -> np.ndarray:
    """Where a probe's component of some nodes is, in a vector field's flattened values."""
    size = function.function_space().block_size
    return nodes * size + _index(probe, (size,))[0]


def _vector(values: Any, dimension: int) -> np.ndarray:
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (dimension,) or not np.isfinite(vector).all():
        raise InputError(f"The mesh needs {dimension} finite coordinates here, not {values!r}.")
    return vector


def _owned_nodes(function: Any, where: Where) -> np.ndarray:
    space = function.function_space()
    nodes = locate(space.mesh(), where).nodes(space)
    return nodes[nodes < node_count(space)]


def _point_weights(function: Any, point: Any) -> tuple[np.ndarray, np.ndarray]:
    """This rank's nodes and weights in the sum that gives a field's value at a point."""
    space = function.function_space()
    comm = space.mesh().comm
    if not isinstance(point, tuple | list | np.ndarray) or any(isinstance(p, str) for p in point):
        nodes = _owned_nodes(function, point)
        count = comm.allreduce(len(nodes))
        if count == 0:
            raise InputError(f"The place {point!r} holds no node of the field. Give coordinates.")
        return nodes, np.full(len(nodes), 1 / count)

    x = _vector(point, space.mesh().geometric_dimension)
    found = [cell for cells in comm.allgather(_cells_around(space, x)) for cell in cells]
    if not found:
        raise InputError(f"The point {point} lies outside the mesh. Check it, and its units.")
    distance, weights = min(found, key=lambda cell: cell[0])
    for other_distance, other in found:
        agree = all(abs(weight - other.get(node, 0)) < 1e-6 for node, weight in weights.items())
        if other_distance < distance + 1e-9 and not agree:
            raise InputError(
                f"The point {point} lies on a slit, where a field has two values. Move it a "
                "little to one side, or use a named point."
            )
    first = sum(comm.allgather(node_count(space))[: comm.rank])
    mine = [node for node in weights if first <= node < first + node_count(space)]
    return np.array(mine, dtype=int) - first, np.array(
        [weights[node] for node in mine], dtype=float
    )


def _cells_around(space: Any, x: np.ndarray) -> list[tuple[float, dict[int, float]]]:
    """For each local cell at a point: its distance, and the basis there by global node number."""
    mesh, numbers = space.mesh(), global_numbers(space)
    found: list[tuple[float, dict[int, float]]] = []
    seen = [-1]
    while True:
        cells, reference, distances = mesh.locate_cells_ref_coords_and_dists(
            x[None], cells_ignore=[seen]
        )
        if cells[0] < 0 or distances[0] > _OUTSIDE:
            return found
        seen.append(cells[0])
        nodes = numbers[cell_nodes(space, ghosts=True)[cells[0]]]
        weights = dict(zip(nodes.tolist(), basis_at(space, reference)[0].tolist(), strict=True))
        found.append((float(distances[0]), weights))
