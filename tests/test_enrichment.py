"""Conforming enrichment at singular corners."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from cases import CORNERS, CRACKS, cook, neumann_slit, slant_crack
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from exact import COMM, close, direct, everywhere, polar, rates, refused, square

import dolfinx_extract as dxe


def uniform_slit(n):
    body = dxe.open_crack(square(n, low=-1.0), lambda x: np.isclose(x[1], 0) & (x[0] > -1e-9))
    outer = lambda x: np.isclose(abs(x[:2]).max(axis=0), 1)  # noqa: E731
    return dxe.Poisson(body, dirichlet={"crack_upper": 0, outer: lambda x: x[1]})


def k1_error(n, degree):
    problem = uniform_slit(n)
    return (
        dxe.CornerCoefficients(problem, (0, 0))(problem.enrich(problem.solve(degree))).value[0]
        - CORNERS["B"][1][0]
    )


def test_slit_square_on_a_uniform_mesh():
    assert abs(k1_error(16, 3)) < 1e-6


@pytest.mark.parametrize("degree", [1, 2])
def test_rate_is_restored(degree):
    assert rates([k1_error(n, degree) for n in (8, 16, 32)]) > 2 * degree - 0.5


def test_slant_crack_on_a_uniform_mesh():
    problem = slant_crack(size=0.1)
    enriched = problem.enrich(problem.solve(3))
    found = dxe.StressIntensity(problem, (0.7071, 0.7071))(enriched)
    close(found.value, CRACKS["J"][2], 1e-6)
    assert dxe.JIntegral(problem, (0.7071, 0.7071))(enriched).value == pytest.approx(
        found.G, rel=1e-6
    )


def test_clamped_corner_is_found_and_every_extractor_gains():
    problem = cook(size=6)
    uh = problem.solve(4)
    enriched = problem.enrich(uh)
    assert [0, 44] in enriched.corners.tolist()
    errors = [dxe.PointValue(problem, (48, 52))(u).value[1] - 23.96774 for u in (uh, enriched)]
    assert abs(errors[1]) < abs(errors[0]) / 30
    close(dxe.Reaction(problem, "left")(enriched).value, [0, -1], 1e-6)
    assert problem.enrich(uh, at=(0, 44)).corners.tolist() == [[0, 44]]
    assert problem.energy(enriched) > problem.energy(uh)


def test_floating_body_keeps_its_zero_mean_and_can_be_viewed(shared_path):
    problem = neumann_slit(size=0.25)
    enriched = problem.enrich(problem.solve(4))
    points = np.array([(-0.3, 0.4), (0.5, 0.05), (-0.02, -0.01)])
    r, theta = polar(points.T)
    exact = r**0.5 * np.cos(theta / 2) + r**1.5 * np.cos(1.5 * theta)
    close(dxe.PointValue(problem, points[:2])(enriched).value, exact[:2], 1e-6)
    assert problem.energy(enriched) == pytest.approx(np.pi, rel=1e-6)
    view = enriched.to_function(6)
    close(direct(view, points, derivative=False), exact, 2e-2)
    with io.VTKFile(COMM, shared_path / "u.pvd", "w") as file:
        file.write_function(enriched.to_function())
    COMM.Barrier()  # the first rank writes this file
    assert (shared_path / "u.pvd").exists()


def test_a_users_own_solution():
    body = dxe.specimens.l_shape(size=0.2).mesh
    V = fem.functionspace(body, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dofs = fem.locate_dofs_topological(V, 1, mesh.locate_entities_boundary(body, 1, everywhere))
    uh = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, dofs, V)],
        petsc_options_prefix="own_",
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-7},
    ).solve()
    problem, before = dxe.Poisson(body, source=1, dirichlet={everywhere: 0}), uh.x.array.copy()
    assert dxe.CornerCoefficients(problem, (0, 0), terms=1)(problem.enrich(uh)).value[
        0
    ] == pytest.approx(0.40193103, abs=2e-6)
    assert (uh.x.array == before).all()


def test_smooth_problem_is_left_as_it_is_and_solids_are_refused():
    problem = dxe.Poisson(square(4), source=1, dirichlet={everywhere: 0})
    uh = problem.solve(2)
    assert problem.energy(problem.enrich(uh)) == pytest.approx(problem.energy(uh), rel=1e-12)
    solid = dxe.Poisson(mesh.create_unit_cube(COMM, 2, 2, 2), dirichlet={everywhere: 0})
    with refused("plane bodies"):
        solid.enrich(solid.solve(1))


@pytest.mark.ranks
@pytest.mark.parametrize("reaction", [0, 3])
def test_data_on_a_corners_own_dirichlet_edges(reaction):
    def exact(x):
        return 50 + np.exp(x[0]) * np.cos(x[1] + 0.3)

    problem = dxe.Poisson(
        dxe.specimens.l_shape(size=0.25),
        source=lambda x: reaction * exact(x),
        reaction=reaction,
        dirichlet={everywhere: exact},
    )
    uh = problem.solve(4)
    enriched = problem.enrich(uh)
    assert len(enriched.corners) == 1
    close(dxe.PointValue(problem, (-0.3, 0.4))(enriched).value, exact((-0.3, 0.4)), 1e-9)
    assert problem.energy(enriched) == pytest.approx(problem.energy(uh), rel=1e-8)


@pytest.mark.parametrize("shift", [0, 100])
def test_motz_problem_at_any_level(shift):
    body = mesh.create_rectangle(COMM, [[-1, 0], [1, 1]], [8, 4])
    held = {
        lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9): shift,
        lambda x: np.isclose(x[0], 1): shift + 500,
    }
    problem = dxe.Poisson(body, dirichlet=held)
    found = dxe.CornerCoefficients(problem, (0, 0), terms=1)(problem.enrich(problem.solve(3)))
    close(found.value, [401.16245374], 1e-6)  # Li and Lu (2000)


def test_a_rigid_motion_of_the_supports_changes_no_intensity():
    def intensity(motion):
        pulled = lambda x: motion(x) + np.array([[0.2], [1]])  # noqa: E731
        problem = dxe.Elasticity(
            dxe.specimens.l_shape(size=0.3),
            dxe.Isotropic(1, 0.3),
            model="plane_strain",
            dirichlet={"notch_upper": motion, "left": pulled},
        )
        enriched = problem.enrich(problem.solve(3))
        return dxe.CornerCoefficients(problem, (0, 0), terms=2)(enriched).value

    moved = intensity(lambda x: np.array([3 - 2 * x[1], 2 * x[0] - 5]))
    close(moved, intensity(lambda x: 0 * x[:2]), 1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("part", ["whole", "half"])
def test_j_with_loaded_faces_and_a_turned_ligament(part):
    held = {"symmetry_y": (None, lambda x: 0.3 * x[0])} if part == "half" else {}
    problem = dxe.Elasticity(
        dxe.specimens.single_edge_crack(part=part, size=0.4),
        dxe.Isotropic(1, 0.3),
        model="plane_stress",
        dirichlet=held | {"top": (0, 0.5)},
        pressure={"crack": lambda x: np.exp(x[0])},
    )
    enriched = problem.enrich(problem.solve(5))
    expected = dxe.StressIntensity(problem, (1, 0))(enriched).G
    assert dxe.JIntegral(problem, (1, 0))(enriched).value == pytest.approx(expected, rel=1e-5)
