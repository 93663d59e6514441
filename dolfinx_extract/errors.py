"""The library's error and warning, and the means to raise them on every rank."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .ranks import persistent


class ExtractionError(ValueError):
    """Wrong or unsupported input. It is raised on every rank."""


class AccuracyWarning(UserWarning):
    """A number is returned, but it may be less accurate than usual."""


def warn(message: str) -> None:
    """Give an `AccuracyWarning` that points at the caller's own line."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, AccuracyWarning, stacklevel=2, skip_file_prefixes=(package,))


@contextmanager
def collectively(comm: MPI.Comm, doing: str) -> Iterator[None]:
    """Raise on every rank if the block fails on any. The block itself must not communicate.

    Args:
        comm: The ranks that enter the block.
        doing: Starts the message of a failure that is not already an `ExtractionError`.
    """
    cause: Exception | None = None
    message = None
    try:
        yield
    except ExtractionError as error:
        cause, message = error, str(error)
    except Exception as error:
        cause, message = error, f"{doing}: {type(error).__name__}: {error}"
    for first in persistent(comm).allgather(message):
        if first is not None:
            raise ExtractionError(first) from cause
