"""Anisotropic, bonded and graded materials in the plane."""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from cases import plane_strain
from dolfinx import fem, mesh
from exact import (
    COMM,
    Placement,
    Williams,
    assembled,
    close,
    everywhere,
    plane,
    rates,
    refused,
    square,
)
from hard import trials
from hard.composites import Lekhnitskii, Ply, Sectored, interface_crack
from hard.fields import Conductor, Frame, Harmonic, Joined, Solid, Sum, pair
from hard.problems import of_x

import dolfinx_extract as dxe
from dolfinx_extract import specimens

TOP, BOTTOM, RIM = plane(1, 2), plane(1, -2), lambda x: abs(x[:2]).max(axis=0) > 1.99
TENSION = {TOP: (0, 1), BOTTOM: (0, -1)}
PLY = {"E": (10, 1), "G": 0.5, "nu": 0.3}
STIFF, SOFT = dxe.Isotropic(10, 0.3), dxe.Isotropic(1, 0.3)


def converged(extractor, rtol=1e-6):
    return dxe.converge(extractor, rtol=rtol, verbose=False)


def bonded(upper=STIFF, lower=SOFT, height=lambda x: x[1]):
    return {(lambda x: height(x) > -1e-9): upper, (lambda x: height(x) < 1e-9): lower}


def plate(crack=lambda x: abs(x[0]) < 1.01):
    """(−2, 2)², with a mesh line on each axis and a crack on part of y = 0."""
    body = mesh.create_rectangle(COMM, [[-2, -2], [2, 2]], [8, 4])
    return dxe.open_crack(body, lambda x: plane(1, 0)(x) & crack(x))


def warped(n):
    """(−1, 1)², with cells of uneven sizes."""
    x = (body := square(n, low=-1.0)).geometry.x
    x[:, :2] += 0.1 * np.sin(np.pi * x[:, :2]) * np.cos(x[:, 1::-1] + 0.4)
    return body


def enriched(problem, degree=5):
    return problem.enrich(problem.solve(degree))


@pytest.mark.parametrize(
    ("angle", "T", "G"), [(0, -3.1622776602, 2.7185553394), (30, -1.5741267342, 1.6496088817)]
)
@pytest.mark.serial
def test_a_crack_in_an_infinite_ply(angle, T, G):
    ply = Ply((10, 1, 1), 0.5, (0.3, 0, 0), angle)
    root = Lekhnitskii(ply, lambda z: (z - 1) ** 0.5 * (z + 1) ** 0.5, [0.5, 1], Frame())
    far = Lekhnitskii(ply, lambda z: z, [0.5, 1], Frame()).at(np.ones(1))[1]
    compliance = np.linalg.pinv(ply.tensor.reshape(4, 4))[0].reshape(2, 2)
    strain = -ply.flux(far)[0, 0] * compliance  # leaves no σxx far away

    def u(x):
        return of_x(Sum(ply, [root]).u)(x) + strain @ x[:2]

    material = dxe.Orthotropic(**PLY, angle=angle)
    problem = dxe.Elasticity(plate(), material, model="plane_stress", dirichlet={RIM: u})
    found = converged(dxe.StressIntensity(problem, (1, 0)))
    close([*found.value, found.G], [np.pi**0.5, np.pi**0.5 / 2, G], 1e-6)
    assert abs(found.T - T) < found.T_error < 1e-4
    close(dxe.JIntegral(found.problem, (1, 0))(found.solution).value, G, 1e-6)


@pytest.mark.serial
def test_strips_against_computed_values():
    def factor(material, model, a, half_height, **options):
        strip = specimens.single_edge_crack(1, 2 * half_height, a, size=0.5, **options)
        held = {"dirichlet": {"symmetry_y": "sliding"}, "traction": {"top": (0, 1)}}
        problem = dxe.Elasticity(strip, material, model=model, **held)
        return converged(dxe.StressIntensity(problem, (a, 0))).KI / np.sqrt(np.pi * a)

    assert (
        abs(factor(dxe.Orthotropic(**PLY), "plane_stress", 0.5, 1, part="half") - 2.763695) < 1e-6
    )
    graded = dxe.Isotropic(lambda x: 0.1 ** x[0], 0.3)
    assert abs(factor(graded, "plane_strain", 0.4, 4, part="half") - 2.54544) < 1e-5


