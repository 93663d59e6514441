"""The solution of the bordered system that `enrichment` describes."""

from collections.abc import Iterator
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..assembly.reference import contract
from ..assembly.spaces import Space, make_space
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..singularities.tip import TipFields
from ..solvers.solution import Discrete, Solution, jets
from ..solvers.system import System
from .basis import Enrichment

_BEYOND = 3  # degrees of the projection beyond the solution's, so that its error is far smaller
_DIGITS = 5, 9  # to ask of `singular`: beyond the solution's degree, and at most
_SAFETY, _ROUND_OFF = 10, 1e-12  # an energy counts if it is this far above its error, and this


def _batches(
    added: Enrichment, cells: np.ndarray, order: int
) -> Iterator[tuple[Batch, np.ndarray]]:
    # Along a cone's rays, the polynomials of a quadrilateral have twice their degree.
    degree = (order + _BEYOND) * (1 if added.bvp.cells.reference.simplex else 2)
    return added.batches(cells, degree + 1, min(order + _DIGITS[0], _DIGITS[1]))


def _moments(batch: Batch, degree: int, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The `jets` (..., cell, component, derivative, mode) of functions on a batch."""
    slopes = (gradient[..., None, :, :] * batch.jacobian).sum(axis=-4)
    both = np.concatenate([value[..., None, :, :], slopes], axis=-3) * batch.weights
    return np.moveaxis(
        contract(both, batch.geometry.reference.modes(degree, batch.points)[0]), -2, -4
    )


class ProjectedBasis:
    """The `jets` of every added function, which serve many solutions at the cost of one."""

    def __init__(self, added: Enrichment) -> None:
        self.added, self.degree, cells = added, added.order + _BEYOND, added.bvp.cells
        shape = added.bvp.components, 1 + cells.dim, cells.reference.size(self.degree)
        # For each corner, (cell, function, component, derivative, mode).
        self._tables = [
            np.zeros((len(c.cutoff.cells), len(c.modes), *shape)) for c in added.corners
        ]
        tables = dict(zip(map(id, added.corners), self._tables, strict=True))
        for batch, origin in _batches(added, added.cells(), added.order) if added.size else ():
            for part in added.parts(batch, origin):
                moments = np.swapaxes(_moments(part.batch, self.degree, *part.function), 0, 1)
                places = np.searchsorted(part.corner.cutoff.cells, part.batch.cells)
                for place, own in zip(places, moments, strict=True):
                    tables[id(part.corner)][place] += own

    def _raising(self, degree: int) -> np.ndarray:
        return self.added.bvp.cells.reference.raising(degree, self.degree)[0]

    def jets(self, space: Space, u: np.ndarray, amounts: np.ndarray, degree: int) -> np.ndarray:
        """Those of u + Σ amounts η s in all the cells."""
        cells = self.added.bvp.cells
        total = jets(cells.reference, space, u, np.arange(cells.count), degree)
        for corner, table in zip(self.added.corners, self._tables, strict=True):
            own = amounts[corner.place] @ table.reshape(*table.shape[:2], prod(table.shape[2:]))
            own = own.reshape(-1, table.shape[-1]) @ self._raising(degree).T
            total[corner.cutoff.cells] += own.reshape(len(table), *total.shape[1:])
        return total

    def work(self, moments: np.ndarray, degree: int) -> np.ndarray:
        """What a functional with these moments of the `jets` gives for each added function."""
        work = np.zeros(self.added.size)
        for corner, table in zip(self.added.corners, self._tables, strict=True):
            own = np.tensordot(moments[corner.cutoff.cells], self._raising(degree), 1)
            # (function) from (cell, function, component, derivative, mode) and (cell, component, …)
            work[corner.place] = np.einsum("cfijm,cijm->f", table, own)
        return np.asarray(self.added.bvp.comm.allreduce(work))


class _Projected(Solution):
    """An enriched solution and its gradient, each as its L² projection in every cell.

    An extractor's weights are smooth in each cell where they are not small, so the error of this
    is the product of two small errors.
    """

    separate = True
    known: np.ndarray | None = None  # its `jets` in all cells, if a `ProjectedBasis` gave them

    def __init__(self, added: Enrichment, space: Space, u: np.ndarray, amounts: np.ndarray) -> None:
        self.added, self.space, self.u = added, space, u
        self.shape, self.amounts = added.bvp.law.shape, amounts
        self.order, self.degree = space.degree, space.degree + _BEYOND
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def mixed(self) -> list[TipFields]:
        """The corners' terms."""
        return self.added.mixed(self.amounts)

    def _modal(self, cells: np.ndarray) -> np.ndarray:
        """Coefficients (cell, component, value or reference derivative, mode)."""
        if self._last and np.array_equal(self._last[0], cells):
            return self._last[1]
        if self.known is not None:
            return self.known[cells]
        modal, added = (
            jets(self.added.bvp.cells.reference, self.space, self.u, cells, self.degree),
            self.added,
        )
        inside = np.flatnonzero(np.isin(cells, added.cells()))
        for batch, origin in _batches(added, cells[inside], self.order):
            moments = _moments(batch, self.degree, *added.total(batch, origin, self.mixed))
            np.add.at(modal, inside[batch.index], moments)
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


class BorderedSystem:
    """The equations with the added functions, for any number of loads."""

    def __init__(self, added: Enrichment, system: System) -> None:
        self.added, self.system, mixes = added, system, system.constraints.mixes
        if added.size:
            self.border, self.block = added.borders(system.space)
            self.inertia = mixes @ added.inertia if len(mixes) else np.zeros((0, added.size))
            self._responses = system.responses(self.border)
            self._schur = self.block - system.dot(self.border, self._responses)

    def balanced(self, load: np.ndarray, work: np.ndarray) -> np.ndarray:
        """L(η s), less what `System.balanced` takes off the load."""
        return work - self.system.acceleration(load) @ self.inertia

    def solve(self, u: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The regular part and the amounts, from the plain solution and the `balanced` work."""
        system = self.system
        amounts = _solve_schur(self._schur, work - system.dot(self.border, u), np.diag(self.block))
        rest = system.centred(-np.tensordot(amounts, self._responses, 1), self.inertia @ amounts)
        return u + rest, amounts


class EnrichedSolution:
    """A finite element function plus the singular corners' terms. Every extractor accepts it.

    Attributes:
        corners: The positions (n, 2) of the corners that were enriched.
    """

    def __init__(
        self,
        bordered: BorderedSystem,
        load: np.ndarray,
        u: np.ndarray,
        basis: ProjectedBasis | None = None,
    ) -> None:
        """Solve the bordered system, given the solution `u` of the plain one."""
        added, system = bordered.added, bordered.system
        self._cells, self.corners = system.cells, added.places
        self._plain = self._regular = system.function(u)
        self._projected: _Projected | None = None
        stored = done = 0.0  # what the terms add to a(u, u)/2 and to L(u)
        if added.size:
            work = bordered.balanced(load, added.work())
            u, amounts = bordered.solve(u, work)
            stored = amounts @ (system.dot(bordered.border, u) + bordered.block @ amounts / 2)
            done = amounts @ work
            self._regular = system.function(u)
            self._projected = _Projected(added, system.space, u, amounts)
            if basis:
                self._projected.known = basis.jets(system.space, u, amounts, self._projected.degree)
        self._energy = system.energy(u) + float(stored)
        self._potential = self._energy - float(system.dot(system.balanced(load), u) + done)

    @classmethod
    def of_parts(
        cls,
        added: Enrichment,
        plain: fem.Function,
        regular: fem.Function,
        amounts: np.ndarray,
        energy: float,
    ) -> Self:
        """One that was solved before."""
        own = object.__new__(cls)
        own._cells, own.corners, own._energy = added.bvp.cells, added.places, energy
        own._plain, own._regular, space = plain, regular, Space(regular.function_space)
        own._projected = _Projected(added, space, regular.x.array, amounts) if added.size else None
        return own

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
