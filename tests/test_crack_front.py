"""Values along crack fronts, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from exact import Solid, Waves, assembled, plane, rates
from solids import (
    ASKEW,
    HEX,
    NU,
    PENNY,
    TET,
    UNIT,
    Mixed,
    ellipse_factor,
    on_faces,
    relative,
    sheared_penny,
    sliding,
    slit_box,
    twist,
)

import dolfinx_extract as dxe
from dolfinx_extract import specimens

pytestmark = pytest.mark.filterwarnings("ignore:KI is negative")


def extracted(problem, on="front", degree=2, **options):
    return dxe.CrackFront(problem, on, **options)(problem.solve(degree))


@pytest.fixture(scope="module")
def eighth():
    return specimens.penny_crack(part="eighth")


@pytest.mark.parametrize("order", [1, 2])
def test_penny_in_tension_on_curved_cells_and_on_a_polygon(order):
    body = specimens.penny_crack(part="eighth", order=order, front_size=0.07)
    result = extracted(
        dxe.Elasticity(body, UNIT, dirichlet=sliding("xyz"), traction={"top": (0, 1, 0)})
    )
    assert relative(result.KI, PENNY) < 5e-3
    assert not result.value[:, 1:].any() and not result.at_surface.any()
    assert np.allclose(result.G, (1 - NU**2) * result.KI**2, rtol=1e-12)
    assert np.allclose(result.frames[:, 0], result.points, atol=1e-4)
    assert np.allclose(result.frames[:, 1], [0, 1, 0], atol=1e-12)
    loaded = extracted(dxe.Elasticity(body, UNIT, dirichlet=sliding("xyz"), pressure={"crack": 1}))
    assert relative(loaded.KI, result.KI) < 1e-7


@pytest.mark.serial
def test_closed_front_under_four_loads_on_its_faces():
    body = specimens.penny_crack()
    amounts = fem.Constant(body.mesh, np.zeros(4))

    def load(x):
        shear, opening = np.eye(3)[:2, :, None]
        return np.tensordot(
            amounts.value, [opening + 0 * x, twist(x), shear + 0 * x, opening * x[0]], 1
        )

    problem = dxe.Elasticity(body, UNIT, traction=on_faces(load))
    front = dxe.CrackFront(problem, "front")

    def under(case):
        amounts.value = np.eye(4)[case]
        return front(problem.solve())

    opened = under(0)
    assert opened.value.shape == (32, 3) and not opened.at_surface.any()
    assert relative(opened.value, [PENNY, 0, 0]) < 5e-3
    onward = np.roll(opened.points, -1, axis=0) - np.roll(opened.points, 1, axis=0)
    assert np.allclose(onward / np.linalg.norm(onward[0]), opened.frames[:, 2], atol=1e-4)
    assert np.allclose(np.linalg.det(opened.frames), 1)
    # x3 = x1 × y runs against the twist on the upper face.
    assert relative(under(1).value, [0, 0, -2 / 3 * PENNY]) < 1e-2
    sheared = under(2)
    assert relative(sheared.value, sheared_penny(sheared)) < 1e-2
    assert relative(under(3).KI, 2 / 3 * PENNY * opened.points[:, 0]) < 1e-2


def test_half_model_with_an_antisymmetric_ligament():
    body = specimens.penny_crack(part="half", front_size=0.12)
    problem = dxe.Elasticity(
        body, UNIT, dirichlet={"symmetry_y": (0, None, 0)}, traction={"crack": twist}
    )
    result = extracted(problem)
    assert relative(result.value, [0, 0, -2 / 3 * PENNY]) < 1e-2
    assert np.allclose(result.G, (1 + NU) * result.KIII**2, rtol=1e-3)


@pytest.mark.serial
def test_ellipse():
    body = specimens.elliptical_crack(2, 1, part="eighth", front_size=0.05, growth=0.4)
    result = extracted(dxe.Elasticity(body, UNIT, dirichlet=sliding("xyz"), pressure={"crack": 1}))
    assert abs(result.KI / ellipse_factor(result.points, 2, 1) - 1).max() < 5e-3


@pytest.mark.parametrize(("cell", "n", "layers"), [(HEX, 5, 3), (TET, 6, 4)])
def test_mixed_field_in_a_turned_body(cell, n, layers):
    field = Mixed()
    result = extracted(field.problem(field.place(slit_box(n, layers, cell, 3))), field.front)
    assert abs(result.value / field.K - 1).max() < 2e-3
    assert np.allclose(result.frames, ASKEW.T, atol=1e-9)
    assert np.flatnonzero(result.at_surface).tolist() == [0, 20]


def test_error_falls_with_the_size_of_the_cells_at_the_front():
    errors = []
    for n in 2, 4, 8:
        body = slit_box(n, 1, HEX, 1)
        field = Mixed((1, -0.6, 0), np.eye(3), shift=(0, 0, 0))
        sides = {lambda x: np.isclose(abs(x[:2]), 1).any(axis=0): field}
        problem = dxe.Elasticity(
            body, UNIT, dirichlet=sides | {(plane(2, 0), plane(2, 1)): "sliding"}
        )
        errors.append(relative(extracted(problem, "crack_front").value, field.K))
    assert 0.9 < rates(errors) < 1.2


@pytest.mark.parametrize(
    ("turn", "scale", "shift", "sign"),
    [
        (ASKEW, 1e-6, (3e-4, 0, 1e-4), 1),
        (ASKEW.T, 1e6, (0, 0, 0), 1),
        (np.diag([1.0, -1, -1]), 1, (1e4, 0, 0), -1),
    ],
)
def test_place_size_and_sense_leave_the_values(turn, scale, shift, sign):
    def values(field, **options):
        body = field.place(slit_box(3, 3, HEX))
        front = dxe.CrackFront(field.problem(body), field.front, **options)
        return front(field.interpolant(body, 2)).value

    moved, standard = Mixed(turn=turn, scale=scale, shift=shift), values(Mixed())
    assert relative(values(moved)[::sign], standard * [1, sign, 1]) < 1e-6
    assert relative(values(moved, normal=turn[:, 1]), standard) < 1e-6


def test_sliding_faces_give_the_plane_value_on_both_fronts():
    plate = dxe.specimens.through_crack(
        "double_edge", thickness=0.06, part="half", front_size=0.01, size=0.25
    )
    problem = dxe.Elasticity(
        plate,
        UNIT,
        dirichlet={("symmetry_y", "z_min", "z_max"): "sliding"},
        traction={"top": (0, 1, 0)},
    )
    result = extracted(problem, degree=3, stations=5)
    assert relative(result.KI, 1.670550) < 2e-3
    assert result.front.tolist() == [0] * 5 + [1] * 5 and not result.at_surface.any()
    assert np.allclose(result.points[:, 0], np.repeat([-0.5, 0.5], 5))
    assert np.allclose(result.frames[:, 2], [0, 0, 1])


def test_surface_crack_against_raju_and_newman():
    plate = specimens.surface_crack(part="quarter", front_size=0.06)
    result = extracted(
        dxe.Elasticity(plate, UNIT, dirichlet=sliding("xy"), traction={"top": (0, 1, 0)})
    )
    assert result.KI[result.points[:, 2].argmax()] / PENNY == pytest.approx(1.049, rel=1e-2)
    assert np.allclose(result.points[result.at_surface], [[1, 0, 0]], atol=1e-9)


def bent(x):
    """A map that curves the crack's faces and its front, and tilts the ends."""
    x = x.copy()
    x[:, 0] += 0.25 * np.sin(2 * x[:, 2])
    x[:, 1] += 0.15 * x[:, 0] ** 2 + 0.2 * x[:, 0] * x[:, 2]
    x[:, 2] += 0.3 * x[:, 0]
    return x


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")  # without its loads, u solves nothing
@pytest.mark.parametrize(("cell", "warp"), [(TET, False), (HEX, True)])
def test_smooth_field_with_every_kind_of_load_has_no_singularity(cell, warp):
    body = slit_box(3, 10 if warp else 3, cell, 1.5)
    if warp:
        body.mesh.geometry.x[:] = bent(body.mesh.geometry.x)
    solid = Solid(Waves(3, 3, seed=1, speed=0.6), temperature=Waves(3, seed=2, speed=0.6))
    V = fem.functionspace(body.mesh, ("Lagrange", 3, (3,)))
    u, stress = fem.Function(V), fem.Function(fem.functionspace(body.mesh, ("Lagrange", 3, (3, 3))))
    u.interpolate(solid.u)
    stress.interpolate(lambda x: solid.stress(x).reshape(9, -1))
    loads = {
        "body_force": solid.body_force,
        "temperature": solid.temperature,
        "traction": {"crack": stress * ufl.FacetNormal(body.mesh)},
    }
    material = dxe.Isotropic(solid.E, solid.nu, solid.alpha)

    loaded, bare = (
        dxe.CrackFront(dxe.Elasticity(body, material, **given), "crack_front")(u, check=False).value
        for given in (loads, {})
    )
    assert abs(loaded).max() < 2e-3 * abs(bare).max()


