"""The vector of L(v)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..assembly.dg_field import DGField
from ..assembly.quadrature import gauss
from ..assembly.spaces import Space
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import SOLUTION, Field, Integral, Term
from ..formulation.load_sizes import work
from ..formulation.point_loads import POINT
from ..formulation.projection import ProjectedCoefficient


def load_degree(bvp: BoundaryValueProblem, load: ProjectedCoefficient, degree: int) -> int:
    """The degree of the Gauss rule for a load. Reactions use the same, so that they balance."""
    cells = load.cells
    geometry = (0 if cells.affine else cells.dim * cells.order) + cells.order * bvp.revolved
    turning = cells.dim * degree if load is bvp.loads.get("pressure") else 0
    return load.degree_for(degree) + degree + geometry + turning


def each_load(bvp: BoundaryValueProblem) -> Iterator[tuple[str, ProjectedCoefficient]]:
    """The data of L."""
    return ((name, load) for name, load in bvp.loads.items() if name != "dirichlet")


def load_integral(bvp: BoundaryValueProblem, name: str, values: DGField) -> Integral:
    """The part of L(v) that these values of one load give, as terms in v."""
    known = {name: Field(bvp.loads[name].shape, values.values)}
    known |= {"free": Field.uniform(np.eye(bvp.components))}  # the solver drops the rest
    return Integral(bvp, work, on_facets=values.on_facets, of=(SOLUTION,), known=known)


def load_terms(bvp: BoundaryValueProblem, order: int, rough: bool = False) -> Iterator[Term]:
    """L(v) as terms in v, for a solution of degree `order`; if `rough`, by the midpoint rule."""
    bvp.follow(order)
    for name, load in each_load(bvp):
        rough_here = rough and not load.on_facets
        degree = 0 if rough_here else load.degree_for(order)
        integral = load_integral(bvp, name, load.project(load.entities, degree))
        rule = 1 if rough_here else load_degree(bvp, load, order)
        integral.batches = partial(gauss, bvp.cells, load.entities, rule, facets=load.on_facets)
        yield from integral.terms()
    if points := bvp.point_loads:
        values = points.values()
        known = {POINT: Field(bvp.law.shape, lambda batch: values[batch.index].T[..., None])}
        integral = Integral(bvp, work, {}, points.batches, of=(SOLUTION,), known=known)
        yield from replace(integral, at_points=True).terms()


def vector_of(space: Space, terms: Iterable[Term]) -> np.ndarray:
    """The vector (node, component) of some terms in v."""
    vector = np.zeros((space.nodes, space.components))
    for term in terms:
        moments = term.batch.moments(space.degree, term.weight, term.gradient)[0]
        space.add_moments(vector.reshape(-1), term.batch.cells, np.swapaxes(moments, 0, 1))
    return space.summed(vector)


def load_vector(bvp: BoundaryValueProblem, space: Space) -> np.ndarray:
    """The vector of L(v), (node, component)."""
    return vector_of(space, load_terms(bvp, space.degree))
