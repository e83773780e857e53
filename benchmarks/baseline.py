"""The scripts that a careful user would write in plain Firedrake, for the same equations.

Each builds its `NonlinearVariationalSolver`s once, uses `vinewtonrsls` for the damage and Gauss
degree 2, and keeps no ledger. `linear` holds the linear solver's options, so that the benchmark can
try both a direct solver and conjugate gradients. Each class has `step()` and `fracture_energy()`.
"""

import firedrake as fd
import numpy as np
from cases import GLASS, STEEL, TENSION_STEP

from firefrac.problem.places import locate
from firefrac.schemes.state import State

CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8}
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
GMRES = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-6}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"}
RESIDUAL_STIFFNESS = 1e-8
dx = fd.dx(degree=2)


class Body:
    def __init__(self, mesh: fd.MeshGeometry, numbers: dict, crack: str, split: bool) -> None:
        self.mesh, self.numbers, self.crack, self.split = mesh, numbers, crack, split
        self.V, self.Q = fd.VectorFunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG", 1)
        self.u, self.v = fd.Function(self.V), fd.Function(self.V)
        self.d, self.d0 = fd.Function(self.Q), fd.Function(self.Q)
        self.one = fd.Function(self.Q).assign(1)

    def take_up(self, state: State) -> None:
        self.u.assign(state.displacement)
        self.v.assign(state.velocity)
        self.d.assign(state.damage)

    def tags(self, name: str) -> tuple[int, ...]:
        return locate(self.mesh, name).exterior_facets

    def elastic(self, u: fd.Function, d: fd.Function) -> fd.Form:
        E, nu = self.numbers["E"], self.numbers["nu"]
        lam, G = E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))
        e, g = fd.sym(fd.grad(u)), (1 - d) ** 2 + RESIDUAL_STIFFNESS
        whole = lam / 2 * fd.tr(e) ** 2 + G * fd.inner(e, e)
        if not self.split:
            return g * whole * dx
        radius = fd.sqrt((e[0, 0] - e[1, 1]) ** 2 / 4 + e[0, 1] ** 2 + 1e-30)
        trace, first, second = (
            fd.max_value(x, 0) ** 2
            for x in (fd.tr(e), fd.tr(e) / 2 + radius, fd.tr(e) / 2 - radius)
        )
        return (whole + (g - 1) * (lam / 2 * trace + G * (first + second))) * dx

    def fracture(self, d: fd.Function) -> fd.Form:
        Gc, length = self.numbers["Gc"], self.numbers["length"]
        w, c = (d, 8 / 3) if self.crack == "AT1" else (d**2, 2)
        return Gc / c * (w / length + length * fd.inner(fd.grad(d), fd.grad(d))) * dx

    def damage_solver(self, at: fd.Function, linear: dict) -> fd.NonlinearVariationalSolver:
        residual = fd.derivative(self.elastic(self.u, at) + self.fracture(at), self.d)
        scale = self.numbers["Gc"] * self.numbers["length"]
        options = {"snes_type": "vinewtonrsls", "snes_atol": 1e-8 * scale, "snes_max_it": 200}
        problem = fd.NonlinearVariationalProblem(residual, self.d)
        return fd.NonlinearVariationalSolver(problem, solver_parameters=options | linear)

    def traction(self) -> fd.Form:
        pull = GLASS["traction"] * fd.TestFunction(self.V)[1]
        return pull * fd.ds(self.tags("top")) - pull * fd.ds(self.tags("bottom"))

    def fracture_energy(self) -> float:
        return fd.assemble(self.fracture(self.d))


class Explicit(Body):
    def __init__(self, mesh: fd.MeshGeometry, crack: str, dt: float, linear: dict) -> None:
        super().__init__(mesh, GLASS, crack, split=True)
        w, self.dt = fd.TestFunction(self.V), dt
        self.mass = fd.assemble(GLASS["rho"] * (w[0] + w[1]) * dx).dat.data_ro
        self.load = fd.assemble(self.traction()).dat.data_ro
        self.internal = fd.derivative(self.elastic(self.u, self.d), self.u)
        self.force = fd.Cofunction(self.V.dual())
        self.damage = self.damage_solver((self.d + self.d0) / 2, linear)
        self.v.dat.data[:] = dt / 2 * self.load / self.mass

    def step(self) -> None:
        self.u.dat.data[:] += self.dt * self.v.dat.data_ro
        self.d0.assign(self.d)
        self.damage.solve(bounds=(self.d0, self.one))
        fd.assemble(self.internal, tensor=self.force)
        self.v.dat.data[:] += self.dt * (self.load - self.force.dat.data_ro) / self.mass


