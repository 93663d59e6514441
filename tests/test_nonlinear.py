"""J and reactions in materials that are not linear."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import solids
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from exact import COMM, QUADRILATERAL, Placement, close, plane, refused, square, warns
from scipy.optimize import brentq

import dolfinx_extract as dxe


def neo_hooke(F, mu=1.0):
    j = ufl.det(F)
    return mu * ((ufl.tr(F.T * F) - 3) / 2 - ufl.ln(j) + 0.75 * ufl.ln(j) ** 2)


RUBBER, METAL = dxe.Hyperelastic(neo_hooke), dxe.RambergOsgood(2e5, 0.3, 400, 1, 5)
LINEAR = {RUBBER: dxe.Isotropic.from_lame(1.5, 1), METAL: dxe.Isotropic(2e5, 0.3)}
# The stretch of each strip, and its energy density far ahead, which is J.
STRIPS = {RUBBER: (1.5, 0.3428363573), METAL: (1.01, 10.6373806135)}
BOTH = pytest.mark.parametrize("material", STRIPS, ids=["rubber", "metal"])
LEFT, RIGHT, BOTTOM, TOP = plane(0, 0), plane(0, 1), plane(1, 0), plane(1, 1)


def strip(material, stretch, layers=0, model="plane_strain"):
    body = mesh.create_rectangle(COMM, [[-6, -0.5], [6, 0.5]], [24, 2])
    body = dxe.open_crack(body, lambda x: BOTTOM(x) & (x[0] < 1e-9))
    body, grip = dxe.grade(body, (0, 0), layers=layers) if layers else body, (stretch - 1) / 2
    held = {plane(1, 0.5): (0, grip), plane(1, -0.5): (0, -grip), plane(0, 6): (0, None)}
    return dxe.Elasticity(body, material, model=model, dirichlet=held)


@BOTH
@pytest.mark.ranks
def test_the_strips_reach_their_tolerance_within_their_bars(material):
    stretch, J = STRIPS[material]
    found = dxe.converge(dxe.JIntegral(strip(material, stretch), (0, 0)), rtol=1e-3, verbose=False)
    assert abs(found.value - J) < found.error < 1e-3 * J


@BOTH
def test_estimate_bounds_the_error(material):
    stretch, J = STRIPS[material]
    problem = strip(material, stretch, 1)
    found = dxe.estimate(dxe.JIntegral(problem, (0, 0)), problem.solve(2))
    assert 1 < found.error / abs(found.value - J) < 3


@BOTH
def test_j_is_the_same_at_any_radius(material):
    problem = strip(material, STRIPS[material][0], 4)
    uh = problem.solve(5)
    each = [dxe.JIntegral(problem, (0, 0), radius=radius)(uh).value for radius in (0.45, 0.2, 0.05)]
    assert np.ptp(each) < 1e-4 * each[0]


def loaded(material, size, model):
    """A crack under every kind of load, with no symmetry."""
    body = mesh.create_rectangle(COMM, [[1, -1], [3, 1]], [4, 4])
    body = dxe.grade(dxe.open_crack(body, lambda x: BOTTOM(x) & (x[0] < 2.1)), (2, 0), layers=3)
    return dxe.Elasticity(
        body,
        material,
        model=model,
        dirichlet={plane(1, -1): (0, 0)},
        traction={plane(1, 1): (0.2 * size, size)},
        pressure={"crack": lambda x: size * np.cos(x[0]) ** 2},
        body_force=lambda x: (size * np.sin(x[1]), 0.1 * size * x[0]),
        spring={plane(0, 3): 0.3 * (2e5 if material in (METAL, LINEAR[METAL]) else 1)},
    )


@BOTH
@pytest.mark.parametrize("model", ["plane_strain", "plane_stress", "axisymmetric"])
def test_j_tends_to_the_linear_g_and_holds_every_load(material, model):
    def found(material, size, radius=None):
        problem = loaded(material, size, model)
        uh, J = problem.solve(4), dxe.JIntegral(problem, (2, 0), radius=radius)
        return J(uh).value, dxe.JIntegral(problem, (2, 0), radius=0.3)(uh).value

    large = 0.03 if material is RUBBER else 100
    G = found(LINEAR[material], 1e-5 * large)[0]
    assert found(material, 1e-5 * large)[0] == pytest.approx(G, rel=2e-5)
    wide, narrow = found(material, large)
    assert narrow == pytest.approx(wide, rel=1e-3) and abs(wide / (1e10 * G) - 1) > 5e-3


@pytest.mark.parametrize("model", ["plane_stress", "axisymmetric"])
def test_a_bar_follows_the_law_in_tension(model):
    body, area = square(2, QUADRILATERAL), 1 if model == "plane_stress" else np.pi
    held = {LEFT: "sliding", BOTTOM: "sliding"}
    problem = dxe.Elasticity(body, METAL, model=model, dirichlet=held | {TOP: (None, 0.01)})
    stress = brentq(lambda s: s + s * (s / 400) ** 4 - 2000, 0, 2000, xtol=1e-12)
    uh = problem.solve(3)
    assert dxe.Reaction(problem, TOP)(uh).value[1] == pytest.approx(area * stress, rel=1e-10)
    stored = stress**2 / 2e5 * (1 / 2 + 5 / 6 * (stress / 400) ** 4)
    assert problem.energy(uh) == pytest.approx(area * stored, rel=1e-10)
    problem = dxe.Elasticity(body, RUBBER, model=model, dirichlet=held | {TOP: (None, 1)})
    thin = brentq(lambda t: t * t - 1 + 1.5 * np.log(2 * t * t), 0.1, 1, xtol=1e-14)
    force = dxe.Reaction(problem, TOP)(problem.solve(2)).value[1]
    assert force == pytest.approx(area * (2 - thin**2 / 2), rel=1e-10)


def test_a_pressure_follows_the_surface_and_moments_are_those_of_the_moved_body():
    beam = mesh.create_rectangle(COMM, [[0, 0], [5, 1]], [10, 2])
    problem = dxe.Elasticity(
        beam, RUBBER, model="plane_strain", dirichlet={LEFT: (0, 0)}, pressure={TOP: 0.01}
    )
    uh = problem.solve(3)
    V = uh.function_space
    corner = fem.locate_dofs_geometrical(V, lambda x: TOP(x) & plane(0, 5)(x))
    end = np.array([5, 1]) + next(
        own[0] for own in COMM.allgather(uh.x.array.reshape(-1, 2)[corner]) if len(own)
    )
    found = dxe.Reaction(problem, LEFT, about=(0, 1))(uh)
    assert end[1] < -1
    close(found.value, 0.01 * np.array([1 - end[1], end[0]]), 1e-9)
    assert found.moment == pytest.approx(0.01 * (end[0] ** 2 + (end[1] - 1) ** 2) / 2, rel=1e-9)
    assert problem.check(uh).residual < 1e-9


def test_a_body_with_no_support_turns_with_its_loads():
    values = []
    for place in Placement(), Placement(37, 1000, (300, -200)):
        plate = place.move(dxe.specimens.single_edge_crack(1, 2, 0.3, size=0.4))
        pull = place.turn @ [0, 0.1]
        problem = dxe.Elasticity(
            plate, RUBBER, model="plane_strain", traction={"top": pull, "bottom": -pull}
        )
        uh = problem.solve(2)
        assert problem.check(uh).residual < 1e-9
        values.append(dxe.JIntegral(problem, place([0.3, 0]))(uh).value / place.scale)
    assert values[1] == pytest.approx(values[0], rel=1e-8)


def test_a_support_stops_at_another_yield_stress():
    """Two regions with the same elastic moduli are still two materials."""
    near, far = (lambda x: x[0] < 0.5 + 1e-9), (lambda x: x[0] > 0.5 - 1e-9)
    body = dxe.open_crack(square(8, low=-1), lambda x: BOTTOM(x) & (x[0] < 1e-9))
    given = {"model": "plane_strain", "traction": {TOP: (0, 100), plane(1, -1): (0, -100)}}
    with refused("largest that fits is 0.5"):
        dxe.JIntegral(
            dxe.Elasticity(body, {near: METAL, far: LINEAR[METAL]}, **given), (0, 0), radius=0.9
        )
    same = dxe.Elasticity(body, {near: METAL, far: dxe.RambergOsgood(2e5, 0.3, 400, 1, 5)}, **given)
    assert dxe.JIntegral(same, (0, 0), radius=0.9)(same.solve()).value > 0


def test_an_energy_may_hold_constants_and_any_function():
    body = square(2)
    mu, power = fem.Constant(body, 1.0), fem.Constant(body, -1.5)

    def energy(F):
        j, stretch = ufl.det(F), ufl.tr(F.T * F) - 3
        squeeze = (
            ufl.max_value(j - 1, 0) ** 3
            + abs(j - 1) ** 3
            + ufl.cosh(j - 1)
            + ufl.tanh(stretch) ** 2
        )
        return mu * (stretch / 2 - j**power / power + squeeze)

    held = {(LEFT, RIGHT, BOTTOM): "sliding", TOP: (None, 0.2)}
    problem = dxe.Elasticity(body, dxe.Hyperelastic(energy), model="plane_strain", dirichlet=held)
    slope = 1.2 - 1.2**-2.5 + 0.24 + np.sinh(0.2) + 4.8 * np.tanh(0.44) / np.cosh(0.44) ** 2
    for mu.value in 1, 3:
        assert dxe.Reaction(problem, TOP)(problem.solve(1)).value[1] == pytest.approx(
            mu.value * slope
        )


def test_a_users_own_solution():
    problem = strip(RUBBER, 1.2)
    V = fem.functionspace(problem.mesh, ("P", 2, (2,)))
    uh, grips = fem.Function(V), fem.Function(V)
    for own in uh, grips:
        own.interpolate(lambda x: (0 * x[0], 0.2 * x[1]))
    on_grips = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[1]), 0.5))
    end = mesh.locate_entities_boundary(problem.mesh, 1, plane(0, 6))
    bcs = [
        fem.dirichletbc(grips, on_grips),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, end), V.sub(0)),
    ]
    H = ufl.grad(uh)
    F = ufl.Identity(3) + ufl.as_matrix([[H[0, 0], H[0, 1], 0], [H[1, 0], H[1, 1], 0], [0, 0, 0]])
    residual = ufl.derivative(neo_hooke(F) * ufl.dx(degree=4), uh)
    options = {"snes_rtol": 1e-12, "ksp_type": "preonly", "pc_type": "lu"}
    NonlinearProblem(
        residual, uh, bcs=bcs, petsc_options_prefix="own", petsc_options=options
    ).solve()
    J = dxe.JIntegral(problem, (0, 0))
    assert J(uh).value == pytest.approx(J(problem.solve(2)).value, rel=1e-3)
    assert problem.check(uh).residual < 1e-3
    linear = strip(LINEAR[RUBBER], 1.2).solve(2)
    uh.x.array[:] = linear.x.array
    with refused("doesn't solve"):
        problem.check(uh)
    with warns("doesn't fit"):
        J(uh)


@BOTH
def test_g_along_a_front_is_the_plane_j(material):
    """Half of a short strip, between sliding walls."""
    stretch = 1 + (STRIPS[material][0] - 1) / 2
    held = {lambda x: BOTTOM(x) & (x[0] > -1e-9): "sliding"}
    section = mesh.create_rectangle(COMM, [[-1, 0], [1, 0.5]], [8, 4], QUADRILATERAL)
    box = mesh.create_box(COMM, [[-1, 0, 0], [1, 0.5, 1]], [8, 4, 4], solids.HEX)
    for x in section.geometry.x, box.geometry.x:
        x[:, :2] *= (x[:, :2] * [1, 2]) ** 2
    flat = dxe.Elasticity(
        section,
        material,
        model="plane_strain",
        dirichlet=held | {plane(1, 0.5): (0, stretch / 2 - 0.5)},
    )
    held |= {plane(1, 0.5): (0, stretch / 2 - 0.5, 0), (plane(2, 0), plane(2, 1)): "sliding"}
    problem = dxe.Elasticity(box, material, dirichlet=held)
    found = dxe.CrackFront(problem, lambda x: LEFT(x) & BOTTOM(x), stations=5)(problem.solve(2))
    close(found.G, np.full(5, dxe.JIntegral(flat, (0, 0))(flat.solve(2)).value), 5e-3)
    assert "G error" in str(found) and found.to_dict()["G"] == found.value.tolist()
    with refused("K and T rest on linearity"):
        found.KI  # noqa: B018


@pytest.mark.serial
def test_g_round_a_penny_is_that_of_its_section_within_its_bars():
    cube = dxe.specimens.penny_crack(width=40, part="eighth", front_size=0.4, growth=0.8, size=20)
    solid = dxe.Elasticity(cube, METAL, dirichlet=solids.sliding("xyz"), pressure={"crack": 500})
    front = dxe.estimate(dxe.CrackFront(solid, "front"), solid.solve(2))
    section = mesh.create_rectangle(COMM, [[0, 0], [22, 20]], [22, 5])
    ligament, face = (lambda x: BOTTOM(x) & (x[0] > 0.99)), (lambda x: BOTTOM(x) & (x[0] < 1.01))
    given = {"dirichlet": {ligament: "sliding"}, "pressure": {face: 500}}
    J = dxe.JIntegral(dxe.Elasticity(section, METAL, model="axisymmetric", **given), (1, 0))
    errors = abs(front.G - dxe.converge(J, rtol=1e-3, verbose=False).value)
    assert (errors < front.error).all() and front.error.max() < 3 * errors.max()


def test_a_failure_says_at_what_load():
    """A column, with a free end, buckles at π² E′ I/4L²."""
    column = mesh.create_rectangle(COMM, [[0, 0], [1, 40]], [1, 20], QUADRILATERAL)
    load = 2 * np.pi**2 * (2.6 / 0.91) / 12 / 6400
    given = {"dirichlet": {BOTTOM: (0, 0)}, "traction": {plane(1, 40): (0, -load)}}
    with refused(r"no stable equilibrium beyond (49\.\d|50) % of the load"):
        dxe.Elasticity(column, RUBBER, model="plane_strain", **given).solve(3)


def test_what_rests_on_linearity_is_refused_by_name():
    problem = strip(METAL, 1.001)
    uh, J = problem.solve(1), dxe.JIntegral(problem, (0, 0))
    for kind in dxe.StressIntensity, dxe.CornerCoefficients, dxe.PointStress, dxe.PointValue:
        with refused(f"{kind.__name__} rests on linearity"):
            kind(problem, (0, 0))
    for name, call in {
        "Enrichment": lambda: problem.enrich(uh),
        "`forms`": lambda: J.forms(uh),
        "`sensitivity`": lambda: dxe.sensitivity(J, uh, problem.mesh, (1, 0)),
        "method='contour'": lambda: dxe.JIntegral(problem, (0, 0), "contour"),
    }.items():
        with refused(f"{name} rests on linearity"):
            call()


def test_materials_that_are_refused():
    body = square(2)
    x = ufl.SpatialCoordinate(body)
    for energy, cause in {
        (lambda F: ufl.tr(F.T * F)): "stress at F = I",
        (lambda F: (ufl.det(F) - 1) ** 2): "every small strain",
        (lambda F: neo_hooke(F, 1 + x[0])): "varies in space",
        (lambda F: F): "scalar UFL expression",
        (lambda F: neo_hooke(F) + (F[0, 1]) ** 2): "when the body is turned",
    }.items():
        with refused(cause):
            dxe.Elasticity(body, dxe.Hyperelastic(energy), model="plane_strain")
    with refused("n ≥ 1"):
        dxe.RambergOsgood(1, 0.3, 1, 1, 0.2)
    with refused("`temperature` and `initial_stress`"):
        dxe.Elasticity(body, METAL, model="plane_strain", temperature=1)
    with refused("Make all of them Hyperelastic"):
        halves = {(lambda x: x[0] < 0.51): RUBBER, (lambda x: x[0] > 0.49): METAL}
        dxe.Elasticity(body, halves, model="plane_strain")


def test_a_pressure_on_the_faces_follows_them_into_the_bars():
    """Far behind the tip each arm is squeezed along y alone, and J is its loss of potential."""
    held = {(plane(1, 0.5), plane(1, -0.5)): (0, 0), plane(0, -6): (0, None)}
    body = strip(RUBBER, 1)._description.mesh
    problem = dxe.Elasticity(
        body, RUBBER, model="plane_strain", dirichlet=held, pressure={"crack": 0.1}
    )
    t = brentq(lambda t: t - 1 / t + 1.5 * np.log(t) / t + 0.1, 0.5, 1, xtol=1e-14)
    J = 0.1 * (1 - t) - (t * t - 1) / 2 + np.log(t) - 0.75 * np.log(t) ** 2
    found = dxe.converge(dxe.JIntegral(problem, (0, 0)), rtol=1e-3, verbose=False)
    assert abs(found.value - J) < found.error < 1e-3 * J


def test_a_pressure_on_a_bar_that_reaches_the_axis():
    given = {"dirichlet": {(BOTTOM, TOP): "sliding"}, "pressure": {RIGHT: 0.1}}
    problem = dxe.Elasticity(square(2), RUBBER, model="axisymmetric", **given)
    t = brentq(lambda t: t * t - 1 + 3 * np.log(t) + 0.1 * t * t, 0.5, 1, xtol=1e-14)
    assert dxe.Reaction(problem, TOP)(problem.solve(2)).value[1] == pytest.approx(
        3 * np.pi * np.log(t)
    )


def test_no_strain_passes_the_limit_of_an_energy_that_locks():
    def gent(F):
        return (
            -1.5 * ufl.ln(2 - ufl.tr(F.T * F) / 3) - ufl.ln(ufl.det(F)) + 5 * (ufl.det(F) - 1) ** 2
        )

    problem = strip(dxe.Hyperelastic(gent), 1.4)
    J = dxe.JIntegral(problem, (0, 0))(problem.solve(3)).value
    assert pytest.approx(-1.5 * np.log(0.68) - np.log(1.4) + 0.8, rel=2e-2) == J


def test_a_half_model_needs_fibres_that_are_symmetric_at_any_strain():
    def fibred(*along):
        a = ufl.as_vector(along)
        return dxe.Hyperelastic(lambda F: neo_hooke(F) + (ufl.dot(F * a, F * a) - 1) ** 4)

    given = {"model": "plane_strain", "dirichlet": {lambda x: BOTTOM(x) & (x[0] > 0.4): "sliding"}}
    assert dxe.JIntegral(dxe.Elasticity(square(2), fibred(0, 1, 0), **given), (0.5, 0))
    with refused("not symmetric about its ligament"):
        dxe.JIntegral(dxe.Elasticity(square(2), fibred(0.6, 0.8, 0), **given), (0.5, 0))


@pytest.mark.parametrize("material", [RUBBER, dxe.Isotropic(1, 0.3)], ids=["rubber", "linear"])
@pytest.mark.parametrize("part", ["whole", "half"])
def test_j_warns_of_a_crack_that_is_pressed_shut(material, part):
    body = dxe.specimens.single_edge_crack(1, 2, 0.4, size=0.3, part=part)
    held = {"bottom": (0, 0)} if part == "whole" else {"symmetry_y": "sliding"}

    def J(pull):
        given = {"dirichlet": held | {"top": (0, pull)}, "model": "plane_strain"}
        problem = dxe.Elasticity(body, material, **given)
        return dxe.JIntegral(problem, (0.4, 0))(problem.solve(2)).value

    with pytest.warns(dxe.AccuracyWarning, match="closes the crack"):
        closed = J(-1e-3)
    assert closed == pytest.approx(J(1e-3), rel=0.1)