@pytest.mark.ranks
def test_a_crack_along_an_interface():
    place, K = Placement(37, 1000, (300, -800)), 1.3 - 0.4j
    frame = Frame(300 - 800j, np.exp(1j * np.radians(37)))
    solids = (Solid(E, 0.3, "plane_strain") for E in (10, 1))
    exact, epsilon, G = interface_crack(*solids, K, frame, (0.2 + 0.1j) / 1000, 0.01)
    body = place.move(dxe.open_crack(square(4, low=-1.0), lambda x: plane(1, 0)(x) & (x[0] < 1e-9)))
    outer = {(lambda x: np.isclose(abs(place.back(x)).max(axis=0), 1)): of_x(exact.u)}
    problem = plane_strain(body, bonded(height=lambda x: place.back(x)[1]), dirichlet=outer)
    found = converged(dxe.StressIntensity(problem, (300, -800), length=50))
    assert abs(epsilon + 0.0758117777) < 1e-10 and abs(found.epsilon - epsilon) < 1e-12
    assert np.all(abs(found.value - pair(K * 50 ** (1j * epsilon))) < found.error)
    J = converged(dxe.JIntegral(problem, (300, -800))).value
    close([found.G, J], [G, G], 1e-6)
    assert abs(found.phase - np.angle(K) - epsilon * np.log(50)) < 1e-6
    for name, cause in ("T", "differs between the sides"), ("kink_angle", "isotropic"):
        with refused(cause):
            getattr(found, name)


def test_nearly_isotropic_and_equal_materials_give_the_isotropic_results():
    body, mu = dxe.grade(plate(), [(1, 0), (-1, 0)], layers=2), 1 / 2.6
    loads = {"traction": {TOP: (0.4, 1)}, "dirichlet": {BOTTOM: 0}, "pressure": {"crack": 0.3}}

    def results(material):
        problem = plane_strain(body, material, temperature=lambda x: np.sin(x[0] + x[1]), **loads)
        uh = problem.solve(3)
        K = dxe.StressIntensity(problem, (1, 0), radius=0.8)(uh)
        terms = dxe.CornerCoefficients(problem, (1, 0), radius=0.8)(uh).value.ravel()
        stress = dxe.PointStress(problem, (0.3, 1.1), radius=0.8)(uh)
        J = dxe.JIntegral(problem, (1, 0), radius=0.8)(uh).value
        return np.r_[K.value, K.T, K.G, J, terms, stress.value.ravel(), stress.out_of_plane]

    same, C = dxe.Isotropic(1, 0.3, 0.2), mu * np.diag([2, 2, 2, 1, 1, 1.0])
    C[:3, :3] += 1.5 * mu
    plain = results(same)
    for material in (
        dxe.Orthotropic((1 + 1e-9, 1, 1), mu, (0.3,) * 3, 0.2, angle=25),
        bonded(dxe.Anisotropic(C, 0.2), same),
    ):
        close(results(material), plain, 1e-8)


def test_an_interface_that_is_hardly_one():
    field = Williams([(0.5, (1.2 - 0.5j) / np.sqrt(2 * np.pi)), (1, 0.3)])
    rim, material = {RIM: field}, bonded(dxe.Isotropic(1 + 1e-9, 0.3))
    problem = plane_strain(plate(lambda x: x[0] < 0.01), material, dirichlet=rim)
    found = dxe.StressIntensity(problem, (0, 0))(enriched(problem, 7))
    close([*found.value, found.G], [1.2, 0.5, 0.91 * 1.69], 1e-8)
    assert abs(found.epsilon) < 1e-9 and "epsilon" in str(found)


@pytest.mark.serial
def test_turning_body_and_material_together_changes_nothing():
    def results(place):
        body = plate()
        upper = dxe.Orthotropic((9, 1, 2), 0.5, (0.3, 0.2, 0.25), (0.1, 1, 0.5), 20 + place.degrees)
        problem = plane_strain(
            place.move(body),
            bonded(upper, dxe.Isotropic(2, 0.2, 0.3), lambda x: place.back(x)[1]),
            dirichlet={lambda x: BOTTOM(place.back(x)): 0},
            traction={lambda x: TOP(place.back(x)): place.turn @ [0.3, 1]},
            temperature=0.7,
        )
        uh, tip = enriched(problem, 3), place((1, 0))
        K = dxe.StressIntensity(problem, tip, length=place.scale)(uh)
        edge = dxe.CornerCoefficients(problem, place((2, 0)), 1)(uh)
        stress = place.turn.T @ dxe.PointStress(problem, place((0.2, 1.1)))(uh).value @ place.turn
        scaled = edge.value * place.scale ** (edge.exponents - 1)
        return np.r_[K.value / place.scale**0.5, K.G / place.scale, scaled, stress.ravel()]

    close(results(Placement(37, 1000, (5e3, -2e3))), results(Placement()), 1e-8)


