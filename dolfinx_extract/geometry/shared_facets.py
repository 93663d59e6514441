"""Some facets of a distributed mesh, known to every rank, and a search among their samples.

Of a solid with straight edges only the vertices are shared; samples follow from those when they are
asked for.
"""

from collections.abc import Callable
from functools import cached_property
from typing import cast

from mpi4py import MPI

import basix
import numpy as np
from scipy.spatial import cKDTree

from ..assembly.cellmaps import CellMaps, norm
from ..assembly.quadrature import Batch
from ..assembly.reference import tabulate
from .facet_samples import FacetSamples, across, blocks, positions

_INTERVALS = {2: 5, 3: 2}  # between samples along an edge, by dimension; fronts need the middles
_NORMAL_NOISE = 1e-8  # radians: between round-off and the slightest real turn
_ASKEW = np.array([1, 0.6180, 0.3183])  # along no likely facet: it tells the two sides of one apart
_FEW = 20_000  # up to this many facets, one tree of all their samples takes little memory


def _gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, with no copy beside the result."""
    counts, rows = comm.allgather(len(rows)), np.ascontiguousarray(rows)
    every = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
    comm.Allgatherv(rows, (every, np.multiply(counts, np.prod(rows.shape[1:], dtype=int))))
    return every


class SharedFacets:
    """Some facets of the cells, known to every rank in an order that no partition changes.

    Attributes:
        local: This rank's facets, as cell × facets per cell + local facet, sorted.
        place: Where each of `local` is in the shared arrays.
        vertices: (facet, vertex) numbers of the facets' vertices.
        ids: The mesh's number for each of those.
        vertex_x: Their positions.
        x: (facet, sample, dim) points on the facets: the vertices first, the centre last. In a
            solid with straight edges it is only indexed, as `FacetSamples` are.
        normals: The outward unit normals there, likewise.
        points: Those samples on the reference facet.
        sizes: The facets' diameters.
    """

    def __init__(self, cells: CellMaps, local: np.ndarray) -> None:
        self.cells, self.local, shape = cells, local, cells.reference
        owner, side = np.divmod(self.local, len(shape.normals))

        lattice = basix.create_lattice(
            shape.facet.cell_type, _INTERVALS[cells.dim], basix.LatticeType.equispaced, True
        )
        inner = ~(lattice[:, None] == shape.facet.vertices).all(axis=2).any(axis=1)
        self.points = np.vstack([shape.facet.vertices, lattice[inner], shape.facet.centre])
        corners = shape.facet_vertices[side]
        nodes = np.take_along_axis(cells.vertices[owner], corners, axis=1)
        ids, ends = np.take_along_axis(cells.vertex_ids(owner), corners, axis=1), cells.x[nodes]
        straight = cells.dim == 3 and cells.order == 1
        x, normals = self._mapped(self.points[-1:] if straight else self.points)

        known, first = np.unique(ids, return_index=True)
        self.ids, own = np.unique(_gathered(cells.comm, known), return_index=True)
        self.vertex_x = _gathered(cells.comm, ends.reshape(-1, cells.dim)[first])[own]
        vertices = _gathered(cells.comm, np.searchsorted(self.ids, ids).astype(np.int32))
        sides = _gathered(cells.comm, normals[:, -1] @ _ASKEW[: cells.dim] > 0)
        self._order = np.lexsort([sides, *np.sort(vertices, axis=1).T]).astype(np.int32)
        start = sum(cells.comm.allgather(len(ids))[: cells.comm.rank])
        self.place = np.argsort(self._order)[start : start + len(ids)]
        self.vertices = vertices[self._order]
        if straight:
            self._from_vertices(ends, normals)
            x = np.concatenate([ends, x], axis=1)
        else:
            x[:, : corners.shape[1]] = ends  # exact, where the map rounds
            self.x, self.normals = self.share(x), self.share(normals)
        self.sizes = self.share(2 * norm(x - x[:, -1:]).max(axis=1))

    def _mapped(self, points: np.ndarray) -> np.ndarray:
        """(x or normal, facet, sample, dim) at points of this rank's facets."""
        cells = self.cells
        owner, side = np.divmod(self.local, len(cells.reference.normals))
        samples = np.empty((2, len(owner), len(points), cells.dim))
        for facet in np.unique(side):
            for index in blocks(np.flatnonzero(side == facet)):
                batch = Batch(cells, index, owner[index], points, None, np.zeros(cells.dim), facet)
                samples[:, index] = np.moveaxis(np.array([batch.x, batch.normal]), 1, 3)
        return samples

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def are_many(self) -> bool:
        """Whether they are too many to keep all that follows from them."""
        return len(self) > _FEW

    def _from_vertices(self, ends: np.ndarray, normals: np.ndarray) -> None:
        """Set `x` and `normals`, given the vertices and centre normals of this rank's facets."""
        hats = tabulate(self.cells.reference.facet.linear, self.points)
        hats[0, : ends.shape[1]] = np.eye(ends.shape[1])  # exact, where the tabulation rounds
        flipped = self.share((across(ends, hats[:, None, -1:]) * normals).sum(axis=(1, 2)) < 0)
        x, vertices = self.vertex_x, self.vertices

        def outward(facets: np.ndarray, at: np.ndarray) -> np.ndarray:
            return across(x[vertices[facets]], at) * np.where(flipped[facets], -1, 1)[:, None, None]

        self.x, self.normals = (
            cast("np.ndarray", FacetSamples(formula, hats, len(self)))
            for formula in (lambda facets, at: positions(x[vertices[facets]], at), outward)
        )

    @cached_property
    def noise(self) -> np.ndarray:
        """The error that round-off in the coordinates leaves in each facet's normal."""
        return _NORMAL_NOISE + self.cells.resolution / self.sizes

    def share(self, values: np.ndarray) -> np.ndarray:
        """Values on `local`, gathered into an array over all the facets."""
        return _gathered(self.cells.comm, values)[self._order]

    def nearby(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Values on `local`, as a function of the facets that touch those. Collective."""
        foreign = np.zeros(len(self.ids), bool)
        foreign[np.delete(self.vertices, self.place, axis=0)] = True
        sent = foreign[self.vertices[self.place]].any(axis=1)
        places, values = (
            np.concatenate([own[~sent], _gathered(self.cells.comm, own[sent])])
            for own in (self.place, values)
        )
        order = np.argsort(places)
        places = places[order]
        return lambda facets: values[order[np.searchsorted(places, facets)]]

    def corner_of(self, facets: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Which of its facet's vertices each of some is."""
        return np.asarray((self.vertices[facets] == vertices[:, None]).argmax(axis=1))

    def touching(self, ids: np.ndarray) -> np.ndarray:
        """The facets that have any of some vertices, given by their numbers in the mesh."""
        return np.flatnonzero(np.isin(self.ids, ids)[self.vertices].any(axis=1))

    def mine(self, facets: np.ndarray) -> np.ndarray:
        """Those of the shared `facets` that this rank owns, numbered as in `local`."""
        return self.local[np.isin(self.place, facets)]

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        """The facets of some of this rank's cells, numbered as in `local`."""
        return self.local[np.isin(self.cells.of_facets(self.local), cells)]

    def shared(self, local: np.ndarray) -> np.ndarray:
        """The places in the shared arrays of facets numbered as in `local`."""
        return self.place[np.searchsorted(self.local, local)]

    def _close_to(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, cKDTree]:
        """The numbers of at least all samples within a reach of some points, and their tree."""
        if not self.are_many:
            return self._every
        gaps = cKDTree(points).query(self.x[:, -1], distance_upper_bound=reach + self.sizes.max())[
            0
        ]
        return self._tree_of(np.flatnonzero(gaps <= reach + self.sizes))

    def _tree_of(self, facets: np.ndarray) -> tuple[np.ndarray, cKDTree]:
        numbers = facets[:, None] * len(self.points) + np.arange(len(self.points))
        return numbers.ravel(), cKDTree(self.x[facets].reshape(-1, self.cells.dim))

    @cached_property
    def _every(self) -> tuple[np.ndarray, cKDTree]:
        return self._tree_of(np.arange(len(self)))

    @cached_property
    def _centres(self) -> cKDTree:
        return cKDTree(self.x[:, -1], balanced_tree=False)

    def nearest(self, points: np.ndarray, count: int = 1) -> tuple[np.ndarray, ...]:
        """The samples (point, count) that are nearest: their distance, facet, and place on it."""
        reach = self._centres.query(points)[0].max(initial=0) if self.are_many else 0
        numbers, tree = self._close_to(points, reach)
        gaps, found = tree.query(points, np.arange(min(count, tree.n)) + 1)
        return gaps, *np.divmod(numbers[found], len(self.points))

    def within(self, point: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
        """The samples within a radius, nearest first: their offset, facet, and place on it."""
        if not self.are_many:
            numbers, tree = self._every
        else:
            near = self._centres.query_ball_point(
                point, radius + self.sizes.max(), return_sorted=True
            )
            numbers, tree = self._tree_of(np.array(near, int))
        found = np.array(tree.query_ball_point(point, radius, return_sorted=True), int)
        offsets = tree.data[found] - point
        order = np.argsort(norm(offsets), kind="stable")
        return offsets[order], *np.divmod(numbers[found[order]], len(self.points))

    def least_distance(self, points: np.ndarray) -> np.ndarray:
        """How close the facets may come to each of some points, between their samples."""
        gaps, facets, _ = (own[:, 0] for own in self.nearest(points))
        spacing = self.sizes[facets] / _INTERVALS[self.cells.dim]
        return np.sqrt(np.maximum(gaps**2 - (self.cells.dim - 1) * spacing**2 / 4, 0))
