"""Mesh files of any supported format, read on rank 0 and distributed."""

import codecs
import os
import re
import tempfile
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData

from ..errors import ExtractionError
from .cells import Cells
from .gmsh_model import model_cells, scratch_model
from .transfer import distribute


def read_mesh(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a plane or solid mesh with its tags and names.

    Args:
        path: A Gmsh file (.msh; 2.2 or 4.1, text or binary).
        comm: The ranks to spread the mesh over. Only the first reads the file.
    """
    doing = f"Cannot read the mesh file {str(path)!r}"

    def read() -> Cells:
        try:
            cells = _read_gmsh(Path(path))
            cells.require_sound("Mesh the body again.")
        except ExtractionError as error:
            raise ExtractionError(f"{doing}: {error}") from error
        return cells

    return distribute(comm, read, doing)


def _read_gmsh(path: Path) -> Cells:
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if not re.match(rb"\$MeshFormat", content):
        raise ExtractionError("it does not start with $MeshFormat.")
    with tempfile.TemporaryDirectory() as folder, scratch_model("Reading it") as gmsh:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        gmsh.merge(str(copy))
        return model_cells(gmsh.model)
