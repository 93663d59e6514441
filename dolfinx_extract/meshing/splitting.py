"""Splitting cells into children that follow the parent's map and inherit its tags.

A child is a square matrix of weights: row i gives its vertex i as a combination of the parent's
vertices. Neighbours that put a point on their common edge or face must use identical weights.
"""

import itertools
from dataclasses import replace

import basix
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .serial_mesh import (
    EPS,
    Marks,
    SerialMesh,
    basis,
    corners,
    join,
    label_points,
    label_rows,
    vertex_weights,
)

_ROUND_OFF = 8 * EPS  # of a cell's coordinates: a smaller bulge is that of a straight cell
_SAME_LENGTH = 1e-7  # relative: between round-off and a real difference of two edges' lengths


def split(cells: SerialMesh, parent: np.ndarray, weights: np.ndarray) -> SerialMesh:
    """Replace the cells named in `parent` by children, one for each matrix of `weights`."""
    width = cells.vertices.shape[1]
    is_kept = np.ones(len(cells.x), dtype=bool)
    is_kept[parent] = False
    kept = np.flatnonzero(is_kept)

    rows = weights.reshape(-1, width)
    around = np.repeat(cells.vertices[parent], width, axis=0)
    vertices = around[np.arange(len(rows)), rows.argmax(axis=1)]
    new = np.count_nonzero(rows, axis=1) > 1
    code = np.searchsorted(np.unique(np.append(rows[new], 0)), rows[new])
    vertices[new] = cells.vertices.max() + 1 + label_points(around[new], code)

    # An entity of a child lies in the parent's entity whose vertices carry its weights.
    carriers = (weights != 0) @ (1 << np.arange(width))
    position = np.cumsum(is_kept) - 1
    marks = {}
    for dim, old in cells.marks.items():
        ends = corners(cells.shape, dim)
        row, child = join(old.cell, parent)
        spans = np.bitwise_or.reduce(carriers[child][:, ends], axis=2)
        hit, local = np.nonzero(spans == (1 << ends).sum(axis=1)[old.local[row], None])
        stay = old.where(is_kept[old.cell])
        marks[dim] = Marks(
            np.concatenate([position[stay.cell], len(kept) + child[hit]]),
            np.concatenate([stay.local, local]),
            np.concatenate([stay.value, old.value[row[hit]]]),
        )
    return replace(
        cells,
        vertices=np.vstack([cells.vertices[kept], vertices.reshape(-1, width)]),
        x=np.concatenate([cells.x[kept], _child_nodes(cells, parent, weights)]),
        marks=marks,
        names=dict(cells.names),
    )


def _child_nodes(cells: SerialMesh, parent: np.ndarray, weights: np.ndarray) -> np.ndarray:
    width = cells.vertices.shape[1]
    straight = vertex_weights(cells.shape, cells.element.points)
    straight[:width] = np.eye(width)
    # (child, node, parent's vertex) from (node, vertex) and (child, vertex, parent's vertex)
    at_nodes = straight @ weights
    # Measured from the nearest vertex, tiny children keep their relative accuracy.
    x = cells.x[parent]
    origin = x[np.arange(len(x)), weights.sum(axis=1).argmax(axis=1)][:, None]
    local = x - origin
    # (child, node, dim) from (child, node, parent's vertex) and (child, parent's vertex, dim)
    offset = at_nodes @ local[:, :width]
    bulge = local - straight @ local[:, :width]
    noise = _ROUND_OFF * np.abs(x).max(axis=(1, 2), initial=0)
    curved = np.flatnonzero(np.abs(bulge).max(axis=(1, 2), initial=0) > noise)
    if len(curved):
        reference = at_nodes[curved] @ basix.geometry(cells.element.cell_type)
        # (child, node, dim) from (child, node, parent's node) and (child, parent's node, dim)
        offset[curved] += basis(cells.element, reference) @ bulge[curved]
    nodes = origin + offset
    used = weights != 0
    child, corner, old = np.nonzero(used & (used.sum(axis=2, keepdims=True) == 1))
    nodes[child, corner] = x[child, old]
    return nodes


def lattice(shape: str, n: int) -> np.ndarray:
    """The children of a cell whose edges are cut into n, as (children, corners, dim) integers."""
    unit = basix.geometry(basix.CellType[shape]).astype(int)
    starts = np.array(list(itertools.product(range(n), repeat=unit.shape[1])))[:, None]
    if shape != "triangle":
        return starts + unit
    level = starts.sum(axis=(1, 2))
    return np.concatenate([starts[level < n] + unit, starts[level < n - 1] + 1 - unit])


def lattice_weights(shape: str, points: np.ndarray, n: int) -> np.ndarray:
    """Weights of the points of `lattice`. They come from integers, so symmetric ones are equal."""
    if shape == "triangle":
        return np.concatenate([n - points.sum(axis=-1, keepdims=True), points], axis=-1) / n
    unit = basix.geometry(basix.CellType[shape]).astype(bool)
    factors = np.where(unit, points[..., None, :], n - points[..., None, :])
    return factors.prod(axis=-1) / n ** unit.shape[1]


def split_evenly(cells: SerialMesh, n: int) -> SerialMesh:
    """Cut every edge of a mesh of triangles, quadrilaterals or hexahedra into n."""
    pattern = lattice_weights(cells.shape, lattice(cells.shape, n), n)
    parent = np.repeat(np.arange(len(cells.x)), len(pattern))
    return split(cells, parent, np.tile(pattern, (len(cells.x), 1, 1)))


