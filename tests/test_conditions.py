"""Springs, initial stress, thickness and Lamé's constants, with every extractor."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import solids
import ufl
from cases import TENSION, plane_strain, prepared
from dolfinx import fem, mesh
from exact import COMM, Placement, Solid, Waves, assembled, close, direct, plane, rates, square

import dolfinx_extract as dxe

K = np.array([[2.0, 0.6], [0.6, 1.1]])


class Prestressed(Solid):
    """Adds a symmetric initial stress with no symmetry, and a spring on the side x = 1."""

    def initial(self, x, order=0):
        dim = self.u.dim
        own = Waves(dim, dim * dim, seed=8).derivative(x, order)
        own = own.reshape(dim, dim, *own.shape[1:])
        return own + own.swapaxes(0, 1)

    def stress(self, x):
        return super().stress(x) + self.initial(x)

    def body_force(self, x):
        return super().body_force(x) - np.einsum("ijjn->in", self.initial(x, 1))

    def sprung(self, body):
        def pulled(x):
            return self.traction((1, 0))(x) + K @ self.u(x)

        return dxe.Elasticity(
            body,
            dxe.Isotropic(self.E, self.nu, self.alpha),
            model=self.model,
            body_force=self.body_force,
            temperature=self.temperature,
            initial_stress=self.initial,
            dirichlet={plane(0, 0): self.u},
            spring={plane(0, 1): K},
            traction={plane(0, 1): pulled}
            | {plane(1, y): self.traction((0, 2 * y - 1)) for y in (0, 1)},
        )


@pytest.mark.serial
def test_stresses_and_reactions_keep_the_doubled_rate():
    solid, errors = Prestressed(Waves(2, 2), "plane_strain", Waves(2, seed=3)), []
    points, (t, w) = (
        np.array([(0.47, 0.52), (1, 0.45), (0.5, 0.98)]),
        np.polynomial.legendre.leggauss(20),
    )
    forces = [
        solid.traction((2 * x - 1, 0))(np.array([0 * t + x, (t + 1) / 2])) @ w / 2 for x in (0, 1)
    ]
    for n in 8, 16, 32:
        problem = solid.sprung(square(n))
        stress = dxe.PointStress(problem, points)(uh := problem.solve(2))
        found = [dxe.Reaction(problem, plane(0, x))(uh).value for x in (0, 1)]
        wrong = abs(stress.value - np.moveaxis(solid.stress(points.T), -1, 0)).max(axis=(1, 2))
        errors.append([*wrong, *abs(np.subtract(found, forces)).max(axis=1)])
    assert (rates(errors) > 3.5).all() and (rates(errors) < 5).all()
    across = solid.lam * np.trace(solid.u.derivative(points.T, 1)) - solid.beta * solid.temperature(
        points.T
    )
    close(stress.out_of_plane, across, 1e-5)
    found = dxe.estimate(
        dxe.PointStress(problem := solid.sprung(square(8)), points), problem.solve(2)
    )
    assert (abs(found.out_of_plane - across) < found.out_of_plane_error).all()
    assert found.out_of_plane_error.max() < 1e-2 and "out_of_plane" in found.to_dict()


@pytest.mark.parametrize("wall", [(0, None), (None, 0)])
@pytest.mark.parametrize("load", [{"temperature": 1.0}, {"initial_stress": [[1, 0.4], [0.4, -2]]}])
def test_eigenstress_at_a_wall_that_holds_one_component(wall, load):
    held = {plane(1, 0): wall, plane(1, 1): (0, 0)}
    problem = plane_strain(square(16), dxe.Isotropic(2, 0.3, 0.1), dirichlet=held, **load)
    uh, points = problem.solve(4), [(0.5, 0), (0.5, 0.02), (0.45, 0.1)]
    close(dxe.PointGradient(problem, points)(uh).value, direct(uh, points).reshape(-1, 2, 2), 1e-3)


def test_a_tube_in_an_elastic_foundation():
    """The references follow from Lamé's solution, u_r = (1976/r − 39 r)/1595."""
    tube = dxe.specimens.thick_cylinder(angle=90, size=0.2, order=4)
    problem = plane_strain(
        tube, dirichlet={("start", "end"): "sliding"}, pressure={"inner": 1}, spring={"outer": 0.5}
    )
    found = dxe.converge(dxe.PointStress(problem, (0.6, 0.8)), rtol=1e-6, verbose=False)
    assert found.principal[0] == pytest.approx(0.9059561129, rel=1e-6)
    force = dxe.Reaction(found.problem, "outer")(found.solution).value
    close(force, [-(1976 / 2 - 78) / 1595] * 2, 1e-6)


