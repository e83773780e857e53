"""Installing: from a wheel, from git, on an existing Firedrake, and without Firedrake."""

import configparser
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import pytest
from firedrake.petsc import PETSc
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import firefrac as ff
from firefrac._installation import TESTED_FIREDRAKE

ROOT = Path(__file__).resolve().parents[2]
FILES = "setup.cfg pyproject.toml environment.yml README.md LICENSE Makefile .gitignore"
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]


def call(*command, cwd, status=0, **variables):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "a clone"
    for name in ("firefrac", "scripts"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in FILES.split():
        shutil.copy(ROOT / name, folder)
    return folder


def setup():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    return config


def requirements():
    lists = [setup()["options"]["install_requires"], *setup()["options.extras_require"].values()]
    return [Requirement(line) for text in lists for line in text.splitlines() if line]


def contents(package):
    files = (path for path in package.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(package): path.read_bytes() for path in files if path.is_file()}


def test_the_readme_example_runs_from_a_wheel_and_git_installs_the_same(clone, tmp_path):
    pip = [sys.executable, "-m", "pip"]
    call("git", "init", "-q", cwd=clone)
    call("git", "add", ".", cwd=clone)
    call("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-qm", "Test", cwd=clone)
    call(*pip, "install", *OFFLINE, "--target", "git", f"git+{clone.as_uri()}", cwd=tmp_path)
    call(*pip, "wheel", *OFFLINE, clone, cwd=tmp_path)
    (wheel,) = tmp_path.glob("firefrac-*.whl")
    call(*pip, "install", *OFFLINE, "--target", "wheel", wheel, cwd=tmp_path)

    assert any(name.endswith("LICENSE") for name in zipfile.ZipFile(wheel).namelist())
    for source in ("wheel", "git"):
        assert contents(tmp_path / source / "firefrac") == contents(clone / "firefrac")

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    example = example.replace("length=5e-4", "length=2e-3")  # a tenth of the time
    home = tmp_path / "home"
    home.mkdir()
    (home / "example.py").write_text(example + "import firefrac; print(firefrac.__file__)\n")
    printed = call(sys.executable, "example.py", cwd=home, PYTHONPATH=tmp_path / "wheel")
    assert str(tmp_path / "wheel" / "firefrac") in printed
    assert list(home.rglob("history.csv")) and list(home.rglob("crack.png"))


def test_make_env_uses_an_existing_firedrake_and_imports_its_own_checkout(clone, tmp_path):
    stamp = Path(sys.prefix) / "firefrac-env.txt"
    python = (
        stamp.read_text().splitlines()[0].split(" ", 1)[1] if stamp.exists() else sys.executable
    )
    # Whatever that interpreter has, it lacks this one requirement, which needs no index.
    (clone / "setup.cfg").write_text(
        "[options]\ninstall_requires =\n firedrake\n lacking\n[options.extras_require]\n"
    )
    with zipfile.ZipFile(tmp_path / "lacking-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("lacking.py", "")
        metadata = "Metadata-Version: 2.1\nName: lacking\nVersion: 1"
        wheel.writestr("lacking-1.dist-info/METADATA", metadata)
        wheel.writestr("lacking-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr("lacking-1.dist-info/RECORD", "")
    settings = {"FIREFRAC_CACHE": tmp_path / "cache", "MAKEFLAGS": "", "FROM": ""}
    settings |= {"PIP_NO_INDEX": 1, "PIP_FIND_LINKS": tmp_path}
    assert ".venv is ready" in call("make", "env", f"PYTHON={python}", cwd=clone, **settings)
    assert ".venv is ready" not in call("make", "env", cwd=clone, PYTHON=python, **settings)
    assert "has no Firedrake" in call(
        "make", "env", "PYTHON=false", cwd=clone, status=2, **settings
    )
    assert not (tmp_path / "cache").exists()
    call(clone / ".venv/bin/python", "-c", "import lacking", cwd=tmp_path)
    call(python, "-c", "import lacking", cwd=tmp_path, status=1)

    moved = clone.rename(tmp_path / "moved")
    script = (
        "import importlib.util, os; from mpi4py import MPI; "
        "origin = importlib.util.find_spec('firefrac').origin; "
        "print(f\"{MPI.COMM_WORLD.size} {os.environ['OMP_NUM_THREADS']} {origin}\")"
    )
    unset = ("OMP_NUM_THREADS", "OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
    bare = ["env", *(word for name in unset for word in ("-u", name))]
    launch = [moved / ".venv/bin/mpiexec", "-n", "2", moved / ".venv/bin/python", "-c", script]
    printed = call(*bare, *launch, cwd=tmp_path)
    assert printed.count(f"2 1 {moved / 'firefrac' / '__init__.py'}") == 2


@pytest.mark.parametrize(
    ("at_hand", "remembered", "asked", "expected"),
    [
        ("conda micromamba", "", "", "conda micromamba"),
        ("mamba", "", "", "conda mamba"),
        ("conda", "built", "", "conda conda"),
        ("", "", "", "debian"),
        ("conda", "", "debian", "debian conda"),
        ("conda", "debian", "", "debian conda"),
        ("", "conda", "", "conda"),
    ],
)
def test_make_env_chooses_its_route(at_hand, remembered, asked, expected, clone, tmp_path):
    (tools := tmp_path / "bin").mkdir()
    for name in ("make", "bash", "dirname", "basename"):
        (tools / name).symlink_to(shutil.which(name))
    for name in at_hand.split():
        (tools / name).symlink_to(shutil.which("false"))
    for route in ("conda", "debian"):
        script = f'echo Route: {route} $(basename "$1") >&2; exit 1'
        (clone / "scripts" / f"build-{route}.sh").write_text(script)
    (clone / ".venv").mkdir()
    (clone / ".venv" / "firefrac-env.txt").write_text(f"{remembered} /gone/python\n")
    command = "env", "-i", f"PATH={tools}", "make", "env", f"FROM={asked}"
    assert f"Route: {expected}\n" in call(*command, cwd=clone, status=2)


def test_without_firedrake_import_and_check_say_how_to_get_it():
    bare = [sys.executable, "-S"]  # no site-packages
    printed = call(*bare, "-c", "import firefrac", cwd=ROOT, status=1)
    assert "ModuleNotFoundError: firefrac needs Firedrake" in printed and "make env" in printed
    printed = call(*bare, "-m", "firefrac", "check", cwd=ROOT, status=1)
    assert re.search(r"^firedrake +MISSING", printed, re.MULTILINE)
    assert "firedrakeproject.org" in printed and "Traceback" not in printed


@pytest.mark.slow
def test_check_reports_versions_solvers_and_mpi():
    printed = call(sys.executable, "-m", "firefrac", "check", cwd=ROOT)
    assert re.search(rf"firedrake +{importlib.metadata.version('firedrake')}", printed)
    assert re.search(r"bounded solve +works", printed) and re.search(r"ranks +1", printed)
    for solver in ("mumps", "cholmod", "hypre"):
        answer = re.search(rf"{solver} +(yes|no)", printed)[1]
        assert (answer == "yes") == PETSc.Sys.hasExternalPackage(solver)


@pytest.mark.slow
def test_check_names_a_package_that_is_broken(tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    command = (sys.executable, "-m", "firefrac", "check")
    printed = call(*command, cwd=ROOT, status=1, PYTHONPATH=tmp_path)
    assert re.search(r"gmsh +BROKEN: libGLU", printed) and "Traceback" not in printed


def test_pip_asks_for_gmsh_wherever_pypi_has_it():
    (gmsh,) = (r for r in requirements() if r.name == "gmsh")
    systems = "linux x86_64", "linux aarch64", "darwin arm64", "darwin x86_64"
    markers = ({"sys_platform": a, "platform_machine": b} for a, b in map(str.split, systems))
    assert list(map(gmsh.marker.evaluate, markers)) == [True, False, True, True]


def test_without_gmsh_only_what_needs_it_says_how_to_get_it(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise ModuleNotFoundError('No module gmsh', name='gmsh')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (script := tmp_path / "square.geo").write_text("Point(1) = {0, 0, 0};")
    plate = partial(ff.specimens.notched_plate, 1, 1, 0.5, size=0.2)
    for make in (plate, partial(ff.read_mesh, script)):
        with pytest.raises(ImportError, match="conda install -c conda-forge python-gmsh"):
            make()
    assert ff.read_mesh(ROOT / "tests/data/files/axisymmetric.inp").num_cells() > 0
    printed = call(sys.executable, "-m", "firefrac", "check", cwd=ROOT, PYTHONPATH=tmp_path)
    assert re.search(r"gmsh +no \(optional\)", printed) and "python3-gmsh" in printed


def test_every_requirement_is_pinned_and_conda_gets_the_same_versions():
    found = re.findall(r"(.+)==(.+)", (ROOT / "scripts" / "constraints.txt").read_text())
    pins = {canonicalize_name(name): version for name, version in found}
    assert all(pins[canonicalize_name(r.name)] in r.specifier for r in requirements())
    of_conda = dict(re.findall(r"- ([\w-]+)=([\d.]+)", (ROOT / "environment.yml").read_text()))
    assert all(of_conda[name] == pins[name] for name in ("petsc", "petsc4py", "mpi4py", "numpy"))


def test_the_citation_has_the_version():
    assert f"\nversion: {setup()['metadata']['version']}\n" in (ROOT / "CITATION.cff").read_text()
    assert ff.__version__ == setup()["metadata"]["version"]


def test_the_manual_names_the_tested_firedrake_and_pip_takes_no_later_series():
    page = (ROOT / "docs" / "install.md").read_text()
    assert tuple(re.findall(r"\*\*Firedrake ([\d.]+)\*\*", page)) == TESTED_FIREDRAKE
    (allowed,) = (r.specifier for r in requirements() if r.name == "firedrake")
    year, month, _ = map(int, TESTED_FIREDRAKE[-1].split("."))
    assert f"{year}.{month}.9" in allowed
    assert not allowed.contains(f"{year}.{month + 1}.0.dev0", prereleases=True)
