"""How fronts are found, what is reported of them, and what is refused."""

import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from exact import COMM, plane, square
from solids import HEX, PENNY, TET, UNIT, Mixed, relative, sliding, slit_box

import dolfinx_extract as dxe
from dolfinx_extract import specimens

UPRIGHT = Mixed(turn=np.eye(3), shift=(0, 0, 0))


def refused(match):
    return pytest.raises(dxe.ExtractionError, match=match)


@pytest.fixture(scope="module")
def box():
    return slit_box(5, 4, HEX, 2)


@pytest.fixture(scope="module")
def exact(box):
    return UPRIGHT.interpolant(box, 2)


@pytest.fixture(scope="module")
def penny():
    body = specimens.penny_crack(part="eighth", front_size=0.15)
    pressure = fem.Constant(body.mesh, 1.0)
    return dxe.Elasticity(
        body, UNIT, dirichlet=sliding("xyz"), pressure={"crack": pressure}
    ), pressure


def test_name_tag_and_locator_mark_the_same_front(box, exact):
    problem = UPRIGHT.problem(box)
    named = dxe.CrackFront(problem, "crack_front")(exact).value
    assert relative(named, UPRIGHT.K) < 1e-3
    for on in box.physical_groups["crack_front"][1], UPRIGHT.front, plane(0, 0):
        assert relative(dxe.CrackFront(problem, on)(exact).value, named) < 1e-12


def test_part_of_a_front(box, exact):
    result = dxe.CrackFront(UPRIGHT.problem(box), lambda x: UPRIGHT.front(x) & (x[2] < 0.8))(exact)
    assert relative(result.value, UPRIGHT.K) < 2e-3
    assert np.flatnonzero(result.at_surface).tolist() == [0]
    assert result.arc_length[-1] == pytest.approx(0.75)


def test_stations(penny):
    problem, uh = penny[0], penny[0].solve()
    default = dxe.CrackFront(problem, "front")(uh)
    chosen = dxe.CrackFront(problem, "front", stations=default.points[[13, 2]])(uh)
    assert relative(chosen.value, default.value[[13, 2]]) < 1e-7
    assert (
        relative(dxe.CrackFront(problem, "front", stations=3)(uh).value, default.value[::10])
        < 1e-12
    )
    with refused("away from the front"):
        dxe.CrackFront(problem, "front", stations=[(0.5, 0, 0.5)])
    for wrong in 0, 2.5, "all":
        with refused("`stations` must be"):
            dxe.CrackFront(problem, "front", stations=wrong)


def test_result_prints_and_is_stored(penny, shared_path):
    result = dxe.CrackFront(penny[0], "front", stations=3)(penny[0].solve())
    assert len(str(result).splitlines()) == 5 and "KIII" in str(result)
    stored = json.loads(json.dumps(result.to_dict()))
    assert stored["KI"] == result.KI.tolist() and stored["at_surface"] == [False] * 3
    result.to_csv(shared_path / "front.csv")
    table = np.loadtxt(shared_path / "front.csv", delimiter=",", skiprows=1, usecols=range(1, 7))
    assert (table == np.hstack([result.points, result.value])).all()


def test_closing_load_warns(penny):
    problem, pressure = penny
    front = dxe.CrackFront(problem, "front")
    pressure.value = -2.0
    with pytest.warns(dxe.AccuracyWarning, match="faces overlap"):
        result = front(problem.solve())
    pressure.value = 1.0
    assert relative(result.KI, -2 * PENNY) < 1e-2


def test_tube_keeps_clear_of_another_material(box, exact):
    def stiffer(beyond):
        E = fem.Function(fem.functionspace(box.mesh, ("DG", 0)))
        E.interpolate(lambda x: 1.0 + 4 * beyond(x))
        return dxe.Elasticity(box, dxe.Isotropic(E, 0.3))

    problem = stiffer(lambda x: x[0] > 0.4)
    assert (
        relative(dxe.CrackFront(problem, "crack_front")(exact, check=False).value, UPRIGHT.K) < 5e-3
    )
    with refused("largest that fits is 0.3"):
        dxe.CrackFront(problem, "crack_front", radius=0.6)
    for beyond in (lambda x: x[0] > 0), (lambda x: x[2] > 0.5):
        with refused("material interface"):
            dxe.CrackFront(stiffer(beyond), "crack_front")


