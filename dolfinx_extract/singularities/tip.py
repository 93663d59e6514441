"""A corner of a plane problem: its wedge, and the room that there is round it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from numbers import Real

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from ..assembly.cellmaps import norm
from ..assembly.dg_field import DGField
from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch, is_followed
from ..errors import ExtractionError
from ..fields.laws import Law
from ..fields.sector_wedge import wedge_of
from ..fields.sectors import BONDED, rotation
from ..fields.wedge import Mode, Wedge
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.live import Named
from ..geometry.axis import on_axis
from ..geometry.corner_shape import Corner, Edge, Junction, nearest_vertex, special_vertices
from ..geometry.cutoff import ROUND_OFF, Cutoff, affordable, round_vertex
from ..geometry.locate import agreed, as_points, show
from .tip_material import TipMaterial, interface_rays

_BUDGET = 12_000  # cells in a default support; more adds cost and hardly any accuracy
_FILL = 0.95  # of the clearance, which is measured to samples of the boundary and may be less
_PLATEAU = 0.6  # the share of the radius with q = 1: ∇q stays away from the tip's poor cells
_FEWEST_STRAIGHT = 3  # facets: a support within fewer is too small, so the bend is followed
_SHOWN = 1e-6  # of a digit: a radius that is shown to four digits is not rounded down by round-off
ALIGNED = 1e-10  # the squared sine, or cosine, between a fixed direction and a facet's normal


def edge_kind(fixed: np.ndarray, normal: np.ndarray) -> str | None:
    """What a facet's projector means for a wedge; None if it fixes a direction askew to it."""
    count = round(np.trace(fixed))
    if count in (0, len(fixed)):
        return "clamped" if count else "free"
    across = normal @ fixed @ normal
    if count == 1 and across > 1 - ALIGNED:
        return "sliding"
    return "guided" if count == len(fixed) - 1 and across < ALIGNED else None


