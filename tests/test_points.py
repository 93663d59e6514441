"""Values and derivatives of Poisson solutions at points."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from cases import neumann_slit, slit_square
from dolfinx import fem, mesh
from exact import (
    COMM,
    QUADRILATERAL,
    TRIANGLE,
    Heat,
    Placement,
    Waves,
    close,
    direct,
    everywhere,
    plane,
    rates,
    refused,
    square,
    torsion,
    torsion_gradient,
    warns,
)

import dolfinx_extract as dxe

EXTRACTORS = dxe.PointValue, dxe.PointGradient, dxe.PointHessian
INTERIOR = [(0.43, 0.52), (0.5, 0.5), (0.62, 0.375)]


def mixed(heat, n, cell=TRIANGLE):
    """Dirichlet data on the left and below; Neumann data on the right and on top."""
    return heat.problem(
        square(n, cell), [plane(0, 0), plane(1, 0)], {plane(0, 1): (1, 0), plane(1, 1): (0, 1)}
    )


def errors(make, u, points, degree, order, sizes):
    """The largest error over the points, on each mesh."""
    found = []
    for n in sizes:
        problem = make(n)
        value = EXTRACTORS[order](problem, points)(problem.solve(degree)).value
        found.append(abs(value - u.at(points, order)).max())
    return found


@pytest.mark.parametrize("cell", [TRIANGLE, QUADRILATERAL])
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_interior_rate_is_doubled(degree, order, cell):
    heat = Heat(Waves(2, speed=2))
    rate = rates(
        errors(lambda n: mixed(heat, n, cell), heat.u, INTERIOR, degree, order, (8, 16, 32))
    )
    assert 2 * degree - 0.3 < rate < 2 * degree + 1.2


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "points",
    [[(0, 0.43), (0.55, 0)], [(1, 0.43), (0.55, 1)], [(1e-3, 0.43)], [(0.55, 1 - 1e-3)]],
    ids=["Dirichlet", "Neumann", "near Dirichlet", "near Neumann"],
)
def test_rate_at_walls_with_data(points, degree):
    heat = Heat(Waves(2))
    assert (
        rates(errors(lambda n: mixed(heat, n), heat.u, points, degree, 1, (8, 16, 32)))
        > 2 * degree - 0.3
    )


class Walled(Waves):
    """A field that is odd in x and even in y, so that images apply on both axes."""

    def derivative(self, x, order):
        total = 0
        for flip in np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]]):
            part = super().derivative(x[:2] * flip[:, None], order)
            for axis in range(order):
                part = part * flip.reshape(2, *[1] * (order - axis))
            total = total + flip[0] * part
        return total


@pytest.mark.parametrize(("degree", "order"), [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2)])
def test_rate_with_images(degree, order):
    heat = Heat(Walled(2, speed=1.5))
    points = [(0, 0.43), (0.55, 0), (1e-3, 0.5), (0.45, 1e-3), (0.05, 0.47)]
    points += [(0.02, 0.03), (0, 0)] if order < 2 else []

    def make(n):
        return dxe.Poisson(
            square(n),
            source=heat.source,
            conductivity=heat.conductivity,
            dirichlet={plane(0, 0): 0, plane(0, 1): heat.u},
            neumann={plane(1, 1): heat.flux((0, 1))},
        )

    assert rates(errors(make, heat.u, points, degree, order, (8, 16, 32))) > 2 * degree - 0.3


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(
    "heat",
    [Heat(Waves(2), k=Waves(2, seed=5, offset=3, size=0.6)), Heat(Waves(2), c=7.0)],
    ids=["k", "c"],
)
def test_rate_with_variable_conductivity_and_reaction(heat, order, degree):
    points = [(0.43, 0.52), (1, 0.45)]
    assert (
        rates(errors(lambda n: mixed(heat, n), heat.u, points, degree, order, (8, 16, 32)))
        > 2 * degree - 0.3
    )


@pytest.mark.parametrize("points", [INTERIOR, [(1, 0.45), (0.5, 0)]], ids=["interior", "walls"])
def test_hessian_rate(points):
    heat = Heat(Waves(2, speed=1.5))
    assert rates(errors(lambda n: mixed(heat, n), heat.u, points, 2, 2, (8, 16, 32))) > 3.7


@pytest.mark.parametrize("cell", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
@pytest.mark.parametrize(("degree", "sizes"), [(1, (8, 16)), (2, (5, 10))])
def test_rate_in_three_dimensions(cell, degree, sizes):
    heat, points = Heat(Waves(3)), [(0.47, 0.52, 0.49)]

    def make(n):
        return heat.problem(mesh.create_unit_cube(COMM, n, n, n, cell), [everywhere])

    assert rates(errors(make, heat.u, points, degree, 1, sizes)) > 2 * degree - 0.3


def test_wall_in_three_dimensions():
    heat, points = Heat(Waves(3)), [(1, 0.52, 0.49)]
    others = lambda x: np.isclose(x[0] * x[1] * (1 - x[1]) * x[2] * (1 - x[2]), 0)  # noqa: E731

    def make(n):
        body = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron)
        return heat.problem(body, [others], {plane(0, 1): (1, 0, 0)})

    assert rates(errors(make, heat.u, points, 2, 1, (5, 10))) > 3.5


@pytest.mark.parametrize(("degree", "order"), [(1, 1), (2, 2), (3, 3)])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_curved_wall_beats_direct_evaluation(kind, degree, order):
    """The points are on the true circle, and so just off the meshed one."""
    heat, angles = Heat(Waves(2)), np.radians([33, 45, 58])
    points = np.vstack([r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in (1, 2)])
    found = []
    for size in 0.2, 0.1, 0.05:
        body = dxe.specimens.thick_cylinder(angle=90, size=size, order=order)
        arcs = {
            "outer": lambda x: x[:2] / np.hypot(*x[:2]),
            "inner": lambda x: -x[:2] / np.hypot(*x[:2]),
        }
        problem = (
            heat.problem(body, ["start", "end", *arcs])
            if kind == "dirichlet"
            else heat.problem(body, ["start", "end"], arcs)
        )
        uh = problem.solve(degree)
        found.append(abs(dxe.PointGradient(problem, points)(uh).value - heat.u.at(points, 1)).max())
    inside = points * np.repeat([1.001, 0.999], 3)[:, None]
    assert found[-1] < abs(direct(uh, inside) - heat.u.at(inside, 1)).max() / 5
    assert rates(found) > min(2 * degree, order + 1) - 0.4


def test_derivative_beside_a_slit():
    problem = neumann_slit(size=0.2, layers=6)
    assert dxe.PointGradient(problem, (0.5, 0.05))(problem.solve(5)).value[0] == pytest.approx(
        1.76645618, abs=1e-6
    )


@pytest.mark.serial
def test_random_points_beat_direct_evaluation():
    points = np.random.default_rng(1).uniform(-1, 1, (500, 2))
    problem, exact = torsion(32), torsion_gradient(points)
    uh = problem.solve(2)
    ours = np.linalg.norm(dxe.PointGradient(problem, points)(uh).value - exact, axis=1)
    plain = np.linalg.norm(direct(uh, points) - exact, axis=1)
    assert ours.max() <= plain.max()
    assert np.median(ours) < np.median(plain) / 100


@pytest.mark.parametrize(
    "placement",
    [
        Placement(37, 1000, (3e3, -1e4)),
        Placement(200, 1e-6),
        Placement(90, 1e6, mirror=True),
        Placement(0, 1, (1e3, 1e3)),
    ],
)
def test_moving_the_body_changes_nothing(placement):
    heat, points = Heat(Waves(2)), [(0.43, 0.52), (1, 0.45), (0.5, 0.02), (0.03, 0.6)]

    def gradient(to):
        def on(axis, value):
            return lambda x: abs(to.back(x)[axis] - value) < 1e-6

        problem = dxe.Poisson(
            to.move(square(12)),
            source=lambda x: heat.source(to.back(x)) / to.scale**2,
            dirichlet={on(0, 0): 0, on(1, 0): lambda x: to.back(x)[0] ** 2},
            neumann={on(0, 1): lambda x: heat.u(to.back(x)) / to.scale},
        )
        return dxe.PointGradient(problem, to(points))(problem.solve(2)).value @ to.turn * to.scale

    close(gradient(placement), gradient(Placement()), 1e-10)


def test_points_on_vertices_facets_and_tiny_cells_are_found_once():
    body = dxe.grade(square(8), (0.5, 0.5), layers=10)
    problem = dxe.Poisson(
        body, source=-4, dirichlet={everywhere: lambda x: 1 + x[0] ** 2 + x[1] ** 2}
    )
    points = np.array(
        [(0.5, 0.5), (0.5 + 3e-9, 0.5), (0.25, 0.5), (0.3125, 0.375), (0.4375, 0.4375)]
    )
    uh = problem.solve(2)
    close(dxe.PointValue(problem, points)(uh).value, 1 + (points**2).sum(axis=1), 1e-10)
    close(dxe.PointGradient(problem, points)(uh).value, 2 * points, 1e-8)


def test_shapes():
    problem = torsion(8)
    uh = problem.solve(2)
    assert isinstance(dxe.PointValue(problem, (0, 0))(uh).value, float)
    assert dxe.PointValue(problem, [(0, 0)])(uh).value.shape == (1,)
    assert dxe.PointHessian(problem, [(0, 0), (0.1, 0), (0, 0.2)])(uh).value.shape == (3, 2, 2)
    assert dxe.PointGradient(problem, (0.1, 0.2, 0))(uh).value.shape == (2,)
    for at in (1, 2, 3), [[[0, 0]]], (np.nan, 0), "centre", []:
        with refused("`at`"):
            dxe.PointValue(problem, at)


def test_point_outside_is_refused_with_its_distance():
    body = Placement(45).move(square(2))
    problem = dxe.Poisson(body, dirichlet={everywhere: 0})
    with refused(r"outside the body, at a distance of 0\.01\b"):
        dxe.PointValue(problem, Placement(45)((0.3, -0.01)))
    with refused("distance of 4"):
        dxe.PointValue(problem, Placement(45)([(0.5, 0.5), (0.5, 5)]))


def test_point_on_a_crack_face_needs_a_side():
    problem = neumann_slit(size=0.2, layers=5)
    uh = problem.solve(4)
    with refused("crack face.*side="):
        dxe.PointGradient(problem, (0.5, 0))
    with refused("picks neither side"):
        dxe.PointValue(problem, (0.5, 0), side=(1, 0))
    slope = 0.5 / np.sqrt(0.5) + 1.5 * np.sqrt(0.5)
    sides = dxe.PointGradient(problem, [(0.5, 0), (0.5, 0)], side=[(0, 1), (0.3, -1)])(uh).value
    close(sides, [(slope, 0), (-slope, 0)], 1e-5)


def test_loaded_crack_face_keeps_to_its_side():
    heat = Heat(Waves(2))
    body = dxe.specimens.slit_square(size=0.1)
    problem = heat.problem(body, ["outer"], {"crack_upper": (0, -1), "crack_lower": (0, 1)})
    at = [(0.5, 0), (0.5, 0.01)]
    close(
        dxe.PointGradient(problem, at, side=(0, 1))(problem.solve(3)).value, heat.u.at(at, 1), 1e-6
    )


def test_gradient_at_a_singular_corner_is_refused():
    problem = slit_square()
    for extractor in dxe.PointGradient, dxe.PointHessian:
        with refused("singular corner.*CornerCoefficients"):
            extractor(problem, (0, 0))


def two_materials(n, how):
    """k = 1 for x < ½ and 5 beyond; u = (x − ½)/k cos y has a continuous flux."""
    body = square(n)
    cells = np.arange(
        body.topology.index_map(2).size_local + body.topology.index_map(2).num_ghosts,
        dtype=np.int32,
    )
    right = mesh.compute_midpoints(body, 2, cells)[:, 0] > 0.5
    function = fem.Function(fem.functionspace(body, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[:, 0]] = np.where(right, 5, 1)
    conditional = ufl.conditional(ufl.SpatialCoordinate(body)[0] > 0.5, 5.0, 1.0)
    return dxe.Poisson(
        body,
        cell_tags=mesh.meshtags(body, 2, cells, right.astype(np.int32) + 1),
        conductivity={"tags": {1: 1, 2: 5}, "function": function, "ufl": conditional}[how],
        source=lambda x: (x[0] - 0.5) * np.cos(x[1]),
        dirichlet={everywhere: lambda x: (x[0] - 0.5) * np.cos(x[1]) / np.where(x[0] > 0.5, 5, 1)},
    )


@pytest.mark.parametrize("how", ["tags", "function", "ufl"])
def test_supports_keep_clear_of_an_interface(how):
    problem = two_materials(32, how)
    uh = problem.solve(2)

    def exact(x, y, k):
        return np.array([np.cos(y), -(x - 0.5) * np.sin(y)]) / k

    found = dxe.PointGradient(problem, [(0.35, 0.4), (0.6, 0.4)])(uh).value
    close(found, [exact(0.35, 0.4, 1), exact(0.6, 0.4, 5)], 1e-7)
    with refused("interface.*side="):
        dxe.PointGradient(problem, (0.5, 0.4))
    sides = dxe.PointGradient(problem, [(0.5, 0.4)] * 2, side=[(-1, 0), (1, 0)])(uh).value
    close(sides, [exact(0.5, 0.4, 1), exact(0.5, 0.4, 5)], 1e-6)
    across = dxe.PointGradient(problem, (0.35, 0.5), radius=0.3)  # the contrast is mild
    close(across(uh).value, exact(0.35, 0.5, 1), 1e-6)
    halves = {lambda x: x[0] < 0.51: 1, lambda x: x[0] > 0.49: 50}
    with refused("largest that fits is 0.15"):
        dxe.PointGradient(dxe.Poisson(problem.mesh, conductivity=halves), (0.35, 0.5), radius=0.3)


def test_jump_in_the_source_is_accounted_for():
    def u(x):
        return np.sin(x[0]) * np.exp(x[1]) - np.maximum(x[0] - 0.5, 0) ** 2 / 2

    problem = dxe.Poisson(
        square(16), source=lambda x: 1.0 * (x[0] > 0.5), dirichlet={everywhere: u}
    )
    uh = problem.solve(3)
    x, y = points = np.array([(0.5, 0.4), (0.501, 0.43), (0.47, 0.5), (0.7, 0)]).T
    exact = np.array([np.cos(x) * np.exp(y) - np.maximum(x - 0.5, 0), np.sin(x) * np.exp(y)])
    close(dxe.PointGradient(problem, points.T)(uh).value, exact.T, 1e-7)
    bend = dxe.PointHessian(problem, points.T[1:3])(uh).value[:, 0, 0]
    close(bend, (-np.sin(x) * np.exp(y) - (x > 0.5))[1:3], 1e-6)
    with refused("side="):
        dxe.PointHessian(problem, (0.5, 0.4))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_no_room_gives_the_direct_value_with_a_warning(order):
    heat, at = Heat(Waves(2)), [(0.99, 0.98)]
    problem = mixed(heat, 8)
    with warns("no room"):
        found = EXTRACTORS[order](problem, at)(problem.solve(4)).value
    close(found, heat.u.at(at, order), 10.0 ** (2 * order - 6))


def test_radius_is_respected():
    heat, at = Heat(Waves(2)), [(0.43, 0.52)]
    problem = mixed(heat, 24)
    uh = problem.solve(3)
    for radius in 0.1, 0.25, 0.43:
        close(dxe.PointGradient(problem, at, radius=radius)(uh).value, heat.u.at(at, 1), 1e-7)
    with refused("largest that fits"):
        dxe.PointGradient(problem, at, radius=0.9)
    with refused("positive"):
        dxe.PointGradient(problem, at, radius=-1)


@pytest.mark.parametrize("width", [0.04, 0.1])
def test_narrow_source_near_a_loaded_wall(width):
    """Polynomials can't follow it over the whole room, so the support must shrink."""

    def u(x):
        return x[0] + np.exp(-((x[0] - 0.1) ** 2 + (x[1] - 0.55) ** 2) / width**2)

    def source(x):
        return (u(x) - x[0]) * 4 * (1 + np.log(u(x) - x[0] + 1e-300)) / width**2

    problem = dxe.Poisson(square(32), source=source, dirichlet={everywhere: u})
    x = np.array([0.02, 0.52])
    exact = [1, 0] - 2 * (x - [0.1, 0.55]) / width**2 * (u(x) - x[0])
    close(dxe.PointGradient(problem, x)(problem.solve(4)).value, exact, 1e-4)


