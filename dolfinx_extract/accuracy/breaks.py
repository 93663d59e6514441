"""Where data jumps or is kinked along the edges of a plane mesh, by bisection."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..errors import collectively
from .oscillation import AT_EDGE, INSIDE, Oscillation, samples

_POINTS, _DEGREE = 21, 12  # a piece is smooth if a polynomial of this degree follows its samples
_SMOOTH = 1e-8  # to this share of the data's size: above the round-off of an ordinary formula
_PIECES = {True: 64, False: 8}  # that the search starts from, on a facet and inside the body
_SPLIT = 0.4871  # of a piece: uneven, since a kink that falls on a split is seen from neither side
_NARROWEST = 1e-13  # of an edge: a jump is then placed about as well as round-off allows
_BREAK = 1e-4  # of an edge: a kink shows until its piece is far narrower than this
_DEEP = 1e-4  # a break that crosses an edge is still there this far into the cell
_AT_END = 1e-3  # unless it is this close to an end, which that step takes out of sight
_SHALLOW, _SAME = 1e-13, 1e-6  # it is placed from this far in, if that moves it by less than this
_GROWS = 1.1  # for each halving of the distance to a vertex: r^−0.14, or more singular
_NOISY = 8  # times the pieces at the start: with more that are rough, the data is noise


@cache
def _fit() -> tuple[np.ndarray, np.ndarray]:
    """Points of a piece, ends included; and the matrix from values to what a fit leaves of them."""
    t = chebyshev.chebpts2(_POINTS)
    table = chebyshev.chebvander(t, _DEGREE)
    return (t + 1) / 2, np.eye(_POINTS) - table @ np.linalg.pinv(table)


def _search(
    found: Oscillation, entities: np.ndarray, facet: int, scale: float, depth: float
) -> np.ndarray:
    """On one local facet of some entities, the break nearest its middle; NaN if there is none."""
    (t, left), count = _fit(), _PIECES[found.data.on_facets]
    ends = np.linspace(0, 1, count + 1) ** (2 * _SPLIT) * (1 - AT_EDGE) + AT_EDGE / 2
    edge = np.repeat(np.arange(len(entities)), count)
    start, width = np.tile(ends[:-1], len(entities)), np.tile(np.diff(ends), len(entities))
    best = np.full(len(entities), np.inf)

    def is_rough() -> np.ndarray:
        points = start[:, None] + width[:, None] * t
        values = samples(found.data, entities[edge], points[..., None], facet, depth)
        return abs(values @ left).max(axis=(0, 2)) > _SMOOTH * (
            scale + abs(values).max(axis=(0, 2))
        )

    rough = is_rough()
    while (rough := rough & (np.bincount(edge, rough)[edge] < _NOISY * count)).any():
        parents = edge, start, width = edge[rough], start[rough], width[rough]
        edge, start = np.tile(edge, 2), np.concatenate([start, start + _SPLIT * width])
        width = np.concatenate([_SPLIT * width, (1 - _SPLIT) * width])
        rough = is_rough() & (width > _NARROWEST)
        own, places, widths = (array[~rough.reshape(2, -1).any(axis=0)] for array in parents)
        places = places + widths / 2
        apart = np.minimum(places, 1 - places) > np.maximum(2 * widths, AT_EDGE)
        for index, place in zip(
            *(array[apart & (widths < _BREAK)] for array in (own, places)), strict=True
        ):
            best[index] = min(best[index], place, key=lambda x: abs(x - 0.5))
    return np.where(best < 1, best, np.nan)


def _grows_at_end(
    found: Oscillation, entities: np.ndarray, facet: int, share: np.ndarray
) -> np.ndarray:
    """Whether the data grows like a power toward the nearer end, which would pass for a break."""
    gaps = np.minimum(np.minimum(share, 1 - share), _AT_END)[:, None] * [2, 4, 8]
    points = np.where(share[:, None] < 0.5, gaps, 1 - gaps)
    sizes = abs(samples(found.data, entities, points[..., None], facet, INSIDE)).max(axis=0)
    return np.asarray((sizes[:, :-1] > _GROWS * sizes[:, 1:]).all(axis=1))


def breaks(found: Oscillation, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One break on each edge of the `chosen` entities that has any, from all ranks.

    Returns:
        The edges' two vertices, and the share of the way from the first to the second.
    """
    data, cells = found.data, found.data.cells
    scale = found.total(found.size) / found.total(np.ones(len(found.size)))
    sides = len(cells.reference.normals)
    edges, shares = [np.empty((0, 2), int)], [np.empty(0)]
    with collectively(cells.comm, f"{data.name} could not be evaluated"):
        for facet in range(sides):
            own = chosen & (data.entities % sides == facet) if data.on_facets else chosen
            if not own.any():
                continue
            entities, places = data.entities[own], np.flatnonzero(own)
            share = _search(found, entities, facet, scale, INSIDE)
            crosses = ~np.isnan(share)
            if crosses.any() and not data.on_facets:  # one that runs along the edge doesn't
                deep = _search(found, entities[crosses], facet, scale, _DEEP)
                at_end = abs(share[crosses] - 0.5) > 0.5 - _AT_END
                singular = _grows_at_end(found, entities[crosses], facet, share[crosses])
                crosses[crosses] = np.where(at_end, ~singular, ~np.isnan(deep))
            if crosses.any():
                exact = _search(found, entities[crosses], facet, scale, _SHALLOW)
                share[crosses] = np.where(
                    abs(exact - share[crosses]) < _SAME, exact, share[crosses]
                )
            vertices = cells.vertex_ids(found.owners[places[crosses]])
            edges.append(vertices[:, cells.reference.facet_vertices[facet]])
            shares.append(share[crosses])
    return np.concatenate(cells.comm.allreduce(edges)), np.concatenate(cells.comm.allreduce(shares))
