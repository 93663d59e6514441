"""Forces and sources at points, and points by name."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import solids
from cases import TENSION, plane_strain, prepared
from dolfinx import fem, mesh
from exact import (
    COMM,
    QUADRILATERAL,
    SIDES,
    Heat,
    Waves,
    assembled,
    close,
    everywhere,
    plane,
    rates,
    refused,
    square,
    warns,
)

import dolfinx_extract as dxe


def at(*point):
    return lambda x: np.isclose(x[: len(point)].T, point).all(axis=1)


def opening(x):
    return 0 * x[0], np.sign(x[1])


def slit(n, cell=QUADRILATERAL):
    return dxe.open_crack(square(n, cell, low=-1.0), lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9))


def pair_tractions(b):
    """Of a unit pair at x = −b on the crack x < 0 of a whole plane, by Westergaard's function."""

    def stress(x):
        z = x[0] + 1j * x[1]
        Z = np.sqrt(b / z) / (z + b) / np.pi
        slope = -Z * (0.5 / z + 1 / (z + b)) * x[1]
        return np.array([[Z.real - slope.imag, -slope.real], [-slope.real, Z.real + slope.imag]])

    return {
        plane(int(n[1] != 0), sum(n)): lambda x, n=n: np.tensordot(n, stress(x), 1)
        for n in SIDES.values()
    }


@pytest.mark.serial
def test_a_pair_of_forces_on_a_cracks_faces():
    loads = {"force": {at(-0.5, 0): lambda x: 3 * np.array(opening(x))}, "thickness": 3}
    problem, exact = plane_strain(slit(8), traction=pair_tractions(0.5), **loads), 2 / np.pi**0.5
    found = dxe.converge(dxe.StressIntensity(problem, (0, 0)), rtol=1e-6, verbose=False)
    assert abs(found.KI - exact) < found.error[0] < 1e-6 * exact and abs(found.KII) < 1e-6
    close(dxe.converge(dxe.JIntegral(problem, (0, 0)), verbose=False).value, found.G, 1e-4)
    with warns("next to the point load"):
        dxe.JIntegral(problem, (0, 0), radius=0.45)(problem.solve(2))
    rough = dxe.estimate(dxe.StressIntensity(problem, (0, 0)), problem.enrich(problem.solve(3)))
    assert abs(rough.KI - exact) < rough.error[0] < 2e-2


@pytest.mark.parametrize(("place", "exact"), [(0, 9.2451), (0.25, 6.57017)])
def test_forces_on_the_mouth_and_the_face_of_an_edge_crack(place, exact):
    """The references are computed; the second as the limit of a pressure on a shrinking patch."""
    half = mesh.create_rectangle(COMM, [[0, 0], [1, 1]], [8, 8])
    ligament = {lambda x: np.isclose(x[1], 0) & (x[0] > 0.49): "sliding"}
    problem = plane_strain(half, dirichlet=ligament, force={at(place, 0): (0, 1)})
    found = dxe.converge(dxe.StressIntensity(problem, (0.5, 0)), rtol=2e-6, verbose=False)
    assert abs(found.KI - exact) < 6e-5


@pytest.mark.parametrize("dim", [2, 3])
def test_a_point_source_keeps_the_rate_away_from_it(dim):
    smooth, source, errors = Heat(Waves(dim)), np.array([0.25, 0.5, 0.75][:dim]), []

    def u(x):
        r = np.linalg.norm(x[:dim].T - source, axis=1)
        return smooth.u(x) + 0.8 / 1.7 * (-np.log(r) / 2 if dim == 2 else 1 / (4 * r)) / np.pi

    point = np.array([0.7, 0.45, 0.4][:dim])
    for n in (16, 32, 64) if dim == 2 else (4, 8, 12):
        body = square(n) if dim == 2 else mesh.create_unit_cube(COMM, n, n, n, solids.HEX)
        problem = dxe.Poisson(
            body,
            conductivity=1.7,
            source=smooth.source,
            dirichlet={everywhere: u},
            point_source={at(*source): 0.8},
        )
        uh = problem.solve(2)
        if n > 4:
            errors.append(dxe.PointValue(problem, point)(uh).value - u(point[:, None])[0])
    assert abs(errors[-1]) < (1e-7 if dim == 2 else 1e-4)
    assert dim == 3 or 3.5 < rates(errors) < 4.6