def test_square_crack_is_cut_at_its_corners():
    cube = mesh.create_box(COMM, [[-2, 0, -2], [2, 2, 2]], [16, 3, 16], HEX)
    cube.geometry.x[:, 1] = cube.geometry.x[:, 1] ** 2 / 2

    def distance(x):
        return np.where(np.isclose(x[1], 0), abs(x[::2]).max(axis=0), np.nan)

    problem = dxe.Elasticity(
        cube,
        UNIT,
        dirichlet={lambda x: distance(x) > 0.99: "sliding"},
        traction={plane(1, 2): (0, 1, 0)},
    )
    result = dxe.CrackFront(problem, lambda x: np.isclose(distance(x), 1), stations=5)(
        problem.solve(1)
    )
    assert result.at_surface.tolist() == [True, False, False, False, True] * 4
    sides = result.KI.reshape(4, 5)
    assert relative(sides, sides[0]) < 1e-8 and (sides[:, 2] > sides[:, 1]).all()


@pytest.mark.ranks
def test_ranks_without_cells_of_the_tube():
    def values(comm):
        body = slit_box(1, 2, HEX, comm=comm)
        problem = UPRIGHT.problem(body)
        return dxe.CrackFront(problem, "crack_front")(
            UPRIGHT.interpolant(body, 3), check=False
        ).value

    assert relative(values(COMM), values(MPI.COMM_SELF)) < 1e-9


def test_what_is_no_front_is_refused(box):
    closed = mesh.create_box(COMM, [[-1, -1, 0], [1, 1, 1]], [2, 2, 2], TET)
    with refused("open_crack"):
        dxe.CrackFront(dxe.Elasticity(closed, UNIT), UPRIGHT.front)
    with refused("90° apart"):
        dxe.CrackFront(dxe.Elasticity(box, UNIT), lambda x: np.isclose(x[:2], 1).all(axis=0))
    with refused("No edge is marked by 'crack'.*crack_front"):
        dxe.CrackFront(dxe.Elasticity(box, UNIT), "crack")
    with refused("free and a clamped face"):
        dxe.CrackFront(dxe.Elasticity(box, UNIT, dirichlet={"crack_upper": 0}), "crack_front")
    with refused("support the ligament"):
        dxe.CrackFront(
            dxe.Elasticity(specimens.penny_crack(part="eighth", front_size=0.4), UNIT), "front"
        )
    with refused("no vertex between its ends"):
        dxe.CrackFront(dxe.Elasticity(slit_box(2, 1), UNIT), "crack_front")
    with refused("StressIntensity"):
        dxe.CrackFront(dxe.Elasticity(square(2), UNIT, model="plane_strain"), plane(0, 0))
    with refused("Elasticity"):
        dxe.CrackFront(dxe.Poisson(box), "crack_front")


def test_wrong_options_are_refused(box):
    problem = dxe.Elasticity(box, UNIT)
    for options, match in [
        ({"radius": 1.5}, "largest that fits is 1"),
        ({"radius": -1}, "positive"),
        ({"spans": 3}, "between 1 and 2"),
        ({"spans": 0}, "whole number"),
        ({"normal": (1, 0, 1)}, "picks no side"),
        ({"normal": (0, 0, 0)}, "not zero"),
    ]:
        with refused(match):
            dxe.CrackFront(problem, "crack_front", **options)
    pinned = {lambda x: UPRIGHT.front(x) & np.isclose(x[2], 0.5): (0, 0, 0)}
    with refused("point support on the front"):
        dxe.CrackFront(dxe.Elasticity(box, UNIT, dirichlet=pinned), "crack_front")


@pytest.mark.serial
@pytest.mark.parametrize("cell", [mesh.CellType.hexahedron, mesh.CellType.tetrahedron])
@pytest.mark.parametrize("ligament", ["sliding", "guided"])
def test_heat_that_causes_no_stress_gives_no_intensity(cell, ligament):
    body = mesh.create_box(MPI.COMM_WORLD, [[-1, 0, 0], [1, 1, 0.75]], [4, 2, 2], cell)
    ahead = lambda x: np.isclose(x[1], 0) & (x[0] > -1e-9)  # noqa: E731
    if ligament == "sliding":
        loads = {"temperature": lambda x: x[0], "dirichlet": {ahead: "sliding"}}
    else:
        held = {ahead: (lambda x: x[0], None, lambda x: x[2])}
        loads = {"temperature": 1, "dirichlet": held}
    problem = dxe.Elasticity(body, dxe.Isotropic(1, 0.3, 1), **loads)
    front = dxe.CrackFront(problem, lambda x: np.hypot(x[0], x[1]) < 1e-9, stations=1)
    with warnings.catch_warnings(action="ignore", category=dxe.AccuracyWarning):  # all is noise
        found = dxe.estimate(front, problem.solve(2))
    assert abs(found.value).max() < 2e-3  # against E α T √a = 1
    assert abs(found.value).max() < found.error.max()
