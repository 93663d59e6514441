"""Error bars on a seeded part of the hard problems, and on each kind of thing that a mesh hides."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from cases import plane_strain
from dolfinx import fem
from exact import COMM, QUADRILATERAL, TRIANGLE, close, plane, square, warns
from hard import bodies, families, trials

import dolfinx_extract as dxe
from dolfinx_extract import specimens

WALL, TOP = plane(0, 0), plane(1, 1)


@pytest.mark.serial
def test_the_limits_hold_on_a_seeded_part():
    runs = [trials.run(seed, kind, COMM) for seed in range(1000, 1006) for kind in trials.KINDS]
    trials.require_limits(trials.figures(runs))


@pytest.mark.parametrize("seed", [2, 40, 56])
def test_a_ligament_rubber_and_a_jump_on_any_ranks(seed):
    trial = trials.run(seed, 1e-3, COMM)
    assert trial.reached and trial.miss <= 1 and not trial.said


@pytest.mark.serial
@pytest.mark.parametrize(
    ("seed", "rtol"),
    [(100_099, 1e-6), (200_132, 1e-3), (200_041, 1e-6), (1_100_034, 1e-6)],
    ids=[
        "a slight kink behind the tip",
        "J beside another tip",
        "two corners in one cell",
        "a ply's rules",
    ],
)
def test_errors_that_no_degree_shows(seed, rtol):
    trial = trials.run(seed, rtol, COMM)
    assert trial.reached and trial.miss <= 1 and not trial.said


@pytest.mark.serial
def test_a_junction_in_the_smallest_cells_keeps_its_sectors():
    assert trials.run(1_100_020, 1e-3, COMM).miss <= 1


def converged(extractor, exact, rtol=1e-6):
    found = dxe.converge(extractor, rtol=rtol, verbose=False)
    assert (
        np.all(abs(found.value - exact) <= found.error)
        and np.max(found.error) <= rtol * np.abs(exact).max() * 1.01
    )
    return found


@pytest.mark.parametrize("language", [np, ufl])
def test_a_patch_of_load_between_the_quadrature_points(language):
    def patch(x):
        inside = abs(x[0] - 0.613) < 5e-4 if language is np else ufl.lt(abs(x[0] - 0.613), 5e-4)
        return (np.where if language is np else ufl.conditional)(inside, 1e3, 0)

    problem = dxe.Poisson(square(3), dirichlet={WALL: 0}, neumann={TOP: patch})
    flux = dxe.BoundaryFlux(problem, WALL)
    converged(flux, -1)
    rough = dxe.estimate(flux, problem.solve(2))
    assert rough.value == 0 and 1 < rough.error < 1.5


@pytest.mark.ranks
@pytest.mark.parametrize("cell", [TRIANGLE, QUADRILATERAL])
def test_a_material_that_jumps_inside_cells(cell):
    """With a unit flux along x, u is ∫ dx/k."""
    problem = dxe.Poisson(
        square(3, cell),
        conductivity=lambda x: np.where(x[0] < 0.41, 1.0, 7.0),
        dirichlet={WALL: 0},
        neumann={plane(0, 1): 1},
    )
    converged(dxe.PointValue(problem, (0.8, 0.3)), 0.41 + 0.39 / 7)


@pytest.mark.parametrize("start", [0.33333, 0.333334])
def test_a_jump_just_beside_a_mesh_line(start):
    problem = dxe.Poisson(
        square(3, QUADRILATERAL), source=lambda x: 1.0 * (x[0] > start), dirichlet={WALL: 0}
    )
    converged(dxe.BoundaryFlux(problem, WALL), start - 1)


def test_a_thin_insulating_layer_and_a_point_in_a_cell_that_it_crosses():
    k = lambda x: np.where((x[0] > 0.55) & (x[0] < 0.56), 1e-3, 1)  # noqa: E731
    problem = dxe.Poisson(square(4), conductivity=k, dirichlet={WALL: 0, plane(0, 1): 1})
    converged(dxe.BoundaryFlux(problem, WALL), -1 / 10.99)
    converged(dxe.PointGradient(problem, (0.5, 0.5)), [1 / 10.99, 0])


@pytest.mark.serial
def test_a_narrow_peak_and_a_disc_of_source():
    def flux(shape):
        source = lambda x: shape(np.hypot(x[0] - 0.43, x[1] - 0.57))  # noqa: E731
        return dxe.BoundaryFlux(dxe.Poisson(square(2), source=source, dirichlet={WALL: 0}), WALL)

    converged(flux(lambda r: 1 + np.exp(-((r / 0.003) ** 2))), -1 - np.pi * 0.003**2, 1e-8)
    converged(flux(lambda r: 1.0 * (r < 0.3)), -np.pi * 0.09, 3e-3)


@pytest.mark.serial
def test_a_step_of_pressure_next_to_the_tip():
    """By the weight function, the strip |x| > b adds 2 arccos(b)/√π to K, and −1 to T."""
    plate, b = specimens.centre_crack(width=2e3, height=2e3, half_length=1, size=1e3), 0.9999
    problem = plane_strain(plate, pressure={"crack": lambda x: 1.0 + (abs(x[0]) > b)})
    found = dxe.converge(dxe.StressIntensity(problem, (1, 0)), rtol=1e-3, verbose=False)
    assert abs(found.KI - (np.pi + 2 * np.arccos(b)) / np.pi**0.5) < found.error[0] + 1e-5
    assert abs(found.T + 2) < found.T_error + 1e-5 < 0.1


def test_a_load_that_no_sample_meets_is_warned_of():
    speck = lambda x: 1.0 * (np.hypot(x[0] - 0.4321, x[1] - 0.5678) < 1e-7)  # noqa: E731
    problem = dxe.Poisson(square(2), source=speck, dirichlet={WALL: 1})
    with warns("zero wherever it was sampled"):
        dxe.estimate(dxe.PointValue(problem, (0.5, 0.5)), problem.solve(3))


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_a_function_whose_own_error_shows_is_warned_of(element):
    f = fem.Function(fem.functionspace(body := square(6), element))
    problem = dxe.Poisson(body, source=f, dirichlet={WALL: 0})
    f.interpolate(lambda x: np.exp(2 * x[0] + x[1]))
    with warns("The source holds a Function") as caught:
        found = dxe.converge(dxe.BoundaryFlux(problem, WALL), verbose=False)
    said = float(str(caught[0].message).split("by about ")[1].split(",")[0])
    assert 0.5 < said / abs(found.value + np.expm1(2) * np.expm1(1) / 2) < 30
    f.interpolate(lambda x: x[0] if element[1] else 1.0 * (x[0] > 0.5))
    converged(dxe.BoundaryFlux(problem, WALL), -0.5)


def test_a_mesh_that_cannot_be_changed_still_gets_a_bar():
    g = fem.Function(fem.functionspace(body := square(3), ("RT", 1)))
    g.interpolate(lambda x: x[:2])
    problem = dxe.Poisson(body, source=g[0], dirichlet={WALL: 0})
    found = dxe.estimate(dxe.PointValue(problem, (0.5, 0.5)), problem.solve(2))
    assert abs(found.value - 11 / 48) < found.error < 1e-3


def test_fitting_the_mesh_keeps_to_max_dofs():
    patch = {TOP: lambda x: 1.0 * (abs(x[0] - 0.613) < 5e-4)}
    flux = dxe.BoundaryFlux(dxe.Poisson(square(3), dirichlet={WALL: 0}, neumann=patch), WALL)
    with warns("max_dofs=150"):
        found = dxe.converge(flux, max_dofs=150, verbose=False)
    assert max(found.history["dofs"]) <= 150 and abs(found.value + 1e-3) < found.error


def test_a_point_at_a_sliver():
    body = bodies.Body(np.array([0, 2, 2.2 + 1j, 0.1 + 1.3j]), nodes=[0.9 + 1e-6j]).mesh(
        COMM, 0.7, False
    )
    u = lambda x: np.exp(x[0]) * np.sin(x[1] + 0.3)  # noqa: E731
    problem, at = dxe.Poisson(body, dirichlet={tuple(f"side{i}" for i in range(4)): u}), (0.9, 0.01)
    converged(dxe.PointGradient(problem, at), np.exp(0.9) * np.array([np.sin(0.31), np.cos(0.31)]))


@pytest.mark.serial
@pytest.mark.parametrize("gap", [0, 1e-9, -1e-5, 0.69, -0.71])
def test_kii_is_smooth_through_the_opening_where_its_exponent_is_one(gap):
    half = np.radians(families.CROSSOVER + gap) / 2
    rim = np.array([1, 1.3, 1.1, 1.4, 1.2]) * np.exp(1j * np.linspace(-half, half, 5))
    body = bodies.Body(np.array([0, *rim])).mesh(COMM, 0.6, False)
    problem = plane_strain(body, dirichlet={"side1": (0, 0)}, traction={"side4": (1, 0)})
    found = dxe.StressIntensity(problem, (0, 0))(problem.enrich(problem.solve(4)))
    # Computed, from openings at which the two exponents are well apart.
    assert pytest.approx(6.96031 - 0.05063 * gap, abs=5e-3) == found.KII
    assert found.exponents[1] == pytest.approx(families.notch_exponent(half, -1), abs=3e-9)


@pytest.mark.parametrize("nu", [0.499, 0.4999999])
@pytest.mark.serial
def test_enrichment_and_converge_near_incompressibility(nu):
    plate = specimens.centre_crack(part="quarter", size=0.3)
    held = {("symmetry_x", "symmetry_y"): "sliding"}
    problem = plane_strain(plate, dxe.Isotropic(1, nu), dirichlet=held, traction={"top": (0, 1)})
    found = dxe.converge(dxe.StressIntensity(problem, (0.5, 0)), rtol=1e-3, verbose=False)
    assert abs(found.KI - 1.67156) < found.error[0] + 1e-6
    law = problem._bvp.moduli().uniform
    exponents = [pair.exponent for pair in law.wedge(2.35, ("clamped", "free")).terms(7)]
    close(
        exponents, [0.51, 1.01, 1.39, 2.57 + 0.53j, 2.57 - 0.53j, 3.93 + 0.73j, 3.93 - 0.73j], 2e-3
    )
