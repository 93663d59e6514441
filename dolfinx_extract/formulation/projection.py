"""Data over cells or facets, as a polynomial on each: the form in which integrals use them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..errors import ExtractionError, collectively
from ..geometry.boundary import Boundary
from ..geometry.locate import show
from .coefficients import Coefficient, Sampler, crc, highest_degree

_CHUNK = 100_000  # points sampled at one time, which bounds the memory
_ON_EDGES = 10  # the least degree on an edge, where the weights may be singular and points are few
_BEYOND = {2: 4, 3: 3}  # by dimension, the most degrees beyond the solution's: more cost, not gain
_INSIDE = 1e-9  # the step into a cell: above round-off, and its square is below it
_JUMP, _NOISE = 100, 1e-13  # a first step this many times the next, and past round-off, is a jump


def sampled(sampler: Sampler, cells: np.ndarray, matrix: np.ndarray, size: int) -> np.ndarray:
    """sampler(cells) @ matrix as (cell, component, column), a few cells at a time."""
    result = np.empty((len(cells), size, matrix.shape[1]))
    step = max(1, _CHUNK // len(matrix))
    for i in range(0, len(cells), step):
        with np.errstate(invalid="ignore"):
            result[i : i + step] = np.swapaxes(sampler(cells[i : i + step]) @ matrix, 0, 1)
    return result


def require_finite(values: np.ndarray, geometry: CellMaps, cells: np.ndarray, name: str) -> None:
    """Refuse values (cell, ...) that hold NaN or infinity. Call it inside `collectively`."""
    bad = np.flatnonzero(~np.isfinite(values.sum(axis=tuple(range(1, values.ndim)))))
    if len(bad):
        where = show(geometry.balls[0][cells[bad[0]]])
        raise ExtractionError(f"{name} is NaN or infinite in the cell near {where}.")


def from_inside(
    coefficient: Coefficient, geometry: CellMaps, points: np.ndarray, facet: int | None
) -> Sampler:
    """A sampler on the cells' boundaries that takes the limit from inside each cell.

    The faces of a crack have the same coordinates, so a function of x that jumps across the
    crack would else give both the value of one.
    """
    if coefficient.degree is not None:
        return coefficient.sampler(points, facet)
    step = _INSIDE * (geometry.reference.centre - points)
    sampler = coefficient.sampler(np.vstack([points, points + step, points + 2 * step]), facet)

    def sample(cells: np.ndarray) -> np.ndarray:
        on, near, next_ = np.split(sampler(cells), 3, axis=2)
        with np.errstate(invalid="ignore"):
            jumps = ~(abs(near - on) <= _JUMP * abs(next_ - near) + _NOISE * abs(near))
            return np.where(jumps & ~np.isinf(on), 2 * near - next_, on)

    return sample


class ProjectedCoefficient:
    """A coefficient over the cells.

    Attributes:
        degree: Its polynomial degree in each cell, if it has one.
    """

    on_facets = False

    def __init__(self, cells: CellMaps, coefficient: Coefficient, name: str) -> None:
        self.cells, self.coefficient, self.name = cells, coefficient, name
        self.size, self.degree, self.opaque = (
            coefficient.size,
            coefficient.degree,
            coefficient.opaque,
        )
        self.entities = np.arange(cells.count)

    @property
    def shape(self) -> tuple[int, ...]:
        """Its UFL shape."""
        side = {self.cells.dim**2: self.cells.dim, 9: 3}.get(self.size)
        return (side, side) if side else (self.size,) * (self.size > 1)

    def degree_for(self, order: int) -> int:
        """The degree that represents it to the accuracy of extraction from degree `order`."""
        if self.degree is not None:
            return self.degree
        if self.cells.dim - self.on_facets == 1:
            return max(2 * order + 2, _ON_EDGES)
        return min(2 * order + 2, order + _BEYOND[self.cells.dim])

    def project(self, entities: np.ndarray, degree: int) -> DGField:
        """The L² projection on each of the reference `entities`. Collective."""
        points, matrix = self.cells.reference.projection(degree)
        sampler = self.coefficient.sampler(points)
        with collectively(self.cells.comm, f"{self.name} could not be evaluated"):
            modal = sampled(sampler, entities, matrix, self.size)
            require_finite(modal, self.cells, entities, self.name)
        return DGField(entities, degree, modal)

    @property
    def _wholes(self) -> list[Coefficient]:
        return [self.coefficient]

    @property
    def can_hide(self) -> bool:
        """Whether it may have features between the points of a rule, which `at` can show."""
        return any(own.is_formula for own in self._wholes) and all(
            own.pointwise for own in self._wholes
        )

    def at(self, batch: Batch) -> np.ndarray:
        """Its values at any points, once it has been projected. The batch's origin must be 0."""
        return self.coefficient.at(batch)

    def leaves(self) -> list[Coefficient]:
        """The data that it is made of, as they were given."""
        return [leaf for own in self._wholes for leaf in own.leaves()]

    def holds(self, terminal: object) -> bool:
        """Whether it is written with this Constant or Function."""
        return any(leaf.holds(terminal) for leaf in self.leaves())

    def given_checksum(self) -> Hashable:
        """Changes when this rank's Constants and Functions in it do. Collective."""
        return tuple(leaf.checksum() for leaf in self.leaves())

    def checksum(self, entities: np.ndarray | None = None) -> Hashable:
        """Changes when this rank's values on `entities` (by default all) do. Collective."""
        entities = self.entities if entities is None else entities
        return self.given_checksum(), self.opaque and crc(self.project(entities, 0).modal)


