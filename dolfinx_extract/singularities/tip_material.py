"""The materials round a corner: its sectors, and how far they reach."""

from mpi4py import MPI

import numpy as np

from ..assembly.cellmaps import norm
from ..assembly.quadrature import Batch
from ..errors import ExtractionError
from ..fields.laws import Law
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.corner_shape import Corner, cross, off_line, squared
from ..geometry.locate import show

_UNEVEN = 1e-3  # between the cells of a sector at the tip: more is a jump that was not made out
_GRADED = 3  # a support keeps to where a graded material is within this factor of that at the tip
_ALIGNED = 1e-2  # radians: in the smallest cells, any direction is in line but for rounding
_TIE = 9  # digits to which two sectors must agree, for their order to be settled otherwise


def interface_rays(bvp: BoundaryValueProblem, number: int, tip: np.ndarray) -> np.ndarray:
    """The directions (n, 2) in which interfaces leave a vertex, by their angle from x."""
    facets = bvp.moduli().interfaces.facets
    if not facets:
        return np.empty((0, 2))
    own = 2 * np.flatnonzero((facets.ids[facets.vertices[::2]] == number).any(axis=1))
    if facets.bend[own].any():
        raise ExtractionError(
            f"The corner at {show(tip)} lies on a curved interface, along which the wedge's fields "
            "don't hold. Draw the interface straight there; at a debond's tip, as one straight "
            "piece with the tip in its middle."
        )
    rays, x = [], facets.vertex_x - tip
    for first in facets.x[own, -1] - tip:  # the furthest vertex in line gives the most digits
        ray, ahead = first, x[abs(cross(first, x)) < _ALIGNED * (x @ first)]
        for vertex in ahead[np.argsort(norm(ahead))]:
            if abs(cross(ray, vertex)) <= off_line(bvp.cells, norm(ray)) * norm(vertex):
                ray = max(ray, vertex, key=norm)
        rays.append(ray)
    found = np.reshape(rays, (-1, 2))
    angles = (np.arctan2(found[:, 1], found[:, 0]) + 10.0**-_TIE) % (2 * np.pi)
    return np.asarray((found / norm(found)[:, None])[np.argsort(angles)])


