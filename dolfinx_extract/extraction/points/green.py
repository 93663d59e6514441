"""Point values and derivatives from the fundamental solution, for many points in one pass."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...assembly.kernels import Jet
from ...assembly.quadrature import Batch, singular
from ...errors import ExtractionError
from ...fields.fundamental import Source, Superposed, multipoles
from ...fields.laws import Law
from ...formulation.condensed import Mix, condensed
from ...formulation.integrals import SOLUTION, Integral, Part, Shortcut, Term, observed
from ...formulation.live import Named
from ...geometry.cutoff import ROUND_OFF, Cutoff, radial
from ..blending import UserFunctions
from ..functional import SolutionDegree
from ..reciprocity import Reciprocity, Rule
from .located import LocatedPoints
from .patches import GreenPatch

_PLATEAU = 0.68  # the share of the radius with q = 1: a thin ring is cheap, and far from the point
_THINNER = {2: 0.17, 3: 0}  # added to that for many points; in a solid the ring is a cell thick
_GROUP = {2: 12, 3: 2}  # points whose cells are listed at one time, which bounds the memory
# Digits to ask of `singular`, whose estimate is cautious by about three. By dimension: beyond the
# solution's degree, so that they keep ahead of its error; and the most, for their cost.
_DIGITS = {2: (7, 12), 3: (3, 8)}
_FEWER_DIGITS = 1.5  # for many points, whose small supports have larger errors anyway
_CONDENSED = {2: 0, 3: 4}  # up to this degree, projecting s costs less than it saves
_EXACT = 8  # with fewer digits, a form must use the very same rules to give the same number
_PLATEAU_SLACK = 2  # fewer digits on the plateau, where only the loads count
_NO_CUTOFF = 1e-9  # a value of a user's cut-off that is zero but for interpolation


def _digits(dim: int, order: int, crowding: float = 0) -> float:
    beyond, most = _DIGITS[dim]
    return min(order + beyond, most) - _FEWER_DIGITS * crowding


class _Group:
    """Some points with the same material and the same walls, but for the distances to those."""

    def __init__(
        self, located: LocatedPoints, plans: dict[int, GreenPatch], members: np.ndarray
    ) -> None:
        self.located, self.bvp, self.members = located, located.bvp, members
        self.points, self.walls = located.points[members], plans[members[0]].walls
        self.law = located.law(members[0])
        self.radius = np.array([plans[i].radius for i in members])
        self.depths = np.array([[wall.depth for wall in plans[i].walls] for i in members]).T
        self.sources = [Source(np.zeros(self.points.shape), located.mix(members[0]))]
        rank = located.order + len(self.law.shape)
        for wall, depth in zip(self.walls, self.depths, strict=True):
            self.sources += [own.image(rank, wall.normal, depth, wall.sign) for own in self.sources]
        self._fields = cache(
            partial(Superposed, self.law, located.order, self.sources, self.radius)
        )

    def shortcut(
        self, degrees: dict[str, int], cells: np.ndarray, owners: np.ndarray, place: str
    ) -> Shortcut | None:
        """What condenses an integral in a place where its other factors have a known degree."""
        if (degree := degrees.get(place)) is None:
            return None

        def separated(sloped: bool) -> Mix:
            own = self._fields(sloped)
            return own.factors, lambda batch: own.functions(batch.x, owners[batch.index])

        return partial(condensed, name="s", cells=cells, degree=degree, separated=separated)

    def field(self, batch: Batch, owner: np.ndarray | None = None) -> Jet:
        """s."""
        return self._fields(True)(batch.x, 0 * batch.cells if owner is None else owner)

    def _depth(self, offsets: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """How far offsets (cell, vertex, dim) are in front of all walls; 0 within round-off."""
        pairs = zip(self.walls, self.depths, strict=True)
        depth = np.min([own[owner, None] - offsets @ wall.normal for wall, own in pairs], axis=0)
        slack = ROUND_OFF * self.radius[owner, None] + 4 * self.bvp.cells.resolution
        return depth * (abs(depth) > slack)

    def cutoff(self, reach: np.ndarray) -> Cutoff:
        """The cut-offs that follow the mesh, and are 1 out to `reach`."""
        share = _PLATEAU + _THINNER[self.law.dim] * self.located.crowding
        inner = np.maximum(share * self.radius, reach[self.members] * (1 + ROUND_OFF))
        return radial(
            self.bvp.cells, self.points, inner, self.radius, self._depth if self.walls else None
        )

    def reciprocity(self, cutoff: Cutoff, rule: Rule, digits: float) -> Reciprocity:
        """The identity at each point, by a rule that is asked for some `digits`."""
        width, mesh = self.located.width, self.bvp.cells.mesh

        def live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            mixes = mix[self.members[:, None] * width + np.arange(width)]
            (i,), s = np.flatnonzero(mixes.any(axis=1)), 0
            for own in self.sources:
                x = ufl.SpatialCoordinate(mesh) - Named(
                    mesh, self.points[i] + own.place[i], "point"
                )
                fields = multipoles(
                    frozen, self.located.order, x, Named(mesh, self.radius[i], "radius")
                )
                strengths = Named(mesh, mixes[i] @ own.strengths, "strengths")
                s += sum(strengths[k] * field for k, field in enumerate(fields))
            return {"q": cutoff.ufl(int(i)), "s": s}

        return Reciprocity(
            self.bvp,
            self.law,
            cutoff,
            self.field,
            rule,
            live,
            self.members * width,
            width,
            digits < _EXACT,
        )


def green_parts(
    located: LocatedPoints, plans: dict[int, GreenPatch], degrees: SolutionDegree, reach: np.ndarray
) -> Iterator[Integral]:
    """The integrals for the points that have a `GreenPatch`."""
    cells, groups = located.bvp.cells, defaultdict(list)
    digits = _digits(cells.dim, degrees.order, located.crowding)
    for i, plan in plans.items():
        walls = ((*wall.normal, wall.sign) for wall in plan.walls)
        groups[tuple(located.moduli[i]), *walls].append(i)

    in_cells = (own for own in located.bvp.loads.values() if not own.on_facets)
    of_loads = max((own.degree_for(degrees.order) for own in in_cells), default=0)
    only_loads = located.bvp.last_moduli.uniform and located.crowding > 0
    # That of all that multiplies s: u, or the u that calibrates; or a load times q.
    rest = {"ring": max(degrees.degree, located.order, of_loads + 1), "plateau": of_loads}
    rest = {place: own for place, own in rest.items() if own <= _CONDENSED[cells.dim]}

    def rule(group: _Group, own: np.ndarray, owner: np.ndarray, place: str) -> Iterator[Batch]:
        degree, wanted = degrees.degree, digits + located.order / 2
        if place != "ring":
            degree, wanted = (
                min(degree, of_loads) if only_loads and cells.dim == 3 else degree,
                digits - _PLATEAU_SLACK,
            )
        return singular(cells, own, group.points[owner], degree, wanted, stretch=group.law.stretch)

    for alike in groups.values():
        for members in np.array_split(np.array(alike), -(-len(alike) // _GROUP[cells.dim])):
            group = _Group(located, plans, members)
            reciprocity = group.reciprocity(group.cutoff(reach), partial(rule, group), digits)
            if cells.affine and only_loads:
                reciprocity.shortcut = partial(group.shortcut, rest)
            yield from reciprocity.on_cells()


def given_parts(
    located: LocatedPoints, plan: GreenPatch, degrees: SolutionDegree, given: UserFunctions
) -> Iterator[Integral]:
    """The integrals for one point with a user's functions."""
    bvp, order, cutoff, walls = located.bvp, located.order, given.cutoff, plan.walls
    group, boundary = _Group(located, {0: plan}, np.zeros(1, int)), bvp.boundary
    given.require_plain_body(group.law)
    if not group.law.has_fundamental:
        raise ExtractionError("In an anisotropic solid, leave out `cutoff` and `blending`.")
    located.require_integrable("`cutoff` and `blending` need", "Leave them out.")
    if group.law.reaction and order > 1:
        raise ExtractionError("With a reaction term, leave out `cutoff` and `blending` here.")
    at = located.hits.samples(bvp.cells)
    q, slope = cutoff(at)
    flat = [q - 1, slope * located.hits.radius.max(), cutoff.varies(at.cells) * 1.0]
    for departure in flat[: order + 1]:
        given.require_one(departure, located.points[0])

    def rule(
        entities: np.ndarray, owner: np.ndarray | None = None, place: str = ""
    ) -> Iterator[Batch]:
        degree = degrees.degree + cutoff.degree
        on_facets = place not in ("ring", "plateau")
        return singular(
            bvp.cells,
            entities,
            located.points[0],
            degree,
            digits,
            on_facets,
            stretch=group.law.stretch,
        )

    digits = _digits(bvp.cells.dim, degrees.order + 2)
    own = boundary.mine(np.concatenate([[], *(wall.facets for wall in walls)]))
    crossed = np.setdiff1d(boundary.of_cells(cutoff.cells), own)
    if located.critical:
        reached = max((abs(cutoff(batch)[0]).max() for batch in rule(crossed)), default=0)
        if bvp.comm.allreduce(reached, MPI.MAX) > _NO_CUTOFF:
            raise ExtractionError(
                "With this load, the derivative needs a `cutoff` that is 0 on the boundary. "
                "Give one, or use blending='auto'."
            )
    # On a Dirichlet wall only the normal derivative has a field, so one function will do.
    only = walls[0].normal if order == bvp.components == len(walls) == 1 else None
    spread = given.spread(len(located.row_of), only if walls and walls[0].sign < 0 else None)
    # A user's blending is for the derivatives, of which a stress is a mix.
    yield from given.parts(degrees, group.law, group.field, located.mix(0) @ spread, crossed, rule)
    reciprocity = replace(group.reciprocity(cutoff, rule, digits), width=None)
    yield from reciprocity.on_cells()
    yield reciprocity.on_facets(crossed, exact=False)


