"""The cost of a cracked solid as it grows: iterations, memory, and extraction against solving.

    mpirun -n 2 python benchmarks/solid_scale.py [FINENESS ...]

The body is the whole plate with a semicircular surface crack, at degree 2, with no supports. Each
fineness divides all its cell sizes. The defaults give about 10⁵ and 10⁶ unknowns.
"""

import resource
import sys

from mpi4py import MPI

from _tables import table

import dolfinx_extract as dxe

COMM = MPI.COMM_WORLD


def timed(work):
    COMM.barrier()
    start = MPI.Wtime()
    result = work()
    return result, COMM.allreduce(MPI.Wtime() - start, MPI.MAX)


def run(fineness):
    plate = dxe.specimens.surface_crack(
        size=2.5 / fineness, front_size=0.1 / fineness, growth=0.5 / fineness
    )
    problem = dxe.Elasticity(
        plate, dxe.Isotropic(1, 0.3), traction={"top": (0, 1, 0), "bottom": (0, -1, 0)}
    )
    uh, solving = timed(lambda: problem.solve(degree=2))
    _, extracting = timed(lambda: dxe.CrackFront(problem, "front")(uh))
    memory = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    return (
        f"{3 * uh.function_space.dofmap.index_map.size_global:,}",
        problem._systems.last.solver.ksp.getIterationNumber(),
        f"{extracting / solving:.2f}",
        f"{memory:.1f}",
    )


if __name__ == "__main__":
    # The form is compiled here, so that the times leave that out.
    dxe.Elasticity(dxe.specimens.surface_crack(front_size=0.5), dxe.Isotropic(1, 0.3)).solve()
    with table("solid scale", "unknowns", "iterations", "extraction / solve", "memory, GB") as add:
        for fineness in [float(word) for word in sys.argv[1:]] or [2.25, 5.15]:
            add(*run(fineness))
