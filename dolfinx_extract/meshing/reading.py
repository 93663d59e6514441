"""Mesh files of any supported format, read on rank 0 and distributed."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..errors import ExtractionError, collectively, warn
from ..geometry.tags import Remarks, keep_remarks
from ..ranks import persistent
from .distribute import distribute
from .elements.assemble import assemble
from .elements.blocks import Contents
from .elements.tag_files import add_tags
from .elements.validity import require_valid
from .formats import abaqus, exodus, msh, through_meshio, xdmf
from .formats.limits import MOST_GROUPS, require_few
from .serial_mesh import SerialMesh
from .storing.layout import data_file
from .storing.load import load

type File = str | os.PathLike

READERS: dict[str, Callable[[Path], Contents]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh22", ".msh4", ".msh41"), msh.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), exodus.read),
    **dict.fromkeys(through_meshio.FORMATS, through_meshio.read),
}
_LISTED = 12  # things that a warning names, before it only counts the rest


@contextmanager
def _continuing(sentence: str) -> Iterator[None]:
    """Put `sentence` before the message of a refusal."""
    try:
        with np.errstate(all="ignore"):  # numbers that are not finite are refused later
            yield
    except ExtractionError as error:
        raise ExtractionError(f"{sentence}: {error}") from error


def _file(path: File) -> Path:
    if not (file := Path(path).expanduser()).is_file():
        raise ExtractionError(f"there is no such file in {str(file.resolve().parent)!r}.")
    if file.suffix.lower() not in READERS:
        raise ExtractionError(
            f"its name must end in one of {', '.join(READERS)}. Convert other formats with Gmsh."
        )
    return file


def _stored(file: Path) -> Path | None:
    """The data file, if this is a file of `write_mesh`."""
    return data_file(file, xdmf.parse(file)) if READERS[file.suffix.lower()] is xdmf.read else None


def read_serially(file: Path, tags: Sequence[File] = ()) -> tuple[SerialMesh, list[str], Remarks]:
    """The cells of a file, its warnings, and its remarks."""
    contents = READERS[file.suffix.lower()](file)
    if not len(contents.x) or (
        contents.dim < 2
        and any(b.groups for b in contents.blocks)
        and file.suffix.lower() in (".xdmf", ".xmf")
    ):
        raise ExtractionError(
            "it has no plane or solid cells with their nodes. If it holds a mesh's tags, read the "
            "mesh's own file, and give this one as `tags=`."
        )
    for path in tags:
        with _continuing(f"in its file of tags {str(path)!r}"):
            other = _file(path)
            add_tags(contents, READERS[other.suffix.lower()](other))
    require_few(len(contents.names) + len(contents.node_sets), 2 * MOST_GROUPS, "named groups")
    found = assemble(contents)
    require_valid(found.cells)
    notes = list(dict.fromkeys(found.notes))
    if left := list(dict.fromkeys(found.left_out)):
        more = f", and {len(left) - _LISTED} more" * (len(left) > _LISTED)
        notes.append(
            f"Only the body and its groups are read. This is left out: {', '.join(left[:_LISTED])}"
            f"{more}. State what it does as a support, a spring or a load, if it matters."
        )
    return found.cells, notes, found.remarks


def read_mesh(
    path: File, comm: MPI.Comm = MPI.COMM_WORLD, *, tags: File | Sequence[File] | None = None
) -> MeshData:
    """Read a plane or solid mesh with its tags and names.

    The elements of highest dimension are the cells, straight or curved. Mixed and collapsed ones
    are split into triangles or tetrahedra. Surface cells in a plane z = constant make a 2D mesh.
    Unused nodes are dropped, and coincident ones are kept apart, so an open crack stays open. An
    entity that is in several groups is listed in the `MeshTags` once for each. Whatever would
    change the body but is not read gets an `AccuracyWarning`.

    Args:
        path: A file of Gmsh (.msh), Abaqus or CalculiX (.inp), XDMF (.xdmf), Exodus II (.e, .exo,
            .g), or of a format that meshio reads, such as .med, .vtu and .bdf.
        comm: The ranks to spread the mesh over. Only the first reads the file, unless it is from
            `write_mesh`.
        tags: Another file, or several, with further tags of the same mesh.

    Returns:
        The mesh with a layer of ghost cells, its tags of every dimension, and their names.
    """
    others: list[Any] = (
        [] if tags is None else [*tags] if isinstance(tags, list | tuple) else [tags]
    )
    for own in path, *others:
        if not isinstance(own, str | os.PathLike):
            raise ExtractionError(f"read_mesh needs the path of a file, not {type(own).__name__}.")
    if not isinstance(comm, MPI.Comm):
        raise ExtractionError("`comm` must be a communicator. Give a second file as `tags=`.")
    comm, doing = persistent(comm), f"Cannot read the mesh file {str(path)!r}"
    source, said = None, []
    with collectively(comm, doing), _continuing(doing):
        source = _stored(_file(path)) if comm.rank == 0 else None
        if source and others:
            raise ExtractionError("it is from write_mesh, and holds its tags. Leave out `tags=`.")
    if source := comm.bcast(source):
        with _continuing(doing):
            return load(source, comm)

    def read() -> SerialMesh:
        with _continuing(doing):
            cells, *rest = read_serially(_file(path), others)
        said.extend(rest)
        return cells

    data = distribute(comm, read, doing)
    notes, remarks = comm.bcast(said)
    keep_remarks(data, remarks)
    for note in notes:
        warn(f"The mesh file {str(path)!r}: {note}")
    return data
