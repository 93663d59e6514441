"""Progress reports, through the standard `logging`."""

import logging

from mpi4py import MPI

_LOGGER = logging.getLogger("dolfinx_extract")


def report(comm: MPI.Comm, message: str, show: bool = False) -> None:
    """Let rank 0 log a line at the level INFO; and print it too, if it is to be shown."""
    if comm.rank == 0:
        _LOGGER.info(message)
        if show:
            print(message, flush=True)
