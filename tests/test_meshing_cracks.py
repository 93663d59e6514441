from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import pytest
from mesh_checks import (
    WORLD,
    assert_as_on_one_rank,
    boundary,
    count,
    cube,
    euler,
    inner_points,
    measure,
    measures,
    members,
    segment,
    square,
    tagged,
)

import dolfinx_extract as dxe

PLANE = ("triangle", "quadrilateral")
SOLID = ("tetrahedron", "hexahedron")


def assert_opened(before, after, *names):
    """The cracks count twice, in the boundary too, and every other measure stays."""
    expected = measures(before)
    found = measures(after)
    for name in names:
        expected["(rim)"] += 2 * expected[name]
        expected[f"{name}_upper"] = expected[f"{name}_lower"] = expected[name]
        expected[name] *= 2
        found.pop(f"{name}_front", None)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("shape", PLANE)
@pytest.mark.parametrize(
    ("start", "end", "tips", "holes"),
    [
        ((0, 0), (1, 0), [(0, 0)], 0),
        ((-0.5, 0), (0.5, 0), [(-0.5, 0), (0.5, 0)], 1),
        ((0, 0), (0.25, 0), [(0, 0), (0.25, 0)], 1),
        ((-1, 0), (1, 0), [], -1),
    ],
    ids=["edge", "inner", "one facet", "right through"],
)
def test_straight_cracks(shape, start, end, tips, holes):
    before = tagged(
        square(shape=shape),
        slit=(1, segment(start, end)),
        right=(1, segment((1, -1), (1, 1))),
        corner=(0, lambda x: x[0] + x[1] > 1.99),
        north=(2, lambda x: x[1] > -1e-9),
    )
    after = dxe.open_crack(before, "slit")
    assert_opened(before, after, "slit")
    assert np.array_equal(after.tips, np.reshape(tips, (-1, 2)))
    assert euler(after.mesh) == 1 - holes
    assert (inner_points(after, "slit_upper")[:, 1] > 0).all()
    assert (inner_points(after, "slit_lower")[:, 1] < 0).all()


def test_a_plain_mesh_and_a_locator_give_the_name_crack():
    opened = dxe.open_crack(square(), lambda x: np.isclose(x[0], 0) & (x[1] < 0.1))
    assert measures(opened)["crack"] == pytest.approx(2)
    assert (inner_points(opened, "crack_upper")[:, 0] > 0).all()
    again = dxe.open_crack(opened, segment((0.5, 0.5), (1, 0.5)))
    assert measures(again)["crack2_lower"] == pytest.approx(0.5)
    assert again.tips.tolist() == [[0, 0], [0.5, 0.5]]


def test_a_tag_covers_both_faces_afterwards():
    data = tagged(square(), slit=(1, segment((0, 0), (1, 0))))._replace(physical_groups={})
    opened = dxe.open_crack(data, 1)
    assert measure(opened.mesh, 1, opened.facet_tags.find(1)) == pytest.approx(2)
    assert opened.physical_groups["crack"] == (1, 1)


def test_a_crack_that_is_extended_loses_its_old_tip():
    opened = dxe.open_crack(square(), segment((0, 0), (1, 0)))
    longer = dxe.open_crack(opened, segment((-0.5, 0), (0, 0)))
    assert longer.tips.tolist() == [[-0.5, 0]]
    assert euler(longer.mesh) == 1


def test_crossing_cracks():
    before = tagged(
        square(), a=(1, segment((-0.5, 0), (0.5, 0))), b=(1, segment((0, -0.5), (0, 0.5)))
    )
    after = dxe.open_crack(before, ("a", "b"))
    assert_opened(before, after, "a", "b")
    assert len(after.tips) == 4
    assert count(after.mesh, 0) == 81 + 4 + 3
    assert (inner_points(after, "a_upper")[:, 1] > 0).all()
    assert (inner_points(after, "b_upper")[:, 0] > 0).all()


@pytest.mark.parametrize("closed", [False, True])
def test_each_face_of_a_curved_crack_has_one_name(closed):
    ring = dxe.specimens.thick_cylinder(1, 2, 360, size=0.25, cell_type="quadrilateral", order=3)

    def arc(x):
        return np.isclose(np.hypot(x[0], x[1]), 1.5) & (closed | (x[1] > -1))

    opened = dxe.open_crack(ring, arc)
    assert (np.linalg.norm(inner_points(opened, "crack_upper"), axis=1) > 1.5).all()
    assert (np.linalg.norm(inner_points(opened, "crack_lower"), axis=1) < 1.5).all()
    assert len(opened.tips) == (0 if closed else 2)
    sizes = measures(opened)
    assert sizes["(all)"] == pytest.approx(measures(ring)["(all)"], rel=1e-13)
    assert sizes["(rim)"] == pytest.approx(sizes["inner"] + sizes["outer"] + sizes["crack"])