def test_reactions_forms_and_sensitivities_follow_a_force():
    body = mesh.create_rectangle(COMM, [[0, 0], [3, 1]], [9, 3])
    F, wall = fem.Constant(body, (0.5, -4.0)), plane(0, 0)
    forces = {at(3, 1): F, at(1 / 3, 2 / 3): lambda x: (x[0], 0.0), at(2, 0): (0, 1)}
    problem = plane_strain(body, dirichlet={wall: (0, 0)}, force=forces, thickness=0.2)
    reaction = dxe.Reaction(problem, wall)
    forms = reaction.forms(uh := problem.solve(2))
    F.value = 1, -2
    uh.x.array[:] = problem.solve(2).x.array
    found = reaction(uh)
    close([*found.value, found.moment], [-4 / 3, 1, 7 + 2 / 9 - 2], 1e-10)
    close(assembled(forms), found.value, 1e-10)
    close(dxe.sensitivity(reaction, uh, F), -np.eye(2), 1e-7)
    close(dxe.Reaction(problem, plane(1, 0))(uh).value, [0, 1], 1e-10)
    close(dxe.Reaction(problem, everywhere)(uh).value, [-1 / 3, 0], 1e-9)
    blended = dxe.PointValue(problem, (1.5, 0.5), blending="auto")(uh).value
    close(blended, dxe.PointValue(problem, (1.5, 0.5))(problem.solve(5)).value, 3e-3)


def test_a_force_on_the_face_of_a_crack_in_a_solid():
    """By Betti's theorem and a row of forces along z, the mean K is that of the plane problem."""
    row = lambda x: np.isclose(x[0], -1) & np.isclose(x[1], 0)  # noqa: E731
    held = {plane(0, 1): (0, 0, 0), (plane(2, 0), plane(2, 1)): "sliding"}

    def shares(x):
        return 0, np.sign(x[1]) * np.where(abs(x[2] - 0.5) > 0.49, 1 / 8, 1 / 4), 0

    body = solids.slit_box(6, 4, solids.HEX)
    solid = dxe.Elasticity(body, dxe.Isotropic(1, 0.3), dirichlet=held, force={row: shares})
    front = dxe.CrackFront(solid, lambda x: np.hypot(x[0], x[1]) < 1e-9, stations=3)
    flat = plane_strain(slit(4), dirichlet={plane(0, 1): (0, 0)}, force={row: opening})
    exact = dxe.converge(dxe.StressIntensity(flat, (0, 0)), verbose=False).value
    close(front(solid.solve(2)).value, [[*exact, 0]] * 3, 1e-2)


def test_what_a_force_makes_infinite_is_refused():
    body, wall = slit(4), {plane(0, 1): (0, 0)}
    problem = plane_strain(body, dirichlet=wall, force={at(0.5, 0.5): (1, 0), at(0, 0): (0, 1)})
    uh = problem.solve(2)
    for kind in dxe.PointValue, dxe.PointStress:
        with refused("infinite"):
            kind(problem, (0.5, 0.5))
    corner = mesh.locate_entities(body.mesh, 0, at(-0.5, 0))
    body.mesh.topology.create_connectivity(0, 2)
    cells = [body.mesh.topology.connectivity(0, 2).links(v)[0] for v in corner]
    upper = corner[mesh.compute_midpoints(body.mesh, 2, np.array(cells, np.int32))[:, 1] > 0]
    one = body._replace(ridge_tags=mesh.meshtags(body.mesh, 0, upper, 99))
    pried = plane_strain(one, dirichlet=wall, force={99: (0, 1)})
    dxe.PointValue(pried, (-0.5, 0), side=(0, -1))  # the other face
    with refused("energy infinite"):
        problem.energy(uh)
    with refused("point load"):
        dxe.StressIntensity(problem, (0, 0))
    assert dxe.p_extension(problem, [1, 2, 3])[2]["energy"] is None
    with refused("`force=`"):
        plane_strain(body, dirichlet=wall, traction={at(1, 1): (0, 1)})
    with refused("No point is marked"):
        plane_strain(body, dirichlet=wall, force={at(0.3, 1): (0, 1)})
    with warns("take no load"):
        plane_strain(body, traction={lambda x: plane(1, 1)(x) | at(1, -1)(x): (0, 1)})


