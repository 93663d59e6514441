"""Compile with FFCx, in a cache that other processes may be writing to."""

import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ..errors import ExtractionError

_LOGGER = logging.getLogger("dolfinx_extract")
_STALE = 300  # seconds: several times what the slowest kernel takes, so its compiler has died
_TRIES = 40  # FFCx waits ten seconds in each, so they outlast that
_LOCK = re.compile(r"JIT compilation timed out.*remove (.*\.c)\)")
_NOT_LOADED = "JIT cache load failed"  # as where each node has a cache of its own


def patiently[T](comm: MPI.Comm, compile_it: Callable[[], T]) -> T:
    """Compile, waiting for another process that has begun the same kernel. Collective.

    FFCx's lock is the C file. One that a killed process left behind is removed.
    """
    for attempt in range(_TRIES):
        try:
            return compile_it()
        except (TimeoutError, RuntimeError) as error:
            message = comm.bcast(str(error))  # only rank 0 is told the cause
            if not ((lock := _LOCK.search(message)) or _NOT_LOADED in message):
                raise
        if lock and comm.rank == 0:
            if not attempt:
                _LOGGER.warning("Waiting for another process to compile %s.", lock[1])
            with suppress(OSError):
                if time.time() - Path(lock[1]).stat().st_mtime > _STALE:
                    Path(lock[1]).unlink()
    raise ExtractionError(
        "The compiler's cache stays locked or unreadable. Set XDG_CACHE_HOME to an empty folder "
        f"that every node can write to. DOLFINx said: {message}"
    )
