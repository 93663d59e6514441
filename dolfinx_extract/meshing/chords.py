"""Edit curved triangles as straight ones, and then bend the edges that count back again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .blending import inner_nodes, move, raised
from .mending import FROZEN, freeze, frozen_edges
from .serial_mesh import EPS, SerialMesh, basis, corners, lagrange, vertex_weights

_BULGE = 1e3 * EPS  # of the coordinates: less is the round-off of a straight edge
_EDGES = corners("triangle", 1)


def on_edges(cells: SerialMesh, edges: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The points (edge, n, 2) at the shares t (edge, n) of the edges 3 × cell + local."""
    cell, local = np.divmod(edges, 3)
    start, end = np.swapaxes(lagrange("triangle", 1).points[_EDGES[local]], 0, 1)[:, :, None]
    x = cells.x[cell]
    return np.asarray(
        x[:, :1] + basis(cells.element, start + t[..., None] * (end - start)) @ (x - x[:, :1])
    )


def curved_edges(cells: SerialMesh) -> np.ndarray:
    """The curved ones among the edges of the boundary, of regions and of groups."""
    edges = np.flatnonzero(frozen_edges(freeze(cells, cells.x[:0, 0])))
    t = np.linspace(0, 1, cells.element.degree + 1)
    x = on_edges(cells, edges, np.tile(t, (len(edges), 1))) @ [1, 1j]
    bulge = abs(((x - x[:, :1]) / (x[:, -1:] - x[:, :1])).imag).max(axis=1) * abs(
        x[:, -1] - x[:, 0]
    )
    return np.asarray(edges[bulge > _BULGE * abs(x).max(axis=1)])


def on_chords(cells: SerialMesh, change: Callable[[SerialMesh], SerialMesh]) -> SerialMesh:
    """A change of the triangles, after which the `curved_edges` are as they were, and no other."""
    if cells.element.degree == 1:
        return change(cells)
    edges, first = curved_edges(cells), FROZEN + 1  # tags that no user's are
    flat = replace(
        cells, element=lagrange("triangle", 1), x=cells.x[:, :3], marks=dict(cells.marks)
    )
    flat.mark(1, *np.divmod(edges, 3), first + np.arange(len(edges)))
    flat = change(flat)
    ours = (flat.marks[1].value >= first) & (flat.marks[1].value < first + len(edges))
    parts, flat.marks[1] = flat.marks[1].where(ours), flat.marks[1].where(~ours)

    parent, ends = edges[parts.value - np.int64(first)], flat.entities(1, parts.cell, parts.local)
    points = flat.points()
    chords = cells.x[parent[:, None] // 3, _EDGES[parent % 3]] @ [1, 1j]
    t = ((points[ends] @ [1, 1j] - chords[:, :1]) / np.diff(chords)).real
    new = ends > cells.vertices.max()
    points[ends[new]] = on_edges(cells, parent, t)[new]
    result = raised(replace(flat, x=points[flat.vertices]), cells.element.degree)
    weights = vertex_weights("triangle", result.element.points)
    along = weights[inner_nodes(result, 1)[parts.local], _EDGES[parts.local, 1:]]
    move(result, 1, parts.cell, parts.local, on_edges(cells, parent, t[:, :1] + along * np.diff(t)))
    return result
