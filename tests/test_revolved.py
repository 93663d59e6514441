"""Bodies of revolution."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import solids
import ufl
from dolfinx import fem, mesh
from exact import (
    COMM,
    QUADRILATERAL,
    TRIANGLE,
    assembled,
    close,
    everywhere,
    plane,
    rates,
    refused,
    square,
    warns,
)
from hard import trials
from hard.bodies import Body
from hard.fields import Conductor, Forced, Heated, Profile, Solid, pair
from hard.problems import REVOLVED, of_x, traction
from hard.revolved import AXISYMMETRIC, Papkovich, Penny, Potential, Revolved, Ring

import dolfinx_extract as dxe

STEEL, AXIS, MIDDLE = dxe.Isotropic(1, 0.3, 0.1), plane(0, 0), plane(1, 0)


def section(low, high, cells, cell=TRIANGLE):
    return mesh.create_rectangle(COMM, [low, high], cells, cell)


def elastic(body, material=STEEL, **loads):
    return dxe.Elasticity(body, material, model=AXISYMMETRIC, **loads)


def between(low, high):
    """On z = 0."""
    return lambda x: MIDDLE(x) & (x[0] > low - 1e-9) & (x[0] < high + 1e-9)


def converged(extractor, rtol=1e-6, **options):
    return dxe.converge(extractor, rtol=rtol, verbose=False, **options)


@pytest.mark.parametrize(
    ("bore", "ligament", "tip", "K"),
    [
        (0, (0.5, 1), 0.5, 0.859078),
        (0, (0, 0.5), 0.5, 2.429783),
        (0.5, (0.5, 0.75), 0.75, 1.396844),
    ],
    ids=["penny", "ring", "tube"],
)
def test_cracked_cylinders_against_computed_values(bore, ligament, tip, K):
    body, held = section([bore, 0], [1, 3], [2, 6]), {between(*ligament): "sliding"}
    problem = elastic(body, dirichlet=held, traction={plane(1, 3): (0, 1)})
    found = converged(dxe.StressIntensity(problem, (tip, 0)))
    assert abs(found.KI - K) < 5e-7 + found.error[0] < 5e-7 + 1e-6 * K
    J = dxe.JIntegral(found.problem, (tip, 0))(found.solution)
    assert J.value == pytest.approx(0.91 * K**2, rel=1e-5)
    force = dxe.Reaction(found.problem, between(*ligament))(found.solution)
    assert force.value[1] == pytest.approx(-np.pi * (1 - bore**2), rel=1e-9)


@pytest.mark.ranks
def test_the_penny_under_pressure():
    solid = Solid(1, 0.3, AXISYMMETRIC)
    in_tension = of_x(Revolved(solid, [Penny(solid, 1 + 0j)]).u)
    far = lambda x: in_tension(x) - np.array([0.26 * x[0], 0.52 * x[1]])  # noqa: E731
    body = dxe.open_crack(section([0, -2], [2, 2], [2, 4]), between(0, 1))
    rim = plane(0, 2), plane(1, 2), plane(1, -2)
    problem = elastic(body, dirichlet={rim: far}, pressure={"crack": 1})
    found = converged(dxe.StressIntensity(problem, (1, 0)))
    assert (abs(found.value - [2 / np.sqrt(np.pi), 0]) <= found.error).all()
    assert abs(found.T + 0.8) < found.T_error < 1e-3


def test_the_charged_disc():
    def potential(x):
        return (
            np.arcsin(np.minimum(1, 2 / sum(np.hypot(x[0] + a, x[1]) for a in (1, -1)))) * 2 / np.pi
        )

    held = {between(0, 1): 1, (plane(0, 2), plane(1, 2)): potential}
    problem = dxe.Poisson(section([0, 0], [2, 2], [2, 2]), dirichlet=held, model=AXISYMMETRIC)
    edge = converged(dxe.CornerCoefficients(problem, (1, 0), terms=1))
    assert abs(edge.value[0] + 8**0.5 / np.pi) < edge.error[0]
    flux = converged(dxe.BoundaryFlux(problem, between(0, 1)))
    assert abs(flux.value - 4) < flux.error


@pytest.mark.serial
def test_the_spherical_cavity():
    """Southwell's field, less the uniform stress, is prescribed on an outer sphere."""

    def displacement(x):
        r, z, R = x[0], x[1], np.hypot(x[0], x[1])
        radial = 13 / 60 / R**2 + (1.5 * (z / R) ** 2 - 0.5) * (247 / 165 / R**2 - 39 / 55 / R**4)
        turning = -r * z / R**2 * (26 / 55 / R**2 + 39 / 55 / R**4)
        return np.array([radial * r + turning * z, radial * z - turning * r]) / R + [-0.3 * r, z]

    body = dxe.specimens.thick_cylinder(1, 3, 90, size=0.8)
    held = {MIDDLE: "sliding", "outer": displacement}
    stress = dxe.PointStress(elastic(body, dirichlet=held), [(1, 0), (0, 1)])
    found = converged(stress, geometry="smooth")
    assert (abs(found.value - [np.diag([0, 45 / 22]), np.diag([-15 / 22, 0])]) <= found.error).all()
    assert (abs(found.out_of_plane - [3 / 22, -15 / 22]) <= found.out_of_plane_error).all()


