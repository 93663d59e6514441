"""Where a problem's data changes along the mesh, which gives its regions a shape. Collective."""

import numpy as np

from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import MATERIAL
from ..formulation.load_sizes import load_interfaces, significant
from ..geometry.locate import distance_to
from ..problems.computed_field import with_computed


def jumping_facets(whole: BoundaryValueProblem, functions: bool) -> np.ndarray:
    """(facet, vertex) the inner facets across which a material or a load jumps.

    In the plane all regions' borders are smoothed, so only those of `functions` are missing. The
    steps of a Function that stands for a smooth field have no shape of their own.
    """
    found = [np.empty((0, whole.cells.reference.facet_vertices.shape[1]), int)]
    for bvp in with_computed(whole) if whole.cells.dim == 3 or functions else ():
        each = bvp.smoothness() | {MATERIAL: bvp.moduli().smoothness}
        real = [name for name, own in each.items() if not (own.stepped and functions)]
        in_cells = [name for name in real if name in bvp.loads and not bvp.loads[name].on_facets]
        interfaces = [bvp.moduli().interfaces] if MATERIAL in real else []
        for own in interfaces + load_interfaces(bvp, in_cells):
            if own.facets and own.are_few:
                found.append(own.facets.ids[own.facets.vertices[::2]])
    return np.unique(np.sort(np.vstack(found), axis=1), axis=0)


def held_cells(whole: BoundaryValueProblem) -> list[np.ndarray]:
    """(cell, vertex) the cells of each Dirichlet condition that holds a region."""
    parts = (part for bvp in with_computed(whole) for part in bvp.conditions.dirichlet)
    return [part.entities[whole.cells.dim] for part in parts if whole.cells.dim in part.entities]


def boundary_breaks(whole: BoundaryValueProblem) -> np.ndarray:
    """The vertices at which the boundary's data jumps."""
    x, jumps = whole.boundary.vertex_x, [whole.cells.x[:0]]
    for bvp in with_computed(whole):
        jumps += [own.jumps for own in significant(bvp).values() if own.data.on_facets]
    return np.asarray(whole.boundary.ids[distance_to(np.vstack(jumps), x) == 0])
