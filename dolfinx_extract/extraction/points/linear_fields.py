"""Make the rows of the fundamental solution exact for linear fields.

Quadrature leaves an error in proportion to u, and a temperature in kelvin, a rigid motion or a free
expansion can be far larger than what is wanted of u. So what the rows miss of each linear field
that solves the problem with no loads is added, times that field's part in u at the point.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from ...formulation.integrals import SOLUTION, Part, Term, observed
from .located import LocatedPoints
from .patches import GreenPatch, MirrorPlane

# A functional of linear fields is an array (..., component, value or derivative at the point).


def _exact(located: LocatedPoints, point: int) -> np.ndarray:
    """What a point's rows should be."""
    m, dim = located.bvp.components, located.bvp.cells.dim
    rows = np.zeros((located.width, m, 1 + dim))
    if located.order < 2:
        own = rows[..., 1:] if located.order else rows[..., :1]
        own[:] = located.mix(point).reshape(own.shape)
    return rows


def _of_symmetric_part(rows: np.ndarray, wall: MirrorPlane) -> np.ndarray:
    """The functional of the mean of a field and its image, which meets the wall's condition."""
    n = wall.normal
    mirror, moved = np.eye(len(n)) - 2 * np.outer(n, n), np.eye(1 + len(n))
    moved[0, 1:], moved[1:, 1:] = 2 * wall.depth * n, mirror
    turned = mirror @ rows if rows.shape[1] > 1 else rows
    return np.asarray(rows + wall.sign * turned @ moved) / 2


def _of_rigid_part(rows: np.ndarray) -> np.ndarray:
    """The functional of a field less its strain."""
    slopes = rows[..., 1:]
    spin = (slopes - np.swapaxes(slopes, 1, 2)) / 2 if rows.shape[1] > 1 else 0 * slopes
    return np.concatenate([rows[..., :1], spin], axis=2)


def _summed(weights: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """(..., field) from (..., cell, point) and (field, cell, point)."""
    weights = np.broadcast_to(weights, (*weights.shape[:-2], *fields.shape[1:]))
    flat = weights.reshape(-1, fields[0].size) @ fields.reshape(len(fields), -1).T
    return flat.reshape(*weights.shape[:-2], -1)


def _observe(located: LocatedPoints, found: np.ndarray, foreign: np.ndarray, term: Term) -> None:
    """Add a term to each point's functional, and count its cells in another material."""
    if term.name != SOLUTION:
        return
    batch, moduli = term.batch, located.bvp.last_moduli
    owner = np.asarray(term.row) // located.width
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    # The batch's own origin may be another than the point, but is one for each run of its cells.
    first = batch.points[starts, :1] if batch.points.ndim > 2 else batch.points[:1]
    places = located.bvp.cells.map(batch.cells[starts], first, located.points[owner[starts]])[0]
    for k, (start, stop) in enumerate(pairwise([*starts.tolist(), len(owner)])):
        own, dx, x = found[owner[start]], batch.dx[start:stop], batch.x[:, start:stop]
        if term.weight is not None:
            sums = _summed(term.weight[..., start:stop, :], np.array([dx, *(x * dx)]))
            sums[..., 1:] += sums[..., :1] * (places[:, k, 0] - x[:, 0, 0])
            own += sums
        if term.gradient is not None:
            own[..., 1:] += _summed(term.gradient[..., start:stop, :], dx[None])[..., 0]
    if not moduli.uniform:
        np.add.at(foreign, owner, ~moduli.equals(batch.cells, located.moduli[owner]))


def exact_if_linear(
    located: LocatedPoints, plans: dict[int, GreenPatch], parts: Iterator[Part]
) -> Iterator[Part]:
    """The parts, and the terms at their points that complete them."""
    if not plans:
        return
    bvp, count = located.bvp, len(located.points)
    found, foreign = np.zeros((count, *_exact(located, 0).shape)), np.zeros(count)
    yield from observed(parts, partial(_observe, located, found, foreign))
    for own in found, foreign:
        bvp.comm.Allreduce(MPI.IN_PLACE, own, MPI.SUM)
    hits = located.hits[np.isin(located.hits.owner, list(plans))]
    batch, missing = hits.samples(bvp.cells), np.zeros(found.shape)
    owner = hits.owner[batch.index]
    reacts = bvp.law.with_moduli(bvp.last_moduli.largest).reaction
    for i in np.unique(owner).tolist():
        rows = _exact(located, i) - found[i]
        for wall in plans[i].walls:
            rows = _of_symmetric_part(rows, wall)
        # Through several materials only a rigid motion is a solution; with a reaction term, none.
        missing[i] = _of_rigid_part(rows) * (not reacts) if foreign[i] else rows
    weights = np.moveaxis(missing[owner], 0, -1)[..., None]
    yield Term(SOLUTION, batch, owner * located.width, weights[:, :, 0], weights[:, :, 1:])
