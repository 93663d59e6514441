"""The reciprocity integral at a corner, with dual eigenfunctions (Babuška and Miller, 1982)."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ...assembly.quadrature import Batch, singular
from ...errors import ExtractionError, warn
from ...fields.laws import outer
from ...fields.wedge import Mode
from ...singularities.tip import Tip
from ...solvers.solution import Solution, variation
from ..blending import UserCutoff, is_given
from ..functional import SolutionDegree, Term
from ..identity import AnyCutoff, Pair, data_terms, free_term, has_cell_terms, kernel, ring_term
from .finite_part import MARGIN, is_tame, patch_cutoff, patches

METHODS = "influence", "energy_release"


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
        arguments: dict[str, Any],
    ) -> None:
        self.tip, self.duals, self.names, self.method = tip, duals, names, method
        self.bvp, self.count = tip.bvp, len(duals)
        self.exponents = -np.array([dual.exponent for dual in duals])
        self.highest = float(self.exponents.real.max())
        self.cutoff: AnyCutoff = (automatic := tip.cutoff(self.highest, arguments["radius"]))
        self.radius, self.given = automatic.outer, None
        if is_given(arguments):
            self.cutoff = self.given = UserCutoff(self.bvp, arguments)
            self._require_admissible(self.given)
        self.curved = not all(edge.straight for edge in tip.corner.edges)
        if self.curved and self.highest > 1.1:
            raise ExtractionError(
                f"{tip.name} has a curved edge, which adds terms of its own from r^1 on, so "
                f"{self._first_above(1.1)} is not defined. Ask for fewer terms."
            )
        if tip.law.reaction and self.highest > 1.55:
            raise ExtractionError(
                f"The reaction term adds terms of its own at the corner, from r^2 on, so "
                f"{self._first_above(1.55)} is not supported. Ask for fewer terms."
            )

    def _first_above(self, exponent: float) -> str:
        return self.names[int((self.exponents.real > exponent).argmax())]

    def _require_admissible(self, given: UserCutoff) -> None:
        tip, cells, boundary = self.tip, self.tip.cells, self.bvp.boundary
        given.require_plain_body(tip.law)
        support = given.support()
        ids = cells.vertex_ids(support)
        at_tip = cells.near(tip.x[None], np.zeros(1))[1]
        at_tip = at_tip[(cells.vertex_ids(at_tip) == boundary.ids[tip.vertex]).any(axis=1)]
        points = Batch(cells, at_tip, at_tip, cells.lagrange(3)[0], None, tip.x)
        given.require_one(given(points)[0] - 1, tip.x)
        x = cells.relative(support, tip.x)[..., : ids.shape[1]]
        beyond = abs(tip.angle(support, x) - tip.corner.opening / 2) > np.pi - 1e-9
        if cells.comm.allreduce((beyond & ~np.isin(ids, boundary.ids)).any(), MPI.LOR):
            raise ExtractionError(
                f"`cutoff` is not 0 where the body closes round behind {tip.name.lower()}, and the "
                "singular field jumps there. Give a narrower cutoff, or none."
            )

    def _rule(
        self,
        degrees: SolutionDegree,
        entities: np.ndarray,
        facets: bool,
        power: int = 4,
        slack: int = 0,
    ) -> Iterator[Batch]:
        degree = degrees.degree + self.cutoff.degree + 8 * facets
        digits = min(degrees.order + 7, 11) + min(self.highest, 4) + 3 * facets - slack
        return singular(self.tip.cells, entities, self.tip.x, degree, digits, facets, power)

    def terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        """All the terms."""
        chi, rough = self._patch_cutoff()
        terms = self.plain_terms(
            degrees,
            partial(self.tip.fields, self.duals),
            0,
            lambda batch, name: (
                chi(batch)[0] * rough[name][:, None, None, None] if rough[name].any() else 0.0
            ),
        )
        yield from self._without_translation(terms) if self.curved else terms
        for name, mask in rough.items():
            degree = max(int(self.highest - MARGIN[name]), 0) + min(degrees.order + 5, 8)
            for patch in patches(self.tip, name, chi, degree, degrees.order) if mask.any() else ():

                def masked(batch: Batch, name: str = name, mask: np.ndarray = mask) -> np.ndarray:
                    fields = self.tip.fields(self.duals, batch)
                    return kernel(name, self.tip.law, batch, fields) * mask[:, None, None, None]

                parts, logarithms = patch.finite_parts(
                    masked, MARGIN[name] - self.exponents, self.radius
                )
                weights = patch.series(parts)
                doubt = weights - patch.series(parts, degree - 2)
                yield from patch.terms(
                    0, np.concatenate([weights, doubt, patch.series(logarithms)])
                )

    def _patch_cutoff(self) -> tuple[Any, dict[str, np.ndarray]]:
        """χ, and for each source the fields that are too singular for a cone rule."""
        margins = {name: MARGIN[name] - self.exponents for name in self.bvp.loads}
        excess = max([0.3, *(-margin.real.min() for margin in margins.values())])
        # The finite part is what is left of integrals (radius/patch)^excess times as large.
        wanted = self.radius * min(0.01 ** (1 / excess), 0.5)
        chi = patch_cutoff(self.tip, wanted, self.radius, self.highest)
        return chi, {name: ~is_tame(margin) for name, margin in margins.items()}

    def plain_terms(
        self,
        degrees: SolutionDegree,
        field: Callable[[Batch], Pair],
        row: int,
        elsewhere: Callable[[Batch, str], np.ndarray | float] | None = None,
    ) -> Iterator[Term]:
        """The identity's terms for the dual fields; or for another `field`, with no `elsewhere`."""
        bvp, law, boundary = self.bvp, self.tip.law, self.bvp.boundary
        rule, cells = partial(self._rule, degrees), self.cutoff.support()
        release = self.method == "energy_release" and elsewhere is not None
        facets, varies = boundary.of_cells(cells), self.cutoff.varies(cells)
        own = boundary.mine(self.tip.facets)
        straight = np.setdiff1d(own, boundary.mine(self.tip.bent))
        crossed = np.setdiff1d(facets if self.given else np.intersect1d(facets, own), straight)
        loaded = np.intersect1d(facets, straight)
        loaded = loaded[bvp.conditions.loaded[boundary.shared(loaded)]]
        if self.given and elsewhere:
            yield from self.given.terms(
                degrees, law, field, self.given.spread(self.count), crossed, rule
            )
        groups = {
            "ring": rule(cells[varies], False),
            "plateau": rule(cells[~varies], False, slack=2) if has_cell_terms(bvp, law) else (),
            "straight": rule(loaded, True),
            # Nearer the tip than this rule goes, round-off in θ would swamp the flux of s.
            "crossed": rule(crossed, True, 2),
        }
        for group, batches in groups.items():
            for batch in batches:
                s, (q, dq) = field(batch), self.cutoff(batch)
                apart = partial(elsewhere, batch) if elsewhere else lambda name: 0.0
                yield from data_terms(bvp, law, batch, row, s, (q, dq), apart)
                if group == "crossed":
                    yield free_term(bvp, batch, row, q * kernel("dirichlet", law, batch, s))
                if release and group != "plateau":
                    yield from self._release_terms(batch, s, dq)
                elif group == "ring":
                    yield ring_term(law, batch, row, s, dq)

    def _release_terms(self, batch: Batch, field: Pair, dq: np.ndarray) -> Iterator[Term]:
        """The ring term in ∇u alone: the interaction integral of u with v, where ∂v/∂x1 = s.

        This is eq. 3.3 of Babuška and Miller (1982). The flux of v enters as the stream function
        ψ of that of s, σ(s) = curl ψ, which turns ∫ u · σ(s)∇q into ∫ ψ · (∇u × ∇q).
        """
        law, (s, ds), x = self.tip.law, field, batch.x
        flux = law.flux(ds)
        stream = (x[0] * flux[:, :, 1] - x[1] * flux[:, :, 0]) / self.exponents[:, None, None, None]
        turned = np.array([dq[1], -dq[0]])
        if batch.facet is None:
            yield Term("solution", batch, 0, None, outer(stream, turned) - law.flux(outer(s, dq)))
        else:
            weight = -stream * (turned * batch.normal).sum(axis=0)
            yield Term("dirichlet", batch, 0, weight)
            yield free_term(self.bvp, batch, 0, weight)

    def _without_translation(self, terms: Iterator[Term]) -> Iterator[Term]:
        """Take u less its value at the tip: on a curved edge a constant's term barely converges."""
        m = self.bvp.components
        drift = np.zeros((self.count, m))
        for term in terms:
            if term.source == "solution" and term.weight is not None:
                drift += (term.weight * term.batch.dx).sum(axis=(2, 3))
            yield term
        drift = self.bvp.comm.allreduce(drift)
        if not any(self.bvp.conditions.bc_mask[own[0]] for own in self.tip.own):
            for batch in self.at_tip(0):
                yield Term("solution", batch, 0, -drift[:, :, None, None])

    def at_tip(self, edge: int) -> Iterator[Batch]:
        """A sample at the tip on the first facet of an edge, if this rank owns that."""
        boundary, cells, first = self.bvp.boundary, self.tip.cells, self.tip.own[edge][:1]
        for cell, facet in zip(
            *np.divmod(boundary.mine(first), len(cells.reference.normals)), strict=True
        ):
            end = np.array([[float(boundary.vertices[first[0], 1] == self.tip.vertex)]])
            yield Batch(
                cells, np.zeros(1, int), np.array([cell]), end, None, self.tip.x, int(facet)
            )

    def undefined(self, rows: np.ndarray, solution: Solution) -> list[str]:
        """The names of the coefficients that a logarithm leaves undefined. Warns of rough data."""
        values, doubts, logarithms = abs(rows[: 3 * self.count]).reshape(3, -1)
        if not (doubts.any() or logarithms.any()):
            return []
        # The coefficient that would account for all the variation of u in the support.
        law, change = self.tip.law, variation(solution, self.tip.cells, self.cutoff.support())
        sizes = np.array([abs(dual.weights).max() for dual in self.duals]) * abs(self.exponents)
        sizes *= self.radius**-self.exponents.real * (law.moduli[0] if law.components == 1 else 1)
        scale = np.maximum(values, sizes * change)
        undefined = logarithms > 1e-6 * scale + 10 * doubts
        for name in np.array(self.names)[(doubts > 1e-3 * scale) & ~undefined]:
            warn(
                f"The data is not smooth near {self.tip.name.lower()}, and {name} depends on its "
                "derivatives there, so it may be inaccurate. Give smooth data, or grade the mesh."
            )
        return np.array(self.names)[undefined].tolist()


def logarithm_error(tip: Tip, name: str) -> ExtractionError:
    """The refusal of a coefficient that is not defined."""
    return ExtractionError(
        f"{name} is not defined at {tip.name.lower()}: the loads or the boundary data there bring "
        "a logarithmic term of the same order. The terms before it are defined; ask for fewer."
    )
