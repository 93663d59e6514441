"""What parallel factorizations need of MPI and of memory."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from exact import COMM, everywhere, square

import dolfinx_extract as dxe
from dolfinx_extract.assembly.spaces import make_space
from dolfinx_extract.solvers import stiffness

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


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_large_elements_get_the_compiler_s_matrix(cell):
    body = mesh.create_unit_square(MPI.COMM_WORLD, 3, 2, cell)
    x = body.geometry.x
    x[:, 0] += 0.2 * x[:, 1] ** 2 * x[:, 0]
    material = dxe.Isotropic(lambda x: np.exp(x[0] - x[1]), 0.3)
    spring = {lambda x: x[1] < 1e-9: [[2, 0.5], [0.5, 1]]}
    bvp = dxe.Elasticity(body, material, model="plane_stress", spring=spring)._bvp
    space = make_space(bvp.cells, 2, 4, "Lagrange")
    ours, theirs = stiffness.assemble_stiffness(bvp, space), stiffness._by_kernel(bvp, space)
    theirs.assemble()
    assert (ours - theirs).norm() < 1e-13 * theirs.norm()
