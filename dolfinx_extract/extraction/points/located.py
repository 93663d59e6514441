"""Where a point extractor's points lie, and in what material."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ...assembly.cellmaps import norm
from ...assembly.dg_field import DGField
from ...assembly.quadrature import SPOILT, Batch, is_followed, stalled
from ...errors import ExtractionError
from ...fields.fundamental import derivative_labels
from ...fields.hooke import Elastic
from ...fields.laws import Law
from ...formulation.boundary_value_problem import BoundaryValueProblem
from ...formulation.load_sizes import JUMP_ORDER, load_interfaces, significant
from ...formulation.projection import ProjectedCoefficient
from ...geometry.boundary import Facets
from ...geometry.locate import PointCells, agreed, as_points, locate, one_side, onto_sheet, show
from ...problems.computed_field import computed_fields
from ...singularities.regularity import require_regular
from ..reciprocity import derivatives_of_s

_CROWD = 22, 100  # points: up to the first, cost is no object; from the second on, it decides
_INWARD = 1e-6  # of the way to a cell's centre: past round-off, and too little to change the data


def _refuse_concentrated(
    bvp: BoundaryValueProblem, points: np.ndarray, hits: PointCells, order: int
) -> None:
    """Refuse a point with a point load; and a derivative on a support inside the body."""
    carried = hits.carried_by(bvp.cells)
    loads = [bvp.point_loads, *(leaf.bvp.point_loads for leaf in computed_fields(bvp) if order)]
    for load in filter(None, loads):
        at_load = (np.isin(hits.vertices, load.ids) | ~carried).all(axis=1)
        for owner in hits.owner[at_load & (carried.sum(axis=1) == 1)]:
            raise ExtractionError(
                f"The point {show(points[owner])} has a point load, under which this value is "
                "infinite. Move the point, or spread the load over a small patch."
            )
    for part in bvp.conditions.dirichlet if order else ():
        if (facets := part.entities.get(bvp.cells.dim - 1)) is None:
            continue
        for entry in np.flatnonzero((np.isin(hits.vertices, facets) | ~carried).all(axis=1)):
            own = hits.vertices[entry, carried[entry]]
            if (np.isin(facets, own).sum(axis=1) == len(own)).any():
                raise ExtractionError(
                    f"The point {show(points[hits.owner[entry]])} lies on a support inside the "
                    "body, across which the derivatives jump. Move it to the side that you mean."
                )


class LocatedPoints:
    """The points at which the derivatives of one order are wanted, known to every rank.

    Attributes:
        points: (n, dim), moved onto the boundary if they were just outside.
        leading: The shape of `at` without its last axis.
        crowding: 0 for a few points, rising to 1 for many, whose supports are small.
        width: The number of rows of each. A stress has only one for σ_ij and σ_ji.
        distinct: Which entry of a point's value each of its rows is.
        row_of: Which row each entry is.
        hoop: Whether each has a further row, for the hoop stress. Those follow all the others.
        entries: (point, entry) the rows of each.
        hits: Their cells, on the side that is meant.
        moduli: The moduli at each.
        interfaces: Those of the material, and of the `critical` loads.
        on_interface: Whether the derivatives jump at each, within the body.
        stretch: That of the law at each.
        constant: Whether the fundamental solution holds in each one's cells, and can be integrated.
        critical: The names of the loads that the derivatives jump with.
    """

    def __init__(
        self,
        bvp: BoundaryValueProblem,
        at: npt.ArrayLike,
        side: npt.ArrayLike | None,
        order: int,
        stress: bool,
    ) -> None:
        """With `stress`, the flux of the gradient is wanted instead of the gradient."""
        self.bvp, self.order, self.stress, cells = bvp, order, stress, bvp.cells
        labels = derivative_labels(bvp.law, order)
        alike = [labels.index(tuple(sorted(own)) if stress else own) for own in labels]
        self.distinct, self.row_of = np.unique(alike, return_inverse=True)
        self.width = len(self.distinct)
        at = agreed(cells, as_points(at, cells.dim))
        self.leading = at.shape[:-1]
        self.points = at.reshape(-1, cells.dim)
        self.crowding = float(np.interp(np.log(len(self.points)), np.log(_CROWD), [0, 1]))
        self.hoop, every = stress and bvp.revolved, np.arange(len(self.points))[:, None]
        self.entries = np.hstack(
            [
                every * self.width + np.arange(self.width),
                *[every + every.size * self.width] * self.hoop,
            ]
        )
        # s ~ r^(2 − dim − order) is just too singular to integrate after 2 − order derivatives.
        in_cells = [name for name, load in bvp.loads.items() if not load.on_facets]
        self.critical = [name for name in in_cells if derivatives_of_s(bvp, name) + order == 2]
        moduli, sides = bvp.moduli(), self._sides(side)
        self.interfaces = self._interfaces()
        for sheet in [bvp.boundary, *self.interfaces * bool(order)]:
            self.points = onto_sheet(sheet, self.points, sides)
        self.points, hits = locate(bvp.boundary, self.points)

        values = [np.zeros((len(hits.owner), 0))]
        jumping = [(bvp.material, moduli.polynomials)] if order else []
        for name in [name for name in self.critical if name in significant(bvp)]:
            load, mine = bvp.loads[name], hits.cell[hits.rank == cells.comm.rank]
            jumping.append((load, load.project(np.unique(mine), load.degree_for(JUMP_ORDER))))
        values += [np.divide(*self._at(hits, polynomials, data)) for data, polynomials in jumping]
        self.hits, self.on_interface = one_side(cells, self.points, hits, np.hstack(values), sides)

        _refuse_concentrated(bvp, self.points, self.hits, order)

        self.moduli = self.hits.largest(self._at(self.hits, moduli.polynomials)[0])
        own = self.hits[self.hits.rank == cells.comm.rank]
        varies = cells.comm.allreduce(
            np.bincount(own.owner, moduli.varies(own.cell), len(self.points))
        )
        self.constant = (varies == 0) & (bvp.law.with_moduli(self.moduli.T).reaction == 0)
        self.constant &= bvp.has_fundamental
        distinct, place = np.unique(self.moduli, axis=0, return_inverse=True)
        self.stretch = np.array([bvp.law.with_moduli(own).stretch for own in distinct])[place]
        self.constant &= [is_followed(cells.dim, own) for own in self.stretch]
        if order:
            require_regular(bvp, self.points, self.hits, self.moduli, order)

    def law(self, point: int) -> Law:
        """That at a point."""
        return self.bvp.law.with_moduli(self.moduli[point])

    def require_integrable(self, purpose: str, cure: str) -> None:
        """Refuse a use of the fundamental solution in a material that makes it too steep."""
        if stalled(self.bvp.cells.dim, self.stretch.max()) > SPOILT:
            raise ExtractionError(
                f"{purpose} the fundamental solution, and this material is too anisotropic for "
                f"that to be integrated. {cure}"
            )

    def mix(self, point: int) -> np.ndarray:
        """The matrix from the derivatives at a point to its rows."""
        if not self.stress:
            return np.eye(self.width)
        return self.law(point).tensor().reshape(len(self.row_of), -1)[self.distinct]

    def hoop_mix(self, point: int) -> np.ndarray:
        """The matrix from ∇u and then the hoop strain at a point to all its `entries`."""
        law = self.law(point)
        assert isinstance(law, Elastic)
        own = [0, 1, 3, 4, 8]  # rr, rz, zr, zz and θθ
        return law.in_space().tensor().reshape(9, 9)[np.ix_(np.delete(own, 2), own)]

    def _interfaces(self) -> list[Facets]:
        """The facets across which the material or a `critical` load jumps."""
        interfaces = self.bvp.last_moduli.interfaces, *load_interfaces(self.bvp, self.critical)
        return [own.facets for own in interfaces if own.facets]

    def _sides(self, side: npt.ArrayLike | None) -> np.ndarray | None:
        if side is None:
            return None
        side = as_points(side, self.points.shape[1], "side")
        if side.shape[:-1] not in (self.leading, ()) or not norm(side).all():
            raise ExtractionError("`side` must be one direction, or one for each point.")
        return np.broadcast_to(side / norm(side)[..., None], self.points.shape)

    def _at(
        self, hits: PointCells, polynomials: DGField, data: ProjectedCoefficient | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values (entry, component) on every rank, and their size in the cells round each point.

        They are those of the `data` itself if it can tell: its projection has false jumps beside
        one that lies inside a cell.
        """
        batch = hits.samples(self.bvp.cells)
        table = np.zeros((len(hits.owner), polynomials.modal.shape[1] + 1))
        table[batch.index, 1:] = polynomials.values(batch)[..., 0].T
        if data and data.can_hide and len(batch.cells):
            cells = self.bvp.cells
            points = batch.points + _INWARD * (cells.reference.centre - batch.points)
            inside = Batch(cells, batch.index, batch.cells, points, None, np.zeros(cells.dim))
            table[batch.index, 1:] = data.at(inside)[..., 0].T
        own = polynomials.modal[np.searchsorted(polynomials.entities, batch.cells)]
        table[batch.index, 0] = abs(own).max(axis=(1, 2), initial=0)
        self.bvp.comm.Allreduce(MPI.IN_PLACE, table, MPI.SUM)
        return table[:, 1:], np.maximum(
            hits.largest(table[:, :1])[hits.owner], np.finfo(float).tiny
        )
