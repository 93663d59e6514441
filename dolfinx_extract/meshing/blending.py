"""Move the edges and faces of cells, and the rest with them (Gordon and Hall, 1973)."""

from dataclasses import replace
from functools import cache

import numpy as np

from .serial_mesh import SerialMesh, basis, corners, lagrange, vertex_weights


def raised(cells: SerialMesh, order: int) -> SerialMesh:
    """A copy whose cells have evenly spaced nodes, of this order or of their own."""
    element, width = (
        lagrange(cells.shape, max(cells.element.degree, order)),
        cells.vertices.shape[1],
    )
    x = cells.x[:, :1] + basis(cells.element, element.points) @ (cells.x - cells.x[:, :1])
    x[:, :width] = cells.x[:, :width]
    return replace(cells, element=element, x=x)


def inner_nodes(cells: SerialMesh, dim: int) -> np.ndarray:
    """(entity, node) a cell's nodes inside each of its edges, or faces."""
    return np.array(cells.element.entity_dofs[dim], int)


@cache
def _blend(shape: str, order: int, dim: int, local: int) -> np.ndarray:
    """(node, inner node) how a cell's nodes move with those inside one of its entities."""
    element, ends = lagrange(shape, order), corners(shape, dim)[local]
    own = vertex_weights(shape, element.points)[:, ends]
    total = own.sum(axis=1, keepdims=True)
    if shape == "tetrahedron":
        feet = own + (1 - total) / len(ends)
        shares = np.prod(own / np.where(own > 0, feet, 1), axis=1, keepdims=True)
    else:
        feet, shares = own / np.where(total > 0, total, 1), total
    return shares * basis(element, feet @ element.points[ends])[:, element.entity_dofs[dim][local]]


def move(cells: SerialMesh, dim: int, cell: np.ndarray, local: np.ndarray, to: np.ndarray) -> None:
    """Put the `inner_nodes` of some entities of a `raised` mesh at places (entity, node, dim)."""
    for own in np.unique(local):
        at = cell[local == own]
        change = to[local == own] - cells.x[at[:, None], inner_nodes(cells, dim)[own]]
        cells.x[at] += _blend(cells.shape, cells.element.degree, dim, int(own)) @ change
