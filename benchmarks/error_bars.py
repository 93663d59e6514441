"""How honest the error bars are, on random hard problems: `error_bars.py [first seed] [problems]`.

Seeds from 1,000,000 on draw anisotropic, bonded and graded materials, and from 2,000,000 on, bodies
of revolution. With no arguments all three kinds are run, and each must keep the limits.

Each problem has three runs. Batches of them run in new processes, one on each core.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mpi4py import MPI

from _tables import table
from hard.trials import KINDS, SECONDS, Trial, figures, require_limits, run

# The first seed and the number of problems of each kind. No constant was set by any of these.
KINDS_OF_BODY = {
    (400_000, 334): "isotropic",
    (1_400_000, 100): "other materials",
    (2_100_000, 100): "of revolution",
}
FORMATS = ",", ".1%", ".2f", ".1%", ".1f", ".1%", ".1%"
BATCH, CORES = 12, int(os.environ.get("CORES", 2))


class OutOfTime(BaseException):
    """No `except Exception` in the library may take it."""


def give_up(*_):
    raise OutOfTime


def limited(seed, kind):
    """A run that takes twice the time allowed is stopped, and counts as refused."""
    signal.setitimer(signal.ITIMER_PROF, 2 * SECONDS)
    try:
        trial = run(seed, kind, MPI.COMM_SELF)
    except OutOfTime:
        trial = Trial(seed, kind, [], said=["Stopped."], seconds=2 * SECONDS)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    print(trial, flush=True)
    return trial


def in_a_process(seeds):
    """Each core has a compiler cache of its own, since it compiles when it will."""
    folder = folders.get()
    try:
        command = [sys.executable, __file__, "batch", folder / "trials", *map(str, seeds)]
        subprocess.run(command, check=True, env=os.environ | {"XDG_CACHE_HOME": str(folder)})
        return pickle.loads((folder / "trials").read_bytes())
    finally:
        folders.put(folder)


if sys.argv[1:2] == ["batch"]:
    signal.signal(signal.SIGPROF, give_up)
    trials = [limited(int(seed), kind) for seed in sys.argv[3:] for kind in KINDS]
    Path(sys.argv[2]).write_bytes(pickle.dumps(trials))
    sys.exit()

folders, results = queue.SimpleQueue(), []
with tempfile.TemporaryDirectory() as top, ThreadPoolExecutor(CORES) as pool:
    for _ in range(CORES):
        folders.put(Path(tempfile.mkdtemp(dir=top)))
    given = [*map(int, sys.argv[1:]), next(iter(KINDS_OF_BODY))[1]][:2]
    for first, count in [given] if sys.argv[1:] else KINDS_OF_BODY:
        seeds = range(first, first + count)
        batches = pool.map(in_a_process, [seeds[i : i + BATCH] for i in range(0, count, BATCH)])
        results.append(figures([trial for batch in batches for trial in batch]))
        print(f"from {first}:", results[-1])
        if name := KINDS_OF_BODY.get((first, count)):
            with table("bars", "bodies", *results[-1], partial=True) as add:
                add(name, *map(format, results[-1].values(), FORMATS))
for found in results:
    require_limits(found)