@dataclass
class Piece:
    """A coefficient on some facets (numbered as `Boundary.local`); `pushes` makes it a pressure."""

    facets: np.ndarray
    coefficient: Coefficient
    pushes: bool = False


class FacetCoefficient(ProjectedCoefficient):
    """The sum of several pieces on the boundary, each facet's value times any matrix `keep`."""

    on_facets = True

    def __init__(
        self, boundary: Boundary, pieces: Sequence[Piece], keep: np.ndarray | None, name: str
    ) -> None:
        self.boundary, self.cells, self.pieces, self.name = boundary, boundary.cells, pieces, name
        self.keep, self.size = keep, pieces[0].coefficient.size if keep is None else keep.shape[1]
        self.opaque = any(piece.coefficient.opaque for piece in pieces)
        curved = not self.cells.affine and any(piece.pushes for piece in pieces)
        self.degree = None if curved else highest_degree([piece.coefficient for piece in pieces])
        self.entities = np.unique(np.concatenate([piece.facets for piece in pieces]))

    def project(self, entities: np.ndarray, degree: int) -> DGField:
        shape = self.cells.reference
        points, matrix = shape.facet.projection(degree)
        owner, side = np.divmod(entities, len(shape.normals))
        modal = np.zeros((len(entities), self.size, matrix.shape[1]))
        step = max(1, _CHUNK // (3 * len(points)))  # `from_inside` takes three samples for each
        for piece in self.pieces:
            loaded = np.isin(entities, piece.facets)
            samplers = facet_samplers(
                piece.coefficient,
                self.cells,
                [shape.on_facet(f, points) for f in range(len(shape.normals))],
            )
            with collectively(self.cells.comm, f"{self.name} could not be evaluated"):
                for facet, sampler in enumerate(samplers):
                    every = np.flatnonzero((side == facet) & loaded)
                    for own in (every[i : i + step] for i in range(0, len(every), step)):
                        at, values = owner[own], sampler(owner[own])
                        require_finite(np.swapaxes(values, 0, 1), self.cells, at, self.name)
                        if piece.pushes:
                            batch = Batch(
                                self.cells, own, at, points, None, self.cells.centre, facet
                            )
                            values = -values * batch.normal
                        modal[own] += np.swapaxes(values @ matrix, 0, 1)
        if self.keep is not None:
            modal = self.keep[self.boundary.shared(entities)] @ modal
        return DGField(entities, degree, modal, on_facets=True)

    @property
    def _wholes(self) -> list[Coefficient]:
        return [piece.coefficient for piece in self.pieces]

    def at(self, batch: Batch) -> np.ndarray:
        values = np.zeros((self.size, *batch.dx.shape))
        for piece in self.pieces:
            if len(own := np.flatnonzero(np.isin(batch.facets, piece.facets))):
                part = batch.select(own)
                values[:, own] += piece.coefficient.at(part) * (-part.normal if piece.pushes else 1)
        if self.keep is None:
            return values
        # (i, facet, point) from (facet, i, j) and (j, facet, point)
        return np.einsum("fij,jfq->ifq", self.keep[self.boundary.shared(batch.facets)], values)


def facet_samplers(
    coefficient: Coefficient, cells: CellMaps, points: Sequence[np.ndarray]
) -> list[Sampler]:
    """For each local facet, `from_inside` at its `points`; all share one compiled kernel."""
    ends = np.cumsum([0, *map(len, points)])

    def part(facet: int) -> Sampler:
        if coefficient.opaque or coefficient.degree is not None:
            return from_inside(coefficient, cells, points[facet], facet)
        sampler = from_inside(coefficient, cells, np.vstack(points), facet)
        return lambda owners: sampler(owners)[..., ends[facet] : ends[facet + 1]]

    return [part(facet) for facet in range(len(points))]


class ChangeTracker:
    """Tells all ranks at once whether some stamps have changed on any."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._last: Hashable = object()

    def changed(self, checksum: Hashable) -> bool:
        """Whether `checksum` differs from the one last given to `keep`."""
        return bool(self.comm.allreduce(checksum != self._last, MPI.LOR))

    def keep(self, checksum: Hashable) -> None:
        """Remember `checksum`, once the work that depends on it has succeeded."""
        self._last = checksum
