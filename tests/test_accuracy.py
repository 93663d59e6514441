"""Extrapolation, p-extension, error bars and convergence to a tolerance."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from cases import CORNERS, CRACKS, bimaterial, cook, neumann_slit, plane_strain, slit_square
from dolfinx import fem, mesh
from exact import (
    COMM,
    Heat,
    Waves,
    close,
    everywhere,
    plane,
    refused,
    square,
    warns,
)

import dolfinx_extract as dxe
from dolfinx_extract import specimens

# Szabó (1984), Tables II to IV: unknowns, energies, and the β that they give for p = 3…7.
TABLES = {
    "II": (
        [4, 10, 16, 24, 34, 46, 60, 76],
        [
            0.6539035818,
            0.7421867856,
            0.7483608276,
            0.7487274398,
            0.7487454062,
            0.7487462140,
            0.7487462477,
            0.7487462491,
        ],
        [2.632, 5.942, 7.368, 8.835, 10.44],
    ),
    "III": (
        [18, 52, 94, 152, 226, 316, 422],
        [0.201706, 0.229199, 0.234117, 0.235489, 0.236053, 0.236346, 0.236525],
        [1.31, 1.96, 1.57, 1.32, 1.10],
    ),
    "IV": (
        [27, 78, 137, 220, 327, 458, 613],
        [0.207859, 0.233048, 0.236076, 0.236739, 0.236895, 0.236953, 0.236983],
        [1.71, 2.55, 2.87, 2.23, 1.63],
    ),
}


@pytest.mark.serial
@pytest.mark.parametrize("table", TABLES)
def test_szabos_rates(table):
    dofs, energies, rates = TABLES[table]
    found = [dxe.extrapolate(dofs[:p], energies[:p]).rate for p in range(3, 8)]
    np.testing.assert_allclose(found, rates, rtol=0, atol=5e-3)


@pytest.mark.serial
def test_any_sequence_gets_a_sensible_answer():
    dofs = np.array([7, 10, 45, 90])
    for sign in 1, -1:
        fit = dxe.extrapolate(dofs, 3 + sign * 2 * dofs**-1.7)
        close([fit.limit, fit.rate, fit.error], [3, 1.7, 2 * 90**-1.7], 1e-10)
    settled = dxe.extrapolate(dofs, [1, 2, 2, 2 + 4e-16])
    assert (settled.limit, settled.rate) == (2 + 4e-16, np.inf) and 0 < settled.error < 1e-14
    turning = dxe.extrapolate(dofs, [0, 1, 1.1, 1.09])
    assert turning.limit == 1.09 and turning.error == pytest.approx(0.1) and turning.rate > 0
    with warns("no sign of converging"):
        assert dxe.extrapolate(dofs, [0, 1, 2, 4]).error == np.inf
    for bad in ([1, 2], [1, 2]), ([1, 3, 2], [1, 2, 3]), ([1, 2, 3], [1, np.nan, 3]):
        with refused("extrapolate needs"):
            dxe.extrapolate(*bad)


@pytest.mark.serial
def test_one_serendipity_cell_gives_szabos_table():
    body = specimens.thick_cylinder(size=2, cell_type="quadrilateral", order=10)
    problem = plane_strain(body, dirichlet={("start", "end"): "sliding"}, pressure={"inner": 1})
    table = dxe.p_extension(
        problem, range(1, 9), [dxe.Reaction(problem, "start")], family="serendipity"
    )
    dofs, energies, rates = TABLES["II"]
    assert table["dofs"] == dofs
    np.testing.assert_allclose(table["energy"], energies, rtol=0, atol=1e-10)
    np.testing.assert_allclose(table.rate[2:7], rates, rtol=0, atol=0.01)
    assert table[3]["energy_error"] == pytest.approx(0.006954, rel=1e-3)
    close(table[-1]["values"][0], [0, -1], 1e-9)
    assert len(str(table).splitlines()) == 10
    with refused("must increase"):
        dxe.p_extension(problem, [2, 1])


def test_shares_point_at_the_singularity():
    problem = slit_square(size=0.25)
    found = dxe.estimate(dxe.CornerCoefficients(problem, (0, 0)), problem.solve(2))
    V, shares = found.cell_errors.function_space, found.cell_errors.x.array
    owned = V.dofmap.index_map.size_local
    near = np.linalg.norm(V.tabulate_dof_coordinates()[:owned], axis=1) < 0.25
    assert COMM.allreduce(shares[:owned].sum()) == pytest.approx(1)
    assert COMM.allreduce(shares[:owned][near].sum()) > 0.8


def test_bar_in_three_dimensions():
    heat, at = Heat(Waves(3)), [(0.47, 0.52, 0.49)]
    problem = heat.problem(mesh.create_unit_cube(COMM, 4, 4, 4), [everywhere])
    found = dxe.estimate(dxe.PointGradient(problem, at), problem.solve(1))
    ratios = found.error / abs(found.value - heat.u.at(at, 1))
    assert ratios.min() > 1 and ratios.max() < 3


def converged(extractor, exact, doubt=0.0, **options):
    found = dxe.converge(extractor, rtol=1e-6, verbose=False, **options)
    assert np.max(found.error) <= 1e-6 * np.max(np.abs(found.value))
    close(found.value, exact, 1e-6 + doubt)
    assert max(found.history["dofs"]) < 50_000
    return found


@pytest.mark.parametrize("case", "BD")
@pytest.mark.serial
def test_converge_corners(case):
    make, exact = CORNERS[case]
    converged(dxe.CornerCoefficients(make(), (0, 0)), exact)


@pytest.mark.parametrize("case", "FHJK")
@pytest.mark.serial
def test_converge_cracks(case):
    make, tip, exact = CRACKS[case]
    found = converged(dxe.StressIntensity(make(), tip), exact)
    assert 0 < found.T_error < 1e-4 * max(abs(found.T), 1)


def test_converge_cooks_membrane():
    problem = cook()
    found = dxe.converge(dxe.PointValue(problem, (48, 52)), rtol=1e-6, verbose=False)
    assert found.value[1] == pytest.approx(23.96774, rel=1e-6)
    assert found.problem is not problem and max(found.history["dofs"]) < 50_000
    close(dxe.Reaction(found.problem, "left")(found.solution).value, [0, -1], 1e-7)


@pytest.mark.parametrize(("case", "dofs", "paper"), [("A", 447, 0.015), ("B", 348, 0.037)])
def test_degree_one_beats_the_paper(case, dofs, paper):
    make, exact = CORNERS[case]
    extractor = dxe.CornerCoefficients(make(size=0.7), (0, 0), terms=1)
    with warns(f"max_dofs={dofs}"):
        found = dxe.converge(extractor, degree=1, enrich=False, max_dofs=dofs, verbose=False)
    assert max(found.history["dofs"]) <= dofs
    assert abs(found.value[0] - exact[0]) < min(paper * abs(exact[0]), found.error[0])


def test_data_tags_and_curves_follow_the_mesh(capsys):
    """The locators find only the first mesh's vertices, and the data holds Functions."""
    body = specimens.thick_cylinder(angle=90, size=0.5, order=2).mesh
    x, scale = ufl.SpatialCoordinate(body), fem.Constant(body, 2.0)
    k = fem.Function(fem.functionspace(body, ("DG", 0)))
    k.interpolate(lambda x: 1 + (x[0] > x[1]))
    f = fem.Function(fem.functionspace(body, ("Lagrange", 2)))
    f.interpolate(lambda x: x[0] - x[1])

    def circle(r):
        return lambda x: abs(np.hypot(x[0], x[1]) - r) < 1e-12

    problem = dxe.Poisson(
        body,
        source=scale * f + x[0],
        conductivity=k,
        dirichlet={circle(1): lambda x: scale * ufl.sin(x[1])},
        neumann={circle(2): lambda x: np.cos(x[0])},
    )
    found = dxe.converge(dxe.PointValue(problem, (1.5, 0.3)), rtol=1e-3, degree=1)
    assert len(found.history) > 2
    assert len(capsys.readouterr().out.splitlines()) == (
        len(found.history) if COMM.rank == 0 else 0
    )
    assert (
        abs(found.value - dxe.PointValue(problem, (1.5, 0.3))(problem.solve(8)).value) < found.error
    )
    assert found.problem.energy(found.solution) == pytest.approx(
        problem.energy(problem.solve(8)), rel=2e-2
    )
    total = dxe.BoundaryFlux(problem, circle(1))(problem.solve(2)).value
    with warns("did not reach"):
        part = dxe.BoundaryFlux(problem, lambda x: circle(1)(x) & (x[0] > x[1] - 0.1))
        finer = dxe.converge(part, rtol=1e-9, degree=1, max_dofs=80, verbose=False)
    inner = dxe.BoundaryFlux(finer.problem, lambda x: np.hypot(x[0], x[1]) < 1.0001)
    assert len(finer.history) > 1
    assert inner(finer.solution).value == pytest.approx(total, rel=1e-8)


