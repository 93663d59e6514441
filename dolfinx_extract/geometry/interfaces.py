"""The facets between materials, and the corners that they make."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..assembly.quadrature import Batch
from .boundary import Boundary, Facets
from .corner_shape import KINK
from .locate import distance_to

_MOST_JUNCTIONS = 100  # more are the steps of an image, or of a field that is given cell by cell


class Interfaces:
    """The inner facets across which some data jumps. Making them is collective.

    Attributes:
        facets: Both sides of each, one after the other; None if there are none.
        values: (facet, component) the data at their centres, on their own side.
        unclear: The places among `jumps` beside cells within which the data may jump.
    """

    def __init__(
        self,
        boundary: Boundary,
        jumps: np.ndarray,
        at: Callable[[Batch], np.ndarray],
        is_rough: Callable[[np.ndarray], np.ndarray],
        same: float,
    ) -> None:
        """`jumps` are the vertices to look among; values are one if within the share `same`."""
        self.boundary, self.jumps, cells = boundary, jumps, boundary.cells
        self.facets: Facets | None = None
        self.values, self.unclear = np.empty((0, 0)), jumps
        if not len(jumps):
            return
        shape, among = cells.reference, (distance_to(jumps, cells.x) == 0)[cells.vertices]
        touching = np.flatnonzero(among.any(axis=1))
        rough = cells.x[np.unique(cells.vertices[touching[is_rough(touching)]])]
        rough = np.concatenate(cells.comm.allgather(rough))
        self.unclear = jumps[distance_to(rough, jumps) == 0]
        local = np.flatnonzero(among[:, shape.facet_vertices].all(axis=2))
        found = Facets(cells, local := np.setdiff1d(local, boundary.local))
        owner, side = np.divmod(local, len(shape.normals))
        centres = shape.vertices[shape.facet_vertices].mean(axis=1)[side, None]
        values = found.share(at(Batch(cells, owner, owner, centres, None, cells.centre))[..., 0].T)
        sizes = abs(values).max(axis=1, initial=0)
        differ = abs(values[::2] - values[1::2]).max(axis=1, initial=0) > same * sizes[::2]
        differ &= (distance_to(self.unclear, found.vertex_x) > 0)[found.vertices[::2]].any(axis=1)
        if differ.any():
            kept = differ.repeat(2)
            self.facets, self.values = Facets(cells, local[kept[found.place]]), values[kept]

    @cached_property
    def turns(self) -> np.ndarray:
        """The angle by which the interface turns at each of the facets' vertices.

        It is π where it ends, branches or meets the boundary.
        """
        facets = self.facets
        assert facets
        a, b, vertex, turn = facets.meetings
        turns = np.zeros(len(facets.ids))
        np.maximum.at(turns, vertex, np.minimum(turn, np.pi - turn))
        turns[turns < 2 * facets.noise.max()] = 0
        if facets.cells.dim == 2:
            offsets = (facets.x[own, -1] - facets.vertex_x[vertex] for own in (a, b))
            back = (np.multiply(*offsets).sum(axis=1) > 0) & (a // 2 != b // 2)
            turns[vertex[back]] = np.pi
            turns[np.bincount(facets.vertices.ravel()) != 4] = np.pi
        turns[np.isin(facets.ids, self.boundary.ids)] = np.pi
        return turns

    @cached_property
    def kinked(self) -> np.ndarray:
        """The places among `jumps` at which the solution may be singular."""
        if not self.facets:
            return self.unclear
        return np.vstack([self.unclear, self.facets.vertex_x[self.turns > 0]])

    @cached_property
    def junctions(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and the places of the corners inside a plane body.

        As on the boundary, a kink between straight runs is one however slight.
        """
        if not (facets := self.facets) or facets.cells.dim > 2:
            return self.boundary.ids[:0], self.jumps[:0]
        sharp = self.turns > facets.corner_angle
        curving = ((self.turns > 0) & ~sharp)[facets.vertices].all(axis=1) | (facets.bend > 0)
        alone = np.bincount(facets.vertices[curving].ravel(), minlength=len(sharp)) == 0
        chosen = (sharp | (alone & (self.turns > KINK))) & ~np.isin(facets.ids, self.boundary.ids)
        return facets.ids[chosen], facets.vertex_x[chosen]

    @property
    def are_few(self) -> bool:
        """Whether each junction is worth terms of its own."""
        return len(self.junctions[0]) <= _MOST_JUNCTIONS
