from contextlib import nullcontext
from math import pi

from mpi4py import MPI

import gmsh
import meshio
import netCDF4
import numpy as np
import pytest
from dolfinx.io.gmsh import PhysicalGroup
from exact import refused, warns
from mesh_checks import (
    WORLD,
    assert_as_on_one_rank,
    assert_same_body,
    count,
    euler,
    measures,
    midpoints,
)
from mesh_files import (
    FORMS,
    NAMES,
    draw_slit_square,
    on_first_rank,
    save,
    session,
    write_slit_square,
    write_xdmf,
)

import dolfinx_extract as dxe


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = WORLD.bcast(tmp_path_factory.mktemp("forms"))
    on_first_rank(write_slit_square, folder)
    write_xdmf(folder / "tags-dolfinx.xdmf", dxe.read_mesh(folder / "4.1-binary.msh"))
    return folder


def read_form(path, comm=WORLD):
    data = dxe.read_mesh(path, comm)
    if path.name.startswith("tags"):
        assert data.physical_groups == {}
        return data._replace(physical_groups={n: PhysicalGroup(*g) for n, g in NAMES.items()})
    return data


def read_text(folder, name, text):
    on_first_rank((folder / name).write_text, text)
    return dxe.read_mesh(folder / name)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_mesh_and_names(folder, form):
    data, reference = read_form(folder / form), dxe.read_mesh(folder / "4.1-binary.msh")
    assert data.mesh.geometry.dim == 2
    for dim in range(3):
        assert count(data.mesh, dim) == count(reference.mesh, dim)
    found = measures(data)
    expected = {"slit": 1, "outer": 8, "right": 2, "(all)": 4, "(rim)": 8}
    if form != "second-order.inp":  # Gmsh writes points only with the node sets
        expected["tip"] = 1
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-12)


def coefficients(path, comm):
    opened = dxe.open_crack(read_form(path, comm), "slit")
    body = dxe.grade(opened, (0, 0), layers=3)
    problem = dxe.Poisson(body, dirichlet={"slit_upper": 0, "outer": lambda x: x[1]})
    return dxe.CornerCoefficients(problem, (0, 0))(problem.solve(degree=2)).value


@pytest.fixture(scope="module")
def serial_coefficients(folder):
    return coefficients(folder / "4.1-binary.msh", MPI.COMM_SELF)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_coefficients(folder, form, serial_coefficients):
    assert serial_coefficients == pytest.approx([-0.35376757, 0.73594659, 0.56084906], rel=0.05)
    assert coefficients(folder / form, WORLD) == pytest.approx(serial_coefficients, abs=1e-10)


@pytest.mark.ranks
def test_the_partition_changes_nothing(folder):
    assert_as_on_one_rank(lambda comm: dxe.read_mesh(folder / "second-order.msh", comm))


def test_one_file_of_a_partitioned_mesh_is_refused(shared_path):
    def write():
        with session() as model:
            draw_slit_square(model)
            save(shared_path / "plain.msh")
            model.mesh.partition(2)
            save(shared_path / "whole.msh")
            save(shared_path / "split.msh", PartitionSplitMeshFiles=1)

    on_first_rank(write)
    assert_same_body(*(dxe.read_mesh(shared_path / f"{own}.msh") for own in ("plain", "whole")))
    with refused("only one partition"):
        dxe.read_mesh(shared_path / "split_1.msh")


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_physical_groups_and_cells_in_two(shared_path, version):
    def write():
        with session() as model:
            draw_slit_square(model)
            model.addPhysicalGroup(2, [1], 9, "steel")
            model.addPhysicalGroup(0, [7], 10, "outside")
            save(shared_path / "two.msh", MshFileVersion=version)
            model.removePhysicalGroups()
            save(shared_path / "none.msh", MshFileVersion=version)

    on_first_rank(write)
    two = measures(dxe.read_mesh(shared_path / "two.msh"))
    # Gmsh keeps the names, so in version 2.2 this is the very file that SaveAll gives.
    with warns("names but no elements.*SaveAll") if version == 2.2 else nullcontext():
        none = measures(dxe.read_mesh(shared_path / "none.msh"))
    assert [two[name] for name in ("plate", "steel", "(all)", "outside")] == pytest.approx(
        [4, 4, 4, 0]
    )
    assert (none.pop("(all)"), none.pop("(rim)")) == pytest.approx((4, 8))
    assert not any(none.values())


