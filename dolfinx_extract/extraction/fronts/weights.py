"""The weights w of a front's moments, in the cells round it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from ...assembly.dg_field import DGField
from ...assembly.kernels import Jet
from ...assembly.quadrature import Batch
from ...assembly.reference import tabulate
from .basis import FrontBasis

_CHUNK = 1500  # points in a batch; each has a few hundred numbers
_NONE = 1e-9  # a function that is smaller at a node is 0 there, but for round-off in the node's s


class Rule(NamedTuple):
    """Points and weights, with their `Batch.rule`. With no weights they are samples."""

    points: np.ndarray
    weights: np.ndarray | None
    name: tuple[str, int] | None = None


class FrontWeights:
    """The interpolants of the cut-off times each function of the closest point's arc length.

    A hat's is of degree 1. Each has `fields` rows, from `row` on.
    A batch's `index` is into the cut-off's cells.
    """

    def __init__(self, basis: FrontBasis, row: int, fields: int) -> None:
        self.basis, self.domain, self.row, self.fields = basis, basis.domain, row, fields
        self.geometry, self.cutoff = self.domain.bvp.cells, self.domain.cutoff
        shape, s, q = self.geometry.reference, self.domain.s, self.cutoff.values
        spread = tabulate(shape.linear, shape.lagrange(basis.degree)[0])[0].T
        # A cell's values are its vertices' two hats, and then each of its nodes' bubble.
        (first, hats), (inner, bubbles) = basis.local(s), basis.local(s @ spread)
        numbers, values = [first, first + basis.degree], [q * hats[..., 0], q * hats[..., -1]]
        self._places = np.vstack([spread] * 2)
        if basis.degree == 2:
            numbers.append(inner + 1)
            values.append(q @ spread * bubbles[..., 1])
            self._places = np.vstack([self._places, np.eye(spread.shape[1])])
        number, used = np.hstack(numbers), np.hstack(values) > _NONE
        self.first = np.where(used, number, basis.count).min(axis=1)
        self._shift, self._values = (number - self.first[:, None]) * used, np.hstack(values) * used
        self._width = self._shift.max(axis=1) + 1

    def __call__(self, batch: Batch) -> Jet:
        """w, as (function, 1, 1, …)."""
        at = batch.index
        own = self._shift[at] == np.arange(self._width[at[0]])[:, None, None]
        nodal = own * self._values[at] @ self._places
        return batch.lagrange(self.basis.degree, nodal[:, None, None])

    def functions(self, batch: Batch) -> np.ndarray:
        """(function, cell) the numbers of a batch's functions."""
        return self.first[batch.index] + np.arange(self._width[batch.index[0]])[:, None]

    def rows(self, batch: Batch) -> np.ndarray:
        """The first row of each cell of a batch."""
        return np.asarray(self.row + self.first[batch.index] * self.fields)

    def ufl(self, amounts: np.ndarray) -> Expr:
        """A sum of the weights, in UFL."""
        nodal = amounts[self.first[:, None] + self._shift] * self._values @ self._places
        own = DGField.interpolant(
            self.geometry, self.cutoff.cells, self.basis.degree, nodal[:, None]
        )
        return own.function(self.geometry, "weight", ())

    def facets(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's boundary facets on which q is not 0, and whether each touches the front."""
        facets = self.domain.bvp.boundary.of_cells(self.cutoff.cells)
        cells, sides = self.places(facets)
        corners = cells[:, None], self.geometry.reference.facet_vertices[sides]
        live = self.cutoff.values[corners].any(axis=1)
        return facets[live], self.domain.touching[corners].any(axis=1)[live]

    def places(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each facet's place among the cut-off's cells, and its side."""
        cells, sides = np.divmod(facets, len(self.geometry.reference.normals))
        return np.searchsorted(self.cutoff.cells, cells), sides

    def batches(self, entities: np.ndarray, rule: Rule, on_facets: bool = False) -> Iterator[Batch]:
        """Batches whose cells have equally many functions, on some places or facets."""
        cells, sides = self.places(entities) if on_facets else (entities, 0 * entities)
        step, origin = max(1, _CHUNK // len(rule.points)), self.domain.front.curve.origin
        for side, width in np.unique([sides, self._width[cells]], axis=1).T.tolist():
            alike = cells[(sides == side) & (self._width[cells] == width)]
            for at in np.split(alike, range(step, len(alike), step)):
                facet = side if on_facets else None
                batch = Batch(self.geometry, at, self.cutoff.cells[at], *rule[:2], origin, facet)
                batch.rule = rule.name
                yield batch
