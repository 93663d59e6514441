"""The interaction integral along a crack's front, weighted by each function of a `FrontBasis`.

With the fields r^3/2 in place of r^½ the same integral vanishes for the exact solution, and
measures the K δ of `FrontSpline` for any other. With a line force it gives T.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import chain, product

import basix
import numpy as np
from ufl.core.expr import Expr

from ...assembly.quadrature import unit_gauss
from ...assembly.reference import Reference
from ...fields.laws import Law
from ...formulation.energy_momentum import interaction
from ...formulation.integrals import SOLUTION, Field, Integral, Part, observed
from ...formulation.load_sizes import eigenstress_jumps
from ...geometry.locate import distance_to
from ...singularities.front_domain import FrontDomain
from ..functional import SolutionDegree
from .auxiliary import AuxiliaryFields
from .basis import FrontBasis
from .regular_state import RegularState
from .weights import FrontWeights, Rule

_FEW = 5000  # cells in a support, up to which better rules cost next to nothing
_TABULATED = 15  # the highest degree of Basix's compact rules for tetrahedra
# Degrees added to a rule for the r^−½ of the fields: in a cell with 0, 1, or more vertices on the
# front; for the loads, which are of a higher degree than ∇u; and on facets, which are few.
_AT_FRONT, _LOADS, _FACETS = np.array([0, 3, 7]), 4, 6
_GRADED = 3  # points along each direction of a graded rule, beyond the solution's degree
_AT_JUMP = 4, 9  # the same where an eigenstress jumps: round an edge on the front; in other cells
_STRAIGHT = partial(interaction, curved=False)


@cache
def _inner(shape: Reference, degree: int) -> Rule:
    """A Gauss rule with no point on the cell's boundary, where the front may be."""
    name = "xiao_gimbutas" if shape.simplex and degree <= _TABULATED else "gauss_jacobi"
    kind = basix.quadrature.string_to_type(name)
    points, weights = basix.make_quadrature(shape.cell_type, degree, kind)
    return Rule(points, weights, (name, degree))


@cache
def _graded(shape: Reference, count: int) -> Rule:
    """A rule whose points crowd to all sides, for half powers of the distance from any of them."""
    tau, weight = unit_gauss(count)
    t, dt = np.sin(np.pi * tau / 2) ** 2, weight * np.pi / 2 * np.sin(np.pi * tau)
    index = np.indices((count,) * shape.dim).reshape(shape.dim, -1)
    points, weights = t[index], dt[index].prod(axis=0)
    for axis in range(1, shape.dim) if shape.simplex else ():
        left = 1 - points[:axis].sum(axis=0)
        points[axis], weights = points[axis] * left, weights * left
    return Rule(points.T.copy(), weights * shape.rule(0)[1].sum() / weights.sum())


@cache
def _round_edge(shape: Reference, edge: int, count: int) -> Rule:
    """A rule for half powers, down to −3/2, of the distance ρ from one edge (Duffy, 1982)."""
    t, dt = unit_gauss(count)
    index = np.indices((count,) * 3).reshape(3, -1, 1)
    (along, across, root), weights = t[index], dt[index].prod(axis=0)
    rho, weights, ends = root**2, 2 * root**3 * weights, shape.topology[1][edge]
    a, b = shape.vertices[ends]
    foot = a + along * (b - a)
    if shape.simplex:
        c, d = np.delete(shape.vertices, ends, axis=0)
        return Rule(foot + rho * (c + across * (d - c) - foot), (weights * (1 - rho)).ravel())
    u, v = np.diag(1 - 2 * a)[a == b]  # into the cell; its section is cut into two triangles
    points = [foot + rho * (first + across * second) for first, second in ((u, v), (v, u))]
    return Rule(np.vstack(points), np.tile(weights.ravel(), 2))


