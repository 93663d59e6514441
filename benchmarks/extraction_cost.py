"""What extraction costs beside the default solve, and how that grows with the mesh and the ranks.

The problem is Poisson's on a slit square at degree 2, with a source. It runs on one rank, and
starts itself again on two to compare them.
"""

import subprocess
import sys
import time
import tracemalloc
import warnings

from mpi4py import MPI

import numpy as np
from _tables import table
from dolfinx import fem, mesh

import dolfinx_extract as dxe

warnings.simplefilter("ignore", dxe.AccuracyWarning)  # one of the points is next to the tip
COMM = MPI.COMM_WORLD
POINTS = np.random.default_rng(0).uniform(-1, 1, (1000, 2))


def timed(run):
    COMM.Barrier()
    start = time.perf_counter()
    result = run()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX), result


def slit_square(n):
    body = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [n, n])
    body = dxe.open_crack(body, lambda x: np.isclose(x[1], 0) & (x[0] > -1e-9))
    load = fem.Constant(body.mesh, 1.0)
    held = "crack_upper", lambda x: np.isclose(abs(x[:2]).max(axis=0), 1)
    return dxe.Poisson(body, source=load, dirichlet={held: 0}), load


JOBS = {
    "one gradient": lambda problem: dxe.PointGradient(problem, (-0.4, 0.3)),
    "one corner": lambda problem: dxe.CornerCoefficients(problem, (0, 0)),
    "1,000 gradients": lambda problem: dxe.PointGradient(problem, POINTS),
}


def support(extractor):
    """The number of cells that it integrates over, counted once for each point."""
    (functional,) = extractor._quantity._functionals.values()
    return sum(len(matrix.indices) for _, matrix in functional.rows["body"]._matrices)


def costs(n):
    """For each job: seconds, peak bytes and cells; then the times of solving and of reapplying."""
    problem, load = slit_square(n)
    solve, uh = timed(lambda: problem.solve(2))
    found = {}
    for name, build in JOBS.items():
        seconds = timed(lambda build=build: build(problem)(uh))[0]
        tracemalloc.start()
        extractor = build(problem)
        extractor(uh)
        found[name] = seconds, tracemalloc.get_traced_memory()[1], support(extractor)
        tracemalloc.stop()
    load.value = 2
    return (
        uh.function_space.dofmap.index_map.size_global,
        found,
        solve,
        timed(lambda: extractor(uh, check=False))[0],
    )


def many_points():
    problem = slit_square(500)[0]
    uh = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 2)))
    return min(
        timed(lambda: JOBS["1,000 gradients"](problem)(uh, check=False))[0] for _ in range(3)
    )


if __name__ == "__main__" and sys.argv[1:] == ["many"]:
    seconds = many_points()
    print(seconds if COMM.rank == 0 else "")
elif __name__ == "__main__":
    slit_square(8)[0].solve(2)  # fills the compiler's cache
    (few, small, _, _), (dofs, large, solve, again) = costs(158), costs(500)
    print(f"{dofs:,} unknowns: the solve takes {solve:.1f} s. Growth is from {few:,} unknowns.")
    header = "building and applying", "share of the solve", "peak MB"
    with table("extraction", *header, "growth of time", "of memory", "of the cells") as add:
        for name, own in large.items():
            growth = (f"{ratio:.1f}" for ratio in np.divide(own, small[name]))
            add(name, f"{own[0] / solve:.1%}", f"{own[1] / 1e6:.0f}", *growth)
        add("the 1,000 again, with a new load", f"{again / solve:.1%}", *[""] * 4)
    one, two = (
        float(subprocess.check_output(["mpirun", "-n", ranks, sys.executable, __file__, "many"]))
        for ranks in "12"
    )
    print(f"1,000 gradients: two ranks are {one / two:.2f} times as fast as one")