def test_temperature_and_body_force_on_a_curved_front(eighth):
    """σ = C∇u − θ I with θ = 1 + x² + 2z² is the load of a body force −∇θ and a pressure −θ."""

    def heat(x):
        return 1 + x[0] ** 2 + 2 * x[2] ** 2

    held = sliding("xyz") | {"outer": (0, 0, 0)}
    hot = dxe.Elasticity(
        eighth, UNIT, dirichlet=held, temperature=lambda x: -(1 - 2 * NU) * heat(x)
    )
    pushed = dxe.Elasticity(
        eighth,
        UNIT,
        dirichlet=held,
        pressure={"crack": heat},
        body_force=lambda x: (2 * x[0], 0 * x[0], 4 * x[2]),
    )
    uh = hot.solve()
    first, second = (dxe.CrackFront(problem, "front")(uh).KI for problem in (hot, pushed))
    assert relative(first, second) < 2e-4
    assert relative(dxe.CrackFront(hot, "front", radius=0.8)(uh).KI, first) < 5e-3


def test_free_expansion_and_rigid_motion_give_nothing():
    body = specimens.penny_crack(front_size=0.3, order=1)
    problem = dxe.Elasticity(body, UNIT, temperature=1)
    u = fem.Function(fem.functionspace(body.mesh, ("Lagrange", 2, (3,))))
    u.interpolate(lambda x: x + np.cross([30, -20, 10], x, axis=0) + 100)
    assert abs(dxe.CrackFront(problem, "front")(u).value).max() < 1e-9


