"""The solution of the bordered system that `enrichment` describes."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..assembly.reference import contract
from ..assembly.spaces import Space, make_space
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..solvers.solution import Discrete, Solution
from ..solvers.system import System
from .basis import Enrichment

_BEYOND = 3  # degrees of the projection beyond the solution's, so that its error is far smaller
_DIGITS = 5, 9  # to ask of `singular`: beyond the solution's degree, and at most
_SAFETY, _ROUND_OFF = 10, 1e-12  # an energy counts if it is this far above its error, and this


class _Projected(Solution):
    """An enriched solution and its gradient, each as its L² projection in every cell.

    An extractor's weights are smooth in each cell where they are not small, so the error of this
    is the product of two small errors.
    """

    separate = True

    def __init__(self, added: Enrichment, space: Space, u: np.ndarray, amounts: np.ndarray) -> None:
        self.added, self.space, self.u, self.mixed = added, space, u, added.mixed(amounts)
        self.shape = added.bvp.law.shape
        self.order, self.degree = space.degree, space.degree + _BEYOND
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def _modal(self, cells: np.ndarray) -> np.ndarray:
        """Coefficients (cell, component, value or reference derivative, mode)."""
        if self._last and np.array_equal(self._last[0], cells):
            return self._last[1]
        shape, added = self.added.bvp.cells.reference, self.added
        raising = shape.raising(self.order, self.degree)
        # (cell, component, derivative, high) from (cell, component, mode), (derivative, mode, high)
        modal = np.tensordot(self.space.modal(self.u, cells), raising, (2, 1))
        inside = np.flatnonzero(np.isin(cells, added.cells()))
        for batch, origin in added.batches(
            cells[inside], self.degree + 1, min(self.order + _DIGITS[0], _DIGITS[1])
        ):
            value, gradient = added.total(batch, origin, self.mixed)
            slopes = (gradient[:, :, None] * batch.jacobian).sum(axis=1)
            both = np.concatenate([value[:, None], slopes], axis=1) * batch.weights
            moments = contract(both, shape.modes(self.degree, batch.points)[0])
            np.add.at(modal, inside[batch.index], np.moveaxis(moments, 2, 0))
        self._last = cells, modal
        return modal

    def values(self, cells: np.ndarray) -> DGField:
        return DGField(cells, self.degree, self._modal(cells)[:, :, 0])

    def slopes(self, cells: np.ndarray) -> DGField:
        modal = self._modal(cells)[:, :, 1:]
        flat = modal.reshape(len(cells), 2 * modal.shape[1], modal.shape[3])
        return DGField(cells, self.degree, flat)

    def ufl(self, cells: np.ndarray) -> tuple[Expr, Expr]:
        geometry, shape = self.added.bvp.cells, tuple(self.space.V.value_shape)
        slopes = self.slopes(cells).function(geometry, "slopes", (*shape, 2))
        gradient = ufl.dot(slopes, ufl.JacobianInverse(geometry.mesh))
        return self.values(cells).function(geometry, "u", shape), gradient

    def on_facets(self, facets: np.ndarray, degree: int) -> DGField:
        geometry, added = self.added.bvp.cells, self.added
        shape, cells = geometry.reference.facet, np.unique(geometry.of_facets(facets))
        regular = DGField(cells, self.order, self.space.modal(self.u, cells))
        modal = np.zeros((len(facets), 2 * self.space.components, shape.size(degree)))
        for batch, origin in added.batches(facets, self.degree + degree, _DIGITS[1], facets=True):
            gradient = regular.with_gradient(batch)[1] + added.total(batch, origin, self.mixed)[1]
            weighted = (gradient * batch.weights).reshape(-1, *batch.dx.shape)
            moments = contract(weighted, shape.modes(degree, batch.own_points)[0])
            np.add.at(modal, batch.index, np.swapaxes(moments, 0, 1))
        return DGField(facets, degree, modal, on_facets=True)

    def add_terms(self, function: fem.Function) -> None:
        """Add the corners' terms at the nodes of a Lagrange function."""
        space, cells = Space(function.function_space), self.added.cells()
        geometry = self.added.bvp.cells
        batch = Batch(geometry, cells, cells, space.element.points, None, np.zeros(2))
        with np.errstate(all="ignore"):  # at a tip, where the terms are 0, they come out as NaN
            values = self.added.total(batch, np.zeros((2, len(cells), 1)), self.mixed)[0]
        sums = np.zeros((space.nodes, 1 + space.components))
        sums[space.dofs[cells]] = np.insert(np.nan_to_num(np.moveaxis(values, 0, -1)), 0, 1, axis=2)
        sums = space.summed(sums)
        function.x.array[:] += (sums[:, 1:] / np.maximum(sums[:, :1], 1)).ravel()


