"""Cracks that are cut into meshes which know nothing of them."""

from contextlib import nullcontext

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from beams import holed, scattered
from cases import TENSION, plane_strain
from dolfinx import mesh
from exact import COMM, QUADRILATERAL, Placement, assembled, close, plane, refused, square, warns

import dolfinx_extract as dxe
from dolfinx_extract.meshing.distribute import edit
from dolfinx_extract.meshing.mending import angles

SLANT = np.array([[0, 0], [1, 1]]) / np.sqrt(2)


def measure(data, kind, name=None):
    """The area or the length of a group, or of the whole."""
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    if name is None:
        return assembled([1 * ufl.Measure(kind, data.mesh)(degree=8)])[0]
    own = tags.find(data.physical_groups[name].tag)
    marked = mesh.meshtags(data.mesh, tags.dim, own, 1)
    return assembled([1 * ufl.Measure(kind, data.mesh, subdomain_data=marked)(1, degree=8)])[0]


def extreme_angles(data):
    found = []
    edit(data, lambda cells: (found.append(np.degrees(angles(cells))), cells)[1], "")
    return COMM.bcast([(own.min(), own.max()) for own in found])[0]


@pytest.mark.parametrize(
    "seed", [pytest.param(0, marks=pytest.mark.ranks), pytest.param(1, marks=pytest.mark.serial)]
)
def test_the_slant_crack_in_a_random_mesh(seed):
    plate = dxe.cut_crack(scattered(seed), SLANT)
    loads = {plane(1, 2.5): TENSION["top"], plane(1, -2.5): TENSION["bottom"]}
    found = dxe.converge(
        dxe.StressIntensity(plane_strain(plate, traction=loads), plate.tips[0]),
        rtol=1e-6,
        verbose=False,
    )
    close(found.value, [1.838502, 0.889864], 1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(12))
def test_cells_stay_well_shaped_along_any_polyline(seed):
    rng = np.random.default_rng(seed)
    turns = rng.uniform(0, 7) + rng.uniform(-1, 1, 4).cumsum()
    steps = 10 ** rng.uniform(-3, -0.6, (4, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])
    line = np.vstack([[1.25, 0], steps]).cumsum(axis=0)
    body = square(4) if seed % 2 else scattered(seed)
    line = (line - [1.25, 0]) / 2 + 0.5 + 1e-7 * (seed % 4 == 1) if seed % 2 else line
    cut = dxe.cut_crack(body, line, "flaw")
    length = np.hypot(*np.diff(line, axis=0).T).sum()
    assert measure(cut, "ds", "flaw_upper") == pytest.approx(length, rel=1e-9)
    assert measure(cut, "ds", "flaw") == pytest.approx(2 * length, rel=1e-9)
    assert measure(cut, "dx") == pytest.approx(1 if seed % 2 else 12.5, rel=1e-12)
    close(sorted(cut.tips.tolist()), sorted(line[[0, -1]].tolist()), 1e-10)
    least, most = extreme_angles(cut)
    assert least > 10 and most < 151


@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_crack_from_a_hole_keeps_its_curve(order):
    body = holed([(-3, -3), (3, -3), (3, 3), (-3, 3)], [(0, 0)], 1, 1.5, order)
    way = np.array([np.cos(0.3), np.sin(0.3)])
    with warns("off the curve") if order == 1 else nullcontext():
        cut = dxe.cut_crack(body, [way, 1.2 * way])  # from the circle, which the mesh only follows
    close(cut.tips, [1.2 * way], 1e-12)
    assert measure(cut, "dx") == pytest.approx(measure(body, "dx"), rel=1e-12)
    assert measure(cut, "ds", "crack_upper") == pytest.approx(0.2, abs=0.2 / 10**order * 2)
    assert extreme_angles(cut)[0] > 10
    problem = plane_strain(cut, pressure={"crack": 1})
    assert dxe.StressIntensity(problem, cut.tips[0])(problem.solve(3)).KI > 0.8


def test_groups_and_regions_are_kept_across_materials():
    body = square(6, QUADRILATERAL)
    data = dxe.open_crack(body, lambda x: plane(1, 0.5)(x) & (x[0] > 0.8))
    cells = mesh.locate_entities(data.mesh, 2, lambda x: x[0] < 0.51)
    tags, groups = mesh.meshtags(data.mesh, 2, cells, 7), data.physical_groups
    data = data._replace(
        cell_tags=tags, physical_groups=groups | {"left": type(groups["crack"])(2, 7)}
    )
    cut = dxe.cut_crack(data, [(-1, 0.1), (0.7, 0.31)], "second")
    assert measure(cut, "dx", "left") == pytest.approx(0.5, rel=1e-12)
    assert measure(cut, "ds", "crack") == pytest.approx(1 / 3) and len(cut.tips) == 2


def test_a_moved_mesh_gives_the_same_k():
    values = []
    for place in Placement(), Placement(37, 1000, (5e3, -2e3)):
        cut = dxe.cut_crack(place.move(scattered(3)), place(SLANT))
        problem = plane_strain(cut, pressure={"crack": 1})
        found = dxe.converge(dxe.StressIntensity(problem, cut.tips[0]), verbose=False)
        values.append(found.value / np.sqrt(place.scale))
    close(*values, 1e-4)


def test_what_is_refused():
    body = square(2)
    for cause, line in {
        "lies inside the body": [(2, 2), (3, 3)],
        "two points or more": [(0.5, 0.5)],
        "apart from": [(0, 0), (0, 0)],
    }.items():
        with refused(cause):
            dxe.cut_crack(body, line)
    with refused("another `name`"):
        dxe.cut_crack(dxe.cut_crack(body, [(0, 0.3), (0.4, 0.3)]), [(0, 0.7), (0.4, 0.7)])
    with refused("for plane meshes"):
        dxe.cut_crack(mesh.create_unit_cube(COMM, 1, 1, 1), [(0, 0), (1, 1)])


def test_a_crack_as_short_as_the_gap_to_a_curve_is_warned_of():
    body = holed([(-3, -3), (3, -3), (3, 3), (-3, 3)], [(0, 0)], 1, 2, order=2)
    with warns("off the curve"):
        assert len(dxe.cut_crack(body, [(0.54, 0.72), (0.603, 0.804)]).tips) == 1