def test_a_spring_in_one_direction_leaves_the_other_free():
    problem = plane_strain(
        square(4), spring={plane(1, 0): (0, 5.0)}, traction={plane(1, 1): (0, -2)}
    )
    close(dxe.PointValue(problem, (0.5, 0))(problem.solve(2)).value, [0, -0.4], 1e-9)
    problem = plane_strain(
        square(4), spring={plane(1, 0): (0, 5.0)}, traction={plane(1, 1): (1, 0)}
    )
    with pytest.raises(dxe.ExtractionError, match="don't balance"):
        problem.solve(2)


@pytest.mark.serial
def test_residual_stress_in_a_strip():
    """The reference is computed. The field is in equilibrium, so only the crack relieves it."""
    body = dxe.specimens.single_edge_crack(width=1, height=2, length=0.5, size=0.25)

    def residual(x):
        return (0, 0), (0, np.cos(2 * np.pi * x[0]))

    ends = {"top": lambda x: residual(x)[1], "bottom": lambda x: (0, -residual(x)[1][1])}
    problem = plane_strain(body, initial_stress=residual, traction=ends)
    found = dxe.converge(dxe.StressIntensity(problem, body.tips[0]), rtol=1e-6, verbose=False)
    assert abs(found.KI - 0.291115) < 1e-6


@pytest.mark.parametrize("part", ["whole", "quarter"])
def test_initial_stress_is_its_own_body_force_and_tractions(part):
    """Both problems have the same u. Their stresses differ by σ₀, and so do their T."""
    body, to = (
        prepared(dxe.specimens.centre_crack(part=part, size=0.35), 6),
        Placement(37, 1, (0, 0)),
    )
    body.mesh.geometry.x[:, :2], tip = to(body.mesh.geometry.x[:, :2]), to((0.5, 0))
    turn = ufl.as_matrix(to.turn.tolist())
    x, y = turn.T * ufl.SpatialCoordinate(body.mesh)
    local = ufl.as_matrix([[2 * ufl.cos(x) + y**2, x * y], [x * y, -ufl.exp(x * x / 2)]])
    initial, held = (
        turn * local * turn.T,
        {("symmetry_x", "symmetry_y"): "sliding"} if part != "whole" else {},
    )
    sides = tuple(
        name for name in ("crack", "left", "right", "top", "bottom") if name in body.physical_groups
    )
    found = []
    for loads in (
        {"initial_stress": initial},
        {
            "body_force": ufl.div(initial),
            "traction": {sides: -initial * ufl.FacetNormal(body.mesh)},
        },
    ):
        problem = plane_strain(body, dirichlet=held, **loads)
        uh = problem.solve(5)
        found.append(
            [
                kind(problem, tip)(uh)
                for kind in (dxe.StressIntensity, dxe.JIntegral, dxe.CornerCoefficients)
            ]
        )
    (first, j, terms), (second, *_) = found
    close(first.value, second.value, 1e-7)
    close([first.T, 4 * terms.value[1, 0]], [second.T + 2 * np.cos(0.5)] * 2, 1e-6)
    close(j.value, first.G, 2e-5)


def test_springs_on_the_faces_of_a_crack():
    body = prepared(dxe.specimens.slant_edge_crack(size=0.5), 7)
    problem = plane_strain(body, traction=TENSION, spring={"crack": K})
    uh, tip = problem.solve(5), body.tips[0]
    found, smaller = (dxe.StressIntensity(problem, tip, radius=r)(uh) for r in (0.6, 0.2))
    close(smaller.value, found.value, 1e-4)
    close(dxe.JIntegral(problem, tip)(uh).value, found.G, 1e-4)
    close(
        assembled(dxe.StressIntensity(problem, tip).forms(uh)),
        dxe.StressIntensity(problem, tip)(uh).value,
        1e-8,
    )
    with pytest.raises(dxe.ExtractionError, match="springs"):
        print(found.T)


