"""Fluxes and reactions."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import mesh
from exact import (
    COMM,
    QUADRILATERAL,
    TRIANGLE,
    Heat,
    Solid,
    Waves,
    close,
    everywhere,
    plane,
    rates,
    refused,
    square,
)
from scipy.integrate import quad_vec

import dolfinx_extract as dxe

WALLS = plane(0, 0), plane(0, 1), plane(1, 0), plane(1, 1)


def along_right(function, low=0.0, high=1.0):
    return quad_vec(lambda y: function(np.array([[1.0], [y]]))[..., 0], low, high, epsabs=1e-14)[0]


@pytest.mark.parametrize("cell", [TRIANGLE, QUADRILATERAL])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("neighbours", ["Dirichlet", "Neumann", "in line"])
def test_rate_is_doubled(neighbours, degree, cell):
    heat, errors = Heat(Waves(2, seed=2)), []
    low, high = (0.25, 0.75) if neighbours == "in line" else (0, 1)
    for n in 8, 16, 32:
        free = {WALLS[2]: (0, -1), WALLS[3]: (0, 1)} if neighbours == "Neumann" else {}
        problem = heat.problem(square(n, cell), [wall for wall in WALLS if wall not in free], free)
        part = dxe.BoundaryFlux(problem, lambda x: WALLS[1](x) & (abs(x[1] - 0.5) < high - 0.499))
        errors.append(part(problem.solve(degree)).value - along_right(heat.flux((1, 0)), low, high))
    assert rates(errors) > 2 * degree - 0.3


@pytest.mark.parametrize("diagonal", ["left", "right", "crossed"])
def test_one_side_of_an_all_dirichlet_square(diagonal):
    def flux(n, degree):
        body = square(n, diagonal=getattr(mesh.DiagonalType, diagonal))
        problem = dxe.Poisson(
            body, source=-8, dirichlet={everywhere: lambda x: 1 + x[0] ** 2 + 3 * x[1] ** 2}
        )
        return dxe.BoundaryFlux(problem, WALLS[1])(problem.solve(degree)).value

    errors = [flux(n, 1) - 2 for n in (8, 16, 32)]
    assert abs(errors[-1]) < 1e-3
    assert abs(errors[-1]) < 1e-9 or rates(errors) > 1.7
    assert flux(4, 2) == pytest.approx(2, abs=1e-10)
    assert flux(1, 2) == pytest.approx(2, abs=1e-10)


@pytest.mark.ranks
def test_two_electrodes_cancel():
    body = mesh.create_rectangle(COMM, [[0, 0], [400, 50]], [80, 10])
    top, below = plane(1, 50), lambda x: np.isclose(x[1], 0) & (abs(x[0] - 200) < 100.1)
    problem = dxe.Poisson(body, dirichlet={top: 5, below: 0})
    uh = problem.solve(1)
    fluxes = [dxe.BoundaryFlux(problem, where)(uh).value for where in (top, below)]
    assert fluxes[0] == pytest.approx(-fluxes[1], rel=1e-12)
    assert fluxes[0] == pytest.approx(2 * problem.energy(uh) / 5, rel=1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("degree", [1, 3])
def test_fluxes_balance_the_load(degree, cell):
    body = dxe.specimens.cook_membrane(size=5, cell_type=cell)
    data = Waves(2, speed=0.05)
    problem = dxe.Poisson(
        body,
        source=0.01,
        conductivity=2,
        dirichlet={("left", "top", "bottom"): data},
        neumann={"right": data},
    )
    uh = problem.solve(degree)
    fluxes = [
        dxe.BoundaryFlux(problem, side)(uh).value for side in ("left", "right", "top", "bottom")
    ]
    assert sum(fluxes) == pytest.approx(-14.4, rel=1e-11)
    assert dxe.BoundaryFlux(problem, "outer")(uh).value == pytest.approx(-14.4, rel=1e-11)


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_flux_in_three_dimensions(cell):
    def u(x):
        return np.exp(x[0]) * np.sin(0.6 * x[1] + 0.8 * x[2])

    exact, errors = np.e * (np.sin(0.6) + np.sin(0.8) - np.sin(1.4)) / 0.48, []
    for n in 4, 8:
        problem = dxe.Poisson(mesh.create_unit_cube(COMM, n, n, n, cell), dirichlet={everywhere: u})
        errors.append(dxe.BoundaryFlux(problem, WALLS[1])(problem.solve(2)).value - exact)
    assert abs(errors[-1]) < 1e-3
    assert rates(errors) > 2.7


def test_infinite_flux_is_refused():
    problem = dxe.Poisson(square(8), dirichlet={WALLS[0]: 1, WALLS[2]: 0})
    uh = problem.solve(1)
    with refused(r"jumps at \(0, 0\)"):
        dxe.BoundaryFlux(problem, WALLS[0])(uh)
    assert abs(dxe.BoundaryFlux(problem, (WALLS[0], WALLS[2]))(uh).value) < 1e-12


@pytest.mark.ranks
@pytest.mark.parametrize("cell", [mesh.CellType.hexahedron, mesh.CellType.tetrahedron])
def test_clamped_bar(cell):
    body = mesh.create_box(COMM, [[0, 0, 0], [1, 0.2, 0.2]], [5, 2, 1], cell)
    load = np.array([3.0, -2.0, 1.0])
    problem = dxe.Elasticity(
        body, dxe.Isotropic(1e3, 0.3), dirichlet={WALLS[0]: (0, 0, 0)}, traction={WALLS[1]: load}
    )
    found = dxe.Reaction(problem, WALLS[0])(problem.solve(1))
    close(found.value, -0.04 * load, 1e-11)
    close(found.moment, -np.cross([1, 0.1, 0.1], 0.04 * load), 1e-11)


def test_triangles_that_touch_the_support_at_a_vertex():
    problem = dxe.Elasticity(
        square(3),
        dxe.Isotropic(1, 0.3),
        model="plane_stress",
        dirichlet={WALLS[0]: (0, 0)},
        pressure={WALLS[3]: 2},
        body_force=(1, 0),
    )
    uh = problem.solve(1)
    found = dxe.Reaction(problem, WALLS[0], about=(0, 1))(uh)
    close([*found.value, found.moment], [-1, 2, 0.5], 1e-12)
    close(dxe.Reaction(problem, WALLS[3])(uh).value, [0, -2], 1e-12)


@pytest.mark.parametrize("neighbours", ["free", "held"])
def test_reaction_with_all_the_loads(neighbours):
    solid, errors = Solid(Waves(2, 2), "plane_strain", Waves(2, seed=4)), []
    traction = solid.traction((1, 0))
    exact = [*along_right(traction), along_right(lambda x: traction(x)[1] - x[1] * traction(x)[0])]
    for n in 4, 8, 16:
        free = {WALLS[2]: (0, -1), WALLS[3]: (0, 1)} if neighbours == "free" else {}
        problem = solid.problem(square(n), [wall for wall in WALLS if wall not in free], free)
        found = dxe.Reaction(problem, WALLS[1])(problem.solve(2))
        errors.append(abs(np.append(found.value, found.moment) - exact).max())
    assert rates(errors) > (3.3 if neighbours == "free" else 2.7)


def test_supports_by_component_and_at_points():
    body = dxe.specimens.three_point_bend(size=0.3)
    left, right = body.points["bottom_left"], body.points["bottom_right"]
    at_right = lambda x: np.hypot(x[0] - right[0], x[1] - right[1]) < 1e-9  # noqa: E731
    problem = dxe.Elasticity(
        body,
        dxe.Isotropic(1, 0.3),
        model="plane_stress",
        dirichlet={"bottom_left": (0, 0), at_right: (None, 0)},
        body_force=(0.5, -1),
    )
    uh, span = problem.solve(2), right[0] - left[0]
    close(dxe.Reaction(problem, at_right)(uh).value, [0, span / 2 + 0.25], 1e-10)
    close(dxe.Reaction(problem, "bottom_left")(uh).value, [-span / 2, span / 2 - 0.25], 1e-10)
    rollers = dxe.Elasticity(
        square(3),
        dxe.Isotropic(1, 0.3),
        model="plane_stress",
        dirichlet={WALLS[0]: (0, None), WALLS[2]: (None, 0)},
        body_force=(1, 2),
    )
    close(dxe.Reaction(rollers, WALLS[2])(rollers.solve(1)).value, [0, -2], 1e-12)