def calibrated(
    located: LocatedPoints, plans: dict[int, GreenPatch], parts: Iterator[Part]
) -> Iterator[Part]:
    """Complete the load integrals that exist only as principal values.

    That is ∫ f ∇∇G for a Hessian, and ∫ eigenstress : ∇s for a gradient. A cone rule takes all of
    it but a multiple of the load at the point. The multiple follows from a solution with a
    uniform load: u = −(x · n − depth)²/2k for f = 1, and u = 0 for an eigenstress.
    """
    bvp, width, points = located.bvp, located.width, located.points
    if not located.critical or not plans:
        yield from parts
        return
    normal, depth = np.eye(bvp.cells.dim)[:, [0] * len(points)], np.zeros(len(points))
    for i, plan in plans.items():
        if plan.walls:
            normal[:, i], depth[i] = plan.walls[0].normal, plan.walls[0].depth
    k = np.ones(len(points))  # n · k n
    for i in plans if located.order == 2 else ():
        k[i] = normal[:, i] @ located.law(i).tensor()[0, :, 0] @ normal[:, i]
    missing = {
        name: np.zeros((len(points), width, bvp.loads[name].size)) for name in located.critical
    }

    def observe(term: Term) -> None:
        owner, batch = term.row // width, term.batch
        if term.name in missing and term.weight is not None:
            # (cell, row, component) from (row, component, cell, point)
            np.add.at(
                missing[term.name], owner, -np.moveaxis((term.weight * batch.dx).sum(-1), 2, 0)
            )
        elif located.order == 2 and term.name == SOLUTION:
            x = bvp.cells.map(batch.cells, batch.points, points[owner])[0]
            height = (x * normal[:, owner, None]).sum(axis=0) - depth[owner, None]
            u, slope = -(height**2) / 2, -height * normal[:, owner, None]
            for own in missing.values():
                np.add.at(own[..., 0], owner, -term.on(u, slope) / k[owner, None])

    yield from observed(parts, observe)
    hits = located.hits[np.isin(located.hits.owner, list(plans))]
    batch = hits.samples(bvp.cells)
    owner = hits.owner[batch.index]
    for name, own in missing.items():
        bvp.comm.Allreduce(MPI.IN_PLACE, own, MPI.SUM)
        if located.order == 2:
            own[..., 0] -= (normal[:, None] * normal / k).reshape(width, -1).T
        yield Term(name, batch, owner * width, np.moveaxis(own[owner], 0, 2)[..., None])
