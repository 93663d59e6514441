"""Collapsed and mixed cells: the body, its groups and its cracks survive the split."""

from math import pi

from mpi4py import MPI  # noqa: F401

import gmsh
import numpy as np
import pytest
from decks import WEB_K, WEB_T, nset, read, rows, web
from exact import close, warns
from mesh_checks import assert_as_on_one_rank, euler, jacobians, measures
from mesh_files import WRITES_MED, on_first_rank, save, session

import dolfinx_extract as dxe

WEBS = {
    "triangles": {"core": "all"},
    "triangles with quarter points": {"core": "all", "quarter": True},
    "mixed": {"core": "triangles"},
    "linear": {"order": 1},
    "quarter points": {"quarter": True},
    "a node for each ray": {"quarter": True, "copies": True},
    "whole": {"quarter": True, "copies": True, "whole": True},
}


@pytest.mark.parametrize("name", WEBS)
def test_each_web_converges(shared_path, name):
    data, loads = read(shared_path, web(**WEBS[name])), {"PULL": (0, 1)}
    held = {"dirichlet": {"LIG": (None, 0)}} if name != "whole" else {}
    loads |= {} if held else {"DOWN": (0, -1)}
    plate = dxe.Elasticity(
        data, dxe.Isotropic(1, 0.3), model="plane_strain", traction=loads, **held
    )
    tip = dxe.StressIntensity(plate, "TIP")
    assert abs(tip(plate.solve(2)).KI / WEB_K - 1) < (0.02 if "quarter" in WEBS[name] else 0.08)
    found = dxe.converge(tip, rtol=1e-5, verbose=False)
    assert (
        abs(found.KI - WEB_K) < found.error[0] + 5e-6
        and abs(found.T - WEB_T) < found.T_error + 5e-6
    )


@pytest.mark.ranks
@pytest.mark.parametrize("copies", [False, True])
def test_collapsed_bricks(shared_path, copies):
    data = read(shared_path, web(quarter=True, copies=copies, whole=True, solid=True))
    sides = {"PULL": 4, "DOWN": 4, "TIP": 1, "BACK": 16, "FORE": 16}
    assert measures(data) == pytest.approx(sides | {"(all)": 16, "(rim)": 52})
    assert euler(data.mesh) == 1 and abs(jacobians(data.mesh)).min() > 0.1
    assert_as_on_one_rank(lambda comm: dxe.read_mesh(shared_path / "deck.inp", comm))


def bricks(x, cells):
    return "*Node\n" + rows(x.tolist()) + "*Element, type=C3D8\n" + rows((1 + cells).tolist())


def grid(counts):
    """The nodes and the bricks of a block of unit cubes."""
    x = np.indices(np.add(counts, 1)).reshape(3, -1).T
    ids = np.arange(len(x)).reshape(np.add(counts, 1))
    steps = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    cells = [ids[tuple(slice(i, i + n) for i, n in zip(own, counts, strict=True))] for own in steps]
    return 1.0 * x, np.stack(cells, axis=-1).reshape(-1, 8)


def with_wedges(x, cells):
    """A deck in which the first brick is two collapsed ones. It has the edges 0–2 and 4–6."""
    return bricks(
        x,
        np.vstack(
            [cells[0, [0, 1, 2, 2, 4, 5, 6, 6]], cells[0, [0, 2, 3, 3, 4, 6, 7, 7]], cells[1:]]
        ),
    )


