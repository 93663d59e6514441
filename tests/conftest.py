from mpi4py import MPI

import pytest


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
