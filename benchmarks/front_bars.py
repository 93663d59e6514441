"""How honest the bars along a front are, on random solids: `front_bars.py [first seed] [solids]`.

Each solid runs in a new process, one on each core, since it may take several gigabytes.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from _tables import table
from hard.fronts import run

FIRST, SOLIDS = 4000, 40  # no constant was set by a seed from here on
CORES = int(os.environ.get("CORES", 2))


def in_a_process(seed):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, __file__, "one", path := Path(folder) / "trial", str(seed)], check=True
        )
        print(trial := pickle.loads(path.read_bytes()), flush=True)
        return trial


if sys.argv[1:2] == ["one"]:
    Path(sys.argv[2]).write_bytes(pickle.dumps(run(int(sys.argv[3]))))
    sys.exit()

first, count = map(int, [*sys.argv[1:], *(FIRST, SOLIDS)[len(sys.argv) - 1 :]])
with ThreadPoolExecutor(CORES) as pool:
    trials = list(pool.map(in_a_process, range(first, first + count)))
ratios, of_t = (
    np.concatenate([getattr(own, name) for own in trials]) for name in ("ratios", "of_t")
)
with table("front bars", "quantity", "stations", "within their bars", "largest error/bar") as add:
    for name, own in ("K", ratios), ("T", of_t):
        add(name, len(own), f"{np.mean(own <= 1):.1%}", f"{own.max():.2f}")
print(f"largest bar over largest error, median: {np.median([t.bar / t.error for t in trials]):.1f}")
print(f"warned: {sum(bool(own.said) for own in trials)} of {count}")
sys.exit(int(np.mean(ratios <= 1) < 0.99 or ratios.max() > 2))
