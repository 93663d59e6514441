"""What the files hold. docs/files.md describes the format."""

import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

from mpi4py import MPI

import dolfinx.cpp
import numpy as np

from ...errors import ExtractionError

FORMAT = 1
MARK = "dolfinx_extract"  # the name of the XML's Information that has the format's number
ABOUT = "about"  # the data file's array that holds the JSON text


def viewers_order(shape: str, order: int, count: int) -> np.ndarray:
    """For each node of a cell as viewers list them, its place in Basix's order.

    They know no cell of an order above 2, and are shown its vertices.
    """
    kind = dolfinx.cpp.mesh.to_type(shape)
    width = count if order <= 2 else dolfinx.cpp.mesh.cell_num_vertices(kind)
    return np.argsort(dolfinx.cpp.io.perm_vtk(kind, width))


def checksum(rows: np.ndarray, start: int) -> int:
    """The part that some rows of 64-bit numbers have in that of their array.

    It is Σ (2i + 1) word_i modulo 2⁶⁴, so it doesn't depend on how the rows are shared out.
    """
    words = np.ascontiguousarray(rows).view(np.uint64).ravel()
    first = start * int(np.prod(rows.shape[1:]))
    return int(words @ np.arange(2 * first + 1, 2 * (first + len(words)), 2, dtype=np.uint64))


def text_checksum(text: bytes) -> int:
    """That of the JSON text."""
    return zlib.crc32(text)


def share(comm: MPI.Comm, count: int) -> slice:
    """This rank's rows of an array."""
    step = -(-count // comm.size)
    return slice(min(comm.rank * step, count), min((comm.rank + 1) * step, count))


def holders(comm: MPI.Comm, count: int, rows: np.ndarray) -> np.ndarray:
    """The rank whose `share` each of some rows is."""
    return rows // -(-count // comm.size)


def exchanged(comm: MPI.Comm, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The rows of 64-bit integers that all ranks send to this one, each to one of `ranks`."""
    if comm.size == 1:
        return rows
    width, counts = rows.shape[1], np.bincount(ranks, minlength=comm.size)
    theirs = np.array(comm.alltoall(counts.tolist()))
    found = np.empty((theirs.sum(), width), np.int64)
    sent = np.ascontiguousarray(rows[np.argsort(ranks, kind="stable")], np.int64)
    comm.Alltoallv([sent, counts * width], [found, theirs * width])
    return found


def data_file(path: Path, root: Element) -> Path | None:
    """The data file of an XDMF file, if that is from `write_mesh`."""
    if (mark := root.find(f"Domain/Information[@Name='{MARK}']")) is None:
        return None
    if mark.get("Value") != str(FORMAT):
        raise ExtractionError(
            f"it is of write_mesh's format {mark.get('Value')}, and this version reads format "
            f"{FORMAT}. Upgrade dolfinx_extract."
        )
    if not (source := path.parent / (mark.text or "").strip()).is_file():
        raise ExtractionError(f"its data file {str(source)!r} is missing. Keep them together.")
    return source.resolve()
