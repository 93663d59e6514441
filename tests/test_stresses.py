"""Displacements and stresses at points."""

import warnings

from mpi4py import MPI  # noqa: F401

import meshio
import numpy as np
import pytest
from cases import cook, cracked_panel, plane_strain
from dolfinx import mesh
from exact import COMM, Solid, Waves, close, direct, everywhere, plane, rates, refused, square

import dolfinx_extract as dxe
from dolfinx_extract import specimens


def stress_at(solid, points):
    return np.moveaxis(solid.stress(np.array(points, float).T), 2, 0)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("points", "model"),
    [
        ([(0.43, 0.52), (0.5, 0.5)], "plane_strain"),
        ([(0.43, 0.52), (0.5, 0.5)], "plane_stress"),
        ([(1, 0.45), (0.5, 0.999)], "plane_strain"),
        ([(0, 0.45), (0.55, 0)], "plane_stress"),
    ],
    ids=["interior", "plane stress", "loaded", "held"],
)
def test_rate_with_all_the_loads(points, model, degree):
    solid, errors = Solid(Waves(2, 2), model, Waves(2, seed=3)), []
    for n in 8, 16, 32:
        problem = solid.problem(
            square(n), [plane(0, 0), plane(1, 0)], {plane(0, 1): (1, 0), plane(1, 1): (0, 1)}
        )
        uh = problem.solve(degree)
        found = [
            kind(problem, points)(uh).value
            for kind in (dxe.PointValue, dxe.PointGradient, dxe.PointStress)
        ]
        exact = solid.u.at(points, 0), solid.u.at(points, 1), stress_at(solid, points)
        errors.append([abs(a - b).max() for a, b in zip(found, exact, strict=True)])
    assert rates(errors)[1:].min() > 2 * degree - 0.3
    assert errors[-1][0] < 10.0 ** (-3 * degree + 1)


@pytest.mark.serial
@pytest.mark.parametrize(("degree", "sizes"), [(1, (7, 14)), (2, (4, 8))])
def test_rate_in_a_solid(degree, sizes):
    solid, points, errors = Solid(Waves(3, 3), None, Waves(3, seed=3)), [(0.47, 0.52, 0.49)], []
    for n in sizes:
        problem = solid.problem(mesh.create_unit_cube(COMM, n, n, n), [everywhere])
        errors.append(
            abs(
                dxe.PointStress(problem, points)(problem.solve(degree)).value
                - stress_at(solid, points)
            ).max()
        )
    assert rates(errors) > 2 * degree - 0.3


def test_stress_on_the_face_of_a_solid():
    solid, points = Solid(Waves(3, 3), None, Waves(3, seed=3)), [(1, 0.52, 0.49)]
    others = lambda x: np.isclose(x[0] * x[1] * (1 - x[1]) * x[2] * (1 - x[2]), 0)  # noqa: E731
    problem = solid.problem(
        mesh.create_unit_cube(COMM, 6, 6, 6, mesh.CellType.hexahedron),
        [others],
        {plane(0, 1): (1, 0, 0)},
    )
    uh = problem.solve(2)
    close(dxe.PointStress(problem, points)(uh).value, stress_at(solid, points), 3e-4)
    with refused("singular corner.*CrackFront"):
        dxe.PointStress(problem, (1, 0, 0.5))


def test_cracked_panel():
    """Szabó's (1984) point, and two that need the mirror image and the free face."""
    problem = cracked_panel(size=0.25, layers=7)
    uh = problem.solve(5)
    found = dxe.PointStress(problem, [(0.25, 0.25), (0.5, 0), (-0.5, 0)])(uh)
    assert found.value[0, 1, 1] == pytest.approx(0.83902191, rel=1e-6)
    close(found.value[1:], [np.eye(2) / np.sqrt(np.pi), np.zeros((2, 2))], 1e-5)
    assert problem.energy(uh) == pytest.approx(0.2370646876, rel=1e-6)
    with refused("singular corner.*CornerCoefficients"):
        dxe.PointStress(problem, (0, 0))


