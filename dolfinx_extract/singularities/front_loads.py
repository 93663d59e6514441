"""The loads on a crack's front itself, which tell how quickly K may vary along it."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from ..assembly.cellmaps import norm
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.load_sizes import eigenstress_loads
from ..formulation.projection import ProjectedCoefficient
from ..formulation.smoothness import ORDER
from ..geometry.front_edges import Front
from ..solvers.load_vector import each_load

_TILT = 0.03  # of a load: a smaller part in another direction may be a pressure on tilted facets
_STEP = 1e-4  # along an edge, for a slope


def _sampled(
    load: ProjectedCoefficient, entities: np.ndarray, ids: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A load along the edges between consecutive vertices, in those entities that have one.

    Returns:
        The entities, their edges, and the values (entity, point, component) at the shares t.
    """
    cells = load.cells
    shape = cells.reference.facet if load.on_facets else cells.reference
    own = cells.vertex_ids(cells.owners(entities, load.on_facets))
    if load.on_facets:
        sides = cells.reference.facet_vertices[entities % len(cells.reference.normals)]
        own = np.take_along_axis(own, sides, axis=1)
    near = np.isin(own, ids).sum(axis=1) > 1
    at = own[near, None] == ids[:, None]  # (entity, vertex of the front, own vertex)
    which, edge = np.nonzero(at[:, :-1].any(axis=2) & at[:, 1:].any(axis=2))
    found = load.project(entities[near], load.degree_for(ORDER[shape.dim]))
    start, end = (shape.vertices[at[which, edge + i].argmax(axis=1), None] for i in (0, 1))
    modes = shape.modes(found.degree, start + t[:, None] * (end - start))[0]
    return entities[near][which], edge, modes @ np.swapaxes(found.modal[which], 1, 2)


def _loads(bvp: BoundaryValueProblem) -> Iterator[tuple[ProjectedCoefficient, np.ndarray, int]]:
    """Each load, the matrix that makes a vector or a stress of it, and the rank of that."""
    stresses = eigenstress_loads(bvp)
    for name, load in each_load(bvp):
        if name in stresses:
            yield load, stresses[name].reshape(load.size, -1), 2
        elif load.size == 3:
            yield load, np.eye(3), 1


def unevenness(bvp: BoundaryValueProblem, front: Front) -> list[tuple[float, np.ndarray]]:
    """The jump and the kink that mirroring the loads makes, at each plane of symmetry. Collective.

    A traction or an eigenstress jumps by its odd part, and is kinked by the slope of its even
    part. The odd part of a body force acts as such a slope.

    Returns:
        For each such end, its arc length and those two. They are 0 for symmetric loads.
    """
    curve, ids, ends = front.curve, bvp.boundary.ids[front.vertices], []
    for end, edge in zip(front.ends, ([0, 1], [-1, -2]), strict=False):
        if end != "mirror":
            continue
        (place, next_), found = curve.s[edge], [np.zeros(2)]
        mirror = np.eye(3) - 2 * np.outer(*[curve(place)[0][2]] * 2)
        for load, matrix, rank in _loads(bvp):
            image = reduce(np.kron, [mirror] * rank)
            samples = _sampled(load, load.entities, ids[edge], np.array([0, _STEP]))[2] @ matrix
            values, slopes = samples[:, 0], np.diff(samples, axis=1)[:, 0] / _STEP
            odd = (norm(values - values @ image) / 2 - _TILT * norm(values)).max(initial=0)
            slope = norm(slopes + slopes @ image).max(initial=0) / (2 * abs(next_ - place))
            found.append(np.array([odd, slope] if load.on_facets or rank == 2 else [0, odd]))
        ends.append((place, np.max(bvp.comm.allgather(found), axis=0).sum(axis=0)))
    return ends


def opening_load(bvp: BoundaryValueProblem, front: Front, s: np.ndarray) -> np.ndarray:
    """The pressure on the faces that stands for the loads that are not uniform. Collective.

    `s` holds the same number of places on each edge in turn, at the same shares of it.
    """
    curve, boundary = front.curve, bvp.boundary
    s = s.reshape(len(curve.s) - 1, -1)
    up, total = curve(s)[0][..., 1, :], np.zeros(s.shape)
    t, ids = (s[0] - curve.s[0]) / (curve.s[1] - curve.s[0]), boundary.ids[front.vertices]
    faces = boundary.mine(front.facets[:, : 1 if front.ligament else 2].ravel())
    for load, matrix, rank in _loads(bvp):
        if all(own.uniform for own in load.leaves()) or not (load.on_facets or rank == 2):
            continue
        own, edge, values = _sampled(load, faces if load.on_facets else load.entities, ids, t)
        values = (values @ matrix).reshape(-1, len(t), *[3] * rank)
        pull = np.einsum("epi...,epi->ep...", values, up[edge])
        if rank == 2:
            pull = -np.einsum("epi,epi->ep", pull, up[edge])
        else:
            outward = boundary.normals[boundary.shared(own), -1]
            pull *= -np.sign(np.einsum("epi,ei->ep", up[edge], outward))
        sums = np.zeros((len(s), 1 + len(t)))
        np.add.at(sums, edge, np.insert(pull, 0, 1, axis=1))
        sums = bvp.comm.allreduce(sums)
        total += sums[:, 1:] / np.maximum(sums[:, :1], 1)
    return total.ravel()
