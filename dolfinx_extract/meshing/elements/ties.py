"""Bonding two surfaces whose nodes match."""

from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from ...errors import ExtractionError
from ..serial_mesh import spell
from .blocks import Tie
from .body import Body
from .node_sets import has_facet_on_rim
from .shapes import TRIPLES, distinct, label_sets

_MATCH = 1e-3  # of the shortest edge at a vertex: above what a file's digits leave of a gap
_COPIES = 4  # of a vertex in one surface, where cracks meet it


def _vertices(x: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices of facets, the mean of the facets round each, and its shortest edge."""
    ids, place = np.unique(facets, return_inverse=True)
    lengths = np.linalg.norm(x[facets] - x[np.roll(facets, 1, axis=1)], axis=2)
    sums, shortest = np.zeros((len(ids), x.shape[1])), np.full(len(ids), np.inf)
    np.add.at(sums, place, x[facets].mean(axis=1, keepdims=True))
    np.minimum.at(shortest, place, np.where(lengths > 0, lengths, np.inf).min(axis=1)[:, None])
    return ids, sums / np.bincount(place.ravel())[:, None], shortest


def _covered(facets: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each facet is among others. A quadrilateral may face two triangles."""
    parts = TRIPLES if facets.shape[1] == 4 else np.array([[0, 1]])
    own, theirs = facets[:, parts], others[:, parts].reshape(-1, parts.shape[1])
    label = label_sets(np.vstack([own.reshape(-1, parts.shape[1]), theirs]))
    found = np.isin(label[: -len(theirs)], label[-len(theirs) :]).reshape(own.shape[:2])
    return np.asarray((found & (distinct(own) == parts.shape[1])).sum(axis=1) >= min(len(parts), 2))


def _facets(body: Body, surface: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    rows = body.alias[surface]
    rows = boundary[np.isin(boundary, rows).all(axis=1)] if rows.ndim == 1 else rows
    return np.asarray(rows[distinct(rows) >= body.dim])


def tie(body: Body, ties: list[Tie]) -> list[str]:
    """Join the vertices of each pair of surfaces. One of the two may reach beyond the other.

    Returns:
        The warning, if that may shut facets that are not meant.
    """
    if not ties:
        return []
    tied, doubtful = [], False
    x, boundary, pairs, edges = body.x, body.boundary(), [], []
    for name, *surfaces, widest in ties:
        secondary, main = (_facets(body, own, boundary) for own in surfaces)
        if not (len(secondary) and len(main)):
            raise ExtractionError(f"a surface of the tie {name!r} has no side of any cell.")
        (ids, means, shortest), (others, theirs, _) = (_vertices(x, f) for f in (secondary, main))
        gaps, near = cKDTree(x[others]).query(x[ids], min(_COPIES, len(others)))
        # Of a crack's two copies, the match is the one whose facets lie on the same side.
        apart = np.linalg.norm(theirs[near] - means[:, None], axis=2)
        apart[gaps > np.minimum(_MATCH * shortest[:, None], widest)] = np.inf
        matched = np.isfinite(apart).any(axis=1)
        partner = np.where(matched, others[near[np.arange(len(ids)), apart.argmin(axis=1)]], ids)
        moved = partner[np.searchsorted(ids, secondary)]
        if not (met := _covered(moved, main)).all() and not _covered(main, moved).all():
            raise ExtractionError(
                f"the surfaces of the tie {name!r} don't match node for node, as near "
                f"{spell(x[secondary[~met][0]].mean(axis=0))}. Give both the same mesh, with no "
                "gap, or merge the parts before meshing."
            )
        tied.append(secondary[met])
        doubtful |= surfaces[0].ndim == 1 and has_facet_on_rim(body, secondary)
        pairs.append(np.stack([moved[met].ravel(), secondary[met].ravel()]))
        # A quadrilateral's diagonals count, since it may face two triangles.
        edges.append(moved[met][:, list(combinations(range(moved.shape[1]), 2))].reshape(-1, 2))
    kept, gone = np.hstack(pairs)
    body.join(kept, gone, np.vstack(edges))
    before = body.alias[boundary]
    shut = before[~_covered(before, body.boundary())]
    if not doubtful and (not len(shut) or _covered(shut, body.alias[np.vstack(tied)]).all()):
        return []
    return [
        "A tie joins all the vertices of some facets that may not be meant to be tied, as at the "
        "front of a crack, and so shuts them. Mesh it so that each free facet has a free vertex."
    ]
