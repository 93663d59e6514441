"""Data over cells or facets, as a polynomial on each: the form in which integrals use them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..assembly.cellmaps import Cells
from ..assembly.quadrature import Batch
from ..assembly.reference import expand
from ..errors import ExtractionError, collectively
from ..geometry.boundary import Boundary
from ..geometry.locate import show
from .coefficients import Datum, Sampler, checksum, highest_degree


@dataclass
class Polynomials:
    """Orthonormal coefficients (entity, component, mode) on some cells or facets, sorted."""

    entities: np.ndarray
    degree: int
    modal: np.ndarray
    on_facets: bool = False

    def _rows(self, batch: Batch) -> np.ndarray:
        wanted = batch.facets if self.on_facets else batch.cells
        return np.swapaxes(self.modal[np.searchsorted(self.entities, wanted)], 0, 1)

    def values(self, batch: Batch) -> np.ndarray:
        """Values (component, cell, point)."""
        shape = batch.geometry.reference
        shape, points = (shape.facet, batch.own_points) if self.on_facets else (shape, batch.points)
        return expand(self._rows(batch), shape.modes(self.degree, points)[0])

    def with_gradient(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradient, for polynomials on cells."""
        return batch.polynomial(self.degree, self._rows(batch))

    def function(self, cells: Cells, name: str, shape: tuple[int, ...] | None = None) -> Any:
        """The polynomials on cells as a discontinuous `fem.Function`; zero on other cells."""
        shape = self.modal.shape[1:2] if shape is None else shape
        V = fem.functionspace(cells.mesh, cells.modal_element(self.degree, shape))
        function = fem.Function(V, name=name)
        values = function.x.array.reshape(-1, self.modal.shape[1])
        values[V.dofmap.list[self.entities]] = np.swapaxes(self.modal, 1, 2)
        function.x.scatter_forward()
        return function