def test_cooks_membrane():
    problem = cook(size=6, layers=4)
    uh = problem.solve(5)
    assert dxe.PointValue(problem, (48, 52))(uh).value[1] == pytest.approx(23.96774, rel=1e-5)
    found = dxe.PointStress(problem, [(24, 22), (24, 52)])(uh)
    np.testing.assert_allclose(np.diag(found.principal), [0.236870, -0.203521], rtol=1e-5)
    close(found.von_mises, [0.236870, 0.203521], 1e-5)
    with refused("singular corner"):
        dxe.PointStress(problem, (0, 44))


@pytest.mark.parametrize(("degree", "order", "tolerance"), [(2, 2, 1e-3), (4, 4, 1e-5)])
def test_hole_in_a_strip(degree, order, tolerance):
    problem = plane_strain(
        specimens.strip_with_hole(size=0.15, order=order),
        traction={"top": (0, 1), "bottom": (0, -1)},
    )
    uh = problem.solve(degree)
    kt = dxe.PointStress(problem, (0.5, 0))(uh).value[1, 1]
    assert kt == pytest.approx(4.3476, rel=tolerance)
    gradient = direct(uh, [(0.5 + 1e-9, 0)])[0]
    read = (0.7 * gradient[1, 1] + 0.3 * gradient[0, 0]) / 0.52
    assert abs(kt - 4.3476) < abs(read - 4.3476) / 5


@pytest.mark.parametrize(
    ("order", "size", "tolerance"), [(1, 0.05, 2e-2), (2, 0.1, 3e-4), (3, 0.1, 2e-5)]
)
def test_quarter_model_at_the_holes_edge(order, size, tolerance):
    """The point of interest is where the symmetry line meets the hole."""
    body = specimens.strip_with_hole(size=size, order=order, part="quarter")
    problem = plane_strain(
        body, dirichlet={"symmetry_x": (0, None), "symmetry_y": (None, 0)}, traction={"top": (0, 1)}
    )
    assert dxe.PointStress(problem, (0.5, 0))(problem.solve(3)).value[1, 1] == pytest.approx(
        4.3476, rel=tolerance
    )


def cantilever():
    """Timoshenko's beam, held at three points so that its root may warp."""
    body = mesh.create_rectangle(COMM, [[0, -6], [48, 6]], [16, 4])

    def at(y):
        return lambda x: np.hypot(x[0], x[1] - y) < 1e-9

    def shear(x):
        return 5 * (1 - x[1] ** 2 / 36)

    problem = dxe.Elasticity(
        body,
        dxe.Isotropic(30000, 0.25),
        model="plane_stress",
        dirichlet={at(0): (0, 0), (at(6), at(-6)): (0, None)},
        traction={
            plane(0, 48): lambda x: (0, shear(x)),
            plane(0, 0): lambda x: (40 / 3 * x[1], -shear(x)),
        },
    )
    uh = problem.solve(4)
    deflection = dxe.PointValue(problem, (48, 0))(uh).value[1]
    return deflection, dxe.PointStress(problem, (12, -6))(uh).value[0, 0]


def test_cantilever():
    np.testing.assert_allclose(cantilever(), [0.355333, 60], rtol=1e-5)


def test_von_mises_counts_the_stress_out_of_the_plane():
    """A block held on all sides in the plane, and heated."""
    for model, stress, mises in ("plane_strain", -1 / 0.4, 0), ("plane_stress", -1 / 0.7, 1 / 0.7):
        problem = dxe.Elasticity(
            square(8),
            dxe.Isotropic(1, 0.3, 0.5),
            model=model,
            temperature=2,
            dirichlet={everywhere: (0, 0)},
        )
        found = dxe.PointStress(problem, (0.4, 0.5))(problem.solve(1))
        close([*found.principal, found.von_mises], [stress, stress, mises], 1e-9)
    problem = plane_strain(square(8), pressure={(plane(0, 0), plane(0, 1)): 1})
    assert dxe.PointStress(problem, (0.4, 0.5))(problem.solve(1)).von_mises == pytest.approx(
        np.sqrt(0.79)
    )