def test_a_crack_opened_by_the_gmsh_plugin_has_both_faces(shared_path):
    def write():
        with session() as model:
            draw_slit_square(model)
            model.addPhysicalGroup(0, [1], 9)
            for name, value in (
                ("Dimension", 1),
                ("PhysicalGroup", 1),
                ("OpenBoundaryPhysicalGroup", 9),
            ):
                gmsh.plugin.setNumber("Crack", name, value)
            gmsh.plugin.run("Crack")
            save(shared_path / "plugin.msh")

    on_first_rank(write)
    found = measures(dxe.read_mesh(shared_path / "plugin.msh"))
    assert [found[name] for name in ("slit", "outer", "(rim)")] == pytest.approx([2, 8, 10])


@pytest.mark.parametrize(
    ("shape", "order", "incomplete", "rel"),
    [
        ("triangle", 2, 0, 1e-4),
        ("triangle", 6, 0, 1e-9),
        ("quadrilateral", 2, 1, 1e-4),
        ("quadrilateral", 4, 0, 1e-7),
        ("tetrahedron", 2, 0, 1e-4),
        ("tetrahedron", 3, 0, 1e-4),
        ("hexahedron", 2, 1, 1e-4),
        ("hexahedron", 2, 0, 1e-4),
        ("hexahedron", 3, 0, 1e-4),
    ],
)
def test_curved_cells_of_every_shape(shared_path, shape, order, incomplete, rel):
    """A quarter of a ring, or a prism on it, in which every cell is curved."""
    dim = 2 if shape in ("triangle", "quadrilateral") else 3
    boxes = shape in ("quadrilateral", "hexahedron")

    def write():
        with session() as model:
            geo = model.geo
            line = geo.addLine(geo.addPoint(1, 0, 0, 1), geo.addPoint(2, 0, 0, 1))
            geo.mesh.setTransfiniteCurve(line, 2)
            ring = geo.revolve([(1, line)], 0, 0, 0, 0, 0, 1, pi / 2, [6], recombine=boxes)
            body = ring[1]
            if dim == 3:
                body = geo.extrude([body], 0, 0, 1, [1], recombine=boxes)[1]
            geo.synchronize()
            model.addPhysicalGroup(1, [line], 1, "start")
            model.addPhysicalGroup(dim, [body[1]], 2, "body")
            model.mesh.generate(dim)
            gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
            model.mesh.setOrder(order)
            save(shared_path / "ring.msh")
            if order == 2:
                save(shared_path / "ring.inp")

    on_first_rank(write)
    data = dxe.read_mesh(shared_path / "ring.msh")
    assert data.mesh.topology.cell_name() == shape and data.mesh.geometry.cmaps[0].degree == order
    found = measures(data)
    assert (found["body"], found["start"]) == pytest.approx((3 * pi / 4, 1), rel=rel)
    if order == 2:
        abaqus = measures(dxe.read_mesh(shared_path / "ring.inp"))
        assert {name: abaqus[name] for name in found} == pytest.approx(found, rel=1e-11)
        write_xdmf(shared_path / "ring.xdmf", data)
        again = dxe.read_mesh(shared_path / "ring.xdmf")
        assert measures(again._replace(physical_groups=data.physical_groups)) == pytest.approx(
            found
        )


