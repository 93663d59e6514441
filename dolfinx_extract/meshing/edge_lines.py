"""Lines of a mesh's edges: where they run on, and where they are still polygons."""

import numpy as np

from ..geometry.boundary import angle_between
from .serial_mesh import SerialMesh, corners, join

_ROUNDISH = np.radians(59)  # a polygon of seven or more sides may be meant for a circle
_ALIKE = 0.05  # the share by which the turns of one polygon may differ


def tangents(cells: SerialMesh, edges: np.ndarray) -> np.ndarray:
    """(edge, end, dim) the unit tangents of (n, 2) edges, from each end inward."""
    found = cells.find(1, edges)
    cell, local, _ = found.where(np.unique(found.value, return_index=True)[1])
    ends, points = corners(cells.shape, 1)[local], cells.element.points
    ends = np.where(cells.vertices[cell, ends[:, 0], None] == edges[:, :1], ends, ends[:, ::-1])
    slopes = cells.element.tabulate(1, points[: cells.vertices.shape[1]])[1:, :, :, 0]
    axes, x = points[ends[:, ::-1]] - points[ends], cells.x[cell] - cells.x[cell, :1]
    # (edge, end, dim) from (edge, end, axis), (axis, edge, end, node) and (edge, node, dim)
    along = np.einsum("eva,aevn,eni->evi", axes, slopes[:, ends], x)
    return np.asarray(along / np.linalg.norm(along, axis=2, keepdims=True))


def turns(cells: SerialMesh, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(edge, end) the least angle by which one of the others goes on from there, and that one."""
    inward = tangents(cells, edges).reshape(-1, cells.dim)
    i, j = join(edges.ravel(), edges.ravel())
    angles = angle_between(-inward[i], inward[j])
    order = np.lexsort((angles, i))
    least = order[np.unique(i[order], return_index=True)[1]]
    return angles[least].reshape(-1, 2), j[least].reshape(-1, 2) // 2


def polygon(cells: SerialMesh, edges: np.ndarray, least: float) -> np.ndarray | None:
    """A place where some edges look like a curve, yet turn at their ends by over the `least`.

    One edge between two turns may be a chamfer, so it takes two of those in a row.
    """
    angles, following = turns(cells, edges)
    turned = (angles > least) & (angles < _ROUNDISH)
    # A side that ends on a plane of symmetry turns by as much into its image.
    mirrored = abs(2 * abs(angles - np.pi / 2) - angles[:, ::-1]) < _ALIKE * angles[:, ::-1]
    sides = (turned | (mirrored & turned[:, ::-1])).all(axis=1)
    x = cells.points()[edges[sides & (sides[following] & turned).any(axis=1)]].mean(axis=1)
    return np.unique(x, axis=0)[0] if len(x) else None
