"""How far the loads are from their own mirror image, where a front meets a plane of symmetry."""

from functools import reduce

import numpy as np

from ..assembly.cellmaps import norm
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.load_sizes import eigenstress_loads
from ..formulation.projection import ProjectedCoefficient
from ..solvers.load_vector import each_load

_TILT = 0.03  # of a load: a smaller odd part may be a pressure on curved facets that tilt
_ORDER = {True: 4, False: 2}  # on facets and in cells: as for `Smoothness`, whose kernels serve
_STEP = 1e-4  # along an edge, for a slope


def _along(load: ProjectedCoefficient, edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (entity, component) at an edge's first vertex, and their slopes toward its second."""
    cells, entities = load.cells, load.entities
    shape = cells.reference.facet if load.on_facets else cells.reference
    ids = cells.vertex_ids(cells.owners(entities, load.on_facets))
    if load.on_facets:
        sides = cells.reference.facet_vertices[entities % len(cells.reference.normals)]
        ids = np.take_along_axis(ids, sides, axis=1)
    has = (at := ids[:, None] == edge[:, None]).any(axis=2).all(axis=1)
    found = load.project(entities[has], load.degree_for(_ORDER[load.on_facets]))
    start, end = np.swapaxes(shape.vertices[at[has].argmax(axis=2)], 0, 1)
    modes = shape.modes(found.degree, np.array([start, start + _STEP * (end - start)]))[0]
    first, next_ = np.einsum("ecm,pem->pec", found.modal, modes)
    return first, (next_ - first) / _STEP


def unevenness(
    bvp: BoundaryValueProblem, edge: np.ndarray, normal: np.ndarray, length: float
) -> np.ndarray:
    """The jump of a stress, and its kink, that mirroring the loads makes. Collective.

    A traction or an eigenstress jumps by its odd part, and is kinked by the slope of its even
    part. The odd part of a body force acts as such a slope. Both are 0 for symmetric loads.

    Args:
        bvp: The problem.
        edge: The numbers of the front's vertex on the plane, and of the next.
        normal: That of the plane.
        length: That of the edge.
    """
    found, mirror = [np.zeros(2)], np.eye(3) - 2 * np.outer(normal, normal)
    for name, load in each_load(bvp):
        image = reduce(np.kron, [np.eye(1)] + [mirror] * len(load.shape))
        values, slopes = _along(load, edge)
        odd = (norm(values - values @ image) / 2 - _TILT * norm(values)).max(initial=0)
        slope = norm(slopes + slopes @ image).max(initial=0) / (2 * length)
        is_stress = load.on_facets or name in eigenstress_loads(bvp)
        found.append(np.array([odd, slope] if is_stress else [0, odd]))
    return np.asarray(np.max(bvp.comm.allgather(found), axis=0).sum(axis=0))
