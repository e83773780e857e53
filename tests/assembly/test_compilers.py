"""A crack grows alike under Clang and without AVX. As a script, this prints one run's result."""

import json
import os
import platform
import shutil
import subprocess
import sys

import pytest
from bodies import brittle, run, torn_bar

import firefrac as ff


def tear():
    scheme = ff.Explicit(torn_bar(brittle(split="Spectral", viscous=False)), dt=0.04)
    history = run(scheme, 4.0)
    return [history[name][-1] for name in ("fracture", "elastic", "work", "imbalance")]


@pytest.mark.slow_except("no AVX")
@pytest.mark.parametrize("kind", ["clang", "no AVX"])
def test_other_compilers_and_processors(kind, tmp_path):
    if kind == "clang" and not (shutil.which("clang") or os.environ.get("CI")):
        pytest.skip("Clang is not installed")
    if kind == "no AVX" and platform.machine() != "x86_64":
        pytest.skip("every test here runs without AVX")
    settings = {
        "clang": {"OMPI_CC": "clang", "MPICH_CC": "clang"},
        "no AVX": {"PYOP2_CFLAGS": "-mno-avx"},
    }[kind]
    environment = os.environ | settings | {"PYOP2_CACHE_DIR": str(tmp_path)}
    environment["FIREFRAC_ALWAYS_COMPILE"] = "1"
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    done = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    expected = tear()
    assert expected[0] > 5e-4
    assert json.loads(done.stdout.splitlines()[-1]) == pytest.approx(
        expected, abs=1e-9 * expected[2]
    )

    libraries = list(tmp_path.rglob("*.so"))
    assert len(libraries) > 5
    if kind == "clang" and sys.platform == "linux":
        assert all(b"clang version" in path.read_bytes() for path in libraries)
    elif kind == "no AVX" and shutil.which("objdump"):
        code = subprocess.run(["objdump", "-d", *libraries], capture_output=True, text=True).stdout
        assert "%xmm" in code and "%ymm" not in code


if __name__ == "__main__":
    print(json.dumps(tear()))