class Staggered(Body):
    """The plain midpoint rule, which is cheaper than a discrete gradient and not exact."""

    def __init__(self, mesh: fd.MeshGeometry, crack: str, dt: float, linear: dict) -> None:
        super().__init__(mesh, GLASS, crack, split=True)
        w, self.dt, self.u0 = fd.TestFunction(self.V), dt, fd.Function(self.V)
        inertia = 2 * GLASS["rho"] / dt**2 * fd.inner(self.u - self.u0 - dt * self.v, w) * dx
        internal = 2 * fd.derivative(self.elastic((self.u + self.u0) / 2, self.d), self.u)
        problem = fd.NonlinearVariationalProblem(inertia + internal - self.traction(), self.u)
        self.motion = fd.NonlinearVariationalSolver(problem, solver_parameters=linear)
        self.damage = self.damage_solver((self.d + self.d0) / 2, linear)

    def step(self) -> None:
        self.u0.assign(self.u)
        self.d0.assign(self.d)
        self.u.dat.data[:] += self.dt * self.v.dat.data_ro
        self.motion.solve()
        self.v.assign(2 / self.dt * (self.u - self.u0) - self.v)
        self.damage.solve(bounds=(self.d0, self.one))


class Monolithic(Body):
    """Newton's method on both fields, with GMRES and ILU or with LU in place of CG and CHOLMOD.

    The displacement is scaled so that the two equations weigh alike in the residual.
    """

    def __init__(self, mesh: fd.MeshGeometry, crack: str, dt: float, linear: dict) -> None:
        super().__init__(mesh, GLASS, crack, split=True)
        space, self.dt = self.V * self.Q, dt
        self.z, self.lower, self.upper = (fd.Function(space) for _ in range(3))
        self.unit = (GLASS["Gc"] * GLASS["length"] / GLASS["E"]) ** 0.5
        (scaled, d), self.flight = fd.split(self.z), fd.Function(self.V)
        u, pull = self.unit * scaled, GLASS["traction"]
        energy = GLASS["rho"] / dt**2 * fd.inner(u - self.flight, u - self.flight) * dx
        energy += self.elastic(u, d) + self.fracture(d)
        energy += pull * u[1] * fd.ds(self.tags("bottom")) - pull * u[1] * fd.ds(self.tags("top"))
        self.lower.sub(0).assign(-1e10)
        self.upper.sub(0).assign(1e10)
        self.upper.sub(1).assign(1)
        options = {
            "snes_type": "vinewtonrsls", "snes_max_it": 200, "mat_type": "aij",
            "snes_atol": 1e-8 * GLASS["Gc"] * GLASS["length"], "snes_linesearch_type": "basic",
        } | (GMRES if linear is CG else LU)  # fmt: skip
        problem = fd.NonlinearVariationalProblem(fd.derivative(energy, self.z), self.z)
        self.solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)

    def step(self) -> None:
        self.flight.assign(self.u + self.dt * self.v)
        self.z.sub(0).assign(self.flight / self.unit)
        for bounded in (self.z, self.lower):
            bounded.sub(1).assign(self.d)
        self.solver.solve(bounds=(self.lower, self.upper))
        self.u.assign(self.unit * self.z.sub(0))
        self.v.assign(self.v + 2 / self.dt * (self.u - self.flight))
        self.d.assign(self.z.sub(1))


class QuasiStatic(Body):
    """Alternate minimisation until the damage changes by less than 1e-4."""

    def __init__(self, mesh: fd.MeshGeometry, linear: dict, damage_linear: dict) -> None:
        super().__init__(mesh, STEEL, "AT2", split=False)
        self.lift, self.last = fd.Constant(0.0), fd.Function(self.Q)
        supports = [
            fd.DirichletBC(self.V, 0, self.tags("bottom")),
            fd.DirichletBC(self.V.sub(1), self.lift, self.tags("top")),
        ]
        residual = fd.derivative(self.elastic(self.u, self.d), self.u)
        problem = fd.NonlinearVariationalProblem(residual, self.u, supports)
        options = {"snes_type": "ksponly"} | linear
        self.equilibrium = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
        self.damage = self.damage_solver(self.d, damage_linear)

    def take_up(self, state: State) -> None:
        super().take_up(state)
        self.lift.assign(state.time)

    def step(self) -> None:
        self.lift.assign(float(self.lift) + TENSION_STEP)
        self.d0.assign(self.d)
        while True:
            self.last.assign(self.d)
            self.equilibrium.solve()
            self.damage.solve(bounds=(self.d0, self.one))
            if np.abs(self.d.dat.data_ro - self.last.dat.data_ro).max() < 1e-4:
                return
