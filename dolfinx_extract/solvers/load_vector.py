"""The load functional l(v) = ∫ f · v + θ div v + ∫ g · v ds, where θ I is the thermal stress."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch, gauss
from ..assembly.spaces import Space
from ..formulation.projection import ProjectedCoefficient

LOADS = "body", "thermal", "traction"


def load_degree(data: ProjectedCoefficient, degree: int) -> int:
    """The degree of the Gauss rule for a load. Reactions use the same, so that they balance."""
    cells = data.cells
    return data.degree_for(degree) + degree + (0 if cells.affine else cells.dim * cells.order)


def density(name: str, load: DGField, batch: Batch) -> tuple[Any, Any]:
    """The weights of v and of ∇v in one load's integrand; one of them is None."""
    values = load.values(batch)
    if name != "thermal":
        return values, None
    return None, np.eye(batch.geometry.dim)[:, :, None, None] * values[0]


def each_load(loads: dict[str, ProjectedCoefficient]) -> Iterator[tuple[str, ProjectedCoefficient]]:
    """The loads among a problem's sources."""
    return ((name, loads[name]) for name in LOADS if name in loads)


def load_vector(loads: dict[str, ProjectedCoefficient], space: Space) -> np.ndarray:
    """The vector of l(v), (node, component)."""
    vector = np.zeros((space.nodes, space.components))
    for name, data in each_load(loads):
        load = data.project(data.entities, data.degree_for(space.degree))
        rule = load_degree(data, space.degree)
        for batch in gauss(data.cells, data.entities, rule, facets=data.on_facets):
            moments = batch.moments(space.degree, *density(name, load, batch))
            space.add_moments(vector.reshape(-1), batch.cells, np.swapaxes(moments, 0, 1))
    return space.summed(vector)
