"""One mesh, written in every supported form by Gmsh, meshio and DOLFINx."""

import contextlib

from mpi4py import MPI

import dolfinx.io
import gmsh
import meshio
import numpy as np

# The slit square's groups. The right side is in two of them.
NAMES = {"slit": (1, 1), "outer": (1, 2), "right": (1, 3), "tip": (0, 4), "plate": (2, 5)}


@contextlib.contextmanager
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh.model
    finally:
        gmsh.finalize()


with session():  # Debian's is built without
    WRITES_MED = "Med" in gmsh.option.getString("General.BuildOptions").split()


def save(path, **options):
    """Write the current model with some "Mesh." options, which are then put back."""
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in options}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    for name, value in before.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def draw_slit_square(model, size=0.4):
    """(-1, 1)² with a line embedded from the centre to (1, 0), and a point outside it."""
    places = [(1, 0), (1, 1), (-1, 1), (-1, -1), (1, -1), (0, 0), (3, 3)]
    for x, y in places:
        model.geo.addPoint(x, y, 0, size)
    sides = [model.geo.addLine(i + 1, (i + 1) % 5 + 1) for i in range(5)]
    slit = model.geo.addLine(6, 1)
    model.geo.addPlaneSurface([model.geo.addCurveLoop(sides)])
    model.geo.synchronize()
    model.mesh.embed(1, [slit], 2, 1)
    parts = {"slit": [slit], "outer": sides, "right": [1, 5], "tip": [6], "plate": [1]}
    for name, (dim, tag) in NAMES.items():
        model.addPhysicalGroup(dim, parts[name], tag, name)
    model.mesh.generate(2)


def write_slit_square(folder):
    """Write the forms into `folder`. Those whose name starts with "tags" hold no names."""
    with session() as model:
        draw_slit_square(model)
        for version in 2.2, 4.1:
            for binary, kind in enumerate(["text", "binary"]):
                save(folder / f"{version}-{kind}.msh", MshFileVersion=version, Binary=binary)
        save(folder / "unused-nodes.msh", SaveAll=1, SaveParametric=1)
        for binary in 0, 1:
            save(
                folder / f"parametric-{binary}.msh",
                MshFileVersion=2.2,
                SaveParametric=1,
                Binary=binary,
            )
        if WRITES_MED:
            save(folder / "gmsh.med")
        save(folder / "gmsh.inp", SaveGroupsOfNodes=1)
        model.mesh.reverse()
        save(folder / "clockwise.msh")
        model.mesh.reverse()
        model.mesh.setOrder(2)
        save(folder / "second-order.msh")
        save(folder / "second-order.inp")
        model.mesh.setOrder(1)
        model.mesh.partition(2)
        save(folder / "partitioned.msh")
        model.mesh.unpartition()

    text = (folder / "4.1-text.msh").read_text()
    (folder / "crlf.msh").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    start, stop = text.index("$PhysicalNames"), text.index("$Entities")
    (folder / "tags-only.msh").write_text(text[:start] + text[stop:])

    # In version 2.2 an element is repeated for each of its groups, which suits meshio.
    mesh = meshio.read(folder / "2.2-text.msh", "gmsh")
    tags = mesh.cell_data["gmsh:physical"]
    one_entity = {"gmsh:physical": tags, "gmsh:geometrical": [0 * tag for tag in tags]}
    flat = meshio.Mesh(mesh.points, mesh.cells, cell_data=one_entity, field_data=mesh.field_data)
    flat.write(folder / "meshio.msh", "gmsh22", binary=True)
    for suffix in "xdmf", "vtu", "vtk":
        flat.write(folder / f"tags-meshio.{suffix}")
    flat.write(folder / "tags-meshio-xml.xdmf", data_format="XML")
    sets = {
        name: np.unique(
            np.concatenate(
                [c.data[t == tag].ravel() for c, t in zip(mesh.cells, tags, strict=True)]
            )
        )
        for name, (dim, tag) in NAMES.items()
        if dim < 2
    }
    by_nodes = meshio.Mesh(mesh.points, {"triangle": mesh.cells_dict["triangle"]}, point_sets=sets)
    by_nodes.write(folder / "node-sets.exo")
    by_nodes.write(folder / "node-sets.inp")


def write_xdmf(path, data):
    """Write a mesh and its tags as DOLFINx does."""
    with dolfinx.io.XDMFFile(data.mesh.comm, path, "w") as file:
        file.write_mesh(data.mesh)
        for tags in data[1:5]:
            if tags is not None:
                file.write_meshtags(tags, data.mesh.geometry)


def on_first_rank(write, *arguments):
    """Run `write` on rank 0. A failure there fails every rank, rather than hanging the others."""
    failure = None
    if MPI.COMM_WORLD.rank == 0:
        try:
            write(*arguments)
        except Exception as error:
            failure = repr(error)
    assert MPI.COMM_WORLD.bcast(failure) is None, failure


FORMS = [
    "2.2-text.msh",
    "2.2-binary.msh",
    "4.1-text.msh",
    "4.1-binary.msh",
    "unused-nodes.msh",
    "parametric-0.msh",
    "parametric-1.msh",
    *["gmsh.med"] * WRITES_MED,
    "tags-meshio.vtu",
    "tags-meshio.vtk",
    "clockwise.msh",
    "second-order.msh",
    "partitioned.msh",
    "crlf.msh",
    "tags-only.msh",
    "meshio.msh",
    "tags-meshio.xdmf",
    "tags-meshio-xml.xdmf",
    "tags-dolfinx.xdmf",
    "gmsh.inp",
    "second-order.inp",
    "node-sets.inp",
    "node-sets.exo",
]