class FrontIntegral:
    """The moments of K, K δ and T on one front, as rows (function, field) from `row` on.

    Then comes a row for each function with the sum of the faces' tractions that makes T infinite.

    Attributes:
        size: The number of rows.
    """

    def __init__(self, domain: FrontDomain, row: int, length: float) -> None:
        self.domain, self.basis, self.row, self.bvp = domain, FrontBasis(domain), row, domain.bvp
        self.curve, self.law, self.cutoff = domain.front.curve, domain.law, domain.cutoff
        self.auxiliary = AuxiliaryFields(domain, length)
        self.kinds = self._kinds()
        self.weights = FrontWeights(self.basis, row, len(self.kinds))
        self.size = self.basis.count * (len(self.kinds) + 1)

    def _kinds(self) -> list[int]:
        return self.auxiliary.kinds

    def moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its own among all rows: the moments (7, node), and the sum of the tractions (node)."""
        count, found = self.basis.count, np.zeros((7, len(self.basis.nodes)))
        own = rows[self.row : self.row + self.size]
        found[self.kinds] = self.basis.folded(own[:-count].reshape(count, -1)).T
        return found, self.basis.folded(own[-count:])

    def mixes(self, weights: np.ndarray) -> np.ndarray:
        """The mixes of its rows for some weights (mix, 7, node) of the moments."""
        own = np.swapaxes(weights[:, self.kinds][..., self.basis.distinct], 1, 2)
        return np.pad(own.reshape(len(own), -1), ((0, 0), (0, self.basis.count)))

    @cached_property
    def _in_ufl(self) -> tuple[list[Expr], dict[str, Expr]]:
        """Symbols for each field's w, and the fields of the sum of their integrals.

        The integral is linear in w H, so one with w = 1 serves, if H has amplitudes that vary.
        """
        none = np.zeros(self.basis.count)
        weights = [self.weights.ufl(none) for _ in 2 * self.auxiliary.modes]
        return weights, self.auxiliary.ufl(weights) | {"w": 1, "curved": True}

    def _live(self, mix: np.ndarray, frozen: Law) -> dict[str, Expr] | None:
        count = self.basis.count
        amounts = mix[self.row : self.row + self.size - count].reshape(count, -1)
        if not amounts.any():
            return None
        symbols, fields = self._in_ufl
        weights = map(self.weights.ufl, amounts.T[: len(symbols)])
        return fields | {"symbols": dict(zip(symbols, weights, strict=True))}

    def _integral(
        self,
        of: tuple[str, ...],
        entities: np.ndarray,
        rule: Rule,
        on_facets: bool = False,
        on_mesh: bool = False,
    ) -> Integral:
        return Integral(
            self.bvp,
            _STRAIGHT if self.curve.straight else interaction,
            self.auxiliary.fields(on_mesh) | {"w": Field((), self.weights)},
            partial(self.weights.batches, entities, rule, on_facets),
            on_facets,
            self.weights.rows,
            frozen=self.law,
            same=True,
            of=of,
            live=self._live if self.domain.material.plain else None,
            own_rule=True,
        )

    def eigenstress_jumps(self) -> bool:
        """Whether one does at the front, as where two bonded materials are cooled. Collective.

        Its weight is r^−3/2, and `RegularState` mends a rule's error only for a uniform one.
        """
        x = self.bvp.boundary.vertex_x[self.domain.front.vertices]
        return bool((distance_to(eigenstress_jumps(self.bvp), x) == 0).any())

    def _cell_integrals(self, degrees: SolutionDegree) -> Iterator[Integral]:
        bvp, at_front = self.bvp, np.minimum(self.domain.touching.sum(axis=1), 2)
        # Among many cells the errors of a low rule average out.
        shape, few = bvp.cells.reference, bvp.comm.allreduce(len(at_front)) < _FEW
        lowest, varies = (
            degrees.degree + self.basis.degree - 1 + 2 * few + (0 if shape.simplex else 2),
            self.cutoff.varies(),
        )
        for ring, vertices, thin in np.ndindex(2, 3, 2):
            rule = _inner(shape, int(lowest + ring + _AT_FRONT[vertices]))
            chosen = (varies == ring) & (at_front == vertices) & (self.domain.thin == thin)
            rule = rule._replace(name=None) if vertices or thin else rule
            yield self._integral((SOLUTION,), np.flatnonzero(chosen), rule)
        if loads := tuple(name for name, load in bvp.loads.items() if not load.on_facets):
            plain = _inner(shape, degrees.order + _LOADS + 2 * few)
            graded = _graded(shape, max(degrees.order, 2) + _GRADED + few)
            for thin, rule in (False, plain), (True, plain._replace(name=None)):
                chosen = (at_front == 0) & (self.domain.thin == thin)
                yield self._integral(loads, np.flatnonzero(chosen), rule)
            rest, jumps = at_front > 0, self.eigenstress_jumps()
            graded = _graded(shape, degrees.order + _AT_JUMP[1]) if jumps else graded
            for edge, ends in enumerate(shape.topology[1] if jumps else ()):
                along = self.domain.touching[:, ends].all(axis=1) & rest
                rule = _round_edge(shape, edge, degrees.order + _AT_JUMP[0])
                yield self._integral(loads, np.flatnonzero(along), rule, on_mesh=True)
                rest &= ~along
            yield self._integral(loads, np.flatnonzero(rest), graded, on_mesh=True)

    def _facet_integrals(self, degrees: SolutionDegree) -> Iterator[Integral]:
        bvp, domain, (facets, touching) = self.bvp, self.domain, self.weights.facets()
        shape, shared = bvp.cells.reference.facet, bvp.boundary.shared(facets)
        plain = _inner(shape, degrees.degree + _FACETS)
        if bvp.comm.allreduce(int(domain.thin.sum())):  # their fields have no formula
            plain = plain._replace(name=None)
        graded = _graded(shape, degrees.degree + _GRADED + 1)
        # On a flat crack the terms in u vanish on the faces, and all on a ligament without data.
        quiet = domain.flat & np.isin(shared, domain.faces) & (not bvp.coefficients)
        needed = ~(domain.flat & np.isin(shared, domain.ligament)) | bvp.conditions.loaded[shared]
        for close, idle in product([False, True], repeat=2):
            # A uniform state has a traction, whether or not the problem does.
            of = {"traction"} | {
                name for name, load in bvp.loads.items() if load.on_facets or not idle
            }
            names = (*[SOLUTION] * (not idle), *sorted(of))
            chosen = facets[(touching == close) & (quiet == idle) & needed]
            integral = self._integral(names, chosen, graded if close else plain, True, close)
            yield replace(integral, unloaded={"traction": (3,)})

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        """All the integrals, with the terms that make them exact for every uniform state."""
        state = RegularState(self.weights, with_t=6 in self.kinds)
        integrals = self._cell_integrals(degrees), self._facet_integrals(degrees)
        yield from observed(chain(*integrals, state.stretch(degrees.degree)), state.observe)
        yield from state.corrections(degrees.degree)