def smooth(scalar):
    """An exact field with loads in the body, and its problem on a mesh of the unit square."""
    stuff, ring = (
        Conductor(1.7) if scalar else Solid(2.3, 0.31, AXISYMMETRIC),
        Ring(0.6 - 1.4j, {2: 3 + 2j}),
    )
    bump = Profile(lambda s: (s * -1.3).exp(), 0.2j)
    fields = (
        [Potential(ring), Forced(stuff, bump, [1])]
        if scalar
        else [Papkovich(stuff, ring), Forced(stuff, bump, [0, 1]), Heated(stuff, bump)]
    )
    exact = Revolved(stuff, fields)

    def problem(body):
        given = {"model": AXISYMMETRIC, "dirichlet": {(MIDDLE, plane(1, 1)): of_x(exact.u)}}
        load, force = {plane(0, 1): of_x(lambda z: traction(exact, 1, z))}, of_x(exact.force)
        if scalar:
            return dxe.Poisson(body, conductivity=1.7, source=force, neumann=load, **given)
        heat = of_x(exact.temperature)
        return dxe.Elasticity(
            body, exact.given(), body_force=force, temperature=heat, traction=load, **given
        )

    return exact, problem


@pytest.mark.parametrize(
    ("scalar", "degree", "cell"),
    [(True, 2, TRIANGLE), (False, 1, QUADRILATERAL), (False, 2, TRIANGLE)],
)
def test_a_gradient_has_the_doubled_rate_on_the_axis_too(scalar, degree, cell):
    (exact, make), points, errors = (
        smooth(scalar),
        np.array([0.47j, 0.01 + 0.52j, 0.55 + 0.45j, 1 + 0.5j]),
        [],
    )
    for n in 8, 16, 32:
        problem = make(square(n, cell))
        found = dxe.PointGradient(problem, pair(points).T)(problem.solve(degree)).value
        errors.append(
            abs(found - np.squeeze(np.moveaxis(exact.gradient(points), 2, 0)))
            .reshape(4, -1)
            .max(axis=1)
        )
    assert (abs(rates(errors) - 2 * degree - 0.3) < 0.7).all(), rates(errors)


def test_stresses_have_their_hoop_component_however_they_are_found():
    (exact, make), points = smooth(False), np.array([0.5j, 1e-7 + 0.4j, 0.3 + 0.6j, 1 + 0.5j])
    problem = make(square(8))
    uh, hoop = problem.solve(4), exact.hoop_stress(points)
    found = dxe.PointStress(problem, pair(points).T)(uh)
    close(found.value, np.moveaxis(exact.flux(points), 2, 0), 1e-7)
    close(found.out_of_plane, hoop, 1e-7)
    with warns("no room"):
        read = dxe.PointStress(problem, pair(points).T, radius=1e-4)(uh)
    close(read.value, found.value, 1e-4), close(read.out_of_plane, hoop, 1e-4)