def test_data_that_jumps_between_tetrahedra():
    """No sample of the data may lie on a cell's face, where it would take the other side's."""
    body = mesh.create_unit_cube(COMM, 2, 2, 2)
    problem = dxe.Poisson(body, source=lambda x: 1.0 * (x[0] > 0.5), dirichlet={plane(0, 0): 0})
    flux = dxe.BoundaryFlux(problem, plane(0, 0))(problem.solve(1))
    assert flux.value == pytest.approx(-0.5, rel=1e-12)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_an_offset_leaks_into_no_point(order):
    body = mesh.create_unit_cube(COMM, 8, 8, 8)
    body.geometry.x[:, 1:] **= 1.3
    problem = dxe.Poisson(body, dirichlet={plane(0, 0): 1e4, plane(0, 1): 1e4 + 1})
    at = np.array([[0.52, 0.47, 0.44], [0.48, 0.02, 0.5], [0.5, 0.03, 0]])
    found = EXTRACTORS[order](problem, at)(problem.solve(1)).value
    assert abs(found - [1e4 + at[:, 0], np.eye(3)[0], 0][order]).max() < 1e-7


@pytest.mark.ranks
def test_the_bar_counts_a_fit_that_its_cells_hold_back():
    """Along a held wall all degrees give the same value, if their fits have the same degree."""
    body = mesh.create_unit_cube(COMM, 5, 5, 5, mesh.CellType.hexahedron)
    k, a, at = np.diag([3, 1, 0.5]), np.array([1, 3, 2]), np.array([0, 0.67, 0.32])
    problem = dxe.Poisson(
        body,
        conductivity=k,
        source=lambda x: a @ k @ a * np.sin(a @ x),
        dirichlet={everywhere: lambda x: np.sin(a @ x)},
    )
    found = dxe.converge(dxe.PointGradient(problem, at), rtol=1e-3, verbose=False)
    assert (abs(found.value - a * np.cos(a @ at)) < found.error).all()