class EnrichedSolution:
    """A finite element function plus the singular corners' terms. Every extractor accepts it.

    Attributes:
        corners: The positions (n, 2) of the corners that were enriched.
    """

    def __init__(self, added: Enrichment, system: System, load: np.ndarray, u: np.ndarray) -> None:
        """Solve the bordered system, given the solution `u` of the plain one."""
        self._cells, mixes = system.cells, system.constraints.mixes
        self.corners = np.array([corner.tip.x for corner in added.corners]).reshape(-1, 2)
        self._plain = self._regular = system.function(u)
        self._projected: _Projected | None = None
        stored = done = 0.0  # what the terms add to a(u, u)/2 and to L(u)
        if added.size:
            border, block = added.borders(system.space)
            inertia = mixes @ added.inertia if len(mixes) else np.zeros((0, added.size))
            work = added.work() - system.acceleration(load) @ inertia
            responses = np.array([system.response(column) for column in border])
            schur = block - system.dot(border, responses)
            amounts = _solve_schur(schur, work - system.dot(border, u), np.diag(block))
            u = u + system.centred(-np.tensordot(amounts, responses, 1), inertia @ amounts)
            stored, done = amounts @ (system.dot(border, u) + block @ amounts / 2), amounts @ work
            self._regular = system.function(u)
            self._projected = _Projected(added, system.space, u, amounts)
        self._energy = float(system.dot(u, system.times(u)) / 2 + stored)
        self._potential = self._energy - float(system.dot(system.balanced(load), u) + done)

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the finite element part."""
        return self._regular.function_space

    def to_function(self, degree: int | None = None) -> fem.Function:
        """Its Lagrange interpolant, to write out and view; by default of its own degree."""
        own = Space(self.function_space)
        space = make_space(self._cells, own.components, degree or own.degree, "Lagrange")
        function = fem.Function(space.V, name="u")
        function.interpolate(self._regular)
        if self._projected:
            self._projected.add_terms(function)
        return function


type Uh = fem.Function | EnrichedSolution


def unenriched(bvp: BoundaryValueProblem, uh: Uh) -> Discrete:
    """A user's solution as it was before any enrichment, checked."""
    return Discrete(
        uh._plain if isinstance(uh, EnrichedSolution) else uh, bvp.cells, bvp.components
    )


def read(bvp: BoundaryValueProblem, uh: Uh) -> Solution:
    """A user's solution, checked."""
    enriched = isinstance(uh, EnrichedSolution)
    regular = Discrete(uh._regular if enriched else uh, bvp.cells, bvp.components)
    bvp.follow(regular.order)
    return (enriched and uh._projected) or regular


def _solve_schur(schur: np.ndarray, residual: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Solve, leaving out what the elements already hold to within the error of the integrals.

    D is integrated by parts on one side only, so its asymmetry shows that error.
    """
    scale = 1 / np.sqrt(energies)
    schur = schur * scale * scale[:, None]
    values, vectors = np.linalg.eigh((schur + schur.T) / 2)
    useful = values > _SAFETY * abs(schur - schur.T).max() + _ROUND_OFF
    values, vectors = values[useful], vectors[:, useful]
    return scale * (vectors @ ((residual * scale) @ vectors / values))
