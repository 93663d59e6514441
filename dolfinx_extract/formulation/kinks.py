"""Where the gradient of data jumps, as that of a finite element function does between cells."""

import numpy as np
from dolfinx import la

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..assembly.reference import Reference, tabulate
from ..geometry.boundary import Boundary

_TAIL = 3  # times degree² × the last modes: the most that projecting smooth data leaves in a slope
_NOISE = 1e-9  # of the data's size: the round-off in a slope of a high degree
_HEIGHT = 0.25  # of jump × radius: how far a kink stands off a smooth curve, as h²/8 for a chord


def _allowance(polynomials: DGField, shape: Reference, exact: bool, largest: float) -> np.ndarray:
    """What each entity's slope times its radius may be off by, with no kink in the data."""
    modal, degree = polynomials.modal, polynomials.degree
    lower = shape.raising(max(degree - 2, 0), degree)[0]  # one degree alone may vanish by symmetry
    tail = abs(modal - modal @ lower.T @ lower).max(axis=(1, 2), initial=0) * shape.unit
    return _NOISE * largest + (0 if exact else _TAIL * degree**2) * tail


def kinks_in_cells(
    cells: CellMaps, polynomials: DGField, exact: bool, largest: float
) -> np.ndarray:
    """For each owned cell, the height of the kinks at its vertices, over `largest`. Collective."""
    every, radii = polynomials.entities, cells.balls[1]
    batch = Batch(cells, every, every, cells.reference.vertices, None, cells.centre)
    slopes = np.nan_to_num(polynomials.with_gradient(batch)[1])  # a collapsed vertex has none
    width = slopes.shape[0] * slopes.shape[1]
    # (cell, vertex, component × direction) from (component, direction, cell, vertex)
    slopes = np.moveaxis(slopes.reshape(width, *cells.vertices.shape), 0, 2)
    doubts = _allowance(polynomials, cells.reference, exact, largest) / radii
    sums = la.vector(cells.mesh.geometry.index_map(), 2 + width)
    totals = sums.array.reshape(-1, 2 + width)
    own = np.concatenate([np.ones((*slopes.shape[:2], 2)), slopes], axis=2)
    own[..., 1] = doubts[:, None]
    np.add.at(totals, cells.vertices, own)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    means = totals[cells.vertices] / totals[cells.vertices, :1]
    jumps = 2 * abs(slopes - means[..., 2:]).max(axis=2)
    jumps *= jumps > doubts[:, None] + means[..., 1]
    return _HEIGHT * jumps.max(axis=1) * radii / largest


def kinks_on_facets(
    boundary: Boundary, polynomials: DGField, exact: bool, largest: float
) -> np.ndarray:
    """The same for data on the boundary, between facets that lie in one plane."""
    cells, shape = boundary.cells, boundary.cells.reference.facet
    corners = boundary.vertex_x[boundary.vertices[boundary.place]]
    # (facet, vertex, dim, axis) from (axis, vertex, node) and (facet, node, dim)
    tangents = np.einsum("avn,fnd->fvda", tabulate(shape.linear, shape.vertices)[1:], corners)
    table = shape.modes(polynomials.degree, shape.vertices, 1)[1:]
    # (facet, vertex, component, axis) from (facet, component, mode) and (axis, vertex, mode)
    along = np.einsum("fcm,avm->fvca", polynomials.modal, table)
    slopes = boundary.nearby(along @ np.linalg.pinv(tangents))
    doubts = _allowance(polynomials, shape, exact, largest) / boundary.sizes[boundary.place]
    # A bent facet is in no plane, so no jump counts beside it.
    doubt = boundary.nearby(np.where(boundary.bend[boundary.place] > 0, np.inf, doubts))
    heights, found = np.zeros(len(boundary)), np.zeros(cells.count)
    for facet, other, vertex, turn in boundary.own_meetings():
        every = np.arange(len(facet))
        own, theirs = (slopes(f)[every, boundary.corner_of(f, vertex)] for f in (facet, other))
        jumps = abs(own - theirs).max(axis=(1, 2))
        # Where the data ends, as at a change of condition, a support ends too.
        flat = (turn == 0) & own.any(axis=(1, 2)) & theirs.any(axis=(1, 2))
        jumps *= flat & (jumps > 2 * (doubt(facet) + doubt(other)))
        np.maximum.at(heights, facet, _HEIGHT * jumps * boundary.sizes[facet] / 2 / largest)
    np.maximum.at(found, cells.of_facets(boundary.local), heights[boundary.place])
    return found