def test_totals_are_round_the_ring():
    tube = section([1, 0], [2, 3], [3, 3])
    held, top = {MIDDLE: "sliding"}, plane(1, 3)
    problem = elastic(tube, dirichlet=held, traction={top: (0, 2)})
    uh = problem.solve(2)
    assert problem.energy(uh) == pytest.approx(2 * 9 * np.pi)
    assert dxe.SectionForce(problem, plane(1, 1), (0, 1))(uh).value[1] == pytest.approx(6 * np.pi)
    ring = elastic(tube, dirichlet=held, force={lambda x: top(x) & plane(0, 2)(x): (0, 7)})
    assert dxe.Reaction(ring, MIDDLE)(ring.solve(2)).value[1] == pytest.approx(-7)
    cooled = dxe.Poisson(
        tube, dirichlet={plane(0, 1): 1}, robin={plane(0, 2): (3, 0)}, model=AXISYMMETRIC
    )
    flux = dxe.BoundaryFlux(cooled, plane(0, 1))(cooled.solve(5)).value
    assert flux == pytest.approx(6 * np.pi / (np.log(2) + 1 / 6), rel=1e-9)


def test_only_the_axial_translation_floats():
    """A free tube under pressure has Lamé's stresses, and keeps its radial displacement."""
    problem = elastic(section([1, 0], [2, 1], [3, 3]), pressure={plane(0, 1): 3})
    uh = problem.solve(5)
    assert dxe.PointStress(problem, (1, 0.5))(uh).out_of_plane == pytest.approx(5, rel=1e-7)
    close(dxe.PointValue(problem, (2, 0.5))(uh).value, [4, 0], 1e-7)


def loaded_pipe(layers=0, material=STEEL, **loads):
    """A crack from the bore, under every kind of load."""
    body = dxe.open_crack(section([1, -1], [3, 1], [4, 4]), between(1, 2))
    body = dxe.grade(body, (2, 0), layers=layers) if layers else body
    given = {
        "dirichlet": {plane(1, -1): (None, 0)},
        "traction": {plane(1, 1): (0.3, 1), "crack_upper": lambda x: (x[0] - 2, np.sin(x[0] - 2))},
        "pressure": {(plane(0, 1), "crack"): 0.5},
        "body_force": lambda x: (0.2 * x[0], np.sin(x[0] + x[1]) / 3),
        "temperature": lambda x: np.exp(0.3 * x[0] - x[1]),
        "initial_stress": [[0.3, 0.1, 0], [0.1, 0.2, 0], [0, 0, -0.5]],
    }
    return elastic(body, material, **given | loads)


@pytest.mark.parametrize(
    "material", [STEEL, dxe.Orthotropic((3, 1, 2), 0.6, (0.3, 0.2, 0.25), (0.1, 0.2, 0.05), 25)]
)
def test_k_t_and_j_agree_at_any_radius(material):
    problem = loaded_pipe(8, material=material)
    uh = problem.solve(8)
    wide, narrow = (dxe.StressIntensity(problem, (2, 0), radius=r)(uh) for r in (0.9, 0.1))
    close(narrow.value, wide.value, 2e-6)
    assert pytest.approx(wide.T, abs=2e-5) == narrow.T
    for radius in 0.9, 0.1:
        assert dxe.JIntegral(problem, (2, 0), radius=radius)(uh).value == pytest.approx(
            wide.G, rel=1e-5
        )
    release = dxe.StressIntensity(problem, (2, 0), "energy_release")(uh)
    close(release.value, wide.value, 2e-6)


def test_free_heating_gives_no_k_and_no_t():
    body = dxe.open_crack(section([1, -1], [3, 1], [4, 4]), between(1, 2))
    problem = elastic(body, temperature=10)
    tip = dxe.StressIntensity(problem, (2, 0))(problem.solve(2))
    assert max(abs(tip.value).max(), abs(tip.T)) < 1e-8