@pytest.mark.serial
def test_round_off_stops_it_with_a_true_bar():
    problem = dxe.Poisson(square(4), source=2, dirichlet={plane(0, 0): 0})
    with warns("round-off"):
        found = dxe.converge(dxe.PointValue(problem, (0.4, 0.5)), rtol=1e-17, verbose=False)
    assert abs(found.value - 0.64) <= found.error < 1e-10
    with refused("positive rtol"):
        dxe.converge(dxe.PointValue(problem, (0.4, 0.5)), rtol=0)


@pytest.mark.serial
def test_converge_through_a_singularity_that_cannot_be_enriched():
    extractor, exact, _ = bimaterial(4)
    found = dxe.converge(extractor, rtol=1e-5, verbose=False)
    assert abs(found.value - exact) <= found.error <= 1e-5 * abs(exact)


@pytest.mark.parametrize(("order", "size"), [(1, 0.15), (2, 0.5)])
def test_bar_includes_the_kinks_of_a_curved_wall(order, size):
    body = specimens.strip_with_hole(size=size, part="quarter", order=order)
    supports = {("symmetry_x", "symmetry_y"): "sliding"}
    problem = plane_strain(body, dirichlet=supports, traction={"top": (0, 1)})
    with warns("kinks"):
        found = dxe.converge(dxe.PointStress(problem, (0.5, 0)), rtol=1e-5, verbose=False)
    assert abs(found.value[1, 1] - 4.3476) < found.error[1, 1] < 10.0 ** (2 - 1.5 * order)


