"""Time and memory of `open_crack`, beside those of DOLFINx creating the same mesh.

    python benchmarks/open_crack.py [cells ...]

It also runs under mpirun. Times are the best of three. Memory is the rise of rank 0's peak over
that of the imports, so give the sizes in rising order.
"""

import math
import resource
import sys
import time

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
from _tables import table

import dolfinx_extract as dxe

comm = MPI.COMM_WORLD


def best_time(function, *arguments):
    times = []
    for _ in range(3):
        comm.Barrier()
        start = time.perf_counter()
        function(*arguments)
        times.append(comm.allreduce(time.perf_counter() - start, MPI.MAX))
    return min(times)


def peak_megabytes():
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return kilobytes / (2**20 if sys.platform == "darwin" else 2**10)


def create(n):
    return dolfinx.mesh.create_unit_square(comm, n, n)


def crack(x):
    return np.isclose(x[1], 0.5) & (x[0] < 0.5 + 1e-9)


def create_and_open(n):
    dxe.open_crack(create(n), crack)


def main(sizes, add):
    create_and_open(4)
    base = peak_megabytes()
    for cells in sizes:
        n = 2 * round(math.sqrt(cells / 8))
        creating = best_time(create, n)
        # Each crack is opened in a new mesh, so that the cost of finding its facets is counted.
        opening = best_time(create_and_open, n) - creating
        figures = (f"{own:.2f}" for own in (creating, opening, opening / creating))
        add(f"{2 * n * n:,}", *figures, f"{peak_megabytes() - base:.0f}")


if __name__ == "__main__":
    header = "triangles", "creating, s", "`open_crack`, s", "ratio", "peak MB, both meshes"
    with table("open crack", *header) as add:
        main([float(word) for word in sys.argv[1:]] or [1e5, 1e6], add)