@pytest.mark.serial
def test_a_front_with_initial_stress_and_springs_gives_the_plane_values():
    def loads(dim):
        def initial(x):
            full = [[1 + x[1] ** 2, x[0] * x[1], 0], [x[0] * x[1], np.cos(x[0]), 0], [0, 0, 0.3]]
            return [row[:dim] for row in full[:dim]]

        springs = {"crack": (0.8, 0.5, 0)[:dim]}
        return {
            "initial_stress": initial,
            "spring": springs,
            "traction": {plane(1, 1): (0.2, 1, 0)[:dim]},
        }

    flat = dxe.open_crack(square(4, low=-1.0), lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9))
    problem = plane_strain(flat, dirichlet={plane(1, -1): (0, 0)}, **loads(2))
    exact = dxe.converge(dxe.StressIntensity(problem, (0, 0)), rtol=1e-4, verbose=False).value
    held = {plane(1, -1): (0, 0, 0), (plane(2, 0), plane(2, 1)): "sliding"}
    solid = dxe.Elasticity(
        solids.slit_box(6, 2, solids.HEX), dxe.Isotropic(1, 0.3), dirichlet=held, **loads(3)
    )
    front = dxe.CrackFront(solid, lambda x: np.hypot(x[0], x[1]) < 1e-9, stations=3)
    close(front(solid.solve(3)).value, [[*exact, 0]] * 3, 4e-3)


def test_thickness_scales_totals_and_nothing_else():
    body, found = dxe.specimens.slant_edge_crack(size=0.6), []
    for t in 1, 2.5:
        solid = plane_strain(
            body, dirichlet={"bottom": (0, 0)}, traction={"top": (0.3, 1)}, thickness=t
        )
        heat = dxe.Poisson(body, source=Waves(2), dirichlet={("bottom", "right"): 0}, thickness=t)
        u, T, flux = solid.solve(2), heat.solve(2), dxe.BoundaryFlux(heat, "bottom")
        force, estimated = dxe.Reaction(solid, "bottom")(u), dxe.estimate(flux, T)
        totals = [*force.value, force.moment, solid.energy(u), solid.energy(solid.enrich(u))]
        totals += [estimated.value, estimated.error, *assembled(flux.forms(T)), heat.energy(T)]
        found.append([*np.divide(totals, t), dxe.JIntegral(solid, body.tips[0])(u).value])
    np.testing.assert_allclose(*found, rtol=1e-7)


def test_lames_constants_as_any_data():
    body, halves = square(4), (lambda x: x[0] < 0.51, lambda x: x[0] > 0.49)
    lam, mu = 2.0, fem.Constant(body, 0.7)
    for given in (
        (lam, 0.7),
        (lam, mu),
        (lambda x: 2 + 0 * x[0], 0.7),
        (dict.fromkeys(halves, lam), 0.7),
    ):
        held = {lambda x: x[0] < 2: lambda x: (x[0], 0 * x[0])}
        problem = plane_strain(body, dxe.Isotropic.from_lame(*given), dirichlet=held)
        close(
            dxe.PointStress(problem, (0.4, 0.45))(problem.solve(2)).value, np.diag([3.4, 2]), 1e-9
        )


@pytest.mark.ranks
def test_refusals():
    side = plane(0, 0)
    for arguments, message in (
        ({"spring": {side: -1}}, "must not be negative"),
        ({"spring": {side: [[1, 3], [3, 1]]}}, "must not be negative"),
        ({"spring": {side: [[1, 0.5], [0, 1]]}}, "symmetric"),
        ({"spring": {side: (1, 2, 3)}}, "needs 1, 2 or 2 × 2"),
        ({"initial_stress": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"initial_stress": (1, 2, 3)}, "needs 4"),
        ({"thickness": 0}, "positive"),
    ):
        with pytest.raises(dxe.ExtractionError, match=message):
            plane_strain(square(3), **arguments)
    with pytest.raises(dxe.ExtractionError, match="plane bodies"):
        dxe.Poisson(mesh.create_unit_cube(COMM, 2, 2, 2), thickness=2)
    with pytest.raises(dxe.ExtractionError, match="stable"):
        dxe.Isotropic.from_lame(-1, 1)