@pytest.mark.serial
def test_a_notch_needs_no_layers_for_the_hoop_term():
    """KII's dual is nearly too singular for any rule. A uniform stress has no K."""
    polygon = np.array([2, 1 - 1j, 3.1 - 1.2j, 3 + 1j, 1 + 1j])
    body = Body(polygon).mesh(COMM, 0.6, False)
    problem = elastic(body, pressure={tuple(f"side{i}" for i in range(5)): 1})
    assert abs(dxe.StressIntensity(problem, (2, 0))(problem.solve(2)).value).max() < 1e-7


@pytest.mark.serial
def test_enrichment_gains_digits():
    problem = loaded_pipe()
    tip, uh = dxe.StressIntensity(problem, (2, 0)), problem.solve(3)
    exact, enriched = converged(tip, 1e-5).value, problem.enrich(uh)
    assert abs(tip(enriched).value - exact).max() < abs(tip(uh).value - exact).max() / 20
    found = dxe.estimate(tip, enriched)
    assert (abs(found.value - exact) < found.error).all()


def test_forms_and_a_sensitivity():
    problem = loaded_pipe(2)
    nu = fem.Constant(problem.mesh, 0.3)
    problem = elastic(
        problem._description.mesh, dxe.Isotropic(1, nu), pressure={plane(0, 1): 1, "crack": 1}
    )
    uh, tip = problem.solve(2), dxe.StressIntensity(problem, (2, 0))
    for extractor in tip, dxe.JIntegral(problem, (2, 0)), dxe.Reaction(problem, plane(0, 1)):
        close(assembled(extractor.forms(uh)), np.ravel(extractor(uh).value), 1e-8)
    slope, values = dxe.sensitivity(tip, uh, nu), []
    for nu.value in 0.3001, 0.2999:
        values.append(tip(problem.solve(2)).value)
    close(slope, (values[0] - values[1]) / 2e-4, 1e-5)


def test_a_users_own_solution_is_checked():
    body = square(8)
    V, x = fem.functionspace(body, ("P", 2)), ufl.SpatialCoordinate(body)
    problem = dxe.Poisson(body, source=4, dirichlet={plane(0, 1): 0}, model=AXISYMMETRIC)
    uh, point = fem.Function(V), dxe.PointValue(problem, (0, 0.5))
    uh.interpolate(fem.Expression(1 - x[0] ** 2, V.element.interpolation_points))
    assert point(uh).value == pytest.approx(1) and problem.check(uh).residual < 1e-10
    uh.x.array[:] *= 2  # the plane problem's
    with warns("doesn't fit"):
        point(uh)


@pytest.mark.serial
def test_a_computed_temperature():
    """The hoop stress at the bore of a tube with steady heat flow, in plane strain."""
    tube = section([1, 0], [2, 1], [2, 2])
    heat = dxe.Poisson(tube, dirichlet={plane(0, 1): 1, plane(0, 2): 0}, model=AXISYMMETRIC)
    problem = elastic(tube, temperature=heat, dirichlet={(MIDDLE, plane(1, 1)): "sliding"})
    found = converged(dxe.PointStress(problem, (1, 0.5)))
    exact = 0.1 / 1.4 / np.log(2) * (1 - 8 / 3 * np.log(2))
    assert abs(found.out_of_plane - exact) < found.out_of_plane_error < 1e-6


@pytest.mark.serial
def test_k_agrees_with_the_revolved_solid():
    """A penny in a cube, whose walls are far enough off for a cylinder to stand for it."""
    cube = dxe.specimens.penny_crack(width=40, part="eighth", front_size=0.3, growth=0.6, size=12)
    solid = dxe.Elasticity(cube, STEEL, dirichlet=solids.sliding("xyz"), pressure={"crack": 1})
    front = dxe.estimate(dxe.CrackFront(solid, "front"), solid.solve(3))
    body = dxe.grade(section([0, 0], [22, 20], [22, 5]), (1, 0), layers=1)
    problem = elastic(body, dirichlet={between(1, 22): "sliding"}, pressure={between(0, 1): 1})
    tip = converged(dxe.StressIntensity(problem, (1, 0)), 1e-4)
    assert (abs(front.KI - tip.KI) < front.error[:, 0] + tip.error[0]).all()


