"""Mesh files of any supported format, read on rank 0 and distributed."""

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData

from ..errors import ExtractionError
from .distribute import distribute
from .formats import abaqus, exodus, msh, xdmf
from .serial_mesh import SerialMesh

READERS = {
    **dict.fromkeys((".msh", ".msh2", ".msh22", ".msh4", ".msh41"), msh.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), exodus.read),
}


def read_mesh(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a plane or solid mesh with its tags and names.

    The elements of highest dimension are the cells: triangles, quadrilaterals, tetrahedra or
    hexahedra, straight or curved. Surface cells in a plane z = constant make a 2D mesh. Unused
    nodes are dropped, and coincident ones are kept apart, so an open crack stays open. An entity
    that is in several groups is listed in the `MeshTags` once for each.

    Args:
        path: A Gmsh file (.msh; 2.2 or 4.1, text or binary), an XDMF file (.xdmf), an Abaqus
            input file (.inp) or an Exodus II file (.e, .exo, .g).
        comm: The ranks to spread the mesh over. Only the first reads the file.

    Returns:
        The mesh with a layer of ghost cells, its tags of every dimension, and their names.
    """
    if not isinstance(path, str | os.PathLike):
        raise ExtractionError(f"read_mesh needs the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    doing = f"Cannot read the mesh file {str(path)!r}"

    def read() -> SerialMesh:
        try:
            if not file.is_file():
                raise ExtractionError(f"there is no such file in {str(file.resolve().parent)!r}.")
            if file.suffix.lower() not in READERS:
                raise ExtractionError(
                    f"its name must end in one of {', '.join(READERS)}. Convert other formats "
                    "with Gmsh or meshio."
                )
            cells = READERS[file.suffix.lower()](file)
            cells.require_sound("Mesh the body again, more finely where it is curved.")
            cells.require_manifold()
        except ExtractionError as error:
            raise ExtractionError(f"{doing}: {error}") from error
        return cells

    return distribute(comm, read, doing)
