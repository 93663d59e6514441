"""Solutions and data of every kind; and solves that fail."""

from itertools import count

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from cases import TENSION, plane_strain, prepared
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from exact import COMM, QUADRILATERAL, TRIANGLE, Waves, close, plane, refused, square, warns

import dolfinx_extract as dxe

PREFIXES = count()
WALLS = plane(0, 0), plane(0, 1)
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solved(V, options, level=300.0, extra=0.0):
    """−Δu + extra u = 2 + sin 3y between two walls, by a user's own solver."""
    u, v, y = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[1]
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: WALLS[0](x) | WALLS[1](x))
    held = fem.dirichletbc(level, fem.locate_dofs_topological(V, 1, facets), V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) + fem.Constant(V.mesh, extra) * u * v
    L = (2 + ufl.sin(3 * y)) * v * ufl.dx
    given = {
        "bcs": [held],
        "petsc_options_prefix": f"own{next(PREFIXES)}_",
        "petsc_options": options,
    }
    return LinearProblem(a * ufl.dx, L, **given).solve()


def described(body, level=300.0):
    return dxe.Poisson(body, source=lambda x: 2 + np.sin(3 * x[1]), dirichlet={WALLS: level})


@pytest.mark.parametrize(("cell", "degree"), [(TRIANGLE, 1), (TRIANGLE, 2), (QUADRILATERAL, 2)])
def test_a_plain_call_tells_a_solution_that_doesnt_fit(cell, degree):
    body = square(40, cell)
    x = body.geometry.x
    x[:, 0] += 0.2 * x[:, 0] * (1 - x[:, 0]) * np.sin(4 * x[:, 1])
    V, flux = fem.functionspace(body, ("P", degree)), dxe.BoundaryFlux(described(body), WALLS)
    total = -2 - (1 - np.cos(3)) / 3
    close(flux(solved(V, {"ksp_type": "cg", "ksp_rtol": 1e-8})).value, total, 2e-3)
    for uh in solved(V, {"ksp_rtol": 1e-4}), solved(V, DIRECT, extra=1e-4):
        with warns("doesn't fit the problem.*residual"):
            assert abs(flux(uh).value - total) > 0.01
        flux(uh, check=False)
    with warns("misses the Dirichlet data by 0.1"):
        flux(solved(V, DIRECT, level=300.1))


def test_an_own_solution_is_tested_once_it_or_its_loads_have_changed():
    f = fem.Constant(body := square(8), 1.0)
    problem = dxe.Poisson(body, source=f, dirichlet={WALLS: 0})
    value, uh = dxe.PointValue(problem, (0.4, 0.5)), problem.solve(2)
    f.value = 1.05
    with warns("changed since"):
        value(uh)
    uh.x.array[:] *= 1.05
    close(value(uh).value, 1.05 * 0.12, 1e-9)


def test_a_load_that_is_missing_from_a_small_crack_or_a_slender_beam():
    body = prepared(dxe.specimens.centre_crack(width=200, height=200, half_length=0.5, size=40), 3)
    uh = plane_strain(body, traction=TENSION, pressure={"crack": 0.1}).solve(2)
    with warns("doesn't fit"):
        dxe.StressIntensity(plane_strain(body, traction=TENSION), body.tips[0])(uh)
    beam = mesh.create_rectangle(COMM, [[0, 0], [50, 1]], [200, 4])
    loads = {"dirichlet": {WALLS[0]: (0, 0)}, "traction": {plane(0, 50): (0, 1)}}
    uh = plane_strain(beam, body_force=(0, 1e-3), **loads).solve(2)
    with warns("doesn't fit"):
        dxe.PointValue(plane_strain(beam, **loads), (48, 0.5))(uh)


def test_an_offset_or_a_free_expansion_hides_no_missing_load():
    body, cooled = square(12), {"dirichlet": {WALLS[0]: 293}, "robin": {WALLS[1]: (0.5, 292.7)}}
    flux = dxe.BoundaryFlux(dxe.Poisson(body, source=1, **cooled), WALLS[0])
    with warns("doesn't fit"):
        flux(dxe.Poisson(body, source=0.9, **cooled).solve(2))
    warm = {
        "material": dxe.Isotropic(1, 0.3, 1),
        "temperature": 1,
        "dirichlet": {WALLS[0]: (0, None)},
    }
    force = dxe.Reaction(plane_strain(body, body_force=(0.01, 0), **warm), WALLS[0])
    with warns("doesn't fit"):
        force(plane_strain(body, body_force=(0.008, 0), **warm).solve(2))


def test_the_displacement_of_a_mixed_method_is_told():
    body, lam = square(8), 2500.0
    parts = [basix.ufl.element("P", "triangle", n, shape=s) for n, s in ((2, (2,)), (1, None))]
    W = fem.functionspace(body, basix.ufl.mixed_element(parts))
    (u, p), (v, q), V = ufl.TrialFunctions(W), ufl.TestFunctions(W), W.sub(0).collapse()[0]
    dofs = fem.locate_dofs_geometrical((W.sub(0), V), WALLS[0])
    a = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + p * ufl.div(v)
    a += q * (ufl.div(u) - p / lam)
    given = {"petsc_options_prefix": "mixed_", "petsc_options": DIRECT}
    held = [fem.dirichletbc(fem.Function(V), dofs, W.sub(0))]
    uh = LinearProblem(a * ufl.dx, v[0] * ufl.dx, bcs=held, **given).solve().sub(0).collapse()
    loads = {"dirichlet": {WALLS[0]: (0, 0)}, "body_force": (1, 0)}
    problem = plane_strain(body, dxe.Isotropic.from_lame(lam, 1), **loads)
    with warns("mixed method"):
        dxe.PointStress(problem, (0.5, 0.4))(uh)


