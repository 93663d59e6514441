"""The boundary of a distributed mesh, known to every rank.

Corners, clearances and walls are then found by the same serial code everywhere, so they can't
depend on the partition. Only the boundary's shape is shared, never a solution. Of a solid with
straight edges only the vertices are; samples and angles follow from those when they are asked for.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import cast

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial import cKDTree

from ..assembly.cellmaps import CellMaps, norm
from ..assembly.quadrature import Batch
from ..assembly.reference import tabulate
from .facet_samples import BLOCK, FacetSamples, across, blocks, positions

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
_FEW = 20_000  # up to this many facets, one tree of all their samples takes little memory

type Meetings = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def picked(meetings: Meetings, chosen: np.ndarray) -> Meetings:
    """Some of some meetings."""
    facet, other, vertex, turn = (own[chosen] for own in meetings)
    return facet, other, vertex, turn


def joined(parts: Iterable[Meetings]) -> Meetings:
    """All of several."""
    facet, other, vertex, turn = map(np.concatenate, zip(*parts, strict=True))
    return facet, other, vertex, turn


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

    def _close_to(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, cKDTree]:
        """The numbers of at least all samples within a reach of some points, and their tree."""
        if len(self) <= _FEW:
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
        reach = self._centres.query(points)[0].max(initial=0) if len(self) > _FEW else 0
        numbers, tree = self._close_to(points, reach)
        gaps, found = tree.query(points, np.arange(min(count, tree.n)) + 1)
        return gaps, *np.divmod(numbers[found], len(self.points))

    def within(self, point: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
        """The samples within a radius, nearest first: their offset, facet, and place on it."""
        if len(self) <= _FEW:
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

    def meetings_at(self, vertices: np.ndarray) -> Iterator[Meetings]:
        """The `meetings` at some of the vertices, for a few thousand of those at a time."""
        count, chosen = self.vertices.shape[1], np.zeros(len(self.ids), bool)
        chosen[vertices] = True
        slots = np.flatnonzero(chosen[self.vertices])
        slots = slots[np.argsort(self.vertices.ravel()[slots], kind="stable")]
        starts = np.flatnonzero(np.diff(self.vertices.ravel()[slots], prepend=-1))
        for own in np.split(slots, starts[BLOCK::BLOCK]):
            (facet, corner), vertex = np.divmod(own, count), self.vertices.ravel()[own]
            shifts = range(1, np.unique(vertex, return_counts=True)[1].max(initial=0))
            same = [np.flatnonzero(vertex[shift:] == vertex[:-shift]) for shift in shifts]
            a = np.concatenate([own[:0], *same])
            b = np.concatenate([own[:0], *(index + k for k, index in enumerate(same, 1))])
            normals = self.normals[facet, corner]
            turn = angle_between(normals[a], normals[b])
            turn[turn < self.noise[facet[a]] + self.noise[facet[b]]] = 0
            a, b = np.r_[a, b], np.r_[b, a]
            yield facet[a], facet[b], vertex[a], np.r_[turn, turn]

    @cached_property
    def meetings(self) -> Meetings:
        """Each ordered pair of facets at a vertex: (facet, other facet, vertex, their angle)."""
        return joined(self.meetings_at(np.arange(len(self.ids))))

    @cached_property
    def creases(self) -> Meetings:
        """The `meetings` at an angle. On flat faces there are none, so they are far fewer."""
        every = self.meetings_at(np.arange(len(self.ids))) if len(self) > _FEW else [self.meetings]
        return joined(picked(own, own[3] > 0) for own in every)

    def meetings_near(self, vertices: np.ndarray) -> Meetings:
        """The `meetings` at some of the vertices."""
        if len(self) > _FEW:
            return joined(self.meetings_at(vertices))
        return picked(self.meetings, np.isin(self.meetings[2], vertices))

    def changes(self, labels: np.ndarray) -> Meetings:
        """The `meetings` at the vertices of creases, and where a label of the facets changes."""
        some = np.zeros(len(self.ids), labels.dtype)
        some[self.vertices] = labels[:, None]
        differ = self.vertices[some[self.vertices] != labels[:, None]]
        return self.meetings_near(np.union1d(differ, self.creases[2]))

    def own_meetings(self) -> Iterator[Meetings]:
        """Those at the vertices of this rank's facets."""
        vertices = self.vertices[self.place].ravel()
        return (
            self.meetings_at(vertices) if len(self) > _FEW else iter([self.meetings_near(vertices)])
        )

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
        normals = (self.normals[own] for own in blocks(np.arange(len(self))))
        bend = np.concatenate([angle_between(own, own[:, -1:]).max(axis=1) for own in normals])
        return np.where(bend > _BEND_MARGIN * self.noise, bend, 0)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The curvature that each facet stands for: its own, or that of the polygon it is in."""
        curvature = 2 * self.bend / self.sizes
        facet, other, _, turn = self.creases
        gentle = turn <= self.corner_angle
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
        _, _, vertex, turn = self.creases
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