@pytest.mark.parametrize("shape", SOLID)
@pytest.mark.parametrize(
    ("low", "high", "front", "cavities"),
    [
        ((-0.5, -0.5), (0.5, 0.5), 4, 1),
        ((0, -1), (1, 1), 2, 0),
        ((-0.5, 0), (0.5, 1), 3, 0),
        ((0, 0), (0.5, 0.5), 2, 1),
        ((0, -0.5), (0.5, 0.5), 3, 1),
    ],
    ids=["buried", "through", "surface", "one cell wide", "one by two cells"],
)
def test_cracks_in_solids(shape, low, high, front, cavities):
    def patch(x):
        return (np.abs(x.T - np.clip(x.T, (*low, 0), (*high, 0))) < 1e-9).all(axis=1)

    before = tagged(
        cube(shape=shape),
        flaw=(2, patch),
        top=(2, lambda x: x[2] > 0.99),
        rail=(1, lambda x: x[0] + x[2] > 1.99),
        corner=(0, lambda x: x.sum(axis=0) > 2.99),
    )
    after = dxe.open_crack(before, "flaw")
    assert_opened(before, after, "flaw")
    assert measure(after.mesh, *members(after, "flaw_front")) == pytest.approx(front)
    # An edge that held the faces together would show here.
    assert euler(after.mesh) == 1 + cavities
    assert (inner_points(after, "flaw_upper")[:, 2] > 0).all()
    assert patch(after.tips.T).all()


@pytest.mark.ranks
@pytest.mark.parametrize("make", [square, cube])
def test_the_partition_changes_nothing(make):
    assert_as_on_one_rank(
        lambda comm: dxe.open_crack(make(comm=comm), segment((-0.5, 0), (0.5, 0)))
    )


@pytest.mark.ranks
def test_sub_communicators_and_more_ranks_than_cells():
    comm = WORLD.Split(WORLD.rank > 0)
    for group in comm, WORLD:
        cut = dxe.open_crack(square(1, comm=group), segment((-1, -1), (1, 1)))
        assert cut.mesh.comm.size == group.size
        assert count(cut.mesh, 1, boundary(cut.mesh)) == 6
    comm.Free()


def test_a_sub_mesh():
    mesh = square()
    east = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > -0.6)
    part = dolfinx.mesh.create_submesh(mesh, 2, east)[0]
    found = measures(dxe.open_crack(part, segment((0, 0), (1, 0))))
    assert (found["(all)"], found["(rim)"], found["crack"]) == pytest.approx((3, 9, 2))


def test_refusals():
    data = tagged(
        square(),
        slit=(1, segment((0, 0), (1, 0))),
        slit_upper=(1, segment((1, -1), (1, 1))),
        other=(1, segment((0, 0.5), (1, 0.5))),
    )
    for mesh, along, message in [
        (data, "silt", r"No facet is marked by 'silt'.*'slit'"),
        (data, "slit_upper", "lies on the boundary"),
        (data, segment((1, -1), (1, 1)), "lies on the boundary"),
        (data, "slit", "'slit_upper' is needed"),
        (dxe.open_crack(data, "other"), "other", "open already"),
        (dolfinx.mesh.create_unit_interval(WORLD, 4), lambda x: x[0] == 0.5, "not interval"),
        (dolfinx.mesh.create_unit_square(WORLD, 2, 2, gdim=3), segment((0, 0), (1, 1)), "gdim=2"),
        (cube(), lambda x: (x[2] == 0) & (x[0] <= 0.5) & (x[1] >= 0) & (x[1] <= x[0]), "single"),
    ]:
        with pytest.raises(dxe.ExtractionError, match=message):
            dxe.open_crack(mesh, along)


def test_the_input_is_left_alone():
    mesh = square(comm=MPI.COMM_SELF)
    x = mesh.geometry.x.copy()
    dxe.grade(dxe.open_crack(mesh, segment((0, 0), (1, 0))), (0, 0), layers=2)
    assert np.array_equal(mesh.geometry.x, x) and count(mesh, 0) == 81