def vertices(bvp: BoundaryValueProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers and places of the boundary's vertices and then of the junctions. Collective.

    Third come the indices of the corners among them.
    """
    boundary, interfaces = bvp.boundary, bvp.moduli().interfaces
    (ids, x), count = interfaces.junctions, len(boundary.ids)
    met = np.flatnonzero(np.isin(boundary.ids, interfaces.facets.ids if interfaces.facets else []))
    corners = np.union1d(special_vertices(boundary, bvp.conditions.bc_mask), met)
    corners = np.r_[corners, count + np.arange(len(ids))]
    return np.r_[boundary.ids, ids], np.vstack([boundary.vertex_x, x]), corners


def corner_vertex(bvp: BoundaryValueProblem, at: npt.ArrayLike) -> int:
    """The index among `vertices` that a user's `at` means."""
    if bvp.cells.dim != 2:
        raise ExtractionError("A corner is a point of a plane body. In a solid, use CrackFront.")
    point = agreed(bvp.cells, as_points(at, 2, many=False))
    return nearest_vertex(bvp.boundary, *vertices(bvp)[1:], point)


def all_tips(
    bvp: BoundaryValueProblem, near: Callable[[np.ndarray], object] | None = None
) -> "list[Tip]":
    """The corners of a plane problem whose eigenfunctions are known; or those that are `near`."""
    tips, (_, x, corners) = [], vertices(bvp)
    if not bvp.last_moduli.interfaces.are_few:
        corners = special_vertices(bvp.boundary, bvp.conditions.bc_mask)
    for vertex in corners.tolist():
        with suppress(ExtractionError):
            tips += [Tip(bvp, vertex)] if near is None or near(x[vertex]) else []
    return tips


class Tip:
    """A corner with its conditions and its material.

    Attributes:
        corner: Its shape.
        number: Its vertex, in the mesh's own numbering.
        start: The angle of its first edge.
        material: Its sectors.
        law: Their laws, frozen at the tip.
        reach: How far the cells that touch it extend.
        own: The facets of each edge that a support may cross.
        facets: Those of both edges together.
        bent: Those of them that leave the rays of the wedge.
        coupled: The edges on which a(u, v) has a term at the tip.
        clearance: The distance to the nearest other boundary, held point or material.
    """

    def __init__(self, bvp: BoundaryValueProblem, vertex: int) -> None:
        """`vertex` is an index among `vertices`."""
        self.bvp, self.cells, self.vertex = bvp, bvp.cells, vertex
        conditions, boundary, moduli = bvp.conditions, bvp.boundary, bvp.moduli()
        numbers, places = moduli.interfaces.junctions
        self.number = int(np.r_[boundary.ids, numbers][vertex])
        self.x = np.vstack([boundary.vertex_x, places])[vertex]
        self.name = f"The corner at {show(self.x)}"
        if bvp.revolved and on_axis(self.cells, self.x[0]):
            raise ExtractionError(
                f"{self.name} lies on the axis, where it is the tip of a cone, and not a wedge. "
                "Its singular fields are not supported."
            )
        self._find_shape()
        self.start = float(np.arctan2(self.corner.first[1], self.corner.first[0]))
        kinds = [self._kind(edge) for edge in self.corner.edges]
        # A free edge that soon bends is followed, and the dual field's flux through it is counted.
        self.own = [
            edge.facets
            if kind == "free" and edge.straight < _FEWEST_STRAIGHT
            else edge.facets[: edge.straight]
            for edge, kind in zip(self.corner.edges, kinds, strict=True)
        ]
        bent = [own[edge.straight :] for own, edge in zip(self.own, self.corner.edges, strict=True)]
        self.facets, self.bent = (np.concatenate([np.empty(0, int), *a]) for a in (self.own, bent))
        held = norm(conditions.points - self.x).min(initial=np.inf)
        if held <= self.cells.resolution:
            raise ExtractionError(
                f"{self.name} is a point support or has a point load, whose force is a stronger "
                "singularity than its own. Move that away; a body whose loads balance needs no "
                "support."
            )
        gap, self._hides = self.corner.clearance(self.own)
        self.clearance = self.material.clearance(outermost := min(gap, held))
        if self.clearance <= self.cells.resolution:
            raise ExtractionError(
                f"{self.name} touches another part of the boundary, or an interface that bends, so "
                "no support fits round it."
            )
        self.law, self._radii = self.material.law, dict[float, float]()
        self.law.radius = self.x[0] if bvp.revolved else 1.0
        self._kinds = (kinds[0], kinds[1]) if kinds else BONDED
        self.coupled = [i for i, own in enumerate(self.own) if moduli.on_facets[own[0]]]
        self._room = outermost if moduli.mild and not self.law.by_cell else self.clearance

    def _find_shape(self) -> None:
        """Set `corner`, `material` and `reach`."""
        bvp, cells, boundary = self.bvp, self.cells, self.bvp.boundary
        rays, place = interface_rays(bvp, self.number, self.x), self.place()
        if self.vertex < len(boundary.ids):
            self.corner = Corner(boundary, bvp.conditions.bc_mask, self.vertex)
        else:
            first = TipMaterial(Junction(boundary, self.x, rays[0]), bvp, rays, place).first
            self.corner = Junction(boundary, self.x, rays[first])
        self.material = TipMaterial(self.corner, bvp, rays, place)
        distance = norm(cells.x[cells.vertices[place.cells]] - self.x)
        self.reach = cells.comm.allreduce(distance.max(initial=0), MPI.MAX)

    def _kind(self, edge: Edge) -> str:
        normal = np.array([edge.direction[1], -edge.direction[0]])
        kind = edge_kind(self.bvp.conditions.fixed[edge.facets[0]], normal)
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
        return kind

    @cached_property
    def wedge(self) -> Wedge:
        """Its eigenfunctions."""
        return wedge_of(self.material.laws, self.material.angles, self._kinds, rotation(self.start))

    @property
    def is_plain(self) -> bool:
        """Whether its edges are straight as far as a support goes, and a is a₀ at the tip.

        If not, or if the material is extremely anisotropic, its terms as basis functions are read
        only to a few digits, and layers do better.
        """
        plain = not (self.coupled or len(self.bent) or self.varies)
        return plain and is_followed(2, self.wedge.stretch)

    @property
    def varies(self) -> bool:
        """Whether the coefficients of a vary at the tip: the material, or the radius."""
        return self.material.graded or self.bvp.revolved

    def default_radius(self, crossing: bool = False) -> float:
        """That of a `cutoff`, unless the user gives one."""
        room = self._room if crossing else self.clearance
        if room not in self._radii:
            self._radii[room] = affordable(self.cells, self.x, _FILL * room, _BUDGET)
        return self._radii[room]

    def cutoff(
        self,
        exponent: float,
        radius: float | None = None,
        share: float = _PLATEAU,
        crossing: bool = False,
    ) -> Cutoff:
        """A cut-off that fits, for fields r^−`exponent`.

        With `crossing`, for integrals that hold in any material, it may reach into a similar one.
        """
        room = self._room if crossing else self.clearance
        require_radius(radius, room, f"the corner at {show(self.x)}")
        outer = (
            self.default_radius(crossing) if radius is None else min(radius, room * (1 - ROUND_OFF))
        )
        depth = (lambda offsets, owners: self.corner.depth(offsets)) if self._hides else None
        return round_vertex(self.cells, self.x, self.reach, outer, exponent, share, depth)

    def angle(self, cells: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """θ at points x (dim, cell, point) from the tip in some cells; or at their centres."""
        inside = self.cells.map(cells, self.cells.reference.centre[None], self.x)[0]
        return self.corner.angle(inside if x is None else x, inside[..., 0].T)

    def straight_edges(self, radius: float) -> list[np.ndarray]:
        """The straight facets of each edge, as far as a support of `radius` touches them."""
        counts = [min(np.searchsorted(e.radii, radius) + 1, e.straight) for e in self.corner.edges]
        return [
            e.facets[:count] for e, count in zip(self.corner.edges, counts, strict=True) if count
        ]

    def place(self) -> Batch:
        """A sample at the tip in each of this rank's cells there, which together give the mean."""
        cells = self.cells.near(self.x[None], np.zeros(1))[1]
        own, vertex = np.nonzero(self.cells.vertex_ids(cells) == self.number)
        batch = Batch(
            self.cells, own, cells[own], self.cells.reference.vertices[vertex, None], None, self.x
        )
        batch.dx = batch.dx / self.bvp.comm.allreduce(len(own))
        return batch

    def samples(self, edge: int) -> Iterator[Batch]:
        """A sample at the tip on the first facet of an edge, if this rank owns that."""
        boundary, first = self.bvp.boundary, self.own[edge][:1]
        end = np.array([[float(boundary.vertices[first[0], 1] == self.vertex)]])
        for cell, facet in zip(
            *np.divmod(boundary.mine(first), len(self.cells.reference.normals)), strict=True
        ):
            yield Batch(
                self.cells, np.zeros(1, int), np.array([cell]), end, None, self.x, int(facet)
            )

    def position(self, cells: np.ndarray) -> tuple[Expr, Expr]:
        """In UFL: x measured from the tip, and an angle within π of that of x in some cells."""
        mesh, angles = self.cells.mesh, self.start + self.angle(cells)
        branch = DGField.constants(self.cells, cells, angles, on_facets=False)
        x = ufl.SpatialCoordinate(mesh) - Named(mesh, self.x, "tip")
        return x, branch.ufl(self.cells, "branch", ())


class TipFields:
    """The real parts of some modes of a tip's wedge."""

    def __init__(self, tip: Tip, modes: Sequence[Mode]) -> None:
        self.tip, self._fields = tip, tip.wedge.fields(modes, tip.start)

    def __call__(self, batch: Batch, x: np.ndarray | None = None) -> Jet:
        """Values and gradients in a batch whose origin is the tip, or at x from the tip."""
        return self._fields(batch.x if x is None else x, self.tip.angle(batch.cells))

    def ufl(self, index: int, law: Law, x: Expr, branch: Expr) -> Expr:
        """One of them in UFL, for the tip's law and `Tip.position`."""
        return self._fields.ufl(index, law, x, branch, partial(Named, self.tip.cells.mesh))


def require_radius(radius: object, clearance: float, what: str) -> None:
    """Refuse a user's `radius` that is not a length that fits."""
    if radius is None:
        return
    if not isinstance(radius, int | float | np.number) or not radius > 0:
        raise ExtractionError(f"`radius` must be a positive number, not {radius!r}.")
    if radius > clearance * (1 + ROUND_OFF):
        digit = 10.0 ** (np.floor(np.log10(clearance or 1)) - 3)
        largest = np.floor(clearance / digit + _SHOWN) * digit
        raise ExtractionError(
            f"radius={radius:g} doesn't fit round {what}: it reaches another boundary, support or "
            f"material. The largest that fits is {largest:.4g}."
        )


def require_length(length: object) -> None:
    """Refuse a user's reference `length` that is none."""
    if type(length) is bool or not isinstance(length, Real) or not 0 < float(length) < np.inf:
        raise ExtractionError(f"`length` must be a positive number, not {length!r}.")
