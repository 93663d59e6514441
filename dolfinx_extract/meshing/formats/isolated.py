"""Other libraries' readers, in a process of their own: a damaged file may crash or hang them."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import ExtractionError
from ...optional import optional

_LAUNCHERS = "OMPI_", "PMI_", "PMIX_", "HYDRA_", "I_MPI_", "SLURM_"  # their variables make a rank
_servers: dict[int, subprocess.Popen[bytes]] = {}  # by process, since a fork must not share one
_lock = threading.Lock()


def _send(server: subprocess.Popen[bytes], message: object) -> None:
    assert server.stdin
    pickle.dump(message, server.stdin)
    server.stdin.flush()


def _server() -> subprocess.Popen[bytes]:
    if os.getpid() not in _servers:
        _servers[os.getpid()] = server = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("_server.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={name: own for name, own in os.environ.items() if not name.startswith(_LAUNCHERS)},
        )
        _send(server, sys.path)
    return _servers[os.getpid()]


@atexit.register
def _stop() -> None:
    if server := _servers.pop(os.getpid(), None):
        with suppress(OSError), server:
            server.kill()


def call(function: str, module: str, path: Path, *arguments: object, fault: str) -> Any:
    """What a function of `_server` returns for a file.

    Args:
        function: Its name.
        module: The library that it needs.
        path: The file.
        arguments: Its other arguments.
        fault: Starts the message if it fails.
    """
    optional(module, f"Reading {path.suffix} files")
    with _lock:
        server, done = _server(), False
        assert server.stdout
        try:
            _send(server, (function, module, str(path.resolve()), *arguments))
            done, reply = pickle.load(server.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            reply = f"{module} crashed on it, or would never end"
            _stop()
        except BaseException:
            _stop()
            raise
    if not done:
        raise ExtractionError(f"{fault} ({reply}).")
    return reply
