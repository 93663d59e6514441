"""Point values and derivatives from the fundamental solution, for many points in one pass."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from mpi4py import MPI

import numpy as np

from ...assembly.cellmaps import norm
from ...assembly.quadrature import Batch, singular
from ...errors import ExtractionError
from ...fields.fundamental import Field, derivative_labels, fundamental, with_image
from ...fields.laws import Law
from ...geometry.cutoff import ramp
from ..blending import UserCutoff
from ..functional import SolutionDegree, Term
from ..identity import Pair, data_terms, free_term, has_cell_terms, kernel, ring_term
from .located import LocatedPoints
from .patch_choice import GreenPatch

_PLATEAU = 0.68  # the share of the radius on which q = 1
_GROUP = 24  # points whose cells are listed at one time


def point_digits(dim: int, order: int, count: int = 1) -> float:
    """What to ask of `singular`, whose estimate is cautious by about three digits."""
    return min(order + 7, 12) - (count > 100) * 2.5 if dim == 2 else min(order + 3, 8)


class GreenTerms:
    """The terms for the points whose construction is a `GreenPatch`, or a user's own.

    `plans` has the `GreenPatch` of each of those points.
    """

    def __init__(self, located: LocatedPoints, plans: dict[int, GreenPatch]) -> None:
        self.bvp, self.points, self.hits = located.bvp, located.points, located.hits
        self.moduli, self.order, self.plans = located.moduli, located.order, plans
        self.everywhere, self._principal_value = self.bvp.moduli(), located.critical
        self.width = len(derivative_labels(self.bvp.law, self.order))
        points, dim = located.points, self.bvp.cells.dim
        self.radius, self.walls = np.ones(len(points)), np.zeros((dim, dim + 2, len(points)))
        self.walls[0, 0] = 1  # a direction for `calibrated`, where there is no wall
        for i, ring in plans.items():
            self.radius[i] = ring.radius
            for k, wall in enumerate(ring.walls):
                self.walls[k, :, i] = *wall.normal, wall.depth, wall.sign

    def _field(self, law: Law, owner: np.ndarray, walls: int) -> Field:
        field: Field = partial(fundamental, law, self.order, self.radius[owner, None])
        for *normal, depth, sign in self.walls[:walls, :, owner, None]:
            field = with_image(field, np.array(normal), depth, sign)
        return field

    def _pairs(self, group: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, ...]:
        """(point, cell, q at its vertices) for the cells in the supports of a group of points."""
        cells = self.bvp.cells
        owner, cell = cells.near(self.points[group], self.radius[group])
        owner = group[owner]
        offsets = cells.x.take(cells.vertices[cell], axis=0) - self.points[owner, None]
        outer = self.radius[owner, None]
        q = ramp(
            norm(offsets), np.maximum(_PLATEAU * outer, reach[owner, None] * (1 + 1e-9)), outer
        )
        # Cells of another material, or behind a wall, are in the ball but cut off from the point.
        keep = self.everywhere.equals(cell, self.moduli[group[0]])
        for *normal, depth, _ in self.walls[: len(self.plans[group[0]].walls), :, owner]:
            height = np.einsum("cvi,ic->cv", offsets, normal) - depth[:, None]
            slack = 1e-9 * outer + 4 * cells.resolution
            q[height > slack] = 0
            keep &= (height.mean(axis=1) < 0) | ((q > 0) & (height < -slack)).any(axis=1)
        keep &= q.any(axis=1)
        return owner[keep], cell[keep], q[keep]

    def terms(self, degrees: SolutionDegree, reach: np.ndarray) -> Iterator[Term]:
        """The terms with cut-offs that follow the mesh, and are 1 out to `reach`."""
        bvp, groups = self.bvp, defaultdict(list)
        digits = point_digits(bvp.cells.dim, degrees.order, len(self.plans))
        for i, plan in self.plans.items():
            groups[tuple(self.moduli[i]), len(plan.walls)].append(i)
        for (moduli, walls), members in groups.items():
            law = bvp.law.with_moduli(np.array(moduli))
            for group in np.array_split(np.array(members), -(-len(members) // _GROUP)):
                owners, cells, values = self._pairs(group, reach)
                varies = values.min(axis=1) < 1
                for ring in (True, False) if has_cell_terms(bvp, law) else (True,):
                    owner = owners[varies == ring]
                    cell = cells[varies == ring]
                    q = values[varies == ring]
                    wanted = digits + self.order / 2 if ring else digits - 2
                    for batch in singular(
                        bvp.cells, cell, self.points[owner], degrees.degree, wanted
                    ):
                        own, cutoff = owner[batch.index], batch.linear(q[batch.index])
                        field = self._field(law, own, walls)(batch.x)
                        if ring:
                            yield ring_term(law, batch, own * self.width, field, cutoff[1])
                        yield from data_terms(bvp, law, batch, own * self.width, field, cutoff)

    def given_terms(self, degrees: SolutionDegree, given: UserCutoff) -> Iterator[Term]:
        """The terms for one point with a user's construction."""
        bvp, walls = self.bvp, self.plans[0].walls
        law, boundary = bvp.law.with_moduli(self.moduli[0]), bvp.boundary
        given.require_plain_body(law)
        if law.reaction and self.order > 1:
            raise ExtractionError("With a reaction term, leave out `cutoff` and `blending` here.")
        at = self.hits.samples(bvp.cells)
        q, slope = given(at)
        flat = [q - 1, slope * self.hits.radius.max(), given.varies(at.cells) * 1.0]
        for departure in flat[: self.order + 1]:
            given.require_one(departure, self.points[0])

        def rule(entities: np.ndarray, facets: bool) -> Iterator[Batch]:
            degree = degrees.degree + given.degree
            digits = point_digits(law.dim, degrees.order + 2)
            return singular(bvp.cells, entities, self.points[0], degree, digits, facets)

        def field(batch: Batch) -> Pair:
            return self._field(law, np.zeros(1, int), len(walls))(batch.x)

        cells = given.support()
        own = boundary.mine(np.concatenate([[], *(wall.facets for wall in walls)]))
        crossed = np.setdiff1d(boundary.of_cells(cells), own)
        if self._principal_value:
            reached = [given(batch)[0].ravel() for batch in rule(crossed, True)]
            if bvp.comm.allreduce(abs(np.concatenate([[0], *reached])).max(), MPI.MAX) > 1e-9:
                raise ExtractionError(
                    "With this load, the derivative needs a `cutoff` that is 0 on the boundary. "
                    "Give one, or use blending='auto'."
                )
        # On a Dirichlet wall only the normal derivative has a field, so one function will do.
        only = walls[0].normal if self.order == law.components == len(walls) == 1 else None
        spread = given.spread(self.width, only if walls and walls[0].sign < 0 else None)
        yield from given.terms(degrees, law, field, spread, crossed, rule)
        for batch in (*rule(cells, False), *rule(crossed, True)):
            s, cutoff = field(batch), given(batch)
            yield from data_terms(bvp, law, batch, 0, s, cutoff)
            if batch.facet is None:
                yield ring_term(law, batch, 0, s, cutoff[1])
            else:
                yield free_term(bvp, batch, 0, cutoff[0] * kernel("dirichlet", law, batch, s))

    def calibrated(self, terms: Iterator[Term]) -> Iterator[Term]:
        """Complete the one load integral that exists only as a principal value, if there is one.

        That is ∫ f ∇∇G for a Hessian, and ∫ θ div s for a gradient. A cone rule takes all of it
        but a multiple of the load at the point. The multiple follows from a solution with a
        uniform load: u = −(x · n − depth)²/2k for f = 1, and u = 0 for θ = 1.
        """
        bvp, dim = self.bvp, self.bvp.cells.dim
        name = self._principal_value
        if not name or not self.plans:
            yield from terms
            return
        normal, depth, k = self.walls[0, :dim], self.walls[0, dim], self.moduli[:, 0]
        missing = np.zeros((len(self.points), self.width))
        for term in terms:
            owner, batch = term.row // self.width, term.batch
            if term.source == name:
                np.add.at(missing, owner, -term.on(1.0))
            elif name == "body" and term.source == "solution":
                x = bvp.cells.map(batch.cells, batch.points, self.points[owner])[0]
                height = (x * normal[:, owner, None]).sum(axis=0) - depth[owner, None]
                u, slope = -(height**2) / 2, -height * normal[:, owner, None]
                np.add.at(missing, owner, -term.on(u, slope) / k[owner, None])
            yield term
        bvp.comm.Allreduce(MPI.IN_PLACE, missing, MPI.SUM)
        if name == "body":
            missing -= (normal[:, None] * normal / k).reshape(self.width, -1).T
        hits = self.hits[np.isin(self.hits.owner, list(self.plans))]
        batch = hits.samples(bvp.cells)
        owner = hits.owner[batch.index]
        yield Term(name, batch, owner * self.width, missing[owner].T[:, None, :, None])
