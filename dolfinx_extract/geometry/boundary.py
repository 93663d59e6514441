"""The boundary of a distributed mesh, with its corners and curvature, known to every rank.

Corners, clearances and walls are then found by the same serial code everywhere, so they can't
depend on the partition. Only the boundary's shape is shared, never a solution.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..assembly.cellmaps import CellMaps, norm
from .facet_samples import BLOCK, blocks
from .shared_facets import SharedFacets

# Facets that meet at more than this angle make a corner; at less, they follow a curve. Straight
# facets may turn by the 30° of a 12-sided polygon, without a tie; curved ones follow far closer.
SHARP = {"straight facets": np.radians(32), "curved facets": np.radians(12)}
_BEND_MARGIN = 10  # a facet is bent only if its normals differ by this many times their noise
_FOLDED = 1e-3  # this close to π a turn is a crack's tip, where the facets' offsets give no side
_CHORD_ERROR = 0.6  # of curvature × size: a chord's normal is off by ½ of that, and this is over it
_RIGHT_ANGLE_NOISE = 1e-6  # radians: what rounded coordinates may leave of an exact right angle

type Meetings = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def picked(meetings: Meetings, chosen: np.ndarray) -> Meetings:
    """Some of some meetings."""
    facet, other, vertex, turn = (own[chosen] for own in meetings)
    return facet, other, vertex, turn


def joined(parts: Iterable[Meetings]) -> Meetings:
    """All of several."""
    facet, other, vertex, turn = map(np.concatenate, zip(*parts, strict=True))
    return facet, other, vertex, turn


def angle_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle between unit vectors, accurate when it is small."""
    return 2 * np.arctan2(norm(a - b), norm(a + b))


class Facets(SharedFacets):
    """With the angles at which they meet."""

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
        every = self.meetings_at(np.arange(len(self.ids))) if self.are_many else [self.meetings]
        return joined(picked(own, own[3] > 0) for own in every)

    def meetings_near(self, vertices: np.ndarray) -> Meetings:
        """The `meetings` at some of the vertices."""
        if self.are_many:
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
        return self.meetings_at(vertices) if self.are_many else iter([self.meetings_near(vertices)])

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