@pytest.mark.parametrize("enriched", [False, True])
def test_an_error_bar_leaves_the_extractor_as_it_was(enriched):
    problem = slit_square(layers=2)
    uh, k = problem.solve(2), dxe.CornerCoefficients(problem, (0, 0))
    uh = problem.enrich(uh) if enriched else uh
    before, first = k(uh).value, dxe.estimate(k, uh)
    close(k(uh).value, before, 1e-13)
    close(dxe.estimate(k, uh).error, first.error, 1e-8)


@pytest.mark.parametrize("start", [0.37, 0.7071])
def test_a_load_that_jumps_inside_cells(start):
    wall = plane(0, 0)
    top = {plane(1, 1): lambda x: 1.0 * (x[0] > start)}
    flux = dxe.BoundaryFlux(dxe.Poisson(square(3), dirichlet={wall: 0}, neumann=top), wall)
    rough = dxe.estimate(flux, flux.problem.solve(3))
    assert 1e-5 < abs(rough.value + 1 - start) < rough.error
    found = dxe.converge(flux, rtol=1e-3, verbose=False)
    assert abs(found.value + 1 - start) < found.error < 1e-3


@pytest.mark.serial
def test_bars_hold_where_materials_meet_at_a_point():
    # A checkerboard conducts as the geometric mean of its squares (Keller, 1964).
    left, right = plane(0, 0), plane(0, 1)
    board = lambda x: np.where((x[0] - 0.5) * (x[1] - 0.5) > 0, 100.0, 1.0)  # noqa: E731
    problem = dxe.Poisson(square(4), conductivity=board, dirichlet={left: 0, right: 1})
    found = dxe.converge(dxe.BoundaryFlux(problem, right), rtol=0.1, verbose=False)
    assert abs(found.value - 10) < found.error


def test_a_point_without_room_gets_it_for_its_bar():
    problem = neumann_slit()
    gradient, uh = dxe.PointGradient(problem, (-0.01, 0)), problem.solve(2)
    with warns("no room"):
        gradient(uh)
    found = dxe.estimate(gradient, uh)
    error = abs(found.value - [0, 5 - 0.15]).max()  # of Re(√z + z√z), with θ from 0 to 2π
    assert error < found.error.max() < 2 * error


def test_a_loads_locator_may_touch_lone_vertices():
    top = {lambda x: np.isclose(x[1], 1) | np.isclose(x[0], 0.5): lambda x: np.exp(x[0])}
    wall = plane(0, 0)
    with pytest.warns(dxe.AccuracyWarning, match="take no load"):
        problem = dxe.Poisson(square(4), dirichlet={wall: 0}, neumann=top)
    point = dxe.PointValue(problem, (0.4, 0.4))
    found = dxe.converge(point, rtol=1e-3, degree=1, enrich=False, verbose=False)
    assert len(found.history) > 1
    assert abs(found.value - point(point.problem.solve(6)).value) < found.error


def test_progress_is_logged_by_one_rank_and_printed_only_if_verbose(caplog, capsys):
    problem = slit_square()
    extractor, first = dxe.CornerCoefficients(problem, (0, 0), terms=1), COMM.rank == 0
    with caplog.at_level("INFO", "dolfinx_extract"):
        dxe.estimate(extractor, problem.solve(2))
        assert ("solving at degree 4" in caplog.text) == first
        dxe.converge(extractor, rtol=1e-3, verbose=False)
        assert ("step  1" in caplog.text) == first and not capsys.readouterr().out
    dxe.converge(extractor, rtol=1e-3)
    assert capsys.readouterr().out.startswith("step  1") == first


def test_converge_takes_the_description_as_it_was_and_regions_by_locator():
    """The two locators overlap on a finer mesh. With a unit flux, u = ½ + (x − ½)/4."""
    k = {lambda x: x[0] < 0.7: 1, lambda x: x[0] > 0.3: 4}
    flux = {plane(0, 1): 1}
    problem = dxe.Poisson(
        square(4),
        conductivity=k,
        source=Waves(2, size=1e-3, speed=4),
        dirichlet={plane(0, 0): 0},
        neumann=flux,
    )
    k.clear(), flux.clear()
    found = dxe.converge(dxe.PointValue(problem, (0.78, 0.5)), rtol=1e-9, degree=2, verbose=False)
    assert len(found.history) > 2 and found.value == pytest.approx(0.57, abs=1e-3)
