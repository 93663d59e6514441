"""Conforming refinement that keeps tags, names and curved geometry."""

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from ..errors import ExtractionError, collectively
from ..geometry.tags import as_mesh_data
from ..ranks import persistent
from .distribute import cell_numbers, edit, gather_rows
from .serial_mesh import SerialMesh, corners, label_rows
from .splitting import bisect, length_ranks, split_evenly


def refine(data: Mesh | MeshData, cells: np.ndarray | None = None) -> MeshData:
    """Halve every edge of the marked cells. Children follow their parent's map.

    Neighbouring triangles and tetrahedra are bisected at their longest edges until no node hangs
    (Plaza and Carey 2000), so repeated refinement does not spoil their shape. Quadrilaterals and
    hexahedra have no such closure: if any is marked, all are split.

    Args:
        data: A `Mesh` or `MeshData`.
        cells: Local indices of the cells to refine, which may differ from rank to rank and
            include ghosts. None, on every rank, marks all.
    """
    data = as_mesh_data(data)
    comm, numbers = persistent(data.mesh.comm), cell_numbers(data.mesh)
    with collectively(comm, "Cannot refine the mesh"):
        local = np.arange(len(numbers)) if cells is None else np.asarray(cells)
        if local.size and (local.dtype.kind not in "iu" or local.min() < 0):
            raise ExtractionError("The cells to refine must be given by their local indices.")
        chosen = numbers[local.astype(int).ravel()]
    chosen, every = gather_rows(comm, chosen), gather_rows(comm, numbers)

    def change(whole: SerialMesh) -> SerialMesh:
        marked = np.isin(np.unique(every), chosen)
        if not marked.any():
            return whole
        if not whole.is_simplex or (whole.dim == 2 and marked.all()):
            finer = split_evenly(whole, 2)
        else:
            finer = bisect(whole, _priorities(whole, marked))
        if finer.element.degree > 1:
            finer.require_sound("A cell is too strongly curved to split: start from a finer mesh.")
        return finer

    return edit(data, change, "Cannot refine the mesh")


def _priorities(cells: SerialMesh, marked: np.ndarray) -> np.ndarray:
    """Rank the edges to be halved by length, after adding the longest edge of each cut triangle."""
    ends = corners(cells.shape, 1)
    pairs = np.sort(cells.vertices[:, ends].reshape(-1, 2), axis=1)
    edge = label_rows(pairs)
    edges = np.empty((edge.max() + 1, 2), dtype=np.int64)
    edges[edge] = pairs
    rank = length_ranks(cells, edges)[edge].reshape(-1, len(ends))

    on_face = [np.flatnonzero(np.isin(ends, face).all(axis=1)) for face in corners(cells.shape, 2)]
    triangles = rank[:, on_face].reshape(-1, 3)
    longest = triangles.max(axis=1)
    cut = np.zeros(len(edges), dtype=bool)
    cut[rank[marked]] = True
    while len(more := longest[cut[triangles].any(axis=1) & ~cut[longest]]):
        cut[more] = True
    return np.where(cut[rank], rank + 1, 0)
