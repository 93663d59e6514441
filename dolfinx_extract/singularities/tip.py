"""A corner of a plane problem: its wedge, and the room that there is round it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..assembly.cellmaps import norm
from ..assembly.quadrature import Batch
from ..errors import ExtractionError
from ..fields.wedge import Mode, make_wedge
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.corner_shape import Corner, nearest_vertex
from ..geometry.cutoff import Cutoff, affordable, round_vertex
from ..geometry.locate import agreed, as_points, show

_BUDGET = 12_000  # cells in a default support; more adds cost and hardly any accuracy


def edge_kind(fixed: np.ndarray, normal: np.ndarray) -> str | None:
    """What a facet's projector means for a wedge; None if it fixes a direction askew to it."""
    count = round(np.trace(fixed))
    if count in (0, len(fixed)):
        return "clamped" if count else "free"
    across = normal @ fixed @ normal
    if count == 1 and across > 1 - 1e-10:
        return "sliding"
    return "guided" if count == len(fixed) - 1 and across < 1e-10 else None


def corner_vertex(bvp: BoundaryValueProblem, at: Any) -> int:
    """The boundary vertex that a user's `at` means."""
    if bvp.cells.dim != 2:
        raise ExtractionError("A corner is a point of a plane body. In a solid, use CrackFront.")
    point = agreed(bvp.cells, as_points(at, 2, many=False))
    return nearest_vertex(bvp.boundary, bvp.conditions.bc_mask, point)


class Tip:
    """A corner with its conditions and its material.

    Attributes:
        corner: Its shape.
        wedge: Its eigenfunctions.
        reach: How far the cells that touch it extend.
        own: The facets of each edge that a support may cross.
        facets: Those of both edges together.
        bent: Those of them that leave the rays of the wedge.
        clearance: The largest radius that a support may have.
    """

    def __init__(self, bvp: BoundaryValueProblem, vertex: int) -> None:
        self.bvp, self.cells, self.vertex = bvp, bvp.cells, vertex
        conditions, boundary = bvp.conditions, bvp.boundary
        self.corner = Corner(boundary, conditions.bc_mask, vertex)
        self.x = self.corner.tip
        self.name = f"The corner at {show(self.x)}"
        kinds = []
        for edge in self.corner.edges:
            normal = np.array([edge.direction[1], -edge.direction[0]])
            kind = edge_kind(conditions.fixed[edge.facets[0]], normal)
            if kind is None:
                raise ExtractionError(
                    f"{self.name} has an edge on which the fixed component is neither normal nor "
                    "tangential. Use 'sliding', or fix both components."
                )
            if kind != "free" and not edge.straight:
                raise ExtractionError(
                    f"{self.name} has a curved edge with a Dirichlet condition, on which the "
                    "wedge's fields don't vanish. Grade the mesh toward it with `grade`, until the "
                    "first cells are straight."
                )
            kinds.append(kind)
        # A free edge that soon bends is followed, and the dual field's flux through it is counted.
        self.own = [
            edge.facets if kind == "free" and edge.straight < 3 else edge.facets[: edge.straight]
            for edge, kind in zip(self.corner.edges, kinds, strict=True)
        ]
        self.facets = np.concatenate(self.own)
        self.bent = np.concatenate(
            [own[edge.straight :] for own, edge in zip(self.own, self.corner.edges, strict=True)]
        )
        held = norm(conditions.points - self.x).min(initial=np.inf)
        if held <= self.cells.resolution:
            raise ExtractionError(
                f"{self.name} is a point support, whose force would be a singularity of its own. "
                "Move it away; a body whose loads balance needs none."
            )
        gap, self._hides = self.corner.clearance(self.own)
        self.clearance = min(gap, held)
        if self.clearance <= self.cells.resolution:
            raise ExtractionError(
                f"{self.name} touches another part of the boundary, so no support fits round it."
            )
        self.wedge = make_wedge(self._law(), self.corner.opening, (kinds[0], kinds[1]))
        self.law = self.wedge.law

    def _law(self) -> Any:
        """The law at the tip. Also finds `reach`, and ends `clearance` at other materials."""
        cells, moduli = self.cells, self.bvp.moduli()
        near = cells.near(self.x[None], np.array([0.0 if moduli.uniform else self.clearance]))[1]
        distance = norm(cells.x[cells.vertices[near]] - self.x)
        touching = (cells.vertex_ids(near) == self.bvp.boundary.ids[self.vertex]).any(axis=1)
        self.reach = cells.comm.allreduce(distance[touching].max(initial=0), MPI.MAX)
        if moduli.uniform:
            return moduli.uniform
        at_tip = np.concatenate(cells.comm.allgather(moduli.means[near[touching]])).max(axis=0)
        foreign = ~moduli.equals(near, at_tip)
        self.clearance = cells.comm.allreduce(
            distance[foreign].min(initial=self.clearance), MPI.MIN
        )
        if self.clearance <= cells.resolution:
            raise ExtractionError(
                f"{self.name} lies on a material interface, or in a material that varies there, "
                "which changes its singular terms. That is not supported: the material must be "
                "constant on the cells round the corner."
            )
        return moduli.law.with_moduli(at_tip)

    @cached_property
    def _default_radius(self) -> float:
        return affordable(self.cells, self.x, 0.95 * self.clearance, _BUDGET)

    def cutoff(self, exponent: float, radius: float | None = None, share: float = 0.6) -> Cutoff:
        """A cut-off that fits, for fields r^−`exponent`."""
        require_radius(radius, self.clearance, f"the corner at {show(self.x)}")
        outer = self._default_radius if radius is None else min(radius, self.clearance * (1 - 1e-9))
        cutoff = round_vertex(self.cells, self.x, self.reach, outer, exponent, share)
        cutoff.depth = self.corner.depth if self._hides else None
        return cutoff

    def angle(self, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """θ at points x (dim, cell, point) of some cells, measured from the tip."""
        inside = self.cells.map(cells, self.cells.reference.centre[None], self.x)[0]
        return self.corner.angle(x, inside[..., 0].T)

    def fields(self, modes: Sequence[Mode], batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Modes of the wedge, and their gradients, in a batch whose origin is the tip."""
        return self.wedge.evaluate(modes, batch.x, self.angle(batch.cells, batch.x))


def require_radius(radius: Any, clearance: float, what: str) -> None:
    """Refuse a user's `radius` that is not a length that fits."""
    if radius is None:
        return
    if not isinstance(radius, int | float | np.number) or not radius > 0:
        raise ExtractionError(f"`radius` must be a positive number, not {radius!r}.")
    if radius > clearance * (1 + 1e-9):
        digit = 10.0 ** (np.floor(np.log10(clearance or 1)) - 3)
        raise ExtractionError(
            f"radius={radius:g} doesn't fit round {what}: it reaches another boundary, support or "
            f"material. The largest that fits is {np.floor(clearance / digit + 1e-6) * digit:.4g}."
        )
