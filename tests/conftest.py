"""Set-up shared by all tests: MPI that can be started from inside pytest, and folders."""

import gc
import os
import signal
import subprocess
import sys
import traceback
from pathlib import Path

import pytest

# Ranks may outnumber cores, so they must neither be pinned to a core nor spin while they wait.
# The last three lines shorten Open MPI's start on a single machine.
for name, value in {
    "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1",  # PETSc would list pytest's arguments
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # the same two for Open MPI 5
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
}.items():
    os.environ.setdefault(name, value)

# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

from mpi4py import MPI  # noqa: E402

WORLD = MPI.COMM_WORLD

if WORLD.size == 1:
    # MPI_Init exports variables behind Python's back, and mpiexec refuses to start under them.
    for line in subprocess.run(["env"], capture_output=True, text=True).stdout.splitlines():
        name = line.partition("=")[0]
        if name.startswith(("OMPI_", "ORTE_", "PMIX_")) and name not in os.environ:
            os.unsetenv(name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (quick := item.get_closest_marker("slow_except")) and item.callspec.id not in quick.args:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # or each search for garbage would go through all imported modules


def pytest_runtest_makereport(item, call):
    """End all ranks when a test fails on one, since the others may wait in a collective."""
    failed = call.excinfo is not None and not call.excinfo.errisinstance(pytest.skip.Exception)
    if failed and WORLD.size > 1:
        details = "".join(traceback.format_exception(call.excinfo.value))
        own_frames = details[max(details.find(f'  File "{item.path}"'), 0) :]
        print(f"\n{item.nodeid} failed on rank {WORLD.rank}:\n{own_frames}", file=sys.__stderr__)
        sys.__stdout__.flush()
        sys.__stderr__.flush()
        WORLD.Abort(1)


@pytest.fixture
def shared_tmp_path(tmp_path_factory):
    """An empty temporary folder, the same on all ranks."""
    return WORLD.bcast(tmp_path_factory.mktemp("shared") if WORLD.rank == 0 else None)


@pytest.fixture(scope="session")
def shared_data():
    """Other people's meshes and measurements, which are kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return folder
