"""Quarter points (Barsoum, 1976), moved back to the middles of their edges.

The body stays the same. Refinement and enrichment need a map that is regular at the tip.
"""

from dataclasses import replace

import numpy as np

from .serial_mesh import SerialMesh, vertex_weights

STRAIGHT = 1e-5  # of an edge or a face: a smaller bulge or warp is that of a file's digits
ROUNDED = 1e-2  # of an edge: what seven digits leave of a small one far from the origin
_OFF_CENTRE = 0.15  # of an edge: a quarter point is at 0.25, and no mesher's middle is this far


def shares(used: np.ndarray, entity: np.ndarray) -> np.ndarray:
    """How far the centre of an entity of a quadratic cell follows each node on its rim.

    It is ½ for each step outward (Gordon and Hall, 1973), 1 for its own node, and 0 for vertices.

    Args:
        used: (node, vertex) the vertices of the edge, face or cell that each node is the centre of.
        entity: (vertex) its own.
    """
    sizes = used.sum(axis=1)
    return np.asarray(~(used & ~entity).any(axis=1) * (sizes > 1) * sizes / max(entity.sum(), 1))


def centred(
    x: np.ndarray, used: np.ndarray, least: float = 0, bulge: float = STRAIGHT
) -> np.ndarray:
    """Quadratic cells' nodes (cell, node, dim), with those of straight edges at their middles.

    A node stays if it is no further than `least` of its edge from there.
    """
    moves = np.zeros(x.shape)
    for node in np.flatnonzero(used.sum(axis=1) == 2):
        start, end = np.moveaxis(x[:, np.flatnonzero(used[node])], 1, 0)
        chord, move = end - start, (end - start) / 2 - (x[:, node] - start)
        square, along = (chord**2).sum(axis=1), (move * chord).sum(axis=1)
        across = ((square[:, None] * move - along[:, None] * chord) ** 2).sum(axis=1)
        moves[:, node] = (
            move * ((across <= bulge**2 * square**3) & (abs(along) >= least * square))[:, None]
        )
    edges = used.sum(axis=1) == 2
    return np.asarray(x + np.array([shares(used, own) * edges for own in used]) @ moves)


def unfolded(cells: SerialMesh) -> SerialMesh:
    """Without quarter points, if a file's few digits have left some so that their cells fold."""
    if cells.element.degree != 2 or cells.orientations().all():
        return cells
    return without_quarter_points(cells, ROUNDED)


def without_quarter_points(cells: SerialMesh, bulge: float = STRAIGHT) -> SerialMesh:
    """The same cells, if they have none on edges that `bulge` less."""
    if cells.element.degree != 2:
        return cells
    used = vertex_weights(cells.shape, cells.element.points) > 0
    return replace(cells, x=centred(cells.x, used, _OFF_CENTRE, bulge))
