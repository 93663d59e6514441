"""The iterative solver, against the factorization."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from exact import COMM, everywhere, plane, square
from solids import ASKEW, HEX, TET, UNIT, relative, slit_box

import dolfinx_extract as dxe
from dolfinx_extract import specimens
from dolfinx_extract.solvers import ksp as solvers

MULTIGRID, DIRECT = {"pc_type": "mg"}, {"pc_type": "cholesky"}


def ksp(problem):
    return problem._systems.last.solver.ksp


def solved(problem, options, degree=2, **space):
    """The largest difference from the factorization's solution, and the iterations taken."""
    direct = problem.solve(degree, petsc_options=DIRECT, **space).x.array
    found = problem.solve(degree, petsc_options=options, **space).x.array
    gap, size = (COMM.allreduce(abs(a).max(initial=0), MPI.MAX) for a in (found - direct, direct))
    return gap / size, ksp(problem).getIterationNumber()


def cantilever(n, cell=TET, material=UNIT):
    bar = mesh.create_box(COMM, [[0, 0, 0], [2, 1, 1]], [2 * n, n, n], cell)
    return dxe.Elasticity(
        bar, material, dirichlet={plane(0, 0): (0, 0, 0.1)}, traction={plane(0, 2): (0.2, 1, -0.4)}
    )


@pytest.mark.parametrize(
    ("cell", "n", "degree", "family"),
    [
        (TET, 8, 1, "Lagrange"),
        (TET, 3, 2, "Lagrange"),
        (TET, 2, 4, "Lagrange"),
        (HEX, 2, 3, "serendipity"),
    ],
)
def test_levels_of_any_space(cell, n, degree, family):
    gap, iterations = solved(cantilever(n, cell), MULTIGRID, degree, family=family)
    assert gap < 1e-9 and 1 < iterations < 60


@pytest.mark.ranks
def test_turned_sliding_faces_on_a_body_that_can_still_move():
    body = specimens.surface_crack(part="quarter", front_size=0.05, growth=0.7, order=1)
    body.mesh.geometry.x[:] = body.mesh.geometry.x @ ASKEW.T
    problem = dxe.Elasticity(
        body, UNIT, dirichlet={("symmetry_x", "symmetry_y"): "sliding"}, pressure={"top": -1}
    )
    gap, iterations = solved(problem, MULTIGRID)
    assert gap < 1e-9 and iterations < 35


@pytest.mark.parametrize("cell", [TET, HEX])
def test_cells_a_thousand_times_as_long_as_thick(cell):
    body = slit_box(4, 2, cell, 1)
    x = body.mesh.geometry.x
    x[:, 0] = np.interp(x[:, 0], [-1, 0, 0.25, 1], [-1, 0, 5e-4, 1])
    problem = dxe.Elasticity(
        body, UNIT, dirichlet={plane(0, 1): 0}, traction={plane(1, 1): (0, 1, 0)}
    )
    gap, iterations = solved(problem, MULTIGRID)
    assert gap < 1e-8 and iterations < 50


def test_poisson_in_the_plane():
    problem = dxe.Poisson(
        square(70), source=lambda x: x[0], dirichlet={everywhere: lambda x: x[1] ** 2}
    )
    gap, iterations = solved(problem, MULTIGRID)
    assert gap < 1e-9 and iterations < 25


def test_size_picks_the_solver_and_iterations_stay_level():
    problem = cantilever(4)
    problem.solve()
    assert ksp(problem).getType() == "preonly"
    few = solved(problem, MULTIGRID)[1]
    problem = cantilever(9)
    uh = problem.solve()
    assert ksp(problem).getPC().getType() == "mg"
    assert ksp(problem).getIterationNumber() < 1.5 * few
    assert relative(dxe.Reaction(problem, plane(0, 0))(uh).value, [-0.2, -1, 0.4]) < 1e-9


def test_own_choice_of_gamg_is_given_the_rigid_motions():
    problem = cantilever(4)
    gap, iterations = solved(problem, {"pc_type": "gamg"})
    assert gap < 1e-8 and iterations < 80
    assert len(ksp(problem).getOperators()[0].getNearNullSpace().getVecs()) == 6


def test_options_reach_the_default_solver_and_failure_raises(monkeypatch):
    monkeypatch.setitem(solvers._DIRECT, 3, 0)
    problem = cantilever(3)
    loose, tight = (solved(problem, {"ksp_rtol": rtol}) for rtol in (1e-6, 1e-12))
    assert tight[0] < loose[0] < 1e-4 and loose[1] < tight[1]
    with pytest.raises(dxe.ExtractionError, match=r"DIVERGED.*after 2 iterations"):
        problem.solve(petsc_options={"ksp_max_it": 2})


def test_stalled_iteration_gives_way_to_a_factorization(monkeypatch):
    monkeypatch.setitem(solvers._DIRECT, 3, 0)
    problem = cantilever(3, material=dxe.Isotropic(1, 0.499999))
    assert solved(problem, None)[0] < 1e-7
    assert ksp(problem).getType() == "preonly"
