"""Refusing cells that make no body. DOLFINx would end the process on some, and solve on others."""

import numpy as np
from scipy.spatial import cKDTree

from ...errors import ExtractionError
from ..serial_mesh import SerialMesh, join, label_rows, lagrange, spell
from .shapes import FACETS, FILE_ORDER, distinct

_EDGES = 6  # of a tetrahedron: each joins two of its faces
_IN_LINE = 1e-4  # radians: what the digits of a file may leave between two edges on one line
_PART = 0.8  # the most that the piece of an edge up to a hanging node is of the whole


def _fault(cells: SerialMesh, cell: int) -> str:
    """What is wrong with a cell whose Jacobian vanishes or changes sign, and the cure."""
    width, own = cells.vertices.shape[1], slice(cell, cell + 1)
    straight = SerialMesh(lagrange(cells.shape, 1), cells.vertices[own], cells.x[own, :width])
    if straight.orientations()[0]:
        return (
            "Its mid-side nodes are too far from the middles of its edges. Mesh the body more "
            "finely where it is curved."
        )
    if cells.is_simplex:
        return f"Its vertices lie in one {('line', 'plane')[cells.dim - 2]}. Mesh the body again."
    return (
        f"That {cells.shape} is not convex, or its nodes are out of order. Move or reorder them, "
        "or split it."
    )


def _require_no_crossed_faces(cells: SerialMesh, rim: np.ndarray) -> None:
    """Refuse four triangles of the boundary that close round no cell, as two crossed pairs do."""
    sides = np.sort(rim, axis=1)[:, [0, 1, 2, 0, 2, 1, 1, 2, 0]].reshape(-1, 3)
    i, j = join(*[label_rows(sides[:, :2])] * 2)
    fours = np.sort(np.column_stack([sides[i], sides[j, 2]])[i < j], axis=1)
    label = label_rows(fours)
    closed = fours[np.bincount(label)[label] == _EDGES]
    if len(closed) and len(void := np.delete(closed, cells.find(3, closed).value, axis=0)):
        place = spell(cells.points()[void[0]].mean(axis=0))
        raise ExtractionError(
            f"tetrahedra meet with crossed diagonals near {place}, which leaves a slit between "
            "them. Mesh the parts together."
        )


def _require_no_hanging_nodes(cells: SerialMesh, rim: np.ndarray) -> None:
    """Refuse an edge of the boundary along which a shorter one runs from each of its ends."""
    edges = np.stack([rim, np.roll(rim, 1, axis=1)], axis=2).reshape(-1, 2)
    edges = np.unique(np.vstack([edges, edges[:, ::-1]]), axis=0)
    x = cells.points()[edges]
    lengths = np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    rays = np.column_stack([edges[:, 0], (x[:, 1] - x[:, 0]) / lengths[:, None]])
    pairs = cKDTree(rays).query_pairs(_IN_LINE, output_type="ndarray")
    short, long = np.vstack([pairs, pairs[:, ::-1]]).T
    long = np.unique(long[lengths[short] < _PART * lengths[long]])
    label = label_rows(np.sort(edges[long], axis=1)) if len(long) else long
    if len(bad := long[np.bincount(label)[label] == 2]):
        raise ExtractionError(
            f"a node hangs on the edge through {spell(x[bad[0]].mean(axis=0))}, which leaves a "
            "slit there. Save a mesh whose cells meet node for node."
        )


def require_valid(cells: SerialMesh) -> None:
    """Refuse flat, folded and overlapping cells."""
    signs = cells.orientations() * (distinct(cells.vertices) == cells.vertices.shape[1])
    if len(bad := np.flatnonzero(signs == 0)):
        raise ExtractionError(
            f"{len(bad)} of {len(signs)} cells are flat or folded over, the first near "
            f"{spell(cells.x[bad[0]].mean(axis=0))}. {_fault(cells, bad[0])}"
        )
    table = FACETS[cells.shape][:, : 3 if cells.shape == "tetrahedron" else None]
    facets = cells.vertices[:, np.array(FILE_ORDER[cells.shape])[table]].reshape(-1, table.shape[1])
    # Two cells that lie on either side of a facet go round it in opposite ways.
    low, rows = facets.argmin(axis=1), np.arange(len(facets))
    after, across, before = (facets[rows, (low + i) % table.shape[1]] for i in (1, 2, -1))
    turns = np.sign(before - after if cells.dim == 3 else 1 - 2 * low) * np.repeat(
        signs, len(table)
    )
    label = label_rows(np.sort(facets, axis=1))
    count = np.bincount(label)
    faulty = ((count > 2) | ((count == 2) & (np.bincount(label, turns) != 0)))[label]
    if cells.shape == "hexahedron":
        one = np.empty(len(count), across.dtype)
        one[label] = across
        faulty |= one[label] != across
    if len(bad := np.flatnonzero(faulty)):
        raise ExtractionError(
            f"cells overlap near {spell(cells.x[bad[0] // len(table)].mean(axis=0))}: two lie on "
            "the same side of a facet. Remove the overlapping surfaces or volumes, or mend the "
            "node that has moved across."
        )
    _require_no_hanging_nodes(cells, facets[count[label] == 1])
    if cells.shape == "tetrahedron":
        _require_no_crossed_faces(cells, facets[count[label] == 1])