CAE = """*Heading
** Two quadrilaterals, as a preprocessor with parts and assemblies writes them
*Part, name=Plate
*Node
     10, 0., 0.
     20, 1., 0.
     30, 2.D0, 0.
     40, 0., 1.
     50, 1., 1.
     60, 2., 1.
*Element, type=CPE4R
7, 10, 20, 50, 40
8, 20, 30,
   60, 50
*Nset, nset=All, generate
 10, 60, 10
*Elset, elset=All
 7, 8,
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
 5., 0., 0.
 5., 0., 0., 5., 0., 1., 90.
*End Instance
*Node
 10, 9., 9., 9.
*Nset, nset=Handle
 10,
*Nset, nset="Fixed end", instance=Plate-1
 10, 40
*Elset, elset="Fixed end", instance=Plate-1
 7,
*Nset, nset=Pin,
  instance=Plate-1
 60
*Elset, elset=_Load_S3, internal, instance=Plate-1, generate
 7, 8, 1
*Surface, type=ELEMENT, name=Load
_load_s3, S3
Plate-1.8, S2
*End Assembly
*Step, name=Pull
*Node Output
U, RF
*End Step
"""


def test_an_abaqus_assembly_with_sets_and_surfaces(shared_path):
    data = read_text(shared_path, "cae.inp", CAE)
    expected = {"All": 2, "Fixed end": 1, "Fixed end_2d": 1, "Pin": 1, "Load": 3}
    assert measures(data) == pytest.approx(expected | {"(all)": 2, "(rim)": 6})
    assert data.points["Pin"] == pytest.approx([4, 2])
    assert midpoints(data, "Fixed end") == pytest.approx(np.array([[4.5, 0, 0]]))
    start, stop = CAE.index("*Node\n"), CAE.index("*Nset")
    on_first_rank((shared_path / "part.inc").write_text, CAE[start:stop])
    split = read_text(
        shared_path, "main.inp", f"{CAE[:start]}*INCLUDE, INPUT=part.inc\n{CAE[stop:]}"
    )
    assert measures(split) == measures(data)


