"""The boundary of a distributed mesh, known to every rank.

Corners, clearances and walls are then found by the same serial code everywhere, so they can't
depend on the partition. Only the boundary's shape is shared, never a solution.
"""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial import cKDTree

from ..assembly.cellmaps import CellMaps, norm
from ..assembly.quadrature import Batch

# Facets that meet at more than this angle make a corner; at less, they follow a curve. Straight
# facets may turn by the 30° of a 12-sided polygon, without a tie; curved ones follow far closer.
SHARP = {"straight facets": np.radians(32), "curved facets": np.radians(12)}
_INTERVALS = {2: 5, 3: 2}  # between samples along an edge, by dimension; fronts need the middles
_NORMAL_NOISE = 1e-8  # radians: between round-off and the slightest real turn
_BEND_MARGIN = 10  # a facet is bent only if its normals differ by this many times their noise
_FOLDED = 1e-3  # this close to π a turn is a crack's tip, where the facets' offsets give no side
_CHORD_ERROR = 0.6  # of curvature × size: a chord's normal is off by ½ of that, and this is over it
_ASKEW = np.array([1, 0.6180, 0.3183])  # along no likely facet: it tells the two sides of one apart
_RIGHT_ANGLE_NOISE = 1e-6  # radians: what rounded coordinates may leave of an exact right angle