def test_point_groups_stand_for_points():
    body = dxe.specimens.cook_membrane(size=4)
    name, point = min(body.points.items(), key=lambda item: abs(item[1] - (48, 52)).sum())
    tag = body.physical_groups[name][1]
    problem = plane_strain(body, dirichlet={"left": (0, 0)}, traction={"right": (0, 1)})
    uh = problem.solve(2)
    for given in name, tag:
        close(*(dxe.PointValue(problem, own)(uh).value for own in (given, point)), 1e-14)
        close(*(dxe.Reaction(problem, "left", about=p)(uh).moment for p in (given, point)), 1e-14)
        cells = [
            dxe.grade(body, own, layers=1).mesh.topology.index_map(2) for own in (given, point)
        ]
        assert cells[0].size_global == cells[1].size_global
    assert dxe.PointValue(problem, [name, (24, 40)])(uh).value.shape == (2, 2)
    with refused("point group, not 'left'"):
        dxe.PointValue(problem, "left")


@pytest.mark.serial
def test_all_tips_in_one_call(shared_path):
    body = prepared(dxe.specimens.centre_crack(size=0.4), 2)
    load = fem.Function(fem.functionspace(body.mesh, ("P", 1)))
    load.interpolate(lambda x: x[0])
    problem = plane_strain(body, traction=TENSION, pressure={"crack": load})
    uh = problem.solve(3)
    for kind in dxe.JIntegral, dxe.CornerCoefficients, dxe.StressIntensity:
        both, each = kind(problem, body.tips), [kind(problem, tip) for tip in body.tips]
        close(both(uh).value, [own(uh).value for own in each], 1e-14)
    close(assembled(both.forms(uh)), both(uh).value.ravel(), 1e-9)
    gradients = dxe.sensitivity(both, uh, load)
    close(gradients[2].x.array, dxe.sensitivity(each[1], uh, load)[0].x.array, 1e-10)
    found = dxe.converge(both, rtol=1e-5, verbose=False)
    for i, own in enumerate(each):
        one = dxe.converge(own, rtol=1e-6, verbose=False)
        assert abs(found.KI[i] - one.KI) < found.error[i, 0] + one.error[0]
        assert abs(found.T[i] - one.T) < found.T_error[i] + one.T_error
    assert found.KI[1] > 1.2 * found.KI[0] and found.G[1] == found[1].G and len(found) == 2
    assert len(found.to_dict()["results"]) == 2 and "T at (0.5, 0)" in str(found)
    dxe.plot.support(both, shared_path / "both.png")


def test_the_surface_stress_of_a_beam_whose_only_load_is_a_force():
    """Far from its ends a cantilever has the beam's own σxx = M y/I."""
    beam = mesh.create_rectangle(COMM, [[0, 0], [8, 1]], [48, 6])
    problem = plane_strain(beam, dirichlet={plane(0, 0): (0, 0)}, force={at(8, 1): (0, -1)})
    found = dxe.PointStress(problem, [(4, 1), (3.5, 0)])(problem.solve(3))
    close(found.value[:, 0, 0], [24, -27], 1e-6)