def test_data_that_holds_the_solution_is_told():
    uh = fem.Function(fem.functionspace(body := square(6), ("P", 2)))
    cooled = dxe.Poisson(body, source=1, robin={WALLS: (2, 0)})
    uh.x.array[:] = cooled.solve(2).x.array
    flux = dxe.BoundaryFlux(dxe.Poisson(body, source=1, neumann={WALLS: -2 * uh}), WALLS)
    for call in flux, lambda uh: dxe.estimate(flux, uh):
        with warns("robin="):
            call(uh)


def test_an_element_with_another_ordering_of_its_unknowns():
    given = basix.ElementFamily.P, basix.CellType.quadrilateral, 3, basix.LagrangeVariant.gll_warped
    body, found = square(4, QUADRILATERAL), []
    for make in basix.create_element, basix.create_tp_element:
        uh = solved(fem.functionspace(body, basix.ufl.wrap_element(make(*given))), DIRECT, 1.0)
        result = dxe.estimate(dxe.PointGradient(described(body, 1.0), (0.4, 0.55)), uh)
        found.append([result.value, result.error])
    close(*found, 1e-9)


def test_a_quadrature_function_is_data():
    body, points = square(6), []
    f = fem.Function(fem.functionspace(body, basix.ufl.quadrature_element("triangle", degree=4)))
    f.interpolate(lambda x: 1 + x[0] * x[1])
    for source in f, lambda x: 1 + x[0] * x[1]:
        problem = dxe.Poisson(body, source=source, dirichlet={WALLS: 0})
        points.append(dxe.converge(dxe.PointValue(problem, (0.4, 0.5)), verbose=False).value)
    close(*points, 1e-9)


def test_data_that_is_zero_but_for_round_off():
    def noise(x):
        return np.cos(7 * x[0] + x[1]) ** 2 + np.sin(7 * x[0] + x[1]) ** 2 - 1

    held = {plane(0, 0): noise, plane(1, 0): 0}
    problem = dxe.Poisson(square(8), source=1, dirichlet=held, neumann={plane(1, 1): noise})
    found = dxe.converge(dxe.BoundaryFlux(problem, plane(0, 0)), verbose=False)
    assert abs(found.value + 0.5) < found.error


def test_data_with_kinks_between_its_cells():
    """With k a function of x alone, u′ = (1 − x)/k. No polynomial follows that over many cells."""
    k = fem.Function(fem.functionspace(body := square(12), ("P", 1)))
    k.interpolate(lambda x: 1 + np.sin(2 * x[0]))
    problem, knots = dxe.Poisson(body, source=1, conductivity=k, dirichlet={WALLS[0]: 0}), range(13)
    gradient = dxe.PointGradient(problem, [(0.43, 0.55), (0.43, 1)])
    exact = [[0.57 / np.interp(12 * 0.43, knots, 1 + np.sin(np.divide(knots, 6))), 0]] * 2
    for degree, tolerance in (1, 1e-2), (2, 3e-3), (5, 1e-7):
        close(gradient(problem.solve(degree)).value, exact, tolerance)
    with warns("The material holds a Function"):
        both = dxe.estimate(gradient, problem.solve(2)), dxe.converge(gradient, verbose=False)
    for found in both:
        assert (abs(found.value - exact) < found.error).all() and found.error.max() < 3e-3


def test_a_mesh_in_which_one_node_has_moved_is_refused():
    problem = described(body := square(20))
    body.geometry.x[np.isclose(body.geometry.x, (0.35, 0.6, 0)).all(axis=1), 0] += 0.01
    with refused("moved"):
        problem.solve(1)


def test_a_failed_solve_names_its_cause():
    strip = mesh.create_rectangle(COMM, [[0, 0], [5000, 1]], [200, 1], QUADRILATERAL)
    with refused("round-off.*slender"):
        plane_strain(strip, dirichlet={WALLS[0]: (0, 0)}, body_force=(0, 1)).solve(3)
    halves = dxe.open_crack(square(4), plane(0, 0.5))
    with refused("2 separate pieces.*loose"):
        plane_strain(halves, dirichlet={WALLS[0]: (0, 0)}, body_force=(0, 1)).solve(2)
    problem = dxe.Poisson(square(100), source=Waves(2), dirichlet={WALLS: 0})
    with refused(r"out of memory \(INFOG\(1\) = -"):
        problem.solve(2, petsc_options={"mat_mumps_icntl_23": 1})


def test_an_option_that_petsc_doesnt_use_is_told():
    problem = described(square(6))
    problem.solve(1, petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12})
    with warns("ksp_rtl"):
        problem.solve(1, petsc_options={"ksp_rtl": 1e-12})
    with warns("ksp_rtl"):
        flux = dxe.BoundaryFlux(problem, WALLS)
        dxe.converge(flux, petsc_options={"ksp_rtl": 1e-12}, verbose=False)
