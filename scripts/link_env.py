"""Make the checkout's .venv: this checkout's firefrac on top of the running interpreter's packages.

The argument says where the interpreter comes from. "conda" and "debian" are our cached builds, and
the other requirements go into them at pinned versions, so that a second clone finds them there.
"existing" is someone's own installation, which is never changed: what it lacks goes into .venv.
"""

import configparser
import fcntl
import hashlib
import os
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
CONSTRAINTS = ROOT / "scripts" / "constraints.txt"
SITE = VENV / "lib" / f"python{sys.version_info.major}.{sys.version_info.minor}" / "site-packages"
#: Defaults for every process started from .venv; a variable that the user has set wins.
DEFAULTS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
#: Firedrake does not know GCC by the name that conda's mpicc calls it, and would link no kernel.
ON_CONDA = {"OMPI_CC": "gcc", "OMPI_CXX": "g++"}
#: conda-forge's Open MPI would search a second for a fast network at each start, and complain of
#: IPv6 addresses that it cannot use.
ON_OUR_CONDA = {"OMPI_MCA_btl": "^ofi", "OMPI_MCA_btl_tcp_disable_family": "6"}


def requirements() -> list[str]:
    """Everything in setup.cfg, with the extras."""
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
    return sorted({line for lines in lists for line in lines.splitlines() if line})


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def is_current(stamp: Path, text: str) -> bool:
    return stamp.exists() and stamp.read_text() == text


def pip_install(python: Path | str, *options: str) -> None:
    print("Installing the Python requirements", flush=True)
    command = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    command += ["--root-user-action", "ignore"] * (python == sys.executable)
    # To resolve a conflict pip would try other releases of these, and compile a PETSc for each.
    command += ["--only-binary", "petsc,petsc4py,firedrake"]
    if subprocess.run([*command, *options, *requirements()]).returncode:
        sys.exit("pip could not install the requirements; see above. Run make again to retry.")


def complete_cached_build() -> None:
    home = Path(sys.prefix).parent
    wanted = digest(requirements(), CONSTRAINTS.read_text())
    with open(home / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not is_current(home / "requirements.done", wanted):
            (home / "requirements.done").unlink(missing_ok=True)
            pip_install(sys.executable, "-c", str(CONSTRAINTS))
            (home / "requirements.done").write_text(wanted)


def write_command(name: str, body: str) -> None:
    path = VENV / "bin" / name
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def conda_tools() -> list[str]:
    """Where a conda environment has its compilers and MPI, which Firedrake calls by bare names."""
    base, parts = Path(sys.base_prefix), ("conda-meta", "bin/mpicc", "bin/gcc")
    return [str(base / "bin")] if all((base / part).exists() for part in parts) else []


def link(route: str) -> None:
    tools = conda_tools()
    defaults = DEFAULTS | (ON_CONDA if tools else {}) | (ON_OUR_CONDA if route == "conda" else {})
    for name in ("bin", "lib"):  # not .cache, where Firedrake keeps its compiled kernels
        shutil.rmtree(VENV / name, ignore_errors=True)
    venv.create(VENV, symlinks=True)
    folders = site.getsitepackages()
    if site.ENABLE_USER_SITE:
        folders.insert(0, site.getusersitepackages())
    # The checkout comes first, by a relative path, so a moved or copied clone imports itself.
    lines = [os.path.relpath(ROOT, SITE)]
    lines += [f"import site; site.addsitedir({path!r})" for path in folders if os.path.isdir(path)]
    lines += [f"import os; os.environ.setdefault{item!r}" for item in defaults.items()]
    for folder in tools:
        path = f"[sys.prefix + '/bin', {folder!r}, *os.get_exec_path()]"
        lines.append(f"import os, sys; os.environ['PATH'] = ':'.join(dict.fromkeys({path}))")
    (SITE / "firefrac.pth").write_text("\n".join(lines) + "\n")

    python = 'exec "$(dirname "$0")/python"'
    for name in ("pytest", "mypy", "pip"):
        write_command(name, f'{python} -m {name} "$@"')
    if ruff := shutil.which("ruff", path=sysconfig.get_path("scripts")):
        (VENV / "bin" / "ruff").symlink_to(ruff)
    lint_imports = "from importlinter.cli import lint_imports_command as main; main()"
    write_command("lint-imports", f'{python} -c "{lint_imports}" "$@"')
    elsewhere = [path for path in os.get_exec_path() if Path(path).parent.name != VENV.name]
    if mpiexec := shutil.which("mpiexec", path=os.pathsep.join(tools + elsewhere)):
        exports = " ".join(f'{name}="${{{name}:-{value}}}"' for name, value in defaults.items())
        write_command("mpiexec", f'export {exports}\nexec {shlex.quote(mpiexec)} "$@"')


def main() -> None:
    route = sys.argv[1]
    ours = route != "existing"
    if ours:
        complete_cached_build()
    stamp = VENV / "firefrac-env.txt"
    origin = f"{route} {sys.executable}\n"
    wanted = origin + digest(Path(__file__).read_text(), sys.version, ours or requirements()) + "\n"
    if is_current(stamp, wanted):
        return
    link(route)
    stamp.write_text(origin)
    if not ours:
        pip_install(VENV / "bin" / "python")
    stamp.write_text(wanted)
    print(f".venv is ready, on the Firedrake in {sys.prefix}")


if __name__ == "__main__":
    main()
