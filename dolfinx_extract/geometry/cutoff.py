"""Cut-off functions that follow the mesh."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..assembly.cellmaps import CellMaps, norm
from ..assembly.quadrature import Batch


def ramp(distance: np.ndarray, inner: np.ndarray | float, outer: np.ndarray | float) -> np.ndarray:
    """1 up to `inner`, falling linearly to 0 at `outer`."""
    return np.clip((outer - distance) / (outer - inner), 0, 1)


@dataclass
class Cutoff:
    """q = 1 − (1 − t)^flatness, where t is of degree 1 in each cell and `ramp` at the vertices.

    Its kinks lie on the cells' boundaries, so they cost neither the quadrature nor the rate of
    convergence anything. With `flatness` > 1 it serves where no whole cell has t = 1. If
    `depth` is given, q is 0 where that is negative: in parts of the body behind a wall.
    """

    geometry: CellMaps
    centre: np.ndarray
    inner: float
    outer: float
    flatness: int = 1
    depth: Callable[[np.ndarray], np.ndarray] | None = None

    def vertex_values(self, cells: np.ndarray) -> np.ndarray:
        """t at the cells' vertices."""
        offsets = self.geometry.x[self.geometry.vertices[cells]] - self.centre
        t = ramp(norm(offsets), self.inner, self.outer)
        if self.depth is None:
            return t
        depth = self.depth(offsets)
        on_our_side = (self.depth(offsets.mean(axis=1)) >= 0) | ((t > 0) & (depth > 0)).any(axis=1)
        return t * (depth >= 0) * on_our_side[:, None]

    @property
    def degree(self) -> int:
        """The polynomial degree that a rule must allow for."""
        return self.flatness

    def covers(self, cells: np.ndarray) -> np.ndarray:
        """Whether q is anywhere other than 0 in each cell."""
        return self.vertex_values(cells).any(axis=1)

    def varies(self, cells: np.ndarray) -> np.ndarray:
        """Whether q is not constant in each cell."""
        return np.ptp(self.vertex_values(cells), axis=1) > 0

    def support(self) -> np.ndarray:
        """This rank's cells in which q is not 0."""
        cells = self.geometry.near(self.centre[None], np.array([self.outer]))[1]
        return cells[self.covers(cells)]

    def __call__(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """q and its gradient."""
        t, slope = batch.linear(self.vertex_values(batch.cells))
        if self.flatness == 1:
            return t, slope
        rest = (1 - t) ** (self.flatness - 1)
        return 1 - (1 - t) * rest, self.flatness * rest * slope


def round_vertex(
    geometry: CellMaps,
    centre: np.ndarray,
    reach: float,
    outer: float,
    exponent: float,
    share: float,
) -> Cutoff:
    """The cut-off round a vertex whose cells extend to `reach`, for fields r^−`exponent`.

    It is 1 out to `share` of its radius, and on the vertex's own cells if there is room.
    """
    if outer > 1.21 * reach:
        return Cutoff(geometry, centre, max(share * outer, reach * (1 + 1e-9)), outer)
    return Cutoff(geometry, centre, 0.0, outer, int(exponent) + 4)


def affordable(geometry: CellMaps, centre: np.ndarray, radius: float, budget: int) -> float:
    """The largest of radius × 0.8^n that holds no more than `budget` cells."""
    if geometry.mesh.topology.index_map(geometry.dim).size_global <= budget:
        return radius
    radii = radius * 0.8 ** np.arange(60)[::-1]
    counts = geometry.count_within(centre, radii)
    geometry.comm.Allreduce(MPI.IN_PLACE, counts, MPI.SUM)
    return float(radii[max(int(np.searchsorted(counts, budget, "right")) - 1, 0)])