@pytest.mark.parametrize("seed", [13, 14, 39])
def test_bars_on_generated_problems(seed):
    trial = trials.run(REVOLVED + seed, 1e-3, COMM)
    assert trial.reached and trial.miss <= 1 and not trial.said


def test_the_axis_needs_no_condition_and_takes_none_that_contradicts_it():
    body = square(4)
    for held in {AXIS: "sliding"}, {AXIS: (0, None)}, {}:
        problem = elastic(body, dirichlet=held | {MIDDLE: (None, 0)}, pressure={plane(0, 1): 1})
        close(dxe.PointValue(problem, (1, 0.5))(problem.solve(2)).value, [-0.7, 0.3], 1e-9)
    whole = dxe.Poisson(body, dirichlet={everywhere: 0}, source=1, model=AXISYMMETRIC)
    assert dxe.PointValue(whole, (0, 0.5))(whole.solve(4)).value > 0.1
    for given in (
        {"dirichlet": {AXIS: (0, 0)}},
        {"dirichlet": {AXIS: (1, None)}},
        {"pressure": {AXIS: 1}},
        {"spring": {AXIS: 1}},
    ):
        with refused("contradicts the axis"):
            elastic(body, **given)
    with refused("contradicts the axis"):
        dxe.Poisson(body, dirichlet={AXIS: 0}, model=AXISYMMETRIC)
    with refused("radial component must be 0"):
        elastic(body, dirichlet={MIDDLE: (0.1, 0)}).solve(1)


def test_what_is_refused():
    body = square(2)
    with refused("x is the radius"):
        elastic(square(2, low=-1))
    with refused("`thickness` is for plane"):
        elastic(body, thickness=2)
    with refused("None or 'axisymmetric'"):
        dxe.Poisson(body, model="plane_strain")
    with refused("to both"):
        elastic(body, temperature=dxe.Poisson(body, dirichlet={MIDDLE: 1}))
    for given in (
        {"material": dxe.Orthotropic((2, 1, 1), 0.4, (0.3, 0.3, 0.3))},
        {"material": dxe.Orthotropic((1, 2, 1), 0.4, (0.1, 0.3, 0.2), (1, 1, 2)), "temperature": 1},
        {"initial_stress": [[1, 0], [0, 0]]},
    ):
        with refused("singular all along"):
            elastic(body, **given)
    with refused("twist"):
        elastic(body, initial_stress=np.ones((3, 3)))
    with refused("tip of a cone"):
        dxe.CornerCoefficients(elastic(body), (0, 1))
    pipe = loaded_pipe()
    with refused("radius varies.*fewer terms"):
        dxe.CornerCoefficients(pipe, (2, 0))
    with refused("needs a plane body"):
        dxe.JIntegral(pipe, (2, 0), "contour")(pipe.solve(1))
    with refused("no singular field"):
        dxe.PointValue(pipe, (2.5, 0.5), cutoff=1)


@pytest.mark.serial
def test_the_hoop_stress_all_round_a_spherical_wall():
    """From some of these points, the way to the axis lies in the cavity."""
    shell = dxe.specimens.thick_cylinder(1, 2, 90, size=0.3, order=3)
    problem = elastic(shell, dirichlet={MIDDLE: "sliding"}, pressure={"inner": 1})
    angles = np.array([0, 0.02, 0.1, 0.3, 0.42, 0.48, 0.7])
    found = dxe.PointStress(problem, np.column_stack([np.sin(angles), np.cos(angles)]))
    close(found(problem.solve(4)).out_of_plane, np.full(7, 5 / 7), 2e-3)


def test_a_very_narrow_bore_is_not_the_axis():
    problem = dxe.Poisson(
        section([1e-9, 0], [1, 1], [2, 2]), dirichlet={everywhere: 1}, model=AXISYMMETRIC
    )
    assert not len(problem._bvp.conditions.axis)