def split_sheets(cells: SerialMesh, edges: np.ndarray) -> SerialMesh:
    """Halve some (n, 2) edges of hexahedra, and all that lie opposite one in any cell."""
    ends = corners(cells.shape, 1)
    label = label_rows(
        np.vstack([np.sort(cells.vertices[:, ends], axis=2).reshape(-1, 2), np.sort(edges, axis=1)])
    )
    # (cell, axis, edge) the edges along each axis
    each = label[: len(ends) * len(cells.x)].reshape(-1, len(ends))
    own = each[:, np.argsort(ends[:, 0] ^ ends[:, 1], kind="stable")].reshape(-1, 3, 4)
    links = own[..., :1].repeat(4, axis=2).ravel(), own.ravel()
    graph = coo_array((np.ones(own.size), links), shape=(label.max() + 1,) * 2)
    sheet = connected_components(graph, directed=False)[1]
    halved = np.isin(sheet[own[..., 0]], sheet[label[own.size :]])
    unit, parents, weights = lattice(cells.shape, 1)[0], [], []
    for axes in np.unique(halved[halved.any(axis=1)], axis=0):
        starts = np.array(list(itertools.product(*(range(1 + cut) for cut in axes))))
        pattern = lattice_weights(cells.shape, starts[:, None] + unit * (2 - axes), 2)
        alike = np.flatnonzero((halved == axes).all(axis=1))
        parents.append(alike.repeat(len(pattern)))
        weights.append(np.tile(pattern, (len(alike), 1, 1)))
    return split(cells, np.concatenate(parents), np.concatenate(weights))


def bisect(cells: SerialMesh, priority: np.ndarray, shares: np.ndarray | None = None) -> SerialMesh:
    """Halve edges of triangles or tetrahedra.

    Each cell is cut at its edges in order of falling priority. The cuts of a face then depend on
    that face's edges alone, so the mesh stays conforming.

    Args:
        cells: The mesh.
        priority: (cells, edges), 0 for an edge that stays whole. Other values must be the same
            in all the cells of an edge, and differ between edges.
        shares: By priority, the weight of an edge's higher vertex in its cut, in place of ½.
    """
    ends = corners(cells.shape, 1)
    width = cells.vertices.shape[1]
    parent = np.flatnonzero(priority.any(axis=1))
    weights = np.tile(np.eye(width), (len(parent), 1, 1))
    pending = priority[parent]
    at_vertex = (ends == np.arange(width)[:, None, None]).any(axis=2)
    while len(cut := np.flatnonzero(pending.any(axis=1))):
        a, b = ends[pending[cut].argmax(axis=1)].T
        higher = (cells.vertices[parent[cut], a] > cells.vertices[parent[cut], b])[:, None]
        share = 0.5 if shares is None else shares[pending[cut].max(axis=1), None]
        middle = np.where(higher, share, 1 - share) * weights[cut, a]
        middle += np.where(higher, 1 - share, share) * weights[cut, b]
        twin = len(parent) + np.arange(len(cut))
        rows = np.append(np.arange(len(parent)), cut)
        parent, weights, pending = parent[rows], weights[rows], pending[rows]
        for child, moved in ((cut, a), (twin, b)):
            weights[child, moved] = middle
            pending[child] *= ~at_vertex[moved]
    return split(cells, parent, weights)


def length_ranks(cells: SerialMesh, edges: np.ndarray) -> np.ndarray:
    """Rank distinct (n, 2) edges from the shortest up.

    Lengths that differ by round-off keep the order given, so that moving a body changes nothing.
    """
    ends = cells.points()[edges]
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    order = np.argsort(length)
    level = np.empty(len(order), dtype=int)
    level[order] = np.cumsum(np.append(0, np.diff(np.log(length[order])) > _SAME_LENGTH))
    return np.argsort(np.argsort(level, kind="stable"))


def bisect_edges(cells: SerialMesh, edges: np.ndarray) -> SerialMesh:
    """Halve the edges with the given (n, 2) vertices, the longest first, and no others."""
    return cut_edges(cells, edges, np.full(len(edges), 0.5))


def cut_edges(cells: SerialMesh, edges: np.ndarray, shares: np.ndarray) -> SerialMesh:
    """Cut (n, 2) edges at a share of the way along each; one listed twice, nearer its middle.

    In a triangle with two such edges, a new edge joins the two cuts.
    """
    shares = np.where(edges[:, 0] < edges[:, 1], shares, 1 - shares)
    order = np.lexsort((shares, abs(shares - 0.5)))
    edges, first = np.unique(np.sort(edges[order], axis=1), axis=0, return_index=True)
    found, ranks = cells.find(1, edges), length_ranks(cells, edges) + 1
    priority = np.zeros((len(cells.x), len(corners(cells.shape, 1))), dtype=int)
    priority[found.cell, found.local] = ranks[found.value]
    return bisect(cells, priority, np.append(0, shares[order][first][np.argsort(ranks)]))


def priorities(cells: SerialMesh, marked: np.ndarray, whole: bool = True) -> np.ndarray:
    """Rank the edges to be halved by length, after adding the longest edge of each cut triangle.

    They are all the edges of the marked cells; or, if not `whole`, their longest.
    """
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
    cut[rank[marked] if whole else rank[marked].max(axis=1)] = True
    while len(more := longest[cut[triangles].any(axis=1) & ~cut[longest]]):
        cut[more] = True
    return np.where(cut[rank], rank + 1, 0)
