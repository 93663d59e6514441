"""K that varies along a front; T, the angles, the mean and the maximum; and layers with bars."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from exact import plane, rates, refused, warns
from mesh_checks import assert_same_body, measures, midpoints
from solids import HEX, NU, PENNY, TET, UNIT, Mixed, Wavy, cavity, relative, sliding, slit_box

import dolfinx_extract as dxe
from dolfinx_extract import specimens
from dolfinx_extract.meshing.distribute import edit
from dolfinx_extract.meshing.front_mesh import FrontMesh
from dolfinx_extract.meshing.surfaces import Surfaces

pytestmark = pytest.mark.filterwarnings("ignore:KI is negative")
WAVY = Wavy(2.0, 0.5, -0.7)


def pressed(body, pressure=1):
    held = sliding("xyz") | {"outer": (0, 0, 0)}
    return dxe.Elasticity(body, UNIT, dirichlet=held, pressure={"crack": pressure})


def eighth(size=0.4, **options):
    return specimens.penny_crack(
        part="eighth", width=100, front_size=size, growth=0.8, size=50, **options
    )


@pytest.mark.parametrize(
    ("cell", "most"), [pytest.param(HEX, 2e-2, marks=pytest.mark.serial), (TET, 2e-2)]
)
def test_a_plain_call_follows_k_along_a_straight_front(cell, most):
    problem = WAVY.problem(WAVY.place(slit_box(3, 8, cell, 2)))
    found = dxe.CrackFront(problem, WAVY.front)(problem.solve(3))
    assert abs(found.value - WAVY.factors(found.points))[~found.at_surface].max() < most
    mean = WAVY.K + np.array([0.5 * (np.sin(1.3) + np.sin(0.7)) / 2, 0, 0])
    assert relative(found.mean[0], mean) < most
    assert relative(found.maximum[0], [1.5, *WAVY.K[1:]]) < 2 * most


@pytest.mark.serial
def test_each_layer_cuts_the_error_by_its_ratio():
    errors, field = [], Mixed((1, -0.6, 0), np.eye(3), shift=(0, 0, 0))
    held = {
        lambda x: np.isclose(abs(x[:2]), 1).any(axis=0): field,
        (plane(2, 0), plane(2, 1)): "sliding",
    }
    for layers in 1, 2, 3:
        body = dxe.grade(slit_box(2, 2, HEX, 1), "crack_front", layers=layers, ratio=0.5)
        problem = dxe.Elasticity(body, UNIT, dirichlet=held)
        errors.append(
            relative(dxe.CrackFront(problem, "crack_front")(problem.solve(3)).value, field.K)
        )
    assert 0.9 < rates(errors) < 1.2


def test_a_pressure_that_varies_round_a_penny():
    """r^6 cos 6φ gives (2 · 4 ⋯ 12)/(3 · 5 ⋯ 13) cos 6φ."""
    body = specimens.penny_crack(part="eighth", width=40, front_size=0.1)
    problem = pressed(body, lambda x: 1 + ((x[0] + 1j * x[2]) ** 6).real)
    found = dxe.CrackFront(problem, "front")(problem.solve(2))
    angles = np.arctan2(found.points[:, 2], found.points[:, 0])
    assert relative(found.KI, PENNY * (1 + 1024 / 3003 * np.cos(6 * angles))) < 1e-2


@pytest.mark.serial
def test_a_wave_that_no_spline_follows_is_not_passed_over():
    body = dxe.grade(eighth(), "front", layers=3, ratio=0.3, sublayers=1)
    problem = pressed(body, lambda x: 1 + ((x[0] + 1j * x[2]) ** 12).real)
    with warns("too coarse to follow K"):
        dxe.CrackFront(problem, "front")(problem.solve(3))


def test_t_and_the_angles():
    field, stress = Wavy(1.0, 0.0), np.array([[0.7, 0, 0.4], [0, 0, 0], [0.4, 0, -1.3]])
    strain = field.turn @ ((1 + NU) * stress - NU * np.trace(stress) * np.eye(3)) @ field.turn.T
    body = field.place(slit_box(4, 3, HEX, 3))
    problem = dxe.Elasticity(body, UNIT, dirichlet={field.outer: lambda x: field(x) + strain @ x})
    found = dxe.CrackFront(problem, field.front, stations=3)(problem.solve(2))
    assert abs(found.T - 0.7).max() < 5e-3
    # At the kink angle the shear vanishes; at the twist angle, that between x2 and x3 does.
    (KI, KII, KIII), kink, twist = found.value.T, found.kink_angle, found.twist_angle
    assert abs(KI * np.sin(kink) + KII * (3 * np.cos(kink) - 1)).max() < 1e-12 and kink.min() > 0
    assert np.allclose(np.tan(2 * twist), 2 * KIII / (KI - 2 * NU * KI)) and twist.min() > 0
    assert found.to_dict()["T"] == found.T.tolist() and found.T_error is None


def test_t_under_heat_and_pressure_is_the_stress_itself_and_has_none_under_a_net_shear():
    body = slit_box(2, 3, TET, 1)
    u = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 2, (3,))))
    heat, slope = 0.8, np.array([[0.3, 0.2, 0], [-0.2, 0.5, 0], [0.1, 0, -0.4]])
    u.interpolate(lambda x: slope @ x)
    strain = (slope + slope.T) / 2 - heat * np.eye(3)
    stress = (strain + NU / (1 - 2 * NU) * np.trace(strain) * np.eye(3)) / (1 + NU)
    problem = dxe.Elasticity(body, UNIT, temperature=heat, pressure={"crack": -stress[1, 1]})
    assert relative(dxe.CrackFront(problem, "crack_front")(u, check=False).T, stress[0, 0]) < 1e-10
    dragged = dxe.Elasticity(body, UNIT, traction={"crack": (1, 0, 0)})
    with warns("too coarse to follow K"):
        assert np.isnan(dxe.CrackFront(dragged, "crack_front")(u, check=False).T).all()


@pytest.mark.parametrize(
    ("order", "most"), [(1, 2e-2), pytest.param(2, 2e-3, marks=pytest.mark.serial)]
)
def test_layers_thinner_than_the_edges_leave_their_curve(order, most):
    body = dxe.grade(eighth(order=order), "front", layers=5, ratio=0.2, sublayers=1)
    found = dxe.CrackFront(problem := pressed(body), "front")(problem.solve(3))
    assert relative(found.KI, PENNY) < most and relative(found.T, -0.5 - NU) < 10 * most


@pytest.mark.serial
def test_converge_bends_a_polygon_onto_its_circle():
    found = dxe.converge(
        dxe.CrackFront(pressed(eighth(order=1)), "front"), rtol=1e-3, verbose=False
    )
    assert (abs(found.KI - PENNY) < found.error[:, 0]).all() and found.error.max() < 1e-3 * PENNY
    assert (abs(found.T + 0.5 + NU) < found.T_error).all() and found.T_error.max() < 0.05
    G = (1 - NU**2) * PENNY**2
    assert (abs(found.G - G) < found.G_error).all() and found.G_error.max() < 2.1e-3 * G
    assert abs(found.mean[0, 0] - PENNY) < found.mean_error[0, 0] < 1e-3
    assert abs(found.maximum[0, 0] - PENNY) < found.maximum_error[0, 0] < 2e-3
    again = dxe.CrackFront(found.problem, "front", stations=found.points)(found.solution)
    assert relative(again.value, found.value) < 1e-9


@pytest.mark.ranks
@pytest.mark.parallel
def test_converge_gives_the_same_bars_on_any_partition():
    def run(comm):
        front = dxe.CrackFront(pressed(eighth(0.5, comm=comm)), "front", stations=4)
        return dxe.converge(front, rtol=2e-2, verbose=False)

    shared, alone = run(MPI.COMM_WORLD), run(MPI.COMM_SELF)
    assert relative(shared.value, alone.value) < 1e-8 and relative(shared.error, alone.error) < 1e-4


@pytest.mark.parametrize("cell", [HEX, TET])
def test_refining_beneath_the_layers_keeps_the_body(cell):
    body = slit_box(2, 2, cell, 1)

    def refined(cells):
        marks = cells.marks[1].where(cells.marks[1].value == cells.names["crack_front"][1])
        mesh = FrontMesh(cells, cells.entities(1, marks.cell, marks.local), [])
        mesh.grade_end(np.zeros(3), 0.3)
        mesh.prepare()
        count = len(mesh.layered(np.array([0.3])).x)
        mesh.refine(np.array([0, count - 1]), np.array([[0, 0, 0.8]]))
        return mesh.layered(np.array([0.3, 0.1]))

    finer = edit(body, refined, "")
    assert_same_body(body, finer, 1e-12)
    assert np.isclose(midpoints(finer, "crack_front")[:, 2], 0.875).any()


@pytest.mark.serial
def test_layers_take_at_most_twice_the_iterations():
    counts = []
    for body in (plain := eighth()), dxe.grade(plain, "front", layers=4, ratio=0.3, sublayers=1):
        (problem := pressed(body)).solve(3, petsc_options={"pc_type": "mg"})
        counts.append(problem._systems.last.solver.ksp.getIterationNumber())
    assert 5 < counts[1] <= 2 * counts[0]


def test_stress_between_the_vertices_of_a_cavity():
    problem = cavity(0.3)
    found = dxe.PointStress(problem, (0.6, 0.8, 0))(problem.solve(2))
    assert found.value[2, 2] == pytest.approx(45 / 22, rel=1e-2)


@pytest.mark.parametrize("order", [1, 2])
def test_a_solids_cells_are_put_on_their_sphere(order):
    body, kinks = cavity(0.4, order, side=3)._bvp.mesh_data, []

    def bent(cells):
        cells, kink = Surfaces(cells, np.empty((0, 3), int), np.empty(0)).bent(4)
        kinks.append(kink)
        return cells

    assert measures(edit(body, bent, ""))["(all)"] == pytest.approx(27 - np.pi / 6, abs=2e-6)
    assert MPI.COMM_WORLD.bcast(kinks)[0] < 2e-3
    body.mesh.geometry.x[:] *= 1 + 0.02 * np.sin(3 * body.mesh.geometry.x)
    with refused("don't fix one sphere"):
        point = dxe.PointValue(dxe.Poisson(body, reaction=1, source=1), (2, 2, 2))
        dxe.converge(point, geometry="smooth")


@pytest.mark.serial
def test_the_bar_at_a_plane_of_symmetry_that_the_load_slopes_across():
    # By Galin's weight function, with the load mirrored. K has a cusp there.
    front = dxe.CrackFront(
        pressed(eighth(), lambda x: x[2] + 2 * x[0]), "front", stations=[(0, 0, 1)]
    )
    found = dxe.converge(front, rtol=0.5, verbose=False)
    assert 0.1 < abs(found.KI[0] - 1.187376) / found.error[0, 0] < 1


@pytest.mark.serial
def test_the_bar_counts_a_spot_of_load_that_the_spline_smooths():
    def spot(x):
        return 1 + 0.6 * np.exp(-((x[0] - 0.8) ** 2 + (x[2] - 0.55) ** 2) / 0.2**2)

    stations = [(1, 0, 0), (np.cos(np.pi / 5), 0, np.sin(np.pi / 5))]
    front = dxe.CrackFront(pressed(eighth(0.3), spot), "front", stations=stations)
    found = dxe.converge(front, rtol=0.5, verbose=False)
    assert (abs(found.KI - [1.1545, 1.4308]) < found.error[:, 0]).all()  # by the weight function


@pytest.mark.serial
def test_a_free_expansion_by_direction_opens_no_crack_in_an_eighth():
    ply = dxe.Orthotropic(E=(1, 4, 1), G=(0.5, 1 / 2.8, 0.5), nu=(0.1, 0.4, 0.3), alpha=(3, 1, 2))
    problem = dxe.Elasticity(eighth(), ply, dirichlet=sliding("xyz"), temperature=1)
    assert abs(dxe.CrackFront(problem, "front", stations=3)(problem.solve(2)).KI).max() < 1e-6


@pytest.mark.serial
def test_the_bar_of_t_where_it_creeps_with_the_degree():
    block = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 1, 1]], [6, 3, 2], HEX)
    walls = plane(0, 2), plane(2, 0), plane(2, 1), lambda x: plane(1, 0)(x) & (x[0] > 1 - 1e-9)
    problem = dxe.Elasticity(
        block,
        dxe.Isotropic(2e5, 0.3, 1e-5),
        dirichlet={walls: "sliding"},
        temperature=lambda x: 300 * np.exp(-x[1] / 0.3) * (2 - x[0]),
    )
    front = dxe.CrackFront(problem, lambda x: plane(0, 1)(x) & plane(1, 0)(x), stations=3)
    found = dxe.converge(front, rtol=3e-3, verbose=False)
    # Computed in plane strain.
    assert 0.2 < abs(found.T[1] + 251.583) / found.T_error[1] < 1
