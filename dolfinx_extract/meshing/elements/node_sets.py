"""What a set of nodes spans: cells, facets, edges and points."""

from typing import NamedTuple

import numpy as np

from ..serial_mesh import join
from .blocks import by_block
from .body import Body
from .shapes import FACETS, distinct, edges_of, nodes_on

_ALIKE = 0.6  # the cosine between two facets of one wall: at a corner it is less


class Span(NamedTuple):
    """The entities that stand for a set of nodes.

    Attributes:
        parts: By dimension, from the highest: the numbers of cells, or (entity, vertex) rows.
        stray: The set's other nodes, which are not vertices.
        doubtful: Whether some cells or facets may be spanned only by accident.
    """

    parts: dict[int, np.ndarray]
    stray: np.ndarray
    doubtful: bool


class _Near:
    """The cells of one block that have a node of the set."""

    def __init__(self, body: Body, index: int, rows: np.ndarray, members: np.ndarray) -> None:
        kind = body.kinds[index]
        self.shape, self.nodes, self.outer = kind.shape, kind.nodes[rows], body.outer[index][rows]
        self.cells, self.width = body.starts[index] + rows, kind.vertices.shape[1]
        self.place = np.minimum(np.searchsorted(members, self.nodes), len(members) - 1)
        self.inside = members[self.place] == self.nodes

    def table(self, dim: int, top: int) -> np.ndarray:
        """The vertices of a cell's entities of one dimension."""
        if dim in (0, top):
            return np.arange(self.width).reshape((-1, 1) if dim == 0 else (1, -1))
        return FACETS[self.shape] if dim == top - 1 else edges_of(self.shape)


def _across(x: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Unit vectors that are parallel for parallel facets: normals, or in the plane tangents."""
    across = x[facets[:, -1]] - x[facets[:, 1 % (facets.shape[1] - 1)]]
    if x.shape[1] == 3:
        across = np.cross(across, x[facets[:, 2]] - x[facets[:, 0]])
    return np.asarray(
        across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), np.finfo(float).tiny)
    )


def has_facet_on_rim(body: Body, facets: np.ndarray) -> bool:
    """Whether some facets of a solid include a triangle whose vertices all border on others.

    That is in their own plane, where it may as well belong to those, as at the front of a crack.
    """
    if body.dim < 3 or len(facets) < 2 or not len(triangles := facets[distinct(facets) == 3]):
        return False
    others = body.boundary_at(facets)
    others = others[~np.isin(others, facets).all(axis=1)]
    i, j = join(triangles.ravel(), others.ravel())
    cosines = _across(body.x, triangles)[i // 4] * _across(body.x, others)[j // 4]
    bordering = np.bincount(i, abs(cosines.sum(axis=1)) > _ALIKE, triangles.size)
    return bool(bordering.reshape(-1, 4).all(axis=1).any())


def _has_lone_wall(x: np.ndarray, facets: np.ndarray) -> bool:
    """Whether some facets have no vertex but those of others that face another way."""
    if not len(facets):
        return False
    across = _across(x, facets)
    i, j = join(facets.ravel(), facets.ravel())
    a, b = i // facets.shape[1], j // facets.shape[1]
    alike = abs((across[a] * across[b]).sum(axis=1)) > _ALIKE
    has_own = (np.bincount(i, ~alike).reshape(facets.shape) == 0).any(axis=1)
    return not np.bincount(a, alike & has_own[b]).all()


def spanned(body: Body, nodes: np.ndarray) -> Span:
    """The entities whose nodes are all in a set, without chords between those on the boundary.

    In turn: boundary facets; cells, if the set fills a region; and then, of facets inside the
    body, edges and vertices, those that have a node that nothing before had.
    """
    members = np.unique(body.alias[nodes])
    at = body.cells_at[members]
    members, cells = members[np.diff(at.indptr) > 0], np.unique(at.indices)
    blocks = [
        _Near(body, i, cells[which] - body.starts[i], members)
        for i, which in by_block(body.starts, cells)
    ]
    # Where a set lists mid-side nodes, they tell its edges from chords between its vertices.
    middles = any(own.inside[:, own.width :].any() for own in blocks)
    loose, top = np.ones(len(members), bool), body.dim

    def take(dim: int, outer: bool = False, all_or_none: bool = False) -> np.ndarray:
        """The entities that have a loose node, whose nodes then are loose no longer."""
        found, covered, any_new = [], [], False
        for own in blocks:
            table = own.table(dim, top)
            on = nodes_on(own.shape, own.nodes.shape[1], table)
            on[:, own.width :] &= middles
            whole = ~(~own.inside @ on.T) & (own.outer if outer else True)
            new = whole & ((loose[own.place] & own.inside) @ on.T)
            cell, local = np.nonzero(whole if all_or_none else new)
            rows = own.nodes[cell[:, None], table[local]]
            real, any_new = distinct(rows) > dim, any_new or bool(new.any())
            found.append((own.cells[cell] if dim == top else rows)[real])
            covered.append(own.place[cell[real]][on[local[real]]])
        if not any_new:
            return np.empty(0, int)
        loose[np.concatenate(covered)] = False
        return np.concatenate(found)

    rim = take(top - 1, outer=True)
    parts = {top: take(top, all_or_none=True)}
    if len(parts[top]):
        loose[:] = True
        take(top)
        rim = take(top - 1, outer=True)
    parts[top - 1] = np.concatenate([own for own in (rim, take(top - 1)) if len(own)] or [rim])
    parts |= {dim: take(dim) for dim in range(top - 2, -1, -1)}
    slivers = len(parts[top]) and len(parts[top - 1]) > len(rim)
    doubtful = not middles and bool(
        slivers or _has_lone_wall(body.x, rim) or has_facet_on_rim(body, rim)
    )
    return Span({dim: own for dim, own in parts.items() if len(own)}, members[loose], doubtful)