def angle_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle between unit vectors, accurate when it is small."""
    return 2 * np.arctan2(norm(a - b), norm(a + b))


class Facets:
    """Some facets of the cells, known to every rank in an order that no partition changes.

    Attributes:
        local: This rank's facets, as cell × facets per cell + local facet, sorted.
        place: Where each of `local` is in the shared arrays.
        vertices: (facet, vertex) numbers of the facets' vertices.
        x: (facet, sample, dim) points on the facets: the vertices first, the centre last.
        points: Those samples on the reference facet.
        normals: The outward unit normals there.
        sizes: The facets' diameters.
        noise: The error that round-off in the coordinates leaves in each facet's normal.
    """

    def __init__(self, cells: CellMaps, local: np.ndarray) -> None:
        self.cells, self.local, shape = cells, local, cells.reference
        owner, side = np.divmod(self.local, len(shape.normals))

        lattice = basix.create_lattice(
            shape.facet.cell_type, _INTERVALS[cells.dim], basix.LatticeType.equispaced, True
        )
        inner = ~(lattice[:, None] == shape.facet.vertices).all(axis=2).any(axis=1)
        points = np.vstack([shape.facet.vertices, lattice[inner], shape.facet.centre])
        self.points = points
        samples = np.empty((len(owner), 2, len(points), cells.dim))
        for facet in np.unique(side):
            index = np.flatnonzero(side == facet)
            batch = Batch(cells, index, owner[index], points, None, np.zeros(cells.dim), facet)
            # (facet, x or normal, sample, dim) from (x or normal, dim, facet, sample)
            samples[index] = np.array([batch.x, batch.normal]).transpose(2, 0, 3, 1)
        corners = shape.facet_vertices[side]
        nodes = np.take_along_axis(cells.vertices[owner], corners, axis=1)
        samples[:, 0, : corners.shape[1]] = cells.x[nodes]  # exact, where the map rounds
        ids = np.take_along_axis(cells.vertex_ids(owner), corners, axis=1)

        all_ids = cells.comm.allgather(ids)
        start = sum(map(len, all_ids[: cells.comm.rank]))
        sides = np.concatenate(cells.comm.allgather(samples[:, 1, -1] @ _ASKEW[: cells.dim] > 0))
        self._order = np.lexsort([sides, *np.sort(np.concatenate(all_ids), axis=1).T])
        self.place = np.argsort(self._order)[start : start + len(ids)]
        self.ids, inverse = np.unique(np.concatenate(all_ids)[self._order], return_inverse=True)
        self.vertices = inverse.reshape(-1, corners.shape[1])
        self.x, self.normals = np.swapaxes(self.share(samples), 0, 1).copy()
        self.sizes = 2 * norm(self.x - self.x[:, -1:]).max(axis=1)
        self.noise = _NORMAL_NOISE + cells.resolution / self.sizes

    def share(self, values: np.ndarray) -> np.ndarray:
        """Values on `local`, gathered into an array over all the facets."""
        return np.concatenate(self.cells.comm.allgather(values))[self._order]

    def mine(self, facets: np.ndarray) -> np.ndarray:
        """Those of the shared `facets` that this rank owns, numbered as in `local`."""
        return self.local[np.isin(self.place, facets)]

    def of_cells(self, cells: np.ndarray) -> np.ndarray:
        """The facets of some of this rank's cells, numbered as in `local`."""
        return self.local[np.isin(self.cells.of_facets(self.local), cells)]

    def shared(self, local: np.ndarray) -> np.ndarray:
        """The places in the shared arrays of facets numbered as in `local`."""
        return self.place[np.searchsorted(self.local, local)]

    @cached_property
    def tree(self) -> cKDTree:
        """A tree of the samples; sample i lies on facet i // samples per facet."""
        return cKDTree(self.x.reshape(-1, self.cells.dim))

    def least_distance(self, points: np.ndarray) -> np.ndarray:
        """How close the facets may come to each of some points, between their samples."""
        gaps, sample = self.tree.query(points)
        spacing = self.sizes[sample // self.x.shape[1]] / _INTERVALS[self.cells.dim]
        return np.sqrt(np.maximum(gaps**2 - (self.cells.dim - 1) * spacing**2 / 4, 0))

    @cached_property
    def vertex_x(self) -> np.ndarray:
        """The position of each boundary vertex."""
        x = np.empty((len(self.ids), self.cells.dim))
        x[self.vertices] = self.x[:, : self.vertices.shape[1]]
        return x

    @cached_property
    def meetings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each ordered pair of facets at a vertex: (facet, other facet, vertex, their angle)."""
        count = self.vertices.shape[1]
        order = np.argsort(self.vertices.ravel(), kind="stable")
        vertex = self.vertices.ravel()[order]
        shifts = range(1, np.bincount(vertex).max())
        same = [np.flatnonzero(vertex[shift:] == vertex[:-shift]) for shift in shifts]
        a = np.concatenate([order[index] for index in same])
        b = np.concatenate([order[index + k] for k, index in zip(shifts, same, strict=True)])
        a, b = np.r_[a, b], np.r_[b, a]
        normals = self.normals[:, :count].reshape(-1, self.cells.dim)
        turn = angle_between(normals[a], normals[b])
        turn[turn < self.noise[a // count] + self.noise[b // count]] = 0
        return a // count, b // count, self.vertices.ravel()[a], turn

    @cached_property
    def corner_angle(self) -> float:
        """The least angle between normals that makes a corner."""
        return SHARP["straight facets" if self.cells.order == 1 else "curved facets"]

    @cached_property
    def bend(self) -> np.ndarray:
        """The largest angle between each facet's normals and the one at its centre."""
        bend = angle_between(self.normals, self.normals[:, -1:]).max(axis=1)
        return np.where(bend > _BEND_MARGIN * self.noise, bend, 0)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The curvature that each facet stands for: its own, or that of the polygon it is in."""
        curvature = 2 * self.bend / self.sizes
        facet, other, _, turn = self.meetings
        gentle = (turn <= self.corner_angle) & (turn > 0)
        facet, other = facet[gentle], other[gentle]
        np.maximum.at(curvature, facet, turn[gentle] / norm(self.x[facet, -1] - self.x[other, -1]))
        return curvature


class Boundary(Facets):
    """All exterior facets.

    Attributes:
        local_entities: Those of `local`, as DOLFINx numbers them.
    """

    def __init__(self, cells: CellMaps) -> None:
        topology = cells.mesh.topology
        topology.create_connectivity(cells.dim - 1, cells.dim)
        entities = dmesh.exterior_facet_indices(topology)
        pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, entities)
        numbers = pairs[::2].astype(int) * len(cells.reference.normals) + pairs[1::2]
        order = np.argsort(numbers)
        super().__init__(cells, numbers[order])
        self.local_entities = entities[order]

    @cached_property
    def least_turn(self) -> np.ndarray:
        """For each facet, the least angle to a neighbour; 0 if it ends at a corner."""
        facet, _, vertex, turn = self.meetings
        turns = np.full(len(self.x), np.inf)
        np.minimum.at(turns, facet, turn * ~self.sharp[vertex])
        return turns

    @cached_property
    def sharp(self) -> np.ndarray:
        """Whether each vertex is a corner, or lies on an edge, of the body."""
        _, _, vertex, turn = self.meetings
        return np.bincount(vertex[turn > self.corner_angle], minlength=len(self.ids)) > 0

    def opening(self, a: np.ndarray, b: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """The angle through the body between facets that meet with the angle `turn` of `meetings`.

        Where a facet only stands for a curve, an angle within its error of a right one is that.
        """
        ahead = ((self.x[b, -1] - self.x[a, -1]) * (self.normals[a, -1] - self.normals[b, -1])).sum(
            -1
        )
        opening = np.pi + np.where((ahead > 0) | (turn > np.pi - _FOLDED), turn, -turn)
        arcs = (self.curvature * self.sizes)[[a, b]].sum(axis=0)
        slack = _CHORD_ERROR * arcs + _RIGHT_ANGLE_NOISE
        return np.where(abs(opening - np.pi / 2) < slack, np.pi / 2, opening)
