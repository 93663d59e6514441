"""What parallel factorizations need of MPI and of memory."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh
from exact import COMM, everywhere, square

import dolfinx_extract as dxe

pytestmark = pytest.mark.parallel


def test_many_solves_do_not_use_up_the_communicators():
    # MPICH has 2,048, and a solver that is never freed keeps about six.
    problem = dxe.Poisson(square(2), dirichlet={everywhere: lambda x: x[0]})
    for i in range(450):
        uh = problem.solve(1 + i % 2)
    assert problem.energy(uh) == pytest.approx(0.5)


def test_a_factorization_that_runs_out_of_workspace_is_tried_again():
    body = mesh.create_box(COMM, [[-1, 0, 0], [1, 1, 0.75]], [4, 2, 2], mesh.CellType.hexahedron)
    ahead = lambda x: np.isclose(x[1], 0) & (x[0] > -1e-9)  # noqa: E731
    steel = dxe.Isotropic(1, 0.3, 1)
    for _ in range(6):  # on two ranks it happens about every other time
        problem = dxe.Elasticity(body, steel, temperature=1, dirichlet={ahead: "sliding"})
        uh = problem.solve(3, petsc_options={"mat_mumps_icntl_14": 1})
        assert problem.energy(uh) == pytest.approx(1.5 * 1.5 / 0.4)  # 3Kε × 3ε/2 × volume
