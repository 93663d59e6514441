"""Data that quadrature doesn't resolve, such as a load that jumps inside a cell.

Each degree integrates such data about equally badly, so comparing degrees doesn't show the error.
"""

import numpy as np

from ..assembly.cellmaps import norm
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.load_sizes import significant
from ..formulation.projection import ProjectedCoefficient

_LOW = 2  # the degree of the moments that count in a cell, where the weights are smooth


def by_two_rules(data: ProjectedCoefficient, order: int) -> np.ndarray:
    """The data's low moments, times each entity's measure: (rule, entity, moment)."""
    cells, entities, degree = data.cells, data.entities, data.degree_for(order)
    shape = cells.reference.facet if data.on_facets else cells.reference
    # Along a crack's face the weights are singular, so there the high moments count too.
    low = degree - 1 if shape.dim == 1 else _LOW
    both = [
        data.project(entities, d).modal @ shape.raising(low, d)[0].T for d in (degree, degree - 1)
    ]
    measures = (
        cells.balls[1][cells.of_facets(entities) if data.on_facets else entities] ** shape.dim
    )
    return np.reshape(both, (2, len(entities), data.size * shape.size(low))) * measures[:, None]


def _disagreement(data: ProjectedCoefficient, order: int) -> np.ndarray:
    """By how much two rules differ on the moments in each cell, over the data's L¹ norm."""
    cells, (first, second) = data.cells, by_two_rules(data, order)
    owners = cells.of_facets(data.entities) if data.on_facets else data.entities
    total = cells.comm.allreduce(norm(first).sum())
    return np.bincount(owners, norm(first - second), cells.count) / (total or 1)


def oscillation(bvp: BoundaryValueProblem, order: int) -> np.ndarray:
    """Each owned cell's part of the relative quadrature error in the loads and the moduli."""
    rough = {
        name: data for name, data in bvp.data.items() if data.degree is None and name != "dirichlet"
    }
    loads = [
        bvp.material,
        *(rough[name] for name in (significant(bvp) if rough else ()) if name in rough),
    ]
    parts = [_disagreement(data, order) for data in loads if data.degree is None]
    return sum(parts, np.zeros(bvp.cells.count))
