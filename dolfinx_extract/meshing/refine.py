"""Conforming refinement that keeps tags, names and curved geometry."""

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from ..errors import ExtractionError, collectively
from ..geometry.tags import as_mesh_data
from ..ranks import persistent
from .distribute import cell_numbers, edit, gather_rows
from .mending import triangulated
from .serial_mesh import SerialMesh
from .splitting import bisect, priorities, split_evenly


def refine(
    data: Mesh | MeshData, cells: np.ndarray | None = None, *, triangles: bool = False
) -> MeshData:
    """Halve every edge of the marked cells. Children follow their parent's map.

    Neighbouring triangles and tetrahedra are bisected at their longest edges until no node hangs
    (Plaza and Carey 2000), so repeated refinement does not spoil their shape. Quadrilaterals and
    hexahedra have no such closure: if any is marked, all are split.

    Args:
        data: A `Mesh` or `MeshData`.
        cells: Local indices of the cells to refine, which may differ from rank to rank and
            include ghosts. None, on every rank, marks all.
        triangles: Whether to cut quadrilaterals into triangles first.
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
        if triangles and whole.shape == "quadrilateral":
            whole, marked = triangulated(whole), np.repeat(marked, 2)
        return _refined(whole, marked)

    return edit(data, change, "Cannot refine the mesh")


def _refined(cells: SerialMesh, marked: np.ndarray) -> SerialMesh:
    """`refine`, for a mask of cells."""
    if not marked.any():
        return cells
    if not cells.is_simplex or (cells.dim == 2 and marked.all()):
        finer = split_evenly(cells, 2)
    else:
        finer = bisect(cells, priorities(cells, marked))
    if finer.element.degree > 1:
        finer.require_sound("A cell is too strongly curved to split: start from a finer mesh.")
    return finer
