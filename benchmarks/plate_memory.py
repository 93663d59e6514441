"""Peak memory on a thin plate, whose boundary is half as large as its mesh.

    mpirun -n 8 python benchmarks/plate_memory.py 400

The argument is the number of hexahedra along a side. The mesh and u are made, and not solved for.
"""

import resource
import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_extract as dxe

comm, count = MPI.COMM_WORLD, int(sys.argv[1]) if sys.argv[1:] else 200


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def stage(name):
    used = comm.allreduce(peak() - imports, MPI.MAX)
    stages.append(used)
    if comm.rank == 0:
        print(f"{name:18} {used:6.0f} MB {used / stages[0]:5.1f} {time.process_time():6.1f} s")


def exact(x):
    return x[0] + 2 * x[1]


imports, stages = peak(), []
body = mesh.create_box(comm, [[0, 0, 0], [1, 1, 0.01]], [count, count, 4], mesh.CellType.hexahedron)
stage("the mesh")
top, left = (lambda x: np.isclose(x[2], 0.01)), (lambda x: np.isclose(x[0], 0))
sides = [top, left, lambda x: np.isclose(x[0], 1), lambda x: np.isclose(x[1] * (1 - x[1]), 0)]
problem = dxe.Poisson(body, dirichlet=dict.fromkeys(sides, exact))
stage("described")
uh = fem.Function(fem.functionspace(body, ("Lagrange", 1)))
uh.interpolate(exact)
assert np.isclose(dxe.BoundaryFlux(problem, left)(uh).value, -0.01)
stage("a side's flux")
assert abs(dxe.BoundaryFlux(problem, top)(uh).value) < 1e-9
stage("the top's flux")
