"""Where an extractor's weights lie, as outlines for a picture."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..assembly.cellmaps import CellMaps, invert
from ..extraction.corners.j_integral import EnergyReleaseRate
from ..extraction.fronts.crack_front import FrontFactors
from ..extraction.functional import Rows, SolutionDegree
from ..extraction.quantity import LinearQuantity, Quantity

_MOST_CELLS = 100_000  # the cells of a larger mesh are too small to be seen
_MIXES = 12  # rows beyond this many are added in turn to the others; they are for other points
_CURVED = 5  # segments that draw a curved side
_AROUND = {
    2: [0, 1],
    3: [0, 1, 2],
    4: [0, 1, 3, 2],
}  # the vertices of a facet or cell, in a circuit


@dataclass
class SupportData:
    """Cells and boundary facets of the whole mesh.

    Attributes:
        cells: (cell, point, dim) outlines in the plane, or the vertices in a solid.
        weights: How much the solution counts in each, per unit of area or volume, from 0 to 1.
        loaded: Whether a load counts in each.
        facets: (facet, point, dim) outlines of the boundary.
        loaded_facets: Whether data count on each.
    """

    cells: np.ndarray
    weights: np.ndarray
    loaded: np.ndarray
    facets: np.ndarray
    loaded_facets: np.ndarray

    @property
    def dim(self) -> int:
        return self.facets.shape[-1]


def _outlines(cells: CellMaps, which: np.ndarray) -> np.ndarray:
    if cells.dim == 3 or not len(which):
        return cells.x[cells.vertices[which]]
    corners = cells.reference.vertices[_AROUND[len(cells.reference.vertices)]]
    sides = np.linspace(
        corners, np.roll(corners, -1, 0), 1 if cells.order == 1 else _CURVED, False, axis=1
    )
    return cells.map(which, sides.reshape(-1, 2), np.zeros(2))[0].transpose(1, 2, 0)


def _sizes(rows: Rows, size: int, primary: np.ndarray) -> np.ndarray:
    """The norm of the result's moments on each of the rows' entities."""
    count, total = min(len(primary), _MIXES), np.zeros(len(rows.entities))
    for first in range(count):
        mix = np.bincount(primary[first::count], minlength=size).astype(float)
        total += (rows.mixed(mix) ** 2).sum(axis=(1, 2))
    return np.sqrt(total)


def _weights(quantity: Quantity, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On this rank: the cells' weights, the cells that loads count in, and the facets likewise."""
    bvp, cells = quantity.bvp, quantity.bvp.cells
    weights, loaded = np.zeros(cells.count), np.zeros(cells.count, bool)
    facets = np.zeros(len(bvp.boundary.local), bool)
    if isinstance(quantity, EnergyReleaseRate):  # not linear, so it has no rows; its weight is ∇q
        inside = quantity.cutoff.cells
        weights[inside] = np.ptp(quantity.cutoff.values, axis=1)
        loaded[inside] = any(not load.on_facets for load in bvp.loads.values())
        facets = bvp.conditions.loaded[bvp.boundary.place]
        facets &= np.isin(cells.of_facets(bvp.boundary.local), inside)
        return weights / cells.balls[1], loaded, facets
    assert isinstance(quantity, LinearQuantity)
    functional = quantity.functional(SolutionDegree(degree, degree, separate=True))
    # A front's rows are moments along it, and all of them go into its values.
    shown = np.arange(functional.size) if isinstance(quantity, FrontFactors) else quantity.primary
    sizes = {
        name: (rows.entities, _sizes(rows, functional.size, shown.ravel()))
        for name, rows in functional.rows.items()
    }
    for name, load in bvp.loads.items():
        counted = sizes[name][0][sizes[name][1] > 0]
        if load.on_facets:
            facets |= np.isin(bvp.boundary.local, counted)
        else:
            loaded[counted] = True
    # A weight ξ on u and a weight λ on ∇u are added as |ξ| + |λ|/L, for a support of size L.
    every = np.arange(cells.count)
    volumes = invert(cells.map(every, cells.reference.centre[None], cells.centre)[1])[1][:, 0]
    sloped, slopes = sizes["slope"]
    whole = cells.comm.allreduce(volumes[sloped].sum())
    weights[sizes["solution"][0]] = sizes["solution"][1]
    weights[sloped] += slopes * (volumes[sloped] / whole) ** (1 / cells.dim)
    return weights / volumes, loaded, facets


def support_data(quantity: Quantity, degree: int) -> SupportData | None:
    """The support of a quantity for solutions of `degree`, on rank 0. Collective."""
    quantity.refresh()
    cells, boundary = quantity.bvp.cells, quantity.bvp.boundary
    each = [_weights(own, degree) for own in quantity.members]
    weights, loaded, facets = (np.array([own[i] for own in each]).max(axis=0) for i in range(3))
    weights = weights / (cells.comm.allreduce(weights.max(initial=0), MPI.MAX) or 1)
    small = cells.mesh.topology.index_map(cells.dim).size_global <= _MOST_CELLS
    which = np.flatnonzero(small | loaded | (weights > 0))
    parts = cells.comm.gather((_outlines(cells, which), weights[which], loaded[which]))
    facets = boundary.share(facets)
    if parts is None:
        return None
    parts = [part for part in parts if len(part[0])] or parts
    outlines, weights, loaded = map(np.concatenate, zip(*parts, strict=True))
    # A plane facet's samples are its ends, the points between them, and its centre.
    between = range(2, boundary.x.shape[1] - 1)
    around = [0, *between, 1] if cells.dim == 2 else _AROUND[boundary.vertices.shape[1]]
    every = np.arange(len(boundary))[:, None]
    return SupportData(outlines, weights, loaded, boundary.x[every, around], facets)