class TipMaterial:
    """The sectors round a corner. Making it is collective.

    Attributes:
        angles: Those of the edges and of the interfaces between them, rising from 0.
        moduli: (sector, modulus) their limits at the tip.
        graded: Whether they vary in the cells at the tip.
    """

    def __init__(
        self, corner: Corner, bvp: BoundaryValueProblem, rays: np.ndarray, place: Batch
    ) -> None:
        """`place` has a sample at the tip in each of this rank's cells there."""
        self.corner, self.bvp, moduli, cells = corner, bvp, bvp.moduli(), bvp.cells
        self._touching, self.graded = place.cells, False
        angles = np.arctan2(cross(corner.first, rays), rays @ corner.first) % (2 * np.pi)
        inner = [squared(own, 0) for own in np.sort(angles)]
        self.angles = np.array([0, *(a for a in inner if 0 < a < corner.opening), corner.opening])
        self.moduli = moduli.largest[None]
        if moduli.uniform:
            return
        own = (
            self.sector(place.cells),
            moduli.at(place)[..., 0].T,
            moduli.means[place.cells],
            moduli.varies(place.cells),
            moduli.is_rough(place.cells),
        )
        sector, values, means, varies, rough = map(
            np.concatenate, zip(*cells.comm.allgather(own), strict=True)
        )
        self.graded = bool(varies.any())
        values = np.where(varies[:, None], values, means)
        self.moduli = np.array(
            [values[sector == i].max(axis=0) for i in range(len(self.angles) - 1)]
        )
        uneven = norm(values - self.moduli[sector]) > _UNEVEN * norm(values)
        if rough.any() or uneven.any():
            raise ExtractionError(
                f"The material jumps inside a cell at the corner at {show(corner.tip)}, or varies "
                "too fast for it. Put mesh lines on the interfaces, and refine."
            )
        self.graded |= cells.comm.allreduce(self._unlike(place.cells).any(), MPI.LOR)

    def sector(self, cells: np.ndarray) -> np.ndarray:
        """The sector of each of some cells."""
        if len(self.angles) == 2:
            return np.zeros(len(cells), int)
        geometry = self.bvp.cells
        inside = geometry.map(cells, geometry.reference.centre[None], self.corner.tip)[0]
        return np.searchsorted(self.angles[1:-1], self.corner.angle(inside, inside[..., 0].T)[:, 0])

    @property
    def laws(self) -> list[Law]:
        """Those of the sectors, frozen at the tip."""
        return [self.bvp.law.with_moduli(own) for own in self.moduli]

    @property
    def law(self) -> Law:
        """All of them as one."""
        law = self.laws[0]
        if len(self.moduli) > 1:
            law.by_cell = lambda cells: self.moduli[self.sector(cells)]
        return law

    @property
    def first(self) -> int:
        """The sector from which a junction's θ is measured: the stiffest, then the narrowest."""
        stiffness = np.array([own.stiffness for own in self.laws])
        keys = np.diff(self.angles), -stiffness / stiffness.max()
        return int(np.lexsort(np.round(keys, _TIE))[0])

    def _unlike(self, cells: np.ndarray) -> np.ndarray:
        return ~self.bvp.last_moduli.equals(cells, self.moduli[self.sector(cells)])

    def _rays(self) -> list[np.ndarray]:
        return [self.corner.ray(own) for own in self.angles[bool(self.corner.edges) : -1]]

    def _straddle(self, cells: np.ndarray) -> np.ndarray:
        """Whether each cell lies across the ray of an interface."""
        geometry, found = self.bvp.cells, np.zeros(len(cells), bool)
        x = geometry.x[geometry.nodes[cells]] - self.corner.tip
        slack = 2 * off_line(geometry, norm(x).max(axis=1, initial=0))[:, None]
        for ray in self._rays():
            side = cross(ray, x)
            # Between two nodes on either side, the line passes ahead of the tip if this holds.
            pairs = (side > slack)[:, :, None] & (side < -slack)[:, None]
            found |= (pairs & (cross(x[:, None], x[:, :, None]) > 0)).any(axis=(1, 2))
        return found

    def _ungraded(self, cells: np.ndarray) -> np.ndarray:
        """Whether each cell is no part of the smooth material at the tip, or far unlike it."""
        bvp, moduli = self.bvp, self.bvp.last_moduli
        own, frozen = (
            bvp.law.with_moduli(each.T).stiffness
            for each in (moduli.means[cells], self.moduli[self.sector(cells)])
        )
        far = (np.maximum(own / frozen, frozen / own) > _GRADED) & ~np.isin(cells, self._touching)
        return np.asarray(far | moduli.is_rough(cells))

    def clearance(self, most: float) -> float:
        """The distance, up to the `most`, to the nearest cell that the sectors don't hold for."""
        cells, moduli, tip = self.bvp.cells, self.bvp.last_moduli, self.corner.tip
        if moduli.uniform:
            return most
        near = cells.near(tip[None], np.array([most]))[1]
        foreign = self._straddle(near) | (self._ungraded if self.graded else self._unlike)(near)
        distance = norm(cells.x[cells.vertices[near[foreign]]] - tip).min(initial=most)
        if self.graded and (facets := moduli.interfaces.facets):
            x = facets.vertex_x - tip
            slack = 2 * off_line(cells, norm(x))
            on = [(abs(cross(ray, x)) <= slack) & (x @ ray >= -slack) for ray in self._rays()]
            distance = norm(x[~np.any([norm(x) < 0, *on], axis=0)]).min(initial=distance)
        return float(cells.comm.allreduce(distance, MPI.MIN))
