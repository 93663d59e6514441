"""The boundary of a distributed mesh, known to every rank.

Corners, clearances and walls are then found by the same serial code everywhere, so they can't
depend on the partition. Only the boundary's shape is shared, never a solution. Of a solid with
straight edges only the vertices are; samples and angles follow from those when they are asked for.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial import cKDTree

from ..assembly.cellmaps import CellMaps, norm
from ..assembly.quadrature import Batch
from ..assembly.reference import tabulate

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
_BLOCK = 4000  # facets or vertices that are worked on at one time, which bounds the memory

type Meetings = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def blocks(entities: np.ndarray) -> Iterator[np.ndarray]:
    """Some entities, a few thousand at a time; one empty block for none."""
    return (entities[i : i + _BLOCK] for i in range(0, max(len(entities), 1), _BLOCK))


def _gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, with no copy beside the result."""
    counts, rows = comm.allgather(len(rows)), np.ascontiguousarray(rows)
    every = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
    comm.Allgatherv(rows, (every, np.multiply(counts, np.prod(rows.shape[1:], dtype=int))))
    return every


def angle_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle between unit vectors, accurate when it is small."""
    return 2 * np.arctan2(norm(a - b), norm(a + b))


class Facets:
    """Some facets of the cells, known to every rank in an order that no partition changes.

    Attributes:
        local: This rank's facets, as cell × facets per cell + local facet, sorted.
        place: Where each of `local` is in the shared arrays.
        vertices: (facet, vertex) numbers of the facets' vertices.
        ids: The mesh's number for each of those.
        vertex_x: Their positions.
        points: The samples of `x` on the reference facet.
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
            across = np.cross(*self._hats[1:, None, -1:] @ (ends - ends[:, :1]))
            self._flipped = self.share((across[:, 0] * normals[:, 0]).sum(axis=1) < 0)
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

    def x_of(self, facets: np.ndarray) -> np.ndarray:
        """`x` of some facets, which in a solid with straight edges needs no array of all."""
        if "x" in vars(self):
            return self.x[facets]
        ends = self.vertex_x[self.vertices[facets]]
        x = ends[:, :1] + self._hats[0] @ (ends - ends[:, :1])
        x[:, : ends.shape[1]] = ends
        return np.asarray(x)

    def normals_of(self, facets: np.ndarray, samples: slice = slice(None)) -> np.ndarray:
        """The same for `normals`, at some of the samples."""
        if "normals" in vars(self):
            return self.normals[facets, samples]
        ends = self.vertex_x[self.vertices[facets]]
        across = np.cross(*self._hats[1:, None, samples] @ (ends - ends[:, :1]))
        size = norm(across) * np.where(self._flipped[facets, None], -1, 1)
        return np.asarray(across / np.where(size == 0, np.nan, size)[..., None])

    def centre_normals(self, facets: np.ndarray) -> np.ndarray:
        """Those at the centres, (facet, dim)."""
        return self.normals_of(facets, slice(-1, None))[:, 0]

    @cached_property
    def _hats(self) -> np.ndarray:
        return tabulate(self.cells.reference.facet.linear, self.points)

    def _of_all(self, found: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What a function gives for each facet, worked out in blocks."""
        first = found(np.arange(len(self))[:1])
        result = np.empty((len(self), *first.shape[1:]), first.dtype)
        for facets in blocks(np.arange(len(self))):
            result[facets] = found(facets)
        return result

    @cached_property
    def x(self) -> np.ndarray:
        """(facet, sample, dim) points on the facets: the vertices first, the centre last."""
        return self._of_all(self.x_of)

    @cached_property
    def normals(self) -> np.ndarray:
        """The outward unit normals there."""
        return self._of_all(self.normals_of)

    @cached_property
    def noise(self) -> np.ndarray:
        """The error that round-off in the coordinates leaves in each facet's normal."""
        return _NORMAL_NOISE + self.cells.resolution / self.sizes

    def share(self, values: np.ndarray) -> np.ndarray:
        """Values on `local`, gathered into an array over all the facets."""
        return _gathered(self.cells.comm, values)[self._order]

    def nearby(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Values on `local`, as a function of the facets in `own_meetings`. Collective."""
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

    @cached_property
    def tree(self) -> cKDTree:
        """A tree of the samples; sample i lies on facet i // samples per facet."""
        return cKDTree(self.x.reshape(-1, self.cells.dim))

    def least_distance(self, points: np.ndarray) -> np.ndarray:
        """How close the facets may come to each of some points, between their samples."""
        gaps, sample = self.tree.query(points)
        spacing = self.sizes[sample // self.x.shape[1]] / _INTERVALS[self.cells.dim]
        return np.sqrt(np.maximum(gaps**2 - (self.cells.dim - 1) * spacing**2 / 4, 0))

    def meetings_at(self, vertices: np.ndarray) -> Iterator[Meetings]:
        """The `meetings` at some of the vertices, for a few thousand of those at a time."""
        count, chosen = self.vertices.shape[1], np.zeros(len(self.ids), bool)
        chosen[vertices] = True
        slots = np.flatnonzero(chosen[self.vertices])
        slots = slots[np.argsort(self.vertices.ravel()[slots], kind="stable")]
        starts = np.flatnonzero(np.diff(self.vertices.ravel()[slots], prepend=-1))
        for own in np.split(slots, starts[_BLOCK::_BLOCK]):
            (facet, corner), vertex = np.divmod(own, count), self.vertices.ravel()[own]
            shifts = range(1, np.unique(vertex, return_counts=True)[1].max(initial=0))
            same = [np.flatnonzero(vertex[shift:] == vertex[:-shift]) for shift in shifts]
            a = np.concatenate([own[:0], *same])
            b = np.concatenate([own[:0], *(index + k for k, index in enumerate(same, 1))])
            normals = self.normals_of(facet, slice(count))[np.arange(len(own)), corner]
            turn = angle_between(normals[a], normals[b])
            turn[turn < self.noise[facet[a]] + self.noise[facet[b]]] = 0
            a, b = np.r_[a, b], np.r_[b, a]
            yield facet[a], facet[b], vertex[a], np.r_[turn, turn]

    @cached_property
    def meetings(self) -> Meetings:
        """Each ordered pair of facets at a vertex: (facet, other facet, vertex, their angle)."""
        parts = zip(*self.meetings_at(np.arange(len(self.ids))), strict=True)
        facet, other, vertex, turn = map(np.concatenate, parts)
        return facet, other, vertex, turn

    def own_meetings(self) -> Iterator[Meetings]:
        """Those at the vertices of this rank's facets."""
        return self.meetings_at(self.vertices[self.place].ravel())

    def at_edges(self, meetings: Meetings) -> np.ndarray:
        """Whether each of all the meetings at some vertices is at a corner, or on an edge."""
        _, _, vertex, turn = meetings
        return np.isin(vertex, vertex[turn > self.corner_angle])

    @cached_property
    def corner_angle(self) -> float:
        """The least angle between normals that makes a corner."""
        return SHARP["straight facets" if self.cells.order == 1 else "curved facets"]

    @cached_property
    def bend(self) -> np.ndarray:
        """The largest angle between each facet's normals and the one at its centre."""

        def largest(facets: np.ndarray) -> np.ndarray:
            normals = self.normals_of(facets)
            return np.asarray(angle_between(normals, normals[:, -1:]).max(axis=1))

        bend = self._of_all(largest)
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
        turns = np.full(len(self), np.inf)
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