def test_graded_material():
    """With ν = 0 and E = exp(x), a bar under unit tension has u = 1 − exp(−x)."""
    problem = plane_strain(
        square(16),
        dxe.Isotropic(lambda x: np.exp(x[0]), 0),
        dirichlet={plane(0, 0): (0, 0)},
        traction={plane(0, 1): (1, 0)},
    )
    uh, points = problem.solve(2), np.array([(0.43, 0.5), (0.6, 1)])
    close(dxe.PointStress(problem, points)(uh).value, [[[1, 0], [0, 0]]] * 2, 1e-6)
    close(dxe.PointValue(problem, points)(uh).value[:, 0], 1 - np.exp(-points[:, 0]), 1e-6)


@pytest.mark.serial
def test_stress_on_a_hole_is_steady_in_the_degree():
    """The polynomials must stay well conditioned on a ball that a concave wall cuts."""
    body = specimens.strip_with_hole(size=0.2, order=4)
    problem = plane_strain(body, traction={"top": (0, 1), "bottom": (0, -1)})
    stress = dxe.PointStress(problem, 0.5 * np.array([np.cos(0.3), np.sin(0.3)]))
    found = [stress(problem.solve(degree)).von_mises for degree in (5, 6, 7)]
    close(found, [found[-1]] * 3, 1e-6)


@pytest.mark.ranks
def test_many_points_share_fits_and_stay_accurate(shared_path):
    solid, right = Solid(Waves(2, 2), "plane_stress", Waves(2, seed=3)), plane(0, 1)
    others = lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0)  # noqa: E731
    problem = solid.problem(square(40), [others], {right: (1, 0)})
    uh, points = problem.solve(2), np.random.default_rng(0).uniform(0.2, 0.8, (100, 2))
    points[50:, 0] = 1
    close(dxe.PointStress(problem, points)(uh).value, stress_at(solid, points), 2e-5)

    with pytest.warns(dxe.AccuracyWarning) as said:
        found = dxe.PointStress(problem, on=right)(uh)
    assert "2 of the 41 vertices" in str(said[0].message)
    assert np.allclose(found.points, [(1, y) for y in np.linspace(0, 1, 41)[1:-1]], atol=0.02)
    close(found.value[8:-8], stress_at(solid, found.points[8:-8]), 2e-5)
    found.to_vtu(shared_path / "edge.vtu")
    read = meshio.read(shared_path / "edge.vtu")
    assert len(read.cells_dict["line"]) == 38
    assert np.array_equal(read.point_data["stress"][:, [0, 1, 3, 4]], found.value.reshape(-1, 4))
    assert np.array_equal(read.point_data["von_mises"], found.von_mises)


@pytest.mark.serial
def test_many_points_in_a_solid():
    solid = Solid(Waves(3, 3), None, Waves(3, seed=3))
    problem = solid.problem(mesh.create_unit_cube(COMM, 7, 7, 7), [everywhere])
    uh, points = problem.solve(2), np.random.default_rng(0).uniform(0.48, 0.52, (24, 3))
    many, few = (dxe.PointStress(problem, own)(uh).value[:2] for own in (points, points[:2]))
    assert abs(many - few).max() < 0.1 * abs(few - stress_at(solid, points[:2])).max()


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "n"), [(2, 24), (3, 8)])
def test_many_fits_at_a_turned_wall_are_exact_for_a_quadratic(dim, n):
    body = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)
    rng = np.random.default_rng(0)
    turn, curvature = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=[dim] * 3)
    body.geometry.x[:, :dim] = body.geometry.x[:, :dim] @ turn.T
    curvature += np.swapaxes(curvature, 1, 2)
    trace = 1.5 * np.multiply.outer(np.eye(dim), np.trace(curvature))
    slopes = trace + curvature + np.swapaxes(curvature, 0, 1)  # ∂σ_ij/∂x_k
    problem = dxe.Elasticity(
        body,
        dxe.Isotropic.from_lame(1.5, 1),
        model="plane_strain" if dim == 2 else None,
        body_force=-np.trace(slopes, axis1=1, axis2=2),
        dirichlet={everywhere: lambda x: np.einsum("ijk,jp,kp->ip", curvature, *[x[:dim]] * 2) / 2},
    )
    points = rng.uniform(0.4, 0.6, (100, dim))
    points[:, 0] = rng.uniform(-0.03, 0.03, 100).clip(0)
    found = dxe.PointStress(problem, points @ turn.T)(problem.solve(2))
    close(found.value, np.moveaxis(slopes @ turn @ points.T, 2, 0), 1e-9)


