"""Paths of cracks, and weight functions."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from beams import holed
from cases import TENSION, plane_strain
from dolfinx import fem, mesh
from exact import COMM, close, plane, refused, square, warns

import dolfinx_extract as dxe
from dolfinx_extract import specimens
from dolfinx_extract.fields.kinks import kink_angle
from dolfinx_extract.growth.steering import Steering

QUIET = {"verbose": False, "rtol": 1e-2}


def strip(length=0.5, size=0.5, **options):
    return specimens.single_edge_crack(1, 2, length, size=size, **options)


@pytest.mark.serial
def test_the_angles_of_a_kink():
    assert np.degrees(kink_angle(0, 1, "hoop_stress")) == pytest.approx(-70.5288, abs=1e-4)
    assert np.degrees(kink_angle(0, 1, "local_symmetry")) == pytest.approx(-77.33, abs=1e-2)
    # A kink of 30° has KII = 0.240249 KI + 0.797161 KII.
    assert kink_angle(0.797161, -0.240249, "local_symmetry") == pytest.approx(np.pi / 6, abs=2e-6)


@pytest.mark.serial
def test_the_steps_are_of_second_order():
    """The tangent is that of the curves y = sin x + c."""

    def miss(step):
        tip = Steering(np.zeros(2), np.pi / 4, 1, "hoop_stress")
        heading = np.pi / 4
        while tip.tip[0] < 3:
            tip.observe(1, -np.tan(np.arctan(np.cos(tip.tip[0])) - heading) / 2, 0)
            heading = np.arctan2(*tip.direction(chord := tip.longest(step))[::-1])
            tip.advance(chord)
        return abs(tip.tip[1] - np.sin(tip.tip[0]))

    assert 3 < miss(0.05) / miss(0.025) < 5


def test_a_straight_path_has_the_k_of_each_length_and_gives_a_life(shared_path):
    problem = plane_strain(strip(0.3), traction=TENSION)
    path = dxe.grow(problem, (0.3, 0), step=0.07, length=0.2, verbose=False)
    assert path.reason == "length" and path.length[[0, -1]] == pytest.approx([0, 0.2])
    close(path.points[-1], [0.5, 0], 1e-4)
    assert abs(path.KI[-1] - 2.825465 * np.sqrt(np.pi / 2)) < path.error[-1, 0] < 4e-3
    life = dxe.fatigue.life(path, law=dxe.fatigue.Paris(1, 2))
    table = (0.3 + path.length, path.KI)
    assert life.cycles == pytest.approx(
        dxe.fatigue.paris_life(table, 0.3, 0.5, C=1, m=2).cycles, rel=1e-3
    )
    assert life.a[[0, -1]] == pytest.approx([0, 0.2]) and life.error < 0.1 * life.cycles
    path.to_json(shared_path / "path.json"), path.to_csv(shared_path / "path.csv")
    assert json.loads((shared_path / "path.json").read_text())["points"] == path.points.tolist()
    assert "KII error" in str(path)
    dxe.plot.path(path, shared_path / "path.png")
    assert (shared_path / "path.png").stat().st_size > 5000


def test_a_slant_crack_turns_at_both_tips_and_its_faces_stay_loaded():
    def grown(comm):
        body = mesh.create_rectangle(comm, [[-4, -4], [4, 4]], [4, 4])
        plate = dxe.cut_crack(body, [(-0.5, -0.5), (0.5, 0.5)])
        pull = {plane(1, 4): (0, 1), plane(1, -4): (0, -1)}
        problem = plane_strain(plate, traction=pull, pressure={"crack": 0.2})
        return dxe.grow(problem, plate.tips, step=0.4, length=0.25, **QUIET)

    path = grown(COMM)
    assert path.points.shape[0] == 2 and abs(path.KII[:, -1]).max() < 0.03 * path.KI[0, -1]
    close(path[0].points, -path[1].points, 1e-3)
    assert path.problem._bvp.conditions.loaded[
        abs(path.problem._bvp.boundary.x[:, -1]).max(axis=1) < 2
    ].all()
    if COMM.size > 1:
        close(path.points, grown(MPI.COMM_SELF).points, 1e-8)


@pytest.mark.serial
def test_the_reasons_to_stop():
    def grown(problem, **options):
        return dxe.grow(problem, (0.5, 0), **{"step": 0.4, "length": 1} | QUIET | options)

    tough = grown(plane_strain(strip(), traction=TENSION), step=0.1, toughness=6)
    assert tough.reason == "toughness" and tough.KI[-2] < 6 < tough.KI[-1]
    law = dxe.fatigue.Paris(1e-11, 3)
    with pytest.raises(dxe.ExtractionError, match="peak at 100 times that load"):
        dxe.fatigue.life(tough, law=law, stress_range=100)
    scaled = dxe.fatigue.life(tough, law=law, stress_range=100, toughness=600)
    assert scaled.cycles == pytest.approx(dxe.fatigue.life(tough, law=law).cycles / 1e6)
    assert grown(plane_strain(strip(), pressure={"crack": -1})).reason == "closed"
    plate = dxe.cut_crack(
        holed([(0, -1), (2, -1), (2, 1), (0, 1)], [(1, 0)], 0.3, 1), [(0, 0), (0.5, 0)]
    )
    pull = {plane(1, 1): (0, 1), plane(1, -1): (0, -1)}
    through = grown(plane_strain(plate, traction=pull))
    assert through.reason == "boundary" and 0.66 < through.points[-1, 0] < 0.7
    halves = {
        (lambda x: x[0] < 0.76): dxe.Isotropic(1, 0.3),
        (lambda x: x[0] > 0.74): dxe.Isotropic(2, 0.3),
    }
    joint = plane_strain(
        dxe.cut_crack(square(8, low=-1), [(-1, 0), (0.5, 0)]), halves, traction=pull
    )
    assert grown(joint).reason == "interface"


@pytest.mark.serial
def test_a_step_that_fails_leaves_the_path_so_far():
    def pressure(x):
        return np.where((x[0] > 0.65) & (abs(x[1]) < 0.01), np.nan, 1)

    with warns("the next step failed"):
        path = dxe.grow(
            plane_strain(strip(), pressure={"crack": pressure}),
            (0.5, 0),
            step=0.1,
            length=0.3,
            **QUIET,
        )
    assert path.reason == "failed" and path.length == pytest.approx([0, 0.1])


def test_tips_that_cannot_be_grown():
    ply = dxe.Orthotropic((10, 1, 1), 0.5, (0.3, 0.3, 0.3))
    half = plane_strain(strip(part="half"), dirichlet={"symmetry_y": "sliding"})
    for cause, problem in {"anisotropic": plane_strain(strip(), ply), "half model": half}.items():
        with refused(cause):
            dxe.grow(problem, (0.5, 0), step=0.1, length=0.2)


def test_the_weight_function_of_a_strip_against_computed_values():
    h, root = dxe.weight_function(plane_strain(strip(size=0.3)), (0.5, 0)), np.sqrt(np.pi / 2)
    for n, F in enumerate([2.825465, 1.327697, 0.881840, 0.673241]):
        found = h(pressure={"crack": lambda x, n=n: (2 * x[0]) ** n})
        assert (
            abs(found.KI - F * root) < found.error[0] + 1e-6
            and pytest.approx(F * root, rel=1e-5) == found.KI
        )
    stress = lambda x: np.outer([0, 0, 0, 1], np.cos(2 * np.pi * x[0]))  # noqa: E731
    ends = {"top": lambda x: stress(x)[2:], "bottom": lambda x: -stress(x)[2:]}  # hold it there
    assert pytest.approx(0.291115, rel=1e-5) == h(initial_stress=stress, traction=ends).KI
    pair = [(0, 1), (0, -1)]
    for x, K in (0, 9.245147), (0.25, 6.570165):  # the second is the limit of narrow pressures too
        found = h.of_forces([(x, 0)] * 2, pair, side=pair)
        assert abs(found.KI - K) < found.error[0] and pytest.approx(K, rel=1e-5) == found.KI
    with refused("don't balance"):
        h.of_forces([(1, 1)], [(0, 1)])


@pytest.mark.parametrize("model", ["plane_stress", "axisymmetric"])
def test_the_weight_function_gives_the_k_of_any_load(model):
    body = dxe.cut_crack(
        mesh.create_rectangle(COMM, [[1, -1], [3, 1]], [4, 4]), [(1, 0.1), (1.9, 0.3)]
    )
    tip, E = body.tips[0], fem.Constant((body := dxe.grade(body, body.tips, layers=3)).mesh, 1.0)
    given = {
        "model": model,
        "thickness": 1 + 2 * (model == "plane_stress"),
        "spring": {plane(0, 3): 0.5},
    }
    loads = {
        "traction": {plane(1, 1): (0.3, 1), "crack_upper": lambda x: (np.sin(x[0]), x[1])},
        "body_force": lambda x: (x[1], np.cos(x[0])),
        "temperature": lambda x: np.exp(x[0] - x[1]),
    }
    material, corner = dxe.Isotropic(E, 0.3, 0.1), lambda x: plane(0, 1)(x) & plane(1, 1)(x)
    h = dxe.weight_function(
        dxe.Elasticity(body, material, dirichlet={plane(1, -1): (0.1, 0.2)}, **given), tip, degree=4
    )
    E.value = 2
    for found, own in (
        (h(**loads), loads),
        (h.of_forces([(1, 1)], [(0.2, 1)]), {"force": {corner: (0.2, 1)}}),
    ):
        problem = dxe.Elasticity(body, material, dirichlet={plane(1, -1): (0, 0)}, **given, **own)
        K = dxe.StressIntensity(problem, tip)(problem.solve(7)).value
        assert (abs(found.value - K) < found.error).all() and found.error.max() < 0.05 * abs(
            K
        ).max()


@pytest.mark.serial
def test_a_stress_against_the_path_straightens_it_and_a_pressure_does_not():
    """Both have the K of a tension across the crack; σ11 − σ22 on the faces is −2 and 0."""
    plain, end = mesh.create_rectangle(COMM, [[-60, -60], [60, 60]], [2, 2]), np.array([1, 0.02])
    plate = dxe.cut_crack(plain, [-end, end])
    shear = {plane(i, 60 * s): s * (2 * i - 1) * np.eye(2)[i] for i in (0, 1) for s in (-1, 1)}
    for loads, slope in ({"traction": shear}, 0), ({"pressure": {"crack": 1}}, 0.02):
        path = dxe.grow(plane_strain(plate, **loads), end, step=0.6, length=1.2, **QUIET)
        run, rise = np.diff(path.points[-3:], axis=0).T
        assert abs(rise / run - slope).max() < 0.01 and abs(path.KII / path.KI)[-2:].max() < 0.01


@pytest.mark.serial
def test_a_life_ends_as_its_path_does():
    law, options = dxe.fatigue.Paris(1, 3), {"step": 0.2, "length": 0.6, **QUIET}
    fading = plane_strain(strip(0.1), pressure={"crack": lambda x: 1 - 6 * x[0]})
    with warns("past the place where the crack closes"):
        closed = dxe.grow(fading, (0.1, 0), **options | {"step": 0.07})
    with warns("stops within the step"):
        assert (
            closed.reason == "closed" and dxe.fatigue.life(closed, af=1, law=law).cycles == np.inf
        )
    broken = dxe.grow(plane_strain(strip(0.3), traction=TENSION), (0.3, 0), toughness=2, **options)
    with warns("only one step"):
        assert dxe.fatigue.life(broken, law=law).delta_K[-1] == pytest.approx(2)


@pytest.mark.serial
def test_the_bar_for_forces_close_to_the_tip():
    body = dxe.cut_crack(
        mesh.create_rectangle(COMM, [[0, -400], [400, 400]], [2, 4]), [(0, 0), (2, 0)]
    )
    h = dxe.weight_function(
        dxe.Elasticity(body, dxe.Isotropic(1, 0.3), model="axisymmetric"), (2, 0)
    )
    for b in 1.97, 1.9999:
        found = h.of_forces([(b, 0)] * 2, pair := [(0, 1), (0, -1)], side=pair)
        assert abs(found.KI - (2 * np.pi**3 * (4 - b**2)) ** -0.5) < found.error[0] < 0.01


@pytest.mark.serial
def test_a_life_heeds_both_tips_of_a_crack():
    plain = mesh.create_rectangle(COMM, [[-60, -60], [60, 60]], [2, 2])
    plate = dxe.cut_crack(plain, [(-1, 0), (1, 0)])
    problem = plane_strain(plate, pressure={"crack": lambda x: 1 + x[0] / 2})
    path, depths = dxe.grow(problem, [(-1, 0), (1, 0)], step=0.1, length=0.3, **QUIET), []
    dxe.fatigue.life(path, law=lambda K, R, a: depths.append(a) or K**3)
    assert (min(depths), max(depths)) == pytest.approx((1, 1.3))
    slow = dxe.fatigue.life(path[0], law=dxe.fatigue.Paris(1, 3), toughness=2.4)
    assert slow.reason == "toughness" and slow.delta_K[-1] < 2
    with warns("as `exponent`"):
        dxe.fatigue.life(path, law=dxe.fatigue.Paris(1, 2))


@pytest.mark.serial
def test_the_bars_of_a_weight_function_across_two_materials():
    """The reference is computed by `converge`."""
    plain = mesh.create_rectangle(COMM, [[0, -20], [20, 20]], [4, 8])
    joint = {
        (lambda x: x[0] < 5.01): dxe.Isotropic(7e4, 0.33, 2e-5),
        (lambda x: x[0] > 4.99): dxe.Isotropic(2e5, 0.3, 1e-5),
    }
    problem = plane_strain(dxe.cut_crack(plain, [(-1, 1), (7, 2)]), joint)
    found = dxe.weight_function(problem, (7, 2), degree=8)(temperature=-100)
    assert abs(found.KI - 98.0438) < found.error[0] < 0.1