UNIT = {
    "tetrahedron": [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
}
T, H = 1 / 3, 1 / 2
# The centres of the faces of those cells, in the order in which each format numbers them.
FACES = {
    ("inp", "tetrahedron"): [(T, T, 0), (T, 0, T), (T, T, T), (0, T, T)],
    ("exo", "tetrahedron"): [(T, 0, T), (T, T, T), (0, T, T), (T, T, 0)],
    ("inp", "hexahedron"): [(H, H, 0), (H, H, 1), (H, 0, H), (1, H, H), (H, 1, H), (0, H, H)],
    ("exo", "hexahedron"): [(H, 0, H), (1, H, H), (H, 1, H), (0, H, H), (H, H, 0), (H, H, 1)],
}


@pytest.mark.parametrize(("suffix", "shape"), FACES)
def test_numbered_faces_of_solids(shared_path, suffix, shape):
    path, x, centres = shared_path / f"cell.{suffix}", UNIT[shape], FACES[suffix, shape]
    cell = {"tetra" if len(x) == 4 else shape: np.arange(len(x))[None]}

    def write():
        meshio.Mesh(np.array(x, float), cell, point_sets={"edge": np.array([0, 1])}).write(path)
        sides = range(1, len(centres) + 1)
        if suffix == "inp":
            surfaces = "".join(f"*SURFACE, NAME=s{i}\n1, S{i}\n" for i in sides)
            path.write_text(path.read_text() + surfaces)
            return
        with netCDF4.Dataset(path, "a") as file:
            file.createDimension("num_side_sets", len(sides))
            file.createVariable("ss_prop1", "i4", "num_side_sets")[:] = [10 * i for i in sides]
            names = file.createVariable("ss_names", "S1", ("num_side_sets", "len_string"))
            for i in sides:
                names[i - 1, :2] = np.frombuffer(f"s{i}".encode(), "S1")
                file.createDimension(f"num_side_ss{i}", 1)
                file.createVariable(f"elem_ss{i}", "i4", f"num_side_ss{i}")[:] = 1
                file.createVariable(f"side_ss{i}", "i4", f"num_side_ss{i}")[:] = i

    on_first_rank(write)
    data = dxe.read_mesh(path)
    for i, centre in enumerate(centres, 1):
        assert midpoints(data, f"s{i}") == pytest.approx(np.array([centre]))
    assert midpoints(data, "edge") == pytest.approx(np.array([[0.5, 0, 0]]))
    assert suffix == "inp" or data.physical_groups["s2"] == (2, 20)
    assert euler(data.mesh) == 1


@pytest.mark.parametrize(
    "form", ["4.1-text.msh", "2.2-binary.msh", "tags-meshio-xml.xdmf", "node-sets.exo", "gmsh.inp"]
)
def test_truncated_files_are_refused(folder, shared_path, form):
    content = (folder / form).read_bytes()
    # An Abaqus file has no end mark, but Gmsh puts the cells after the first half of it.
    for fraction in (0, 0.1, 0.4) if form.endswith("inp") else (0, 0.1, 0.5, 0.95):
        on_first_rank((shared_path / form).write_bytes, content[: int(fraction * len(content))])
        cause = "truncated|complete|not a Gmsh|no plane or solid cells"
        with pytest.raises(dxe.ExtractionError, match=f"{form}.*({cause})"):
            dxe.read_mesh(shared_path / form)


def msh(nodes, elements, names=""):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", names, "$Nodes", len(nodes)]
    lines += [f"{i} {node}" for i, node in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    lines += [f"{i} {element}" for i, element in enumerate(elements, 1)]
    return "\n".join(map(str, [*lines, "$EndElements\n"]))


NODES = ["0 0 0", "1 0 0", "1 1 0", "0 1 0", "2 0 0"]
QUAD = "3 2 1 1 1 2 3 4"
TWINS = '$PhysicalNames\n2\n1 1 "a"\n1 2 "a"\n$EndPhysicalNames'


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", msh(NODES, [QUAD, "2 2 1 1 2 3 4"]), "overlap"),
        ("a.msh", msh(NODES, [f"3 2 {2**32 + 1} 1 1 2 3 4"]), "more than 32 bits"),
        ("a.msh", msh(NODES, ["1 2 1 1 1 2"]), "no plane or solid cells"),
        ("a.msh", msh(NODES, ["3 2 1 1 1 2 3 9"]), "node 9"),
        ("a.msh", msh(NODES, ["3 2 1 1 1 2 4 3"]), "folded"),
        ("a.msh", msh(NODES, ["2 2 1 1 1 2 5"]), "flat"),
        ("a.msh", msh(NODES, [f"2 0 2 3 {i}" for i in (1, 4, 5)]), "overlap"),
        ("a.msh", msh(NODES, [QUAD, "1 2 7 1 1 3"]), "group 7 .* Embed"),
        ("a.msh", msh(NODES, [QUAD], TWINS), "both named 'a'"),
        ("a.msh", msh(["0 0 1", *NODES[1:]], [QUAD]), "plane z = constant"),
        ("a.msh", msh(["0 nan 0", *NODES[1:]], [QUAD]), "not finite"),
        ("a.msh", msh(["0 0,5 0", *NODES[1:]], [QUAD]), "damaged"),
        ("a.msh", msh(NODES, [QUAD]).replace("2.2", "4"), "version 4"),
        ("a.inp", CAE.replace("CPE4R", "COH2D4"), "COH2D4"),
        ("a.inp", CAE.replace("*End Part", "*End Part\n*Part, name=B"), "has no .END PART"),
        ("a.inp", CAE.replace("*End Part", "*Elgen\n7, 2"), "ELGEN"),
        ("a.inp", CAE.replace("S2", "S5"), "side 5"),
        ("a.inp", "*INCLUDE, INPUT=a.inp", "includes itself"),
        ("a.stl", "solid", "must end in"),
    ],
    ids=lambda value: value[:24] if "\n" not in value else "",
)
def test_faulty_files_are_refused_with_the_cause(shared_path, name, text, message):
    with pytest.raises(dxe.ExtractionError, match=f"{name}.*{message}"):
        read_text(shared_path, name, text)


def test_missing_files_are_refused(folder, shared_path):
    with pytest.raises(dxe.ExtractionError, match=r"nothing\.msh.*no such file"):
        dxe.read_mesh(shared_path / "nothing.msh")
    with pytest.raises(dxe.ExtractionError, match=r"tags-dolfinx\.h5.*missing"):
        read_text(shared_path, "moved.xdmf", (folder / "tags-dolfinx.xdmf").read_text())