@pytest.mark.filterwarnings("ignore:The mesh leaves no room")
@pytest.mark.parametrize(("dim", "ratio"), [(2, 150), (2, 1000), (3, 4), (3, 100)])
def test_a_strong_anisotropy_spoils_no_quadratic(dim, ratio):
    body = square(10) if dim == 2 else mesh.create_unit_cube(COMM, 6, 6, 6)
    k, at = np.diag([1, ratio, 1][:dim]), np.array([0.43, 0.52, 0.47][:dim])
    held = {everywhere: lambda x: x[1] ** 2 + x[0] * x[1]}
    problem = dxe.Poisson(body, conductivity=k, source=-2 * ratio, dirichlet=held)
    found = dxe.PointGradient(problem, at)(problem.solve(2))
    close(found.value, [at[1], 2 * at[1] + at[0], 0][:dim], 1e-6)
    if ratio > 30 ** (4 - dim):
        with refused("too anisotropic"):
            dxe.PointGradient(problem, at, cutoff=lambda x: 1 + 0 * x[0])(problem.solve(1))


@pytest.mark.parametrize("soft", [1e-2, 1e-5])
def test_the_errors_of_a_soft_neighbour_stay_out(soft):
    """Under the same flux its u is far larger."""

    def u(x):
        t = 2 * x[0] - 1
        return (np.cosh(t) + np.sinh(t) / np.where(t < 0, 1, soft)) * np.sin(2 * x[1] + 0.3)

    k = {lambda x: x[0] < 0.501: 1, lambda x: x[0] > 0.499: soft}
    problem = dxe.Poisson(square(10), conductivity=k, dirichlet={everywhere: u})
    at = np.array([[0.5, 0.43], [0.46, 0.43]])
    found = dxe.PointGradient(problem, at, side=(-1, 0))(problem.solve(2))
    close(found.value, np.outer(2 * np.exp(2 * at[:, 0] - 1), [np.sin(1.16), np.cos(1.16)]), 5e-5)
