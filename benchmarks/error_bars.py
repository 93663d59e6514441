"""How honest the bars of `estimate` are, over the whole sweep of tests/sweep.py."""

import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from sweep import TRIALS, run, summary

results = [run(trial) for trial in TRIALS]
within, worst, median = summary(results)
if MPI.COMM_WORLD.rank == 0:
    for ((make, *arguments), degree, enriched), (errors, bars) in zip(TRIALS, results, strict=True):
        if (errors > bars).any():
            print("outside:", make.__name__, arguments, degree, enriched, max(errors / bars))
    print(f"{len(TRIALS)} trials, {sum(len(errors) for errors, _ in results)} entries")
    print(f"within the bar: {100 * within:.1f} %")
    print(f"largest error/bar: {worst:.2f}")
    print(f"median bar/error: {median:.2f}")
assert within >= 0.95 and worst <= 2 and median <= 5
