"""The cost of the stresses at 100 points of a body under gravity, in solves; and their errors."""

import sys
import time

from mpi4py import MPI

import numpy as np
from _tables import table
from dolfinx import mesh

import dolfinx_extract as dxe

COMM, LAMBDA, MU = MPI.COMM_WORLD, 1.5, 1.0
BODIES = {2: "128² squares of triangles", 3: "14³ cubes of tetrahedra"}


def displacement(x, dim):
    """The gradient of a harmonic function, and the sag under a unit weight along −y."""
    u = (rates(dim)[:, None] * np.exp(rates(dim) @ x[:dim])).real
    u[1] += x[1] ** 2 / (2 * (LAMBDA + 2 * MU))
    return u


def rates(dim):
    return np.array([2, 2j] if dim == 2 else [2, 1.2j, 1.6j])


def stress(x, dim):
    sag = LAMBDA * np.eye(dim) + 2 * MU * np.diag(np.arange(dim) == 1)
    wave = np.multiply.outer(np.outer(rates(dim), rates(dim)), np.exp(rates(dim) @ x[:dim])).real
    return 2 * MU * wave + np.multiply.outer(sag, x[1] / (LAMBDA + 2 * MU))


def timed(run):
    start = time.process_time()
    found = run()
    return found, COMM.allreduce(time.process_time() - start, MPI.MAX)


def measure(dim, add):
    body = (
        mesh.create_unit_square(COMM, 128, 128)
        if dim == 2
        else mesh.create_unit_cube(COMM, 14, 14, 14)
    )
    walls = [(i, end) for i in range(dim) for end in (0, 1) if i or end]
    problem = dxe.Elasticity(
        body,
        dxe.Isotropic.from_lame(LAMBDA, MU),
        model="plane_strain" if dim == 2 else None,
        body_force=(0, -1, 0)[:dim],
        dirichlet={lambda x: x[0] == 0: lambda x: displacement(x, dim)},
        traction={
            (lambda x, i=i, end=end: np.isclose(x[i], end)): (
                lambda x, i=i, end=end: (2 * end - 1) * stress(x, dim)[i]
            )
            for i, end in walls
        },
    )
    problem.solve(1)
    uh, solve = timed(lambda: problem.solve(2))
    points = np.random.default_rng(1).uniform(0.1, 0.9, (100, dim))
    for place in "inside", "on the surface":
        points[:, 1] = points[:, 1] if place == "inside" else 1
        dxe.PointStress(problem, points[:2])(uh)
        found, seconds = timed(lambda: dxe.PointStress(problem, points)(uh).value)
        true = np.moveaxis(stress(points.T, dim), 2, 0)
        errors = abs(found - true).max(axis=(1, 2)) / abs(true).max()
        figures = f"{seconds / solve:.2f}", f"{np.median(errors):.1e}", f"{errors.max():.1e}"
        add(f"{BODIES[dim]}, {place}", f"{solve:.1f}", *figures)


header = "points", "solve, s", "points / solve", "median error", "largest"
with table("many stresses", *header, partial=True) as add:
    for dim in map(int, sys.argv[1:] or "23"):
        measure(dim, add)