def test_forms_assemble_to_the_values(eighth):
    problem = dxe.Elasticity(eighth, UNIT, dirichlet=sliding("xyz"), pressure={"crack": 1})
    front, uh = dxe.CrackFront(problem, "front", stations=2), problem.solve(1)
    assert relative(assembled(front.forms(uh)[::3]), front(uh).KI) < 1e-10


@pytest.mark.serial
def test_error_bars_hold_and_are_not_idle():
    body = specimens.elliptical_crack(2, 1, part="eighth", front_size=0.15)
    problem = dxe.Elasticity(body, UNIT, dirichlet=sliding("xyz"), pressure={"crack": 1})
    result = dxe.estimate(dxe.CrackFront(problem, "front"), problem.solve(1))
    errors = abs(result.KI - ellipse_factor(result.points, 2, 1))
    assert (errors < result.error[:, 0]).all() and result.error.max() < 10 * errors.max()


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_any_partition_gives_the_serial_values():
    def values(comm):
        body = specimens.surface_crack(front_size=0.25, order=1, comm=comm)
        pulls = {"top": (0.3, 1, 0), "bottom": (0, 0, 0)}
        problem = dxe.Elasticity(
            body,
            dxe.Isotropic(1, NU, 0.1),
            dirichlet={"bottom": pulls.pop("bottom")},
            traction=pulls,
            pressure={"crack": lambda x: x[0]},
            body_force=(0, 0, 0.02),
            temperature=lambda x: x[2] ** 2,
        )
        return extracted(problem)

    shared, alone = values(MPI.COMM_WORLD), values(MPI.COMM_SELF)
    assert relative(shared.value, alone.value) < 1e-9
    assert relative(shared.points, alone.points) < 1e-12