def sampled(sampler: Sampler, cells: np.ndarray, matrix: np.ndarray, size: int) -> np.ndarray:
    """sampler(cells) @ matrix as (cell, component, column), a few cells at a time."""
    result = np.empty((len(cells), size, matrix.shape[1]))
    step = max(1, 100_000 // len(matrix))
    for i in range(0, len(cells), step):
        with np.errstate(invalid="ignore"):
            result[i : i + step] = np.swapaxes(sampler(cells[i : i + step]) @ matrix, 0, 1)
    return result


def require_finite(values: np.ndarray, geometry: Cells, cells: np.ndarray, name: str) -> None:
    """Refuse values (cell, ...) that hold NaN or infinity. Call it inside `collectively`."""
    bad = np.flatnonzero(~np.isfinite(values.sum(axis=tuple(range(1, values.ndim)))))
    if len(bad):
        where = show(geometry.balls[0][cells[bad[0]]])
        raise ExtractionError(f"{name} is NaN or infinite in the cell near {where}.")


def from_inside(datum: Datum, geometry: Cells, points: np.ndarray, facet: int | None) -> Sampler:
    """A sampler on the cells' boundaries that takes the limit from inside each cell.

    The faces of a crack have the same coordinates, so a function of x that jumps across the
    crack would else give both the value of one.
    """
    if datum.degree is not None:
        return datum.sampler(points, facet)
    step = 1e-9 * (geometry.reference.centre - points)
    sampler = datum.sampler(np.vstack([points, points + step, points + 2 * step]), facet)

    def sample(cells: np.ndarray) -> np.ndarray:
        on, near, next_ = np.split(sampler(cells), 3, axis=2)
        with np.errstate(invalid="ignore"):
            jumps = ~(abs(near - on) <= 100 * abs(next_ - near) + 1e-13 * abs(near))
            return np.where(jumps & ~np.isinf(on), 2 * near - next_, on)

    return sample


class Source:
    """A datum over the cells.

    Attributes:
        degree: Its polynomial degree in each cell, if it has one.
    """

    on_facets = False

    def __init__(self, cells: Cells, datum: Datum, name: str) -> None:
        self.cells, self.datum, self.name = cells, datum, name
        self.size, self.degree, self.opaque = datum.size, datum.degree, datum.opaque
        self.entities = np.arange(cells.count)

    def degree_for(self, order: int) -> int:
        """The degree that represents it to the accuracy of extraction from degree `order`."""
        if self.degree is not None:
            return self.degree
        if self.cells.dim - self.on_facets == 1:
            return max(2 * order + 2, 10)
        return min(2 * order + 2, order + (4 if self.cells.dim == 2 else 3))

    def project(self, entities: np.ndarray, degree: int) -> Polynomials:
        """The L² projection on each of the reference `entities`. Collective."""
        points, matrix = self.cells.reference.projection(degree)
        sampler = self.datum.sampler(points)
        with collectively(self.cells.comm, f"{self.name} could not be evaluated"):
            modal = sampled(sampler, entities, matrix, self.size)
            require_finite(modal, self.cells, entities, self.name)
        return Polynomials(entities, degree, modal)

    def _watched(self) -> Hashable:
        return self.datum.stamp()

    def stamp(self, entities: np.ndarray | None = None) -> Hashable:
        """Changes when this rank's values on `entities` (by default all) do. Collective."""
        entities = self.entities if entities is None else entities
        return self._watched(), self.opaque and checksum(self.project(entities, 0).modal)


@dataclass
class Piece:
    """A datum on some facets (numbered as `Boundary.local`); `pushes` makes it a pressure."""

    facets: np.ndarray
    datum: Datum
    pushes: bool = False


class FacetSource(Source):
    """The sum of several pieces on the boundary, each facet's value times its matrix `keep`."""

    on_facets = True

    def __init__(
        self, boundary: Boundary, pieces: Sequence[Piece], keep: np.ndarray, name: str
    ) -> None:
        self.boundary, self.cells, self.pieces, self.name = boundary, boundary.cells, pieces, name
        self.keep, self.size = keep, keep.shape[1]
        self.opaque = any(piece.datum.opaque for piece in pieces)
        curved = not self.cells.affine and any(piece.pushes for piece in pieces)
        self.degree = None if curved else highest_degree([piece.datum for piece in pieces])
        self.entities = np.unique(np.concatenate([piece.facets for piece in pieces]))

    def project(self, entities: np.ndarray, degree: int) -> Polynomials:
        shape = self.cells.reference
        points, matrix = shape.facet.projection(degree)
        owner, side = np.divmod(entities, len(shape.normals))
        modal = np.zeros((len(entities), self.size, matrix.shape[1]))
        for piece in self.pieces:
            samplers = facet_samplers(
                piece.datum,
                self.cells,
                [shape.on_facet(f, points) for f in range(len(shape.normals))],
            )
            with collectively(self.cells.comm, f"{self.name} could not be evaluated"):
                for facet, sampler in enumerate(samplers):
                    own = np.flatnonzero((side == facet) & np.isin(entities, piece.facets))
                    if not len(own):
                        continue
                    values = sampler(owner[own])
                    require_finite(np.swapaxes(values, 0, 1), self.cells, owner[own], self.name)
                    if piece.pushes:
                        at = Batch(
                            self.cells, own, owner[own], points, None, self.cells.centre, facet
                        )
                        values = -values * at.normal
                    modal[own] += np.swapaxes(values @ matrix, 0, 1)
        keep = self.keep[self.boundary.shared(entities)]
        return Polynomials(entities, degree, keep @ modal, on_facets=True)

    def _watched(self) -> Hashable:
        return tuple(piece.datum.stamp() for piece in self.pieces)


def facet_samplers(datum: Datum, cells: Cells, points: Sequence[np.ndarray]) -> list[Sampler]:
    """For each local facet, `from_inside` at its `points`; all share one compiled kernel."""
    ends = np.cumsum([0, *map(len, points)])

    def part(facet: int) -> Sampler:
        if datum.opaque or datum.degree is not None:
            return from_inside(datum, cells, points[facet], facet)
        sampler = from_inside(datum, cells, np.vstack(points), facet)
        return lambda owners: sampler(owners)[..., ends[facet] : ends[facet + 1]]

    return [part(facet) for facet in range(len(points))]


class Watch:
    """Tells all ranks at once whether some stamps have changed on any."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._last: Hashable = object()

    def changed(self, stamp: Hashable) -> bool:
        """Whether `stamp` differs from the one last given to `keep`."""
        return bool(self.comm.allreduce(stamp != self._last, MPI.LOR))

    def keep(self, stamp: Hashable) -> None:
        """Remember `stamp`, once the work that depends on it has succeeded."""
        self._last = stamp
