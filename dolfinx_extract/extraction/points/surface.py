"""The vertices of a part of the boundary, as the points of an extractor."""

from typing import NamedTuple

import numpy as np

from ...assembly.cellmaps import norm
from ...errors import ExtractionError, warn
from ...formulation.boundary_value_problem import BoundaryValueProblem
from ...formulation.load_sizes import eigenstress_jumps
from ...geometry import marks, tags
from ...geometry.locate import distance_to, show
from ...singularities.regularity import singular_vertices


class Surface(NamedTuple):
    """Some vertices of the boundary, in the order of x, then y and z.

    Attributes:
        x: Their positions.
        inward: For each, a direction into one of its cells, which tells a crack's faces apart.
        facets: (facet, vertex) the facets that have all their vertices among them.
    """

    x: np.ndarray
    inward: np.ndarray
    facets: np.ndarray


def surface(bvp: BoundaryValueProblem, on: tags.Where, order: int) -> Surface:
    """The vertices of some facets at which the derivatives of an order have one finite value."""
    boundary, cells = bvp.boundary, bvp.cells
    facets = marks.loaded(bvp.mesh_data, boundary, on).facets
    vertices, first, corners = np.unique(boundary.vertices[facets], True, True)
    centres = boundary.share(cells.balls[0][cells.of_facets(boundary.local)])
    x = boundary.vertex_x[vertices]
    inward = centres[facets[first // corners.shape[1]]] - x
    doubtful = [bvp.point_loads.x if bvp.point_loads else x[:0]]
    if order:
        doubtful += [singular_vertices(bvp, boundary.corner_angle)]
        doubtful += [bvp.moduli().smoothness.jumps, bvp.conditions.points, eigenstress_jumps(bvp)]
    kept = distance_to(np.vstack(doubtful), x) > 0
    if not kept.any():
        raise ExtractionError(
            f"Every vertex of {tags.describe(on)} lies at a singularity or on an interface. Refine "
            "the mesh, or give points with `at`."
        )
    if not kept.all():
        first_left = show(np.unique(x[~kept], axis=0)[0])
        warn(
            f"{(~kept).sum()} of the {len(x)} vertices of {tags.describe(on)} are left out, one at "
            f"{first_left}. They lie at a corner, an interface or a change of condition or load, "
            "where the value may be infinite or has two sides. So the largest value of the others "
            "need not be that of the surface."
        )
    chosen = np.flatnonzero(kept)[np.lexsort((*inward[kept].T, *x[kept].T[::-1]))]
    number = np.full(len(x), -1)
    number[chosen] = np.arange(len(chosen))
    whole = number[corners][kept[corners].all(axis=1)]
    return Surface(x[chosen], (inward / norm(inward)[:, None])[chosen], whole)
