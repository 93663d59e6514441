"""The figures are read back: what they hold must be the result's own numbers."""

import subprocess
import sys

from mpi4py import MPI

import cases
import numpy as np
import pytest
from dolfinx import mesh as dmesh

import dolfinx_extract as dxe
from dolfinx_extract.plot.support_data import support_data

WORLD = MPI.COMM_WORLD


def read(figure, reader):
    """What `reader` finds in rank 0's figure, on every rank, so that all fail together."""
    assert (figure is None) == (WORLD.rank > 0)
    return WORLD.bcast(None if figure is None else reader(figure))


def bars(axes, index=0):
    """x, y and the half-lengths of one set of error bars."""
    line, _, (segments,) = axes.containers[index]
    return *line.get_xydata().astype(float).T, np.ptp(segments.get_segments(), axis=1)[:, 1] / 2


def square(comm=WORLD, n=20, **data):
    mesh = dmesh.create_unit_square(comm, n, n)
    return dxe.Poisson(mesh, dirichlet={lambda x: np.isclose(x[0], 0): 0}, **data)


def test_convergence(shared_path):
    result = dxe.converge(
        dxe.CornerCoefficients(cases.slit_square(), (0, 0)), rtol=1e-3, degree=2, verbose=False
    )
    for entry, column in (None, 1), (2, 2):
        figure = dxe.plot.convergence(result, shared_path / "steps.png", entry=entry)
        _, values, halves = read(figure, lambda figure: bars(figure.axes[0]))
        np.testing.assert_allclose(values, np.array(result.history["value"])[:, column])
        np.testing.assert_allclose(halves, np.array(result.history["error"])[:, column], rtol=1e-6)
    assert (shared_path / "steps.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(dxe.ExtractionError, match="from 0 to 2"):
        dxe.plot.convergence(result, entry=3)


@pytest.mark.parametrize("limits", [{}, {"threshold": 1.5}, {"toughness": 0.5}])
def test_growth(shared_path, limits):
    life = dxe.fatigue.paris_life(([1, 2, 4], [1, 2, 3]), 1, 4, C=1e-6, m=3, **limits)
    figure = dxe.plot.growth(life, shared_path / "growth.svg")
    curves = read(figure, lambda figure: [axes.lines[0].get_xydata().T for axes in figure.axes])
    assert np.array_equal(curves, [[life.N, life.a], [life.a, life.delta_K]])
    assert "<svg" in (shared_path / "growth.svg").read_text()
    assert read(figure, lambda figure: figure._repr_png_()[:4]) == b"\x89PNG"


@pytest.mark.ranks
def test_the_support_shows_the_ring_that_was_asked_for():
    extractor = dxe.PointValue(square(source=1), (0.5, 0.5), radius=0.3)

    def painted(figure):
        cells = figure.axes[0].collections[0]
        centres = np.array([path.vertices[:3].mean(axis=0) for path in cells.get_paths()])
        return np.hypot(*(centres - 0.5).T), cells.get_facecolors()

    distance, colours = read(dxe.plot.support(extractor), painted)
    white, blue = colours.min(axis=1) == 1, colours[:, 2] > colours[:, 0]
    assert len(distance) == 800
    assert not white[distance < 0.28].any()
    assert white[distance > 0.35].all()
    assert blue[(distance > 0.22) & (distance < 0.28)].all()

    limits = read(dxe.plot.support(extractor, zoom=True), lambda f: f.axes[0].get_xlim())
    assert limits == pytest.approx((0.08 - 0.0084, 0.92 + 0.0084))  # with a margin of 1 %


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [dxe.StressIntensity, dxe.JIntegral])
@pytest.mark.parametrize("options", [{}, {"cell_type": "quadrilateral", "order": 2}])
def test_the_support_is_that_of_one_rank(kind, options):
    def summary(comm):
        body = dxe.specimens.slant_edge_crack(size=0.3, comm=comm, **options)
        problem = cases.plane_strain(body, pressure={"crack": 1})
        found = support_data(kind(problem, body.tips[0])._quantity, 2)
        if found is None:
            return None
        x, y = found.cells.transpose(2, 0, 1)
        areas = abs((x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)).sum(axis=1)) / 2
        centre = found.weights @ found.cells.mean(axis=1) / found.weights.sum()
        return [areas.sum(), found.loaded_facets.sum(), *(centre - body.tips[0])]

    area, facets, *offset = shared = WORLD.bcast(summary(WORLD))
    assert shared == pytest.approx(summary(MPI.COMM_SELF), rel=1e-6)
    assert area == pytest.approx(2.5 * 5)
    assert facets > 0
    assert np.hypot(*offset) < 0.2


def test_front():
    mesh = dmesh.create_box(WORLD, [[-1, -1, 0], [1, 1, 1]], [4, 4, 3], dmesh.CellType.hexahedron)
    body = dxe.open_crack(mesh, lambda x: np.isclose(x[1], 0) & (x[0] < 1e-9))
    problem = dxe.Elasticity(
        body,
        cases.STEEL,
        dirichlet={lambda x: np.isclose(x[1], -1): (0, 0, 0)},
        traction={lambda x: np.isclose(x[1], 1): (0.2, 1, 0.1)},
    )
    front = dxe.CrackFront(problem, lambda x: np.hypot(x[0], x[1]) < 1e-9, stations=5)
    result = dxe.estimate(front, problem.solve(1))
    drawn = read(dxe.plot.front(result), lambda f: [bars(f.axes[0], mode) for mode in range(3)])
    along, values, halves = np.transpose(drawn, (1, 2, 0))
    np.testing.assert_allclose(along.T, [np.linspace(0, 1, 5)] * 3)
    np.testing.assert_allclose([values, halves], [result.value, result.error])

    dots = read(dxe.plot.support(front), lambda f: np.array(f.axes[0].collections[1]._offsets3d))
    assert dots.mean(axis=1) == pytest.approx([0, 0, 0.5])


def test_the_support_in_a_solid(shared_path):
    mesh = dmesh.create_unit_cube(WORLD, 6, 6, 6, dmesh.CellType.hexahedron)
    problem = dxe.Poisson(mesh, dirichlet={lambda x: np.isclose(x[0], 0): 0})
    figure = dxe.plot.support(
        dxe.PointValue(problem, (0.5, 0.5, 0.5), radius=0.45), shared_path / "solid.png"
    )
    dots = read(figure, lambda figure: np.array(figure.axes[0].collections[1]._offsets3d))
    assert dots.mean(axis=1) == pytest.approx([0.5, 0.5, 0.5])
    assert 8 < dots.shape[1] < 216


@pytest.mark.parametrize("name", ["convergence", "front", "growth", "support"])
def test_the_wrong_object_is_refused(name):
    with pytest.raises(dxe.ExtractionError, match=f"plot.{name} needs"):
        getattr(dxe.plot, name)([1, 2])


@pytest.mark.ranks
def test_failures_on_rank_0_are_raised_everywhere(shared_path, monkeypatch):
    life = dxe.fatigue.paris_life(np.sqrt, 1, 2, C=1, m=3)
    with pytest.raises(dxe.ExtractionError, match=r"Could not draw .*absent"):
        dxe.plot.growth(life, shared_path / "absent" / "growth.png")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(dxe.ExtractionError, match="pip install matplotlib"):
        dxe.plot.growth(life)


@pytest.mark.serial
def test_matplotlib_is_loaded_only_to_draw():
    code = "import sys, dolfinx_extract.plot; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False"]
