"""`write_mesh`, tags in other files, the formats that meshio reads, and damaged files."""

import re
import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx.io
import gmsh
import meshio
import netCDF4
import numpy as np
import pytest
from damaged import trials
from decks import BAR, nset, read
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from exact import refused, warns
from mesh_checks import (
    WORLD,
    all_cells,
    assert_as_on_one_rank,
    cube,
    measure,
    measures,
    square,
    tagged,
)
from mesh_files import on_first_rank, session

import dolfinx_extract as dxe
from dolfinx_extract import specimens
from dolfinx_extract.meshing.formats import isolated


def left(x):
    return np.isclose(x[0], -1)


BODIES = {
    "a crack": lambda comm: specimens.single_edge_crack(angle=20, size=0.8, comm=comm),
    "order 5": lambda comm: specimens.slit_disc(
        size=0.6, order=5, cell_type="quadrilateral", comm=comm
    ),
    "a front": lambda comm: specimens.through_crack("edge", size=1, front_size=0.5, comm=comm),
    "bricks": lambda comm: tagged(
        cube(2, "hexahedron", comm),
        half=(3, lambda x: x[1] > -0.1),
        wall=(2, left),
        all=(2, lambda x: x[0] < 2),
        lines=(1, left),
    ),
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", BODIES)
def test_a_written_mesh_comes_back_whole(shared_path, name):
    data, path = BODIES[name](WORLD), shared_path / "body.xdmf"
    dxe.write_mesh(path, data)
    again = dxe.read_mesh(path)
    assert np.array_equal(all_cells(again.mesh), all_cells(data.mesh))
    assert again.physical_groups == data.physical_groups
    assert measures(again) == pytest.approx(measures(data), rel=1e-13)
    assert np.array_equal(again.tips.ravel(), np.ravel(getattr(data, "tips", [])))
    np.testing.assert_equal(again.points, getattr(data, "points", {}))
    assert_as_on_one_rank(lambda comm: dxe.read_mesh(path, comm))
    if data.mesh.geometry.cmaps[0].degree <= 2:
        with dolfinx.io.XDMFFile(WORLD, path, "r") as file:
            theirs = file.read_mesh()
        assert measure(theirs, theirs.topology.dim) == pytest.approx(measures(data)["(all)"])


@pytest.mark.parallel
@pytest.mark.ranks
def test_the_file_is_the_same_from_any_ranks(shared_path):
    dxe.write_mesh(shared_path / "all" / "a.xdmf", BODIES["a front"](WORLD))
    on_first_rank(lambda: dxe.write_mesh(shared_path / "a.xdmf", BODIES["a front"](MPI.COMM_SELF)))
    for name in "a.xdmf", "a.h5":
        assert (shared_path / name).read_bytes() == (shared_path / "all" / name).read_bytes()


def test_a_file_of_format_1_opens():
    data = dxe.read_mesh(Path(__file__).parent / "data" / "format_1.xdmf")
    expected = {"HELD": 2, "HELD+points": 1, "LID": 6, "TOP_AND_WALL": 8, "AT": 1, "BAR": 12}
    assert measures(data) == pytest.approx(expected | {"(all)": 12, "(rim)": 16})
    assert data.points["AT"].tolist() == [3, 2]
    with warns("axisymmetric"):
        dxe.Poisson(data)


@pytest.mark.ranks
def test_faults_of_a_written_mesh(shared_path):
    path, source = shared_path / "a.xdmf", shared_path / "a.h5"
    dxe.write_mesh(path, read(shared_path, BAR + nset("WALL", [1, 4])))
    with refused("Leave out `tags=`"):
        dxe.read_mesh(path, tags=path)
    content, six = source.read_bytes(), np.float64(6).tobytes()
    WORLD.barrier()
    for damaged in content[:-8], content.replace(six, np.float64(7).tobytes(), 1):
        on_first_rank(source.write_bytes, damaged)
        with refused("truncated, damaged or still open"):
            dxe.read_mesh(path)
    on_first_rank(lambda: path.write_text(path.read_text().replace('Value="1"', 'Value="2"')))
    with refused("format 2.*Upgrade"):
        dxe.read_mesh(path)
    for other, cause in ("a.msh", "must end in .xdmf"), ("a.h5/b.xdmf", "Cannot write"):
        with refused(cause):
            dxe.write_mesh(shared_path / other, square(2))


X = np.array([(0.0, 0), (3, 0), (3, 2), (0, 2)])
CELLS, EDGES = np.array([(0, 1, 2), (0, 2, 3)]), np.array([(0, 1), (2, 3), (1, 2)])


def lengths(data):
    return [measure(data.mesh, 1, data.facet_tags.find(tag)) for tag in (11, 12, 13)]


def test_tags_in_other_files(shared_path):
    def write():
        meshio.Mesh(X, {"triangle": CELLS}).write(shared_path / "body.xdmf")
        meshio.Mesh(X, {"triangle": CELLS[1:]}, cell_data={"a": [[7]]}).write(
            shared_path / "cells.vtu"
        )
        for name, x, edges, tags in (
            ("same", X, EDGES[:2], [11, 12]),
            ("own", X[[2, 1]], [(0, 1)], [13]),
            ("clash", X, EDGES[2:], [11]),
            ("apart", X[:2] + 1, [(0, 1)], [13]),
        ):
            meshio.Mesh(x, {"line": edges}, cell_data={"a": [tags]}).write(
                shared_path / f"{name}.xdmf"
            )

    on_first_rank(write)
    body, same, own, clash, apart = (
        shared_path / f"{n}.xdmf" for n in ("body", "same", "own", "clash", "apart")
    )
    data = dxe.read_mesh(body, tags=[same, own, shared_path / "cells.vtu"])
    assert lengths(data) == pytest.approx([3, 3, 2])
    assert measure(data.mesh, 2, data.cell_tags.find(7)) == pytest.approx(3)
    for tags, cause in (
        ((same, clash), "tag 11 is already"),
        (apart, "no node at"),
        (body, "no tags"),
    ):
        with refused(cause):
            dxe.read_mesh(body, tags=tags)
    with refused("give this one as `tags=`"):
        dxe.read_mesh(same)


def test_tags_of_dolfinx_in_their_own_file_and_beside_a_series(shared_path):
    data = tagged(square(3), wall=(1, left))
    modulus = fem.Function(fem.functionspace(data.mesh, ("DG", 0)), name="E")
    with dolfinx.io.XDMFFile(WORLD, shared_path / "body.xdmf", "w") as file:
        file.write_mesh(data.mesh)
        file.write_function(modulus, 0.0)
        file.write_function(modulus, 1.0)
    with dolfinx.io.XDMFFile(WORLD, shared_path / "tags.xdmf", "w") as file:
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
    WORLD.barrier()
    again = dxe.read_mesh(shared_path / "body.xdmf", tags=shared_path / "tags.xdmf")
    assert again.cell_tags is None
    assert measure(again.mesh, 1, again.facet_tags.find(1)) == pytest.approx(2)


@pytest.mark.parametrize("own_topology", [False, True])
def test_tags_inside_a_temporal_collection(shared_path, own_topology):
    def item(values, kind="Int"):
        size, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem DataType="{kind}" Dimensions="{size}">{text}</DataItem>'

    edges = f'<Topology TopologyType="Polyline">{item(EDGES)}</Topology>'
    link = """<xi:include xpointer="xpointer(//Grid[@Name='edges']/*[self::Topology])"/>"""
    tags = f'<Attribute Center="Cell">{item([11, 12, 13])}</Attribute>'
    text = (
        '<Xdmf xmlns:xi="http://www.w3.org/2003/XInclude"><Domain><Grid Name="mesh">'
        f'<Topology TopologyType="Triangle">{item(CELLS)}</Topology>'
        f'<Geometry>{item(X, "Float")}</Geometry></Grid><Grid Name="edges">{edges}</Grid>'
        '<Grid GridType="Collection" CollectionType="Temporal">'
        + f"<Grid>{edges if own_topology else link}{tags}</Grid>" * 2
        + "</Grid></Domain></Xdmf>"
    )
    assert lengths(read(shared_path, text, "a.xdmf")) == pytest.approx([3, 3, 2])


def test_several_arrays_of_a_vtu_file_become_names(shared_path):
    arrays = {"part": [[1, 2]], "material": [[5, 5]], "stress": [[0.5, 0.1]]}
    on_first_rank(
        meshio.Mesh(X, {"triangle": CELLS}, cell_data=arrays).write, shared_path / "a.vtu"
    )
    expected = {"part=1": 3, "part=2": 3, "material=5": 6, "(all)": 6, "(rim)": 10}
    assert measures(dxe.read_mesh(shared_path / "a.vtu")) == pytest.approx(expected)


@pytest.mark.serial
def test_a_vtu_file_of_dolfinx_and_one_of_two_pieces(tmp_path):
    with dolfinx.io.VTKFile(WORLD, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(square(2))
    (path,) = tmp_path.glob("*.vtu")
    assert measures(dxe.read_mesh(path)) == pytest.approx({"(all)": 4, "(rim)": 8})
    path.write_text(re.sub("(?s)<Piece .*</Piece>", r"\g<0>\g<0>", path.read_text()))
    with refused("several pieces"):
        dxe.read_mesh(path)


@pytest.mark.serial
def test_an_exodus_node_set_with_the_id_of_a_side_set(tmp_path):
    trials.write_exodus(path := tmp_path / "a.exo", "NETCDF4")
    with netCDF4.Dataset(path, "a") as file:
        file["ns_prop1"][:] = 3
    with warns("node set 3 has the id of another group: use 'node_set_3'"):
        found = measures(dxe.read_mesh(path))
    assert (found["base"], found["node_set_3"]) == pytest.approx((2, 1))


@pytest.mark.serial
def test_exodus_shells_and_their_thicknesses_are_warned_of(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.exo", "w") as file:
        for name, size in ("nodes", 6), ("blocks", 2), ("one", 1), ("four", 4):
            file.createDimension(name, size)
        for name, values in ("coordx", [0, 1, 2] * 2), ("coordy", [0, 0, 0, 1, 1, 1]):
            file.createVariable(name, "f8", "nodes")[:] = values
        file.createVariable("eb_prop1", "i4", "blocks")[:] = 1, 2
        for i in 1, 2:
            block = file.createVariable(f"connect{i}", "i4", ("one", "four"))
            block[:], block.elem_type = [i, i + 1, i + 4, i + 3], "SHELL4"
            file.createVariable(f"attrib{i}", "f8", ("one", "one"))[:] = i
    with warns("SHELL4.*plane body"), warns("If those are thicknesses"):
        dxe.read_mesh(path)


def test_a_group_that_gmsh_has_split_by_its_sign_warns(shared_path):
    sheet = meshio.Mesh(X, {"triangle": CELLS}, cell_data={"tags": [[2, -2]]})
    on_first_rank(sheet.write, shared_path / "a.vtu")
    with warns("tag -2 may be part of another group"):
        dxe.read_mesh(shared_path / "a.vtu")


@pytest.mark.serial
@pytest.mark.parametrize(
    ("element", "side", "middle"), [(2, 3, None), (1, 3, (0, 0.5)), (1, 5, (0, 0.5))]
)
def test_sides_of_exodus_triangles_with_three_coordinates(tmp_path, element, side, middle):
    with netCDF4.Dataset(path := tmp_path / "a.exo", "w") as file:
        for size in 1, 2, 3, 4:
            file.createDimension(f"n{size}", size)
        file.createVariable("coord", "f8", ("n3", "n4"))[:] = [0, 1, 1, 0], [0, 0, 1, 1], [0] * 4
        block = file.createVariable("connect1", "i4", ("n2", "n3"))
        block[:], block.elem_type = [[4, 2, 1], [3, 4, 2]], "TRI3"
        for name, value in {
            "eb_prop1": 1,
            "ss_prop1": 7,
            "elem_ss1": element,
            "side_ss1": side,
        }.items():
            file.createVariable(name, "i4", "n1")[:] = value
    if element == 2:  # its first edge and its last are both on the boundary
        with refused("first edge or their last"):
            dxe.read_mesh(path)
    else:
        data = dxe.read_mesh(path)
        assert compute_midpoints(data.mesh, 1, data.facet_tags.find(7))[0, :2] == pytest.approx(
            middle
        )


def test_padded_names_lose_their_blanks(shared_path):
    sheet = meshio.Mesh(X, {"triangle": CELLS}, field_data={"sheet   ": [2, 2]})
    sheet.cell_data = {"gmsh:physical": [[2, 2]], "gmsh:geometrical": [[1, 1]]}
    on_first_rank(sheet.write, shared_path / "a.msh", "gmsh22")
    assert measures(dxe.read_mesh(shared_path / "a.msh"))["sheet"] == pytest.approx(6)


def nastran(*cards):
    nodes = [f"GRID,{i},,{x},{y},0." for i, (x, y) in enumerate(X, 1)]
    return "\n".join(
        ["BEGIN BULK", *nodes, "CTRIA3,1,4,1,2,3", "CTRIA3,2,5,1,3,4", *cards, "ENDDATA\n"]
    )


def test_nastran(shared_path):
    data = read(shared_path, nastran("PSHELL,4,1,1."), "a.bdf")
    assert measure(data.mesh, 2, data.cell_tags.find(5)) == pytest.approx(3)
    for card, name in ("RBE2,9,1,123,2", "RBE2"), ("TIE,1,1,2", "TIE"), (",,,1.,1.,5.", "corners"):
        with warns(name):
            read(shared_path, nastran(card), "a.bdf")
    for cards in ("PCOMP,4", "PCOMP,5"), ("PSHELL,4,1,1.,-1", "PSHELL,5,1,1."):
        with warns("may differ in thickness"):
            read(shared_path, nastran(*cards), "a.bdf")
    plain = "cquad4\t3\t4\t2\t5\t6\t3\t0.0\t0.1 $ why\nGRID,5,,0.4D+1,,\nGRID\t6\t\t4.\t2.\t "
    assert measures(read(shared_path, nastran(plain)[11:], "a.bdf"))["(all)"] == pytest.approx(8)
    for card, cause in (
        ("CTRIA3,9,4,1,2,3,4,5", "further nodes"),
        ("=,*1", "repeats cards"),
        ("GRID,2,,9.,0.,0.", "GRID 2 twice"),
    ):
        with refused(cause):
            read(shared_path, nastran(card), "a.bdf")
    with refused("local systems"):
        read(shared_path, nastran("CORD2C,1").replace("GRID,2,,", "GRID,2,1,"), "a.bdf")


@pytest.mark.serial
def test_a_reader_that_would_never_end_is_stopped(shared_path):
    (shared_path / "a.bdf").write_text("BEGIN BULK\n")
    with refused("meshio crashed on it, or would never end"):
        isolated.call("foreign", "meshio", shared_path / "a.bdf", "nastran", fault="")
    assert measures(read(shared_path, nastran(), "a.bdf"))["(all)"] == pytest.approx(6)


@pytest.mark.serial
@pytest.mark.parametrize("kind", trials.KINDS)
def test_damaged_files_are_read_or_refused(tmp_path, kind):
    outcomes = [trials.outcome(kind, seed, tmp_path) for seed in range(120)]
    assert set(outcomes) == {"read", "refused"}


def test_an_exodus_file_that_lacks_its_last_bytes(shared_path):
    path = shared_path / "a.exo"

    def write():
        trials.write_exodus(path, "NETCDF3_64BIT_OFFSET")
        shutil.copy(path, shared_path / "whole.exo")
        path.write_bytes(path.read_bytes()[:-8])

    on_first_rank(write)
    assert measures(dxe.read_mesh(shared_path / "whole.exo"))["base"] == pytest.approx(2)
    with refused("truncated"):
        dxe.read_mesh(path)


@pytest.mark.serial
def test_no_option_of_a_users_gmsh_reaches_a_specimen():
    def cells():
        bodies = (
            specimens.strip_with_hole(size=1, cell_type="quadrilateral"),
            specimens.through_crack("edge", size=1, front_size=0.5),
        )
        return [all_cells(own.mesh) for own in bodies]

    plain = cells()
    with session():
        options = {
            "MinimumLineNodes": 9,
            "OptimizeThreshold": 0.9,
            "RandomFactor": 1e-3,
            "MeshOnlyEmpty": 1,
        }
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        np.testing.assert_equal(cells(), plain)
        assert gmsh.option.getNumber("Mesh.MinimumLineNodes") == 9