@pytest.mark.parametrize("seed", range(3))
def test_warped_bricks_in_any_numbering_keep_their_volume(shared_path, seed):
    """The second brick in z meets two triangles with one face."""
    rng, (x, cells) = np.random.default_rng(seed), grid((3, 2, 2))
    order = rng.permutation(len(x))
    moved = x + rng.uniform(-0.2, 0.2, x.shape) * (
        (x.max(axis=1) > 1)[:, None] | [True, True, False]
    )
    x, cells = moved[order], np.argsort(order)[cells]
    whole, split = (read(shared_path, make(x, cells)) for make in (bricks, with_wedges))
    assert split.mesh.topology.cell_name() == "tetrahedron" and euler(split.mesh) == 1
    assert measures(split) == pytest.approx(measures(whole), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_no_diagonal_holds_a_crack_shut(shared_path, seed):
    """A crack of 2 × 2 faces has one open vertex."""
    x, cells = grid((4, 4, 2))
    centre = np.flatnonzero((x == (2, 2, 1)).all(axis=1))[0]
    upper = x[cells].mean(axis=1)[:, 2:] > 1
    x, cells = np.vstack([x, x[centre]]), np.where(upper & (cells == centre), len(x), cells)
    order = np.random.default_rng(seed).permutation(len(x))
    split = read(shared_path, with_wedges(x[order], np.argsort(order)[cells]))
    assert measures(split)["(rim)"] == pytest.approx(64 + 2 * 4)


def test_a_crack_that_only_its_middle_nodes_open_is_warned_of(shared_path):
    x = [
        (0, 0),
        (2, 0),
        (1, 1),
        (1, -1),
        (1, 0),
        (1.5, 0.5),
        (0.5, 0.5),
        (1, 0),
        (1.5, -0.5),
        (0.5, -0.5),
    ]
    cells = rows([(1, 2, 3, 5, 6, 7), (1, 2, 4, 8, 9, 10)])
    with warns("a crack is held shut"):
        read(shared_path, f"*Node\n{rows(x)}*Element, type=CPE6\n{cells}" + nset("A", [1]))


@pytest.mark.parametrize(
    ("dim", "order", "incomplete"),
    [(2, 1, 0), (2, 2, 1), (2, 4, 0), (3, 1, 0), (3, 2, 0), (3, 2, 1)],
)
def test_curved_mixed_meshes_of_gmsh(shared_path, dim, order, incomplete):
    """Two sectors of a ring, with triangles and quadrilaterals; in a solid, under tetrahedra."""

    def write():
        with session() as model:
            geo = model.geo
            first = (1, geo.addLine(geo.addPoint(1, 0, 0, 0.5), geo.addPoint(2, 0, 0, 0.5)))
            one = geo.revolve([first], 0, 0, 0, 0, 0, 1, pi / 4, [3], recombine=True)
            two = geo.revolve(one[:1], 0, 0, 0, 0, 0, 1, pi / 4, [3])
            parts = [one[1], two[1]]
            if dim == 3:
                low = geo.extrude(parts, 0, 0, 1, [2], recombine=True)
                high = geo.extrude([low[0], low[6]], 0, 0, 1)
                parts = [own for own in low + high if own[0] == 3]
            geo.synchronize()
            model.addPhysicalGroup(dim, [tag for _, tag in parts[::2]], 1, "one")
            model.addPhysicalGroup(dim, [tag for _, tag in parts[1::2]], 2, "two")
            model.addPhysicalGroup(dim - 1, [abs(t) for _, t in model.getBoundary(parts)], 3, "rim")
            model.mesh.generate(dim)
            gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
            model.mesh.setOrder(order)
            assert len(model.mesh.getElementTypes(dim)) == 2 * dim - 2
            med = WRITES_MED and (order == 1 or incomplete)
            for suffix in ["msh"] + ["med"] * med + ["bdf"] * (order == 1):
                save(shared_path / f"ring.{suffix}")

    on_first_rank(write)
    half, rel = 3 * pi / 8 * (dim - 1), {1: 3e-2, 2: 1e-4, 4: 1e-8}[order]
    for path in sorted(shared_path.glob("ring.*")):
        data = dxe.read_mesh(path)
        if path.suffix == ".bdf":
            assert measures(data)["(all)"] == pytest.approx(2 * half, rel=rel)
            continue
        found = measures(data)
        assert (found["one"], found["two"]) == pytest.approx((half, half), rel=rel)
        assert euler(data.mesh) == 1 and data.mesh.geometry.cmaps[0].degree <= max(order, 2)
        close(found["rim"], found["(rim)"], 1e-12)


@pytest.mark.serial
def test_quarter_points_away_from_the_origin_are_graded_and_estimated(shared_path):
    data = read(shared_path, web(quarter=True))
    data.mesh.geometry.x[:, 0] += 25
    for body in data, dxe.grade(data, (25, 0), layers=3):
        held = {"dirichlet": {"LIG": (None, 0)}, "traction": {"PULL": (0, 1)}}
        problem = dxe.Elasticity(body, dxe.Isotropic(1, 0.3), model="plane_strain", **held)
        found = dxe.estimate(dxe.StressIntensity(problem, (25, 0)), problem.solve(2))
        assert abs(found.KI - WEB_K) < found.error[0]


@pytest.mark.serial
def test_collapsed_bricks_converge_along_the_front(shared_path):
    data = read(shared_path, web(quarter=True, solid=True))
    held = {("LIG", "BACK", "FORE"): "sliding"}
    block = dxe.Elasticity(
        data, dxe.Isotropic(1, 0.3), dirichlet=held, traction={"PULL": (0, 1, 0)}
    )
    found = dxe.converge(dxe.CrackFront(block, "TIP"), rtol=1e-3, verbose=False)
    assert (abs(found.KI - WEB_K) < found.error[:, 0]).all()
    close(found.KI, np.full(21, WEB_K), 1e-3)
