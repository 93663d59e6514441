"""The identity at a corner, with dual eigenfunctions (Babuška and Miller, 1982)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from ...assembly.kernels import Jet
from ...assembly.quadrature import Batch, singular
from ...enrichment.basis import FACET_DEGREES
from ...errors import ExtractionError, warn
from ...fields.laws import Law
from ...fields.wedge import Mode
from ...formulation.identity import energy_release, natural_work
from ...formulation.integrals import SOLUTION, Field, Integral, Part, Term, principal
from ...geometry.cutoff import ROUND_OFF
from ...problems.computed_field import computed_fields
from ...singularities.tip import Tip, TipFields
from ...solvers.solution import Solution, variation
from ..blending import CutoffOptions, UserFunctions
from ..functional import SolutionDegree
from ..reciprocity import Reciprocity, Rule
from .finite_part import FiniteParts
from .hoop_term import hoop_terms

METHODS = "influence", "energy_release"

# The highest exponents that a corner's own further terms leave defined, with a margin: a curved
# edge brings r¹, and a reaction term r², which the half-integer before it still gets past.
_CURVED, _REACTION = 1.1, 1.55
_GRADED = 0.2  # below the first of a graded material's terms: nearer, no rule can take a − a₀
_REVOLVED = 1.4  # in a body of revolution a − a₀ has r^−λ, which the rules take up to here
_COUPLED = 0.999  # a term of a on an edge brings r¹ too, and ∫ u r^−λ ds must exist
# Digits to ask of `singular`: beyond the solution's degree, and at most; then one for each unit of
# the exponent, up to four, since a steep field cancels that much more.
_DIGITS, _STEEPEST = (7, 11), 4
_MORE_DIGITS = {"ring": 0, "plateau": -2, "exact": 3, "crossed": 3}  # on facets they are cheap
# Nearer the tip than t = τ² goes, round-off in θ would swamp the flux of s through a curved edge.
_POWER = {"ring": 4, "plateau": 4, "exact": 4, "crossed": 2}
_CANCELLATION = 1e6  # how far a form may magnify the round-off in a − a₀, near the tip
_LOGARITHM, _DOUBTS = 1e-6, 10  # one counts from this share of the scale, plus so many doubts
_DEEP, _GAIN = 0.05, 10  # within this share of its support, a cut-off may magnify errors so much
_STRESSED = 1e-2  # of the variation of u: what may be left of it after free thermal expansion
_ROUGH = 1e-3  # a doubt of this share of the scale is warned of


class DualIntegral:
    """The coefficients that some dual fields pick out of the expansion at a tip.

    For n fields it fills 3n rows: the coefficients; how much they change with a poorer fit of
    the data at the tip; and the coefficients of the logarithmic terms that the data brings.

    Attributes:
        cutoff: The cut-off q.
        radius: The radius of the automatic one.
    """

    def __init__(
        self,
        tip: Tip,
        duals: Sequence[Mode],
        names: Sequence[str],
        method: str,
        options: CutoffOptions,
    ) -> None:
        self.tip, self.duals, self.names, self.method = tip, duals, names, method
        self.bvp, self.count, self.doubtful = tip.bvp, len(duals), list[str]()
        self.exponents = -np.array([dual.exponent for dual in duals])
        self.highest = float(self.exponents.real.max())
        self.cutoff, self.given = (
            tip.cutoff(self.highest, options.radius, crossing=method in METHODS),
            None,
        )
        self.radius = self.cutoff.radius
        if options.given:
            self.given = UserFunctions(self.bvp, options, plateau=True)
            self.cutoff = self.given.cutoff
            self._require_admissible(self.given)
        self.curved = not all(edge.straight for edge in tip.corner.edges)
        if self.curved and self.highest > _CURVED:
            raise ExtractionError(
                f"{tip.name} has a curved edge, which adds terms of its own from r^1 on, so "
                f"{self._first_above(_CURVED)} is not defined. Ask for fewer terms."
            )
        if any(own.reaction for own in tip.material.laws) and self.highest > _REACTION:
            raise ExtractionError(
                f"The reaction term adds terms of its own at the corner, from r^2 on, so "
                f"{self._first_above(_REACTION)} is not supported. Ask for fewer terms."
            )
        if tip.varies:
            next_ = min(tip.wedge.terms(1)[0].exponent.real, 1) + 1
            if self.highest > (most := min(next_ - _GRADED, _REVOLVED if self.bvp.revolved else 2)):
                cause = "radius" if self.bvp.revolved else "material"
                raise ExtractionError(
                    f"The {cause} varies at {tip.name.lower()}, which adds terms of its own from "
                    f"r^{next_:.3g} on, so {self._first_above(most)} is not supported. "
                    "Ask for fewer terms."
                )
        if tip.coupled and self.highest > _COUPLED:
            raise ExtractionError(
                f"{tip.name} has an edge whose flux depends on u, which adds terms of its own from "
                f"r^1 on, so {self._first_above(_COUPLED)} is not supported. Ask for fewer terms."
            )

    def _first_above(self, exponent: float) -> str:
        return self.names[int((self.exponents.real > exponent).argmax())]

    def _require_admissible(self, given: UserFunctions) -> None:
        tip, cells, boundary = self.tip, self.tip.cells, self.bvp.boundary
        given.require_plain_body(tip.law)
        support = self.cutoff.cells
        ids = cells.vertex_ids(support)
        at_tip = tip.place().cells
        points = Batch(cells, at_tip, at_tip, cells.reference.lagrange(3)[0], None, tip.x)
        given.require_one(self.cutoff(points)[0] - 1, tip.x)
        self._warn_of_narrow_plateau()
        x = cells.relative(support, tip.x)[..., : ids.shape[1]]
        beyond = abs(tip.angle(support, x) - tip.corner.opening / 2) > np.pi - ROUND_OFF
        if cells.comm.allreduce((beyond & ~np.isin(ids, boundary.ids)).any(), MPI.LOR):
            raise ExtractionError(
                f"`cutoff` is not 0 where the body closes round behind {tip.name.lower()}, and the "
                "singular field jumps there. Give a narrower cutoff, or none."
            )

    def _warn_of_narrow_plateau(self) -> None:
        """The error of u at a radius r counts (1 − q) r^−λ times."""
        cells, support = self.tip.cells, self.cutoff.cells
        points = cells.reference.lagrange(3)[0]
        q = self.cutoff(Batch(cells, support, support, points, None, self.tip.x))[0]
        departure = abs(q - 1).max(axis=-1).ravel()
        r = np.hypot(*(cells.balls[0][support] - self.tip.x).T)
        r /= cells.comm.allreduce(r.max(initial=0), MPI.MAX)
        gains = (departure * r**-self.highest)[(r < _DEEP) & (departure > ROUND_OFF)]
        if (gain := cells.comm.allreduce(gains.max(initial=0), MPI.MAX)) > _GAIN:
            name = self.names[int(self.exponents.real.argmax())]
            warn(
                f"`cutoff` leaves 1 so close to {self.tip.name.lower()} that the solution's error "
                f"there counts {gain:.1g} times in {name}. Give it a wide plateau, or ask for "
                "fewer terms."
            )

    def _rule(
        self,
        degrees: SolutionDegree,
        entities: np.ndarray,
        owners: object = 0,
        place: str = "exact",
    ) -> Iterator[Batch]:
        on_facets = place not in ("ring", "plateau")
        degree = degrees.degree + self.cutoff.degree + FACET_DEGREES * on_facets
        digits = min(degrees.order + _DIGITS[0], _DIGITS[1]) + min(self.highest, _STEEPEST)
        digits += _MORE_DIGITS[place]
        rule = degree, digits, on_facets, _POWER[place], self.tip.wedge.stretch
        return singular(self.tip.cells, entities, self.tip.x, *rule)

    def _facets(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's facets in the support: on the wedge's rays, with data; and off the rays."""
        boundary = self.bvp.boundary
        facets, own = boundary.of_cells(self.cutoff.cells), boundary.mine(self.tip.facets)
        straight = np.setdiff1d(own, boundary.mine(self.tip.bent))
        loaded = np.intersect1d(facets, straight)
        crossed = np.setdiff1d(facets if self.given else np.intersect1d(facets, own), straight)
        return loaded[self.bvp.conditions.loaded[boundary.shared(loaded)]], crossed

    def reciprocity(self, degrees: SolutionDegree, field: Callable[[Batch], Jet]) -> Reciprocity:
        """The identity for any singular fields."""
        rule = partial(self._rule, degrees)
        return Reciprocity(self.bvp, self.tip.law, self.cutoff, lambda batch, _: field(batch), rule)

    def integrals(
        self, reciprocity: Reciprocity, chosen: np.ndarray | bool = True
    ) -> Iterator[Integral]:
        """Its integrals over the `chosen` of the support's cells, and over their facets."""
        cells = self.cutoff.cells[np.broadcast_to(chosen, self.cutoff.cells.shape)]
        yield from reciprocity.on_cells(chosen)
        for facets, exact in zip(self._facets(), (True, False), strict=True):
            yield reciprocity.on_facets(
                facets[np.isin(self.tip.cells.of_facets(facets), cells)], exact
            )

    def _of_duals(self, degrees: SolutionDegree) -> Reciprocity:
        tip, fields = self.tip, {"s": TipFields(self.tip, self.duals)}
        reciprocity = self.reciprocity(degrees, fields["s"])
        if release := self.method == "energy_release":
            fields["scaled"] = TipFields(
                tip, [dual.times(-1 / dual.exponent) for dual in self.duals]
            )
            reciprocity.expression = energy_release
            reciprocity.further = {
                "x": Field((2,), lambda batch: batch.x),
                "scaled": Field(tip.law.shape, fields["scaled"]),
            }

        def live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            (row,), (x, branch) = np.flatnonzero(mix), tip.position(self.cutoff.cells)
            found = {name: own.ufl(int(row), frozen, x, branch) for name, own in fields.items()}
            return found | {"q": self.cutoff.ufl()} | ({"x": x} if release else {})

        reciprocity.live = live
        return reciprocity

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        """All the integrals."""
        tip, cells, reciprocity = self.tip, self.cutoff.cells, self._of_duals(degrees)
        finite = FiniteParts(tip, self.duals, self.radius, degrees.order)
        if self.given:
            spread, crossed = self.given.spread(self.count), self._facets()[1]
            field, rule = TipFields(tip, self.duals), partial(self._rule, degrees)
            yield from self.given.parts(degrees, tip.law, field, spread, crossed, rule)
        # In a form a and a₀ cancel only to round-off, which a steep field magnifies.
        distance = np.hypot(*(tip.cells.balls[0][cells] - tip.x).T)
        core = distance < self.radius * _CANCELLATION ** (-1 / self.highest)
        near = np.isin(cells, finite.cells)
        for in_core, is_near in np.ndindex(2, 1 + bool(finite.rough)):
            own = reciprocity
            if is_near:  # each rough load has an integral of its own, on the same batches
                own = replace(own, singular=_shared(own.singular), rule=_kept(own.rule))
            for integral in self.integrals(own, (core == in_core) & (near == is_near)):
                integral.live = None if in_core else integral.live
                yield from finite.apart(integral) if is_near else (integral,)
        yield from finite.terms()
        if self.bvp.revolved and self.bvp.components > 1:
            crossed = self._facets()[1]
            yield from hoop_terms(
                tip, self.duals, self.cutoff, partial(self._rule, degrees), crossed
            )
        for edge in tip.coupled:
            yield self._at_tip(degrees, edge)
        if self.curved and not any(self.bvp.conditions.bc_mask[own[0]] for own in tip.own):
            yield from self._without_translation(reciprocity)

    def _at_tip(self, degrees: SolutionDegree, edge: int) -> Integral:
        """What the rule misses of ∫ s ds on an edge's first facet, times a's term at the tip.

        The rule is made for half powers. What it must then integrate is r^−λ (u − u(tip)).
        """
        tip, own, first = self.tip, self.tip.corner.edges[edge], self.tip.own[edge][:1]
        missed = own.radii[0] ** (1 - self.exponents) / (1 - self.exponents)
        place = "exact" if own.straight else "crossed"
        for batch in self._rule(degrees, self.bvp.boundary.mine(first), place=place):
            r = np.hypot(*batch.x)
            dr = abs(batch.x[0] * batch.normal[1] - batch.x[1] * batch.normal[0]) / r * batch.dx
            missed = missed - (r ** -self.exponents[:, None, None] * dr).sum(axis=(1, 2))
        fields = TipFields(tip, [dual.times(m) for dual, m in zip(self.duals, missed, strict=True)])
        s = Field(tip.law.shape, lambda batch: fields(batch, own.direction[:, None, None])[0], True)
        samples = partial(tip.samples, edge)
        return Integral(
            self.bvp, natural_work, {"v": s}, samples, True, frozen=tip.law, of=(SOLUTION,)
        )

    def _without_translation(self, reciprocity: Reciprocity) -> Iterator[Term]:
        """Take u less its value at the tip: on a curved edge a constant's term barely converges."""
        drift = np.zeros((self.count, self.bvp.components))
        for integral in self.integrals(
            replace(reciprocity, expression=principal(reciprocity.expression))
        ):
            for term in replace(integral, of=(SOLUTION,), same=True).terms():
                if term.weight is not None:
                    drift += (term.weight * term.batch.dx).sum(axis=(2, 3))
        drift = self.bvp.comm.allreduce(drift)
        for batch in self.tip.samples(0):
            yield Term(SOLUTION, batch, 0, -drift[:, :, None, None])

    def undefined(self, rows: np.ndarray, solution: Solution) -> list[str]:
        """The names of the coefficients that a logarithm leaves undefined.

        It also finds those that rough data leaves `doubtful`.
        """
        self.doubtful = []
        values, doubts, logarithms = abs(rows[: 3 * self.count]).reshape(3, -1)
        if not (doubts.any() or logarithms.any()):
            return []
        # The coefficient that would account for all the variation of u in the support.
        sizes = np.array([self.tip.wedge.coefficient_scale(dual) for dual in self.duals])
        change = variation(solution, self.tip.cells, self.cutoff.cells)
        scale = np.maximum(values, sizes * self.radius**-self.exponents.real * change)
        undefined = logarithms > _LOGARITHM * scale + _DOUBTS * doubts
        if computed_fields(self.bvp):
            scale = np.maximum(values, _STRESSED * scale)
        self.doubtful = np.array(self.names)[(doubts > _ROUGH * scale) & ~undefined].tolist()
        return np.array(self.names)[undefined].tolist()


def _shared(field: Callable[[Batch, np.ndarray], Jet]) -> Callable[[Batch, np.ndarray], Jet]:
    kept = cache(lambda batch: field(batch, 0 * batch.cells))
    return lambda batch, owners: kept(batch)


def _kept(rule: Rule) -> Rule:
    kept = cache(lambda key, place: list(rule(np.array(key, int), np.zeros(len(key), int), place)))
    return lambda entities, owners, place: kept(tuple(entities), place)


def logarithm_error(tip: Tip, name: str) -> ExtractionError:
    """The refusal of a coefficient that is not defined."""
    return ExtractionError(
        f"{name} is not defined at {tip.name.lower()}: the loads or the boundary data there bring "
        "a logarithmic term of the same order. The terms before it are defined; ask for fewer."
    )