@pytest.mark.serial
def test_j_equals_g_with_a_thermal_mismatch():
    upper = dxe.Orthotropic(**PLY, alpha=(0.1, 1), angle=60)
    problem = dxe.Elasticity(
        plate(),
        bonded(upper, dxe.Isotropic(3, 0.2, 0.4)),
        model="plane_stress",
        temperature=lambda x: 1 + 0.3 * np.sin(x[0] - x[1]),
        pressure={"crack": lambda x: np.exp(x[0] / 2)},
        body_force=lambda x: 0.1 * np.cos(x[:2]),
        dirichlet={BOTTOM: 0},
    )
    found = converged(dxe.StressIntensity(problem, (1, 0)), 1e-5)
    close(converged(dxe.JIntegral(problem, (1, 0)), 1e-5).value, found.G, 2e-5)


@pytest.mark.serial
def test_kelloggs_checkerboard():
    contrast, lam, at = 161.4476387975881, 0.1, np.array([0.3 + 0.2j])
    solids = [Conductor(k) for k in (contrast, 1) * 2]
    exact = Sectored(solids, np.pi / 2 * np.arange(5), Frame())
    assert abs(exact.exponent - lam) < 1e-10
    problem = dxe.Poisson(
        square(4, low=-1.0),
        conductivity=lambda x: np.where(x[0] * x[1] > 0, contrast, 1),
        dirichlet={everywhere: of_x(exact.u)},
    )
    found = converged(dxe.PointGradient(problem, (0.3, 0.2)))
    assert np.all(abs(found.value - exact.gradient(at).ravel()) < found.error)
    assert found.history["dofs"][-1] < 20_000


def test_the_coefficient_at_a_free_edge():
    exact = Sectored(
        [Solid(E, 0.3, "plane_strain") for E in (1, 10)], np.pi / 2 * np.arange(3), Frame(0j, 1j)
    )
    body = square(4, low=-1.0)
    body.geometry.x[:, 0] = (body.geometry.x[:, 0] - 1) / 2
    rim = {(lambda x: np.isclose(abs(x[:2]).max(axis=0), 1)): of_x(exact.u)}
    problem = plane_strain(body, bonded(SOFT, STIFF), dirichlet=rim)
    found = converged(dxe.CornerCoefficients(problem, (0, 0), 1))
    close(found.exponents, [0.8015334967], 1e-9)
    assert abs(found.value[0] - exact.flux(np.array([-1 + 0j]))[1, 1, 0]) < found.error[0]


def two_conductors():
    """A smooth field on each side of y = 0, in conductivities of 7 above and 1 below."""

    def side(k):
        field = Harmonic(lambda z: (z * 1.1).exp() + (z * -0.8).exp() * (1j / k), Frame())
        return Sum(Conductor(k), [field])

    return Joined(side(1), side(7), Frame())


@pytest.mark.parametrize("degree", [1, 2])
def test_a_derivative_on_an_interface_has_the_doubled_rate(degree):
    exact, errors = two_conductors(), []
    true = exact.gradient(np.array([0.13 - 1e-14j])).ravel()
    for n in 12, 24, 48:
        held = {everywhere: of_x(exact.u)}
        problem = dxe.Poisson(warped(n), conductivity=bonded(7, 1), dirichlet=held)
        found = dxe.PointGradient(problem, (0.13, 0), side=(0, -1))(problem.solve(degree))
        errors.append(np.linalg.norm(found.value - true))
    assert 2 * degree - 0.3 < rates(errors) < 2 * degree + 0.7


