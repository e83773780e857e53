"""What firefrac needs from its environment. This module works with the standard library alone."""

import argparse
import importlib
import importlib.metadata
import importlib.util
import platform
import shutil
import sys
from collections.abc import Iterator
from textwrap import indent
from typing import NamedTuple

HOW_TO_GET_FIREDRAKE = """\
firefrac needs Firedrake, which pip cannot install without PETSc and MPI. Either
  - run `make env` in a firefrac checkout, with conda or on Debian 12, and use .venv/bin/python, or
  - follow https://www.firedrakeproject.org/install.html, activate that environment, and run
    `pip install .` in the checkout.
`python -m firefrac check` lists what is missing."""

HOW_TO_GET_GMSH = """\
The specimens, geometry files and .msh files of format 4 need Gmsh's Python module. Get it with
`pip install gmsh`, which also needs the system's libGLU and libXft. PyPI has none for Linux on
ARM. There, use `conda install -c conda-forge python-gmsh`, or for the system's own Python
`apt install python3-gmsh`."""

#: The releases of Firedrake on which all tests have passed.
TESTED_FIREDRAKE = ("2026.10.0",)

#: Modules that come with Firedrake, and the distributions that hold them.
_WITH_FIREDRAKE = {
    "firedrake": "firedrake",
    "ufl": "fenics-ufl",
    "pyadjoint": "pyadjoint-ad",
    "petsc4py": "petsc4py",
    "mpi4py": "mpi4py",
    "h5py": "h5py",
}
_FROM_PIP = ("numpy", "scipy", "matplotlib", "meshio", "gmsh", "tqdm", "checkpoint_schedules")
_PACKAGES = _WITH_FIREDRAKE | {name: name for name in _FROM_PIP} | {"vtkmodules": "vtk"}


class CheckLine(NamedTuple):
    """One line of the report. A remedy marks something that firefrac cannot do without."""

    subject: str
    text: str
    remedy: str = ""


def require_firedrake() -> None:
    """Say how to get Firedrake if it is absent. The package calls this before any other import."""
    # Python imports the package before it runs __main__, and a broken installation would end there.
    names = ("firefrac", "-mfirefrac")
    as_command = sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in names
    if as_command and (any(line.remedy for line in _packages()) or unusable_build()):
        raise SystemExit(main())
    if importlib.util.find_spec("firedrake") is None:
        raise ModuleNotFoundError(HOW_TO_GET_FIREDRAKE, name="firedrake")


def unusable_build() -> str:
    """Why this Firedrake's numbers will not do; empty if they will."""
    import numpy as np
    from firedrake.petsc import PETSc

    if (kind := np.dtype(PETSc.ScalarType)) == np.float64:
        return ""
    return (
        f"This Firedrake is built for {kind.name} numbers. firefrac needs real ones in double "
        "precision: complex numbers have no order for the bounds on the damage, and single "
        "precision cannot close the ledger. Use a build of PETSc and Firedrake with the defaults."
    )


def _version(distribution: str) -> str:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return "from a source folder"


def _packages() -> Iterator[CheckLine]:
    for module, distribution in _PACKAGES.items():
        try:
            importlib.import_module(module)
        except Exception as error:
            absent = isinstance(error, ModuleNotFoundError) and error.name == module
            if absent and module == "gmsh":
                yield CheckLine(distribution, f"no (optional)\n{indent(HOW_TO_GET_GMSH, '    ')}")
                continue
            if module in _WITH_FIREDRAKE:
                remedy = HOW_TO_GET_FIREDRAKE
            elif absent:
                remedy = f"Run `pip install {distribution}`."
            else:
                remedy = f"Install what the error of {distribution} names, or reinstall it."
            yield CheckLine(distribution, "MISSING" if absent else f"BROKEN: {error}", remedy)
        else:
            found = _version(distribution)
            if module == "firedrake" and found not in TESTED_FIREDRAKE:
                found += f" (firefrac was tested on {', '.join(TESTED_FIREDRAKE)} only)"
            yield CheckLine(distribution, found)


def _petsc_and_mpi() -> Iterator[CheckLine]:
    import h5py
    from firedrake.petsc import PETSc
    from mpi4py import MPI

    yield CheckLine("PETSc", ".".join(map(str, PETSc.Sys.getVersion())))
    fault = unusable_build()
    yield CheckLine("  numbers", "UNUSABLE" if fault else "real, double precision", fault)
    for name in ("mumps", "cholmod", "umfpack", "superlu_dist", "hypre"):
        present = PETSc.Sys.hasExternalPackage(name)
        yield CheckLine(f"  {name}", "yes" if present else "no (optional)")
    yield CheckLine("MPI", MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 "))
    yield CheckLine("  ranks", str(MPI.COMM_WORLD.size))
    yield CheckLine("  launcher", shutil.which("mpiexec") or shutil.which("srun") or "none found")
    if h5py.get_config().mpi:
        yield CheckLine("  parallel HDF5", h5py.version.hdf5_version)
    else:
        remedy = "Checkpoints need h5py built with MPI (HDF5_MPI=ON, --no-binary h5py)."
        yield CheckLine("  parallel HDF5", "MISSING", remedy)


def _trial_solve() -> CheckLine:
    """Compile kernels and solve under an active bound: the projection of 2 onto [0, 1]."""
    import firedrake as fd

    subject = "bounded solve"
    remedy = "Firedrake needs a C compiler (mpicc) at run time; `firedrake-check` tests it further."
    options = {"snes_type": "vinewtonrsls", "ksp_type": "cg", "pc_type": "jacobi"}
    try:
        space = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
        x, lower, upper = (fd.Function(space).assign(value) for value in (0.5, 0, 1))
        problem = fd.NonlinearVariationalProblem((x - 2) * fd.TestFunction(space) * fd.dx, x)
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
        solver.solve(bounds=(lower, upper))
        mean = fd.assemble(x * fd.dx)
    except Exception as error:
        return CheckLine(subject, f"FAILED: {error}", remedy)
    if abs(mean - 1) > 1e-6:
        return CheckLine(subject, f"FAILED: it gave {mean}, not 1", remedy)
    return CheckLine(subject, "works (vinewtonrsls)")


def main() -> int:
    """Report versions, solvers and MPI. The exit status is 1 if something is missing."""
    parser = argparse.ArgumentParser(prog="python -m firefrac")
    parser.add_argument("command", choices=["check"], help="report versions, solvers and MPI")
    parser.parse_args()

    lines = [
        CheckLine("firefrac", _version("firefrac")),
        CheckLine("Python", f"{platform.python_version()} ({sys.executable})"),
        *_packages(),
    ]
    rank = 0
    if all(line.remedy != HOW_TO_GET_FIREDRAKE for line in lines):
        lines += [*_petsc_and_mpi(), _trial_solve()]
        rank = importlib.import_module("mpi4py.MPI").COMM_WORLD.rank
    remedies = list(dict.fromkeys(line.remedy for line in lines if line.remedy))
    if rank == 0:
        for line in lines:
            print(f"{line.subject:22}{line.text}")
        print("", *remedies or ["Everything that firefrac needs is here."], sep="\n")
    return 1 if remedies else 0
