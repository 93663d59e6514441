"""Whether a load closes a crack, from the displacement of its faces."""

import numpy as np

from ...assembly.cellmaps import norm
from ...assembly.quadrature import gauss
from ...geometry.corner_shape import cross
from ...geometry.cutoff import Cutoff
from ...singularities.tip import Tip
from ...solvers.solution import Solution, variation

_NEAR = 0.25  # of the support: the faces count this far, past an interface crack's contact zone
_SLIDING, _NOISE = 0.2, 1e-6  # of the faces' whole shift, and of u: less overlap may be the mesh's


def faces_overlap(tip: Tip, cutoff: Cutoff, solution: Solution) -> bool:
    """Whether the faces behind a tip have turned through each other. Collective."""
    bvp, cells, edges = tip.bvp, tip.cells, tip.corner.edges
    faces = [i for i in (0, 1) if tip.wedge.edges[i] == "free"]
    if len(faces) == 1 and "symmetric" not in tip.wedge.families:
        return False
    sums, place = np.zeros((3, 4)), tip.place()  # for each face, and the tip: ∫ of u, r and 1
    batches = [(2, place)] * bool(len(place.cells))
    for i in faces:
        near = edges[i].facets[: np.searchsorted(edges[i].radii, _NEAR * cutoff.radius) + 1]
        batches += [(i, own) for own in gauss(cells, bvp.boundary.mine(near), 2, tip.x, True)]
    for i, batch in batches:
        u = solution.values(np.unique(batch.cells)).values(batch)
        parts = *u, np.hypot(*batch.x), 1
        sums[i] += [(own * batch.dx).sum() for own in parts]
    sums = bvp.comm.allreduce(sums)
    back, turns = edges[faces[0]].direction, np.zeros((2, 2))
    for i in faces:
        turns[i] = (sums[i, :2] - sums[2, :2] * sums[i, 3]) / sums[i, 2]
    if len(faces) == 1:
        turns[1 - faces[0]] = 2 * back * (back @ turns[faces[0]]) - turns[faces[0]]
    first, last = back + turns if bvp.state else (back, back + turns[1] - turns[0])
    gap = 2 * np.pi - tip.corner.opening * (3 - len(faces))
    overlap = cross(first, last) - gap
    noise = _NOISE * variation(solution, cells, cutoff.cells) / cutoff.radius
    return bool(
        overlap > _SLIDING * norm(last - first) + noise and (first @ last > 0 or not bvp.state)
    )
