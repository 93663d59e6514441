"""Green's and Betti's reciprocity, for scalar and vector fields in any dimension.

Let s solve the homogeneous equation except at one place, where it picks the quantity Q out of u,
and let the cut-off q be 1 there. Testing the problem with q s gives

    Q(u) = ∫ u · σ(s)∇q − s · σ(∇u)∇q + q s · (f − c u) + θ div(q s) dx
           + ∫ q (s · t − σ(s)n · u) ds.

On the boundary each component of either the traction t or u is data. Where u is data, q s must
vanish. Put u_h for u, and the error is a(u − u_h, ψ − ψ_h) for a smooth ψ (Miller, §2.2).
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np

from ..assembly.quadrature import Batch, gauss
from ..fields.laws import Law, along, outer
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..solvers.load_vector import each_load, load_degree
from ..solvers.stiffness import stiffness_degree
from .functional import SolutionDegree, Term

type Pair = tuple[np.ndarray, np.ndarray]  # a value and its gradient
type Rule = Callable[[np.ndarray, bool], Iterable[Batch]]  # (entities, whether facets)


class AnyCutoff(Protocol):
    """A continuous function that is a polynomial in each cell; see `geometry.cutoff.Cutoff`."""

    @property
    def degree(self) -> int: ...
    def support(self) -> np.ndarray: ...
    def varies(self, cells: np.ndarray) -> np.ndarray: ...
    def __call__(self, batch: Batch) -> Pair: ...


def kernel(source: str, law: Law, batch: Batch, field: Pair) -> np.ndarray:
    """What multiplies q times a source in the identity."""
    s, ds = field
    if source == "thermal":
        return np.trace(ds, axis1=1, axis2=2)[:, None]
    return -along(law.flux(ds), batch.normal) if source == "dirichlet" else s


def ring_term(law: Law, batch: Batch, row: np.ndarray | int, field: Pair, dq: np.ndarray) -> Term:
    """∫ u · σ(s)∇q − s · σ(∇u)∇q, on the cells where q varies."""
    s, ds = field
    return Term("solution", batch, row, along(law.flux(ds), dq), law.flux(outer(s, -dq)))


def data_terms(
    bvp: BoundaryValueProblem,
    law: Law,
    batch: Batch,
    row: np.ndarray | int,
    field: Pair,
    cutoff: Pair,
    elsewhere: Callable[[str], np.ndarray | float] = lambda source: 0.0,
) -> Iterator[Term]:
    """The terms in the loads on a batch of cells, or in the boundary data on one of facets.

    `elsewhere` gives the part of q whose term in a source the caller makes in another way.
    """
    q, dq = cutoff
    for name, source in bvp.loads.items():
        if source.on_facets == (batch.facet is not None):
            weight = kernel(name, law, batch, field) * (q - elsewhere(name))
            if name == "thermal":
                weight = weight + (field[0] * dq).sum(axis=1, keepdims=True)
            yield Term(name, batch, row, weight)
    if batch.facet is None and law.reaction:
        yield Term("solution", batch, row, -law.reaction * q * field[0])


def has_cell_terms(bvp: BoundaryValueProblem, law: Law) -> bool:
    """Whether the identity has terms on the cells where q is constant."""
    return bool(law.reaction) or any(not source.on_facets for source in bvp.loads.values())


def fixed_part(bvp: BoundaryValueProblem, batch: Batch, field: np.ndarray) -> np.ndarray:
    """The components of fields on the boundary that the supports prescribe."""
    fixed = bvp.conditions.fixed[bvp.boundary.shared(batch.facets)]
    return np.einsum("cij,kjcq->kicq", fixed, field)


def free_term(
    bvp: BoundaryValueProblem, batch: Batch, row: np.ndarray | int, weight: np.ndarray
) -> Term:
    """∫ weight · u ds, in the components of u that are not data."""
    return Term("solution", batch, row, weight - fixed_part(bvp, batch, weight))


def residual_terms(
    bvp: BoundaryValueProblem,
    degrees: SolutionDegree,
    cells: np.ndarray,
    row: int,
    field: Callable[[Batch], Pair],
    rule: Rule | None = None,
) -> Iterator[Term]:
    """a(u, ψ) − l(ψ) for fields ψ on some cells: the work of the reactions, if u is exact.

    By default the rules are the solver's, so that the terms vanish to its precision for any ψ
    of its space that vanishes on the supports.
    """
    geometry, moduli = bvp.cells, bvp.moduli()
    facets = bvp.boundary.of_cells(cells)

    def batches(degree: int, on_facets: bool) -> Iterable[Batch]:
        entities = facets if on_facets else cells
        return (
            rule(entities, on_facets)
            if rule
            else gauss(geometry, entities, degree, facets=on_facets)
        )

    for batch in batches(stiffness_degree(geometry, degrees.degree, moduli), False):
        law, (value, gradient) = moduli.at(batch), field(batch)
        yield Term("solution", batch, row, law.reaction * value, law.flux(gradient))
    for name, source in each_load(bvp.loads):
        for batch in batches(load_degree(source, degrees.order), source.on_facets):
            yield Term(name, batch, row, -kernel(name, moduli.law, batch, field(batch)))
