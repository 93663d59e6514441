"""Peak memory on a thin plate of 400 × 400 × 4 hexahedra, which has half as many boundary facets.

It starts itself again on 8 ranks, or on as many as its argument says. u is given, not solved for.
"""

import resource
import subprocess
import sys

from mpi4py import MPI

import numpy as np
from _tables import table
from dolfinx import fem, mesh

import dolfinx_extract as dxe

COMM = MPI.COMM_WORLD


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def exact(x):
    return x[0] + 2 * x[1]


def stages():
    body = mesh.create_box(COMM, [[0, 0, 0], [1, 1, 0.01]], [400, 400, 4], mesh.CellType.hexahedron)
    yield "making the mesh"
    top, left = (lambda x: np.isclose(x[2], 0.01)), (lambda x: np.isclose(x[0], 0))
    sides = [top, left, lambda x: np.isclose(x[0], 1), lambda x: np.isclose(x[1] * (1 - x[1]), 0)]
    problem = dxe.Poisson(body, dirichlet=dict.fromkeys(sides, exact))
    yield "describing the problem"
    uh = fem.Function(fem.functionspace(body, ("Lagrange", 1)))
    uh.interpolate(exact)
    assert np.isclose(dxe.BoundaryFlux(problem, left)(uh).value, -0.01)
    assert abs(dxe.BoundaryFlux(problem, top)(uh).value) < 1e-9
    yield "the fluxes through a side and the top"
    assert np.isclose(dxe.PointValue(problem, (0.5, 0.5, 0.005))(uh).value, 1.5)
    yield "a point's value"


if COMM.size == 1 and sys.argv[1:] != ["1"]:
    ranks = sys.argv[1] if sys.argv[1:] else "8"
    sys.exit(subprocess.call(["mpirun", "-n", ranks, sys.executable, "-Wignore", __file__]))
imports, used = peak(), []
with table("plate memory", "after", "peak MB of any rank", "against the mesh's") as add:
    for name in stages():
        used.append(COMM.allreduce(peak() - imports, MPI.MAX))
        add(name, f"{used[-1]:.0f}", f"{used[-1] / used[0]:.1f}")
