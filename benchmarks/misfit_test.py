"""The cost of testing a solution that the library didn't make, as a share of one solve."""

from time import perf_counter

from mpi4py import MPI

import numpy as np
from _tables import table
from dolfinx import mesh

import dolfinx_extract as dxe

COMM = MPI.COMM_WORLD


def wall(x):
    return np.isclose(x[0], 0)


def described(name, n):
    body = mesh.create_unit_square(COMM, n, n)
    if name == "Poisson":
        return dxe.Poisson(body, source=lambda x: np.sin(3 * x[1]), dirichlet={wall: 1})
    solid = name == "solid"
    return dxe.Elasticity(
        mesh.create_unit_cube(COMM, n, n, n) if solid else body,
        dxe.Isotropic(1, 0.3),
        model=None if solid else "plane_strain",
        body_force=(0, 1, 0)[: 2 + solid],
        dirichlet={wall: 0},
    )


def timed(call, *arguments, **options):
    start = perf_counter()
    return call(*arguments, **options), perf_counter() - start


def shares(name, n, degree):
    """The first test and a later one, each over a solve with its assembly."""
    problem = described(name, n)
    uh, solve = timed(problem.solve, degree)
    value, tests = dxe.PointValue(problem, [0.4] * problem.mesh.geometry.dim), []
    value(uh)
    for _ in range(2):
        uh.x.array[:] *= 1 + 1e-12  # no longer the library's own
        tests.append(timed(value, uh)[1] - timed(value, uh, check=False)[1])
    return uh.x.array.size, *np.divide(tests, solve)


with table("misfit", "problem", "degree", "unknowns", "share of a solve", "a later test") as add:
    for case in ("Poisson", 400, 1), ("Poisson", 250, 2), ("plane", 150, 2), ("solid", 14, 2):
        shares(case[0], 8, case[2])  # compiles
        unknowns, first, later = shares(*case)
        add(case[0], case[2], f"{unknowns:,}", f"{first:.0%}", f"{later:.0%}")
