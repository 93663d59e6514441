"""The communicators that the library talks over, and the end of a job that one rank fails."""

import sys
import time
from contextlib import suppress
from types import TracebackType

from mpi4py import MPI

_LAST_WORDS = 1  # seconds for the launcher to pass on a message: an abort drops what it has not

_kept: list[MPI.Comm] = []


def persistent(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that is never freed. Collective the first time.

    A mesh frees its own communicator when it dies. Results outlive it; and once mpi4py has sent
    objects over a communicator, freeing it while an exception passes leaves a lock held, on which
    the next such call waits for ever.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    for known in _kept:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _kept.append(comm.Dup())
    return _kept[-1]


def spare_communicators(most: int) -> int:
    """How many more communicators this rank could make, counted up to `most`."""
    handler, made = MPI.COMM_SELF.Get_errhandler(), list[MPI.Comm]()
    MPI.COMM_SELF.Set_errhandler(MPI.ERRORS_RETURN)
    with suppress(MPI.Exception):
        while len(made) < most:
            made.append(MPI.COMM_SELF.Dup())
    for comm in made:
        comm.Free()
    MPI.COMM_SELF.Set_errhandler(handler)
    handler.Free()
    return len(made)


def abort(status: int) -> None:
    """End all the ranks of the job, if it has several."""
    if MPI.COMM_WORLD.size > 1:
        sys.stdout.flush(), sys.stderr.flush()
        time.sleep(_LAST_WORDS)
        MPI.COMM_WORLD.Abort(status)


def abort_on_error() -> None:
    """From now on, let an uncaught exception on any rank end the whole job, after it is printed.

    Otherwise the other ranks wait for that one until the job's time is up. On one rank it changes
    nothing.
    """
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            report(kind, error, trace)
        finally:
            abort(1)

    sys.excepthook = hook
