"""Function spaces, quadrature rules and nodal masks on one mesh."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from pyadjoint import stop_annotating

from firefrac.assembly.fields import (
    read,
    read_local,
    read_nodes,
    version,
    writable,
    write,
    write_local,
)
from firefrac.assembly.nodes import (
    basis_at,
    cell_nodes,
    cell_subset,
    node_count,
    on_cells,
    reference_nodes,
    summed,
)
from firefrac.assembly.vectors import assembled
from firefrac.errors import InputError
from firefrac.materials.parameters import Expr
from firefrac.problem import memory
from firefrac.problem.expressions import Slot, entries, interfaces, one_sided, sample, sources
from firefrac.problem.revolution import Revolution

#: The share of a quadratic simplex's mass at each vertex and each edge, by diagonal scaling.
_LUMPED_SHARES = {2: (1 / 19, 16 / 57), 3: (1 / 36, 4 / 27)}
#: The share of the way from a node to its cell's centre at which a jump is looked up.
_INWARD = 1e-4
_SAMPLE_POINTS = [(0.137, 0.823, 0.391), (0.519, 0.487, 0.533), (0.911, 0.203, 0.767)]

#: Restates on a refined mesh what the user has written for the first one.
Carry = Callable[[Any], Any]


def gauss(degree: int) -> dict[str, Any]:
    return {"quadrature_degree": degree, "quadrature_rule": "default"}


def is_continuous(space: Any) -> bool:
    """Whether its values are at nodes that cells share, and not at quadrature points."""
    return space.ufl_element().family() in ("Lagrange", "Q")


class Discretisation:
    """Lagrange elements: of `degree` for the displacement, and linear for the damage."""

    def __init__(
        self,
        mesh: Any,
        degree: int,
        quadrature: str | int,
        carry: Carry | None = None,
        axial: bool = False,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"{mesh!r} is not a Firedrake mesh. Read a file with ff.read_mesh.")
        self.dimension = mesh.geometric_dimension
        if self.dimension not in (2, 3) or mesh.topological_dimension != self.dimension:
            raise InputError(
                "The mesh must be a plane 2D mesh or a solid 3D one. For a bar use a thin strip; "
                "read a flat mesh that has a z column with ff.read_mesh."
            )
        if mesh.extruded:
            raise InputError("Extruded meshes are not supported. Use a mesh of tetrahedra.")
        if degree not in (1, 2):
            raise InputError(f"degree is {degree!r}, but must be 1 or 2.")
        memory.for_problem(mesh, degree, quadrature if isinstance(quadrature, Integral) else 0)
        self.mesh, self.comm, self.degree = mesh, mesh.comm, degree
        self.carry: Carry = carry or (lambda expression: expression)
        self._coordinates = read_nodes(mesh.coordinates), read_nodes(mesh.coordinates).copy()
        self._version = version(mesh.coordinates)
        self.simplex = mesh.ufl_cell().is_simplex
        self._hexahedra = self.dimension == 3 and not self.simplex
        self.displacements = fd.VectorFunctionSpace(mesh, "CG", degree)
        self.scalars = fd.FunctionSpace(mesh, "CG", 1)
        self.cells = fd.FunctionSpace(mesh, "DG", 0)
        self._weights: dict[Any, np.ndarray] = {}
        #: None unless the mesh is the section of a body of revolution.
        self.revolution = None
        if axial:
            if self.dimension == 3:
                raise InputError("Axial symmetry needs a 2D mesh of the section, but this is 3D.")
            radii = self.extremes(self.positions[:, 0])
            self.revolution = Revolution(mesh, self._centres, radii, degree)

        lowest = 2 * degree - (2 if self.simplex else 0)
        #: The rule as it was asked for.
        self.quadrature = lowest if quadrature == "nodal" and degree > 1 else quadrature
        if quadrature == "nodal":
            linear = degree == 1
            nodal = linear and not self._vertices_fail
            self.rule = self.nodal_rule(self.scalars) if nodal else gauss(lowest)
            self.mass_rule = self.rule if linear else gauss(4)
            self.facet_rule = gauss(2 * degree)
        elif isinstance(quadrature, Integral) and quadrature >= max(lowest, 1):
            self.rule = self.mass_rule = gauss(int(quadrature))
            self.facet_rule = gauss(max(int(quadrature), 2 * degree * axial))
        else:
            raise InputError(
                f'quadrature is {quadrature!r}. Use "nodal", or a Gauss degree of at least '
                f"{max(lowest, 1)}, below which these elements have modes without stiffness."
            )

    def has_moved(self) -> bool:
        """Whether this rank's part of the mesh has left the place that all weights belong to."""
        live, saved = self._coordinates
        now, stride = version(self.mesh.coordinates), len(live) // 8 + 1
        # A write through a view that was kept leaves the version as it was.
        if now == self._version and live[::stride].tobytes() == saved[::stride].tobytes():
            return False
        if np.array_equal(live, saved):
            self._version = now
            return False
        return True

    def girth(self, rule: Mapping[str, Any] | None = None) -> Expr:
        """The factor that makes an integral under a rule that over a whole body of revolution."""
        return self.revolution.girth(rule or self.rule) if self.revolution else 1

    @cached_property
    def _vertices_fail(self) -> bool:
        """Whether the rule at the corners does not even pass the patch test."""
        return self._has_distorted_hexahedra() or (bool(self.revolution) and not self.simplex)

    def _has_distorted_hexahedra(self) -> bool:
        if not self._hexahedra:
            return False
        if self.corners.shape[1] != 8:
            return True
        x = self.corners.reshape(-1, 2, 2, 2, 3)
        warps = [np.diff(np.diff(x, axis=a), axis=b) for a, b in ((1, 2), (1, 3), (2, 3))]
        warp = np.max([np.abs(w).max(axis=(1, 2, 3, 4)) for w in warps], axis=0)
        return self.count(warp > 1e-9 * np.ptp(self.corners, axis=1).max(axis=1)) > 0

    @property
    def corners(self) -> np.ndarray:
        """The points that give each owned cell its shape."""
        return on_cells(self.mesh.coordinates)

    @cached_property
    def cell_vertices(self) -> np.ndarray:
        """Where each owned cell has its damage nodes, on a curved or a periodic mesh too."""
        shape = self.mesh.coordinates.function_space()
        if shape.ufl_element().degree() == 1:
            return self.corners
        return basis_at(shape, np.asarray(reference_nodes(self.scalars))) @ self.corners

    @property
    def lumping_rule(self) -> dict[str, Any]:
        """The rule under which ∫ρφ is the lumped mass of the node with the basis function φ."""
        return self.mass_rule if self.degree == 1 else self.nodal_rule(self.displacements)

    def from_inside(
        self, expression: Expr, rule: Mapping[str, Any], given: Collection[Any] | None = None
    ) -> Expr:
        """An integrand whose jumps along the edges of a cell take the value from its inside.

        A nodal rule has its points on the edges. Only conditions on the position and on the
        `given` fields count; by default those are all that the expression has.
        """
        given = sources(expression) if given is None else given
        if rule["quadrature_rule"] == "default" or not interfaces(expression, given):
            return expression
        offset = _INWARD * (self._centres - ufl.SpatialCoordinate(self.mesh))
        return one_sided(expression, offset, given)

    def strain_like(self, field: Expr) -> Expr:
        """A linear field as the strain can follow it: its mean over each cell of degree 1.

        What is left of it would act as a stress in a body that expands freely.
        """
        return self.cell_mean(field) if self.degree == 1 else field

    def cell_mean(self, field: Expr) -> Expr:
        return ufl.cell_avg(self._unit * field)

    @cached_property
    def _unit(self) -> Expr:
        """1, of the degree of the Jacobian where that matters.

        TSFC chooses the rule of a cell's mean without the Jacobian. On distorted hexahedra, even
        the mean of a constant is then wrong.
        """
        return self.constant_field(self.scalars, 1.0) ** 2 if self._has_distorted_hexahedra() else 1

    def at_centres(self, field: Expr) -> Expr:
        """The same in a form that can be taken on facets too. It is exact on simplices."""
        if self.degree > 1:
            return field
        return field + ufl.dot(ufl.grad(field), self._centres - ufl.SpatialCoordinate(self.mesh))

    @cached_property
    def _centres(self) -> fd.Function:
        centres = self.constant_field(fd.VectorFunctionSpace(self.mesh, "DG", 0))
        write(centres, self.corners.mean(axis=1).ravel())
        return centres

    def nodal_rule(self, space: Any) -> dict[str, Any]:
        """The rule whose points are the nodes of a Lagrange space."""
        degree = space.ufl_element().degree()
        if degree == 1 or not self.simplex:
            return {"quadrature_degree": degree, "quadrature_rule": "KMV", "nodal": degree == 1}
        cell = ufc_simplex(self.dimension)
        vertices = np.array(cell.get_vertices())
        edges = [vertices[list(edge)].mean(axis=0) for edge in cell.get_topology()[1].values()]
        shares = np.repeat(_LUMPED_SHARES[self.dimension], [len(vertices), len(edges)])
        rule = QuadratureRule(PointSet(np.vstack([vertices, edges])), shares * cell.volume(), cell)
        rule.ufl_signature = repr(rule)
        return {"quadrature_degree": 2, "quadrature_rule": rule}

    def nodal_measure(self, space: Any, near: Any = None) -> ufl.Measure:
        """The nodal rule. It may skip the cells without a local node that is marked `near`."""
        subset = None
        if near is not None:
            touching = near[cell_nodes(space, ghosts=True)].any(axis=1)
            subset = cell_subset(self.mesh, np.flatnonzero(touching))
        return ufl.dx(domain=self.mesh, metadata=self.nodal_rule(space), subdomain_data=subset)

    def point_space(self, shape: tuple[int, ...]) -> Any:
        """Scalars, vectors or matrices at the quadrature points."""
        cell, degree = self.mesh.ufl_cell(), self.rule["quadrature_degree"]
        memory.for_variable(self.mesh, degree, shape)
        if self.rule.get("nodal"):  # a Quadrature element would share its vertices between cells
            element = fd.FiniteElement(
                "DG" if self.simplex else "DQ", cell, 1, variant="equispaced"
            )
        elif self._hexahedra:  # they take no Quadrature element, but these nodes are Gauss points
            element = fd.FiniteElement("DQ", cell, degree // 2, variant="spectral")
        else:
            element = fd.FiniteElement("Quadrature", cell, degree, quad_scheme="default")
        return self.shaped(element, shape)

    def shaped(self, element: Any, shape: tuple[int, ...]) -> Any:
        """The space of scalars, vectors or matrices whose entries are of a scalar element."""
        if len(shape) == 2:
            return fd.TensorFunctionSpace(self.mesh, element, shape=shape)
        if shape:
            return fd.VectorFunctionSpace(self.mesh, element, dim=shape[0])
        return fd.FunctionSpace(self.mesh, element)

    def own_rule(self, space: Any) -> dict[str, Any]:
        """The rule whose points are the nodes of a Lagrange space or of a `point_space`."""
        return self.nodal_rule(space) if is_continuous(space) else self.rule

    def constant_field(self, space: Any, values: Any = 0.0) -> fd.Function:
        """A Function that never changes, from its values at the local nodes, ghosts included."""
        function = fd.Function(space)
        write_local(function, values)
        function.immutable = True
        return function

    def nodes_of(self, space: Any, cells: np.ndarray) -> np.ndarray:
        """Marks the local nodes of some owned cells, those of other ranks included."""
        own, marks = np.zeros((node_count(space, ghosts=True), 1)), fd.Function(space)
        own[cell_nodes(space)[cells]] = 1.0
        write(marks, np.repeat(summed(space, own), space.block_size))
        return read_local(marks).reshape(-1, space.block_size)[:, 0] > 0

    def cells_at(self, entries: np.ndarray) -> np.ndarray:
        """Marks the owned cells at some owned entries of the displacement, of any rank."""
        write(marks := fd.Function(self.displacements), entries)
        return on_cells(marks).max(axis=(1, 2), initial=0) > 0

    def cells_with(self, nodes: np.ndarray) -> np.ndarray:
        """Marks the owned cells at some owned vertices, those of other ranks included."""
        marks = fd.Function(self.scalars)
        writable(marks)[nodes] = 1.0
        return on_cells(marks).max(axis=1) > 0

    def inverse_weights(self, space: Any) -> np.ndarray:
        """One over each local node's quadrature weight.

        With these as a factor, a form under the space's own rule gives nodal values.
        """
        if space not in self._weights:
            rule, total = self.own_rule(space), sum(entries(fd.TestFunction(space)))
            weights = assembled(total * ufl.dx(metadata=rule))
            self._weights[space] = 1 / read_local(weights)
        return self._weights[space]

    @cached_property
    def vertex_scale(self) -> Expr:
        """`volume_scale` where the rule at the vertices fails the patch test, and else 1."""
        return self.volume_scale if self._vertices_fail else 1

    @cached_property
    def gradient_rule(self) -> dict[str, Any]:
        """The rule under which diffusion makes no new extremes on the most meshes."""
        return self.rule if self._vertices_fail else self.nodal_rule(self.scalars)

    @cached_property
    def volume_scale(self) -> Expr:
        """The factor with which the rule at the vertices gives each the volume that `rule` does."""
        if self.simplex or self.rule.get("nodal"):
            return 1
        test = fd.TestFunction(self.scalars)
        wanted, given = (
            assembled(self.girth(rule) * test * ufl.dx(metadata=rule))
            for rule in (self.rule, self.nodal_rule(self.scalars))
        )
        return self.constant_field(self.scalars, read_local(wanted) / read_local(given))

    def sampler(self, space: Any) -> Expr:
        """The test function, scaled so that a form under the space's own rule gives its values."""
        scale = self.constant_field(space, self.inverse_weights(space))
        return entries(scale)[0] * fd.TestFunction(space)

    def sampled(self, expression: Expr, space: Any) -> ufl.Form:
        """The form whose assembled vector holds the values of an expression at the nodes."""
        rule = self.own_rule(space)
        value = expression if is_continuous(space) else self.from_inside(expression, rule)
        return ufl.inner(value, self.sampler(space)) * ufl.dx(domain=self.mesh, metadata=rule)

    def mean(self, value: Expr) -> ufl.Form:
        """Assembles to the mean of a value over the mesh."""
        if isinstance(value, ufl.classes.Zero):
            return ufl.Form([])
        share = Slot(1 / self.comm.allreduce(self.volumes.sum()))
        return share * value * ufl.dx(domain=self.mesh, metadata=gauss(2))

    @cached_property
    def positions(self) -> np.ndarray:
        """The coordinates of the displacement nodes that this rank owns."""
        if self.mesh.coordinates.function_space() == self.displacements:
            return read_nodes(self.mesh.coordinates)
        nodes = fd.Function(self.displacements)
        with stop_annotating():
            return read_nodes(nodes.interpolate(ufl.SpatialCoordinate(self.mesh)))

    @cached_property
    def local_positions(self) -> np.ndarray:
        """The same with the ghosts."""
        nodes = fd.Function(self.displacements)
        write(nodes, self.positions.ravel())
        return read_local(nodes)

    @cached_property
    def vertices(self) -> np.ndarray:
        """The coordinates of the damage nodes, ghosts included."""
        space = fd.VectorFunctionSpace(self.mesh, "CG", 1)
        if self.mesh.coordinates.function_space() == space:
            return read_local(self.mesh.coordinates)
        with stop_annotating():
            nodes = fd.Function(space).interpolate(ufl.SpatialCoordinate(self.mesh))
        return read_local(nodes)

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest corner of the bounding box."""
        low, high = np.array([self.extremes(column) for column in self.positions.T]).T
        return low, high

    @property
    def extent(self) -> float:
        """The longest side of that box."""
        return float(np.ptp(self.box, axis=0).max())

    def signature(
        self, name: str, expression: Expr, given: Mapping[Expr, float]
    ) -> dict[str, float]:
        """A number that stands for an expression: the mean of its values at a few points."""
        low, high = self.box
        x = ufl.SpatialCoordinate(self.mesh)
        points = [low + np.array(p[: self.dimension]) * (high - low) for p in _SAMPLE_POINTS]
        values = np.array([sample(expression, {x: point.tolist(), **given}) for point in points])
        return {name: float(values[np.isfinite(values)].sum() / len(points))}

    @cached_property
    def volumes(self) -> np.ndarray:
        return self.cell_integrals(1.0, ufl.dx(domain=self.mesh, metadata=gauss(2)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """h of each owned cell: the side of the square or cube that it fills or is a corner of."""
        corners = (2 if self.dimension == 2 else 6) if self.simplex else 1
        return (corners * self.volumes) ** (1 / self.dimension)

    def cell_integrals(self, integrand: Expr, measure: ufl.Measure) -> np.ndarray:
        return read(assembled(integrand * fd.TestFunction(self.cells) * measure)).copy()

    def extremes(self, values: np.ndarray) -> tuple[float, float]:
        """The smallest and the largest of some values on all ranks."""
        local = (values.min(initial=np.inf), values.max(initial=-np.inf))
        lows, highs = zip(*self.comm.allgather(local), strict=True)
        return float(min(lows)), float(max(highs))

    def count(self, flags: np.ndarray) -> int:
        return self.comm.allreduce(int(np.count_nonzero(flags)))
