"""Corner coefficients of Poisson problems."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from cases import CORNERS, FIRST, RIM, SECOND, fan, slit_square
from dolfinx import fem, mesh
from exact import Heat, Placement, Waves, close, polar, rates, refused, square, warns

import dolfinx_extract as dxe
from dolfinx_extract import specimens


@pytest.mark.parametrize("case", CORNERS)
def test_reference_cases_by_both_methods(case):
    make, exact = CORNERS[case]
    problem = make(layers=14)
    uh = problem.solve(6)
    for method in "influence", "energy_release":
        found = dxe.CornerCoefficients(problem, (0, 0), method=method)(uh)
        np.testing.assert_allclose(found.value, exact, rtol=0, atol=1e-6)
    close(found.exponents, [0.5, 1, 1.5] if case == "D" else [0.25, 0.75, 1.25], 1e-14)


class Sector:
    """u = Σ k_m r^λm F(λm θ) + a smooth field, on a wedge that is turned and moved."""

    def __init__(self, degrees, edges, k, smooth=None, to=None, **options):
        self.opening, self.k, self.smooth = np.radians(degrees), np.array(k), smooth
        self.to, self.edges = to or Placement(37, 1, (0.3, -0.2)), edges
        self.exponents = (
            (np.arange(1, len(k) + 1) - 0.5 * (edges[0] != edges[1])) * np.pi / self.opening
        )
        self.body = fan(degrees, self.to, **options)

    def local(self, x):
        return polar(self.to.back(x), (self.opening - 2 * np.pi) / 2)

    def singular(self, x):
        (r, theta), lam = self.local(x), self.exponents[:, None]
        return self.k @ (r**lam * (np.sin if self.edges[0] == "D" else np.cos)(lam * theta))

    def u(self, x):
        return self.singular(x) + (self.smooth.u(x) if self.smooth else 0)

    def problem(self):
        dirichlet, neumann, more = {RIM: self.u}, {}, {}
        normals = -np.pi / 2, self.opening + np.pi / 2
        for tag, kind, angle in zip((FIRST, SECOND), self.edges, normals, strict=True):
            if kind == "D":
                dirichlet[tag] = self.smooth.u if self.smooth else 0
            elif self.smooth:
                neumann[tag] = self.smooth.flux(self.to.turn @ (np.cos(angle), np.sin(angle)))
        if self.smooth:
            more = {"source": self.smooth.source, "conductivity": self.smooth.conductivity}
        return dxe.Poisson(self.body, dirichlet=dirichlet, neumann=neumann, **more)


K = [0.8, -1.3, 0.6, 0.9]


@pytest.mark.parametrize("edges", ["DD", "DN", "ND", "NN"])
@pytest.mark.parametrize("degrees", [137, 251, 333])
def test_any_angle_and_conditions_with_all_the_data(degrees, edges):
    sector = Sector(degrees, edges, K[: 3 + (degrees > 180)], Heat(Waves(2)), layers=12)
    problem = sector.problem()
    found = dxe.CornerCoefficients(problem, sector.to((0, 0)), terms=len(sector.k))(
        problem.solve(6)
    )
    close(found.exponents, sector.exponents, 1e-10)
    close(found.value, sector.k, 2e-6)


@pytest.mark.parametrize("edges", ["DN", "ND"])
def test_energy_release_on_a_straight_edge_with_data(edges):
    sector = Sector(180, edges, K, Heat(Waves(2)), cell=mesh.CellType.quadrilateral)
    problem = sector.problem()
    close(
        dxe.CornerCoefficients(problem, sector.to((0, 0)), 4, "energy_release")(
            problem.solve(6)
        ).value,
        K,
        2e-6,
    )


def test_many_terms():
    sector = Sector(290, "DN", np.cos(np.arange(10)), layers=11)
    problem = sector.problem()
    close(
        dxe.CornerCoefficients(problem, sector.to((0, 0)), terms=10)(problem.solve(8)).value,
        sector.k,
        1e-6,
    )


@pytest.mark.parametrize("n", [1, 2])
def test_coarse_mesh_with_no_room_for_a_plateau(n):
    sector = Sector(251, "DN", [0, 0, 0], Heat(Waves(2, speed=0.5)), layers=0, n=n)
    problem = sector.problem()
    assert (
        abs(dxe.CornerCoefficients(problem, sector.to((0, 0)))(problem.solve(8)).value).max() < 1e-5
    )


def test_rate_on_uniform_meshes_is_that_of_the_energy():
    errors = []
    for n in 4, 8, 16:
        sector = Sector(270, "DD", K[:1], layers=0, n=n)
        problem = sector.problem()
        errors.append(
            dxe.CornerCoefficients(problem, sector.to((0, 0)), 1)(problem.solve(2)).value[0] - K[0]
        )
    assert rates(errors) == pytest.approx(2 * 2 / 3, abs=0.05)


@pytest.mark.parametrize("edges", ["DD", "DN", "NN"])
def test_expansion_near_the_corner(edges):
    sector = Sector(251, edges, K, Heat(Waves(2)))
    problem = sector.problem()
    found = dxe.CornerCoefficients(problem, sector.to((0, 0)), terms=4)(problem.solve(6))
    points = sector.to(1e-2 * np.array([[0.6, 0.3], [-0.5, 0.1], [-0.7, -0.4]]))
    close(found.evaluate(points), sector.u(points.T), 1e-5)
    steps = [(sector.u((points + h).T) - sector.u((points - h).T)) / 2e-7 for h in 1e-7 * np.eye(2)]
    close(found.gradient(points), np.transpose(steps), 3e-4)
    assert found.evaluate(sector.to((0, 0))) == pytest.approx(
        sector.smooth.u(sector.to([(0, 0)]).T)[0], abs=1e-6
    )
    with refused("outside the wedge"):
        found.evaluate(sector.to((0.01, -0.005)))
    with warns("holds only within"):
        found.evaluate(sector.to((3, 3)))


def test_logarithmic_term_is_refused_by_name():
    body = dxe.grade(specimens.l_shape(size=0.4), (0, 0), layers=6)
    problem = dxe.Poisson(body, source=1, dirichlet={("outer", "notch"): 0})
    uh = problem.solve(5)
    with refused("k_3 is not defined.*logarithmic"):
        dxe.CornerCoefficients(problem, (0, 0))(uh)
    # A computed value: the L-shaped membrane under a unit load.
    assert dxe.CornerCoefficients(problem, (0, 0), terms=2)(uh).value[0] == pytest.approx(
        0.40193103, abs=1e-5
    )


def test_whole_exponent_without_a_logarithm_gives_the_fourier_coefficient():
    body = dxe.grade(specimens.slit_square(size=0.4), (0, 0), layers=8)
    problem = dxe.Poisson(
        body, dirichlet={("outer", "crack"): lambda x: 1 + 2 * x[0] + 3 * x[1] + x[0] * x[1]}
    )
    found = dxe.CornerCoefficients(problem, (0, 0), terms=4)(problem.solve(3))
    close(found.value, [0, 3, 0, 0.5], 1e-7)
    assert found.evaluate((0.1, -0.2)) == pytest.approx(0.58, abs=1e-6)
    pushed = dxe.Poisson(body, dirichlet={"outer": 0}, neumann={"crack_upper": 1})
    with refused("k_2 is not defined"):
        dxe.CornerCoefficients(pushed, (0, 0))(pushed.solve(3))


def test_reaction_term():
    """u = sinh r/√r cos(θ/2) solves −Δu + u = 0, with k_1 = 1."""
    body = dxe.grade(specimens.slit_square(size=0.4), (0, 0), layers=8)

    def u(x):
        r, theta = polar(x)
        return np.sinh(r) / np.sqrt(r) * np.cos(theta / 2)

    problem = dxe.Poisson(body, reaction=1, dirichlet={"outer": u})
    close(dxe.CornerCoefficients(problem, (0, 0))(problem.solve(6)).value, [1, 0, 0], 1e-6)
    with refused("reaction term.*k_4"):
        dxe.CornerCoefficients(problem, (0, 0), terms=4)


def test_material_that_changes_the_corner_is_refused():
    body = specimens.slit_square(size=0.25)
    for k in lambda x: 2 + x[0], lambda x: np.where(x[1] > 0, 1, 2):
        with refused("material"):
            dxe.CornerCoefficients(dxe.Poisson(body, conductivity=k), (0, 0))


@pytest.mark.parametrize(
    "to", [Placement(123, 1e-6), Placement(37, 1e6, (1e6, 2e6)), Placement(300, 1, (40, 7))]
)
def test_moving_the_body_changes_nothing(to):
    def coefficients(to):
        body = dxe.grade(to.move(specimens.slit_square(size=0.5)), to((0, 0)), layers=3)
        problem = dxe.Poisson(
            body,
            source=1 / to.scale**2,
            dirichlet={"crack_upper": 0, "outer": lambda x: to.back(x)[1]},
        )
        found = dxe.CornerCoefficients(problem, to((0, 0)))(problem.solve(3))
        return found.value * to.scale**found.exponents

    close(coefficients(to), coefficients(Placement()), 1e-10)


def test_finding_the_corner():
    problem = slit_square(layers=3)
    uh = problem.solve(2)
    exact = dxe.CornerCoefficients(problem, (0, 0))(uh).value
    close(dxe.CornerCoefficients(problem, (4e-5, -3e-5))(uh).value, exact, 1e-14)
    with refused(r"no corner at \(0.1, 0.1\).*nearest are at \(0, 0\)"):
        dxe.CornerCoefficients(problem, (0.1, 0.1))
    with refused("mouth of a crack"):
        dxe.CornerCoefficients(problem, (1, 0))
    with refused("open_crack"):
        dxe.CornerCoefficients(dxe.Poisson(square(4)), (0.5, 0.5))
    with refused("largest that fits is 1\\b"):
        dxe.CornerCoefficients(problem, (0, 0), radius=1.2)
    with refused("180° or 360°"):
        dxe.CornerCoefficients(problem, (1, 1), method="energy_release")
    for options in {"terms": 0}, {"terms": 1.5}, {"method": "guess"}:
        with refused("must be"):
            dxe.CornerCoefficients(problem, (0, 0), **options)


def test_nodes_that_are_slightly_off():
    body = dxe.grade(specimens.slit_square(size=0.5), (0, 0), layers=8)

    def coefficients():
        problem = dxe.Poisson(body, dirichlet={"crack_upper": 0, "outer": lambda x: x[1]})
        return dxe.CornerCoefficients(problem, (0, 0), method="energy_release")(
            problem.solve(3)
        ).value

    exact, geometry = coefficients(), body.mesh.geometry
    geometry.x[:, :2] += 1e-12 * np.sin(np.outer(geometry.input_global_indices, [12.9898, 78.233]))
    close(coefficients(), exact, 1e-8)


def test_rough_data_at_the_corner_is_warned_of():
    body = dxe.grade(specimens.slit_square(size=0.25), (0, 0), layers=4)
    data = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 1)))
    data.interpolate(Waves(2))
    problem = dxe.Poisson(body, dirichlet={("outer", "crack"): data})
    with warns("not smooth"):
        dxe.CornerCoefficients(problem, (0, 0))(problem.solve(3))
