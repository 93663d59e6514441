"""The communicators that the library talks over."""

from mpi4py import MPI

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
