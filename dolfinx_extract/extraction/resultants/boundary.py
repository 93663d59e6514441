"""Fluxes and reactions through parts of the boundary (Miller, §2.5)."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from ufl import dot, grad, inner
from ufl.core.expr import Expr

from ...assembly.cellmaps import norm
from ...assembly.dg_field import DGField
from ...assembly.kernels import Evaluator
from ...assembly.quadrature import Batch, singular
from ...assembly.symbols import Symbols
from ...enrichment.basis import FACET_DEGREES
from ...errors import ExtractionError, warn
from ...fields.laws import Law
from ...fields.potentials import polar_angle
from ...formulation.identity import cut_off_residual, natural_work
from ...formulation.integrals import Field, Integral
from ...formulation.live import Named, facet_values
from ...formulation.load_sizes import significant
from ...formulation.point_loads import POINT
from ...formulation.weak_forms import WeakForm
from ...geometry.cutoff import Cutoff
from ...geometry.entities import places
from ...geometry.locate import distance_to, show
from ...geometry.marks import Marks, spelled
from ...problems.description import Carry
from ...singularities.tip import Tip
from ...solvers.solution import Solution
from ..functional import SolutionDegree
from ..reciprocity import by_solver_rules
from .part import BoundaryPart
from .resultant import Resultant

_WHOLE = 1e-9  # a share that differs by less from 0 or 1 is that
_CARRIES = 1e-4, 1e-8  # a force counts from this share of the result, plus this of its own terms
_APART = 0.95  # of the distance to the next junction, so that no fan reaches another's centre
_FAN_DEGREES, _FAN_DIGITS = 4, 10  # of a fan's rule: the parts must balance as the solver does


def _missed(form: WeakForm, u: Expr, share: Expr, r: Expr, psi: Expr) -> ufl.Form:
    """∫ (share r − ψ) · σn ds where u is data, read from u itself."""
    return inner(share * r - psi, form.reaction(u)) * form.weight * form.ds


def _point_work(form: WeakForm, u: Expr, v: Expr) -> ufl.Form:
    return form.L(v)


def _fan(x: Expr, branch: Expr, line: Expr) -> Expr:
    """A harmonic function that is linear in the angle, with the (offset, slope) `line`."""
    return line[0] + line[1] * polar_angle(x, branch)


@cache
def _fan_evaluator() -> Evaluator:
    symbols = Symbols(2)
    return Evaluator(
        symbols, _fan(symbols.x, symbols.constant("branch"), symbols.constant("line", (2,)))
    )


def _fan_residual(form: WeakForm, u: Expr, q: Expr, s: Expr) -> ufl.Form:
    """The residual of q times a fan, and ∫ q σ(s)n (g − u) ds for the error of interpolating g."""
    flux = dot(form.law.flux(grad(s)), form.n)
    return cut_off_residual(form, u, q, s) + q * flux * (form.trace(u) - u) * form.weight * form.ds


@dataclass(eq=False)
class BoundaryResultant(Resultant):
    """∫ r · σn over a part of the boundary, for each rigid motion r.

    Where σn is data it is integrated. Where u is data, it is a(u, ψ) − L(ψ) for a ψ that equals r
    on the part and vanishes on the other Dirichlet parts. No continuous ψ does that where the part
    touches another. For a plane Poisson problem ψ then takes the angle round the junction,
    which keeps the doubled rate. Otherwise what ψ misses on the facets next to the junction is
    read from u_h, at the rate p + 1. The ψ of parts that cover them all add up to one of the
    solver's test functions, so their resultants balance the load to its precision.
    """

    marks: Marks | None = field(default=None, kw_only=True)  # in place of `on`
    _part = None

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        return {"on": carry.marks(self.part.marks)}

    def plan(self) -> None:
        super().plan()
        bvp, m = self.bvp, self.bvp.components
        boundary, cells = bvp.boundary, bvp.cells
        self.part = part = self._part = self._part or BoundaryPart(bvp, self.marks or self.on)
        self._on, carrying = part.on, part.ids[abs(part.shares).max(axis=(1, 2)) > _WHOLE]
        carrying = np.union1d(carrying, part.marks.vertices)
        self.cells = np.flatnonzero(
            np.isin(cells.vertex_ids(np.arange(cells.count)), carrying).any(axis=1)
        )
        self._on_rim = replace(self, marks=part.on_rim) if part.on_rim.entities else None
        for own in (own for own in part.held if own.dim == cells.dim):
            shares = part.at(part.shares, own.entities) - own.meant[:, None, None, None] * np.eye(m)
            if abs(own.projector @ shares).max() > _WHOLE:
                raise ExtractionError(
                    f"A region that is held touches another support, and {self.where} marks only "
                    "one of them, so their reactions can't be told apart. Mark both."
                )

        kind, on, found = bvp.conditions.bc_mask, self._on, []
        for a, b, vertex, _ in boundary.meetings_at(part.rim):
            found.append(vertex[on[a] & ~on[b] & (kind[a] > 0) & (kind[a] == kind[b])])
        self._junctions = np.unique(np.concatenate(found))
        self._fans: list[tuple[Tip, Cutoff]] = []
        for junction in self._junctions if cells.dim == 2 and m == 1 else ():
            self._add_fan(int(junction))
        for _, cutoff in self._fans:
            self.cells = np.union1d(self.cells, cutoff.cells)

    def _add_fan(self, junction: int) -> None:
        """Use the angle round a junction, if its edges are straight and there is room."""
        places = self.bvp.boundary.vertex_x
        others = norm(places[self._junctions[self._junctions != junction]] - places[junction])
        with suppress(ExtractionError):
            tip = Tip(self.bvp, junction)
            cutoff = tip.cutoff(
                0,
                min(tip.default_radius(crossing=True), _APART * others.min(initial=np.inf)),
                crossing=True,
            )
            if cutoff.flatness == 1:
                self._fans.append((tip, cutoff))

    def _lifting(self, order: int) -> DGField:
        """The part of ψ that is a finite element function."""
        shares = self.part.at(self.part.shares, self.bvp.cells.vertex_ids(self.cells))
        shares = np.moveaxis(shares, (2, 3), (0, 1))
        change = sum(cutoff.nodal(self.cells) * (0.5 - shares) for _, cutoff in self._fans)
        return self.lifting(order, shares + change)

    def _inner_parts(self, degrees: SolutionDegree, lifting: DGField) -> Iterator[Integral]:
        """What ψ misses on facets that are held inside the body; and the part's point loads."""
        bvp, cells, part = self.bvp, self.bvp.cells, self.part
        for own in (own for own in part.held if own.dim == cells.dim - 1):
            owner, local, which = places(cells, own.dim, own.entities)
            near = np.isin(owner, self.cells)
            facets = (owner * len(cells.reference.normals) + local)[near]
            kept = np.tile(own.projector, (len(facets), 1, 1))
            yield self.read_off(degrees, lifting, facets, 1.0 * own.meant[which[near]], kept)
        if points := bvp.point_loads:
            free = part.at(part.free, points.ids) * np.isin(points.ids, part.within)[:, None, None]

            def counted(batch: Batch) -> np.ndarray:
                # (mode, i, cell, point) from (cell, i, j) and (mode, j, cell, point)
                return np.einsum(
                    "cij,kjcq->kicq", free[points.which[batch.index]], self.r.at(batch)
                )

            fields = {"v": Field(bvp.law.shape, counted, constant=True)}
            yield Integral(bvp, _point_work, fields, points.batches, of=(POINT,), at_points=True)

    def parts(self, degrees: SolutionDegree) -> Iterator[Integral]:
        bvp, cells, boundary, shape = (
            self.bvp,
            self.bvp.cells,
            self.bvp.boundary,
            self.bvp.law.shape,
        )
        lifting, facets = self._lifting(degrees.order), boundary.of_cells(self.cells)
        psi, r = Field.of(lifting, shape), self.r

        def direction(mix: np.ndarray) -> Expr:
            return Named(cells.mesh, mix[: bvp.components].reshape(shape), "direction")

        yield from self.residual(degrees, lifting)
        yield from self._inner_parts(degrees, lifting)
        integral = Integral(bvp, natural_work, {"v": r}, live=lambda mix, _: {"v": direction(mix)})
        yield from by_solver_rules(
            integral, degrees, facets[:0], boundary.mine(self.part.marks.facets)
        )

        # The part's share of a facet, less what the fans take: their value there is ±½.
        fans = [
            (q, (self._on - 0.5) * np.isin(range(len(self._on)), t.facets)) for t, q in self._fans
        ]

        def share(batch: Batch) -> np.ndarray:
            at = boundary.shared(batch.facets)[:, None]
            return self._on[at][None] - sum(q(batch)[0] * own[at] for q, own in fans)

        def missed_live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            share = facet_values(bvp, self._on, "on")
            share -= sum(q.ufl() * facet_values(bvp, own, "fan") for q, own in fans)
            return {"share": share, "r": direction(mix)} | self.live(lifting, mix, frozen)

        held = facets[bvp.conditions.bc_mask[boundary.shared(facets)] > 0]
        held = np.setdiff1d(held, boundary.mine(bvp.conditions.axis))
        batches = partial(self.facet_rule, degrees, held)
        fields = {"share": Field((), share), "r": r, "psi": psi}
        yield Integral(
            bvp, _missed, fields, batches, on_facets=True, live=missed_live, own_rule=True
        )
        for tip, cutoff in self._fans:
            yield from self._fan_parts(degrees, tip, cutoff)

    def _fan_parts(self, degrees: SolutionDegree, tip: Tip, cutoff: Cutoff) -> Iterator[Integral]:
        """The integrals of the fan θ/ω − ½, with the sign that makes it ½ on the part."""
        cells, opening = self.bvp.cells, tip.corner.opening
        line = (
            np.array([-tip.start - opening / 2, 1])
            * (1 if self._on[tip.own[1][0]] else -1)
            / opening
        )

        def fan(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
            return _fan_evaluator()(
                x=batch.x, branch=tip.start + tip.angle(batch.cells)[None], line=line
            )

        def live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            s = _fan(*tip.position(cutoff.cells), Named(cells.mesh, line, "fan"))
            return {"q": cutoff.ufl(), "s": Named(cells.mesh, mix[0], "thickness") * s}

        fields = {"q": Field((), cutoff), "s": Field((), fan)}
        for on_facets, entities in (
            (False, cutoff.cells),
            (True, self.bvp.boundary.of_cells(cutoff.cells)),
        ):
            degree = degrees.degree + _FAN_DEGREES + FACET_DEGREES * on_facets
            batches = partial(
                singular, cells, entities, tip.x, degree, _FAN_DIGITS, on_facets, power=1
            )
            yield Integral(self.bvp, _fan_residual, fields, batches, on_facets, live=live)

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        if len(self._junctions) and (data := significant(self.bvp).get("dirichlet")):
            places = self.bvp.boundary.vertex_x[self._junctions]
            for place in places[distance_to(data.jumps, places) == 0]:
                raise ExtractionError(
                    f"The Dirichlet data jumps at {show(place)}, where this part meets another, so "
                    "the flux through each is infinite. Leave a gap between them, or take both. "
                    "If the data is only too steep for the cells there, refine, or use `converge`."
                )

    def caution(self, solution: Solution, barred: bool) -> None:
        if not self._on_rim:
            return
        m, left = self.bvp.components, self._on_rim.rows(solution)
        noise = self.bvp.thickness * self._on_rim.linearized(solution).magnitude(solution)[:m]
        if (
            abs(left[:m]) > _CARRIES[0] * abs(self.rows(solution)[:m]).max() + _CARRIES[1] * noise
        ).any():
            warn(
                f"{self.title} on {self.where} leaves out what is held on its rim "
                f"({spelled(self.bvp.boundary, self.part.on_rim.entities)}), which carries "
                f"{show(left[:m])}. To count that too, add its own `where` to the tuple."
            )
