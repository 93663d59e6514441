"""The hoop strain u_r/r at a point of a body of revolution, which on the axis is ∂u_r/∂r."""

from collections.abc import Iterator

import numpy as np

from ...assembly.bases import BallBasis
from ...assembly.quadrature import unit_gauss
from ...formulation.integrals import SOLUTION, Term
from ...geometry.axis import on_axis
from .located import LocatedPoints

_NEAR = 0.1  # of a ball: from further off, the way to the axis may leave the body, as at a cavity


def of_polynomials(basis: BallBasis, radius: float, ball: float) -> np.ndarray:
    """It, if u_r is each polynomial about a point at some `radius`.

    Near the axis it is the mean of ∂u_r/∂r from there on, so that no error is divided by r.
    `ball` is the fit's radius if the axis bounds it, and else 0.
    """
    if radius >= _NEAR * ball:
        return basis.at(()) / radius
    t, weights = unit_gauss(basis.degree // 2 + 1)
    return np.asarray(basis.derivative[0] @ basis(np.outer([-radius, 0], t)) @ weights)


def direct_hoop_terms(located: LocatedPoints, points: np.ndarray) -> Iterator[Term]:
    """What it adds to the stress, and the hoop stress, read from the solution at some points."""
    cells, hits = located.bvp.cells, located.hits[np.isin(located.hits.owner, points)]
    batch = hits.samples(cells)
    if not len(owner := hits.owner[batch.index]):
        return
    # (entry, derivative, cell, 1)
    mixes = np.stack([located.hoop_mix(i) for i in owner], axis=2)[..., None]
    radius = located.points[owner, :1]
    axis = on_axis(cells, radius) & bool(len(located.bvp.conditions.axis))
    weight, gradient = np.zeros((4, 2, len(owner), 1)), np.zeros((4, 2, 2, len(owner), 1))
    weight[:, 0] = mixes[:, 4] / np.where(axis, np.inf, radius)
    gradient[-1] = mixes[-1, :4].reshape(2, 2, -1, 1)
    gradient[:, 0, 0] += mixes[:, 4] * axis
    yield Term(SOLUTION, batch, located.entries[owner, 0], weight[:-1], gradient[:-1])
    yield Term(SOLUTION, batch, located.entries[owner, -1], weight[-1:], gradient[-1:])