@pytest.mark.parametrize("degree", [1, 2])
def test_a_stress_in_a_ply_has_the_doubled_rate(degree):
    ply, errors = Ply((6, 1, 1.5), 0.6, (0.3, 0.2, 0.25), 25, "plane_strain"), []
    exact = Sum(ply, [Lekhnitskii(ply, lambda z: (z * 0.5).exp(), [1 + 1j, 0.4 - 2j], Frame())])
    for n in 12, 24, 48:
        problem = plane_strain(warped(n), ply.given(), dirichlet={everywhere: of_x(exact.u)})
        found = dxe.PointStress(problem, (0.13, -0.07))(problem.solve(degree)).value
        errors.append(np.linalg.norm(found - exact.flux(np.array([0.13 - 0.07j]))[..., 0]))
    assert 2 * degree - 0.3 < rates(errors) < 2 * degree + 0.7


@pytest.mark.serial
def test_forms_and_a_sensitivity_at_an_interface_crack():
    body = dxe.grade(plate(), (1, 0), layers=2)
    E = fem.Constant(body.mesh, 10.0)
    problem = plane_strain(body, bonded(dxe.Isotropic(E, 0.3)), traction=TENSION)
    K, uh = dxe.StressIntensity(problem, (1, 0)), problem.solve(2)
    close(assembled(K.forms(uh)), K(uh).value, 1e-9)
    slope, values = dxe.sensitivity(K, uh, E), []
    for E.value in 10.001, 9.999:
        values.append(K(problem.solve(2)).value)
    close(slope, (values[0] - values[1]) / 0.002, 1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [1_000_003, 1_000_013, 1_000_029, 1_000_036])
def test_bars_on_generated_problems(seed):
    trial = trials.run(seed, 1e-3, COMM)
    assert trial.reached and trial.miss <= 1 and not trial.said


@pytest.mark.serial
def test_a_singular_load_at_a_tip_is_no_break_to_cut_along():
    trial = trials.run(1_200_017, 1e-3, COMM)
    assert trial.reached and trial.miss <= 1 and not trial.said


def test_materials_that_are_refused():
    body, coupled = square(2), np.eye(6) + 0.1
    with refused("not positive definite"):
        dxe.Orthotropic((1, 10), 0.5, 0.4)
    with refused("not positive definite"):
        plane_strain(body, dxe.Orthotropic((1, 1, 1), lambda x: x[0] - 0.5, (0.3,) * 3)).solve()
    with refused("symmetric"):
        dxe.Anisotropic(np.eye(6) + 0.1 * np.eye(6, k=1))
    with refused("couples"):
        plane_strain(body, dxe.Anisotropic(coupled)).solve()
    with refused("three values of `E` and `nu`"):
        plane_strain(body, dxe.Orthotropic(**PLY))
    with refused("no rotation"):
        dxe.Orthotropic((1, 2, 3), (1, 1, 1), (0, 0, 0), angle=np.ones((3, 3)))
    for k in [[1, 2], [2, 1]], [[2, 1], [0, 2]]:
        with refused("conductivity"):
            dxe.Poisson(body, conductivity=ufl.as_matrix(k), dirichlet={everywhere: 0}).solve()


def test_corners_that_are_refused():
    half = {"dirichlet": {"symmetry_y": "sliding"}, "traction": {"top": (0, 1)}}
    askew = dxe.Orthotropic(**PLY, angle=30)
    with refused("symmetr"):
        problem = dxe.Elasticity(
            specimens.centre_crack(4, 4, 1, part="half"), askew, model="plane_stress", **half
        )
        dxe.StressIntensity(problem, (1, 0))
    problem = plane_strain(plate(lambda x: x[0] < 0.01), bonded(height=lambda x: x[0]))
    for kind in dxe.StressIntensity, dxe.JIntegral:
        with refused("CornerCoefficients"):
            kind(problem, (0, 0))
    close(dxe.CornerCoefficients(problem, (0, 0), 2).exponents, [0.6672265836] * 2, 1e-9)


@pytest.mark.serial
def test_side_picks_the_material_on_the_curve_that_an_interface_stands_for():
    """A heated inclusion of radius 1 in a disc of radius 2 has a uniform pressure of 3/8."""
    disc = mesh.create_rectangle(COMM, [[-2, -2], [2, 2]], [16, 16], mesh.CellType.quadrilateral)
    x = disc.geometry.x
    x *= (abs(x).max(axis=1) / np.maximum(np.hypot(*x.T[:2]), 1e-9))[:, None]
    inside, outside = (lambda x: np.hypot(*x[:2]) < 1.01), (lambda x: np.hypot(*x[:2]) > 0.99)
    points = np.array([[np.cos(own), np.sin(own)] for own in (0.1, 0.24, 0.25, 0.46, 0.47)])
    for E in 1, 1 + 1e-6:
        materials = {inside: dxe.Isotropic(E, 0, 1), outside: dxe.Isotropic(1, 0)}
        problem = dxe.Elasticity(disc, materials, model="plane_stress", temperature=1)
        with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):
            stress = dxe.PointStress(problem, [*points, *points], side=[*-points, *points])
            found = stress(problem.solve(3)).value
        close(np.trace(found, axis1=1, axis2=2), np.repeat([-3 / 4, 1 / 4], 5), 0.15)