def test_the_two_faces_of_a_crack_keep_their_own_values():
    plate = specimens.single_edge_crack(length=0.7, size=0.5)
    problem = plane_strain(plate, traction={"top": (0, 1), "bottom": (0, -1)})
    with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):  # of coarse cells
        found = dxe.PointValue(problem, on="crack")(problem.solve(2))
    lower, upper = found.value[:2, 1]
    assert np.array_equal(*found.points[:2]) and upper - lower > 1
    with refused("or else facets"):
        dxe.PointValue(problem, (0.1, 0.1), on="crack")


@pytest.mark.ranks
@pytest.mark.parametrize("bonded", [False, True])
@pytest.mark.parametrize(("dim", "n"), [(2, 24), (3, 8)])
def test_a_large_motion_without_stress_changes_no_stress(dim, n, bonded):
    """A bar in tension on a sliding wall, which moves and turns along that, and expands freely."""
    body = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)
    body.geometry.x[:] = body.geometry.x ** [1, 1.2, 1.3]
    rng, shift = np.random.default_rng(0), np.array([10, 0, -20])[:dim, None]
    slopes = np.array([[0, 0, 1], [0, 0, 0], [-1, 0, 0]])[:dim, :dim] + np.eye(dim) * (not bonded)
    points = rng.uniform(0.64, 0.68, (24, dim))
    points[:12, 1] = rng.uniform(-0.1, 0.1, 12).clip(0)

    def stress(size):
        moved = {plane(0, 0): lambda x: size * (shift + slopes @ x[:dim])}
        problem = dxe.Elasticity(
            body,
            dxe.Isotropic((lambda x: 1.0 + (x[0] > 0.5)) if bonded else 1, 0, 1),
            model="plane_stress" if dim == 2 else None,
            temperature=size * slopes[0, 0],
            dirichlet=moved | {plane(1, 0): "sliding"},
            traction={plane(0, 1): np.eye(dim)[0]},
        )
        return dxe.PointStress(problem, points)(problem.solve(1)).value

    with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):  # of coarse cells
        still, moved = stress(0), stress(1e3)
    close(moved, still, 1e-7)
    close(still, np.broadcast_to(np.diag(np.eye(dim)[0]), still.shape), 1e-3 if bonded else 1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [(16, 32), (8, 20, 8)])
def test_beneath_a_hot_skin_on_flat_cells(cells):
    """The temperature varies across the cells, which are far wider than the skin is thick."""
    dim = len(cells)
    make, shape = (
        (mesh.create_unit_square, "quadrilateral"),
        (mesh.create_unit_cube, "hexahedron"),
    )[dim - 2]
    body = make(COMM, *cells, getattr(mesh.CellType, shape))
    body.geometry.x[:, 1] = (100 ** body.geometry.x[:, 1] - 1) / 99
    rollers = {plane(i, end): "sliding" for i in range(dim) for end in (0, 1) if end or i != 1}
    problem = dxe.Elasticity(
        body,
        dxe.Isotropic(1, 0.3, 1),
        model="plane_strain" if dim == 2 else None,
        temperature=lambda x: 7 * np.exp(-100 * x[1]),
        dirichlet=rollers,
        pressure={plane(1, 0): -1},
    )
    found = dxe.PointStress(problem, (0.48, 0.12, 0.53)[:dim])(problem.solve(2))
    assert found.value[1, 1] == pytest.approx(1, rel={2: 1e-4, 3: 5e-3}[dim])
