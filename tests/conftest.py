import sys
import time

from mpi4py import MPI

import pytest
from dolfinx import jit

# A worker may have to wait for a kernel that the other is compiling.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = 120, "seconds"


def pytest_collection_modifyitems(config, items):
    unwanted = "serial" if MPI.COMM_WORLD.size > 1 else "parallel"
    items[:] = [item for item in items if not item.get_closest_marker(unwanted)]


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_sessionfinish(session):
    """A rank that has failed ends the others, which may be waiting for it."""
    yield
    if session.testsfailed and MPI.COMM_WORLD.size > 1:
        sys.stdout.flush()
        time.sleep(2)  # for the others' reports
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