def test_a_ball_that_falls_short_of_an_interface():
    materials = bonded(dxe.Orthotropic((10, 1), 0.5, 0), dxe.Isotropic(200, 0))
    held = {everywhere: lambda x: (x[0], 0 * x[0])}
    problem = dxe.Elasticity(square(6, low=-1), materials, model="plane_stress", dirichlet=held)
    close(dxe.PointStress(problem, (0, 0.3))(problem.solve(2)).value, np.diag([10, 0]), 1e-8)


def test_what_the_constants_given_do_not_settle_is_refused():
    body, ply = square(2, low=-1), dxe.Orthotropic((50, 50), 5, 0.1, (2, 1), angle=45)
    with refused("three values of `G`"):
        tilted = dxe.Orthotropic(
            (9, 1, 2), 1, (0.1, 0.1, 0.1), angle=[[1, 0, 0], [0, 0, -1], [0, 1, 0]]
        )
        dxe.Elasticity(body, tilted, model="plane_stress")
    with refused("or the temperature to the shears"):
        dxe.Elasticity(body, dxe.Anisotropic(np.eye(6), [1, 1, 1, 1, 0, 0]), model="plane_strain")
    held = {lambda x: plane(1, -1)(x) & (x[0] > -0.1): "sliding"}
    with refused("not symmetric about its ligament"):
        half = dxe.Elasticity(body, ply, model="plane_stress", dirichlet=held, temperature=1)
        dxe.StressIntensity(half, (0, -1))
    E = fem.Function(fem.functionspace(body, ("DG", 0)))
    E.interpolate(lambda x: 1 + 9.0 * (x[1] > 0))
    joint = dxe.Elasticity(
        body,
        dxe.Isotropic(E, 0.3),
        model="plane_strain",
        pressure={plane(0, 1): 1, plane(0, -1): 1},
    )
    with refused("Give a `direction`"):
        dxe.sensitivity(dxe.CornerCoefficients(joint, (1, 0), 1), joint.solve(1), E)


def test_a_ball_does_not_slip_between_the_vertices_of_an_interface():
    """The point is in a thin layer of long cells. The flux across the layers is 1."""
    body = square(4)
    body.geometry.x[:, 1] = np.interp(body.geometry.x[:, 1], [0, 0.25, 0.5, 1], [0, 0.45, 0.5, 1])
    k = lambda x: np.where(abs(x[1] - 0.475) < 0.025, 0.1, 1)  # noqa: E731
    problem = dxe.Poisson(
        body, conductivity=k, dirichlet={plane(1, 0): 0}, neumann={plane(1, 1): 1}
    )
    with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):
        found = dxe.PointGradient(problem, [(0.375, 0.451), (0.36, 0.47)])(problem.solve(4))
    close(found.value, [[0, 10]] * 2, 1e-7)


def test_no_t_where_only_the_expansion_jumps():
    joint = bonded(dxe.Isotropic(1, 0.3, 0.17), dxe.Isotropic(1, 0.3, 0.12))
    problem = dxe.Elasticity(
        plate(), joint, model="plane_stress", temperature=1, pressure={"crack": 1}
    )
    found = dxe.StressIntensity(problem, (1, 0))(problem.solve(2))
    with refused("T differs round the tip"):
        print(found.T)


def test_k_in_an_extreme_anisotropy_is_warned_of():
    body = dxe.specimens.single_edge_crack(length=0.5, size=0.5)
    fibres = dxe.Orthotropic(E=(1000, 1), G=0.5, nu=0.2, angle=35)
    loads = {"dirichlet": {"bottom": (0, 0)}, "traction": {"top": (0, 1)}}
    problem = dxe.Elasticity(body, fibres, model="plane_stress", **loads)
    with pytest.warns(dxe.AccuracyWarning, match="too anisotropic"):
        dxe.StressIntensity(problem, (0.5, 0))(problem.solve(2))
