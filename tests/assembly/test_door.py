"""Firedrake's internals are reached from one package, and firefrac survives their loss."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import firedrake as fd
import pytest
from bodies import brittle, run, torn_bar

import firefrac as ff
from firefrac.assembly import fast, vectors

PACKAGE = Path(ff.__file__).parent


def python(script, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_only_one_package_names_the_internals():
    words = r"pyop2|\btsfc\b|\.dat\b|\.(dof_dset|node_set|cell_set|cell_node_map)\b|adjoint_utils"
    # A list of packages, and one of files' endings.
    harmless = r"(?m)^(_SHARED|_AMBIGUOUS, _HEAD) = .*"
    texts = {p: re.sub(harmless, "", p.read_text(encoding="utf-8")) for p in PACKAGE.rglob("*.py")}
    users = {path for path, text in texts.items() if re.search(words, text)}
    assert {path.relative_to(PACKAGE).parts[0] for path in users} == {"assembly"}


#: Firedrake itself still needs all this, so it vanishes for firefrac alone.
WITHOUT_INTERNALS = """
import builtins, sys, warnings
import firedrake as fd
from pyop2 import op2

def is_ours():
    return sys._getframe(2).f_globals["__name__"].startswith("firefrac")

def guarded(name, *arguments, load=builtins.__import__, **keywords):
    gone = ("pyop2", "tsfc", "gem", "firedrake.assemble", "firedrake.adjoint_utils")
    if name.startswith(gone) and is_ours():
        raise ImportError(f"{name} has gone")
    return load(name, *arguments, **keywords)

def lookup(self, name):
    gone = ("halo_valid", "increment_dat_version", "local_to_global", "dof_dset")
    if name.startswith(gone) and is_ours():
        raise AttributeError(name)
    return object.__getattribute__(self, name)

builtins.__import__ = guarded
op2.Dat.__getattribute__ = fd.functionspaceimpl.WithGeometry.__getattribute__ = lookup
warnings.simplefilter("always", UserWarning)
from test_door import tear
print("RESULT", tear())
"""


def tear():
    scheme = ff.Explicit(torn_bar(brittle(split="none", viscous=False)), dt=0.04)
    return run(scheme, 3.0)["fracture"][-1]


@pytest.mark.slow
def test_a_run_without_the_internals_warns_once_agrees_and_is_named_in_the_log():
    done = python(WITHOUT_INTERNALS, "-log_view")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("cannot build its fast path") == 1 and "has gone" in done.stderr
    assert float(re.search(r"RESULT (\S+)", done.stdout)[1]) == pytest.approx(tear(), rel=1e-9)
    stages = set(re.findall(r"Event Stage \d+: firefrac (.*)", done.stdout))
    assert stages == {"assembly", "nodal updates", "damage solve", "checks"}


@pytest.mark.parallel(2)
def test_a_failure_on_one_rank_sends_all_to_the_general_path(monkeypatch):
    def one_sided(*arguments, build=vectors._cell_loop):
        loop = build(*arguments)
        if fd.COMM_WORLD.rank == 1:
            raise OSError("no such library")
        return loop

    monkeypatch.setattr(fast, "_warned", False)
    monkeypatch.setattr(vectors, "_cell_loop", one_sided)
    x = fd.SpatialCoordinate(fd.UnitSquareMesh(4, 4))[0]
    with pytest.warns(UserWarning, match="no such library"):
        integral = vectors.assembly(x**2 * fd.dx(degree=2))
    assert integral()[0][0] == pytest.approx(1 / 3)


def test_a_form_compiler_with_another_signature(monkeypatch):
    monkeypatch.setattr(fast, "_warned", False)
    monkeypatch.setattr("firefrac.assembly.kernels.unroll.compute_form_data", lambda: None)
    x = fd.SpatialCoordinate(fd.UnitSquareMesh(2, 2))[0]
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        values = [vectors.assembly(x**n * fd.dx(degree=9))()[0][0] for n in (8, 9)]
    assert values == pytest.approx([1 / 9, 1 / 10])
    assert ["TypeError" in str(entry.message) for entry in given] == [True]


@pytest.mark.slow
def test_a_complex_build_is_refused():
    done = python("from firedrake.petsc import PETSc; PETSc.ScalarType = complex; import firefrac")
    assert "ImportError: This Firedrake is built for complex128 numbers" in done.stderr
